"""At which lags the selected inputs act, at q = 0.1. A cell is a path, or path/variant.

Paths: "scan" selects by decoys and the scan alone, "linear" by the linear path, "told" is given
the true inputs, and "pcmci" needs the "peers" extra. Seeds take turns over the six data sets and
over delayed, spread and two-delay effects. For the variants see ``VARIANTS``: the linear
path is meant for "straight", and warns on the curved effects of the others.

"false" is the share of ranges that hold no true lag, those of wrongly selected inputs included.
"misplaced" is that share for the drivers' ranges alone. A single delay is "located" if a range of
at most three steps holds it, and a missed driver counts as not located.
"""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.stats import false_discovery_control

from lightning_mirror import GroupGaussianMirror, Selection
from lightning_mirror.data.design import make_design
from lightning_mirror.lags import with_lags
from lightning_mirror.lags.posterior import runs_of

from . import everyday_tasks as tasks
from . import harness, scan_only
from .everyday_peers import pcmci_p_values

LEVEL = 0.1
NARROW = 3
RESPONSES = ("delay", "spread", "two delays")
VARIANTS: dict[str, dict[str, Any]] = {
    "": {},
    "straight": {"is_curved": False},
    "pairs": {"response": "pairs"},
    "faint": {"noise": 4.0},
    "clean": {"noise": 0.1},
    "slow-noise": {"has_own_past": False},
    "long": {"lookback": 336},
}
Lags = dict[str, tuple[tuple[int, int], ...]]


class Planted(NamedTuple):
    """``acts`` is (inputs, lags), lag 0 first. ``responses`` has the kind of each driver."""

    task: tasks.Task
    acts: np.ndarray
    responses: dict[int, str]


