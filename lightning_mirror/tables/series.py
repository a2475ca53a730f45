"""Putting a frame of series in order: time, duplicates, gaps, missing values, differences."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted, unknown_name
from .arrays import as_list
from .bookkeeping import is_elapsed_time, is_row_number, is_series_id, only_rises, whole_numbers
from .calendars import is_named
from .codes import as_numbers, warn_of_codes
from .columns import BLANK
from .first_rules import first_gaps
from .layout import Layout
from .notes import Notes, counted, flags
from .options import SeriesOptions
from .panels import advice_on_repeats, codes_of, distinguishing_columns, is_long, repeats_in_words
from .steps import Step, are_working_days, find_gaps, time_in_words, without_clock_changes
from .timeline import TIME_NAME


class Series:
    """The rows in order. A ``run`` is a stretch of one series with no gap in it.

    ``features`` may be filled; ``targets`` never are. The ``untested`` features are row numbers,
    ids and parts of the time. ``gaps`` describes the gaps that end a run.
    """

    def __init__(self, frame: pd.DataFrame, targets: list[str], options: SeriesOptions) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"Expected a data frame of series; got {type(frame).__name__}.")
        self.options = options
        self.notes = Notes(*(list(frame.attrs.get(key, ())) for key in ("notes", "warnings")))
        self.layout = layout = Layout(frame, targets, options, self.notes)
        self.features, self.times, self.series = layout.features, layout.times, layout.series
        self.untested, self.differenced = list(layout.untested), list[str]()
        self.step, self.gaps = Step(), ""
        is_local = layout.infers and self._undo_clock_changes()
        self._order()
        if layout.infers:
            # A file does not tell 1 from 1.0. In code, floats are meant as measurements.
            self._set_ids_aside(floats_count="notes" in frame.attrs)
        self._mark_missing_codes()
        if not (is_local and options.resample):
            self._merge_duplicates()
        if options.resample is not None:
            self._resample(options.resample)
        if layout.infers:
            self._drop_closed_days()
        self._find_runs()
        self._check_series()
        self.targets = self.features[layout.targets]
        self._handle_missing(layout.targets)
        self._difference()

    def _undo_clock_changes(self) -> bool:
        if self.times is None:
            return False
        is_merged = self.options.duplicates != "error" and self._repeats().any()
        found = None if is_merged else without_clock_changes(self.times, self.series)
        if found is not None:
            self.notes.add(found[1])
            # Days to resample to are local, and the repeated hour is averaged with the rest.
            self.times = self.times if self.options.resample else found[0]
        return found is not None

    def _order(self) -> None:
        if self.times is None:
            self.notes.add("No time column: the rows are taken as evenly spaced, oldest first.")
            order = np.argsort(self.series, kind="stable")
        else:
            order = np.lexsort((self.times.to_numpy(), self.series))
        if (np.diff(order) < 0).any():
            self.notes.add("The rows were sorted, oldest first.")
            self._keep(order)

    def _keep(self, rows: np.ndarray) -> None:
        self.features = self.features.iloc[rows].reset_index(drop=True)
        self.series = self.series[rows]
        if self.times is not None:
            self.times = self.times.iloc[rows].reset_index(drop=True)

    def _numeric(self) -> list[str]:
        kinds = self.features.dtypes.drop(self.untested)
        return [str(name) for name, kind in kinds.items() if types.is_numeric_dtype(kind)]

    def _set_ids_aside(self, floats_count: bool) -> None:
        ids, rising = [], []
        exempt = {*self.layout.targets, *self.layout.kept, *self.untested}
        for name in [name for name in self.features.columns if name not in exempt]:
            column = self.features[name]
            values = whole_numbers(column, floats_count or bool(TIME_NAME.fullmatch(name)))
            if values is None:
                is_counter = floats_count and is_elapsed_time(column, self.series)
            else:
                is_counter = is_row_number(name, values, self.series)
            if is_counter or is_series_id(column, self.series):
                ids.append(name)
            elif values is not None and only_rises(values) and not self.options.difference:
                rising.append(name)
        for name in ids if self.times is None else ():
            column = self.features[name]
            if types.is_numeric_dtype(column) and column.is_monotonic_decreasing:
                self.notes.alert(
                    f"{name!r} counts down, and the rows are taken as oldest first. If they are "
                    f"newest first, name it as time ({flags('time', [name])})."
                )
        if ids:
            self.notes.add(
                f"Row numbers and ids are left out: {quoted(ids)}. To test one, name it as keep, "
                "with --keep."
            )
            self.untested += ids
        if rising:
            self.notes.alert(
                f"Rising in every row, like an id or a running total: {quoted(rising)}. Such a "
                "column can be selected for a trend alone. Leave an id out with ignore, "
                "--ignore; for a total, test its changes with difference, --difference."
            )

    def _mark_missing_codes(self) -> None:
        columns, n_marked = {}, 0
        for name in self._numeric():
            values = self.features[name].to_numpy(dtype=float, na_value=np.nan)
            is_code = np.isin(values, as_numbers(self.layout.codes[name])) | np.isinf(values)
            if is_code.any():
                n_marked += int(is_code.sum())
                self.features[name] = values = np.where(is_code, np.nan, values)
            columns[name] = values
        if n_marked:
            self.notes.add(f"Infinite, or a missing code: {counted(n_marked, 'cell')}.")
        warn_of_codes(columns, self.notes)

    def _repeats(self) -> pd.Series:
        return pd.DataFrame({"series": self.series, "time": self.times}).duplicated()

    def _merge_duplicates(self) -> None:
        if self.times is None or not (is_repeat := self._repeats()).any():
            return
        how, targets, names = self.options.duplicates, self.layout.targets, self.layout.time_names
        found = repeats_in_words(self.times, is_repeat, names)
        features = self.features.drop(columns=self.untested)
        if how == "error":
            raise ValueError(
                f"{found}. {advice_on_repeats(features, self.times, self.series, names, targets)}"
            )
        labels = distinguishing_columns(features, codes_of(self.series, self.times), targets)
        across = f" That merges the rows of different {quoted(labels)}." if labels else ""
        self._aggregate(self.times, how)
        self.notes.alert(f"{found}; the {how} is used.{across}")

    def _resample(self, rule: str) -> None:
        if self.times is None or not types.is_datetime64_any_dtype(self.times):
            raise ValueError("resample needs a column of dates; name it with time (--time).")
        try:
            bins = self.times.to_frame("time").groupby(pd.Grouper(key="time", freq=rule))["time"]
            starts = pd.Series(bins.size().index[bins.ngroup().sort_index()])
        except ValueError:
            raise ValueError(
                f"resample must be a pandas frequency such as 15min, 3h, 1D or MS; got {rule!r}."
            ) from None
        self._aggregate(starts, "mean")
        self.notes.add(f"Resampled to the means of {rule}: {len(self.features)} rows.")

    def _aggregate(self, times: pd.Series, how: str) -> None:
        numeric = self._numeric()
        rules = {n: "last" if how == "mean" and n not in numeric else how for n in self.features}
        # "first" and "last" skip what is missing, so an event outlasts the blanks beside it.
        sparse = [n for n in self.features if n not in numeric and self.features[n].eq(BLANK).any()]
        events = self.features.replace({name: {BLANK: None} for name in sparse})
        merged = events.groupby([self.series, times.to_numpy()]).agg(rules)
        merged = merged.fillna(dict.fromkeys(sparse, BLANK))
        self.series = merged.index.get_level_values(0).to_numpy()
        self.times = pd.Series(merged.index.get_level_values(1))
        self.features = merged.reset_index(drop=True)

    def _is_first(self) -> np.ndarray:
        return np.diff(self.series, prepend=-1) != 0

    def _drop_closed_days(self) -> None:
        """Some sources list a holiday, with every value missing."""
        if self.times is None or self.options.missing == "error":
            return
        is_empty = self.features[self._numeric()].isna().all(axis=1).to_numpy()
        if is_empty.any() and not is_empty.all() and are_working_days(self.times, self._is_first()):
            self.notes.add(f"Left out: {counted(is_empty.sum(), 'working day')} with no values.")
            self._keep(np.flatnonzero(~is_empty))

    def _find_runs(self) -> None:
        starts = self._is_first()
        if self.times is not None:
            notes = self.notes if self.layout.infers else Notes()
            self.step, gaps = find_gaps(self.times, starts, self.layout.time_names[0], notes)
            gaps = gaps if self.layout.infers else first_gaps(self.times, starts)
            if gaps.any():
                first = time_in_words(self.times[gaps].iloc[0])
                found = f"{counted(gaps.sum(), 'gap')} in time, the first before {first}"
                if self.options.gaps == "split":
                    starts, self.gaps = starts | gaps, found
                else:
                    self.notes.add(f"{found}. Gaps are ignored: windows span them.")
        self.run = np.cumsum(starts)

    def _check_series(self) -> None:
        """Says so where the series that the user named change what the question means."""
        names, targets = self.layout.series_names, self.layout.targets
        if self.options.series is None or self.times is None or not self.series.any():
            return
        if any(is_named(name, "hour", "minute") and len(name) > 1 for name in names):
            self.notes.alert(
                f"Each value of {quoted(names)} is a series of its own, so a step is "
                f"{self.step.times(1)}. Without {flags('series', names)}, it is part of the time."
            )
        elif is_long(self.features.drop(columns=self.untested), [], targets):
            self.notes.alert(
                f"{targets[0]!r} is taken as one quantity, in a series for each {quoted(names)}. "
                "If those are different quantities, name one as the target instead, without "
                "series, and each becomes a column."
            )

    def _handle_missing(self, targets: list[str]) -> None:
        options, counts = self.options, self.features.isna().sum()
        if not counts.any():
            return
        if options.missing == "error":
            raise ValueError(
                f"{counts.sum()} values are missing (NaN) or infinite, in "
                f"{quoted(counts.index[counts > 0])}. Use missing='drop' to leave out the windows "
                "that hold them, or missing='fill' to carry the last value forward."
            )
        if options.missing == "fill":
            self.features = self.features.groupby(self.run).ffill(limit=options.fill_limit)
            filled = counts - self.features.isna().sum()
            counts = counts - filled
            if filled.any():
                self.notes.alert(
                    f"{filled.sum()} missing values are filled with the last earlier one, for at "
                    f"most {options.fill_limit} steps, in {quoted(filled.index[filled > 0])}."
                )
        is_sparse = (counts > options.max_missing * len(self.features)) | (counts == len(self.run))
        if sparse := [name for name in counts.index[is_sparse] if name not in targets]:
            self.features = self.features.drop(columns=sparse)
            self.notes.alert(
                f"Left out, with over {options.max_missing:.0%} of their values missing "
                f"(max_missing, --max-missing): {quoted(sparse, 30)}."
            )

    def _difference(self) -> None:
        wanted, numeric = self.options.difference, self._numeric()
        if isinstance(wanted, bool):
            # A 0/1 column is a state, not a level that drifts.
            names = [n for n in numeric if wanted and self.features[n].nunique() > 2]
        else:
            names = [str(name) for name in as_list(wanted) if str(name) not in self.untested]
        for name in names:
            if name not in numeric:
                raise unknown_name("numeric column to difference", name, numeric)
        if not names:
            return
        targets = [name for name in names if name in self.targets.columns]
        self.features[names] = self.features[names].astype(float).groupby(self.run).diff()
        self.targets = self.targets.assign(
            **dict(self.targets[targets].astype(float).groupby(self.run).diff())
        )
        self._keep_later_rows()
        self.differenced = names
        self.notes.add(f"First differences are taken of {quoted(names)}.")

    def _keep_later_rows(self) -> None:
        """The first row of a run has no difference."""
        rows = np.flatnonzero(np.diff(self.run, prepend=0) == 0)
        self._keep(rows)
        self.run, self.targets = self.run[rows], self.targets.iloc[rows]
