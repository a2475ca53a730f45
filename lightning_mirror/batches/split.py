"""One set of rows, and how their windows go back into a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.design import CONTROL, Design
from ..data.padding import Padding
from .form import UNREAD, Form, Slot
from .parts import Path, pick, put


@dataclass(frozen=True)
class Split:
    """The training rows, or those of one other loader.

    Attributes:
        design: the rows' windows.
        form: where those lie in a batch.
        read: the batch that a loader would make of some rows.
        targets: each row's target, if the batches show one.
        padding: by the number of the slot, for those whose rows differ in length.
        weights: those of the targets, where a library's batches declare them.
        target_path: where the targets lie in a batch.
    """

    design: Design
    form: Form
    read: Callable[[Tensor], Any]
    targets: Tensor | None = None
    padding: Mapping[int, Padding] = field(default_factory=dict)
    weights: Tensor | None = None
    target_path: Path | None = None

    def insert(
        self,
        batch: Any,
        windows: Tensor,
        rows: Tensor,
        *,
        device: torch.device | None = None,
        keep_controls: bool = True,
        finish: Callable[[Tensor], Tensor] | None = None,
    ) -> Any:
        """A copy of the batch of ``rows``, with standardised ``windows`` in place of its inputs.

        Controls and padding keep their own values, bit for bit, and codes are whole numbers.
        The new tensors are on ``device``, or else on that of ``windows``, and pass ``finish``.
        """
        # Where a hook is still to cast the batch, the model's device may not have its type.
        windows = windows.to(device)
        for number, slot in enumerate(self.form.slots):
            old = pick(batch, slot.path)
            if self.form.is_standardised:
                new = self._standardised(slot, windows, rows).to(old.dtype)
            else:
                new = self._in_own_unit(number, old, windows, rows, keep_controls)
            if new is not old:
                new = new.contiguous()
                batch = put(batch, slot.path, finish(new) if finish and new.requires_grad else new)
        return batch

    def _standardised(self, slot: Slot, windows: Tensor, rows: Tensor) -> Tensor:
        if 0 not in self.padding:
            return windows if slot.has_time else windows[:, 0]
        found = self._steps(0, rows.numpy(), slot.n_steps)
        steps, is_padding = (torch.as_tensor(part).to(windows.device)[:, :, None] for part in found)
        return windows.take_along_dim(steps, dim=1).masked_fill(is_padding, 0)

    def _in_own_unit(
        self, number: int, old: Tensor, windows: Tensor, rows: Tensor, keep_controls: bool
    ) -> Tensor:
        design, slot, device = self.design, self.form.slots[number], windows.device
        columns = np.array(slot.columns)
        is_given = (design.feature_of == CONTROL) | design.constant
        is_kept = (columns == UNREAD) | is_given[columns] & keep_controls
        if is_kept.all():
            return old
        is_code = design.codes[columns]
        stays_whole = not old.is_floating_point() and (is_kept | is_code).all()
        dtype = old.dtype if old.is_floating_point() or stays_whole else torch.float32
        wide = torch.promote_types(old.dtype, torch.float32)

        def on_device(values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
            return torch.as_tensor(values, dtype=dtype).to(device, non_blocking=True)

        if not self.form.is_whole(slot):
            picked = on_device(np.maximum(columns, 0))
            windows = windows[:, slot.steps].index_select(2, picked)
        mean, scale = (on_device(values[columns], wide) for values in (design.mean, design.scale))
        new = torch.addcmul(mean, windows.to(wide), scale)
        if is_code.any():
            new = torch.where(on_device(is_code), new.round(), new)
        new, given = new.to(dtype), slot.to_windows(old)
        if number in self.padding:
            steps, is_padding = self._steps(number, rows.numpy(), given.shape[1])
            new = new.take_along_dim(on_device(steps)[:, :, None], dim=1)
            is_kept = is_kept | is_padding[:, :, None]
        if is_kept.any():
            new = torch.where(on_device(is_kept), given.to(device, dtype), new)
        return slot.from_windows(new, old)

    def _steps(self, number: int, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """For each place in a padded tensor: its step of the slot, and whether it is padding."""
        slot, padding = self.form.slots[number], self.padding[number]
        lengths = padding.lengths[rows, None]
        steps = np.arange(width) - (width - lengths if padding.is_left else 0)
        is_padding = (steps < 0) | (steps >= lengths)
        if not slot.is_future:
            steps = steps + slot.n_steps - lengths
        # A row longer than any in training keeps its farthest steps as they are.
        is_padding = is_padding | (steps < 0) | (steps >= slot.n_steps)
        return np.broadcast_to(steps.clip(0, slot.n_steps - 1), is_padding.shape).copy(), is_padding

    def holds(self, batch: Any, rows: Tensor) -> bool:
        """Whether the main input of the batch is still what was read for these rows."""
        slot: Slot = self.form.slots[0]
        seen = slot.to_windows(pick(batch, slot.path))[: len(rows)].detach().cpu().double().numpy()
        columns, numbers = np.array(slot.columns), rows.numpy()
        known = self.design.windows[self.design.rows[numbers]][:, slot.steps][:, :, columns]
        is_free = np.broadcast_to(columns == UNREAD, known.shape)
        if 0 in self.padding:
            steps, is_padding = self._steps(0, numbers, seen.shape[1])
            known = known[np.arange(len(rows))[:, None], steps]
            is_free = (columns == UNREAD) | is_padding[:, :, None]
        if seen.shape != known.shape:
            return False
        tolerance = 1e-5 * (np.abs(known) + self.design.scale[columns])
        return bool(((np.abs(seen - known) <= tolerance) | is_free).all())
