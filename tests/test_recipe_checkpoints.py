"""Two checkpoints of release 0.2, where ``python -m tests.test_recipe_checkpoints`` wrote them.

A failure here calls for a new recipe, and never for new files.
"""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from lightning_mirror import MirrorDataModule, MirrorSelector
from lightning_mirror.simulate import autoregression, windows

from .helpers import trainer
from .scripts import Embedding, Flat, loader

FOLDER = Path(__file__).parent / "stored" / "recipe2"


def shuffled():
    """Slow series, an hour and a code, with a fifth of the windows missing."""
    rng = np.random.default_rng(0)
    series = np.column_stack(
        [autoregression(rng.standard_normal((403, 3)), 0.8), np.zeros((403, 2))]
    )
    series[:, 3], series[:, 4] = rng.integers(5, size=403), np.arange(403) % 5
    X = torch.tensor(windows(series, 4)[rng.permutation(400)[:320]]).float()
    return Embedding(), loader(X, X[:, -1, 0] + X[:, -1, 3] % 2)


def padded():
    rng = np.random.default_rng(1)
    X = torch.tensor(rng.standard_normal((300, 4, 5))).float()
    X[torch.arange(4) < torch.tensor(rng.integers(3, size=(300, 1)))] = 0
    return Flat(20), loader(X, X[:, -1, 0] - X[:, -2, 1])


def outcome(make, ckpt_path, *callbacks):
    torch.manual_seed(0)
    (model, train), selector = make(), MirrorSelector(filename=None, verbose=False)
    data = MirrorDataModule.wrap(train, n_decoys=3)
    trainer(selector, *callbacks, max_epochs=3).fit(model, datamodule=data, ckpt_path=ckpt_path)
    statistics = torch.tensor(selector.selection.statistics)
    return {"decoys": data.mirrored(slice(None, None, 20)), "statistics": statistics}


@pytest.mark.parametrize("make", [shuffled, padded])
def test_it_resumes_with_the_same_decoys_to_the_same_result(make):
    found = outcome(make, FOLDER / f"{make.__name__}.ckpt")
    stored = torch.load(FOLDER / f"{make.__name__}.pt")
    # Another CPU's rounding may move a decoy to the next value of its column.
    assert (found["decoys"] - stored["decoys"]).abs().mean() < 0.005
    torch.testing.assert_close(found["statistics"], stored["statistics"], atol=0.01, rtol=0)


class SaveEarly(Callback):
    def __init__(self, path):
        self.path = path

    def on_train_epoch_end(self, trainer, pl_module):
        if trainer.current_epoch == 0:
            trainer.save_checkpoint(self.path)


if __name__ == "__main__":
    for make in (shuffled, padded):
        path = FOLDER / f"{make.__name__}.ckpt"
        outcome(make, None, SaveEarly(path))
        torch.save(outcome(make, path), path.with_suffix(".pt"))
