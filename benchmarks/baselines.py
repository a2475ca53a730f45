"""The paper's recipe and its baselines, on the centred factor design with p = 300, at q = 0.1.

A cell is SIGNAL/BACKBONE. Every method has the backbone, width and epochs of our default.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from lightning_mirror import MirrorDataModule, MirrorSelector, Selection, SequenceModel
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import factor_design

from . import harness, plain, published

LEVEL = 0.1
# Of the first fit and of the adaptive one. The best of six pairs for the GRU, on a tuning seed.
LASSO_PENALTIES = (3.0, 0.02)
# That GRU's weights a feature. Other backbones' penalties go by the root of their number.
TUNED_GROUP_SIZE = 96


def papers_model(data: MirrorDataModule, backbone: str) -> tuple[SequenceModel, Selection]:
    """Trained on all mirrored channels of ``data``, with the paper's statistic."""
    model = SequenceModel(data.n_channels, backbone, shortcuts=False, seed=data.seed)
    selector = MirrorSelector(LEVEL, statistic="mean", filename=None, verbose=False)
    with quiet_lightning():
        quiet_trainer(max_epochs=plain.EPOCHS, callbacks=[selector]).fit(model, datamodule=data)
    return model, selector.selection


def adaptive_group_lasso(X: Tensor, y: Tensor, backbone: str, seed: int) -> np.ndarray:
    """Dinh and Ho: shrink each feature's first-layer weights, then again by 1 / their norm^2."""
    weights = torch.ones(X.shape[2])
    for penalty in LASSO_PENALTIES:
        model = plain.network(X.shape[2], backbone, seed)
        first = next(model.backbone.parameters())
        sizes = penalty * weights * (len(first) / TUNED_GROUP_SIZE) ** 0.5

        def shrink(first: Tensor = first, sizes: Tensor = sizes) -> None:
            cut = plain.LEARNING_RATE * sizes / first.norm(dim=0).clamp(min=1e-12)
            first.mul_((1 - cut).clamp(min=0))

        plain.train(model, X, y, seed, shrink)
        norms = first.detach().norm(dim=0)
        weights = 1 / norms.square().clamp(min=1e-12)
    return norms.numpy() > 0


class Attention(nn.Module):
    """Gui et al.'s AFS: a small network gives each feature a two-way softmax gate in each row."""

    def __init__(self, model: nn.Module, n_steps: int, width: int, seed: int) -> None:
        super().__init__()
        self.model = model
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.scorer = nn.Sequential(
                nn.Flatten(), nn.Linear(n_steps * width, 32), nn.Tanh(), nn.Linear(32, 2 * width)
            )

    def gates(self, X: Tensor) -> Tensor:
        return self.scorer(X).unflatten(1, (2, -1)).softmax(dim=1)[:, :1]

    def forward(self, X: Tensor) -> Tensor:
        return self.model(X * self.gates(X))


def attention_selection(X: Tensor, y: Tensor, backbone: str, seed: int) -> np.ndarray:
    model = Attention(plain.network(X.shape[2], backbone, seed), *X.shape[1:], seed)
    scores = plain.train(model, X, y, seed).gates(X).detach().mean(dim=(0, 1))
    return (scores > scores.mean() + scores.std()).numpy()


def data_splitting(X: Tensor, y: Tensor, backbone: str, seed: int) -> np.ndarray:
    """Sawaya: the agreement of summed input gradients between two halves, with no +1."""
    slopes = []
    for half, rows in enumerate(torch.arange(len(X)).chunk(2)):
        model = plain.network(X.shape[2], backbone, 2 * seed + half)
        inputs = X[rows].requires_grad_()
        plain.train(model, inputs.detach(), y[rows], seed)
        slopes.append(torch.autograd.grad(model(inputs).sum(), inputs)[0].sum(dim=(0, 1)).numpy())
    statistics = np.sign(slopes[0] * slopes[1]) * np.abs(slopes).min(axis=0)
    for cut in np.sort(np.abs(statistics)):
        if np.sum(statistics <= -cut) <= LEVEL * np.sum(statistics >= cut):
            return statistics >= cut
    return np.zeros(len(statistics), dtype=bool)


@lru_cache(maxsize=1)
def papers_mirror(seed: int) -> MirrorDataModule:
    X, y, _ = factor_design(seed=seed)
    data = MirrorDataModule(X, y, mirror="paper", gate=False, val_fraction=0, seed=seed)
    data.mirrored([0])
    return data


def repetition(cell: str, seed: int) -> harness.Scores:
    signal, backbone = cell.split("/")
    X, y, truth = factor_design(signal=signal, seed=seed)
    data = papers_mirror(seed).redraw(seed, y=y)
    model, selection = papers_model(data, backbone)
    fitted = MirrorSelector(LEVEL, attribution="gradient", statistic="mean").select(model, data)
    others = (adaptive_group_lasso, attention_selection, data_splitting)
    masks = [selection.mask, fitted.mask]
    masks += [method(*plain.tensors(X, y), backbone, seed) for method in others]
    return {
        name: harness.score(mask, truth)
        for name, mask in zip(published.NEURAL_METHODS, masks, strict=True)
    }


if __name__ == "__main__":
    cells = [f"{s}/{b}" for s in ("weak", "strong") for b in ("lstm", "gru", "transformer")]
    options = harness.arguments(__doc__, 5, cells)
    harness.print_wide(harness.run("baselines", repetition, options))
    print("As printed in the paper, for the design that is not centred:\n")
    harness.print_markdown(
        ["cell", *published.NEURAL_METHODS],
        [[cell, *published.NEURAL[f"300/{cell}"]] for cell in options.cells],
    )
