"""The rows that lags are read from, and each input as a basis of curves at every lag."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.design import Design
from .posterior import lag_filters

# Curves are piecewise linear between these quantiles. A code keeps its common levels apart.
KNOTS = (0.0, 0.04, 0.14, 0.31, 0.5, 0.69, 0.86, 0.96, 1.0)
MAX_LEVELS = 16
KNOT_ROWS = 1_000
# Longer data are read in evenly spaced stretches, which keep the order of time.
ROWS = (1_000, 12_000)
MAX_VALUES = 2**26
STRETCH_ROWS = 64


@dataclass(frozen=True, eq=False)
class Input:
    """One column of a feature, or a whole one-hot set.

    Attributes:
        basis: (filters, pieces, rows), centred: the pieces of a curve of each filtered window.
        spans: (filters, 2): the lags that each filter reads. The single lags come first.
        is_code: if not, the pieces add up to a straight line.
        newest: (rows,) values at lag 0, centred and of unit length.
        keys: (rows,), equal where the windows are.
    """

    feature: int
    basis: np.ndarray
    spans: np.ndarray
    is_code: bool
    newest: np.ndarray
    keys: np.ndarray


def affordable(n_steps: int, count: int) -> int:
    """How many rows can be held for ``count`` inputs, or inputs for ``count`` rows."""
    return MAX_VALUES // (count * (len(KNOTS) - 1) * len(lag_filters(n_steps, False)[0]))


def choose_rows(usable: np.ndarray, n_steps: int, n_inputs: int) -> np.ndarray:
    count = int(np.clip(affordable(n_steps, n_inputs), *ROWS))
    if len(usable) <= count:
        return usable
    starts = np.linspace(0, len(usable) - STRETCH_ROWS, count // STRETCH_ROWS).astype(int)
    return usable[np.unique(starts[:, None] + np.arange(STRETCH_ROWS))]


def read_column(design: Design, rows: np.ndarray, column: int) -> np.ndarray:
    """(lags, rows), standardised."""
    values = design.windows[:, ::-1, column][design.rows[rows]]
    return np.ascontiguousarray(((values - design.mean[column]) / design.scale[column]).T, "f4")


def read_inputs(design: Design, rows: np.ndarray, feature: int, columns: np.ndarray) -> list[Input]:
    """One for each column that varies."""
    windows = (read_column(design, rows, column) for column in columns)
    return [
        _input(feature, values, bool(design.codes[column]))
        for values, column in zip(windows, columns, strict=True)
        if np.ptp(values) > 0
    ]


def read_one_hot(
    design: Design, rows: np.ndarray, feature: int, columns: np.ndarray
) -> Input | None:
    """The columns as one code, if they are indicators of which at most one is ever set."""
    levels = np.zeros((design.n_steps, len(rows)), np.float32)
    for level, column in enumerate(columns, 1):
        values = read_column(design, rows, column)
        is_set = values > values.min()
        if levels[is_set].any() or (values[is_set] != values.max()).any():
            return None
        levels[is_set] = level
    return _input(feature, levels, True)


def _input(feature: int, windows: np.ndarray, is_code: bool) -> Input:
    n_steps, n_rows = windows.shape
    filters, spans = lag_filters(n_steps, False)
    if is_code:
        levels, counts = np.unique(windows[[0, -1]], return_counts=True)
        common = levels[np.argsort(-counts, kind="stable")[:MAX_LEVELS]]
        basis, spans = (windows[:, None] == common[:, None]).astype(np.float32), spans[:n_steps]
    else:
        # Scaled like a single lag, so that one set of knots, and one curve, serves all filters.
        runs = filters[n_steps:].astype(np.float32) @ windows
        runs -= runs.mean(axis=1, keepdims=True)
        runs *= windows.std() / np.maximum(runs.std(axis=1, keepdims=True), 1e-3)
        filtered = np.vstack([windows, runs + windows.mean()])
        distinct = np.unique(windows[[0, -1], :: 1 + n_rows // KNOT_ROWS])
        knots = np.unique(np.quantile(distinct, KNOTS, method="lower"))
        edges = np.r_[-np.inf, knots[1:-1], np.inf].astype(np.float32)
        basis = np.maximum(filtered[:, None], edges[:-1, None])
        np.minimum(basis, edges[1:, None], out=basis)
    basis -= basis.mean(axis=2, keepdims=True)
    keys = np.einsum("l,ln->n", np.cos(np.arange(n_steps) ** 2.0), windows)
    newest = windows[0] - windows[0].mean()
    return Input(feature, basis, spans, is_code, newest / (np.linalg.norm(newest) + 1e-20), keys)


def tied_lags(design: Design, columns: np.ndarray) -> np.ndarray:
    """For each lag but the last, whether it and the next cannot be told apart.

    That is so if in every column the one determines the other: a static value, a repeated step,
    or the hour of the day.
    """
    rows = design.rows[np.unique(np.linspace(0, len(design) - 1, KNOT_ROWS).astype(int))]
    is_tied = np.ones(design.n_steps - 1, bool)
    for column in columns:
        values = design.windows[:, ::-1, column][rows].T
        # Most columns are settled by this quick look: they move, and their values seldom recur.
        if (values[:-1] != values[1:]).any(axis=1).all() and 2 * len(np.unique(values[0])) > len(
            rows
        ):
            return np.zeros_like(is_tied)
        pairs = np.sort(values[:-1] + 1j * values[1:].astype(float), axis=1)
        repeats = np.diff(pairs.real, axis=1) == 0
        is_function = ~(repeats & (np.diff(pairs.imag, axis=1) != 0)).any(axis=1)
        # Values that never recur determine anything.
        is_cycle = is_function & (repeats.mean(axis=1) > 0.5) & (~repeats).any(axis=1)
        is_tied &= is_cycle | (values[:-1] == values[1:]).all(axis=1)
    return is_tied
