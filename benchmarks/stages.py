"""Seconds in each stage of the default run, at n = 2,500, p = 300, m = 5.

A cell is the number of DDP processes, on the CPU with gloo. The kernel objective and the
attribution are sharded; every process fits the mirror for itself.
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

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.attribution.task import Task
from lightning_mirror.engine.run import Run
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import factor_design

from . import harness

SECONDS: Counter[str] = Counter()


def clocked(owner: type, method: str, stage: str) -> Any:
    original = getattr(owner, method)

    def wrapper(*args: Any) -> Any:
        result, seconds = harness.timed(original, *args)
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
    data = MirrorDataModule(*factor_design(seed=seed)[:2], batch_size=128 // int(cell), seed=seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        quiet_lightning(),
        clocked(Run, "drawn", "all mirrors"),
        clocked(Run, "_refine", "of which G_j"),
        clocked(Task, "summed", "attribution"),
    ):
        report = Report(Path(folder, "seconds.json"))
        quiet_trainer(
            accelerator="cpu",
            devices=int(cell),
            strategy="auto" if cell == "1" else "ddp_fork",
            max_epochs=20,
            callbacks=[MirrorSelector(filename=None, verbose=False), report],
        ).fit(SequenceModel(data.n_features), datamodule=data)
        return {"default": json.loads(report.path.read_text())}


if __name__ == "__main__":
    harness.print_long(harness.run("stages", repetition, harness.arguments(__doc__, 3, ["2", "1"])))
