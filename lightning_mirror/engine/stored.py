"""A run as plain values and tensors, for checkpoints. The seed and G_j rebuild its decoys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from ..batches.reading import Reading
from ..frozen import first_gate, recipes
from ..mirrors.kernel import Refined
from .decoys import Plan
from .options import MirrorOptions
from .run import Run

STATE_VERSION = 2
State = Mapping[str, Any]


def state_of(run: Run) -> dict[str, Any]:
    plan, refined = run.plan, run.refined
    return {
        "version": STATE_VERSION,
        "seed": plan.seed,
        "fingerprint": plan.fingerprint,
        "reading": plan.reading.plain(),
        "options": plan.options.plain(),
        "features": list(plan.features),
        "gate": run.mixer.state() | {"is_started": run.is_started},
        "perturbations": {j: g.clone() for j, g in refined.matrices.items()} if refined else {},
        "doubts": run.doubts,
        "curves": dict(refined.curves) if refined else {},
    }


def reading_of(state: State) -> Reading:
    if state["version"] > STATE_VERSION:
        raise ValueError(recipes.NEWER)
    return recipes.reading_of(state)


def check_against(state: State, plan: Plan, asked: MirrorOptions) -> None:
    """Refuse a checkpoint whose decoys ``plan`` would not rebuild, or that was asked otherwise."""
    if state["fingerprint"] != plan.fingerprint:
        raise ValueError(
            "The training data has changed since this checkpoint was saved, so its mirrors "
            "cannot be rebuilt. Use the original data (seed any random split), or train afresh."
        )
    saved = state["options"] | {"groups and controls": state["features"]}
    now = asked.plain() | {"groups and controls": list(plan.features)}
    del now["sparsity"]
    if changed := [name for name in now if now[name] not in (saved[name], "auto")]:
        raise ValueError(
            f"This checkpoint was trained with other settings of {', '.join(changed)}. "
            "Build the datamodule as it was then, or train afresh."
        )


def refined_of(state: State) -> Refined | None:
    matrices = {feature: matrix.cpu() for feature, matrix in state["perturbations"].items()}
    return Refined(matrices, state["curves"]) if matrices else None


def restore_mixer(run: Run, state: State) -> None:
    with torch.inference_mode(False):
        first_gate.restore(run.mixer, state["gate"])
    run.doubts = state.get("doubts", ())
    run.is_started = state["gate"].get("is_started", True)
