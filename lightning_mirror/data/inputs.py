"""One description of a problem's inputs, whether they came as arrays or as a frame of series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..tables.arrays import as_list, column_positions
from .design import Design, make_design
from .groups import group_labels


@dataclass(frozen=True)
class Inputs:
    """``rows`` picks the usable windows out of ``X``. ``one_hot`` maps columns to their set.

    ``warnings`` are those of the ``notes`` that were also raised as a MirrorWarning. ``advice`` is
    the words to add to the command line for those that have one clear remedy.

    ``question`` is empty for arrays. For a frame of series it holds plain values, fit for JSON:
        target, unit: the target's name, and its unit or None.
        lookback, horizon: in rows.
        step, lookback_text, horizon_text: in words, such as "1 hour", "2 days" or "3 rows".
        step_size: the step as a count and a unit, such as [15, "minute"]; None if it is a row.
        known_ahead: the table's columns whose windows end on the predicted step.
        differenced: whether the change of the target is predicted, and not its level.
        time, series: the names of those columns, or None; n_series.
        start, end: the first and last time as text, or None.
    For a .ts file it has only target, unit, lookback, horizon, step_size and the number of cases.
    """

    X: Any
    y: Any
    names: Sequence[Any] | None = None
    groups: Any = None
    series: Any = None
    rows: np.ndarray | None = None
    one_hot: Mapping[str, str] | None = None
    horizon: int = 1
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    question: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_flat(self) -> bool:
        return len(getattr(self.X, "shape", None) or np.shape(self.X)) == 2

    @property
    def is_ordered(self) -> bool:
        """Whether these are windows of a table, which are in time order and not padded."""
        return self.rows is not None or bool(self.question and "cases" not in self.question)

    def design(self, controls: Any, **options: Any) -> Design:
        groups = self.groups
        if self.one_hot:
            assert self.names is not None
            controls, groups = self._with_one_hot_sets(controls, self.one_hot, list(self.names))
        design = make_design(
            self.X,
            feature_names=self.names,
            groups=groups,
            controls=controls,
            series=self.series,
            rows=self.rows,
            **options,
        )
        return replace(
            design,
            notes=self.notes + design.notes,
            warnings=self.warnings + design.warnings,
            question=self.question,
        )

    def _with_one_hot_sets(
        self, controls: Any, one_hot: Mapping[str, str], names: list[str]
    ) -> tuple[list[Any], list[str]]:
        """Let a text column's name stand for all its indicators, and keep them in one group."""

        def columns_of(name: Any) -> list[Any]:
            return [column for column, text in one_hot.items() if text == name] or [name]

        controls = [column for name in as_list(controls) for column in columns_of(name)]
        groups, windows = self.groups, self.X
        if isinstance(groups, Mapping):
            groups = {
                column: label for name, label in groups.items() for column in columns_of(name)
            }
        if isinstance(groups, str) and self.rows is not None:
            windows = self.X[self.rows[:: 1 + len(self.rows) // 20_000], -1:]
        apart = column_positions("control", [*controls, *one_hot], names)
        labels = group_labels(groups, windows, names, apart)
        return controls, [one_hot.get(label, label) for label in labels]


def as_inputs(X: Any, y: Any, feature_names: Any, groups: Any, series: Any) -> Inputs:
    """``X`` may already be Inputs, or the result of ``lag_windows``, which bring their own y."""
    known = getattr(X, "inputs", X) if isinstance(X, tuple) else X
    if not isinstance(known, Inputs):
        return Inputs(X, y, feature_names, groups, series)
    given = {"y": y, "names": feature_names, "groups": groups, "series": series}
    given["question"] = None if y is None else {}
    return replace(known, **{name: value for name, value in given.items() if value is not None})
