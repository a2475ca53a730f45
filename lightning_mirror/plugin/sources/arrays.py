"""Rows from arrays, standardised, with a chronological validation split."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ...core.arguments import check_count
from ...core.seeds import derived_seed
from ...data.design import MIN_ROWS, Design
from ...data.target import Target
from ...engine.batches import InputForm, RowBatch
from ...engine.gate import FEW_FEATURES
from ...engine.source import Source, Split

MIN_HELD_OUT_ROWS = 10
# At least this many, so that a small data set still trains in 20 epochs. A wide model takes the
# second figure: its steps cost more, and its gates move faster.
STEPS_AN_EPOCH = (24, 16)


class ArraySource(Source):
    def __init__(
        self,
        design: Design,
        target: Target,
        *,
        is_flat: bool,
        val_fraction: float,
        gap: int,
        batch_size: int | None,
    ) -> None:
        self.design, self.is_flat = design, is_flat
        gap = check_count("gap", gap, minimum=0)
        self.rows = chronological_split(design.series, val_fraction, gap)
        n_train = len(self.rows["train"])
        n_steps = STEPS_AN_EPOCH[len(design.feature_names) > FEW_FEATURES]
        default = int(np.clip(n_train // n_steps, 8, 128 if n_train < 50_000 else 256))
        self.batch_size = default if batch_size is None else check_count("batch_size", batch_size)
        self.set_target(target)

    def set_target(self, target: Target) -> None:
        self.target = target
        values, training = target.values, target.values[self.rows["train"]]
        if (training == training[0]).all(axis=0).any():
            raise ValueError("The target is constant on the training rows; try val_fraction=0.")
        if not target.classes:
            values = ((values - training.mean(axis=0)) / training.std(axis=0)).astype(np.float32)
            values = values[:, 0] if values.shape[1] == 1 else values
        form = InputForm((0,), self.is_flat, is_standardised=True)
        self.splits = {
            name: Split(self.design.subset(rows), form, _Targets(torch.as_tensor(values[rows])))
            for name, rows in self.rows.items()
        }

    def training(self) -> Split:
        return self.splits["train"]

    def held_out(self) -> str | None:
        return "val" if "val" in self.splits else None

    def setup(self, stage: str, trainer: Any) -> None:
        """Everything was done on construction."""

    def loaders(self, stage: str, seed: int) -> Any:
        """Testing and prediction use the validation rows."""
        name = "train" if stage == "train" else self.held_out()
        if name is None:
            return []
        rows = _Rows(self.splits[name], name)
        is_training = name == "train"
        return DataLoader(
            rows,
            batch_size=self.batch_size,
            shuffle=is_training,
            # Rows are shuffled, so none is left out for good, and a tiny last batch is noisy.
            drop_last=is_training and len(rows) >= 16 * self.batch_size,
            collate_fn=rows.collate,
            generator=torch.Generator().manual_seed(derived_seed(seed, "shuffle")),
        )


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
    if is_held.sum() < MIN_HELD_OUT_ROWS:
        return {"train": np.arange(len(series))}
    if is_training.sum() < MIN_ROWS:
        raise ValueError(
            f"Too few rows: the validation split and its gap of {gap} leave {is_training.sum()} "
            f"for training, and at least {MIN_ROWS} are needed. Lower val_fraction."
        )
    return {"train": np.flatnonzero(is_training), "val": np.flatnonzero(is_held)}


@dataclass(frozen=True)
class _Targets:
    values: Tensor

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        # The empty input is filled in later, in the type that the Trainer has cast it to.
        return torch.empty(0, dtype=torch.float32), self.values[rows]


class _Rows(Dataset[int]):
    def __init__(self, split: Split, name: str) -> None:
        self.split, self.name = split, name

    def __len__(self) -> int:
        return len(self.split.design)

    def __getitem__(self, row: int) -> int:
        return row

    def collate(self, rows: list[int]) -> RowBatch:
        numbers = torch.tensor(rows)
        return RowBatch(self.split.read(numbers), numbers, self.name)
