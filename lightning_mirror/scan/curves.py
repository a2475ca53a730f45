"""Piecewise linear curves: where their knots go, and their basis."""

from __future__ import annotations

from functools import cache

import numpy as np

Hinges = dict[float, float]
"""g(u) = the sum of c max(u, t) over its items (t, c). A knot t at minus infinity gives a line."""
ABSOLUTE: Hinges = {-np.inf: -1.0, 0.0: 2.0}


def bent(values: np.ndarray, hinges: Hinges) -> np.ndarray:
    """g(values); with no hinges, the values themselves."""
    if not hinges:
        return values
    total, part = np.zeros_like(values), np.empty_like(values)
    for knot, slope in hinges.items():
        values.clip(knot, np.inf, out=part)
        total += np.multiply(part, np.float32(slope), out=part)
    return total


def hinge_knots(values: np.ndarray) -> list[float]:
    """At 0, and either side of it at a usual and at a large size of these values."""
    sizes = np.abs(values[values != 0])
    usual, large = np.quantile(sizes, [0.6, 0.95]).tolist() if len(sizes) else (1.0, 2.0)
    return [-np.inf, -large, -usual, 0.0, usual, large]


@cache
def _levels(pieces: int) -> np.ndarray:
    """Quantiles that crowd toward the tails, where a few rows can hold much of an effect."""
    even = np.linspace(0, 1, pieces + 1)
    return 0.25 * even + 0.75 * np.sin(even * np.pi / 2) ** 2


def place_knots(indices: np.ndarray, pieces: int) -> np.ndarray:
    """(candidates, pieces + 1). An index with few values gets a knot at each."""
    if pieces == 1:
        return np.column_stack([indices.min(axis=1), indices.max(axis=1)])
    ranked = np.sort(indices, axis=1)
    knots = ranked[:, np.rint(_levels(pieces) * (ranked.shape[1] - 1)).astype(int)]
    for row in np.flatnonzero((np.diff(knots) == 0).any(axis=1)):
        values = ranked[row, np.r_[True, np.diff(ranked[row]) > 0]]
        knots[row] = values[_spread_out(np.searchsorted(values, knots[row]), len(values))]
    return knots


def _spread_out(places: np.ndarray, n_values: int) -> np.ndarray:
    """Move knots that share a value: first beside it, where a curve may jump, then evenly."""
    if n_values <= len(places):
        return np.minimum(np.arange(len(places)), n_values - 1)
    shared = places[1:][np.diff(places) == 0]
    beside = np.clip(np.r_[shared - 1, shared + 1], 0, n_values - 1)
    spare = len(places) - len(np.union1d(places, beside))
    even = (np.linspace(0, n_values - 1, max(spare, 0) + 2)).astype(int)
    wanted = list(dict.fromkeys(np.r_[places, beside, even].tolist()))[: len(places)]
    return np.sort(np.pad(wanted, (0, len(places) - len(wanted)), "edge"))


def ramps(indices: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(candidates, pieces, rows): each rises from 0 to 1 between two knots."""
    widths = np.diff(knots)[:, :, None]
    result = indices[:, None] - knots[:, :-1, None]
    result *= (widths > 1e-5) / np.maximum(widths, np.float32(1e-5))
    return result.clip(0, 1, out=result)
