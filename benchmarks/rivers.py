"""The paper's river study, at q = 0.2. A cell is REGION/RESPONSE/MODEL.

RESPONSE is "real", for which the graph is only a proxy for the truth, or "synthetic". The runs
take the region's targets in turn. "direct", "second" and "null" are the shares selected of each
kind of gauge, and the MSE is on the last fifth of the rows.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np
import torch

from lightning_mirror import select_features
from lightning_mirror.simulate import lag_sums, windows

from . import harness, plain
from .covariates import LOOKBACK
from .river_data import Roles, river, roles

LEVEL = 0.2
MAX_NULLS = 50
# The paper asks for 10 upstream and 50 unrelated gauges, which these small networks lack.
FEWEST_GAUGES = 4
PAPERS_TARGETS = ["176", "166", "305", "304", "730", "167"]
LINEAR = {"default": {}, "robust F": {"method": "f_test"}, "GGM-OLS": {"noise": "ols"}}
NEURAL = {
    "default": {},
    "PSGM": {
        "mirror": "paper",
        "gate": False,
        "statistic": "mean",
        "model_options": {"shortcuts": False},
    },
}


def targets(region: str) -> dict[str, Roles]:
    changes, edges = river(region)
    candidates = PAPERS_TARGETS if region == "east_germany" else changes
    found = {gauge: roles(gauge, edges, list(changes)) for gauge in candidates}
    return {
        gauge: role
        for gauge, role in found.items()
        if min(len(role.direct + role.second), len(role.null)) >= FEWEST_GAUGES
    }


def synthetic(X: np.ndarray, kinds: np.ndarray, is_linear: bool, seed: int) -> np.ndarray:
    """The paper's two semi-synthetic responses, at a signal-to-noise ratio of 2."""
    rng = np.random.default_rng([seed, 6])
    sizes = np.array([1.0, 0.55, 0.0])[kinds] * rng.choice([-1, 1], len(kinds))
    if is_linear:
        eta = np.einsum("nmk,m,k->n", X, [0.35, 0.65, 1.0], sizes)
    else:
        sums = lag_sums(X, 0.6)
        eta = np.where(kinds == 0, np.tanh(sums), np.sin(sums)) @ sizes
        for first, second in combinations(sums.T[kinds == 0], 2):
            eta += 0.2 * np.tanh(first * second / 2)
    return eta + rng.standard_normal(len(eta)) * eta.std() / np.sqrt(2)


def held_out_error(X: np.ndarray, y: np.ndarray, n_train: int, model: str, seed: int) -> float:
    if model == "linear" or not X.shape[2]:
        columns = np.column_stack([X.reshape(len(X), -1), np.ones(len(X))])
        predictions = columns[n_train:] @ np.linalg.lstsq(columns[:n_train], y[:n_train])[0]
    else:
        inputs, outputs = torch.tensor(X).float(), torch.tensor(y[:n_train, None]).float()
        network = plain.network(X.shape[2], model, seed)
        plain.train(network, inputs[:n_train], outputs, seed)
        predictions = network(inputs[n_train:])[:, 0].detach().numpy()
    return float(np.mean((predictions - y[n_train:]) ** 2))


def study(cell: str, target: str, role: Roles, seed: int) -> harness.Scores:
    region, response, model = cell.split("/")
    nulls = list(np.random.default_rng([seed, 7]).permutation(role.null)[:MAX_NULLS])
    kinds = np.repeat([0, 1, 2], [len(role.direct), len(role.second), len(nulls)])
    series = river(region)[0][[*role.direct, *role.second, *nulls, target]].to_numpy(dtype=float)
    n_train = (len(series) - LOOKBACK) * 4 // 5

    def scaled(values: np.ndarray) -> np.ndarray:
        return (values - values[:n_train].mean(axis=0)) / values[:n_train].std(axis=0)

    X = windows(scaled(series[:-1, :-1]), LOOKBACK)
    y = (
        series[LOOKBACK:, -1]
        if response == "real"
        else synthetic(X, kinds, model == "linear", seed)
    )
    y = scaled(y)

    @cache
    def error(*mask: bool) -> float:
        return held_out_error(X[:, :, np.array(mask)], y, n_train, model, seed)

    scores = {}
    for method, options in (LINEAR if model == "linear" else NEURAL).items():
        mask = select_features(
            X[:n_train], y[:n_train], fdr=LEVEL, model=model, seed=seed, **options
        ).mask
        shares = [mask[kinds == kind].mean() if kind in kinds else np.nan for kind in range(3)]
        scores[method] = harness.score(mask, kinds < 2) | {
            **dict(zip(("direct", "second", "null"), shares, strict=True)),
            "MSE selected": error(*mask),
            "full": error(*(kinds < 3)),
            "oracle": error(*(kinds < 2)),
        }
    return scores


def repetition(cell: str, seed: int) -> harness.Scores:
    found = list(targets(cell.split("/")[0]).items())
    return study(cell, *found[seed % len(found)], seed)


if __name__ == "__main__":
    cells = [
        f"{region}/{response}/{model}"
        for model in ("linear", "gru")
        for region in ("flood", "danube")
        for response in ("real", "synthetic")
    ]
    harness.print_long(harness.run("rivers", repetition, harness.arguments(__doc__, 6, cells)))
