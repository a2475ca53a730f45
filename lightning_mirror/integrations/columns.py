"""A library's columns under its own names, joined with what the user says of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arguments import quoted
from ..data.design import CONTROL, Design
from ..data.groups import MAX_CORRELATION_ROWS, group_near_duplicates
from ..plugin.sources.contents import InputOptions
from ..tables.arrays import as_list

NO_COVARIATES = (
    "The model has no covariates to select among. Its target's past, and the columns that the "
    "library makes itself, are not tested."
)


class Columns:
    """The columns of a design, in the order in which they are added."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.features: list[str] = []
        self.controls: list[str] = []
        self.codes: list[int] = []

    def add(
        self,
        name: object,
        role: str,
        *,
        feature: str | None = None,
        is_control: bool = False,
        is_code: bool = False,
    ) -> int:
        """The new column's number. Its ``role`` tells it from an earlier one of the same name."""
        name = str(name)
        while name in self.names:
            name = f"{name} ({role})"
        self.names.append(name)
        self.features.append(feature or name)
        if is_control:
            self.controls.append(name)
        if is_code:
            self.codes.append(len(self.names) - 1)
        return len(self.names) - 1

    def add_all(self, names: Iterable[object], role: str, **kind: bool) -> tuple[int, ...]:
        return tuple(self.add(name, role, feature=None, **kind) for name in names)

    @property
    def has_wide_features(self) -> bool:
        return self.names != self.features

    def design_options(self, options: InputOptions) -> dict[str, Any]:
        """A user's name for a feature of several columns, such as its lags, means them all."""
        if len(self.controls) == len(self.names):
            raise ValueError(NO_COVARIATES)
        given = [column for one in as_list(options.controls) for column in self._columns_of(one)]
        return {
            "feature_names": self.names,
            "controls": list(dict.fromkeys([*self.controls, *given])),
            "groups": self._groups(options.groups),
        }

    def _columns_of(self, feature: Any) -> list[Any]:
        pairs = zip(self.names, self.features, strict=True)
        return [name for name, own in pairs if own == feature] or [feature]

    def _groups(self, given: Any) -> Any:
        pairs = zip(self.names, self.features, strict=True)
        own = {name: feature for name, feature in pairs if name != feature}
        if given is None:
            return own or None
        if isinstance(given, Mapping):
            return own | {c: label for one, label in given.items() for c in self._columns_of(one)}
        if isinstance(given, str):
            # With features of several columns, ``with_auto_groups`` joins those once they are read.
            return own if own and given == "auto" else given
        raise ValueError(
            "Give groups as a {column: label} mapping here. The library settles the order and "
            f"number of the columns, which are {quoted(self.names, 30)}."
        )


def with_auto_groups(design: Design) -> Design:
    """Join the near-duplicates among features that may already have several columns each.

    A variable is compared by its own column, and takes its lagged columns along.
    """
    names = [name for name in design.feature_names if name in design.columns]
    if not names:
        return design
    rows = design.rows[:: 1 + len(design) // MAX_CORRELATION_ROWS]
    newest = design.windows[rows, -1][:, [design.columns.index(name) for name in names]]
    joined = dict(zip(names, group_near_duplicates(newest, feature_names=names), strict=True))
    numbers, labels = pd.factorize(np.array([joined.get(n, n) for n in design.feature_names]))
    feature_of = np.where(design.feature_of == CONTROL, CONTROL, numbers[design.feature_of])
    return replace(design, feature_of=feature_of, feature_names=tuple(map(str, labels)))
