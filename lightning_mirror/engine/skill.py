"""Whether a model beats a constant prediction on held-out rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..attribution.task import private_randomness
from ..selection.diagnostics import Diagnostics
from ..tuning.attribution import BLOCK_ROWS, SKILL_ROWS
from .predictor import Predictor
from .run import Run
from .split import Split

NO_SKILL = (
    "The model does not beat a constant on held-out rows, so true features may be missing and "
    "those selected may not carry over to other periods. Use more rows, another model, or "
    "difference a target that drifts."
)


@torch.no_grad()
def with_skill(diagnostics: Diagnostics, run: Run, predictor: Predictor) -> Diagnostics:
    source = predictor.source
    name = source.held_out()
    if name is None:
        return diagnostics
    with private_randomness(0):
        held, training = (_targets(source.splits[one], predictor) for one in (name, "train"))
        if held is None or training is None:
            return diagnostics
        value = skill(_outputs(run, predictor, name), held, training)
    scored = replace(diagnostics, skill=value)
    return scored if value is None or value > 0 else scored.with_warning(NO_SKILL)


def _spaced(split: Split) -> Tensor:
    return torch.arange(0, len(split.design), 1 + len(split.design) // SKILL_ROWS)


def _targets(split: Split, predictor: Predictor) -> Tensor | None:
    return None if split.targets is None else split.targets[_spaced(split)]


def _outputs(run: Run, predictor: Predictor, name: str) -> Tensor:
    split, outputs = predictor.source.splits[name], []
    for rows in _spaced(split).split(BLOCK_ROWS):
        channels = run.mixer.mix(run.copies(rows, name, split.design), rows)
        outputs.append(predictor.function(split, rows, whole=True)(channels).cpu())
    return torch.cat(outputs)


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
