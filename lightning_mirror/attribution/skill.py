"""Whether a model beats a constant prediction on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..batches.asking import question_of
from ..batches.predictor import Predictor
from ..batches.question import Question
from ..batches.split import Split
from ..core.randomness import private_randomness
from ..selection.diagnostics import Diagnostics
from .tuning import (
    BLOCK_ROWS,
    FAIR_SKILL,
    FITTED_SKILL_ROWS,
    NO_SKILL,
    OVERFIT_GAP,
    SKILL_ROWS,
)

Inputs = Callable[[str, Tensor], Tensor]
"""What the model reads of some rows of a named split."""

PRETRAINED = (
    "The model predicts the target before its first step. If it was trained on these rows, it "
    "already prefers the real features to their decoys, and the FDR does not hold: start from "
    "fresh weights."
)
LEARNT_NOTHING = (
    "The model has learnt nothing: it does not beat a constant{}, so true features may be missing. "
    "Check the learning rate and the number of steps, or the inputs may not predict the target."
)
OVERFITTED = (
    "The model has overfitted, or the held-out rows are unlike the others: it fits its training "
    "rows far better, and {} a constant on held-out rows. True features may be missing, and those "
    "selected may not carry over. Train less, use a smaller model, or difference a target that "
    "drifts."
)


@torch.no_grad()
def with_skill(
    diagnostics: Diagnostics, predictor: Predictor, name: str | None, inputs_of: Inputs
) -> Diagnostics:
    """With the skill on the split ``name``, and a warning if the model is poor."""
    with private_randomness(0):
        held = None if name is None else _skill_on(name, SKILL_ROWS, predictor, inputs_of)
        diagnostics = replace(diagnostics, skill=held)
        if held is not None and held > FAIR_SKILL:
            return diagnostics
        fitted = _skill_on("train", FITTED_SKILL_ROWS, predictor, inputs_of)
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


def _skill_on(name: str, most_rows: int, predictor: Predictor, inputs_of: Inputs) -> float | None:
    """By the outputs where they can be matched to the targets, or else by the user's own loss.

    A step may also transform either before its loss, so a poor match is checked by that loss.
    """
    split = predictor.source.splits[name]
    rows = torch.arange(0, len(split.design), 1 + len(split.design) // most_rows)
    blocks = [(part, inputs_of(name, part)) for part in rows.split(BLOCK_ROWS)]
    question, known, value = question_of(predictor, name), question_of(predictor), None
    if question is not None and known is not None:
        outputs = [predictor.function(split, part, True)(inputs).cpu() for part, inputs in blocks]
        value = skill(torch.cat(outputs), question, rows, known)
    if value is not None and (value > FAIR_SKILL or split.form.is_standardised):
        return value
    own = _by_own_loss(predictor, split, rows, torch.cat([inputs for _, inputs in blocks]))
    return own if value is None or (own is not None and own > max(value, FAIR_SKILL)) else value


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


def skill(outputs: Tensor, question: Question, rows: Tensor, training: Question) -> float | None:
    """1 - loss / (the loss of the best constant for the training rows), on those ``rows``.

    The loss is log loss where the targets are class labels, and squared error otherwise. None
    where the outputs (rows, outputs) cannot be matched to the targets.
    """
    outputs = (
        outputs.double() if question.outputs is None else outputs[:, question.outputs].double()
    )
    (targets, weights), (known, known_weights) = question.as_columns(), training.as_columns()
    targets, weights = targets[rows], weights[rows]
    if targets.shape[1] != known.shape[1]:
        return None
    both = torch.cat([targets, known])
    are_labels = bool((both == both.round()).all() and both.min() >= 0)
    is_chance = bool(outputs.min() >= 0 and outputs.max() <= 1)
    mean = (known * known_weights).sum(dim=0) / known_weights.sum(dim=0).clamp(min=1e-300)
    if outputs.shape != targets.shape:
        if not (are_labels and targets.shape[1] == 1 and both.max() < outputs.shape[1]):
            return None
        counts = 1 + torch.bincount(known[:, 0].long(), known_weights[:, 0], outputs.shape[1])
        logits = outputs.clamp(min=1e-12).log() if is_chance else outputs
        guesses = logits.log_softmax(dim=1), (counts / counts.sum()).log().expand_as(logits)
        losses = [-guess.take_along_dim(targets.long(), dim=1) for guess in guesses]
    elif are_labels and both.max() <= 1:
        chances = outputs if is_chance else outputs.sigmoid(), mean.expand_as(targets)
        losses = [-torch.where(targets > 0, p, 1 - p).clamp(min=1e-9).log() for p in chances]
    else:
        losses = [(guess - targets).square() for guess in (outputs, mean)]
    value = 1 - (losses[0] * weights).sum() / (losses[1] * weights).sum()
    return float(value) if value.isfinite() else None


@torch.no_grad()
def is_pretrained(predictor: Predictor) -> bool:
    """Whether a model already predicts its target, by weights that it must have learnt.

    A skip connection predicts with no weights at all, and where the inputs move with the target,
    so do many random ones. So it must clearly beat itself with its weights zeroed or shuffled.
    """
    split, module = predictor.source.training(), predictor.caller.module
    if getattr(module, "has_first_weights", False) or (question := question_of(predictor)) is None:
        return False
    rows = torch.arange(0, len(split.design), 1 + len(split.design) // BLOCK_ROWS)
    inputs = torch.as_tensor(split.design.standardised(rows.numpy()))

    def measured() -> float:
        with private_randomness(0):
            outputs = predictor.function(split, rows, True)(inputs.float()).cpu()
        return skill(outputs, question, rows, question) or 0.0

    if (now := measured()) <= FAIR_SKILL:
        return False
    matrices = {w: w.clone() for w in module.parameters() if w.ndim > 1}
    generator = torch.Generator().manual_seed(0)
    try:
        for factor in (0, *[1] * 19):
            for weight, values in matrices.items():
                order = torch.randperm(values.numel(), generator=generator).to(values.device)
                weight.copy_(factor * values.flatten()[order].view_as(values))
            if now - (other := measured()) <= FAIR_SKILL * (1 - other):
                return False
        return True
    finally:
        for weight, values in matrices.items():
            weight.copy_(values)
