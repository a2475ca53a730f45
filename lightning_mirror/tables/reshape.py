"""Tables whose variables are not columns: one row for each value, or one column for each year."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted, unknown_name
from ..core.limits import require_memory
from .columns import TextColumn, label_key
from .containers import BYTES_A_CELL, check_width
from .dates import period_in_name
from .header import MIN_PERIOD_COLUMNS
from .notes import Notes, flags
from .panels import VALUE_NAME, codes_of, distinguishing_columns
from .timeline import Timeline, find_timeline, n_dated_rows, numbered_timeline

UNIT_NAME = re.compile(r"units?([ _]of[ _]measure|[ _]measure)?|uom|einheit", re.I)


@dataclass(frozen=True)
class Pivoted:
    frame: pd.DataFrame
    time: str
    units: dict[str, str]


def pivoted(
    frame: pd.DataFrame,
    target: str,
    time: list[str],
    series: list[str],
    dayfirst: bool | None,
    notes: Notes,
) -> Pivoted:
    """One column for each variable, where ``target`` is no column but a value of one."""
    columns = list(frame.columns)
    frame, time = _melted(frame, time, notes)
    for name in series:
        if name not in frame.columns:
            raise unknown_name("series", name, list(frame.columns))
    variable = _variable_column(frame, target, series + time)
    if variable is None:
        raise _unknown_target(frame, target, columns)
    labels = TextColumn(frame[variable]).labels(notes)
    panel = codes_of(np.zeros(len(frame)), *(frame[name] for name in series))
    groups, excluded = codes_of(panel, labels), [variable, *series]
    line = find_timeline(frame, time, dayfirst, groups, excluded) or numbered_timeline(
        frame, groups, excluded
    )
    if line is None:
        raise ValueError(
            f"The target {target!r} is not a column, but a value of {variable!r}. To give each "
            "value a column, the table needs a time: name it with time (--time)."
        )
    rows = np.flatnonzero(labels.iloc[: n_dated_rows(frame, line, notes)].notna())
    frame, labels = frame.iloc[rows].drop(columns=line.used + line.others), labels.iloc[rows]
    line.times = line.times.iloc[rows]
    return _long_to_wide(frame, labels, line, panel[rows], series, target, notes)


def _melted(frame: pd.DataFrame, time: list[str], notes: Notes) -> tuple[pd.DataFrame, list[str]]:
    """A table with a column for each year or date, as one with a row for each value."""
    periods = {name: period for name in frame.columns if (period := period_in_name(name))}
    labels = frame.drop(columns=list(periods))
    if len(periods) < MIN_PERIOD_COLUMNS or labels.columns.empty:
        return frame, time
    # Eurostat packs its labels into one cell, under a name such as "freq,unit,geo\TIME_PERIOD".
    if "\\" in (first := labels.columns[0]):
        names = first.partition("\\")[0].split(",")
        parts = labels[first].astype("string").str.split(",", expand=True)
        if parts.shape[1] == len(names):
            labels = pd.concat([parts.set_axis(names, axis=1), labels.drop(columns=first)], axis=1)
    require_memory(BYTES_A_CELL * len(frame) * len(periods) * labels.shape[1], "Turning this table")
    name = "year" if all(period.isdigit() for period in periods.values()) else "date"
    values = frame[list(periods)].melt(var_name=name, ignore_index=False)
    values[name] = values[name].map(periods)
    long = labels.drop(columns=[name, "value"], errors="ignore").join(values).reset_index(drop=True)
    notes.add(f"The columns {quoted(periods, 3)} are times, so the table is turned.")
    return long, [name]


def _label_columns(frame: pd.DataFrame) -> dict[str, list[str]]:
    """The values of each column that repeats a few of them."""
    found = {}
    for name, column in frame.items():
        if not types.is_float_dtype(column) and not types.is_datetime64_any_dtype(column):
            values = column.dropna().unique()
            if 2 * len(values) <= len(column) and not VALUE_NAME.fullmatch(str(name)):
                found[str(name)] = [str(value).strip() for value in values]
    return found


def _variable_column(frame: pd.DataFrame, target: str, excluded: Sequence[str]) -> str | None:
    """The column with ``target`` among its values, alone or after a name, as in "close AAPL"."""
    wanted = {label_key(target)} | {
        label_key(target[len(name) :]) for name in frame.columns if target.startswith(f"{name} ")
    }
    holders = [
        name
        for name, values in _label_columns(frame).items()
        if name not in excluded and len(values) > 1 and wanted & set(map(label_key, values))
    ]
    return min(holders, key=lambda name: types.is_numeric_dtype(frame[name]), default=None)


def _unknown_target(frame: pd.DataFrame, target: str, columns: list[str]) -> ValueError:
    error = unknown_name("target", target, columns)
    if not any(VALUE_NAME.fullmatch(name) for name in frame.columns):
        return error
    hints = [
        f"of {name!r}, such as {quoted(values, 3)}"
        for name, values in _label_columns(frame).items()
        if len(values) > 1 and not period_in_name(values[0])
    ]
    return (
        ValueError(f"{error} It may also be a value {'; or '.join(hints[:3])}.") if hints else error
    )


def _long_to_wide(
    frame: pd.DataFrame,
    labels: pd.Series,
    line: Timeline,
    panel: np.ndarray,
    series: list[str],
    target: str,
    notes: Notes,
) -> Pivoted:
    variable, time_codes, variables = (
        str(labels.name),
        codes_of(panel, line.times),
        codes_of(labels),
    )
    cells = codes_of(time_codes, variables)
    if time_codes.max() == cells.max():
        raise unknown_name("target", target, [*line.used, *frame.columns])
    values, shared, units = _roles(frame.drop(columns=[variable, *series]), time_codes, variables)
    if others := distinguishing_columns(
        frame, cells, [variable, *filter(VALUE_NAME.fullmatch, values)]
    ):
        raise ValueError(
            f"The target {target!r} is a value of {variable!r}, and has a row for each "
            f"{quoted(others)} at one time. To take each of those as a series of a panel, name "
            f"it as series ({flags('series', others)}); or keep the rows of one."
        )
    if not values:
        raise ValueError(f"The target {target!r} is a value of {variable!r}, but has no numbers.")
    # A repeated record gets a row of its own, and then meets the rule for duplicates.
    rows = codes_of(time_codes, pd.Series(cells).groupby(cells).cumcount())
    first_rows, levels = np.unique(rows, return_index=True)[1], labels.unique()
    check_width(len(levels) * len(values))
    require_memory(
        BYTES_A_CELL * len(first_rows) * len(levels) * len(values), "Pivoting this table"
    )
    wide = [
        line.times.rename(line.used[0]).iloc[first_rows],
        frame[series + shared].iloc[first_rows],
    ]
    wide = [part.reset_index(drop=True) for part in wide]
    is_prefixed = len(values) > 1 or target.startswith(f"{values[0]} ")
    for value in values:
        is_numeric = types.is_numeric_dtype(frame[value])
        grid = np.full(
            (len(first_rows), len(levels)), np.nan, dtype=float if is_numeric else object
        )
        grid[rows, variables] = frame[value].to_numpy(dtype=grid.dtype, na_value=np.nan)
        names = [f"{value} {level}" if is_prefixed else str(level) for level in levels]
        wide.append(pd.DataFrame(grid, columns=names))
    result = pd.concat(wide, axis=1)
    if is_prefixed and label_key(target) in set(map(label_key, levels)):
        raise ValueError(
            f"The target {target!r} is a value of {variable!r}, which has the numbers "
            f"{quoted(values)}. Say which, as in {flags('target', [f'{values[0]} {target}'])}."
        )
    lost = [name for name in frame.columns if name not in (variable, *series, *values, *shared)]
    notes.add(
        f"The table is in long format: each of the {len(levels)} values of {variable!r} becomes a "
        f"column, filled from {quoted(values)}." + (f" Left out: {quoted(lost)}." if lost else "")
    )
    known = {} if units is None else dict(zip(labels, frame[units], strict=True))
    return Pivoted(
        result, line.used[0], {str(n): u for n, u in known.items() if isinstance(u, str)}
    )


def _roles(
    frame: pd.DataFrame, time_codes: np.ndarray, variables: np.ndarray
) -> tuple[list[str], list[str], str | None]:
    """The columns of values, those that all variables share at one time, and that of units."""
    values, shared, units = [], [], None
    for name in frame.columns:
        column = frame[name]
        if codes_of(variables, column).max() == variables.max():
            units = name if UNIT_NAME.fullmatch(name) else units
        elif codes_of(time_codes, column).max() == time_codes.max():
            shared.append(name)
        elif types.is_numeric_dtype(column) or TextColumn(column).holds_numbers():
            values.append(name)
    return [name for name in values if VALUE_NAME.fullmatch(name)][:1] or values, shared, units
