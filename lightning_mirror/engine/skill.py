"""Whether a model beats a constant prediction on held-out rows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def skill(outputs: Tensor, targets: Tensor, training_targets: Tensor) -> float | None:
    """1 - loss / (the loss of the best constant for the training rows).

    The loss is log loss where the targets are class labels, and squared error otherwise. None
    where the outputs (rows, outputs) cannot be matched to the targets.
    """
    outputs = outputs.double()
    targets, known = (t.double().reshape(len(t), -1) for t in (targets, training_targets))
    both = torch.cat([targets, known])
    are_labels = bool((both == both.round()).all() and both.min() >= 0)
    is_chance = bool(outputs.min() >= 0 and outputs.max() <= 1)
    if outputs.shape != targets.shape:
        if not (are_labels and targets.shape[1] == 1 and both.max() < outputs.shape[1]):
            return None
        labels = targets[:, 0].long()
        counts = 1 + torch.bincount(known[:, 0].long(), minlength=outputs.shape[1])
        logits = outputs.clamp(min=1e-12).log() if is_chance else outputs
        loss = functional.cross_entropy(logits, labels)
        constant = -(counts / counts.sum()).log()[labels].mean()
    elif are_labels and both.max() <= 1:
        chances = (outputs if is_chance else outputs.sigmoid()).clamp(1e-9, 1 - 1e-9)
        prior = known.mean(dim=0).clamp(1e-9, 1 - 1e-9).expand_as(targets)
        loss, constant = (functional.binary_cross_entropy(p, targets) for p in (chances, prior))
    else:
        loss, constant = ((guess - targets).square().mean() for guess in (outputs, known.mean(0)))
    value = 1 - loss / constant
    return float(value) if value.isfinite() else None
