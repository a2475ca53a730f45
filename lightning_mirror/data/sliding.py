"""Windows that are a view of one series, and so take no more memory than it does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

CHUNK_VALUES = 2**22


def slide(series: np.ndarray, n_steps: int) -> np.ndarray:
    """(steps, columns) as (windows, time, columns), with no copy."""
    return np.lib.stride_tricks.sliding_window_view(series, n_steps, axis=0).transpose(0, 2, 1)


def is_sliding(windows: np.ndarray) -> bool:
    return windows.shape[1] > 1 and windows.strides[0] == windows.strides[1] != 0


def series_of(windows: np.ndarray) -> np.ndarray:
    """The series that ``slide`` made these from."""
    return np.concatenate([windows[:, 0], windows[-1, 1:]])


def chunks(windows: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """``windows[rows]``, unfolded a few rows at a time."""
    size = max(1, CHUNK_VALUES // (windows.shape[1] * windows.shape[2]))
    for start in range(0, len(rows), size):
        yield windows[rows[start : start + size]]
