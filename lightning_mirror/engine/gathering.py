"""From a user's batches to a Split."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..data.design import make_design
from ..tables.arrays import to_numpy
from .batches import Path, pick
from .collector import Collected, Collector
from .form import Form, Slot
from .split import Split

READ_ROWS = 256
RAGGED = (
    "The inputs are ragged: {}. Pad the sequences, in the data set or in the collate function, and "
    "pass any lengths or mask as another part of the batch."
)


@dataclass(frozen=True)
class Contents:
    """What a source's batches hold.

    Attributes:
        form: where the columns lie.
        target: the part that the model predicts, if it is known.
        design_options: for ``make_design``: names, groups, controls, series and so on.
    """

    form: Form
    target: Path | None = None
    design_options: Mapping[str, Any] = field(default_factory=dict)


def gather(
    read: Callable[[Tensor], Any],
    n_rows: int,
    contents: Contents,
    training: Split | None = None,
    block_rows: int = READ_ROWS,
) -> Split:
    """Read all rows. Those of a further split take the columns and the scale of ``training``."""
    form = contents.form
    parts, targets = _collect(read, n_rows, contents, block_rows)
    for slot, part in zip(form.slots, parts, strict=True):
        if (part.widths != slot.n_steps).any():
            raise ValueError(RAGGED.format(f"{slot.n_steps} and {part.widths.max()} steps"))
    windows, rows = parts[0].of_width(form.n_steps)
    if training is None:
        design = make_design(windows, rows=rows, **contents.design_options)
    else:
        design = training.design.with_windows(windows, rows)
    return Split(design, form, read, targets)


def _collect(
    read: Callable[[Tensor], Any], n_rows: int, contents: Contents, block_rows: int
) -> tuple[list[Collected], Tensor | None]:
    slots = contents.form.slots
    collectors, targets = [Collector(n_rows) for _ in slots], []
    for rows in track(torch.arange(n_rows).split(block_rows), "Reading"):
        batch = read(rows)
        for slot, collector in zip(slots, collectors, strict=True):
            collector.add(_block(batch, slot, len(rows)))
        if contents.target is not None:
            targets.append(pick(batch, contents.target).detach().cpu())
    is_even = len({target.shape[1:] for target in targets}) == 1
    return [c.collected() for c in collectors], torch.cat(targets) if is_even else None


def _block(batch: Any, slot: Slot, n_rows: int) -> np.ndarray:
    part = pick(batch, slot.path)
    if len(part) != n_rows:
        raise ValueError(
            f"A batch of {n_rows} items gave an input shaped {tuple(part.shape)}. The rows must "
            "be its first axis; transpose it inside the model."
        )
    block = to_numpy(slot.to_windows(part))
    if block.shape[2] != len(slot.columns):
        raise ValueError(
            f"Some rows have {block.shape[2]} features, and the training rows {len(slot.columns)}. "
            "If the inputs are (rows, features, time), say so: channels_first=True."
        )
    return block
