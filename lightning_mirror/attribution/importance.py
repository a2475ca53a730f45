"""From attributions of a model's input channels to each feature's statistic and effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..selection.statistic import mirror_statistics
from .task import Sums

STATISTICS = ("pointwise", "mean")
# Less gives a little more power; more gives selections that differ less between seeds.
DISTANCE_POWER = 0.4


@dataclass(frozen=True)
class Readout:
    """How each copy of each column reaches the model.

    Column c feeds the channels ``first[c]`` and ``second[c]``. Copy k of it (0 is the real one)
    enters them with the weights ``weights[k, :, c]``, so that the chain rule gives its
    attribution as the same weighted sum of theirs.
    """

    first: Tensor
    second: Tensor
    weights: Tensor

    def partners(self, n_channels: int) -> Tensor | None:
        if torch.equal(self.first, self.second):
            return None
        return torch.arange(n_channels).index_put((self.first,), self.second)


def statistics_and_effects(
    sums: Sums,
    readout: Readout,
    feature_of: np.ndarray,
    n_features: int,
    statistic: str,
    distances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """M_j and the real copy's mean effects. Columns with a negative ``feature_of`` are skipped.

    "pointwise" takes inner products over rows and lags together, and so sees even effects and
    pure interactions. It weights a column by ``distances``, how far its copies lie apart: between
    near-equal copies the winner is a matter of luck, however much the model uses them. "mean"
    averages over the rows first and weights nothing, as the paper does.
    """
    weights = readout.weights.double()
    means = torch.stack([sums.mean[..., readout.first], sums.mean[..., readout.second]])
    if statistic == "mean":
        moments = torch.einsum("aotc,botc->abc", means, means) / means.shape[1]
    else:
        squares = sums.moment("square")
        products = sums.moment("product") if "product" in sums.totals else squares
        first, second = squares[readout.first], squares[readout.second]
        cross = products[readout.first]
        moments = torch.stack([first, cross, cross, second]).unflatten(0, (2, 2))
        moments = moments * torch.as_tensor(distances) ** (2 * DISTANCE_POWER)
    column_grams = torch.einsum("kac,abc,lbc->ckl", weights, moments, weights).numpy()
    column_effects = torch.einsum("ac,aotc->cot", weights[0], means).numpy()
    if not np.isfinite(column_grams).all():
        raise RuntimeError(
            "The model has diverged: its attributions are NaN or infinite. "
            "Lower the learning rate, or clip the gradients."
        )

    grams = np.zeros((n_features, *column_grams.shape[1:]))
    effects = np.zeros((n_features, column_effects.shape[2]))
    for column in np.flatnonzero(feature_of >= 0):
        feature = feature_of[column]
        grams[feature] += column_grams[column]
        candidates = np.vstack([effects[feature], column_effects[column]])
        effects[feature] = candidates[np.square(candidates).sum(axis=1).argmax()]
    return mirror_statistics(grams), effects
