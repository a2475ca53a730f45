"""Finding a split's Question, by trying the module's own step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.randomness import private_randomness
from .implied_target import CONSTANT, implied_question
from .loss_gradient import Gradient, LossGradient, NoGradientError
from .parts import cloned, leaves, pick, put
from .positions import newest_positions
from .predictor import Predictor
from .question import Question
from .split import Split
from .steps import STEPS, is_own, step_loss

# No model runs on a block, so it can be larger than a batch where there would be too many.
BLOCK_ROWS, MOST_BLOCKS = 512, 256
NOT_FOUND = (
    "The selector could not follow the loss, so it tests {}, unweighted. If the loss weights, "
    "slices or transforms the target, the selection answers another question than the model's. "
    "Have the step call the module on the whole batch and return its loss."
)
NOTHING_COUNTS = "The loss ignores every value of the target, so no feature can matter."


def question_of(predictor: Predictor, name: str = "train") -> Question | None:
    """None if neither the loss nor the batch shows a target. All ranks get the same."""
    source, caller = predictor.source, predictor.caller
    split, key = source.splits[name], (name, repr(caller.output))
    if key not in source.questions or source.questions[key][0] is not split.read:
        source.questions[key] = split.read, _find(predictor, split)
    return source.questions[key][1]


def _find(predictor: Predictor, split: Split) -> Question | None:
    source, module = predictor.source, predictor.caller.module
    step = getattr(type(module), STEPS[0], None)
    is_ours = getattr(step, "__module__", "").startswith(f"{__name__.partition('.')[0]}.")
    question = None
    has_step = any(is_own(module, name) for name in STEPS)
    if source.shows_loss and has_step and not is_ours:
        question = _from_loss(predictor, split) or _from_target(predictor, split)
    elif split.targets is not None:
        question = Question.of(split.targets, split.weights)
    if question is None:
        return None
    if not question.counted_rows.any():
        raise ValueError(NOTHING_COUNTS)
    n_outputs, picked = predictor.outputs_picked(split)
    if question.outputs is None and not question.is_classes and split.targets is not None:
        is_alike = question.values.shape[1] == n_outputs
        question = replace(question, outputs=tuple(range(n_outputs)) if is_alike else None)
    if picked:
        question = question.of_outputs(picked, n_outputs)
    elif columns := newest_positions(question, split, predictor):
        question = question.of_columns(columns)
    if question.weights is not None:
        n_ignored = int((~question.counted_rows).sum())
        rows = f" It ignores {n_ignored} of the {len(split.design)} rows." * bool(n_ignored)
        note = f"The target's values count by their weights in the loss.{rows}"
        question = replace(question, notes=(*question.notes, note))
    return question


def _batch(predictor: Predictor, split: Split, rows: Tensor) -> Any:
    if not split.form.is_standardised:
        return predictor.caller.prepare(cloned(split.read(rows)))
    windows = torch.as_tensor(split.design.standardised(rows.numpy())).float()
    return predictor.batch(split, split.read(rows), predictor.widened(windows), rows)


def _from_loss(predictor: Predictor, split: Split) -> Question | None:
    """A step may need its Trainer, a fixed batch size, or parts that these batches lack."""
    usual = predictor.source.rows_a_call or BLOCK_ROWS
    is_long = usual > 1 and len(split.design) > MOST_BLOCKS * usual
    sizes = dict.fromkeys([max(usual, BLOCK_ROWS * is_long), usual])
    for step in (step for step in STEPS if is_own(predictor.caller.module, step)):
        for size in sizes:
            with suppress(Exception):
                return _from_heads(predictor, split, step, size)
    return None


def _from_heads(predictor: Predictor, split: Split, step: str, size: int) -> Question:
    """A model may return several predictions, each with a term of the loss."""
    first = LossGradient(predictor.caller, step)
    questions = [_from_step(predictor, split, first, size)]
    for head in first.other_heads if predictor.caller.output is None else ():
        with suppress(Exception):  # Hidden states and variances have no target.
            other = _from_step(predictor, split, LossGradient(predictor.caller, step, head), size)
            if other.values.double().std(dim=0).max() > 1e-5 * other.values.abs().max():
                questions.append(other)
    return questions[0] if len(questions) == 1 else Question.joined(questions)


def _from_step(predictor: Predictor, split: Split, loss: LossGradient, size: int) -> Question:
    n_rows, most = len(split.design), predictor.source.rows_a_call
    size = size if size == most else min(size, n_rows)

    def gradient(rows: Tensor, seed: int = 0) -> Gradient:
        return loss.on(_batch(predictor, split, rows), len(rows), most, seed)

    # A row that counts stands first in every block, to put all on one scale.
    spread = torch.linspace(0, n_rows - 1, size).long()
    slopes = gradient(spread)(CONSTANT).reshape(size, -1)
    if not slopes.equal(gradient(spread, seed=1)(CONSTANT).reshape(size, -1)):
        raise NoGradientError  # It mixes or masks the targets at random, as an augmentation.
    if loss.head is not None and not slopes.any():
        raise NoGradientError
    common = spread[(slopes != 0).sum(dim=1).argmax()][None][: size - 1]

    def blocks() -> Iterator[tuple[Tensor, Gradient]]:
        n_new = size - len(common)
        for start in range(0, n_rows, n_new):
            rows = torch.cat([common, torch.arange(start, start + n_new) % n_rows])
            yield rows, gradient(rows)

    return implied_question(blocks, n_rows, split.targets, may_be_bounded=loss.head is None)


def _from_target(predictor: Predictor, split: Split) -> Question | None:
    """Where no prediction can be put in, the loss's gradient at the target shows what it uses."""
    if split.targets is None:
        return None
    path, targets, is_used = split.target_path, split.targets, None
    if not targets.is_floating_point():
        is_used = targets >= 0
    elif path is not None:
        with suppress(Exception):
            is_used = _has_gradient(predictor, split)
    question = Question.of(targets, is_used)
    batch, n_known = split.read(torch.arange(2)), 1 + len(split.form.slots) + len(split.padding)
    is_plain = len(list(leaves(batch))) <= n_known and (
        targets[0].numel() == 1 or is_used is not None
    )
    what = "all of the target" if question.weights is None else "the values that the loss reads"
    text = (NOT_FOUND.format(what),)
    return replace(question, notes=text) if is_plain else replace(question, doubts=text)


def _has_gradient(predictor: Predictor, split: Split) -> Tensor:
    assert split.targets is not None
    assert split.target_path is not None
    caller, n_rows = predictor.caller, len(split.design)
    size, is_used = (
        predictor.source.rows_a_call or BLOCK_ROWS,
        torch.zeros_like(split.targets).bool(),
    )
    for start in range(0, n_rows, size):
        rows = torch.arange(start, start + size) % n_rows
        batch = _batch(predictor, split, rows)
        leaf = pick(batch, split.target_path).detach().requires_grad_()
        with private_randomness(0), caller.context():
            loss = step_loss(caller.module, put(batch, split.target_path, leaf.clone()))
        if loss is None:
            raise NoGradientError
        if loss.isfinite():  # A mean over no rows is not.
            is_used[rows] = torch.autograd.grad(loss, leaf)[0].cpu().nan_to_num() != 0
    return is_used
