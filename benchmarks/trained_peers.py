"""Ways to ask a model that is already trained, at q = 0.1. It needs the "peers" extra.

A cell is "recordings", "forecasts" or "everyday", whose kinds the seeds take in turn; add /TIME
for that method, which is slow and gets at most 300 rows. All methods get the plain model of
benchmarks.learned, and its validation rows. hidimstat's conditional importance imputes each input
from the others by ridge regression on the training rows. TIME (anamod) permutes an input between
rows, so its null is another: that the model does not use it. Seconds are processor time, without
the training.
"""

from __future__ import annotations

import tempfile
import time
from typing import Any

import numpy as np
import scipy.stats
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge

from lightning_mirror import MirrorSelector

from . import everyday_tasks, harness, learned

LEVEL = 0.1
N_IMPUTATIONS = 10
TIME_ROWS = 300
KINDS = learned.SUITES | {"everyday": ("everyday",)}


class Trained(RegressorMixin, BaseEstimator):
    """The model on (rows, inputs, time), flat or not: a chance of class 1, or its mean output."""

    def __init__(self, model: Any, n_inputs: int) -> None:
        self.model, self.n_inputs = model, n_inputs

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, *_: Any) -> Trained:
        return self

    @torch.no_grad()
    def predict(self, X: np.ndarray) -> np.ndarray:
        inputs = torch.tensor(np.asarray(X), dtype=torch.float32).reshape(len(X), self.n_inputs, -1)
        outputs = self.model(inputs.mT).double()
        return (
            outputs.softmax(dim=1)[:, 1] if self.model.is_classifier else outputs.mean(dim=1)
        ).numpy()


def arrays(loader: Any) -> tuple[np.ndarray, np.ndarray]:
    X, y = loader.dataset.tensors
    return X.mT.numpy(), y.reshape(len(y), -1).double().mean(dim=1).numpy()


def hidimstat(model: Any, train: Any, val: Any, seed: int) -> np.ndarray:
    from hidimstat import CFI

    (X, y), (held, held_y) = arrays(train), arrays(val)
    columns = np.arange(X[0].size).reshape(X[0].shape)
    estimator = Trained(model, X.shape[1])
    estimator.n_features_in_ = columns.size
    importance = CFI(
        estimator,
        n_permutations=N_IMPUTATIONS,
        imputation_model_continuous=Ridge(),
        features_groups={j: list(own) for j, own in enumerate(columns)},
        feature_types="continuous",
        random_state=seed,
    )
    importance.fit(X.reshape(len(X), -1), y).importance(held.reshape(len(held), -1), held_y)
    return np.asarray(importance.fdr_selection(LEVEL), dtype=bool)


def time_method(model: Any, train: Any, val: Any, seed: int) -> np.ndarray:
    # anamod imports this name, which scipy has removed, for a Wilcoxon test that is not used here.
    vars(scipy.stats).setdefault("find_repeats", None)
    from anamod import TemporalModelAnalyzer

    X, y = (part[:TIME_ROWS] for part in arrays(val))
    with tempfile.TemporaryDirectory() as folder:
        options = {"output_dir": folder, "visualize": False, "seed": seed}
        # With its default of 50, no p-value is small enough to select fewer than four of 20 inputs.
        options["num_permutations"] = round(X.shape[1] / LEVEL)
        found = TemporalModelAnalyzer(Trained(model, X.shape[1]), X, y, **options).analyze()
    return np.isin(np.arange(X.shape[1]), [one.idx[0] for one in found if one.important])


def ours(model: Any, train: Any, val: Any, seed: int) -> np.ndarray:
    return MirrorSelector(seed=seed).select(model, train, val).mask


METHODS = {"ours": ours, "hidimstat": hidimstat, "TIME": time_method}


def repetition(cell: str, seed: int) -> harness.Scores:
    kinds = KINDS[cell.removesuffix("/TIME")]
    kind = kinds[(seed + seed // len(kinds)) % len(kinds)]  # The data sets take turns too.
    task, scores = learned.make_task(kind, seed), {}
    trained = learned.fit(kind, task, seed, [])
    for name in ["TIME"] if cell.endswith("/TIME") else ["ours", "hidimstat"]:
        start = time.process_time()
        figures = everyday_tasks.score(METHODS[name](*trained, seed), task)
        scores[name] = {
            "FDR": figures["FDR"],
            "power": figures["power"],
            "seconds": time.process_time() - start,
        }
    return scores


if __name__ == "__main__":
    options = harness.arguments(__doc__, 12, list(KINDS))
    harness.print_long(harness.run("trained_peers", repetition, options))
