"""What a Selection stores, checked once and then frozen. ``result.py`` draws the answers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.arguments import check_choice, check_level
from . import claims
from . import threshold as rules
from .claims import FamilyClaim, LagClaim
from .diagnostics import Diagnostics
from .findings import Curve, Family, Holdout
from .storage import as_json, installed_versions

SCALES = ("target", "output", "standardised")


class Record:
    """The fields that ``Selection`` documents.

    ``q_values`` are those of the statistics alone; with ``p_values`` the two are joined here.
    ``lags`` and ``selected_families`` are short forms of claims that hold from ``fdr`` up.
    """

    fdr: float
    statistics: np.ndarray
    q_values: np.ndarray
    p_values: np.ndarray | None
    mirror_q_values: np.ndarray
    effects: np.ndarray
    effect_columns: tuple[str, ...]
    impact: np.ndarray
    scale: str
    curves: tuple[Curve, ...]
    families: tuple[Family, ...]
    lag_claims: tuple[LagClaim, ...]
    family_claims: tuple[FamilyClaim, ...]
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
    run_p_values: tuple[np.ndarray | None, ...]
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
        p_values: Any = None,
        mirror_q_values: Any = None,
        run_p_values: Iterable[Any] | None = None,
        lags: Mapping[str, Any] | None = None,
        lag_claims: Iterable[LagClaim] = (),
        selected_families: Iterable[Sequence[str]] | None = None,
        family_claims: Iterable[FamilyClaim] = (),
        effect_columns: Iterable[str] = (),
    ) -> None:
        statistics = frozen(statistics)
        count = len(statistics)
        names = [f"x{j}" for j in range(count)] if feature_names is None else feature_names
        if statistics.ndim != 1 or not np.isfinite(statistics).all():
            raise ValueError("The statistics must be one finite number a feature.")
        if mirror_q_values is not None:
            q_values = mirror_q_values
        elif q_values is None:
            q_values = rules.mirror_q_values(statistics, n_decoys)
        effects = frozen(np.zeros((count, 1)) if effects is None else effects)
        impact = frozen(np.full(count, np.nan) if impact is None else impact)
        if not count == len(names) == len(q_values) == len(effects) == len(impact):
            raise ValueError("Statistics, names, q-values, effects and impact differ in length.")
        runs = frozen([statistics] if runs is None else runs)
        if p_values is not None:
            p_values = frozen(p_values)
            if p_values.shape != (count,) or not ((p_values >= 0) & (p_values <= 1)).all():
                raise ValueError("The p-values must be one number from 0 to 1 a feature.")
        if run_p_values is None or len(runs) == 1:
            run_p_values = [p_values] * len(runs)
        if lags is not None:
            lag_claims = [LagClaim(name, ranges, fdr) for name, ranges in lags.items()]
        if selected_families is not None:
            family_claims = [FamilyClaim(tuple(members), fdr) for members in selected_families]
        self.__dict__.update(
            fdr=check_level(fdr),
            statistics=statistics,
            p_values=p_values,
            mirror_q_values=frozen(q_values),
            effects=effects,
            effect_columns=tuple(map(str, effect_columns)),
            impact=impact,
            scale=check_choice("scale", scale, SCALES),
            curves=tuple(curves),
            families=tuple(families),
            lag_claims=tuple(lag_claims),
            family_claims=tuple(family_claims),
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
            run_p_values=tuple(None if p is None else frozen(p) for p in run_p_values),
            _feature_names=tuple(map(str, names)),
            _columns=tuple(map(str, names if columns is None else columns)),
            _feature_of=frozen(range(count) if feature_of is None else feature_of, int),
            _question=as_json(dict(question or {})),
            _settings=as_json(dict(settings or {})),
            _versions=installed_versions() if versions is None else dict(versions),
        )
        self.__dict__["q_values"] = frozen(self._joined(self.mirror_q_values, p_values))
        claims.check_claims(self.lag_claims, self.family_claims, self._feature_names, self.n_steps)

    def _joined(self, mirror_q: np.ndarray, p_values: np.ndarray | None) -> np.ndarray:
        if p_values is None:
            return mirror_q
        q_values, tested = np.ones(len(p_values)), self.is_tested
        q_values[tested] = rules.joint_q_values(mirror_q[tested], p_values[tested])
        return q_values

    @property
    def is_tested(self) -> np.ndarray:
        return frozen(~np.isin(self._feature_names, self.untested), bool)

    @property
    def n_steps(self) -> int:
        return int(self.effects.shape[1])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Selection is immutable. Use at(fdr) for another level.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Selection is immutable.")


def frozen(values: Any, dtype: type = float) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype)
    array.setflags(write=False)
    return array
