"""Drivers that have twins, at q = 0.1, and how far two runs agree on Basel, at q = 0.2.

A twin cell is path/correlation, for the paths "scan" (decoys and the scan alone) and "linear".
It takes the tasks of benchmarks.lags, with straight effects for the linear path, and gives a twin
to every driver and to one input that does not matter. "FDR" is over names and families together.
"covered" is the share of drivers that are in either, and "named" the share selected by name.

"basel/scan", "basel/linear" and "basel/mirrored" (the default network) keep what is selected for
the real weather target. The overlap is the mean Jaccard index over all pairs of seeds.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from lightning_mirror import GroupGaussianMirror, Selection
from lightning_mirror.batches.question import Question
from lightning_mirror.core.ranks import ALONE
from lightning_mirror.data.overview import claimable_families, describe, with_families
from lightning_mirror.engine.families import find_families
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.selection.threshold import automatic_decoys
from lightning_mirror.simulate import standardise, windows

from . import everyday_tasks as tasks
from . import harness, scan_only
from .lags import planted
from .stability import basel

CORRELATIONS = (0.95, 0.99, 0.999)


def twin_task(seed: int, correlation: float, is_curved: bool) -> tasks.Task:
    """A twin is its column plus noise, which is white or slow."""
    task, rng = planted(seed, is_curved=is_curved).task, np.random.default_rng([seed, 1])
    series = np.concatenate([task.X[:, 0], task.X[-1, 1:]])
    columns = [*np.flatnonzero(task.truth[:-1]), rng.choice(np.flatnonzero(~task.truth))]
    noise = rng.standard_normal((len(series), len(columns)))
    noise = standardise(lfilter([1], [1, -rng.choice([0, 0.9])], noise, axis=0))
    twins = correlation * standardise(series[:, columns]) + np.sqrt(1 - correlation**2) * noise
    return tasks.Task(
        windows(np.c_[series, twins].astype(np.float32), task.X.shape[1]),
        task.y,
        np.r_[task.truth, np.zeros(len(columns), bool)],
        [*task.names, *(f"twin of {task.names[column]}" for column in columns)],
    )


def by_scan(X: np.ndarray, y: np.ndarray, names: list[str], fdr: float, seed: int) -> Selection:
    """As untouched training selects, but for the held-out test."""
    n_decoys = automatic_decoys(len(names), fdr, held_out=True)
    run = scan_only.decoys(X, seed, n_decoys, feature_names=names)
    evidence = scan_only.evidence(run, y)
    claims = find_families(run, Question.of(torch.tensor(y)), evidence, fdr, ALONE)
    found = scan_only.selection(run, evidence, fdr)
    return with_families(
        found.replace(p_values=np.ones(len(found.mask)), **describe(run.design)), claims
    )


def by_linear_path(
    X: np.ndarray, y: np.ndarray, names: list[str], fdr: float, seed: int
) -> Selection:
    path = GroupGaussianMirror(fdr, holdout=False, random_state=seed)
    return path.fit(X, y, feature_names=names).selection_


PATHS = {"scan": by_scan, "linear": by_linear_path}


def twin_scores(path: str, correlation: float, seed: int) -> dict[str, float]:
    task = twin_task(seed, correlation, is_curved=path != "linear")
    found = PATHS[path](task.X, task.y, task.names, 0.1, seed)
    true = set(np.array(task.names)[task.truth])
    claims = [*((name,) for name in found.names), *found.selected_families]
    # A function of time is a control, which is kept and not tested.
    drivers = true - {tasks.OWN_PAST, *found.untested}
    scores = {
        "FDR": sum(map(true.isdisjoint, claims)) / max(len(claims), 1),
        "families": len(found.selected_families),
    }
    if drivers:
        scores["covered"] = len(drivers & {name for c in claims for name in c}) / len(drivers)
        scores["named"] = len(drivers & set(found.names)) / len(drivers)
    if found.selected_families:
        scores["family size"] = float(np.mean(list(map(len, found.selected_families))))
    return scores


@cache
def basel_families() -> dict[str, str]:
    """For each member of a family, the first member."""
    design = basel().mirroring.source.training().design
    names = design.feature_names
    return {names[j]: names[family[0]] for family in claimable_families(design) for j in family}


def basel_lists(path: str, seed: int) -> dict[str, list[str]]:
    if path == "mirrored":
        found = fit_and_select(basel().redraw(seed), "gru", fdr=0.2)
    else:
        split = basel().mirroring.source.training()
        X, y = split.design.windows[split.design.rows], split.targets.numpy().ravel()
        found = PATHS[path](X, y, list(split.design.columns), 0.2, seed)
    kept = np.array(found.feature_names)[found.kept].tolist()
    return {
        "names": found.names,
        "a family as one": sorted({basel_families().get(name, name) for name in kept}),
    }


def repetition(cell: str, seed: int) -> dict[str, Any]:
    first, second = cell.split("/")
    if first == "basel":
        return {"lists": basel_lists(second, seed)}
    return {"twins": twin_scores(first, float(second), seed)}


def agreement(lists: list[list[str]]) -> list[object]:
    """The standard error of the overlap is that of a U statistic (Hoeffding 1948)."""
    overlaps = np.full((len(lists), len(lists)), np.nan)
    for (i, a), (j, b) in combinations(enumerate(map(set, lists)), 2):
        overlaps[i, j] = overlaps[j, i] = len(a & b) / max(len(a | b), 1)
    means = np.nanmean(overlaps, axis=1)
    sizes = [len(one) for one in lists]
    overlap = f"{means.mean():.2f} ± {2 * means.std() / np.sqrt(len(means)):.2f}"
    return [len(lists), harness.mean_and_error(sizes), sizes.count(0), overlap]


if __name__ == "__main__":
    cells = [f"{path}/{correlation}" for path in PATHS for correlation in CORRELATIONS]
    table = harness.run("families", repetition, harness.arguments(__doc__, 30, cells))
    harness.print_long({key: entry for key, entry in table.items() if key[1] == "twins"})
    harness.print_markdown(
        ["cell", "counting", "runs", "selected", "empty runs", "overlap"],
        [
            [cell, counting, *agreement(lists)]
            for (cell, kind), entry in table.items()
            for counting, lists in entry.items()
            if kind == "lists"
        ],
    )
