"""The scan alone with one part switched off, paired with the whole scan on the same decoys.

The tasks are small (1,000 rows, 6 decoys, q = 0.2), and each part meets those that it is aimed at:
"everyday" has planted drivers among 8 real inputs, half the time without the target's own past, so
that the residuals are slow; "learned" takes five kinds of learned forecast in turn on 8 real
inputs; "danube" has ten drivers among 31 stations. Four parts do nothing there, and have tasks of
their own, with all rows and inputs: see ``aimed_task``. A task on which a part changed nothing is
not run again, and counts as no change. "used" is the share of tasks on which it did.
"""

from __future__ import annotations

import pkgutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from lightning_mirror.engine.run import Run
from lightning_mirror.simulate import autoregression, plant, standardise

from . import everyday_tasks, harness, lags, learned_tasks, scan_only
from .covariates import real_windows

ROWS, INPUTS, LOOKBACK, N_DECOYS, LEVEL = 1000, 8, 12, 6, 0.2 * scan_only.SHARE
KINDS = [kind for kind in learned_tasks.FORECASTS if kind != "later"]
AIMED = ("far", "drift", "clean", "sums")


class Part(NamedTuple):
    """``off(original, *args)`` replaces the function ``name``. The part was used if
    ``used(result, *args)`` held for a call of ``watched``, which is by default that function."""

    cells: str
    name: str
    off: Callable[..., Any]
    used: Callable[..., Any] = lambda result, *_: result
    watched: str = ""


def _merged(original: Callable[..., Any], search: Any) -> bool:
    count = len(search.model.slots)
    original(search)
    return len(search.model.slots) < count


def _without_sizes(original: Callable[..., Any], *args: Any) -> Any:
    feature = original(*args)
    feature.views[:, feature.size + len(feature.broad) :] = 0
    return feature


def _without_innovations(original: Callable[..., Any], *args: Any) -> Any:
    moments = original(*args)
    return moments._replace(ar_slope=0 * moments.ar_slope)


def _unchanged(_: Any, term: Any, *__: Any) -> Any:
    return term


def _changed(result: Any, term: Any, *_: Any) -> bool:
    return result is not term


def _adds(test: Callable[[Any], Any]) -> dict[str, Any]:
    return {"used": lambda _, __, slot: test(slot.term), "watched": "model.Model.add"}


def _multiplies(count: int) -> dict[str, Any]:
    return {"used": lambda _, __, p: len(p.factors) >= count, "watched": "model.Model.add_product"}


PARTS = {
    "Gibbs averaging": Part("danube", "output.average", lambda *_: {}),
    "whitened search": Part("everyday", "output._is_slow", lambda *_: False),
    "recovery of lost terms": Part("far", "output._recovered", lambda *_: {}),
    "innovations": Part(
        "drift", "screen._moments", _without_innovations, **_adds(lambda t: t.filter.min() < 0)
    ),
    "inflation": Part("everyday", "regression.PartialFit.inflation", lambda *_: 1.0),
    "merging": Part("clean", "search.Search._merge", lambda *_: None),
    "swaps": Part("everyday", "search.Search._alternative", lambda *_: None),
    "free filters": Part("everyday", "terms._with_free_filter", _unchanged, _changed),
    "products": Part("everyday", "search.choose_parents", lambda *_: [], **_multiplies(2)),
    "third factors": Part("learned", "products._pairs", lambda *_: [], **_multiplies(3)),
    "varying delays": Part("learned", "products._delay_slots", lambda *_: [], **_multiplies(2)),
    "inner curves": Part("sums", "terms._with_inner_curve", _unchanged, _changed),
    "sizes of changes": Part(
        "learned",
        "sample._feature",
        _without_sizes,
        **_adds(lambda t: t.series.of_changes and not t.series.other),
    ),
    "co-movement": Part(
        "learned", "search.comovement_terms", lambda *_: [], **_adds(lambda t: t.series.other)
    ),
}


@cache
def danube() -> tuple[np.ndarray, Run]:
    X = real_windows("danube")[:ROWS]
    return X, scan_only.decoys(X, n_decoys=N_DECOYS)


