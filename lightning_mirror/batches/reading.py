"""How a source turns its data into a design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .parts import Path
from .recipe import CURRENT, Recipe

Lengths = tuple[Path, bool, int]
"""A part that tells the padding; whether that is on the left; and for a mask the value of a real
step, or for a count what must be added to it."""


@dataclass(frozen=True)
class Reading:
    """How a source turns its data into a design: the recipe, and what the model was seen to do.

    Attributes:
        recipe: the version of the method.
        inputs: the parts of a batch that the model reads, beside its main input.
        lengths: the part that tells the model which steps are padding.
        target: the part that it predicts, where the batch alone leaves that open.
        codes: the columns that it reads as category codes.
    """

    recipe: Recipe = CURRENT
    inputs: tuple[Path, ...] = ()
    lengths: Lengths | None = None
    target: Path | None = None
    codes: tuple[int, ...] = ()

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"recipe": self.recipe.number}
