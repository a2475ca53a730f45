"""FDR and power of the neural path with planted signals. A cell is INPUTS/NOISE[/VARIANT].

Variants: "paper" for the paper's mirror, "few" for 4 true features with 5 decoys at q = 0.1,
"classes" for a three-class target. The level is otherwise 0.2.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from lightning_mirror import MirrorDataModule
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.simulate import autoregression, plant, standardise, windows

from . import harness
from .covariates import LOOKBACK, REAL, awkward_series, real_windows

NOISES = ("independent", "ar1")
SUITES = {
    "real": [f"{name}/{noise}" for name in REAL for noise in NOISES],
    "paper": [f"{name}/{noise}/paper" for name in REAL for noise in NOISES],
    "few": [f"{name}/independent/few" for name in ("gaussian", *REAL)],
    "unseen": [f"{name}/{noise}" for name in ("air", "macro") for noise in NOISES],
    "awkward": [
        *(f"{name}/ar1" for name in ("unit-root", "random-walk", "seasonal", "binary", "one-hot")),
        *("twins/ar1", "returns/scaled", "panel/ar1", "gaussian/ar1/classes", "var/own-past"),
    ],
}
VARIANTS: dict[str, dict[str, Any]] = {"paper": {"mirror": "paper"}, "few": {"n_decoys": 5}}


@cache
def real_module(name: str, variant: str) -> MirrorDataModule:
    """Fitted once: the fit depends on neither the target nor the seed."""
    X = real_windows(name)
    data = MirrorDataModule(X, X[:, 0, 0], **VARIANTS.get(variant, {}))
    data.mirrored([0])
    return data


def one_hot_problem(noise: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Forty correlated three-level variables; a true one acts through one of its levels."""
    levels = np.digitize(awkward_series("gaussian", seed), [-0.5, 0.8])
    X = windows(np.eye(3)[levels].reshape(len(levels), -1), LOOKBACK)
    groups = np.repeat(np.arange(40), 3)
    _, y, truth = plant(X, noise=noise, candidates=3 * np.arange(40) + np.arange(40) % 3, seed=seed)
    return X, y, truth.reshape(40, 3).any(axis=1), {"groups": groups}


def panel_problem(noise: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """120 series of 20 windows, each with a level of its own in every feature and in the noise."""
    rng = np.random.default_rng([seed, 2])
    steps = awkward_series("gaussian", seed, n=120 * 22).reshape(120, 22, -1)
    steps = steps + autoregression(rng.standard_normal((40, 120)), 0.8).T[:, None]
    X = np.concatenate([windows(one, LOOKBACK) for one in steps])
    series = np.repeat(np.arange(120), 20)
    _, y, truth = plant(X, noise=noise, seed=seed)
    return X, y + 0.3 * y.std() * rng.standard_normal(120)[series], truth, {"series": series}


def var_problem(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Series 0 is the target. It follows its own past and 12 others, and feeds back into 10."""
    rng = np.random.default_rng([seed, 3])
    shocks = autoregression(rng.standard_normal((40, 2403)), 0.6).T
    truth = np.append(True, rng.permutation(39) < 12)
    transition = 0.5 * np.eye(40)
    transition[0, 1:] = truth[1:] * rng.choice([-0.15, 0.15], 39)
    transition[1 + rng.permutation(39)[:10], 0] = rng.choice([-0.2, 0.2], 10)
    series = np.zeros_like(shocks)
    for step in range(1, len(series)):
        series[step] = transition @ series[step - 1] + shocks[step]
    return windows(series[:-1], LOOKBACK), series[LOOKBACK:, 0], truth, {}


def problem(cell: str, seed: int) -> tuple[MirrorDataModule, np.ndarray, float]:
    name, noise, variant = [*cell.split("/"), ""][:3]
    n_true, level = (4, 0.1) if variant == "few" else (None, 0.2)
    if name in (*REAL, "air", "macro"):
        n_true = 6 if name == "air" else n_true
        _, y, truth = plant(real_windows(name), n_true=n_true, noise=noise, seed=seed)
        return real_module(name, variant).redraw(seed, y=y), truth, level
    if name == "one-hot":
        X, y, truth, options = one_hot_problem(noise, seed)
    elif name == "panel":
        X, y, truth, options = panel_problem(noise, seed)
    elif name == "var":
        X, y, truth, options = var_problem(seed)
    else:
        inputs = windows(standardise(awkward_series(name, seed)), LOOKBACK)
        X, y, truth = plant(inputs, n_true=n_true, noise=noise, seed=seed)
        options = VARIANTS.get(variant, {})
    if variant == "classes":
        y = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    return MirrorDataModule(X, y, seed=seed, **options), truth, level


def repetition(cell: str, seed: int) -> harness.Scores:
    data, truth, level = problem(cell, seed)
    return {"gru": harness.score(fit_and_select(data, "gru", fdr=level), truth)}


if __name__ == "__main__":
    options = harness.arguments(f"{__doc__} Suites: {', '.join(SUITES)}.", 50, ["real"])
    options.cells = [cell for name in options.cells for cell in SUITES.get(name, [name])]
    table = harness.run("calibration", repetition, options)
    figures = ("FDR", "power", "warned")
    table["all", "gru"] = {f: [v for entry in table.values() for v in entry[f]] for f in figures}
    harness.print_long(table)
