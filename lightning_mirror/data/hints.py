"""Signs that a forecast from a table is not the question that its user has in mind.

They only produce notes and warnings, and never change the windows.
"""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.arguments import quoted
from ..tables.notes import Notes, flags
from ..tables.numbers import MAX_CODED_LABELS

# The regression that stands in for a forecast is kept small, as it runs for every table.
MAX_ROWS = 2_000
MAX_REGRESSORS = 100
# The share of that forecast's squared error that a column must explain to be suggested.
MUCH = 0.2


def suggest_known_ahead(
    windows: np.ndarray,
    rows: np.ndarray,
    horizon: int,
    features: Sequence[str],
    targets: pd.DataFrame,
    known_ahead: Sequence[str],
    notes: Notes,
) -> None:
    """Names the features whose value on the predicted step explains what the window does not.

    ``features`` has the table's name for each column of ``windows``, and ``targets`` has the
    values to predict from ``windows[rows]``.
    """
    picked = np.arange(0, len(rows), 1 + len(rows) // MAX_ROWS)
    now = windows[rows[picked] + horizon, -1]
    is_whole = ~np.isnan(now).any(axis=1)
    picked, now = picked[is_whole], now[is_whole]
    y = pd.get_dummies(targets.iloc[picked], dtype=float).to_numpy(dtype=float)
    if len(picked) < 30 or y.shape[1] > MAX_REGRESSORS:
        return
    n_steps = max(1, MAX_ROWS // len(features))
    past = windows[rows[picked], -n_steps:].reshape(len(picked), -1)
    columns = pd.Series(np.arange(len(features))).groupby(list(features), sort=False).agg(list)
    columns = columns.drop([*known_ahead, *targets.columns], errors="ignore")
    shares = _explained_shares(past, now, y, columns)
    if not shares:
        return
    # A total and its parts fix each other, so none of them is known before the target is.
    suggested = sorted(shares, key=shares.__getitem__, reverse=True)
    if y.shape[1] == 1 and len(features) <= MAX_REGRESSORS:
        others = [place for places in columns for place in places]
        addends = {features[others[j]] for j in _addends(now[:, others], y[:, 0])}
        suggested = [name for name in suggested if name not in addends]
    # Flags, labels and price lists are plans. Most other columns are measured, and not known.
    plans = [n for n in suggested if len(np.unique(now[:, columns[n]])) <= MAX_CODED_LABELS]
    if names := (plans or suggested)[:3]:
        (notes.alert if plans else notes.add)(
            f"The predicted step's inputs are not seen, yet on that step {names[0]!r} explains "
            f"{shares[names[0]]:.0%} of what the window leaves unexplained"
            + (f", followed by {quoted(names[1:])}" if names[1:] else "")
            + ". If such values are known beforehand, as for a plan or a calendar, use "
            f"known_ahead ({shlex.join(['--known-ahead', *names])})."
        )


def _explained_shares(
    past: np.ndarray, now: np.ndarray, y: np.ndarray, columns: pd.Series
) -> dict[str, float]:
    """The partial R^2 of each feature's ``columns`` of ``now``, given ``past``, where it is large.

    Under no effect it is Beta(k / 2, (n - p - k) / 2) for k columns, p regressors and n rows.
    """
    from scipy.special import betaincc

    past, now, y = map(_unit_columns, (past, now, y))
    strongest = np.argsort(-np.square(past.T @ y).max(axis=1), kind="stable")
    past = past[:, strongest[: min(MAX_REGRESSORS, len(y) // 4)]]
    both = np.hstack([y, now])
    both -= past @ (np.linalg.pinv(past, 1e-8) @ both)
    # What the past determines has only rounding errors left, which must explain nothing.
    both *= np.linalg.norm(both, axis=0) > 1e-6
    y, now = _unit_columns(both[:, : y.shape[1]]), both[:, y.shape[1] :]
    shares = {}
    for name, places in columns.items():
        block = now[:, places]
        share = float(np.square(block @ np.linalg.lstsq(block, y, 1e-8)[0]).sum(axis=0).max())
        freedom = len(y) - past.shape[1] - len(places) - 1
        if share >= MUCH and freedom > 0:
            p_value = betaincc(len(places) / 2, freedom / 2, min(share, 1.0))
            if p_value * len(columns) * y.shape[1] < 0.001:
                shares[str(name)] = share
    return shares


def _addends(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The columns that give ``y`` exactly when some are added and some subtracted."""
    columns, y = columns - columns.mean(axis=0), y - y.mean()
    signs = np.linalg.lstsq(columns, y, None)[0].round().clip(-1, 1)
    return np.flatnonzero(signs * (np.std(y - columns @ signs) < 1e-6 * y.std()))


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny))


def note_lasting_label(target: pd.Series, latest: pd.Series, notes: Notes) -> bool:
    """Whether the target is a label that changes far less often than independent draws would."""
    shares = target.value_counts(normalize=True)
    is_known = latest.notna().to_numpy()
    if len(shares) > MAX_CODED_LABELS or not is_known.any():
        return False
    changes = np.mean(target.to_numpy()[is_known] != latest.to_numpy()[is_known])
    if changes > 0.25 * (1 - np.square(shares).sum()):
        return False
    notes.add(
        f"{target.name!r} keeps its latest value in {1 - changes:.0%} of the windows, so its own "
        "past leaves little for other inputs to explain. To ask which inputs tell its state, leave "
        f"that past out with ignore ({flags('ignore', [target.name])})."
    )
    return True
