"""The question that a model's loss asks: which target values count, and by how much."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# An integer target with more values than this is taken for a count.
MOST_CLASSES = 20


@dataclass(frozen=True)
class Question:
    """The target of each row of a split, as the loss sees it.

    Attributes:
        values: (rows, columns) of numbers, or (rows,) of class numbers; 0 where the weight is.
        weights: shaped like ``values``, with a mean of 1 where positive. None if all are equal.
        is_classes: whether the values are class numbers.
        outputs: for each column, the model's output that predicts it; None if that is unknown.
        notes: how it differs from the batch's target.
        doubts: reasons why it may not be the loss's question.
    """

    values: Tensor
    weights: Tensor | None = None
    is_classes: bool = False
    outputs: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, targets: Tensor, weights: Tensor | None = None) -> Question:
        """For targets as a batch has them. ``weights`` has their shape, or its first axes."""
        values = targets.reshape(len(targets), -1)
        if weights is not None:
            weights = weights.reshape(*weights.shape, *[1] * (targets.ndim - weights.ndim))
            weights = (
                weights.reshape(targets.shape) if weights.numel() == targets.numel() else weights
            )
            weights = weights.expand(targets.shape).reshape(values.shape)
        counted = values if weights is None else values[weights > 0]
        is_whole = not values.is_floating_point() and values.shape[1] == 1
        if is_whole and len(counted.unique()) <= MOST_CLASSES:
            return cls.weighted(values[:, 0].long(), None if weights is None else weights[:, 0])
        return cls.weighted(values.double(), weights)

    @classmethod
    def weighted(cls, values: Tensor, weights: Tensor | None) -> Question:
        """Nothing is kept of a value that is missing, or whose weight is 0."""
        weights = torch.ones(values.shape) if weights is None else weights
        weights = torch.where(values.isfinite() & (weights > 0), weights.double(), 0)
        is_counted = weights > 0
        if is_counted.any():
            # Rounded, so that weights which differ by rounding alone count as equal.
            weights = (weights / weights[is_counted].mean()).float().bfloat16().double()
        is_even = bool((weights == 1).all())
        values = torch.where(is_counted, values, 0)
        return cls(values, None if is_even else weights, values.ndim == 1)

    @classmethod
    def joined(cls, questions: list[Question]) -> Question:
        """Side by side, with a column for each class."""
        parts = []
        for question in questions:
            count = int(question.values.max()) + 1 if question.is_classes else 0
            parts.append(
                (question.of_outputs([*range(count)], count) if count else question).as_columns()
            )
        values, weights = (torch.cat(part, dim=1) for part in zip(*parts, strict=True))
        return cls.weighted(values, weights)

    @property
    def counted_rows(self) -> Tensor:
        if self.weights is None:
            return torch.ones(len(self.values), dtype=torch.bool)
        return (self.weights.reshape(len(self.values), -1) > 0).any(dim=1)

    def as_columns(self) -> tuple[Tensor, Tensor]:
        """The values and the weights, both as (rows, columns) of numbers."""
        values = self.values.double().reshape(len(self.values), -1)
        return values, torch.ones_like(values) if self.weights is None else self.weights.reshape_as(
            values
        )

    def of_columns(self, columns: list[int]) -> Question:
        weights = None if self.weights is None else self.weights[:, columns]
        kept = Question.weighted(self.values[:, columns], weights)
        outputs = self.outputs and tuple(self.outputs[column] for column in columns)
        return replace(self, values=kept.values, weights=kept.weights, outputs=outputs)

    def of_outputs(self, picked: list[int], n_outputs: int) -> Question:
        """Narrowed to some of the model's outputs, where those can be matched to the target."""
        picked = [output % n_outputs for output in picked]
        if self.is_classes and n_outputs > 1:
            values = torch.stack([self.values == output for output in picked], dim=1).double()
            weights = None if self.weights is None else self.weights[:, None].expand_as(values)
            return replace(self, values=values, weights=weights, is_classes=False, outputs=None)
        columns = [n for n, output in enumerate(self.outputs or ()) if output in picked]
        return self.of_columns(columns) if columns else self
