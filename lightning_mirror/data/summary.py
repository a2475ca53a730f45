"""Each column's mean and scale, and the columns that are constant or repeat another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.seeds import random_stream
from .sliding import chunks, is_sliding, series_of

# Windows of more values than this are summarised by their series. Only the rounding differs.
UNFOLDED_VALUES = 2**22


def summarise(windows: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's mean, scale and constancy, and a few random projections of it."""
    n_columns, n_values = windows.shape[2], len(rows) * windows.shape[1]
    rng = random_stream(0, "duplicates")
    first = windows[rows[0]].astype(np.float64)
    total, squares, varies = np.zeros(n_columns), np.zeros(n_columns), np.zeros(n_columns, bool)
    sketch, probe_sum = np.zeros((8, n_columns)), np.zeros((8, 1))
    for chunk, counts in _counted(windows, rows):
        varies |= (chunk != first[: chunk.shape[1]]).any(axis=(0, 1))
        # Measured from the first value, a large offset does not swamp a small variance.
        shifted = (chunk - first[0]).reshape(-1, n_columns)
        weighted = shifted if counts is None else shifted * counts.reshape(-1, 1)
        total += weighted.sum(axis=0)
        squares += np.einsum("ij,ij->j", weighted, shifted)
        probes = rng.random((8, len(shifted))) - 0.5
        probes *= 1 if counts is None else np.sqrt(counts.ravel())
        sketch += probes @ shifted
        probe_sum += probes.sum(axis=1, keepdims=True)
    offset = total / n_values
    scale = np.sqrt(np.maximum(squares / n_values - offset**2, 0))
    mean = first[0] + offset
    is_constant = ~varies | (scale <= 4 * np.finfo(float).eps * np.abs(mean))
    scale[is_constant] = 1.0
    return mean, scale, is_constant, (sketch - probe_sum * offset) / (scale * np.sqrt(n_values))


def _counted(
    windows: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Chunks of the windows; or of single steps, with the number of windows that hold each."""
    if not is_sliding(windows) or len(rows) * windows[0].size <= UNFOLDED_VALUES:
        yield from ((chunk, None) for chunk in chunks(windows, rows))
        return
    steps = series_of(windows)[:, None]
    counts = np.convolve(np.bincount(rows, minlength=len(windows)), np.ones(windows.shape[1]))
    used, done = np.flatnonzero(counts), 0
    for chunk in chunks(steps, used):
        yield chunk, counts[used[done : done + len(chunk)]]
        done += len(chunk)


def duplicates(
    sketch: np.ndarray, feature_of: np.ndarray, is_tested: np.ndarray, skip: np.ndarray
) -> dict[int, int]:
    """Map each column that repeats another feature's, up to its unit, to the one that stays."""
    keys = np.abs(sketch[0])
    kept = np.zeros(len(keys), dtype=bool)
    copies = {}
    for column in np.argsort(is_tested, kind="stable"):
        if skip[column]:
            continue
        others = kept & (feature_of != feature_of[column])
        for first in np.flatnonzero(others & (np.abs(keys - keys[column]) < 1e-6)):
            gaps = [np.abs(sketch[:, column] - sign * sketch[:, first]).max() for sign in (1, -1)]
            if min(gaps) < 1e-6:
                copies[int(column)] = int(first)
                break
        else:
            kept[column] = True
    return copies
