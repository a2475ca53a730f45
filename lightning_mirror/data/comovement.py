"""A common clock for series whose inputs are not the same, but move together.

The weather of nearby sites is an example. Rows of one time then repeat much of each other's
evidence, just as where a column is shared.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import fftconvolve

# Series are compared on at least this many changes, which are cut off at this many deviations.
FEWEST_CHANGES = 12
LARGEST_CHANGE = 3.0
# In standard errors, beyond what chance gives among many lags and columns.
CLEAR = 5.0
# The variance of a sum over the series, as a multiple of that for unrelated ones, that matters.
LEAST_DESIGN_EFFECT = 1.2
# Series shorter than this share of the longest are not searched for along it.
SHORTEST_SHARE = 1 / 16


def common_times(
    newest: np.ndarray, segments: np.ndarray, times: np.ndarray, stride: int
) -> np.ndarray | None:
    """``times`` moved so that the segments line up; None if nothing moves together.

    ``newest`` is (rows, columns), sorted by segment and time. Segments are tried as they stand and
    with equal ends, and at any lag where they clearly correlate with the longest.
    """
    lengths = np.bincount(segments)
    if len(lengths) == 1 or np.median(lengths[segments]) <= FEWEST_CHANGES:
        return None
    ends = np.cumsum(lengths)
    starts, longest = ends - lengths, lengths.argmax()
    changes = np.diff(newest.astype(np.float32), axis=0, prepend=0)
    changes[starts] = 0
    changes -= (np.add.reduceat(changes, starts) / lengths[:, None])[segments]
    sizes = np.sqrt(np.add.reduceat(changes**2, starts) / lengths[:, None])[segments]
    changes = np.clip(changes / np.maximum(sizes, 1e-30), -LARGEST_CHANGE, LARGEST_CHANGE)
    changes[starts] = 0

    def on_grid(segment: int) -> np.ndarray:
        rows = slice(starts[segment], ends[segment])
        places = (times[rows] - times[rows][0]) // stride
        grid = np.zeros((places[-1] + 1, changes.shape[1]))
        grid[places] = changes[rows]
        return grid

    moves = np.stack([0 * lengths, times[ends[longest] - 1] - times[ends - 1]])
    reference = on_grid(int(longest))
    for segment in np.flatnonzero(lengths > max(FEWEST_CHANGES, SHORTEST_SHARE * lengths.max())):
        if segment != longest and (lag := _clear_lag(reference, on_grid(int(segment)))) is not None:
            moves[:, segment] = times[starts[longest]] + lag * stride - times[starts[segment]]
    candidates = times + moves[:, segments]
    found = [_design_effect(changes, candidate) for candidate in candidates]
    return np.asarray(candidates[np.argmax(found)]) if max(found) > LEAST_DESIGN_EFFECT else None


def _clear_lag(reference: np.ndarray, other: np.ndarray) -> int | None:
    """The step of ``reference`` at which ``other`` starts. Both are (steps, columns)."""
    products = fftconvolve(reference, other[::-1], axes=0)
    overlaps = fftconvolve(np.ones(len(reference)), np.ones(len(other)))
    scores = products / np.sqrt(overlaps.clip(FEWEST_CHANGES))[:, None]
    scores = np.column_stack([scores, scores.sum(axis=1) / np.sqrt(scores.shape[1])])
    # Changes are autocorrelated, so the other lags tell the standard error.
    scores /= np.maximum(1.25 * np.abs(scores).mean(axis=0), 1)
    best = int(np.square(scores.clip(0)).sum(axis=1).argmax())
    return best - len(other) + 1 if scores[best].max() > CLEAR else None


def _design_effect(changes: np.ndarray, times: np.ndarray) -> float:
    """The largest among the columns for which it is beyond chance (Kish 1965); otherwise 1."""
    _, groups, counts = np.unique(times, return_inverse=True, return_counts=True)
    squares = np.array([np.square(np.bincount(groups, column)).sum() for column in changes.T])
    effects = squares / np.maximum(np.square(changes).sum(axis=0), 1e-30)
    error = np.sqrt(2 * (counts @ (counts - 1))) / len(times)
    return float(np.max(effects, where=effects - 1 > CLEAR * error, initial=1))
