"""Recovering the graphs of two simulations by others, at q = 0.1. A cell is SET/METHOD.

Each series is a target in turn, forecast one step ahead from the last three steps of all. A run is
one recording, and its figures are means over the targets, without the link of a series to itself.
An effect travels on between samples, so a series outside the graph may truly help to forecast, and
"FDR" is an upper bound. "pcmci" needs the "peers" extra.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import false_discovery_control

from lightning_mirror import MirrorSelector, select_features
from lightning_mirror.simulate import standardise, windows

from . import harness, learned
from .covariates import data_folder
from .everyday_tasks import Task

SETS = {"lorenz": "Lorenz96_p10_F40", "netsim": "NetSim3"}
METHODS = ("untouched", "f_test", "pcmci")
LEVEL, LAGS = 0.1, 3


def by_pcmci(series: np.ndarray) -> np.ndarray:
    """(targets, sources): Bonferroni over the lags, then BH over each target's sources."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    found = PCMCI(DataFrame(series.astype(float)), ParCorr()).run_pcmci(tau_min=1, tau_max=LAGS)
    p_values = np.minimum(1, LAGS * found["p_matrix"][:, :, 1:].min(axis=2)).T
    return np.asarray(false_discovery_control(p_values, axis=1) <= LEVEL)


def for_target(series: np.ndarray, target: int, method: str, seed: int) -> np.ndarray:
    X, y = windows(series[:-1], LAGS), series[LAGS:, target]
    if method == "f_test":
        return select_features(X, y, model="linear", method="f_test", holdout=False).mask
    selector = MirrorSelector(filename=None, verbose=False, seed=seed)
    learned.fit("everyday", Task(X, y, np.empty(0), []), seed, [selector])
    return selector.selection.mask


def repetition(cell: str, seed: int) -> harness.Scores:
    name, method = cell.split("/")
    stored = np.load(data_folder() / f"graphs/{SETS[name]}.npz")
    series = standardise(stored["X"][seed % len(stored["X"])]).astype(np.float32)
    targets = np.arange(series.shape[1])
    found = (
        by_pcmci(series)
        if method == "pcmci"
        else [for_target(series, j, method, seed) for j in targets]
    )
    truths = [np.delete(stored["truth"][j], j) > 0 for j in targets]
    scores = [harness.score(np.delete(found[j], j), truths[j]) for j in targets]
    powers = [one["power"] for one, truth in zip(scores, truths, strict=True) if truth.any()]
    return {method: {"FDR": np.mean([one["FDR"] for one in scores]), "power": np.mean(powers)}}


if __name__ == "__main__":
    cells = [f"{name}/{method}" for name in SETS for method in METHODS]
    harness.print_long(harness.run("graphs", repetition, harness.arguments(__doc__, 5, cells)))
