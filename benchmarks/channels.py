"""Choosing channels for a classifier, at q = 0.1. A cell is a set of the UEA archive.

Each channel gets a null twin: the same channel of other cases. The archive's training cases
select, with a quarter of them for validation. The plain CNN of benchmarks.learned is then fitted
afresh on each method's channels, and scored on the archive's test cases. "FDR" is the nulls' share
of the chosen channels. The cells "SET/aeon" need the "peers" extra.
"""

from __future__ import annotations

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.selection.threshold import false_discovery_proportion

from . import harness
from .covariates import data_folder
from .learned import Plain

SETS = ("NATOPS", "JapaneseVowels", "ArticularyWordRecognition")
EPOCHS = 30


def with_nulls(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    rng, stored = np.random.default_rng(seed), np.load(data_folder() / f"recordings/{name}.npz")
    X, n_train = stored["X"], int(stored["n_train"])
    X = (X - X[:n_train].mean(axis=(0, 1))) / X[:n_train].std(axis=(0, 1))

    def others() -> np.ndarray:
        return np.r_[rng.permutation(n_train), n_train + rng.permutation(len(X) - n_train)]

    nulls = np.stack([X[others(), :, channel] for channel in range(X.shape[2])], axis=2)
    return np.concatenate([X, nulls], axis=2), stored["y"], n_train


def fit(X: np.ndarray, y: np.ndarray, seed: int, callbacks: list[L.Callback]) -> Plain:
    order = np.random.default_rng(seed).permutation(len(y))
    parts = np.split(order, [len(y) * 3 // 4]) if callbacks else [order]
    loaders = [
        DataLoader(TensorDataset(torch.tensor(X[rows]), torch.tensor(y[rows])), 32, not number)
        for number, rows in enumerate(parts)
    ]
    with quiet_lightning(), private_randomness(seed):
        model = Plain("rhythm", *X.shape[1:], y.max() + 1)
        quiet_trainer(max_epochs=EPOCHS, callbacks=callbacks).fit(model, *loaders)
    return model


def by_aeon(X: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    from aeon.transformations.collection import channel_selection

    choosers = {
        name: getattr(channel_selection, name)().fit(X.transpose(0, 2, 1).astype(float), y)
        for name in ("ElbowClassSum", "ElbowClassPairwise", "TSelect")
    }
    channels = np.arange(X.shape[2])
    return {name: np.isin(channels, one.channels_selected_) for name, one in choosers.items()}


def repetition(cell: str, seed: int) -> harness.Scores:
    X, y, n_train = with_nulls(cell.removesuffix("/aeon"), seed)
    if cell.endswith("/aeon"):
        masks = by_aeon(X[:n_train], y[:n_train])
    else:
        selector = MirrorSelector(filename=None, verbose=False, seed=seed)
        fit(X[:n_train], y[:n_train], seed, [selector])
        masks = {"all channels": np.ones(X.shape[2], bool), "ours": selector.selection.column_mask}
    is_real, scores = np.arange(X.shape[2]) < X.shape[2] // 2, {}
    for method, mask in masks.items():
        guesses = np.bincount(y[:n_train]).argmax()
        if mask.any():
            model = fit(X[:n_train, :, mask], y[:n_train], seed, [])
            guesses = model(torch.tensor(X[n_train:, :, mask])).argmax(dim=1).numpy()
        scores[method] = {
            "FDR": false_discovery_proportion(mask, is_real),
            "channels": float(mask.sum()),
            "accuracy": float(np.mean(guesses == y[n_train:])),
        }
    return scores


if __name__ == "__main__":
    cells = [f"{name}{end}" for name in SETS for end in ("", "/aeon")]
    harness.print_long(harness.run("channels", repetition, harness.arguments(__doc__, 5, cells)))
