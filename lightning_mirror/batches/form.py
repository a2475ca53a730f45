"""Where a design's columns and steps lie in a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from .parts import Path

Axes = Literal["time, features", "features, time", "time", "features"]
"""What follows the rows. "features" is any shape with no time, (rows,) included."""

UNREAD = -1


@dataclass(frozen=True)
class Slot:
    """One tensor of a batch. A column may lie in several, such as its past and its known future.

    Attributes:
        path: the keys that lead to the tensor.
        axes: its shape.
        columns: the design's column for each of its features, or UNREAD to leave one alone.
        first_step, n_steps: the steps of the design's window that it holds. One with no time
            holds the newest.
        is_future: whether a short row lacks its last steps, where a past lacks its first.
    """

    path: Path
    axes: Axes
    columns: tuple[int, ...]
    first_step: int = 0
    n_steps: int = 1
    is_future: bool = False

    @property
    def steps(self) -> slice:
        return slice(self.first_step, self.first_step + self.n_steps)

    @property
    def has_time(self) -> bool:
        return self.axes != "features"

    def to_windows(self, part: Tensor) -> Tensor:
        """The tensor as (rows, time, features)."""
        if self.axes == "features":
            return part.reshape(len(part), 1, -1)
        if self.axes == "time":
            return part[:, :, None]
        return part.mT if self.axes == "features, time" else part

    def from_windows(self, windows: Tensor, like: Tensor) -> Tensor:
        if self.axes == "features":
            return windows[:, 0] if like.ndim == 2 else windows.reshape(-1, *like.shape[1:])
        if self.axes == "time":
            return windows[:, :, 0]
        return windows.mT if self.axes == "features, time" else windows


@dataclass(frozen=True)
class Form:
    """The slots of a batch, the main input first.

    With ``is_standardised`` the model reads standardised values, and a batch comes with an empty
    tensor in their place. Otherwise it reads them in the unit that they came in.
    """

    slots: tuple[Slot, ...]
    is_standardised: bool = False

    @property
    def n_steps(self) -> int:
        return max(slot.steps.stop for slot in self.slots)

    @property
    def n_columns(self) -> int:
        return 1 + max(max(slot.columns) for slot in self.slots)

    def is_whole(self, slot: Slot) -> bool:
        """Whether the slot is the design's window, step for step and column for column."""
        return slot.n_steps == self.n_steps and slot.columns == tuple(range(self.n_columns))

    def assemble(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The design's windows, from each slot's (rows, time, features).

        At steps that no slot holds, a column repeats its nearest value. The model never sees
        those, and they add nothing for a decoy to match.
        """
        dtype = np.result_type(np.float32, *parts)
        windows = np.empty((len(parts[0]), self.n_steps, self.n_columns), dtype)
        is_held = np.zeros(windows.shape[1:], dtype=bool)
        for slot, part in reversed(list(zip(self.slots, parts, strict=True))):
            columns = np.array(slot.columns)
            is_read = columns != UNREAD
            windows[:, slot.steps, columns[is_read]] = part[:, :, is_read]
            is_held[slot.steps, columns[is_read]] = True
        for column in np.flatnonzero(~is_held.all(axis=0)):
            held = np.flatnonzero(is_held[:, column])
            nearest = held[np.abs(np.arange(self.n_steps)[:, None] - held).argmin(axis=1)]
            windows[:, :, column] = windows[:, nearest, column]
        return windows
