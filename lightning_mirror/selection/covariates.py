"""Cutting a forecasting library's arguments down to a selection. It imports no library."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


def keep_covariates(is_kept: Mapping[str, bool], roles: Mapping[str, Any]) -> dict[str, Any]:
    """``roles`` without the columns that ``is_kept`` rejects. Any other name stays."""
    groups = roles.get("variable_groups") or {}
    # A series' label may be a rejected covariate too, and a frame still needs it.
    in_frames = {**is_kept, **dict.fromkeys(roles.get("group_ids", ()), True)}
    return {
        role: _Role(role, in_frames if hasattr(value, "dtypes") else is_kept, groups).cut(value)
        for role, value in roles.items()
    }


@dataclass(frozen=True)
class _Role:
    """One argument. ``groups`` are pytorch-forecasting's names for several columns."""

    name: str
    is_kept: Mapping[str, bool]
    groups: Mapping[str, Sequence[str]]

    def keeps(self, label: object) -> bool:
        # Where two roles share a name, the later one's column is called "name (role)".
        for name in (f"{label} ({self.name.removeprefix('val_')})", str(label)):
            if name in self.is_kept:
                return self.is_kept[name]
        # A static covariate of Darts may have a column for each component of the target.
        numbered = re.compile(re.escape(str(label)) + r"\[\d+\]")
        columns = self.groups.get(str(label)) or filter(numbered.fullmatch, self.is_kept)
        return any([self.is_kept.get(column, True) for column in columns] or [True])

    def cut(self, value: Any) -> Any:
        if hasattr(value, "static_covariates"):
            return self._cut_series(value)
        if hasattr(value, "columns"):
            return value[list(filter(self.keeps, value.columns))]
        if isinstance(value, Mapping):
            return {name: part for name, part in value.items() if self.keeps(name)}
        if not isinstance(value, Sequence) or isinstance(value, str):
            return value
        if len(value) and hasattr(value[0], "static_covariates"):
            parts = [self._cut_series(part) for part in value]
            return None if parts[0] is None else parts
        # These name the series and the targets, even where one is also a covariate.
        if self.name in ("group_ids", "target") or not all(isinstance(v, str) for v in value):
            return value
        return list(filter(self.keeps, value))

    def _cut_series(self, series: Any) -> Any:
        """A Darts series of covariates loses components, and a target its static covariates."""
        if self.name.endswith("covariates"):
            components = list(filter(self.keeps, series.components))
            return series[components] if components else None
        if series.static_covariates is None:
            return series
        static = _Role("static_covariates", self.is_kept, {}).cut(series.static_covariates)
        return series.with_static_covariates(static if static.shape[1] else None)
