"""The result of a selection."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arguments import check_choice
from ..core.files import write_all
from . import claims
from . import threshold as rules
from .claims import Ranges
from .columns import keep_columns
from .combine import COMBINERS, combined_arguments
from .covariates import keep_covariates
from .findings import Family
from .record import Record, frozen
from .storage import FORMAT, FORMAT_VERSION, arguments_from, as_json

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Selection(Record):
    """Which features were selected at a level, with the evidence. Immutable.

    Attributes:
        fdr: the level.
        statistics: M_j for each of ``feature_names`` (F for the F test). Large is strong.
        q_values: the smallest level at which each feature is selected; 1 means never.
        p_values: of the held-out test of the user's model, 1 where not tested; None if there
            was no such test. ``q_values`` then join them with ``mirror_q_values``.
        mirror_q_values: the q-values of the statistics alone.
        effects: (features, time), oldest step first: the mean change in the prediction, in
            ``unit``, for one standard deviation of the input. Of a group's columns, and of a
            model's outputs, the pair with the largest effect is shown.
        effect_columns: for each feature, the column whose effect is shown; empty if unknown.
        impact: how much each feature moves the prediction, in ``unit``: the standard deviation
            of the prediction when that feature alone varies as it does in the data. It sees
            curved and paired effects. NaN where it was not measured.
        scale: what ``unit`` is: that of the ``"target"``, that of the model's ``"output"``, or
            the target's standard deviation (``"standardised"``).
        curves: how the prediction follows each of the top features.
        families: near-duplicate features, which hide each other.
        lag_claims: what ``lags`` says at each level.
        family_claims: what ``selected_families`` says at each level.
        untested: features that were not tested, being constant, duplicated, exactly collinear
            or calendar controls.
        holdout: errors on held-out rows with all inputs and with the selected ones, or None.
        runs: (runs, features), the statistics of each run that was combined.
        method: ``"mirror"``, ``"f_test"``, or the rule that combined several runs.
        diagnostics: whether the selection can be trusted.
        convergence: (step, mean held-out kernel objective) while the G_j were optimised.
        notes: what was dropped, filled or left untested on the way.
        alerts: those of the notes that were raised as warnings.
    """

    @property
    def feature_names(self) -> list[str]:
        """Every feature or group but the controls, in the order of the input."""
        return list(self._feature_names)

    @property
    def n_tested(self) -> int:
        return len(self._feature_names) - len(self.untested)

    @property
    def is_untouched(self) -> bool:
        """Whether the user's model was trained on its own inputs, and explained as it is."""
        return self.p_values is not None or self._settings.get("training") == "untouched"

    @property
    def hiding_families(self) -> list[Family]:
        """The families that have a member which was tested and is not selected."""
        settled = {*self.names, *self.untested}
        return [family for family in self.families if not settled.issuperset(family.members)]

    @property
    def unit(self) -> str:
        """What ``effects``, ``impact`` and ``curves`` are measured in."""
        if self.scale == "target":
            return str(self._question.get("unit") or "the target's unit")
        if self.scale == "output":
            return "the unit of the model's output"
        return "standard deviations of the target"

    @property
    def mask(self) -> np.ndarray:
        """For each of ``feature_names``, whether it is selected."""
        return frozen(self.q_values <= self.fdr, bool)

    @property
    def ranking(self) -> np.ndarray:
        """Feature numbers, strongest evidence first."""
        ties = () if self.p_values is None else (self.p_values,)
        return np.lexsort((*ties, -self.statistics, self.q_values))

    @property
    def names(self) -> list[str]:
        """The selected features, strongest first."""
        mask = self.mask
        return [self._feature_names[j] for j in self.ranking if mask[j]]

    @property
    def selected_families(self) -> tuple[tuple[str, ...], ...]:
        """Look-alikes of which at least one matters, though it is not clear which."""
        return claims.families_at(self.family_claims, self.fdr, self.names)

    @property
    def lags(self) -> dict[str, Ranges]:
        """For each selected name, (nearest, furthest) steps back from the window's newest, 0.

        The input matters somewhere inside each range. With no sharper evidence at this level,
        the range is the whole window.
        """
        located = claims.lags_at(self.lag_claims, self.fdr)
        return {name: located.get(name, ((0, self.n_steps - 1),)) for name in self.names}

    @property
    def found_by(self) -> dict[str, tuple[str, ...]]:
        """For each selected name, the evidence that found it.

        That is "scan", "model" or both after untouched training, and otherwise one of
        "mirrored training", "linear mirror" and "F test".
        """
        if not self.is_untouched:
            is_linear = self._settings.get("model") == "linear"
            kind = "linear mirror" if is_linear else "mirrored training"
            return dict.fromkeys(self.names, ("F test" if self.method == "f_test" else kind,))
        by_scan, mask = self._passes_threshold, self.mask
        by_model = ~by_scan
        if self.p_values is not None:
            allowed = rules.HELD_OUT_SHARE * self.fdr * mask.sum()
            by_model |= self.p_values * self.n_tested <= allowed
        return {
            self._feature_names[j]: ("scan",) * int(by_scan[j]) + ("model",) * int(by_model[j])
            for j in self.ranking[: mask.sum()]
        }

    @property
    def hardly_used(self) -> list[str]:
        """Selected inputs that a model of untouched training hardly uses: it could do better.

        Its held-out loss does not show that it needs them, and their impact is under a twentieth
        of the largest, or within twice that of a typical unselected input.
        """
        others = self.impact[~self.kept & np.isfinite(self.impact)]
        typical = min(2 * np.median(others), self._largest_impact / 4) if len(others) else 0.0
        is_small = self.impact <= max(typical, self._largest_impact / 20)
        small = {self._feature_names[j] for j in np.flatnonzero(is_small)}
        return [name for name, by in self.found_by.items() if by == ("scan",) and name in small]

    @property
    def leaned_on(self) -> list[str]:
        """Unselected inputs that a model of untouched training leans on: it may be overfitting.

        Each has over a quarter of the largest impact. The largest comes first.
        """
        is_large = self.is_tested & ~self.kept & (self.impact > self._largest_impact / 4)
        by_size = [self._feature_names[j] for j in np.argsort(-self.impact) if is_large[j]]
        return by_size if self.is_untouched else []

    @property
    def _largest_impact(self) -> float:
        return float(np.nan_to_num(self.impact).max(initial=0))

    @property
    def _passes_threshold(self) -> np.ndarray:
        levels = rules.whole_level(self.mirror_q_values, self.p_values is not None)
        return np.asarray(self.mask & (levels <= self.fdr))

    @property
    def threshold(self) -> float:
        """The smallest statistic that is selected on its own merit; infinite if none is."""
        return float(self.statistics[self._passes_threshold].min(initial=np.inf))

    @property
    def n_runs(self) -> int:
        return len(self.runs)

    @property
    def frequency(self) -> np.ndarray:
        """The share of the runs that select each feature at this level."""
        if self.n_runs == 1:
            return frozen(self.mask)
        runs = zip(self.runs, self.run_decoys, self.run_p_values, strict=True)
        levels = [self._joined(rules.mirror_q_values(m, k), p) for m, k, p in runs]
        return frozen(np.mean(np.array(levels) <= self.fdr, axis=0))

    @property
    def kept(self) -> np.ndarray:
        """For each of ``feature_names``, whether it is selected or in a selected family."""
        members = [name for family in self.selected_families for name in family]
        return frozen(self.mask | np.isin(self._feature_names, members), bool)

    @property
    def column_mask(self) -> np.ndarray:
        """For each column of the input, whether it is a control or in a ``kept`` feature."""
        return frozen((self._feature_of < 0) | self.kept[self._feature_of], bool)

    @property
    def members(self) -> dict[str, list[str]]:
        """The columns of the input that make up each feature."""
        members: dict[str, list[str]] = {name: [] for name in self._feature_names}
        for column, feature in zip(self._columns, self._feature_of, strict=True):
            if feature >= 0:
                members[self._feature_names[feature]].append(column)
        return members

    @property
    def question(self) -> dict[str, Any]:
        """The target, unit, lookback and horizon, if the inputs came as a frame of series."""
        return dict(self._question)

    @property
    def settings(self) -> dict[str, Any]:
        return copy.deepcopy(self._settings)

    @property
    def versions(self) -> dict[str, str]:
        return dict(self._versions)

    def at(self, fdr: float) -> Selection:
        """The same evidence at another level, with no refit."""
        other = self.replace(fdr=fdr)
        if self.holdout is None or np.array_equal(other.kept, self.kept):
            return other
        return other.replace(holdout=replace(self.holdout, selected=None))

    def transform(self, X: Any) -> Any:
        """Keep the columns of ``column_mask`` of an array, tensor or frame, in their order."""
        keep = np.flatnonzero(self.column_mask)
        return keep_columns(X, keep, self._columns, self._settings.get("input_widths", ()))

    def keep_covariates(self, **arguments: Any) -> dict[str, Any]:
        """A forecasting library's arguments, without the covariates that are not ``kept``.

        Args:
            **arguments: those that name covariates, such as ``futr_exog_list``, or that hold them,
                such as ``past_covariates``. Each covariate stays in its role. Controls, and names
                that the model did not read, are left as they are.
        """
        return keep_covariates(dict(zip(self._columns, self.column_mask, strict=True)), arguments)

    def to_frame(self) -> pd.DataFrame:
        """One row a feature, strongest first. ``effect_lag0`` is the window's newest step."""
        frame: pd.DataFrame = _display().as_frame(self)
        return frame

    def plot(self, kind: str = "all") -> Figure:
        """A figure of one kind, or of "all" that there are.

        The kinds are "impact", "curves", "statistics", "effects", "levels" and "convergence".
        """
        figure: Figure = _display().as_figure(self, kind)
        return figure

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write JSON for ``load``; or, by the suffix, a ``.csv`` table or an ``.html`` report."""
        target = Path(path)
        write_all({target: self.content(target.suffix.lower())})
        return target

    def content(self, suffix: str) -> bytes:
        if suffix == ".csv":
            return bytes(_display().as_csv(self))
        if suffix in (".html", ".htm"):
            return str(_display().as_page(self)).encode()
        return (json.dumps(self.to_dict(), ensure_ascii=False) + "\n").encode()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Selection:
        try:
            return cls.from_dict(json.loads(Path(path).read_text(encoding="utf-8-sig")))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} cannot be read as a selection: {error}") from None

    @classmethod
    def combine(
        cls, selections: Iterable[Selection], *, fdr: float | None = None, method: str = "inclusion"
    ) -> Selection:
        """Combine runs on the same data, made with different seeds, into one selection.

        ``method`` is ``"inclusion"`` (inclusion rates) or ``"e_values"``.
        """
        check_choice("method", method, COMBINERS)
        parts = list(selections)
        if not parts:
            raise ValueError("There are no selections to combine.")
        first = parts[0]
        for part in parts:
            if part.method == "f_test":
                raise ValueError("F tests draw nothing at random, so there is nothing to combine.")
            if part.feature_names != first.feature_names:
                raise ValueError("Selections to combine need the same features.")
            if fdr is None and part.fdr != first.fdr:
                raise ValueError("The selections have different levels: say which, with fdr=.")
        level = first.fdr if fdr is None else fdr
        if len(parts) == 1 and first.n_runs == 1:
            return first.at(level)
        return first.replace(fdr=level, **combined_arguments(parts, method))

    def _arguments(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in self.__dict__.items()}

    def replace(self, **changes: Any) -> Selection:
        """A copy with other values for some arguments of the constructor."""
        stale = {"mirror_q_values": None} if "q_values" in changes else {}
        return type(self)(**self._arguments() | stale | changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types only, which a weights-only checkpoint can also hold."""
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "selected": self.names}
        header |= {name: getattr(self, name) for name in ("selected_families", "lags", "found_by")}
        # JSON has no NaN.
        impact = [None if np.isnan(size) else size for size in self.impact]
        return dict(as_json(header | self._arguments() | {"impact": impact}))

    @classmethod
    def from_dict(cls, stored: Any) -> Selection:
        return cls(**arguments_from(stored))

    # Pickles written by release 0.1 call it by this name.
    _from_dict = from_dict

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_dict, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Selection) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self._feature_names, self.fdr, self.statistics.tobytes()))

    def __repr__(self) -> str:
        return str(_display().as_text(self))

    def _repr_html_(self) -> str:
        return str(_display().as_html(self))


def _display() -> ModuleType:
    """The one door to ``report``, which is built on this folder and so cannot be imported first."""
    from ..report import display

    return display
