"""Windows of whole series, for a library that has no data set of windows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Panel:
    """Series that all end after ``n_steps``, stored end to end without their left padding.

    Attributes:
        names: of the columns of ``values``. The first is the target.
        mask: 0 at the steps that are not available.
        targets: at each step, the newest target that is available.
        static: (series, static columns).
        firsts: the first step of each series.
        offsets: where step 0 of each series would be stored.
    """

    names: list[str]
    values: Tensor
    mask: Tensor
    targets: Tensor
    static: Tensor
    firsts: np.ndarray
    offsets: np.ndarray
    n_steps: int

    @classmethod
    def of(
        cls, series: Iterable[tuple[Tensor, Tensor, Tensor]], names: list[str], n_steps: int
    ) -> Panel:
        """From each series' (steps, columns), mask and static values, all padded to ``n_steps``."""
        kept, firsts = [], []
        for values, mask, static in series:
            firsts.append(first := int((mask > 0).int().argmax()))
            kept.append((values[first:].clone(), mask[first:].clone(), static[None]))
        values, mask, static = map(torch.cat, zip(*kept, strict=True))
        newest = (torch.arange(len(mask)) * (mask > 0)).cummax(dim=0).values
        offsets = np.cumsum(n_steps - np.array(firsts)) - n_steps
        return cls(
            names, values, mask, values[newest, 0], static, np.array(firsts), offsets, n_steps
        )

    def windows(
        self, origins: np.ndarray, end: int, n_past: int, n_future: int, needs_values: bool
    ) -> Windows:
        """Those that forecast from ``origins`` on, and see nothing from step ``end`` on.

        With ``needs_values``, only those with an available step both before and after the origin.
        """
        seen = np.append(0, np.cumsum(self.mask.numpy() > 0))
        kept = []
        for first, offset in zip(self.firsts, self.offsets, strict=True):
            bounds = (origins + np.array([[-n_past], [0], [n_future]])).clip(first, max(first, end))
            has_values = (np.diff(seen[offset + bounds], axis=0) > 0).all(axis=0)
            kept.append(origins[has_values | (not needs_values)])
        series = np.repeat(np.arange(len(kept)), [len(part) for part in kept])
        return Windows(self, series, np.concatenate(kept), end, n_past, n_future)


class Cut(NamedTuple):
    """Some windows. Outside its series a window repeats the nearest step, which is not real."""

    values: Tensor
    targets: Tensor
    mask: Tensor
    is_real: Tensor
    static: Tensor


@dataclass(frozen=True)
class Windows:
    """Row i forecasts from step ``origins[i]`` of ``series[i]``. Rows are sorted by both."""

    panel: Panel
    series: np.ndarray
    origins: np.ndarray
    end: int
    n_past: int
    n_future: int

    def find(self, series: np.ndarray, origins: np.ndarray) -> Tensor:
        """The rows of these windows, or -1 for one that is not here."""
        keys, wanted = self._keys, self._key(series, origins)
        rows = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return torch.as_tensor(np.where(keys[rows] == wanted, rows, -1))

    @cached_property
    def _keys(self) -> np.ndarray:
        return self._key(self.series, self.origins)

    def _key(self, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return np.asarray(series * (self.panel.n_steps + self.n_future) + origins)

    def cut(self, rows: Tensor) -> Cut:
        panel, series = self.panel, self.series[rows.numpy()]
        steps = self.origins[rows.numpy(), None] + np.arange(-self.n_past, self.n_future)
        firsts = panel.firsts[series, None]
        inside = np.maximum(np.minimum(steps, self.end - 1), firsts)
        places = torch.as_tensor(panel.offsets[series, None] + inside)
        is_real = torch.as_tensor(steps == inside)
        return Cut(
            panel.values[places],
            panel.targets[places],
            panel.mask[places] * is_real,
            is_real,
            panel.static[torch.as_tensor(series)],
        )
