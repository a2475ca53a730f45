"""Selection by decoys and the scan alone, with no network, at the scan's share of the level.

"forecasts" runs the six learned forecasts on one set of decoys, the real inputs taking turns by
seed. "mixed", "unrelated" and "long" are everyday tasks, and the four recordings go by their names.
All those are at q = 0.1; "danube" has ten drivers among 31 stations, at q = 0.2 with 6 decoys.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from lightning_mirror import MirrorDataModule, Selection
from lightning_mirror.core.ranks import ALONE
from lightning_mirror.engine.run import Run
from lightning_mirror.scan import scan
from lightning_mirror.selection.evidence import Evidence
from lightning_mirror.simulate import plant

from . import everyday_tasks, harness, learned_tasks
from .covariates import real_windows

N_DECOYS = 12
# Untouched training gives the scan this share of the level, and the held-out test the rest.
SHARE = 0.84


def decoys(X: np.ndarray, seed: int = 0, n_decoys: int = N_DECOYS, **options: Any) -> Run:
    """Decoys for all rows of X, which serve any number of targets. Options: MirrorDataModule's."""
    y = np.arange(len(X), dtype=np.float32)
    data = MirrorDataModule(X, y, seed=seed, n_decoys=n_decoys, val_fraction=0, **options)
    run = data.mirroring.run
    run.drawn(ALONE)
    return run


def evidence(run: Run, y: np.ndarray, weights: np.ndarray | None = None) -> Evidence:
    """The rows must be in time order. A whole-numbered ``y`` holds classes."""
    targets = torch.tensor(y)
    return scan(
        run.copies,
        run.design,
        targets,
        is_classes=not targets.is_floating_point(),
        codes=run.design.codes,
        seed=run.plan.seed,
        weights=None if weights is None else torch.tensor(weights),
    )


def selection(run: Run, found: Evidence, fdr: float = SHARE * 0.1) -> Selection:
    names = run.design.feature_names
    return Selection(found.statistics(), fdr=fdr, feature_names=names, n_decoys=run.plan.n_decoys)


def scan_only(
    X: np.ndarray,
    y: np.ndarray,
    *,
    fdr: float = SHARE * 0.1,
    seed: int = 0,
    weights: np.ndarray | None = None,
    **options: Any,
) -> Selection:
    """X is (rows, time, inputs), in time order. Options are those of ``decoys``."""
    run = decoys(X, seed, **options)
    return selection(run, evidence(run, y, weights), fdr)


def problems(cell: str, seed: int) -> Iterator[tuple[str, everyday_tasks.Task, Run]]:
    if cell == "forecasts":
        tasks = {kind: learned_tasks.make_task(kind, seed) for kind in learned_tasks.FORECASTS}
        run = decoys(tasks["swing"].X, seed)
        yield from ((kind, task, run) for kind, task in tasks.items())
    elif cell in learned_tasks.RECORDINGS:
        task = learned_tasks.make_task(cell, seed)
        yield cell, task, decoys(task.X, seed, series=range(len(task.X)))
    elif cell == "danube":
        X, y, truth = plant(real_windows(cell), noise=("independent", "ar1")[seed % 2], seed=seed)
        yield cell, everyday_tasks.Task(X, y, truth, [""] * len(truth)), decoys(X, seed, 6)
    else:
        task = everyday_tasks.make_task("any", cell, seed)
        yield cell, task, decoys(task.X, seed)


def repetition(cell: str, seed: int) -> harness.Scores:
    scores, level = {}, SHARE * (0.2 if cell == "danube" else 0.1)
    for kind, task, run in problems(cell, seed):
        run.copies(torch.arange(1))
        start = time.process_time()
        mask = selection(run, evidence(run, task.y), level).mask
        scores[kind] = everyday_tasks.score(mask, task) | {"seconds": time.process_time() - start}
    if len(scores) > 1:
        figures = [[one["FDR"], one["power"]] for one in scores.values()]
        scores["all"] = dict(zip(("FDR", "power"), np.mean(figures, axis=0).tolist(), strict=True))
    return scores


if __name__ == "__main__":
    options = harness.arguments(__doc__, 18, ["forecasts", "mixed", "unrelated", "danube"])
    harness.print_long(harness.run("scan_only", repetition, options))
