"""Selection by decoys and the scan alone, with no network."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from lightning_mirror import MirrorDataModule, Selection
from lightning_mirror.core.ranks import ALONE
from lightning_mirror.engine.run import Run
from lightning_mirror.scan import scan
from lightning_mirror.selection.evidence import Evidence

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
