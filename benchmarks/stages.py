"""Seconds in each stage of five epochs of SequenceModel, at n = 2,500, p = 300, m = 5.

A cell is the number of DDP processes, on the CPU with gloo. "long/" before it is 8,000 rows of
96 steps of 21 inputs instead. Every process fits the mirror for itself; the rest is shared out.
"""

from __future__ import annotations

import json
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest.mock import patch

from lightning.pytorch import Callback

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel, scan
from lightning_mirror.attribution.task import Task
from lightning_mirror.core.ranks import Ranks
from lightning_mirror.engine.run import Run
from lightning_mirror.mirrors.rows import MirroredRows
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import factor_design

from . import harness

SECONDS: Counter[str] = Counter()


def clocked(owner: Any, method: str, stage: str) -> Any:
    original = getattr(owner, method)

    def wrapper(*args: Any, **options: Any) -> Any:
        result, seconds = harness.timed(original, *args, **options)
        SECONDS[stage] += seconds
        return result

    return patch.object(owner, method, wrapper)


class Report(Callback):
    """Forked workers inherit the clocks, but cannot return what those read."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_start(self, *_: Any) -> None:
        SECONDS["training"] -= time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        SECONDS["training"] += time.perf_counter()

    def on_fit_end(self, trainer: Any, _: Any) -> None:
        if trainer.is_global_zero:
            self.path.write_text(json.dumps(SECONDS))


def repetition(cell: str, seed: int) -> harness.Scores:
    SECONDS.clear()
    harness.warm_up()
    kind, _, count = cell.rpartition("/")
    X, y, _ = factor_design(*((8000, 21, 96) if kind else ()), seed=seed)
    data = MirrorDataModule(X, y, batch_size=128 // int(count), seed=seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        quiet_lightning(),
        clocked(Run, "_fit", "mirror"),
        clocked(Run, "_refine", "G_j"),
        clocked(MirroredRows, "__init__", "decoys"),
        clocked(scan, "read_features", "scan"),
        clocked(Ranks, "led", "scan"),
        clocked(Task, "summed", "attribution"),
    ):
        report = Report(Path(folder, "seconds.json"))
        quiet_trainer(
            accelerator="cpu",
            devices=int(count),
            strategy="auto" if count == "1" else "ddp_fork",
            max_epochs=5,
            callbacks=[MirrorSelector(filename=None, verbose=False), report],
        ).fit(SequenceModel(data.n_features), datamodule=data)
        return {"default": json.loads(report.path.read_text())}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 3, ["2", "1", "long/2", "long/1"])
    harness.print_long(harness.run("stages", repetition, options))
