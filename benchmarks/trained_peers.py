"""Ways to ask a model that is already trained, at q = 0.1. It needs the "peers" extra.

A cell is "recordings", "forecasts" or "everyday", whose kinds the seeds take in turn. All methods
get the plain model of benchmarks.learned, and its validation rows. hidimstat's conditional
importance imputes each input from the others by ridge regression on the training rows. TIME
(anamod) permutes an input between rows, so its null is another: that the model does not use it.
Seconds are processor time, without the training.
"""

from __future__ import annotations

import tempfile
import time
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge

from lightning_mirror import MirrorSelector

from . import everyday_tasks, harness, learned

LEVEL = 0.1
N_IMPUTATIONS = 10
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
    importance = CFI(
        Trained(model, X.shape[1]),
        n_permutations=N_IMPUTATIONS,
        imputation_model_continuous=Ridge(),
        features_groups={j: list(own) for j, own in enumerate(columns)},
        feature_types="continuous",
        random_state=seed,
    )
    importance.fit(X.reshape(len(X), -1), y).importance(held.reshape(len(held), -1), held_y)
    return np.asarray(importance.fdr_selection(LEVEL), dtype=bool)


def time_method(model: Any, train: Any, val: Any, seed: int) -> np.ndarray:
    from anamod import TemporalModelAnalyzer

    X, y = arrays(val)
    with tempfile.TemporaryDirectory() as folder:
        options = {"output_dir": folder, "visualize": False, "seed": seed}
        found = TemporalModelAnalyzer(Trained(model, X.shape[1]), X, y, **options).analyze()
    return np.isin(np.arange(X.shape[1]), [one.idx[0] for one in found if one.important])


def ours(model: Any, train: Any, val: Any, seed: int) -> np.ndarray:
    return MirrorSelector(seed=seed).select(model, train, val).mask


METHODS = {"ours": ours, "hidimstat": hidimstat, "TIME": time_method}


def repetition(cell: str, seed: int) -> harness.Scores:
    kind = KINDS[cell][seed % len(KINDS[cell])]
    task, scores = learned.make_task(kind, seed), {}
    trained = learned.fit(kind, task, seed, [])
    for name, method in METHODS.items():
        start = time.process_time()
        figures = everyday_tasks.score(method(*trained, seed), task)
        scores[name] = {
            "FDR": figures["FDR"],
            "power": figures["power"],
            "seconds": time.process_time() - start,
        }
    return scores


if __name__ == "__main__":
    options = harness.arguments(__doc__, 12, list(KINDS))
    harness.print_long(harness.run("trained_peers", repetition, options))