def aimed_task(cell: str, seed: int) -> everyday_tasks.Task:
    """The target of "far" is one step, 12 ahead. "clean" has little noise. "drift" adds slow noise
    to the effects, beside the own past. "sums" takes a curve at each lag before it adds them up."""
    name, response = everyday_tasks.settled("any", "mixed", seed)
    if cell == "far":
        task = everyday_tasks.planted_task(name, response, seed, horizon=12)
        return task._replace(y=task.y[:, -1])
    if cell == "clean":
        return lags.planted(seed, noise=0.1).task
    rng, inputs = np.random.default_rng(seed), everyday_tasks.real_inputs(name)
    drivers = rng.choice(everyday_tasks._distinct_columns(inputs), 3, replace=False)
    weights = np.r_[0, np.ones(12 if cell == "sums" else 1)]
    curves = [everyday_tasks._random_curve(inputs.iloc[:, j].to_numpy(), rng) for j in drivers]
    signal = everyday_tasks._unit(everyday_tasks._filtered(sum(curves), weights))
    truth, noise = np.isin(range(inputs.shape[1]), drivers), rng.standard_normal((len(inputs), 1))
    if cell == "sums":
        return everyday_tasks._forecast(inputs, signal + 0.3 * noise[:, 0], truth, 24, 1)
    target = signal + 3 * standardise(autoregression(noise, 0.95))[:, 0]
    inputs = inputs.assign(**{everyday_tasks.OWN_PAST: target})
    return everyday_tasks._forecast(inputs, target, np.r_[truth, True], 24, 1)


def problem(cell: str, seed: int) -> tuple[np.ndarray, np.ndarray, Run]:
    if cell in AIMED:
        X, y, truth, _ = aimed_task(cell, seed)
        return y, truth, scan_only.decoys(X, seed, N_DECOYS)
    if cell == "danube":
        X, run = danube()
        return *plant(X, noise=("independent", "ar1")[seed % 2], seed=seed)[1:], run
    rng, (name, response) = (
        np.random.default_rng(seed),
        everyday_tasks.settled("any", "mixed", seed),
    )
    if cell == "learned":
        series = everyday_tasks.real_inputs(name).sample(INPUTS, axis=1, random_state=rng)
        X, y, truth, _ = learned_tasks.forecast_task(
            KINDS[seed % 5], seed, series.to_numpy(np.float32), [], LOOKBACK
        )
    else:
        X, y, truth, _ = everyday_tasks.planted_task(name, response, seed, lookback=LOOKBACK)
        n_inputs = len(truth) - seed // 18 % 2
        kept = np.sort(np.argsort(rng.random(n_inputs) - truth[:n_inputs])[:INPUTS])
        X, truth = X[:, :, kept], truth[kept]
    return y[:ROWS], truth, scan_only.decoys(X[:ROWS], seed, N_DECOYS)


def wrapped(name: str, wrapper: Callable[..., Any]) -> Any:
    """A patch that calls ``wrapper(original, *args)`` in place of a function of the scan."""
    path = f"lightning_mirror.scan.{name}"
    original = pkgutil.resolve_name(path)
    return patch(path, lambda *args: wrapper(original, *args))


def repetition(cell: str, seed: int) -> harness.Scores:
    y, truth, run = problem(cell, seed)
    parts = {label: part for label, part in PARTS.items() if cell in part.cells}
    used: set[str] = set()

    def score() -> dict[str, float]:
        start = time.process_time()
        mask = scan_only.selection(run, scan_only.evidence(run, y), LEVEL).mask
        return harness.score(mask, truth, seconds=time.process_time() - start)

    def watcher(label: str) -> Callable[..., Any]:
        def watch(original: Callable[..., Any], *args: Any) -> Any:
            result = _merged(original, *args) if label == "merging" else original(*args)
            used.update([label] if parts[label].used(result, *args) else [])
            return result

        return watch

    with ExitStack() as stack:
        for label, part in parts.items():
            stack.enter_context(wrapped(part.watched or part.name, watcher(label)))
        whole = score()
    scores = {"whole scan": whole}
    for label, part in parts.items():
        with wrapped(part.name, part.off):
            figures = score() if label in used else whole
        changes = {f"change in {name}": figures[name] - whole[name] for name in ("FDR", "power")}
        scores[f"without {label}"] = changes | {"used": float(label in used)}
    return scores


if __name__ == "__main__":
    options = harness.arguments(__doc__, 100, ["everyday", "learned", "danube", *AIMED])
    harness.print_long(harness.run("scan_parts", repetition, options))
