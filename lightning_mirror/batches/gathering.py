"""From a user's batches to a Split: rows in time order, padding set aside, tensors joined."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.alerts import warn
from ..core.progress import track
from ..data.design import Design, make_design
from ..data.padding import Padding, aligned, completed
from ..tables.arrays import to_numpy
from .collector import Collected, Collector, pile
from .form import Form, Slot
from .parts import Path, pick
from .reading import Lengths, Reading
from .recipe import Recipe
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
        design_options: for ``make_design``: feature_names, groups, controls, series.
        lengths: by the number of a slot, the part that tells its padding. Without one, padding
            is found from the values.
        codes: columns that are known to be category codes.
        is_ordered: whether the rows of each series are known to be in time order.
        fits_rows: whether the slots' numbers of steps are only those of one batch. Each slot
            then takes those of its longest row, and all end together.
        untested: parts that the model reads and that are in no slot, as the user should hear.
        weights: the part that weights the target in the loss, with its shape or its first axes.
    """

    form: Form
    target: Path | None = None
    design_options: Mapping[str, Any] = field(default_factory=dict)
    lengths: Mapping[int, Lengths] = field(default_factory=dict)
    codes: tuple[int, ...] = ()
    is_ordered: bool = False
    fits_rows: bool = False
    untested: tuple[str, ...] = ()
    weights: Path | None = None


@dataclass(frozen=True)
class _InOrder:
    read: Callable[[Tensor], Any]
    order: Tensor

    def __call__(self, rows: Tensor) -> Any:
        return self.read(self.order[rows])


def gather(
    read: Callable[[Tensor], Any],
    n_rows: int,
    contents: Contents,
    reading: Reading,
    training: Split | None = None,
    block_rows: int = READ_ROWS,
) -> tuple[Split, np.ndarray]:
    """Read all rows. Returns their Split, and for each of its rows the number that ``read`` uses.

    The rows of a further split keep their order, and take the columns and scale of ``training``.
    """
    parts, lengths, targets, weights = _collect(read, n_rows, contents, block_rows)
    form = _fitted(contents.form, parts) if contents.fits_rows else contents.form
    padding = _padding(form, parts, lengths, reading.recipe)
    identity = ""
    if len(parts) == 1 and not padding and form.is_whole(form.slots[0]):
        windows, rows = _even(parts[0], form.slots[0])
    else:
        whole = [_whole(parts[n], slot, padding.get(n)) for n, slot in enumerate(form.slots)]
        windows, rows = form.assemble(whole), np.arange(n_rows)
        # Made-up steps may differ in their last digit from one machine to another.
        identity = _digest(parts) if padding else ""
    main, labels = form.slots[0], contents.design_options.get("series")
    evidence = None if form.is_whole(main) else windows[:, main.steps][:, :, main.columns]
    if training is not None:
        design = reading.recipe.further_rows(
            training.design,
            windows,
            rows,
            labels=labels if contents.is_ordered else None,
            evidence=evidence,
        )
        split = Split(design, form, read, targets, padding, weights, contents.target)
        return split, np.arange(n_rows)

    design = make_design(windows, rows=rows, is_scattered=True, **contents.design_options)
    design, order = reading.recipe.arranged(
        design,
        has_labels=labels is not None,
        is_ordered=contents.is_ordered,
        is_padded=bool(padding),
        evidence=evidence,
        horizon=1 if targets is None or targets.ndim < 2 else targets.shape[1],
    )
    design = _annotated(design, contents, reading, padding, identity)
    numbers = torch.as_tensor(order.copy())
    return Split(
        design,
        form,
        _InOrder(read, numbers),
        None if targets is None else targets[numbers],
        {number: one.of(order) for number, one in padding.items()},
        None if weights is None else weights[numbers],
        contents.target,
    ), order


def lengths_in(batch: Any, lengths: Lengths) -> np.ndarray:
    path, _, number = lengths
    part = to_numpy(pick(batch, path)).reshape(len(pick(batch, path)), -1)
    is_mask = pick(batch, path).ndim > 1 and (part.shape[1] > 1 or part.dtype == bool)
    return np.asarray((part == number).sum(axis=1) if is_mask else part[:, 0] + number, dtype=int)


