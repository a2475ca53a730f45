"""check_fdr: the FDR and power that some settings reach on a user's own inputs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .core.alerts import MirrorWarning
from .core.arguments import check_count
from .core.progress import track
from .core.seeds import derived_seed, resolve_seed
from .data.inputs import as_inputs
from .select import make_runner
from .selection.result import Selection
from .selection.threshold import false_discovery_proportion, power
from .simulate import plant


@dataclass(frozen=True)
class Calibration:
    """What ``check_fdr`` measured: one false discovery proportion and one power a trial."""

    level: float
    n_true: int
    proportions: tuple[float, ...]
    powers: tuple[float, ...]

    @property
    def fdr(self) -> float:
        return float(np.mean(self.proportions))

    @property
    def fdr_error(self) -> float:
        """The standard error of ``fdr``."""
        return _standard_error(self.proportions)

    @property
    def power(self) -> float:
        return float(np.mean(self.powers))

    @property
    def power_error(self) -> float:
        return _standard_error(self.powers)

    @property
    def holds(self) -> bool:
        """Whether the FDR is within two standard errors of the level, or below it."""
        return self.fdr - 2 * self.fdr_error <= self.level

    def __repr__(self) -> str:
        verdict = (
            "No evidence that the level is exceeded."
            if self.holds
            else 'The level is exceeded: try groups="auto", differencing, or a lower level.'
        )
        return (
            f"{len(self.powers)} trials with {self.n_true} planted features, at level "
            f"{self.level:g}: FDR {self.fdr:.3f} ± {self.fdr_error:.3f}, power {self.power:.3f} ± "
            f"{self.power_error:.3f}. {verdict}"
        )


def check_fdr(
    X: Any,
    *,
    feature_names: Sequence[str] | None = None,
    fdr: float = 0.1,
    model: str = "gru",
    n_trials: int = 20,
    n_true: int | None = None,
    planted_noise: str = "ar1",
    groups: Any = None,
    controls: Any = None,
    series: Any = None,
    n_runs: int = 1,
    combine: str = "inclusion",
    seed: int | None = 0,
    **options: Any,
) -> Calibration:
    """Plant known signals on X, run ``select_features`` with these settings, and score it.

    Each trial plants ``n_true`` features (by default a third of them, at most 15) by
    ``simulate.plant``: linearly for the linear model, and with ``planted_noise`` as its noise.
    A selected family counts as one claim, which is true if a member was planted.
    Other arguments are those of ``select_features``.
    """
    check_count("n_trials", n_trials, minimum=2)
    seed, inputs = resolve_seed(seed), as_inputs(X, None, feature_names, groups, series)
    design = inputs.design(controls, is_scattered=True)
    members = design.members()
    count = max(1, min(15, len(members) // 3)) if n_true is None else check_count("n_true", n_true)
    if count > len(members):
        raise ValueError(f"n_true is {count}, but only {len(members)} features are tested.")
    windows, is_classes = design.standardised(), options.get("task") == "classification"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MirrorWarning)
        placeholder = replace(
            inputs,
            y=np.arange(len(design)) % 2 if is_classes else np.arange(len(design), dtype=float),
        )
        run = make_runner(placeholder, fdr, model, controls, n_runs, combine, options)
        proportions, powers = [], []
        for trial in track(range(n_trials), "Trials"):
            trial_seed = derived_seed(seed, "trial", trial)
            _, y, planted = plant(
                windows,
                n_true=count,
                response="linear" if model == "linear" else "nonlinear",
                noise=planted_noise,
                candidates=[columns[trial % len(columns)] for columns in members.values()],
                seed=trial_seed,
            )
            if is_classes:
                y = y > np.median(y)
            truth = np.isin(np.arange(len(design.feature_names)), design.feature_of[planted])
            proportion, found = _scored(run(trial_seed, y), truth)
            proportions.append(proportion)
            powers.append(found)
    return Calibration(fdr, count, tuple(proportions), tuple(powers))


def _scored(selection: Selection, truth: np.ndarray) -> tuple[float, float]:
    """The share of false claims, and of the true features that some claim covers.

    A selected family is one claim, and is true if any of its members is.
    """
    families = [np.isin(selection.feature_names, names) for names in selection.selected_families]
    is_true = np.array([*truth[selection.mask], *(truth[f].any() for f in families)], dtype=bool)
    return false_discovery_proportion(np.ones_like(is_true), is_true), power(selection.kept, truth)


def _standard_error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(len(values)))
