"""Other packages beside ours, on the same draws. A cell is INPUTS/NOISE/METHOD.

The real series are at q = 0.2; "even" and "factor" are the simulated designs, at q = 0.1. Needs
the "peers" extra. On real series, knockpy's knockoff matrix is found once a process and its
seconds are added to every run, so all times are from raw arrays to the selection.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from lightning_mirror import select_features
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.simulate import Simulation, even_design, factor_design, plant, standardise

from . import harness
from .covariates import REAL, real_windows

METHODS = ("ours", "knockpy-lasso", "knockpy-deeppink", "hidimstat")
PROBLEMS = ["danube/independent", "flood/independent", "even/-"]


def flat(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standardised columns with a feature's lags side by side, and each column's feature."""
    _, m, p = X.shape
    return standardise(X).transpose(0, 2, 1).reshape(len(X), -1), np.repeat(np.arange(p), m)


def knockoff_sampler(X: np.ndarray) -> Any:
    """What KnockoffFilter builds by default for groups."""
    from knockpy.knockoffs import GaussianSampler
    from knockpy.utilities import estimate_covariance

    columns, groups = flat(X)
    covariance = estimate_covariance(columns, 1e-2, "ledoitwolf")[0]
    return GaussianSampler(columns, Sigma=covariance, groups=groups + 1)


@cache
def real_sampler(name: str) -> tuple[Any, float]:
    return harness.timed(knockoff_sampler, real_windows(name))


def knockpy_filter(sampler: Any, y: np.ndarray, statistic: str, level: float) -> np.ndarray:
    from knockpy import KnockoffFilter

    selected = KnockoffFilter(statistic, sampler).forward(
        sampler.X,
        standardise(y[:, None])[:, 0],
        Sigma=sampler.Sigma,
        groups=sampler.groups,
        fdr=level,
    )
    return selected > 0


def conditional_importance(X: np.ndarray, y: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Cross-validated, since hidimstat's single-split test leaves out the error of the sample."""
    from hidimstat import CFICV
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import KFold

    columns, groups = flat(X)
    importance = CFICV(
        HistGradientBoostingRegressor(max_leaf_nodes=8, max_bins=32, random_state=seed),
        KFold(5),
        n_permutations=5,
        imputation_model_continuous=Ridge(),
        features_groups={j: list(np.flatnonzero(groups == j)) for j in range(X.shape[2])},
        feature_types="continuous",
        random_state=seed,
    )
    importance.fit_importance(columns, y)
    return np.asarray(importance.fdr_selection(level), dtype=bool)


def problem(name: str, noise: str, seed: int) -> tuple[Simulation, float]:
    if name in REAL:
        return plant(real_windows(name), noise=noise, seed=seed), 0.2
    return {"even": even_design, "factor": factor_design}[name](seed=seed), 0.1


def repetition(cell: str, seed: int) -> harness.Scores:
    name, noise, method = cell.split("/")
    (X, y, truth), level = problem(name, noise, seed)
    setup = 0.0
    # knockpy draws from the global generators.
    with private_randomness(seed):
        if method == "ours":
            harness.warm_up()
            selection, seconds = harness.timed(select_features, X, y, fdr=level, seed=seed)
            selected = selection.mask
        elif method == "hidimstat":
            import hidimstat  # noqa: F401

            selected, seconds = harness.timed(conditional_importance, X, y, level, seed)
        else:
            import knockpy  # noqa: F401

            sampler, setup = (
                real_sampler(name) if name in REAL else harness.timed(knockoff_sampler, X)
            )
            statistic = method.removeprefix("knockpy-")
            selected, seconds = harness.timed(knockpy_filter, sampler, y, statistic, level)
    return {method: harness.score(selected, truth, seconds=setup + seconds)}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 10, PROBLEMS)
    options.cells = [
        cell
        for name in options.cells
        for cell in ([name] if name.count("/") == 2 else [f"{name}/{m}" for m in METHODS])
    ]
    table = harness.run("peers", repetition, options)
    harness.print_long({(cell.rsplit("/", 1)[0], m): f for (cell, m), f in table.items()})
