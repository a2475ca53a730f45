"""Rows from arrays, standardised, with a chronological validation split."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ...batches.form import Form, Slot
from ...batches.source import Serve
from ...batches.split import Split
from ...core.arguments import check_count
from ...core.seeds import derived_seed
from ...data.design import CONTROL, MIN_ROWS, Design
from ...data.padding import Padding, aligned, completed
from ...data.target import Target, as_target
from .. import tuning
from .hooked import HookedSource
from .serving import served_loader


class ArraySource(HookedSource):
    """``given`` and ``y`` have the rows in the order that they came in.

    For a table, ``by_first_rules`` makes a source of it as an earlier release read it. Once
    this source has ``become`` that one, ``former_width`` is the width that it had before.
    """

    target: Target
    by_first_rules: Callable[[str], ArraySource | None] | None = None
    former_width: int | None = None
    horizon = 1

    def __init__(
        self,
        given: Design,
        y: Any,
        *,
        task: str,
        is_flat: bool,
        has_labels: bool,
        is_ordered: bool,
        val_fraction: float,
        gap: int,
        batch_size: int | None,
        horizon: int = 1,
    ) -> None:
        self.given, self.task, self.is_flat = given, task, is_flat
        self.has_labels, self.is_ordered = has_labels, is_ordered
        self._padding: Padding | None = None
        self.val_fraction, self.gap = val_fraction, check_count("gap", gap, minimum=0)
        self.target, self.splits = as_target(y, len(given), task), {}
        self.horizon = max(horizon, self.target.values[0].size)
        self._batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self._designs: dict[str, tuple[Design, np.ndarray]] = {}
        self.training()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"splits": {}, "_designs": {}}

    def with_target(self, y: Any) -> ArraySource:
        other = self.twin()
        other.splits, other.target = {}, as_target(y, len(self.given), self.task)
        other.by_first_rules = None
        other.training()
        return other

    def become(self, other: ArraySource) -> None:
        """In place, since a selector may already hold this source."""
        kept = {"module": self.module, "_batch_size": self._batch_size, "by_first_rules": None}
        vars(self).update(vars(other) | kept, former_width=self.width())

    def width(self, has_gate: bool = True) -> int:
        """Of the model's input. Without a gate, a tested column comes twice."""
        is_twice = (self.given.feature_of != CONTROL) & (not has_gate)
        return len(is_twice) + int(is_twice.sum())

    def forget(self) -> None:
        self.splits, self._designs = {}, {}

    def training(self) -> Split:
        if not self.splits:
            self._designs = self._designs or self._divide()
            self.splits = self._with_targets()
        return self.splits["train"]

    def _divide(self) -> dict[str, tuple[Design, np.ndarray]]:
        """Each split's design, and which of the given rows it holds."""
        self._padding = None
        design = self.given if self.is_ordered else self._without_padding(self.given)
        design, order = self.reading.recipe.arranged(
            design,
            has_labels=self.has_labels,
            is_ordered=self.is_ordered,
            is_padded=self._padding is not None,
            horizon=self.horizon,
        )
        parts = chronological_split(design.series, self.val_fraction, self.gap)
        return {name: (design.subset(rows), order[rows]) for name, rows in parts.items()}

    def _without_padding(self, design: Design) -> Design:
        self._padding = padding = self.reading.recipe.find_padding(design.windows, design.rows)
        if padding is None:
            return design
        whole = aligned(design.windows[design.rows], padding, design.n_steps)
        return replace(
            design.rescaled(completed(whole, padding.lengths)),
            identity=design.fingerprint,
            notes=(*design.notes, padding.note),
        )

    def raw(self, name: str, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and targets of some rows of a split, as they were given."""
        given, dtype = self._designs[name][1][rows.numpy()], torch.get_default_dtype()
        inputs = torch.as_tensor(self.given.windows[self.given.rows[given]]).to(dtype)
        targets = torch.as_tensor(self.target.values[given])
        if not self.target.classes:
            targets = targets.squeeze(1).to(dtype)
        return inputs[:, 0] if self.is_flat else inputs, targets

    def target_scale(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.target.classes:
            return None
        training = self.target.values[self._designs["train"][1]]
        return training.mean(axis=0), training.std(axis=0)

    def _with_targets(self) -> dict[str, Split]:
        values, given = self.target.values, self.given
        training = values[self._designs["train"][1]]
        if (training == training[0]).all(axis=0).any():
            raise ValueError("The target is constant on the training rows; try val_fraction=0.")
        if (scale := self.target_scale()) is not None:
            values = ((values - scale[0]) / scale[1]).astype(np.float32)
            values = values[:, 0] if values.shape[1] == 1 else values
        axes = "features" if self.is_flat else "time, features"
        slot = Slot((0,), axes, tuple(range(len(given.columns))), n_steps=given.n_steps)  # type: ignore[arg-type]
        form, splits = Form((slot,), is_standardised=True), {}
        for name, (design, rows) in self._designs.items():
            targets = torch.as_tensor(values[rows])
            padding = {} if self._padding is None else {0: self._padding.of(rows)}
            splits[name] = Split(design, form, _Batches(targets), targets, padding)
        return splits

    @property
    def batch_size(self) -> int:
        if self._batch_size is not None:
            return self._batch_size
        n_rows = len(self.training().design)
        is_wide = len(self.given.feature_names) > tuning.WIDE_FEATURES
        n_steps = tuning.WIDE_STEPS_AN_EPOCH if is_wide else tuning.STEPS_AN_EPOCH
        is_long = n_rows >= tuning.LONG_SERIES_ROWS
        most = tuning.LONG_SERIES_BATCH if is_long else tuning.USUAL_BATCH
        return int(np.clip(n_rows // n_steps, tuning.SMALLEST_BATCH, most))

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self._batch_size = size

    def held_out(self) -> str | None:
        self.training()
        return "val" if "val" in self.splits else None

    def loaders(self, stage: str, seed: int, serve: Serve) -> Any:
        """Testing and prediction use the validation rows."""
        name = "train" if stage == "train" else self.held_out()
        if name is None:
            return []
        split, size = self.training() if name == "train" else self.splits[name], self.batch_size
        n_rows = len(split.design)
        plain = DataLoader(
            range(n_rows),  # type: ignore[arg-type, var-annotated]
            batch_size=size,
            shuffle=name == "train",
            # Rows are shuffled, so none is left out for good.
            drop_last=name == "train" and n_rows >= tuning.BATCHES_TO_DROP_LAST * size,
            collate_fn=lambda rows: split.read(torch.tensor(rows)),
            generator=torch.Generator().manual_seed(derived_seed(seed, "shuffle")),
        )
        return served_loader(plain, np.arange(n_rows), lambda batch, rows: serve(batch, rows, name))


def chronological_split(series: np.ndarray, fraction: float, gap: int) -> dict[str, np.ndarray]:
    """Hold out the last rows of each series, after a gap; or whole series, if they are short."""
    if not 0 <= fraction < 1:
        raise ValueError(f"val_fraction must be at least 0 and below 1; got {fraction!r}.")
    lengths = np.bincount(series)
    if np.median(lengths) * fraction < gap and len(lengths) * fraction >= 1:
        is_held = series >= round(len(lengths) * (1 - fraction))
        is_training = ~is_held
    else:
        rows_left = np.cumsum(lengths)[series] - np.arange(len(series))
        n_held = (lengths * fraction).astype(int)[series]
        is_held, is_training = rows_left <= n_held, (rows_left > n_held + gap) | (n_held == 0)
    if is_held.sum() < tuning.MIN_HELD_OUT_ROWS:
        return {"train": np.arange(len(series))}
    if is_training.sum() < MIN_ROWS:
        raise ValueError(
            f"Too few rows: the validation split and its gap of {gap} leave {is_training.sum()} "
            f"for training, and at least {MIN_ROWS} are needed. Lower val_fraction."
        )
    return {"train": np.flatnonzero(is_training), "val": np.flatnonzero(is_held)}


@dataclass(frozen=True)
class _Batches:
    targets: Tensor

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # The input is filled in later, in the type of this empty one.
        inputs, targets = torch.empty(0), self.targets[rows]
        return inputs, targets.to(inputs.dtype) if targets.is_floating_point() else targets
