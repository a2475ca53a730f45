"""What a model does with a batch: which parts it reads, which tell padding, which are codes.

Each is found by changing one thing in a real batch, and seeing whether the output moves. No
target has a part in that, and so none in any decoy.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.randomness import private_randomness
from ..core.ranks import Ranks
from .calling import CallError
from .form import UNREAD, Slot
from .gathering import lengths_in
from .parts import Path, cloned, leaves, pick, put, target_path
from .predictor import Predictor
from .reading import Lengths, Reading
from .split import Split
from .steps import Call, calls_in, is_own, loss_given, usable_steps

# The model is tried on this many rows before training.
PROBE_ROWS = 64
# It reads a column as a code if the least nudge to a whole number moves its output by this share
# of what a quarter does. For a smooth model that share is about a millionth.
JUMP_SHARE = 0.005
STRUCTURAL_WORDS = ("mask", "length", "padding", "weight", "idx", "index")
FAILURES = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


class Trial:
    """The model on a batch of rows from all over the training set, with parts of it changed."""

    def __init__(self, split: Split, predictor: Predictor) -> None:
        self.split, self.caller = split, predictor.caller
        n_rows = len(split.design)
        size = predictor.source.rows_a_call or PROBE_ROWS
        self.rows = (torch.arange(size) * n_rows // size + n_rows // (3 * size)) % n_rows
        self.batch = split.read(self.rows)
        self.others = split.read((self.rows + 1 + n_rows // (2 * size)) % n_rows)
        self.usual = self.outputs({}).detach()

    def outputs(self, changes: dict[Path, Tensor]) -> Tensor:
        batch = cloned(self.batch)
        for path, part in changes.items():
            batch = put(batch, path, part.clone())
        with private_randomness(0):
            batch = self.caller.prepare(batch)
            return self.caller.outputs(batch, self.split, len(self.rows), whole=True).float()

    def change(self, path: Path, part: Tensor) -> float:
        """How far the output moves; infinite if the model cannot take that part at all."""
        try:
            with torch.no_grad():
                return float((self.outputs({path: part}) - self.usual).abs().mean())
        except FAILURES:
            return np.inf

    def gradient(self, path: Path) -> Tensor | None:
        part = pick(self.batch, path).detach()
        part = (part if part.is_floating_point() else part.float()).requires_grad_()
        with suppress(*FAILURES):
            outputs = self.outputs({path: part})
            # Outputs may add up to a constant, as chances do.
            weights = torch.arange(1, 1 + outputs.shape[1], device=outputs.device).sin()
            return torch.autograd.grad((outputs * weights).sum(), part, allow_unused=True)[0]
        return None

    def is_read(self, path: Path) -> bool:
        part, other = pick(self.batch, path), pick(self.others, path)
        if part.is_floating_point() and self.gradient(path) is not None:
            return True
        return self.change(path, other if other.shape == part.shape else part.roll(1, 0)) > 0


def learn_reading(predictor: Predictor, ranks: Ranks) -> None:
    """Have the source read its rows as the model does. All ranks must call this together."""
    source, split = predictor.source, predictor.source.training()
    if split.form.is_standardised:
        return
    if source.finds_parts:
        known = source.reading
        source.read_as(ranks.gather(lambda: discover_parts(Trial(split, predictor), known))[0])
    codes = ranks.gather(lambda: discover_codes(Trial(source.training(), predictor)))[0]
    source.read_as(replace(source.reading, codes=codes))


def check_orientation(module: nn.Module, n_steps: int, n_features: int) -> None:
    """For inputs that were taken to be (rows, time, features) with nobody saying so."""
    layers = (m for m in module.modules() if isinstance(m, nn.Conv1d | nn.Linear | nn.RNNBase))
    first = next(layers, None)
    if isinstance(first, nn.Conv1d) and first.in_channels == n_steps != n_features:
        raise ValueError(
            f"The model's first convolution reads {n_steps} channels, so the inputs seem to be "
            "(rows, features, time). Say so: channels_first=True."
        )


def discover_parts(trial: Trial, reading: Reading) -> Reading:
    """The further inputs, the lengths and the target. ``trial`` has the main input alone."""
    batch, main, n_rows = trial.batch, trial.split.form.slots[0], len(trial.rows)
    parts = {p: t for p, t in leaves(batch) if p != main.path and t.shape[:1] == (n_rows,)}
    target = obvious = target_path(batch, main.path)
    read = [path for path in parts if path != target and trial.is_read(path)]
    if target is None:
        target = _target({p: t for p, t in parts.items() if p not in read} or parts, trial.usual)
    if target is None or trial.caller.goes_through_step or trial.caller.forward is not None:
        _check_target_is_apart(trial, target)
    inputs, lengths = [], None
    # Such a target often begins with the inputs' own last steps, which then bypass the gate.
    if target in parts and parts[target].ndim == 3 and parts[target].shape[2] > 1:
        inputs += [target] * trial.is_read(target)
    for path in read:
        told = _as_lengths(trial, path) if main.has_time else None
        lengths = lengths or told
        if path != target and told is None and not _is_structural(path, parts[path]):
            inputs.append(path)
    return replace(
        reading, inputs=tuple(inputs), lengths=lengths, target=None if obvious else target
    )


def _check_target_is_apart(trial: Trial, target: Path | None) -> None:
    """Refuse a step that cuts its target out of the input, which no decoy may see."""
    module, main = trial.caller.module, trial.split.form.slots[0].path
    layers = [module] if is_own(module, "forward") else list(module.children())
    layers = [layer for layer in layers if next(layer.parameters(), None) is not None]

    def batch_with_other(path: Path | None) -> Any:
        batch = cloned(trial.batch)
        if path is not None:
            part, other = pick(batch, path), pick(trial.others, path)
            batch = put(batch, path, other.clone() if other.shape == part.shape else part.flip(0))
        return trial.caller.prepare(batch)

    def loss(calls: list[Call], path: Path | None) -> float:
        with private_randomness(0):
            return float(loss_given(module, calls, batch_with_other(path)))  # type: ignore[arg-type]

    is_inside = False
    # A step that cannot be replayed is given the benefit of the doubt.
    with suppress(Exception), torch.no_grad(), trial.caller.context():
        with private_randomness(0):
            calls = calls_in(module, usable_steps(module)[0], batch_with_other(None), layers)
        usual = loss(calls, None)
        is_inside = bool(calls) and loss(calls, target) == usual != loss(calls, main)
    if is_inside:
        raise CallError(
            "The training step takes its target from the input tensor, so the decoys would be made "
            "from the target too. Return it from the data set as a part of its own: (x, y)."
        )


def _target(parts: dict[Path, Tensor], outputs: Tensor) -> Path | None:
    """The first part that is shaped like the prediction, or holds its class numbers."""

    def fit(path: Path) -> int:
        part = parts[path]
        if part.is_floating_point():
            return 2 + 2 * (part[0].numel() == outputs.shape[1])
        are_classes = 0 <= part.min() <= part.max() < max(2, outputs.shape[1])
        return 3 if are_classes and part[0].numel() == 1 else 1

    usual = [path for path, part in parts.items() if not _is_structural(path, part)]
    return max(usual, key=fit, default=None)


def _is_structural(path: Path, part: Tensor) -> bool:
    is_named = any(word in str(path[-1]).lower() for word in STRUCTURAL_WORDS)
    return is_named or (part.dtype == torch.bool and part.ndim > 1)


def _as_lengths(trial: Trial, path: Path) -> Lengths | None:
    """A part tells the padding if the model ignores the steps that it rules out."""
    slot, part = trial.split.form.slots[0], pick(trial.batch, path)
    inputs = pick(trial.batch, slot.path)
    windows = slot.to_windows(inputs)
    width = windows.shape[1]
    is_mask = part[0].numel() == width and bool(((part == 0) | (part == 1)).all())
    if not is_mask and (part[0].numel() > 1 or (part != part.long()).any()):
        return None
    known = trial.split.padding.get(0)
    is_live = trial.change(slot.path, inputs.roll(1, 0)) > 0 or len(inputs) == 1
    # A count may be of the steps, or be the number of the last; a mask may mark either kind.
    for number in (0, 1):
        lengths = lengths_in(trial.batch, (path, False, number))
        if known is not None and np.array_equal(lengths, known.lengths[trial.rows.numpy()]):
            return path, known.is_left, number
        if not is_live or not 1 <= lengths.min() < width or lengths.max() > width:
            continue
        for is_left in (False, True):
            is_real = torch.arange(width) < torch.as_tensor(lengths)[:, None]
            is_real = (is_real.flip(1) if is_left else is_real)[:, :, None]
            if is_mask and not torch.equal(is_real[:, :, 0], part.reshape(-1, width) == number):
                continue
            # Another real step of the same row is a value that the model can take.
            stand_in = windows[:, -1:] if is_left else windows[:, :1]
            changed = slot.from_windows(torch.where(is_real, windows, stand_in), inputs)
            if trial.change(slot.path, changed) == 0 and _reads_far_end(trial, is_real, is_left):
                return path, is_left, number
    return None


def _reads_far_end(trial: Trial, is_real: Tensor, is_left: bool) -> bool:
    """A model that reads only the newest step ignores any supposed padding before it."""
    slot = trial.split.form.slots[0]
    inputs = pick(trial.batch, slot.path)
    windows = slot.to_windows(inputs)
    is_edge = is_real & ~is_real.roll(1 if is_left else -1, 1)
    is_edge &= is_real.sum(dim=1, keepdim=True) > 1
    stand_in = windows[:, -1:] if is_left else windows[:, :1]
    changed = slot.from_windows(torch.where(is_edge, stand_in, windows), inputs)
    return trial.change(slot.path, changed) > 0


def discover_codes(trial: Trial) -> tuple[int, ...]:
    """Columns of whole numbers that give no gradient, or at which the output jumps."""
    design = trial.split.design
    some = design.windows[design.rows[:: 1 + len(design) // 1024]]
    is_whole = (some == np.round(some)).all(axis=(0, 1))
    codes = set()
    for slot in trial.split.form.slots:
        places = [
            n for n, column in enumerate(slot.columns) if column != UNREAD and is_whole[column]
        ]
        if places:
            codes |= {slot.columns[place] for place in _codes_in(trial, slot, places)}
    return tuple(sorted(codes))


def _codes_in(trial: Trial, slot: Slot, places: list[int]) -> list[int]:
    gradient = trial.gradient(slot.path)
    if gradient is None:
        return places
    has_gradient = (slot.to_windows(gradient).nan_to_num() != 0).flatten(0, 1).any(dim=0)
    smooth = [place for place in places if has_gradient[place]]
    jumping = smooth if smooth and _jumps(trial, slot, smooth) else []
    jumping = [place for place in jumping if _jumps(trial, slot, [place])]
    return [place for place in places if place not in smooth or place in jumping]


def _jumps(trial: Trial, slot: Slot, places: list[int]) -> bool:
    part: Any = pick(trial.batch, slot.path)
    windows = slot.to_windows(part if part.is_floating_point() else part.float())
    where = torch.zeros(windows.shape[2], dtype=windows.dtype)
    where[places] = 1
    nudge = windows.abs().clamp(min=1) * 2 * torch.finfo(torch.float32).eps

    def change(by: Tensor | float) -> float:
        return trial.change(slot.path, slot.from_windows(windows + by * where, part))

    return max(change(nudge), change(-nudge)) > JUMP_SHARE * max(change(0.25), change(-0.25)) > 0
