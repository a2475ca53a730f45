"""Sequences of different lengths in one array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.seeds import random_stream
from .sliding import chunks

# Padding is sought in this many rows, and must fill at least this share of them.
PADDING_ROWS = 2_000
PADDED_SHARE = 0.005
# A step is padding if this share of its columns hold their fill value. A counter may run on.
FILLED_COLUMNS = 0.8
# Real steps can equal the fill by chance, in at most this share of the rows that show it.
STRAY_SHARE = 0.05

MOST_PAIRS = 50_000


@dataclass(frozen=True)
class Padding:
    """How many real steps each row has, and whether the padding comes before them."""

    lengths: np.ndarray
    is_left: bool

    @property
    def note(self) -> str:
        return (
            f"Rows have {self.lengths.min()} to {self.lengths.max()} real steps, and are padded on "
            f"the {'left' if self.is_left else 'right'}. The padding takes no part in the test."
        )

    def of(self, rows: np.ndarray) -> Padding:
        return Padding(self.lengths[rows], self.is_left)


def find_padding(windows: np.ndarray, rows: np.ndarray) -> Padding | None:
    """By the values of ``windows[rows]`` alone: steps of one fill value, at one end only."""
    if windows.shape[1] < 2:
        return None
    some = windows[rows[:: 1 + len(rows) // PADDING_ROWS]]
    for is_left in (False, True):
        fill = _commonest(some[:, 0 if is_left else -1])
        for share in (1.0, FILLED_COLUMNS) if fill is not None else ():
            if _lengths(some, fill, share, is_left, is_strict=True) is not None:
                parts = [_lengths(c, fill, share, is_left) for c in chunks(windows, rows)]
                return Padding(np.concatenate(parts), is_left)
    return None


def _commonest(steps: np.ndarray) -> np.ndarray | None:
    """Each column's commonest value, NaN included; None if most columns never repeat one."""
    ranked = np.sort(steps, axis=0)
    repeats = (ranked[1:] == ranked[:-1]) | np.isnan(ranked[:-1])
    if np.mean(repeats.any(axis=0) | (len(steps) < 8)) < FILLED_COLUMNS:
        return None
    found = (np.unique(column, return_counts=True) for column in steps.T)
    return np.array([values[counts.argmax()] for values, counts in found])


def _lengths(
    windows: np.ndarray, fill: Any, share: float, is_left: bool, is_strict: bool = False
) -> Any:
    """Strictly, None unless the fill is common at its end and all but absent elsewhere."""
    equal = (windows == fill) | (np.isnan(windows) & np.isnan(fill))
    is_fill = equal.mean(axis=2) >= share
    from_end = is_fill if is_left else is_fill[:, ::-1]
    n_padded = np.cumprod(from_end, axis=1).sum(axis=1)
    if is_strict:
        # A real value that lingers also fills whole windows, and shows at the other end.
        is_stray = (is_fill.sum(axis=1) > n_padded) | (n_padded == windows.shape[1])
        count = np.sum(n_padded > 0)
        is_common = count >= max(1, PADDED_SHARE * len(windows))
        if not is_common or is_stray.sum() > STRAY_SHARE * count:
            return None
    return windows.shape[1] - n_padded


def aligned(windows: np.ndarray, padding: Padding, n_steps: int) -> np.ndarray:
    """The newest ``n_steps`` real steps of each row at the end, and NaN before them."""
    lengths, width = padding.lengths[:, None], windows.shape[1]
    age = np.arange(n_steps, 0, -1)
    source = np.broadcast_to((width if padding.is_left else lengths) - age, (len(lengths), n_steps))
    moved = windows[np.arange(len(windows))[:, None], source.clip(0, width - 1)]
    return np.where((age <= lengths)[:, :, None], moved, np.float32("nan"))


def completed(windows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Aligned windows, with likely earlier steps made up where a row has none.

    The mirror needs whole windows. Each missing step is drawn from the one after it, by a
    regression on the real steps, so the fill value has no part in any decoy. The model never
    sees these steps.
    """
    rng, (_, n_steps, n_columns) = random_stream(0, "padding"), windows.shape
    is_real = np.arange(n_steps, 0, -1) <= lengths[:, None]
    real = windows[is_real]
    if not len(real) or not np.isfinite(real).all():
        return np.where(is_real[:, :, None], windows, np.float32(0))
    windows, is_empty = windows.copy(), ~is_real[:, -1]
    windows[is_empty, -1] = real[rng.integers(len(real), size=is_empty.sum())]
    mean, scale = real.mean(axis=0, dtype=float), real.std(axis=0, dtype=float) + 1e-30
    row, first = np.nonzero(is_real[:, :-1])
    picked = rng.permutation(len(row))[:MOST_PAIRS]
    earlier, later = ((windows[row[picked], first[picked] + k] - mean) / scale for k in (0, 1))
    # What does not move within a window must not move in its made-up steps either.
    is_static = (earlier == later).all(axis=0)
    slopes = np.linalg.solve(later.T @ later + np.eye(n_columns), later.T @ earlier)
    errors = earlier - later @ slopes if len(row) else np.zeros((1, n_columns))
    known = np.sort(real[rng.permutation(len(real))[:MOST_PAIRS]], axis=0)
    for step in range(n_steps - 2, -1, -1):
        rows = np.flatnonzero(~is_real[:, step])
        after = windows[rows, step + 1]
        drawn = (after - mean) / scale @ slopes + errors[rng.integers(len(errors), size=len(rows))]
        windows[rows, step] = np.where(is_static, after, _nearest(drawn * scale + mean, known))
    return windows


def _nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The closest value that each column really takes, so that codes and counts stay such."""
    middles = (known[1:].astype(float) + known[:-1]) / 2
    places = [
        np.searchsorted(edges, column) for edges, column in zip(middles.T, values.T, strict=True)
    ]
    return np.take_along_axis(known, np.column_stack(places), axis=0)
