"""torchmetrics metrics for selections with a known truth."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class _MeanOverRuns(Metric):
    """``update(preds, target)`` takes masks shaped (features,) or (runs, features).

    The result is the mean over runs. Pooling the runs' counts would give another figure.
    """

    is_differentiable = False
    full_state_update = False
    total: Tensor
    n_runs: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("n_runs", torch.tensor(0), dist_reduce_fx="sum")

    @staticmethod
    def _of_runs(selected: Tensor, truth: Tensor) -> Tensor:
        raise NotImplementedError

    def update(self, preds: Any, target: Any) -> None:
        selected, truth = (
            (mask if isinstance(mask, Tensor) else torch.tensor(mask)).to(self.device)
            for mask in (preds, target)
        )
        if selected.ndim not in (1, 2) or selected.shape[-1:] != truth.shape[-1:]:
            raise ValueError(
                "Expected masks shaped (features,) or (runs, features); got "
                f"{tuple(selected.shape)} and {tuple(truth.shape)}."
            )
        values = self._of_runs(torch.atleast_2d(selected.bool()), torch.atleast_2d(truth.bool()))
        self.total += values.sum()
        self.n_runs += len(values)

    def compute(self) -> Tensor:
        return self.total / self.n_runs


class FalseDiscoveryProportion(_MeanOverRuns):
    """The share of selected features that are null, 0 for an empty selection.

    Its mean over runs estimates the FDR.
    """

    higher_is_better = False

    @staticmethod
    def _of_runs(selected: Tensor, truth: Tensor) -> Tensor:
        return (selected & ~truth).sum(dim=1) / selected.sum(dim=1).clamp(min=1)


class Power(_MeanOverRuns):
    """The share of true features that are selected, 0 where there are none."""

    higher_is_better = True

    @staticmethod
    def _of_runs(selected: Tensor, truth: Tensor) -> Tensor:
        return (selected & truth).sum(dim=1) / truth.sum(dim=1).clamp(min=1)
