"""Holding one tensor of every batch in memory, with each step that rows share kept once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.limits import require_memory
from ..data.sliding import slide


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
        """The next (rows, time, features). A row one step after the last adds only that step."""
        n_rows, width, _ = block.shape
        is_new = np.ones((n_rows, width), dtype=bool)
        is_new[1:, :-1] = (block[1:, :-1] != block[:-1, 1:]).any(axis=(1, 2))[:, None]
        if self._last is not None and np.array_equal(self._last[1:], block[0, :-1]):
            is_new[0, :-1] = False
        self._last = block[-1].copy()
        self._steps.append(block[is_new])
        self._added.append(is_new.sum(axis=1))
        self._widths.append(np.full(n_rows, width))
        if len(self._steps) == 1:
            size = 2 * self._steps[0].nbytes * self.n_rows / n_rows
            require_memory(size, "Holding the data set's inputs")

    def collected(self) -> Collected:
        widths = np.concatenate(self._widths)
        ends = np.cumsum(np.concatenate(self._added))
        return Collected(np.concatenate(self._steps), ends - widths, widths)
