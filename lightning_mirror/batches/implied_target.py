"""The target and the weights that a loss implies, from its gradient g at constant predictions.

For a loss sum_i w_i l(f_i, z_i), entry by entry:

- g(c) is 0 wherever the loss ignores an entry.
- For classes, g(c) is negative at the row's class alone, in proportion to w_i.
- For squared error and other exponential families, -g(c) is w_i times z_i less a constant: the
  working response of iteratively reweighted least squares.
- Otherwise z_i is the root of g, and w_i is g(high) - g(low) for far predictions.

None of these depends on the model's weights, its inputs or an ignored value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .loss_gradient import Gradient, NoGradientError
from .question import Question

# Valid as a number, a logit, a probability and a variance, and no target is likely to equal it.
CONSTANT = torch.tensor(0.371875231, dtype=torch.float64)
FAR, NEAR = 2.0**40, 0.25
BISECTIONS = 40
# A column repeats another, up to its unit, if no more than this share of its spread is left.
TOLERANCE = 1e-2
MAX_TRIED_OUTPUTS = 512

Blocks = Callable[[], Iterator[tuple[Tensor, Gradient]]]
"""Gives the rows of each block, with its gradient. All blocks begin with the same row."""


def implied_question(
    blocks: Blocks, n_rows: int, given: Tensor | None, may_be_bounded: bool = True
) -> Question:
    """``given`` is the batches' target. Its values are kept wherever they are the implied ones.

    Without ``may_be_bounded``, an output such as a variance implies no target of its own.
    """
    slopes = _joined([(rows, gradient(CONSTANT)) for rows, gradient in blocks()], n_rows)
    if not slopes.isfinite().all() or not slopes.any():
        raise NoGradientError
    if (classes := _as_classes(slopes)) is not None:
        return classes
    values, weights = -slopes.reshape(n_rows, -1), (slopes != 0).reshape(n_rows, -1).double()
    if (matched := _matched(values, weights, given)) is None:
        values, weights = _roots(blocks, n_rows, given, may_be_bounded)
        matched = _matched(values, weights, given)
    if matched is not None:
        return matched
    used = weights.any(dim=0).nonzero()[:, 0].tolist()
    question = Question.weighted(values[:, used], weights[:, used])
    note = "The loss compares the prediction with a function of the target, which was tested."
    return replace(question, outputs=tuple(used), notes=(note,) * (given is not None))


def _joined(parts: list[tuple[Tensor, Tensor]], n_rows: int, rescale: bool = True) -> Tensor:
    """In row order, padded with zeros. The common row puts the blocks on one scale."""
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for _, part in parts), strict=True)]
    whole = torch.zeros(n_rows, *shape, dtype=torch.float64)
    for rows, part in parts:
        size = part[0].abs().sum() if rescale and len(rows) > 1 else 0
        place: tuple[Tensor | slice, ...] = (rows, *map(slice, part.shape[1:]))
        whole[place] = part / size if size else part
    return whole


def _as_classes(slopes: Tensor) -> Question | None:
    for axis in dict.fromkeys([slopes.ndim - 1, 1] if slopes.ndim > 1 else []):
        by_class = slopes.movedim(axis, -1)
        is_used, (lowest, labels) = by_class.any(dim=-1), by_class.min(dim=-1)
        is_one = (by_class < 0).sum(dim=-1) == 1
        if by_class.shape[-1] < 2 or not is_one[is_used].all() or len(labels[is_used].unique()) < 2:
            continue
        if labels.ndim == 1:
            return Question.weighted(labels, -lowest)
        # A class at each position.
        values = (slopes < 0).double().flatten(1)
        weights = -lowest.unsqueeze(axis).expand_as(slopes).flatten(1)
        return replace(Question.weighted(values, weights), outputs=tuple(range(values.shape[1])))
    return None


def _roots(
    blocks: Blocks, n_rows: int, given: Tensor | None, may_be_bounded: bool
) -> tuple[Tensor, Tensor]:
    """(rows, outputs) of values and of weights."""
    values: list[tuple[Tensor, Tensor]] = []
    weights, is_free, known = [], None, None
    for rows, gradient in blocks():
        slope = gradient(CONSTANT)
        if is_free is None or is_free.shape != slope.shape[1:]:
            is_free, known = _free_outputs(gradient, slope), None
        if not (may_be_bounded or is_free.any()):
            raise NoGradientError
        reach = FAR * is_free.double() if is_free.any() else torch.tensor(NEAR)
        rise = (gradient(CONSTANT + reach) - gradient(CONSTANT - reach)).abs() * (reach > 0)
        if not is_free.any() and ((rise == 0) & (slope != 0)).any():
            rise = (slope != 0).double()
        if known is not None and given is not None:
            root = given.reshape(n_rows, -1)[rows][:, known].double().view_as(slope)
        else:
            root = CONSTANT - 2 * reach * slope / rise.clamp(min=1e-300) * (rise > 0)
            if is_free.any():
                root = _root(gradient, root, slope, is_free, rise > 0)
            if not values and given is not None:
                # Where the first block's roots are the given target, the others need no search.
                flat = (part.reshape(len(rows), -1) for part in (root, rise, given[rows]))
                known = _sources(*flat, needs_all=True)
                root = root if known is None else given[rows].reshape(len(rows), -1)[:, known]
        values.append((rows, root.double().view_as(slope)))
        weights.append((rows, rise))
    joined = _joined(values, n_rows, rescale=False), _joined(weights, n_rows)
    return joined[0].reshape(n_rows, -1), joined[1].reshape(n_rows, -1)


def _free_outputs(gradient: Gradient, slope: Tensor) -> Tensor:
    """The outputs that may take any value. A probability or a variance may not."""

    def can_move(is_moved: Tensor) -> bool:
        try:
            high, low = (gradient(CONSTANT + far * is_moved.double()) for far in (FAR, -FAR))
        except (RuntimeError, ValueError, AssertionError):
            return False
        rise = (high - low)[:, is_moved]
        return bool(rise.isfinite().all() and (rise > 0)[slope[:, is_moved] != 0].all())

    every = torch.ones(slope.shape[1:], dtype=torch.bool)
    if can_move(every):
        return every
    if not 1 < every.numel() <= MAX_TRIED_OUTPUTS:
        return ~every
    singles = torch.eye(every.numel(), dtype=torch.bool).view(-1, *every.shape)
    return torch.tensor([can_move(one) for one in singles]).view_as(every)


def _root(
    gradient: Gradient, guess: Tensor, slope: Tensor, is_free: Tensor, is_used: Tensor
) -> Tensor:
    """``guess`` is right for squared error. Otherwise bisect, on a scale that spans all sizes."""
    if gradient(guess)[is_used].abs().sum() <= 1e-5 * slope[is_used].abs().sum():
        return guess
    middle, step = torch.zeros_like(slope), math.asinh(FAR)
    for _ in range(BISECTIONS):
        step /= 2
        middle -= step * gradient(torch.where(is_free, middle.sinh(), CONSTANT)).sign()
    # The best logit for a label of 0 or 1 is infinite, and the guess then tells the label.
    is_unbounded = (
        is_used & (gradient(torch.where(is_free, middle.sinh() / 2, CONSTANT)) == 0)
    ) | (is_used & (middle.abs() > math.asinh(FAR / 2)))
    return torch.where(is_unbounded.any(dim=0), guess, middle.sinh())


def _sources(
    values: Tensor, weights: Tensor, given: Tensor, *, needs_all: bool
) -> list[int] | None:
    """For each output, the column of ``given`` that it repeats on the counted rows; or -1."""
    given, found = given.double(), []
    for output in range(values.shape[1]):
        rows = weights[:, output] > 0
        # Most often the columns are in the same order, which is quick to confirm.
        for columns in ([output % given.shape[1]], list(range(given.shape[1]))):
            misfits = _misfits(values[rows, output], given[:, columns][rows])
            if misfits.min() <= TOLERANCE:
                found.append(columns[int(misfits.argmin())])
                break
        else:
            if needs_all and rows.any():
                return None
            found.append(-1)
    return found


def _misfits(values: Tensor, columns: Tensor) -> Tensor:
    """The share of the values' spread that a line in each column leaves."""
    values, columns = values - values.mean(), columns - columns.mean(dim=0)
    correlations = values @ columns / (values.norm() * columns.norm(dim=0))
    return (1 - correlations.square()).clamp(min=0).sqrt().nan_to_num(1.0)


def _matched(values: Tensor, weights: Tensor, given: Tensor | None) -> Question | None:
    """The given target's columns, if each used output repeats one, or those that do cover all."""
    if given is None:
        return None
    flat = given.reshape(len(given), -1)
    sources = _sources(values, weights, flat, needs_all=False) or []
    # Quantiles of one column all repeat it, and the middle one stands for them.
    by_column = {
        c: [n for n, s in enumerate(sources) if s == c] for c in sorted(set(sources) - {-1})
    }
    is_all = all(s >= 0 for s, used in zip(sources, weights.any(dim=0), strict=True) if used)
    if not by_column or not (is_all or len(by_column) == flat.shape[1]):
        return None
    outputs = [same[len(same) // 2] for same in by_column.values()]
    question = Question.of(flat[:, list(by_column)], weights[:, outputs])
    notes = []
    if len(by_column) < flat.shape[1]:
        notes.append(f"The loss uses {len(by_column)} of the target's {flat.shape[1]} columns.")
    return replace(question, outputs=tuple(outputs), notes=tuple(notes))
