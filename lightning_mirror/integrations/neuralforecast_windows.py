"""The windows that a neuralforecast model cuts. Its data set holds whole series."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

MASK, WEIGHT = "available_mask", "sample_weight"


@dataclass(frozen=True)
class Panel:
    """Series that all end after ``n_steps``, stored end to end without their left padding.

    Attributes:
        names: of the columns of ``values``. The first is the target.
        mask: 0 at the steps that are not available.
        weights: each step's sample weight.
        targets: at each step, the newest target that is available.
        static: (series, static columns).
        firsts: the first step of each series.
        offsets: where step 0 of each series would be stored.
    """

    names: list[str]
    values: Tensor
    mask: Tensor
    weights: Tensor
    targets: Tensor
    static: Tensor
    firsts: np.ndarray
    offsets: np.ndarray
    n_steps: int

    @classmethod
    def of(cls, dataset: Any, covariates: list[str], static_names: list[str]) -> Panel:
        """From the library's data set, whose items are padded on the left."""
        columns, n_steps = dataset.temporal_cols, dataset.max_size
        names = [columns[dataset.y_idx], *covariates]
        places = [columns.get_loc(name) for name in names]
        static_places = [dataset.static_cols.get_loc(name) for name in static_names]
        kept, firsts = [], []
        for item in map(dataset.__getitem__, range(len(dataset))):
            # A data set of files adds the mask only to its items.
            steps, own = item["temporal"].T, item["temporal_cols"]
            firsts.append(first := int((steps[:, own.get_loc(MASK)] > 0).int().argmax()))
            mask = steps[first:, own.get_loc(MASK)].clone()
            weights = steps[first:, own.get_loc(WEIGHT)] if WEIGHT in own else torch.ones_like(mask)
            static = item["static"][static_places] if static_names else steps[0, :0]
            kept.append((steps[first:, places], mask, weights.clone(), static[None]))
        values, mask, weights, static = map(torch.cat, zip(*kept, strict=True))
        newest = (torch.arange(len(mask)) * (mask > 0)).cummax(dim=0).values
        offsets = np.cumsum(n_steps - np.array(firsts)) - n_steps
        targets = values[newest, 0]
        return cls(
            names, values, mask, weights, targets, static, np.array(firsts), offsets, n_steps
        )

    @cached_property
    def sharing(self) -> Tensor:
        """(series, columns): equal numbers for the series that have the same values in a column."""
        steps = torch.as_tensor(self.offsets[:, None] + np.arange(self.firsts.max(), self.n_steps))
        columns = self.values[steps].unbind(dim=2)
        return torch.stack([one.unique(dim=0, return_inverse=True)[1] for one in columns], dim=1)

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


class WindowValues(NamedTuple):
    """Some windows. Outside its series a window repeats the nearest step, which is not real."""

    values: Tensor
    targets: Tensor
    mask: Tensor
    weights: Tensor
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

    def cut(self, rows: Tensor) -> WindowValues:
        panel, series = self.panel, self.series[rows.numpy()]
        steps = self.origins[rows.numpy(), None] + np.arange(-self.n_past, self.n_future)
        firsts = panel.firsts[series, None]
        inside = np.maximum(np.minimum(steps, self.end - 1), firsts)
        places = torch.as_tensor(panel.offsets[series, None] + inside)
        is_real = torch.as_tensor(steps == inside)
        return WindowValues(
            panel.values[places],
            panel.targets[places],
            panel.mask[places] * is_real,
            panel.weights[places] * is_real,
            is_real,
            panel.static[torch.as_tensor(series)],
        )


class Windowing:
    """How a model cuts windows from series that all end at the same step.

    The last ``test_size`` steps are never read, and the ``val_size`` before them are held out.
    """

    def __init__(self, module: Any, val_size: int, test_size: int) -> None:
        self.known, self.static = list(module.futr_exog_list), list(module.stat_exog_list)
        self.past = [name for name in module.hist_exog_list if name not in self.known]
        self.n_past, self.stride = module.input_size, module.step_size
        # A recurrent model trains on a shorter horizon than the one it is validated on.
        self.horizon = module.horizon_backup
        self.n_trained = module.h_train if module.RECURRENT else self.horizon
        self.n_future = max(self.horizon, self.n_trained)
        self.val_size, self.test_size = val_size, test_size
        self.first_origin = 1 if module.start_padding_enabled else self.n_past
        self.least_past = int(self.n_past * module.min_insample_fraction)
        self.least_future = int(self.n_trained * module.min_outsample_fraction)
        given = getattr(module.loss, "horizon_weight", None)
        self.horizon_weights = torch.as_tensor(1.0 if given is None else given).float().cpu()

    def end(self, panel: Panel, name: str) -> int:
        return int(panel.n_steps - self.test_size - (self.val_size if name == "train" else 0))

    def origins(self, panel: Panel, name: str) -> np.ndarray:
        """The first step to forecast, for each of the library's windows of any one series."""
        end = self.end(panel, name)
        if name == "train":
            return np.arange(self.first_origin, end + self.horizon, self.stride)
        first = end - self.val_size
        if end >= self.n_past + self.horizon:
            first = max(first, self.n_past)
        return np.arange(first, end - self.horizon + 1, self.stride)

    def windows(self, panel: Panel, name: str, first_origin: int = 0) -> Windows:
        """Training skips a window that has no past or no target. Validation takes them all."""
        origins, end = self.origins(panel, name), self.end(panel, name)
        origins = origins[origins >= first_origin]
        return panel.windows(origins, end, self.n_past, self.n_future, name == "train")

    def batch(self, windows: Windows, rows: Tensor) -> dict[str, Tensor]:
        """Unscaled values. "place" is each row's series, origin and end."""
        cut, n_past, width = windows.cut(rows), self.n_past, 1 + len(self.past)
        lengths, numbers = cut.is_real[:, :n_past].sum(dim=1), rows.numpy()
        place = windows.series[numbers], windows.origins[numbers], np.full(len(rows), windows.end)
        return {
            "past": cut.values[:, :n_past, :width],
            "known": cut.values[:, :, width:],
            "static": cut.static,
            "target": cut.targets[:, n_past : n_past + self.n_trained],
            "weights": self._loss_weights(cut),
            "mask": cut.mask,
            "is_real": cut.is_real,
            "past_lengths": lengths,
            "known_lengths": lengths + self.n_future,
            "place": torch.as_tensor(np.column_stack(place)),
        }

    def _loss_weights(self, cut: WindowValues) -> Tensor:
        """As in the library's training step, where a window has the mean of its sample weights.

        That mean lets in a step of weight 0 at the edge of a period, which is left out here.
        """
        ahead = slice(self.n_past, self.n_past + self.n_trained)
        mask, weights = cut.mask[:, ahead], cut.weights[:, ahead]
        is_used = cut.mask[:, : self.n_past].sum(dim=1) >= self.least_past
        is_used &= mask.sum(dim=1) >= self.least_future
        mean = weights.sum(dim=1) / cut.is_real[:, ahead].sum(dim=1).clamp(min=1)
        return mask * (weights > 0) * (mean * is_used)[:, None] * self.horizon_weights
