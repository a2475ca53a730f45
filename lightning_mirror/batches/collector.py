"""Holding one tensor of every batch in memory, with each step that rows share kept once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..core.limits import require_memory
from ..data.sliding import slide

# Arrays of this size get memory of their own from the system, and leave no holes.
LARGE_BYTES = 2**25
# A random split leaves gaps between rows. They are bridged up to this many steps.
LONGEST_GAP = 8
Array = TypeVar("Array", np.ndarray, Tensor)


def pile(parts: list[Array], new: Array, join: Callable[[list[Array]], Array]) -> None:
    """Append, and join small neighbours of like length, so that the parts stay few.

    A small array kept from each batch pins that batch's freed memory. A long data set would
    then take as much as if it were unfolded.
    """
    while parts and new.ndim and new.nbytes < LARGE_BYTES:
        last = parts[-1]
        if last.ndim != new.ndim or last.shape[1:] != new.shape[1:] or len(last) >= 2 * len(new):
            break
        new = join([parts.pop(), new])
    parts.append(new)


@dataclass(frozen=True)
class Collected:
    """Row i is the ``widths[i]`` steps from ``starts[i]`` of ``steps``, (steps, features)."""

    steps: np.ndarray
    starts: np.ndarray
    widths: np.ndarray

    def of_width(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """A view of windows, and where in it the rows of this width are."""
        return slide(self.steps, width), self.starts[self.widths == width]


class Collector:
    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows
        self._last: np.ndarray | None = None
        self._steps: list[np.ndarray] = []
        self._added: list[np.ndarray] = []
        self._widths: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        """The next (rows, time, features). A row that overlaps the last adds only its new steps."""
        n_rows, width, _ = block.shape
        if self._last is not None and self._last.shape == block.shape[1:]:
            advances = _advances(np.concatenate([self._last[None], block]))
        else:
            advances = np.append(width, _advances(block))
        is_new = np.arange(width) >= width - advances[:, None]
        pile(self._steps, block[is_new], np.concatenate)
        pile(self._added, advances, np.concatenate)
        pile(self._widths, np.full(n_rows, width), np.concatenate)
        if self._last is None:
            size = 2 * self._steps[0].nbytes * self.n_rows / n_rows
            require_memory(size, "Holding the data set's inputs")
        self._last = block[-1].copy()

    def collected(self) -> Collected:
        widths = np.concatenate(self._widths)
        ends = np.cumsum(np.concatenate(self._added))
        return Collected(np.concatenate(self._steps), ends - widths, widths)


def _advances(block: np.ndarray) -> np.ndarray:
    """How many steps each row is after the one before; the whole width where that is unknown."""
    width = block.shape[1]
    advances = np.where((block[1:, :-1] == block[:-1, 1:]).all(axis=(1, 2)), 1, width)
    # Rows that are all a stride apart count as consecutive, and are left as they are.
    if 2 * np.sum(advances == 1) >= len(advances):
        for steps in range(2, min(LONGEST_GAP, width // 2) + 1):
            rows = np.flatnonzero(advances == width)
            fits = (block[rows + 1, :-steps] == block[rows, steps:]).all(axis=(1, 2))
            advances[rows[fits]] = steps
    return advances
