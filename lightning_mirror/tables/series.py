"""Putting a frame of series in order: time, duplicates, gaps, missing values, differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.alerts import warn
from ..core.arguments import check_choice, check_count, quoted, unknown_name
from .arrays import as_list, column_names
from .numbers import is_number, likely_missing_code, text_to_numbers
from .timeline import after_gaps, take_time


@dataclass(frozen=True)
class SeriesOptions:
    """As ``lag_windows`` describes them."""

    time: str | None = None
    series: str | None = None
    ignore: Sequence[str] = ()
    missing: str = "error"
    missing_codes: Sequence[float | str] = ()
    fill_limit: int = 3
    max_missing: float = 0.2
    duplicates: str = "error"
    gaps: str = "split"
    resample: str | None = None
    difference: bool | Sequence[str] = False
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("error", "drop", "fill"))
        check_choice("duplicates", self.duplicates, ("error", "mean", "first", "last"))
        check_choice("gaps", self.gaps, ("split", "ignore"))
        check_count("fill_limit", self.fill_limit)
        if not 0 <= self.max_missing <= 1:
            raise ValueError(f"max_missing must be a share from 0 to 1; got {self.max_missing!r}.")


class Series:
    """The rows in order. A ``run`` is a stretch of one series with no gap in it.

    ``features`` may be filled; ``targets`` never are.
    """

    def __init__(self, frame: pd.DataFrame, targets: list[str], options: SeriesOptions) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"Expected a data frame of series; got {type(frame).__name__}.")
        self.options, self.notes = options, list(frame.attrs.get("notes", ()))
        self.warnings: list[str] = []
        self.differenced: list[str] = []
        labels = self._take_columns(frame, targets)
        self._order(labels)
        self._mark_missing_codes()
        self._merge_duplicates()
        if options.resample is not None:
            self._resample(options.resample)
        self._find_runs()
        self.targets = self.features[targets]
        self._handle_missing(targets)
        self._difference()

    def alert(self, note: str) -> None:
        """A note that is also a warning, because data was lost or changed."""
        self.notes.append(note)
        self.warnings.append(note)
        warn(note)

    def _take_columns(self, frame: pd.DataFrame, targets: list[str]) -> pd.Series | None:
        options, names = self.options, list(column_names(list(frame.columns), frame.shape[1]))
        ignored, label = [str(name) for name in as_list(options.ignore)], as_list(options.series)
        for role, wanted in (("target", targets), ("ignored column", ignored), ("series", label)):
            for name in wanted:
                if name not in names:
                    raise unknown_name(role, name, names)
        if clash := [name for name in targets if name in (*label, options.time)]:
            raise ValueError(f"The target {clash[0]!r} cannot also be the time or series column.")
        # An ignored target is still predicted; only its past is left out.
        frame = frame.set_axis(names, axis=1).drop(columns=[n for n in ignored if n not in targets])
        frame, self.times = take_time(
            frame, options.time, options.dayfirst, targets + label, self.notes
        )
        labels = frame[label[0]] if label else None
        codes = [str(code) for code in as_list(options.missing_codes)]
        self.features = pd.DataFrame(
            {
                name: column
                if types.is_numeric_dtype(column) or _is_category(column)
                else text_to_numbers(column, frame.attrs.get("decimal"), codes)
                for name, column in frame.drop(columns=label).items()
            }
        )
        if self.features.empty:
            raise ValueError("The table has no rows.")
        return labels

    def _order(self, labels: pd.Series | None) -> None:
        self.series = np.zeros(len(self.features), dtype=np.int64)
        if labels is not None:
            self.series = pd.factorize(labels)[0]
            if (self.series < 0).any():
                raise ValueError(f"The series column {labels.name!r} has empty cells.")
        if self.times is None:
            self.notes.append("No time column: the rows are taken as evenly spaced, oldest first.")
            order = np.argsort(self.series, kind="stable")
        else:
            order = np.lexsort((self.times.to_numpy(), self.series))
        if (np.diff(order) < 0).any():
            self.notes.append("The rows were sorted, oldest first.")
            self._keep(order)

    def _keep(self, rows: np.ndarray) -> None:
        self.features = self.features.iloc[rows].reset_index(drop=True)
        self.series = self.series[rows]
        if self.times is not None:
            self.times = self.times.iloc[rows].reset_index(drop=True)

    def _numeric(self) -> list[str]:
        return [str(n) for n, kind in self.features.dtypes.items() if types.is_numeric_dtype(kind)]

    def _mark_missing_codes(self) -> None:
        texts = [str(code) for code in as_list(self.options.missing_codes)]
        codes = [float(text.replace(",", ".")) for text in texts if is_number(text)]
        suspects: dict[float, list[str]] = {}
        n_marked = 0
        for name in self._numeric():
            values = self.features[name].to_numpy(dtype=float, na_value=np.nan)
            is_code = np.isin(values, codes) | np.isinf(values)
            if is_code.any():
                n_marked += int(is_code.sum())
                self.features[name] = values = np.where(is_code, np.nan, values)
            if (code := likely_missing_code(values)) is not None:
                suspects.setdefault(code, []).append(name)
        if n_marked:
            self.notes.append(f"{n_marked} cells are infinite or hold a missing code.")
        for code, names in suspects.items():
            self.alert(
                f"{code:g} looks like a code for missing values in {quoted(names)}, but was read "
                f"as a number. If it is one, use missing_codes (--missing-codes {code:g})."
            )

    def _merge_duplicates(self) -> None:
        if self.times is None:
            return
        is_repeat = pd.DataFrame({"series": self.series, "time": self.times}).duplicated()
        if not is_repeat.any():
            return
        if self.options.duplicates == "error":
            raise ValueError(
                f"{is_repeat.sum()} rows repeat a timestamp, first {self.times[is_repeat].iloc[0]}"
                ". If the table holds several series, name their column with series (--series). "
                "Otherwise set duplicates to mean, first or last (--duplicates)."
            )
        self._aggregate(self.times, self.options.duplicates)
        self.alert(
            f"{is_repeat.sum()} rows repeat a timestamp; the {self.options.duplicates} is used."
        )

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
        self.notes.append(f"Resampled to the means of {rule}: {len(self.features)} rows.")

    def _aggregate(self, times: pd.Series, how: str) -> None:
        numeric = self._numeric()
        rules = {n: "last" if how == "mean" and n not in numeric else how for n in self.features}
        merged = self.features.groupby([self.series, times.to_numpy()]).agg(rules)
        self.series = merged.index.get_level_values(0).to_numpy()
        self.times = pd.Series(merged.index.get_level_values(1))
        self.features = merged.reset_index(drop=True)

    def _find_runs(self) -> None:
        starts = np.diff(self.series, prepend=-1) > 0
        if self.times is not None and (gaps := after_gaps(self.times, starts, self.notes)).any():
            found = f"{gaps.sum()} gaps in time, the first before {self.times[gaps].iloc[0]}"
            if self.options.gaps == "split":
                starts |= gaps
                self.alert(f"{found}. No window spans a gap.")
            else:
                self.notes.append(f"{found}, are ignored: windows span them.")
        self.run = np.cumsum(starts)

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
                self.alert(
                    f"{filled.sum()} missing values are filled with the last earlier one, for at "
                    f"most {options.fill_limit} steps, in {quoted(filled.index[filled > 0])}."
                )
        is_sparse = (counts > options.max_missing * len(self.features)) | (counts == len(self.run))
        if sparse := [name for name in counts.index[is_sparse] if name not in targets]:
            self.features = self.features.drop(columns=sparse)
            self.alert(
                f"Left out, with over {options.max_missing:.0%} of their values missing "
                f"(max_missing, --max-missing): {quoted(sparse, 30)}."
            )

    def _difference(self) -> None:
        wanted, numeric = self.options.difference, self._numeric()
        if isinstance(wanted, bool):
            # A 0/1 column is a state, not a level that drifts.
            names = [n for n in numeric if wanted and self.features[n].nunique() > 2]
        else:
            names = [str(name) for name in as_list(wanted)]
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
        self.notes.append(f"First differences are taken of {quoted(names)}.")

    def _keep_later_rows(self) -> None:
        """The first row of a run has no difference."""
        rows = np.flatnonzero(np.diff(self.run, prepend=0) == 0)
        self._keep(rows)
        self.run, self.targets = self.run[rows], self.targets.iloc[rows]


def _is_category(column: Any) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)
