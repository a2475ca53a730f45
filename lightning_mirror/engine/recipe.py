"""The versions of the method. A checkpoint rebuilds its decoys from a seed, so it names one.

Recipe 1 is release 0.1: one input tensor, rows in the order given, and equal gates at the start.
Recipe 2 puts rows in time order, knows padding, calendars, codes and further input tensors, and
starts the gate from a scan. Anything that changes a released recipe's decoys needs a new number.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from .batches import Path

FIRST = 1
CURRENT = 2

Lengths = tuple[Path, bool, int]
"""A part that tells the padding; whether that is on the left; and for a mask the value of a real
step, or for a count what must be added to it."""


@dataclass(frozen=True)
class Reading:
    """How a source turns its data into a design: the recipe, and what the model was seen to do.

    Attributes:
        recipe: the version.
        inputs: the parts of a batch that the model reads, beside its main input.
        lengths: the part that tells the model which steps are padding.
        target: the part that it predicts, where the batch alone leaves that open.
        codes: the columns that it reads as category codes.
    """

    recipe: int = CURRENT
    inputs: tuple[Path, ...] = ()
    lengths: Lengths | None = None
    target: Path | None = None
    codes: tuple[int, ...] = ()

    def plain(self) -> dict[str, Any]:
        return asdict(self)
