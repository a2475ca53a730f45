"""Lag windows from a frame of series."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import check_count, quoted
from ..core.limits import require_memory
from ..tables.arrays import as_list, column_names
from ..tables.columns import BLANK
from ..tables.notes import Notes
from ..tables.options import FIRST_RULES, SeriesOptions
from ..tables.series import Series
from ..tables.steps import Step, time_in_words
from .cases import case_inputs, holds_cases
from .hints import note_lasting_label, suggest_known_ahead
from .inputs import Inputs
from .sliding import slide
from .table_inputs import TableInputs

SERIES_OPTIONS = tuple(field.name for field in fields(SeriesOptions))
# A text column with more values is not tested: each value costs a column at every lag.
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
    lookback: int | None = None,
    horizon: int = 1,
    **options: Any,
) -> Windows:
    """Return ``X, y, names``: windows of ``lookback`` rows, and the target ``horizon`` later.

    The target's own past is a column like any other. With ``horizon=0`` the window ends on the
    target's own row, and the target is left out of it. The time column is recognised and not
    tested, and a text column becomes 0/1 columns named ``"column=value"``. If the target is a
    value in a column of labels, the table is in long format, and is pivoted.

    For the frame of a ``.ts`` file each case is one window, and ``lookback`` may be left out.

    Options:
        time: the time column or columns, if not recognised. By default also a DatetimeIndex.
        series: the column or columns that tell a panel's series apart. No window crosses series.
        ignore: columns to leave out.
        keep: columns to test although they count the rows, or are part of the time.
        missing: "error"; "drop" the windows that hold missing values; or first "fill" them
            forward, by at most ``fill_limit`` (3) steps. A target to predict is never filled.
        missing_codes: numbers or words that mean "missing"; "column=code" for one column only.
        max_missing: with "drop" or "fill", columns that lack a greater share (0.2) are left out.
        duplicates: "error", or keep the "mean", "first" or "last" of rows with one timestamp.
        gaps: "split" lets no window span a gap in time; "ignore" takes rows as consecutive.
        resample: a pandas frequency, such as "3h", to average to.
        difference: True for first differences of every numeric column that is not 0/1, the
            target too; or the columns to difference.
        dayfirst: settles dates such as 01/02/2024.
        known_ahead: columns whose values are known beforehand, such as a planned promotion.
            Their windows lie ``horizon`` rows later, and so end on the predicted step.
        rules: "0.1" or "0.2" reads the table as that release did, for its checkpoints.
    """
    inputs = series_inputs(frame, target=target, lookback=lookback, horizon=horizon, **options)
    rows = np.arange(len(inputs.X)) if inputs.rows is None else inputs.rows
    require_memory(len(rows) * inputs.X[0].nbytes, "Unfolding the windows")
    X = inputs.X[rows]
    windows = Windows((X, inputs.y, list(inputs.names or ())))
    spare = {name: steps[rows] for name, steps in inputs.spare.items()}
    windows.inputs = replace(inputs, X=X, rows=None, spare=spare)
    return windows


def series_inputs(
    frame: pd.DataFrame,
    *,
    target: str | Sequence[str],
    lookback: int | None = None,
    horizon: int = 1,
    **options: Any,
) -> TableInputs:
    """As ``lag_windows``, but X is a view of the series, with the usable rows listed."""
    horizon = check_count("horizon", horizon, 0)
    if unknown := [name for name in options if name not in SERIES_OPTIONS]:
        raise TypeError(f"Unknown option {quoted(unknown)}; there are {', '.join(SERIES_OPTIONS)}.")
    targets = [str(name) for name in as_list(target)]
    if holds_cases(frame):
        if horizon > 1:
            raise ValueError("A .ts file has one target a case, so a horizon does not apply.")
        return case_inputs(frame, targets, lookback, SeriesOptions(**options))
    if not targets:
        raise ValueError("Name the column to predict, with target (--target).")
    lookback = check_count("lookback", lookback)
    table = Series(frame, targets, SeriesOptions(**options))
    targets = table.layout.targets
    hidden = [name for name in targets if not horizon or name in table.layout.ignored]
    seen = table.features.drop(columns=hidden)
    # The rows that wrap around, or come from the next run, are in no usable window.
    later = np.roll(np.arange(len(seen)), -horizon)
    ahead = [name for name in table.layout.known_ahead if name in seen]
    for name in ahead:
        seen[name] = seen[name].iloc[later].set_axis(seen.index)
    if unseen := [name for name in ahead if name in table.untested]:
        table.notes.alert(
            f"{quoted(unseen)} is known ahead, but is set aside as a counter or a part of the "
            "time. For the model to see it, also name it in keep or controls."
        )
    columns, one_hot = _encoded(seen.drop(columns=table.untested), table.notes)
    if not columns:
        raise ValueError("The table has no column to test.")
    names = list(column_names([name for name, _ in columns], len(columns)))
    values = np.column_stack([column for _, column in columns])
    spare, spare_sets = _encoded(seen[[n for n in seen if n in table.untested]], None)
    reread = partial(
        series_inputs, frame.copy(deep=False), target=target, lookback=lookback, horizon=horizon
    )
    rows = _usable_rows(table, values, lookback, horizon)
    labels = table.targets.iloc[rows + lookback + horizon - 1].infer_objects()
    for name in targets:
        if labels[name].nunique() == 1 < len(labels):
            raise ValueError(f"The target {name!r} is constant, so no feature can matter.")
    y = labels[targets[0]] if len(targets) == 1 else labels
    is_lasting = False
    if horizon and table.layout.rules is None:
        windows = slide(values, lookback)
        features = [one_hot.get(name, name) for name in names]
        suggest_known_ahead(windows, rows, horizon, features, labels, ahead, table.notes)
        if len(targets) == 1 and not hidden:
            latest = table.targets[targets[0]].iloc[rows + lookback - 1]
            is_lasting = note_lasting_label(labels[targets[0]], latest, table.notes)
    position = {str(name): place for place, name in enumerate(seen)}
    positions = [position[one_hot.get(name, name)] for name, _ in columns]
    return TableInputs(
        slide(values, lookback),
        y.to_numpy(copy=True),
        names,
        series=table.series[rows],
        rows=rows,
        one_hot=one_hot,
        horizon=horizon,
        notes=tuple(table.notes.lines),
        warnings=tuple(table.notes.warnings),
        advice=tuple(table.notes.advice),
        question=_question(table, lookback, horizon),
        spare={name: slide(column[:, None], lookback)[..., 0] for name, column in spare},
        places={name: bisect(positions, position[spare_sets.get(name, name)]) for name, _ in spare},
        spare_sets=spare_sets,
        is_lasting=is_lasting,
        reread=partial(reread, **options | {"rules": FIRST_RULES}) if table.layout.infers else None,
    )


def _usable_rows(table: Series, values: np.ndarray, lookback: int, horizon: int) -> np.ndarray:
    """The first rows of the windows that lie in one run and miss no value."""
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
    n_inside = np.sum(table.series[:n_windows] == table.series[span:])
    if table.gaps and n_inside > is_whole.sum():
        table.notes.alert(
            f"{table.gaps}. No window spans a gap, which costs {n_inside - is_whole.sum()} of "
            f"{n_inside} windows. To take the rows as consecutive, so that some lags reach further "
            "back, use gaps='ignore', or --gaps ignore."
        )
    elif table.gaps:
        table.notes.add(f"{table.gaps}. No window is lost to a gap.")
    if n_lost := np.sum(is_whole & ~is_complete):
        lacking = table.features.columns[table.features.isna().any()].tolist()
        table.notes.alert(
            f"{n_lost} of {is_whole.sum()} windows are left out for missing values in "
            f"{quoted(lacking or table.layout.targets)}."
        )
    rows = np.flatnonzero(is_whole & is_complete)
    if len(rows) < min(n_windows / 10, 50):
        ways = ["a shorter lookback"]
        if table.gaps:
            ways.append("gaps='ignore' (--gaps ignore), which takes the rows as consecutive")
            ways.append("resample (--resample), which averages them to longer steps")
        if n_lost:
            ways.append("missing='fill' (--missing fill), which carries values forward")
        raise ValueError(
            f"Too few rows: of {n_windows} windows, {np.sum(~is_whole)} span a gap or two series "
            f"and {n_lost} hold missing values. A step is {table.step.times(1)}. Try "
            f"{'; or '.join(ways)}."
        )
    return rows


def _question(table: Series, lookback: int, horizon: int) -> dict[str, Any]:
    layout, times = table.layout, table.times
    return {
        "target": ", ".join(layout.targets),
        "unit": layout.unit(layout.targets[0]) if len(layout.targets) == 1 else None,
        "lookback": lookback,
        "horizon": horizon,
        "step": table.step.times(1),
        "step_size": None if table.step == Step() else list(table.step.amount(1)),
        "known_ahead": [name for name in layout.known_ahead if name in table.features],
        "lookback_text": table.step.times(lookback),
        "horizon_text": table.step.times(horizon),
        "differenced": any(name in table.differenced for name in layout.targets),
        "time": ", ".join(layout.time_names) or None,
        "series": ", ".join(layout.series_names) or None,
        "n_series": len(np.unique(table.series)),
        "start": None if times is None else time_in_words(times.min()),
        "end": None if times is None else time_in_words(times.max()),
    }


def _encoded(
    features: pd.DataFrame, notes: Notes | None
) -> tuple[list[tuple[str, np.ndarray]], dict[str, str]]:
    """The features as named columns of numbers, and the one-hot sets."""
    columns: list[tuple[str, np.ndarray]] = []
    one_hot = {}
    for label, column in features.items():
        name = str(label)
        if types.is_numeric_dtype(column):
            columns.append((name, column.to_numpy(dtype=float, na_value=np.nan)))
            continue
        codes, levels = pd.factorize(column.astype("string"), sort=True)
        is_sparse = BLANK in levels
        n_labelled = len(column) - (np.sum(codes == levels.get_loc(BLANK)) if is_sparse else 0)
        most = min(MAX_LEVELS, max(n_labelled // 5, 3) + is_sparse)
        if notes and is_sparse and len(levels) > most:
            notes.alert(
                f"{name!r} has {len(levels) - 1} labels besides the blank: too many for its rows "
                "to tell apart, so they count as one, '(any)'."
            )
            codes, levels = (
                np.where(codes < 0, -1, codes == levels.get_loc(BLANK)),
                pd.Index(["(any)", BLANK]),
            )
        if len(levels) > most:
            if notes:
                notes.alert(f"The text column {name!r} has {len(levels)} values: too many to test.")
            continue
        for code, level in enumerate(levels):
            columns.append((f"{name}={level}", np.where(codes < 0, np.nan, codes == code)))
            one_hot[columns[-1][0]] = name
        if notes and len(levels) > 1:
            notes.add(f"The text column {name!r} is one group of {len(levels)} indicators.")
    return columns, one_hot