def planted(
    seed: int,
    response: str | None = None,
    noise: float = 1.0,
    has_own_past: bool = True,
    lookback: int = 24,
    is_curved: bool = True,
) -> Planted:
    """As ``everyday_tasks.planted_task``, but a spread effect ends, so that a range can miss it.

    The target is an AR(1) filter of effects and noise. Given its own past at lag 0, which is an
    input, it depends on the planted lags alone. Without its own past, only the noise is filtered.
    """
    rng, inputs = np.random.default_rng(seed), tasks.real_inputs(tasks.SETS[seed % len(tasks.SETS)])
    response = response or RESPONSES[seed // len(tasks.SETS) % len(RESPONSES)]
    drivers = rng.choice(tasks._distinct_columns(inputs), rng.integers(1, 6), replace=False)
    acts, effects = np.zeros((inputs.shape[1] + has_own_past, lookback), bool), []

    def curved(values: np.ndarray) -> np.ndarray:
        return tasks._random_curve(values, rng) if is_curved else values

    for driver in drivers:
        values, weights = inputs.iloc[:, driver].to_numpy(), np.zeros(lookback)
        if response == "spread":
            first, width = rng.integers(lookback // 2), rng.integers(4, lookback // 2)
            fading = rng.uniform(0.7, 1) ** np.arange(width)
            weights[first : first + width] = fading * rng.uniform(0.3, 1, width)
            effect = curved(tasks._filtered(values, np.r_[0, weights]))
        else:
            lags = rng.choice(lookback - 4, 2 if response == "two delays" else 1, replace=False)
            weights[lags], curve, effect = 1, curved(values), 0
            for lag in lags:
                effect = effect + rng.uniform(0.6, 1) * np.roll(curve, lag + 1)
                curve = curved(values) if rng.random() < 0.5 else curve
        acts[driver] = weights > 0
        effects.append(tasks._unit(effect))
    if response == "pairs":
        products = [
            np.tanh(a) * np.tanh(b) for a, b in zip(effects[::2], effects[1::2], strict=False)
        ]
        effects = [*map(tasks._unit, products), *effects[2 * len(products) :]]
    signal, shocks = tasks._unit(sum(effects)), rng.standard_t(6, len(inputs))
    memory = [1, -rng.uniform(0.5, 0.95)]
    if has_own_past:
        target = tasks._unit(lfilter([1], memory, signal + noise * tasks._unit(shocks)))
        inputs, acts[-1, 0] = inputs.assign(**{tasks.OWN_PAST: target}), True
    else:
        target = signal + noise * tasks._unit(lfilter([1], memory, shocks))
    task = tasks._forecast(inputs.iloc[lookback:], target[lookback:], acts.any(axis=1), lookback, 1)
    return Planted(task, acts, dict.fromkeys(drivers.tolist(), response))


def timed_lags(selection: Selection, design: Any, task: tasks.Task) -> tuple[Lags, float]:
    start = time.process_time()
    selection = selection.replace(effects=np.zeros((len(task.names), task.X.shape[1])))
    return with_lags(selection, design, task.y).lags, time.process_time() - start


def by_scan(task: tasks.Task, seed: int) -> tuple[Lags, float]:
    run = scan_only.decoys(task.X, seed, feature_names=task.names)
    chosen = scan_only.selection(run, scan_only.evidence(run, task.y))
    return timed_lags(chosen.replace(fdr=LEVEL, q_values=1.0 - chosen.mask), run.design, task)


def when_told(task: tasks.Task, seed: int) -> tuple[Lags, float]:
    chosen = Selection(1.0 * task.truth, q_values=1.0 - task.truth, feature_names=task.names)
    return timed_lags(chosen, make_design(task.X, feature_names=task.names), task)


def by_linear_path(task: tasks.Task, seed: int) -> tuple[Lags, float]:
    start, path = time.process_time(), GroupGaussianMirror(LEVEL, holdout=False, random_state=seed)
    lags = path.fit(task.X, task.y, feature_names=task.names).selection_.lags
    return lags, time.process_time() - start


def by_pcmci(task: tasks.Task, seed: int) -> tuple[Lags, float]:
    """BH over all links into the target. Adjacent lags make one range, as ours do."""
    start, p_values = time.process_time(), pcmci_p_values(task)
    is_link = (false_discovery_control(p_values.ravel()) <= LEVEL).reshape(p_values.shape)
    lags = {name: runs_of(row) for name, row in zip(task.names, is_link, strict=True) if row.any()}
    return lags, time.process_time() - start


PATHS = {"scan": by_scan, "told": when_told, "linear": by_linear_path, "pcmci": by_pcmci}


def counts(lags: Lags, truth: Planted) -> dict[str, list[float]]:
    """For each figure, what it counts and what that is a share of."""
    figures: dict[str, list[float]] = {}

    def count(figure: str, value: float) -> None:
        total, number = figures.get(figure, (0, 0))
        figures[figure] = [total + float(value), number + 1]

    for j, name in enumerate(truth.task.names):
        ranges, acts, response = lags.get(name, ()), truth.acts[j], truth.responses.get(j)
        hits = [(a, b) for a, b in ranges if acts[a : b + 1].any()]
        for span in ranges:
            count("false", span not in hits)
            if response:
                count("misplaced", span not in hits)
        found = [any(a <= lag <= b < a + NARROW for a, b in hits) for lag in np.flatnonzero(acts)]
        if response in ("delay", "pairs"):
            count("located", found[0])
            if ranges:
                count("located, of selected", found[0])
        elif response == "two delays":
            count(
                "both of two delays held",
                len(hits) == 2 or any(acts[a : b + 1].sum() == 2 for a, b in hits),
            )
            count("two ranges", len(hits) == 2)
        elif response == "spread" and ranges:
            count("steps claimed of a spread", sum(b - a + 1 for a, b in ranges))
    return figures


def repetition(cell: str, seed: int) -> dict[str, Any]:
    path, _, variant = cell.partition("/")
    truth = planted(seed, **VARIANTS[variant])
    lags, seconds = PATHS[path](truth.task, seed)
    return {"counts": counts(lags, truth) | {"seconds": [seconds, 1]}}


def pooled(pairs: list[list[float]]) -> str:
    """A ratio of sums over the runs, with the standard error of a ratio."""
    totals, numbers = np.transpose(pairs)
    ratio = totals.sum() / numbers.sum()
    error = np.linalg.norm(totals - ratio * numbers) / numbers.sum()
    return f"{ratio:.3f} ± {error:.3f} (of {numbers.sum():.0f})"


if __name__ == "__main__":
    table = harness.run("lags", repetition, harness.arguments(__doc__, 100, ["scan", "linear"]))
    names = list(dict.fromkeys(figure for entry in table.values() for figure in entry))
    harness.print_markdown(
        ["cell", *names],
        [
            [cell, *(pooled(entry[name]) if name in entry else "" for name in names)]
            for (cell, _), entry in table.items()
        ],
    )
