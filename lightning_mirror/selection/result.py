"""The result of a selection."""

from __future__ import annotations

import copy
import json
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arguments import check_choice, check_level
from ..core.files import spreadsheet_text, write_all
from .columns import keep_columns
from .combine import COMBINERS, combined_q_values, measured_mean, q_values_of_runs
from .diagnostics import Diagnostics, pooled
from .findings import Curve, Family, Holdout, mean_family
from .storage import FORMAT, FORMAT_VERSION, arguments_from, as_json
from .threshold import mirror_q_values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SCALES = ("target", "output", "standardised")


class Selection:
    """Which features were selected at a level, with the evidence. Immutable.

    Attributes:
        fdr: the level.
        statistics: M_j for each of ``feature_names`` (F for the F test). Large is strong.
        q_values: the smallest level at which each feature is selected; 1 means never.
        effects: (features, time), oldest step first: the mean change in the prediction, in
            ``unit``, for one standard deviation of the input. Of a group's columns, and of a
            model's outputs, the pair with the largest effect is shown.
        impact: how much each feature moves the prediction, in ``unit``: the standard deviation
            of the prediction when that feature alone varies as it does in the data. It sees
            curved and paired effects. NaN where it was not measured.
        scale: what ``unit`` is: that of the ``"target"``, that of the model's ``"output"``, or
            the target's standard deviation (``"standardised"``).
        curves: how the prediction follows each of the top features.
        families: near-duplicate features, which hide each other.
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

    fdr: float
    statistics: np.ndarray
    q_values: np.ndarray
    effects: np.ndarray
    impact: np.ndarray
    scale: str
    curves: tuple[Curve, ...]
    families: tuple[Family, ...]
    untested: tuple[str, ...]
    holdout: Holdout | None
    method: str
    n_decoys: int
    diagnostics: Diagnostics
    convergence: tuple[tuple[int, float], ...]
    notes: tuple[str, ...]
    alerts: tuple[str, ...]
    runs: np.ndarray
    run_decoys: tuple[int, ...]
    _feature_names: tuple[str, ...]
    _columns: tuple[str, ...]
    _feature_of: np.ndarray
    _question: dict[str, Any]
    _settings: dict[str, Any]
    _versions: dict[str, str]

    def __init__(
        self,
        statistics: Any,
        *,
        fdr: float = 0.1,
        feature_names: Sequence[str] | None = None,
        effects: Any = None,
        q_values: Any = None,
        method: str = "mirror",
        n_decoys: int = 1,
        runs: Any = None,
        columns: Sequence[str] | None = None,
        feature_of: Any = None,
        diagnostics: Diagnostics | None = None,
        convergence: Iterable[Sequence[float]] = (),
        notes: Iterable[str] = (),
        settings: Mapping[str, Any] | None = None,
        versions: Mapping[str, str] | None = None,
        run_decoys: Iterable[int] | None = None,
        impact: Any = None,
        scale: str = "standardised",
        curves: Iterable[Curve] = (),
        families: Iterable[Family] = (),
        untested: Iterable[str] = (),
        holdout: Holdout | None = None,
        alerts: Iterable[str] = (),
        question: Mapping[str, Any] | None = None,
    ) -> None:
        statistics = _frozen(statistics)
        count = len(statistics)
        names = [f"x{j}" for j in range(count)] if feature_names is None else feature_names
        if statistics.ndim != 1 or not np.isfinite(statistics).all():
            raise ValueError("The statistics must be one finite number a feature.")
        if q_values is None:
            q_values = mirror_q_values(statistics, n_decoys)
        effects = _frozen(np.zeros((count, 1)) if effects is None else effects)
        impact = _frozen(np.full(count, np.nan) if impact is None else impact)
        if not count == len(names) == len(q_values) == len(effects) == len(impact):
            raise ValueError("Statistics, names, q-values, effects and impact differ in length.")
        runs = _frozen([statistics] if runs is None else runs)
        self.__dict__.update(
            fdr=check_level(fdr),
            statistics=statistics,
            q_values=_frozen(q_values),
            effects=effects,
            impact=impact,
            scale=check_choice("scale", scale, SCALES),
            curves=tuple(curves),
            families=tuple(families),
            untested=tuple(map(str, untested)),
            holdout=holdout,
            method=method,
            n_decoys=int(n_decoys),
            diagnostics=diagnostics or Diagnostics(),
            convergence=tuple((int(step), float(value)) for step, value in convergence),
            notes=tuple(notes),
            alerts=tuple(alerts),
            runs=runs,
            run_decoys=tuple(map(int, run_decoys or [n_decoys] * len(runs))),
            _feature_names=tuple(map(str, names)),
            _columns=tuple(map(str, names if columns is None else columns)),
            _feature_of=_frozen(range(count) if feature_of is None else feature_of, int),
            _question=as_json(dict(question or {})),
            _settings=as_json(dict(settings or {})),
            _versions=_installed_versions() if versions is None else dict(versions),
        )

    @property
    def feature_names(self) -> list[str]:
        """Every feature or group but the controls, in the order of the input."""
        return list(self._feature_names)

    @property
    def n_tested(self) -> int:
        return len(self._feature_names) - len(self.untested)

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
        return _frozen(self.q_values <= self.fdr, bool)

    @property
    def ranking(self) -> np.ndarray:
        """Feature numbers, strongest evidence first."""
        return np.lexsort((-self.statistics, self.q_values))

    @property
    def names(self) -> list[str]:
        """The selected features, strongest first."""
        mask = self.mask
        return [self._feature_names[j] for j in self.ranking if mask[j]]

    @property
    def threshold(self) -> float:
        """The smallest selected statistic; infinite if nothing is selected."""
        return float(self.statistics[self.mask].min(initial=np.inf))

    @property
    def n_runs(self) -> int:
        return len(self.runs)

    @property
    def frequency(self) -> np.ndarray:
        """The share of the runs that select each feature at this level."""
        if self.n_runs == 1:
            return _frozen(self.mask)
        return _frozen(np.mean(q_values_of_runs(self.runs, self.run_decoys) <= self.fdr, axis=0))

    @property
    def column_mask(self) -> np.ndarray:
        """For each column of the input, whether it is a control or in a selected feature."""
        return _frozen((self._feature_of < 0) | self.mask[self._feature_of], bool)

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
        if self.holdout is None or np.array_equal(other.mask, self.mask):
            return other
        return other.replace(holdout=replace(self.holdout, selected=None))

    def transform(self, X: Any) -> Any:
        """Keep the controls and selected columns of an array, tensor or frame, in their order."""
        keep = np.flatnonzero(self.column_mask)
        return keep_columns(X, keep, self._columns, self._settings.get("input_widths", ()))

    def to_frame(self) -> pd.DataFrame:
        """One row a feature, strongest first. ``effect_lag0`` is the window's newest step."""
        import pandas as pd

        table: dict[str, Any] = {
            "feature": self.feature_names,
            "selected": self.mask,
            "statistic": self.statistics,
            "q_value": self.q_values,
            "frequency": self.frequency,
            "tested": ~np.isin(self.feature_names, self.untested),
            "impact": self.impact,
        }
        table |= {f"effect_lag{lag}": effect for lag, effect in enumerate(self.effects.T[::-1])}
        return pd.DataFrame(table).iloc[self.ranking].reset_index(drop=True)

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
            table = self.to_frame()
            table["feature"] = table["feature"].map(spreadsheet_text)
            # The byte-order mark is how Excel knows that the file is UTF-8.
            return table.to_csv(index=False).encode("utf-8-sig")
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
        runs = np.concatenate([part.runs for part in parts])
        if runs.any() and len(np.unique(runs[runs.any(axis=1)], axis=0)) < runs.any(axis=1).sum():
            raise ValueError("Two of the runs are identical. Give each run a seed of its own.")
        run_decoys = [count for part in parts for count in part.run_decoys]
        # Sizes in different units cannot be averaged.
        alike = [part for part in parts if part.scale == first.scale]
        weights = [part.n_runs for part in alike]
        everyones = [family for part in alike for family in part.families]
        return first.replace(
            statistics=runs.mean(axis=0),
            fdr=level,
            effects=np.average([part.effects for part in alike], 0, weights),
            impact=measured_mean([part.impact for part in alike], weights),
            families=[mean_family(family, everyones) for family in first.families],
            holdout=None,
            q_values=combined_q_values(runs, run_decoys, method),
            run_decoys=run_decoys,
            method=method,
            runs=runs,
            diagnostics=pooled([part.diagnostics for part in parts]),
        )

    def _arguments(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in self.__dict__.items()}

    def replace(self, **changes: Any) -> Selection:
        """A copy with other values for some arguments of the constructor."""
        return type(self)(**self._arguments() | changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types only, which a weights-only checkpoint can also hold."""
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "selected": self.names}
        # JSON has no NaN.
        impact = [None if np.isnan(size) else size for size in self.impact]
        return dict(as_json(header | self._arguments() | {"impact": impact}))

    @classmethod
    def from_dict(cls, stored: Any) -> Selection:
        return cls(**arguments_from(stored))

    # Pickles written by release 0.1 call it by this name.
    _from_dict = from_dict

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Selection is immutable. Use at(fdr) for another level.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Selection is immutable.")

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


def _frozen(values: Any, dtype: type = float) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype)
    array.setflags(write=False)
    return array


def _installed_versions() -> dict[str, str]:
    """Of the packages that are loaded, and so may have had a part in the result."""
    packages = ("lightning_mirror", "numpy", "scipy", "pandas", "torch", "lightning")
    return {name: str(sys.modules[name].__version__) for name in packages if sys.modules.get(name)}


def _display() -> ModuleType:
    """The one door to ``report``, which is built on this folder and so cannot be imported first."""
    from ..report import display

    return display
