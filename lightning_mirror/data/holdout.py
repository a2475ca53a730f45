"""Scoring forecasts on held-out rows, beside two that need no model."""

from __future__ import annotations

import numpy as np

from ..selection.findings import Holdout
from .design import Design

# The search for the target's own past among unnamed columns.
MAX_HORIZON = 400
N_PROBES = 48
SAME_SERIES = 1 - 1e-7


def scored(
    design: Design,
    y: np.ndarray,
    held: np.ndarray,
    training_y: np.ndarray,
    all_inputs: np.ndarray,
    selected: np.ndarray | None,
    *,
    is_classes: bool,
    is_unseen: bool,
) -> Holdout:
    """``y`` is (rows, outputs) for the whole design, and the forecasts are for the ``held`` rows.

    Every error is taken on the same rows: those whose last value is known, if most are.
    """
    last = last_values(design, y, is_classes)[held]
    is_known = ~np.isnan(last).any(axis=1)
    has_last = bool(2 * is_known.sum() > len(held))
    kept = is_known if has_last else np.ones(len(held), dtype=bool)

    def error(forecast: np.ndarray) -> float:
        misses = (forecast - y[held])[kept]
        return float(np.mean(misses != 0) if is_classes else np.sqrt(np.mean(misses**2)))

    if is_classes:
        classes, counts = np.unique(training_y, return_counts=True)
        constant = classes[counts.argmax()]
    else:
        constant = training_y.mean(axis=0)
    return Holdout(
        metric="error_rate" if is_classes else "rmse",
        n_rows=int(kept.sum()),
        all_inputs=error(all_inputs),
        selected=None if selected is None else error(selected),
        last_value=error(last) if has_last else None,
        constant=error(constant),
        is_unseen=is_unseen,
    )


def last_values(design: Design, y: np.ndarray, is_classes: bool) -> np.ndarray:
    """The target's latest value that is known when each row is forecast; NaN where none is."""
    question = design.question
    if question.get("differenced") and not is_classes:
        return np.zeros(y.shape)
    if not question:
        horizon = _horizon_of_own_past(design, y[:, 0])
    elif question["horizon"] and question["target"] in design.columns and not is_classes:
        column = design.columns.index(question["target"])
        return np.asarray(design.windows[design.rows, -1, column], dtype=float)[:, None]
    else:
        # Rows with no time column and no horizon need not be a series at all.
        horizon = question["horizon"] or int(bool(question.get("time")))
    if not horizon:
        return np.full(y.shape, np.nan)
    # A table's rows are numbered by time, with holes where windows were dropped.
    times = design.rows if question else np.arange(len(y))
    earlier = np.searchsorted(times, times - horizon).clip(max=len(y) - 1)
    is_found = (times[earlier] == times - horizon) & (design.series[earlier] == design.series)
    # The outputs of an array are taken for steps of one target, and those of a table are named.
    values = y[earlier] if question else y[earlier, :1]
    return np.where(is_found[:, None], values, np.nan)


def _horizon_of_own_past(design: Design, y: np.ndarray) -> int:
    """The h for which some column's newest step repeats y of h rows before, up to its unit."""
    most = min(MAX_HORIZON, len(y) // 2)
    probes = np.linspace(0, len(y) - most - 1, N_PROBES).astype(int)
    wanted = y[probes] - y[probes].mean()
    # Three rows that span the target's range must lie on a line. That rules out most horizons.
    few = probes[np.argsort(wanted)[[0, N_PROBES // 2, -1]]]
    later = few[:, None] + np.arange(1, most + 1)
    low, middle, high = design.windows[design.rows[later], -1].astype(float)
    share = (y[few[1]] - y[few[0]]) / (np.ptp(y[few]) or 1)
    is_possible = (np.abs(middle - low - share * (high - low)) < 1e-4 * np.abs(high - low)).any(1)
    is_possible |= (design.series[later] != design.series[few, None]).any(axis=0)
    for horizon in (1 + np.flatnonzero(is_possible)).tolist():
        within = design.series[probes] == design.series[probes + horizon]
        if within.sum() < N_PROBES // 2:
            break
        newest = design.windows[design.rows[probes[within] + horizon], -1].astype(float)
        newest -= newest.mean(axis=0)
        target = wanted[within] - wanted[within].mean()
        sizes = np.linalg.norm(newest, axis=0) * np.linalg.norm(target)
        if (target @ newest > SAME_SERIES * sizes).any():
            return horizon
    return 0
