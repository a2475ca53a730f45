"""From attributions of a model's input channels to each feature's statistic and effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..selection.statistic import mirror_statistics
from .task import Sums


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


@dataclass(frozen=True)
class Attributions:
    """What a statistic is made from.

    Attributes:
        sums: of the attributions of the model's channels.
        readout: how those go back to the copies of each column.
        feature_of: each column's feature; negative for one that is not tested.
        n_features: how many features there are.
        distances: for each column, how far its copies lie apart.
    """

    sums: Sums
    readout: Readout
    feature_of: np.ndarray
    n_features: int
    distances: np.ndarray

    @property
    def means(self) -> Tensor:
        """(2, outputs, time, columns): the mean attribution of each column's two channels."""
        mean = self.sums.mean
        return torch.stack([mean[..., self.readout.first], mean[..., self.readout.second]])

    def statistics(self, moments: Tensor) -> np.ndarray:
        """M_j, from the (2, 2, columns) inner products of each column's two channels."""
        weights = self.readout.weights.double()
        by_column = torch.einsum("kac,abc,lbc->ckl", weights, moments, weights).numpy()
        if not np.isfinite(by_column).all():
            raise RuntimeError(
                "The model has diverged: its attributions are NaN or infinite. "
                "Lower the learning rate, or clip the gradients."
            )
        grams = np.zeros((self.n_features, *by_column.shape[1:]))
        is_tested = self.feature_of >= 0
        np.add.at(grams, self.feature_of[is_tested], by_column[is_tested])
        return mirror_statistics(grams)

    def effects(self, output_scale: np.ndarray | None = None) -> tuple[np.ndarray, dict[int, int]]:
        """The real copy's mean effect by step, for the column and output where it is largest.

        Also that column's number, for each feature that has an effect.
        """
        weights = self.readout.weights[0].double()
        by_column = torch.einsum("ac,aotc->cot", weights, self.means).numpy()
        if output_scale is not None:
            by_column = by_column * output_scale[:, None]
        effects, columns = np.zeros((self.n_features, by_column.shape[2])), {}
        for column in np.flatnonzero(self.feature_of >= 0):
            feature = self.feature_of[column]
            candidates = np.vstack([effects[feature], by_column[column]])
            if largest := np.square(candidates).sum(axis=1).argmax():
                effects[feature], columns[int(feature)] = candidates[largest], int(column)
        return effects, columns


class Statistic(Protocol):
    """M_j for each feature. Exchanging a feature with a decoy must exchange their importances."""

    def __call__(self, attributions: Attributions) -> np.ndarray: ...
