"""Each fast stage against its slow counterpart, at n = 2,500, p = 300, m = 5, in one process.

"shap" times Captum on one draw and one block of rows, and "kernel" times a few dense steps for
one feature; both are scaled up. "gap" is the share of the dense optimum's gain that our G_j
reaches, on 300 rows, for the paper's mirror and for the matched one.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from lightning_mirror import MirrorDataModule, SequenceModel
from lightning_mirror.attribution import shap_derivatives
from lightning_mirror.attribution.task import BLOCK_ROWS, explainable
from lightning_mirror.mirrors.kernel import (
    gaussian_gram,
    kernel_objective,
    optimise_perturbations,
    squared_distances,
)
from lightning_mirror.mirrors.layout import Layout
from lightning_mirror.simulate import factor_design

from . import harness, plain

N_DRAWS = 10
DENSE_STEPS = 200
TIMED_STEPS = 4
GAP_FEATURES = 5


def shap(seed: int) -> harness.Scores:
    from captum.attr import ShapleyValueSampling

    X, _ = plain.tensors(*factor_design(seed=seed)[:2])
    model = SequenceModel(X.shape[2], seed=seed)
    shap_derivatives(model, X[:8], 1)
    _, ours = harness.timed(shap_derivatives, model, X, N_DRAWS)
    with explainable(model):
        _, part = harness.timed(
            ShapleyValueSampling(model).attribute,
            X[:BLOCK_ROWS],
            baselines=X[-BLOCK_ROWS:],
            feature_mask=torch.arange(X.shape[2]).repeat(1, X.shape[1], 1),
            n_samples=1,
        )
    captum = part * N_DRAWS * len(X) / BLOCK_ROWS
    return {"Captum": {"ours": ours, "slow side": captum, "ratio": captum / ours}}


class DenseObjective:
    """The paper's formula for one feature, on all rows. Inputs are (values, rows)."""

    def __init__(self, real: Tensor, centre: Tensor, noise: Tensor, own: slice) -> None:
        spread = real.std(dim=1, keepdim=True)
        others = torch.cat([(real / spread)[: own.start], (real / spread)[own.stop :]]).T
        self.w_gram = gaussian_gram(others / self._median_distance(others)).float()
        self.unit = (spread[own].T * self._median_distance((real / spread)[own].T)).float()
        self.real, self.centre, self.noise = (part[own].T.float() for part in (real, centre, noise))

    @staticmethod
    def _median_distance(points: Tensor) -> Tensor:
        return squared_distances(points[:256]).median().sqrt()

    def __call__(self, matrix: Tensor | None) -> Tensor:
        """With None, there is no decoy at all."""
        decoy = 0 if matrix is None else self.centre + self.noise @ matrix
        grams = (gaussian_gram((self.real + sign * decoy) / self.unit) for sign in (1, -1))
        return kernel_objective(*grams, self.w_gram)

    def lowest(self, n_steps: int) -> float:
        matrix = torch.eye(self.real.shape[1], requires_grad=True)
        optimiser, values = torch.optim.Adam([matrix], lr=0.02), []
        for _ in range(n_steps):
            optimiser.zero_grad()
            value = self(matrix)
            value.log().backward()
            optimiser.step()
            values.append(value.item())
        return min(values)


def kernel_inputs(data: MirrorDataModule) -> tuple[Tensor, Tensor, Tensor, Layout]:
    """(real, centre, noise, layout), as the mirror hands them to the optimiser."""
    found = []

    def refine(*arguments: object) -> object:
        found.extend(arguments[:4])
        return optimise_perturbations(*arguments)

    data.mirrored([0])
    data.mirroring.run.mirror.draw(data.seed, refine)
    return tuple(found)


def kernel(seed: int) -> harness.Scores:
    X, y, _ = factor_design(seed=seed)
    inputs = kernel_inputs(MirrorDataModule(X, y, val_fraction=0, optimise_g=False, seed=seed))
    _, ours = harness.timed(optimise_perturbations, *inputs, np.random.default_rng(seed))
    _, part = harness.timed(DenseObjective(*inputs[:3], slice(0, 5)).lowest, TIMED_STEPS)
    dense = part / TIMED_STEPS * DENSE_STEPS * X.shape[2]
    return {"dense G_j": {"ours": ours, "slow side": dense, "ratio": dense / ours}}


def gap(seed: int) -> harness.Scores:
    X, y, _ = factor_design(n=300, p=20, n_true=5, seed=seed)
    scores = {}
    for mirror in ("matched", "paper"):
        inputs = kernel_inputs(MirrorDataModule(X, y, mirror=mirror, val_fraction=0, seed=seed))
        matrices = optimise_perturbations(*inputs, np.random.default_rng(seed)).matrices
        closed = []
        for feature in range(GAP_FEATURES):
            objective = DenseObjective(*inputs[:3], slice(5 * feature, 5 * feature + 5))
            start, ours = float(objective(None)), float(objective(matrices[feature].float()))
            closed.append((start - ours) / (start - objective.lowest(DENSE_STEPS)))
        scores[f"{mirror} mirror"] = {"gap closed": float(np.mean(closed))}
    return scores


def repetition(cell: str, seed: int) -> harness.Scores:
    return {"shap": shap, "kernel": kernel, "gap": gap}[cell](seed)


if __name__ == "__main__":
    options = harness.arguments(__doc__, 2, ["shap", "kernel", "gap"])
    harness.print_long(harness.run("speed", repetition, options))
