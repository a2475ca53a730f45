"""Lag windows from a frame of series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import check_count, quoted
from ..core.limits import require_memory
from ..tables.arrays import as_list, column_names
from ..tables.series import Series, SeriesOptions
from ..tables.units import counted, duration, unit_in_name
from .inputs import Inputs

SERIES_OPTIONS = tuple(field.name for field in fields(SeriesOptions))
MAX_LEVELS = 50


class Windows(tuple[np.ndarray, np.ndarray, list[str]]):
    """``X, y, names``. Passed on whole, it also brings its groups, series and notes.

    Attributes:
        groups: one label a column; the indicators of a text column share one.
        series: the number of each row's series.
        notes: what was recognised, dropped or filled.
    """

    inputs: Inputs

    @property
    def groups(self) -> list[str]:
        return [(self.inputs.one_hot or {}).get(name, name) for name in self[2]]

    @property
    def series(self) -> np.ndarray:
        return np.asarray(self.inputs.series)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.inputs.notes


def lag_windows(
    frame: pd.DataFrame,
    *,
    target: str | Sequence[str],
    lookback: int,
    horizon: int = 1,
    **options: Any,
) -> Windows:
    """Return ``X, y, names``: windows of ``lookback`` rows, and the target ``horizon`` later.

    The target's own past is a column like any other. With ``horizon=0`` the window ends on the
    target's own row, and the target is left out of it. The time column is recognised and not
    tested, and a text column becomes 0/1 columns named ``"column=value"``.

    Options:
        time: the time column, if it is not recognised. By default also a DatetimeIndex.
        series: the column that tells the series of a panel apart. No window crosses series.
        ignore: columns to leave out.
        missing: "error"; "drop" the windows that hold missing values; or first "fill" them
            forward, by at most ``fill_limit`` (3) steps. A target to predict is never filled.
        missing_codes: numbers or words that mean "missing".
        max_missing: with "drop" or "fill", columns that lack a greater share (0.2) are left out.
        duplicates: "error", or keep the "mean", "first" or "last" of rows with one timestamp.
        gaps: "split" lets no window span a gap in time; "ignore" takes rows as consecutive.
        resample: a pandas frequency, such as "3h", to average to.
        difference: True for first differences of every numeric column that is not 0/1, the
            target too; or the columns to difference.
        dayfirst: settles dates such as 01/02/2024.
    """
    inputs = series_inputs(frame, target=target, lookback=lookback, horizon=horizon, **options)
    assert inputs.rows is not None
    require_memory(len(inputs.rows) * inputs.X[0].nbytes, "Unfolding the windows")
    X = inputs.X[inputs.rows]
    windows = Windows((X, inputs.y, list(inputs.names or ())))
    windows.inputs = replace(inputs, X=X, rows=None)
    return windows


def series_inputs(
    frame: pd.DataFrame,
    *,
    target: str | Sequence[str],
    lookback: int,
    horizon: int = 1,
    **options: Any,
) -> Inputs:
    """As ``lag_windows``, but X is a view of the series, with the usable rows listed."""
    lookback, horizon = check_count("lookback", lookback), check_count("horizon", horizon, 0)
    if unknown := [name for name in options if name not in SERIES_OPTIONS]:
        raise TypeError(f"Unknown option {quoted(unknown)}; there are {', '.join(SERIES_OPTIONS)}.")
    targets = [str(name) for name in as_list(target)]
    if not targets:
        raise ValueError("Name the target column.")
    table = Series(frame, targets, SeriesOptions(**options))
    hidden = [n for n in targets if not horizon or n in map(str, as_list(table.options.ignore))]
    values, names, one_hot = _encoded(table, hidden)

    n_windows, span = len(values) - lookback - horizon + 1, lookback + horizon - 1
    if n_windows < 1:
        raise ValueError(
            f"Too few rows: {len(values)} cannot hold a lookback of {lookback} and a horizon of "
            f"{horizon}."
        )
    n_incomplete = np.append(0, np.cumsum(np.isnan(values).any(axis=1)))
    is_whole = table.run[:n_windows] == table.run[span:]
    is_complete = n_incomplete[lookback:][:n_windows] == n_incomplete[:n_windows]
    is_complete &= table.targets.notna().all(axis=1).to_numpy()[span:]
    if n_lost := np.sum(is_whole & ~is_complete):
        lacking = [name for name, column in table.features.items() if column.isna().any()]
        table.alert(
            f"{n_lost} of {is_whole.sum()} windows are left out for missing values in "
            f"{quoted(lacking or targets)}."
        )
    rows = np.flatnonzero(is_whole & is_complete)
    if len(rows) < min(n_windows / 10, 50):
        raise ValueError(
            f"Too few rows: of {n_windows} windows, {np.sum(~is_whole)} span a gap or two series "
            f"and {n_lost} hold missing values. Try a shorter lookback, resample (--resample), "
            "gaps='ignore' (--gaps ignore) or missing='fill' (--missing fill)."
        )
    labels = table.targets.iloc[rows + span].infer_objects()
    for name in targets:
        if labels[name].nunique() == 1 < len(labels):
            raise ValueError(f"The target {name!r} is constant, so no feature can matter.")
    y = labels[targets[0]] if len(targets) == 1 else labels
    X = np.lib.stride_tricks.sliding_window_view(values, lookback, axis=0).transpose(0, 2, 1)
    return Inputs(
        X,
        y.to_numpy(copy=True),
        names,
        series=table.series[rows],
        rows=rows,
        one_hot=one_hot,
        horizon=horizon,
        notes=tuple(table.notes),
        warnings=tuple(table.warnings),
        question=_question(table, targets, lookback, horizon),
    )


def _question(table: Series, targets: list[str], lookback: int, horizon: int) -> dict[str, Any]:
    times = table.times
    step = None if times is None else times.diff().median()

    def span(n_rows: int) -> str:
        return duration(step, n_rows) if isinstance(step, pd.Timedelta) else counted(n_rows, "row")

    return {
        "target": ", ".join(targets),
        "unit": unit_in_name(targets[0]) if len(targets) == 1 else None,
        "lookback": lookback,
        "horizon": horizon,
        "step": span(1),
        "lookback_text": span(lookback),
        "horizon_text": span(horizon),
        "differenced": any(name in table.differenced for name in targets),
        "time": None if times is None or times.name is None else str(times.name),
        "series": table.options.series,
        "n_series": len(np.unique(table.series)),
        "start": None if times is None else str(times.min()),
        "end": None if times is None else str(times.max()),
    }


def _encoded(table: Series, hidden: list[str]) -> tuple[np.ndarray, list[str], dict[str, str]]:
    """All features as numbers, (rows, columns), with their names and the one-hot sets."""
    columns: list[tuple[str, np.ndarray]] = []
    one_hot = {}
    for label, column in table.features.drop(columns=hidden).items():
        name = str(label)
        if types.is_numeric_dtype(column):
            columns.append((name, column.to_numpy(dtype=float, na_value=np.nan)))
            continue
        codes, levels = pd.factorize(column.astype("string"), sort=True)
        if len(levels) > min(MAX_LEVELS, max(len(column) // 5, 3)):
            table.alert(f"The text column {name!r} has {len(levels)} values: too many to test.")
            continue
        for code, level in enumerate(levels):
            columns.append((f"{name}={level}", np.where(codes < 0, np.nan, codes == code)))
            one_hot[columns[-1][0]] = name
        table.notes.append(f"The text column {name!r} is one group of {len(levels)} indicators.")
    if not columns:
        raise ValueError("The table has no column to test.")
    names = column_names([name for name, _ in columns], len(columns))
    return np.column_stack([values for _, values in columns]), list(names), one_hot