def _collect(
    read: Callable[[Tensor], Any], n_rows: int, contents: Contents, block_rows: int
) -> tuple[list[Collected], dict[int, Padding], Tensor | None, Tensor | None]:
    slots = contents.form.slots
    collectors, paths = [Collector(n_rows) for _ in slots], (contents.target, contents.weights)
    targets, weights = list[Tensor](), list[Tensor]()
    lengths: dict[int, list[np.ndarray]] = {number: [] for number in contents.lengths}
    for rows in track(torch.arange(n_rows).split(block_rows), "Reading"):
        batch = read(rows)
        for slot, collector in zip(slots, collectors, strict=True):
            collector.add(_block(batch, slot, len(rows)))
        for number, found in lengths.items():
            pile(found, lengths_in(batch, contents.lengths[number]), np.concatenate)
        for path, kept in zip(paths, (targets, weights), strict=True):
            if path is not None and (part := pick(batch, path)) is not None:
                pile(kept, part.detach().to("cpu", copy=True), torch.cat)
    return (
        [collector.collected() for collector in collectors],
        {n: Padding(np.concatenate(found), contents.lengths[n][1]) for n, found in lengths.items()},
        _joined(targets, n_rows),
        _joined(weights, n_rows),
    )


def _joined(parts: list[Tensor], n_rows: int) -> Tensor | None:
    is_even = len({part.shape[1:] for part in parts}) == 1
    has_rows = is_even and sum(part.shape[:1].numel() for part in parts) == n_rows
    return torch.cat(parts) if has_rows else None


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
            f"Some rows have {block.shape[2]} features, and the first {len(slot.columns)}. If "
            "the inputs are (rows, features, time), say so: channels_first=True."
        )
    return block


def _fitted(form: Form, parts: list[Collected]) -> Form:
    widths = [int(part.widths.max()) for part in parts]
    slots = (
        replace(slot, first_step=max(widths) - width, n_steps=width)
        for slot, width in zip(form.slots, widths, strict=True)
    )
    return replace(form, slots=tuple(slots))


def _padding(
    form: Form, parts: list[Collected], told: dict[int, Padding], recipe: Recipe
) -> dict[int, Padding]:
    """For each slot whose rows are not all real for just its number of steps."""
    found: dict[int, Padding] = {}
    for number, (slot, part) in enumerate(zip(form.slots, parts, strict=True)):
        if not slot.has_time:
            continue
        # A further tensor as long as the main one is padded with it, whatever its fill.
        is_twin = number and not slot.is_future and np.array_equal(part.widths, parts[0].widths)
        padding = told.get(number) or (found.get(0) if is_twin else _by_values(part, recipe))
        if padding is not None:
            padding = replace(padding, lengths=padding.lengths.clip(0, part.widths))
            if (padding.lengths != slot.n_steps).any() or (part.widths != slot.n_steps).any():
                found[number] = padding
    return found


def _by_values(part: Collected, recipe: Recipe) -> Padding:
    """Batches that were padded to different widths are searched one width at a time."""
    lengths, sides = part.widths.copy(), []
    for width in np.unique(part.widths):
        if (padding := recipe.find_padding(*part.of_width(width))) is not None:
            lengths[part.widths == width] = padding.lengths
            sides.append(padding.is_left)
    if len(set(sides)) > 1:
        return Padding(part.widths, is_left=False)
    return Padding(lengths, is_left=any(sides))


def _even(part: Collected, slot: Slot) -> tuple[np.ndarray, np.ndarray]:
    if (part.widths != slot.n_steps).any():
        raise ValueError(RAGGED.format(f"{part.widths.min()} to {part.widths.max()} steps"))
    windows, rows = part.of_width(slot.n_steps)
    # Kept as a series only where that saves much. Elsewhere consecutive rows get such numbers.
    is_compact = 2 * len(part.steps) < len(rows) * slot.n_steps
    return (windows, rows) if is_compact else (windows[rows], np.arange(len(rows)))


def _whole(part: Collected, slot: Slot, padding: Padding | None) -> np.ndarray:
    if padding is None:
        windows, rows = _even(part, slot)
        return np.asarray(windows[rows])
    dtype = np.result_type(np.float32, part.steps)
    whole = np.empty((len(part.widths), slot.n_steps, part.steps.shape[1]), dtype)
    # A future is a past seen from the other end.
    flip = slice(None, None, -1 if slot.is_future else 1)
    for width in np.unique(part.widths):
        windows, rows = part.of_width(width)
        some = Padding(padding.lengths[part.widths == width], padding.is_left != slot.is_future)
        whole[part.widths == width] = aligned(windows[rows][:, flip], some, slot.n_steps)
    return completed(whole, padding.lengths)[:, flip]


def _digest(parts: list[Collected]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part.steps, dtype=np.float32).tobytes())
        digest.update(part.starts.astype(np.int64).tobytes())
    return digest.hexdigest()


def _annotated(
    design: Design, contents: Contents, reading: Reading, padding: dict[int, Padding], identity: str
) -> Design:
    notes = [padding[0].note] if 0 in padding else []
    for message in contents.untested:
        warn(message)
    return replace(
        design.with_codes((*contents.codes, *reading.codes)),
        identity=identity,
        notes=(*design.notes, *notes, *contents.untested),
        warnings=(*design.warnings, *contents.untested),
    )
