"""select_features with one part taken out, on the same tasks. A cell is TASK/PART.

"everyday" is the 18 planted tasks in turn, and "factor" the paper's design as printed, with a weak
signal; both at q = 0.1. The others, at q = 0.2, are where a part is meant to matter: series of
benchmarks.covariates, a product of three inputs, and Basel's real temperature.

Without the gate there is one decoy, and no scan. "learning" holds the gate where the scan put it.
Changes are paired with the run that has every part. That includes the distance weight, which the
default leaves out after a scan.
"""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from lightning_mirror import MirrorDataModule
from lightning_mirror.engine.run import Run
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.simulate import factor_design, plant, standardise, windows

from . import everyday_tasks, harness
from .covariates import LOOKBACK, REAL, awkward_series, real_series, real_windows

PATCHES: dict[str, dict[str, Any]] = {
    "scan": {"engine.run.Run._scan": lambda *_: None},
    "learning": {"engine.mixers.gate.Gate._learn": lambda *_: None},
    "volatility": {"mirrors.residuals.Volatility.__call__": lambda _, s: torch.ones_like(s)},
}
OPTIONS: dict[str, dict[str, Any]] = {"gate": {"gate": False}, "kernel": {"optimise_g": False}}
PARTS = ["nothing", "scan", "gate", "learning", "shortcuts"]
PARTS += ["volatility", "distance", "kernel"]
AIMED = {
    "returns": ("volatility",),
    "danube": ("volatility", "kernel"),
    "binary": ("scan",),
    "weather": ("distance", "kernel"),
    "basel": ("distance",),
    "triples": ("learning", "scan"),
}
SUITES = {task: [f"{task}/{part}" for part in PARTS] for task in ("everyday", "factor")}
SUITES |= {task: [f"{task}/{p}" for p in ("nothing", *parts)] for task, parts in AIMED.items()}
SUITES["aimed"] = [cell for task in AIMED for cell in SUITES[task]]


def problem(task: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    if task == "factor":
        return *factor_design(centred=False, seed=seed), 0.1
    if task == "basel":
        series = real_series("weather")
        return (
            real_windows("weather")[:-1],
            series["BASEL_temp_mean"].to_numpy()[LOOKBACK:],
            None,
            0.2,
        )
    if task == "triples":
        rng = np.random.default_rng([seed, 6])
        X, drivers = rng.standard_normal((4000, 2, 10)), rng.choice(10, 3, replace=False)
        y = X[:, -1, drivers].prod(axis=1) + 0.5 * rng.standard_normal(len(X))
        return X, y, np.isin(np.arange(10), drivers), 0.2
    if task in REAL:
        X = real_windows(task)
    else:
        X = windows(standardise(awkward_series(task, seed)), LOOKBACK)
    return *plant(X, noise="scaled" if task in ("returns", "danube") else "ar1", seed=seed), 0.2


def repetition(cell: str, seed: int) -> harness.Scores:
    task, part = cell.split("/")
    everyday = everyday_tasks.make_task("any", "mixed", seed) if task == "everyday" else None
    X, y, truth, level = (*everyday[:3], 0.1) if everyday else problem(task, seed)
    with ExitStack() as stack:
        patches = {} if part == "distance" else {"engine.explain._distances": Run.distances}
        for one in part.split("+"):
            patches |= PATCHES.get(one, {})
        for name, replacement in patches.items():
            stack.enter_context(patch(f"lightning_mirror.{name}", replacement))
        start = time.process_time()
        data = MirrorDataModule(X, y, seed=seed, **OPTIONS.get(part, {}))
        model = {"shortcuts": part != "shortcuts"}
        selection = fit_and_select(data, "gru", fdr=level, model_options=model)
        seconds = time.process_time() - start
    figures = {} if truth is None else harness.score(selection.mask, truth)
    figures |= {"selected": float(selection.mask.sum()), "skill": selection.diagnostics.skill}
    if everyday:
        figures["power"] = everyday_tasks.score(selection.mask, everyday)["power"]
    matrices = data.mirroring.run.refined.matrices.values()
    moved = [not torch.equal(g, torch.eye(len(g), dtype=g.dtype)) for g in matrices]
    return {part: figures | {"seconds": seconds, "G_j moved": float(np.mean(moved or [0]))}}


def with_changes(table: harness.Table) -> harness.Table:
    result: harness.Table = {}
    for (cell, part), figures in table.items():
        task = cell.split("/")[0]
        whole = table[f"{task}/nothing", "nothing"]
        result[task, f"without {part}"] = figures | {
            f"change in {name}": [a - b for a, b in zip(figures[name], whole[name], strict=False)]
            for name in (("FDR", "power") if "FDR" in figures else ("selected",))
            if part != "nothing"
        }
    return result


if __name__ == "__main__":
    options = harness.arguments(f"{__doc__} Suites: {', '.join(SUITES)}.", 18, ["everyday"])
    options.cells = [cell for name in options.cells for cell in SUITES.get(name, [name])]
    harness.print_long(with_changes(harness.run("ablation", repetition, options)))
