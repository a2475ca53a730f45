"""The result of a selection."""

from __future__ import annotations

import copy
import json
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arguments import check_choice, check_level, quoted
from ..core.files import spreadsheet_text, write_all
from .combine import COMBINERS, combined_q_values
from .diagnostics import Diagnostics, pooled
from .threshold import mirror_q_values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = "lightning_mirror.selection"
FORMAT_VERSION = 1


class Selection:
    """Which features were selected at a level, with the evidence. Immutable.

    Attributes:
        fdr: the level.
        statistics: M_j for each of ``feature_names`` (F for the F test). Large is strong.
        q_values: the smallest level at which each feature is selected; 1 means never.
        effects: (features, time), oldest step first: the mean change in the model's output for
            one standard deviation of the input. Of a group's columns, and of a model's outputs,
            the pair with the largest effect is shown.
        runs: (runs, features), the statistics of each run that was combined.
        method: ``"mirror"``, ``"f_test"``, or the rule that combined several runs.
        diagnostics: whether the selection can be trusted.
        convergence: (step, mean held-out kernel objective) while the G_j were optimised.
        notes: what was dropped, filled or left untested on the way.
    """

    fdr: float
    statistics: np.ndarray
    q_values: np.ndarray
    effects: np.ndarray
    method: str
    n_decoys: int
    diagnostics: Diagnostics
    convergence: tuple[tuple[int, float], ...]
    notes: tuple[str, ...]
    runs: np.ndarray
    _feature_names: tuple[str, ...]
    _columns: tuple[str, ...]
    _feature_of: np.ndarray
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
    ) -> None:
        statistics = _frozen(statistics)
        count = len(statistics)
        names = [f"x{j}" for j in range(count)] if feature_names is None else feature_names
        if statistics.ndim != 1 or not np.isfinite(statistics).all():
            raise ValueError("The statistics must be one finite number a feature.")
        if q_values is None:
            q_values = mirror_q_values(statistics, n_decoys)
        effects = _frozen(np.zeros((count, 1)) if effects is None else effects)
        if not count == len(names) == len(q_values) == len(effects):
            raise ValueError("Statistics, names, q-values and effects differ in length.")
        self.__dict__.update(
            fdr=check_level(fdr),
            statistics=statistics,
            q_values=_frozen(q_values),
            effects=effects,
            method=method,
            n_decoys=int(n_decoys),
            diagnostics=diagnostics or Diagnostics(),
            convergence=tuple((int(step), float(value)) for step, value in convergence),
            notes=tuple(notes),
            runs=_frozen([statistics] if runs is None else runs),
            _feature_names=tuple(map(str, names)),
            _columns=tuple(map(str, names if columns is None else columns)),
            _feature_of=_frozen(range(count) if feature_of is None else feature_of, int),
            _settings=json.loads(json.dumps(dict(settings or {}), default=_plain)),
            _versions=_installed_versions() if versions is None else dict(versions),
        )

    @property
    def feature_names(self) -> list[str]:
        """Every tested feature or group, in the order of the input."""
        return list(self._feature_names)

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
        chosen = [mirror_q_values(run, self.n_decoys) <= self.fdr for run in self.runs]
        return _frozen(np.mean(chosen, axis=0))

    @property
    def column_mask(self) -> np.ndarray:
        """For each column of the input, whether it is a control or in a selected feature."""
        return _frozen((self._feature_of < 0) | self.mask[self._feature_of], bool)

    @property
    def settings(self) -> dict[str, Any]:
        return copy.deepcopy(self._settings)

    @property
    def versions(self) -> dict[str, str]:
        return dict(self._versions)

    def at(self, fdr: float) -> Selection:
        """The same evidence at another level, with no refit."""
        return self.replace(fdr=fdr)

    def transform(self, X: Any) -> Any:
        """Keep the controls and selected columns of an array, tensor or frame, in their order."""
        keep = np.flatnonzero(self.column_mask)
        if hasattr(X, "columns"):
            labels = {str(label): label for label in X.columns}
            wanted = [self._columns[column] for column in keep]
            if missing := [name for name in wanted if name not in labels]:
                is_unnamed = self._columns == tuple(f"x{j}" for j in range(len(labels)))
                if not is_unnamed:
                    raise ValueError(f"X lacks the columns {quoted(missing)}.")
                return X.iloc[:, keep]
            return X[[labels[name] for name in wanted]]
        X = X if hasattr(X, "shape") else np.asarray(X)
        if X.shape[-1] != len(self._columns):
            raise ValueError(
                f"X has {X.shape[-1]} features on its last axis, but the selection was made on "
                f"{len(self._columns)}."
            )
        return X[..., keep.tolist()]

    def to_frame(self) -> pd.DataFrame:
        """One row a feature, strongest first. ``effect_lag0`` is the window's newest step."""
        import pandas as pd

        table: dict[str, Any] = {
            "feature": self.feature_names,
            "selected": self.mask,
            "statistic": self.statistics,
            "q_value": self.q_values,
            "frequency": self.frequency,
        }
        table |= {f"effect_lag{lag}": effect for lag, effect in enumerate(self.effects.T[::-1])}
        return pd.DataFrame(table).iloc[self.ranking].reset_index(drop=True)

    def plot(self, kind: str = "all") -> Figure:
        """A figure of "statistics", "effects", "levels", "convergence", or "all" of them."""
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
            if (part.feature_names, part.n_decoys) != (first.feature_names, first.n_decoys):
                raise ValueError("Selections to combine need the same features and n_decoys.")
            if fdr is None and part.fdr != first.fdr:
                raise ValueError("The selections have different levels: say which, with fdr=.")
        level = first.fdr if fdr is None else fdr
        if len(parts) == 1 and first.n_runs == 1:
            return first.at(level)
        runs = np.concatenate([part.runs for part in parts])
        if runs.any() and len(np.unique(runs[runs.any(axis=1)], axis=0)) < runs.any(axis=1).sum():
            raise ValueError("Two of the runs are identical. Give each run a seed of its own.")
        return first.replace(
            statistics=runs.mean(axis=0),
            fdr=level,
            effects=np.average([p.effects for p in parts], 0, [p.n_runs for p in parts]),
            q_values=combined_q_values(runs, first.n_decoys, method),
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
        fields = self._arguments() | {"diagnostics": asdict(self.diagnostics)}
        return dict(json.loads(json.dumps(header | fields, default=_plain)))

    @classmethod
    def from_dict(cls, stored: Any) -> Selection:
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError("it was not written by Selection.save.")
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {stored['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade lightning_mirror."
            )
        fields = {k: v for k, v in stored.items() if not k.startswith("format") and k != "selected"}
        checks: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored["diagnostics"].items()
        }
        return cls(**fields | {"diagnostics": Diagnostics(**checks)})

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


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else str(value)


def _installed_versions() -> dict[str, str]:
    """Of the packages that are loaded, and so may have had a part in the result."""
    packages = ("lightning_mirror", "numpy", "scipy", "pandas", "torch", "lightning")
    return {name: str(sys.modules[name].__version__) for name in packages if sys.modules.get(name)}


def _display() -> ModuleType:
    """The one door to ``report``, which is built on this folder and so cannot be imported first."""
    from ..report import display

    return display
