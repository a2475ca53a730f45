"""Whether a model beats a constant prediction on held-out rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..attribution.tuning import (
    BLOCK_ROWS,
    FAIR_SKILL,
    FITTED_SKILL_ROWS,
    NO_SKILL,
    OVERFIT_GAP,
    SKILL_ROWS,
)
from ..batches.predictor import Predictor
from ..batches.split import Split
from ..core.randomness import private_randomness
from ..selection.diagnostics import Diagnostics
from .run import Run

LEARNT_NOTHING = (
    "The model has learnt nothing: it does not beat a constant{}, so true features may be missing. "
    "Check the learning rate and the number of steps, or the inputs may not predict the target."
)
PRETRAINED = (
    "The model predicts the target before its first step. If it was trained on these rows, it "
    "already prefers the real features to their decoys, and the FDR does not hold: start from "
    "fresh weights."
)
OVERFITTED = (
    "The model has overfitted, or the held-out rows are unlike the others: it fits its training "
    "rows far better, and {} a constant on held-out rows. True features may be missing, and those "
    "selected may not carry over. Train less, use a smaller model, or difference a target that "
    "drifts."
)


@torch.no_grad()
def with_skill(diagnostics: Diagnostics, run: Run, predictor: Predictor) -> Diagnostics:
    """With the held-out skill, and with the model named as a reason for a thin selection."""
    name = predictor.source.held_out()
    with private_randomness(0):
        held = None if name is None else _skill_on(name, SKILL_ROWS, run, predictor)
        diagnostics = replace(diagnostics, skill=held)
        if held is not None and held > FAIR_SKILL:
            return diagnostics
        fitted = _skill_on("train", FITTED_SKILL_ROWS, run, predictor)
    if held is None:
        is_idle = fitted is not None and fitted <= NO_SKILL
        return diagnostics.with_warning(LEARNT_NOTHING.format("")) if is_idle else diagnostics
    # On few rows, a little skill can be luck.
    is_none = held <= max(NO_SKILL, 0.5 / len(predictor.source.splits[str(name)].design) ** 0.5)
    gap = 0.0 if fitted is None else fitted - held
    if fitted is not None and fitted > FAIR_SKILL and (is_none or gap > OVERFIT_GAP):
        verb = "does not beat" if is_none else "hardly beats"
        return diagnostics.with_warning(OVERFITTED.format(verb))
    if is_none or (fitted is not None and fitted <= NO_SKILL):
        return diagnostics.with_warning(LEARNT_NOTHING.format(" on held-out rows"))
    return diagnostics


@torch.no_grad()
def is_pretrained(predictor: Predictor) -> bool:
    """Whether a model already predicts its target by its weights, and not by a skip connection."""
    split = predictor.source.training()
    if split.targets is None:
        return False
    rows = torch.arange(0, len(split.design), 1 + len(split.design) // BLOCK_ROWS)
    inputs, targets = torch.as_tensor(split.design.standardised(rows.numpy())), split.targets

    def measured() -> float:
        with private_randomness(0):
            outputs = predictor.function(split, rows, True)(inputs.float()).cpu()
        return skill(outputs, targets[rows], targets) or 0.0

    if (now := measured()) <= FAIR_SKILL:
        return False
    matrices = {w: w.clone() for w in predictor.caller.module.parameters() if w.ndim > 1}
    try:
        for weight in matrices:
            weight.zero_()
        return now - (without := measured()) > FAIR_SKILL * (1 - without)
    finally:
        for weight, values in matrices.items():
            weight.copy_(values)


def _skill_on(name: str, most_rows: int, run: Run, predictor: Predictor) -> float | None:
    """By the outputs where they can be matched to the targets, or else by the user's own loss.

    A step may also transform either before its loss, so a poor match is checked by that loss.
    """
    source = predictor.source
    split, known = source.splits[name], source.training().targets
    rows = torch.arange(0, len(split.design), 1 + len(split.design) // most_rows)
    blocks = [(part, _channels(run, name, split, part)) for part in rows.split(BLOCK_ROWS)]
    value = None
    if split.targets is not None and known is not None:
        outputs = [predictor.function(split, part, True)(inputs).cpu() for part, inputs in blocks]
        value = skill(torch.cat(outputs), split.targets[rows], known)
    if value is not None and (value > FAIR_SKILL or split.form.is_standardised):
        return value
    own = _by_own_loss(predictor, split, rows, torch.cat([inputs for _, inputs in blocks]))
    return own if value is None or (own is not None and own > max(value, FAIR_SKILL)) else value


def _channels(run: Run, name: str, split: Split, rows: Tensor) -> Tensor:
    return run.mixer.mix(run.copies(rows, name, split.design), rows)


def _by_own_loss(predictor: Predictor, split: Split, rows: Tensor, inputs: Tensor) -> float | None:
    """Against the same model with every input at its mean, which makes it a constant."""
    size, caller = predictor.source.rows_a_call or BLOCK_ROWS, predictor.caller
    losses = []
    # Whole batches only, with the first rows again to fill the last.
    for part in (torch.arange(-(-len(rows) // size) * size) % len(rows)).split(size):
        for is_real in (True, False):
            channels = inputs[part] if is_real else torch.zeros_like(inputs[part])
            batch = predictor.batch(split, split.read(rows[part]), channels, rows[part], is_real)
            try:
                with caller.context():
                    loss = predictor.source.loss(caller.module, batch)
            except Exception:  # A step may need its Trainer's loop. Skill is then not measured.
                return None
            if loss is None:
                return None
            losses.append(float(loss))
    model, constant = torch.tensor(losses, dtype=torch.float64).view(-1, 2).mean(dim=0)
    # Below zero it is a log-likelihood, and this is what squared error gives for a normal one.
    value = 1 - model / constant if min(losses) > 0 else 1 - (2 * (model - constant)).exp()
    return float(value) if value.isfinite() else None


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
