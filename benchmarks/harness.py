"""Running repetitions, keeping each as it ends, and printing tables of means."""

from __future__ import annotations

import argparse
import json
import math
import multiprocessing
import os
import platform
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

from lightning_mirror.core.progress import progress
from lightning_mirror.selection.threshold import false_discovery_proportion, power

RESULTS = Path(__file__).parent / "results"
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

Scores = dict[str, dict[str, float]]
"""The figures of one repetition, by method."""
Table = dict[tuple[str, str], dict[str, list[float]]]
"""Every repetition's figures, by (cell, method)."""


def arguments(description: str | None, runs: int, cells: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="repetitions a cell")
    parser.add_argument("--cells", nargs="+", default=list(cells), help="default: %(default)s")
    parser.add_argument("--first-seed", type=int, default=100, help="tuning used 0-49 and 1000 up")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--threads", type=int, default=1, help="threads a process")
    parser.add_argument("--data", default="../shared/data", help="see docs/measurements.md")
    parser.add_argument("--fresh", action="store_true", help="forget these cells' stored runs")
    parser.add_argument("--stored", action="store_true", help="print stored runs; run nothing")
    return parser.parse_args()


def run(name: str, repetition: Callable[[str, int], Scores], options: argparse.Namespace) -> Table:
    """Call ``repetition(cell, seed)`` for whatever is not yet in results/NAME.jsonl."""
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}")]
    if options.fresh:
        records = [record for record in records if record["cell"] not in options.cells]
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    done = {(record["cell"], record["seed"]): record["scores"] for record in records}
    seeds = range(options.first_seed, options.first_seed + options.runs)
    wanted = [(cell, seed) for seed in seeds for cell in options.cells]
    todo = [] if options.stored else [job for job in wanted if job not in done]

    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(options.threads)))
    os.environ["BENCHMARK_DATA"] = options.data
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        jobs = {pool.submit(_quietly, repetition, *job): job for job in todo}
        try:
            for count, future in enumerate(as_completed(jobs), 1):
                cell, seed = jobs[future]
                done[cell, seed] = scores = future.result()
                with path.open("a") as file:
                    file.write(json.dumps({"cell": cell, "seed": seed, "scores": scores}) + "\n")
                print(f"\r{name}: {count}/{len(todo)}", end="", file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"\n{hardware()}; {options.threads} thread(s) a run; mean ± standard error\n")

    table: Table = defaultdict(lambda: defaultdict(list))
    for cell in options.cells:
        for seed in seeds:
            for method, figures in done.get((cell, seed), {}).items():
                for figure, value in figures.items():
                    table[cell, method][figure].append(value)
    return table


def _quietly(repetition: Callable[[str, int], Scores], cell: str, seed: int) -> Scores:
    with warnings.catch_warnings(), progress(False):
        warnings.simplefilter("ignore")
        return repetition(cell, seed)


def score(selected: Any, truth: np.ndarray, **more: float) -> dict[str, float]:
    """FDR and power of a mask or a Selection, which also says whether it warned."""
    mask = getattr(selected, "mask", selected)
    figures = {"FDR": false_discovery_proportion(mask, truth), "power": power(mask, truth)}
    if hasattr(selected, "diagnostics"):
        figures["warned"] = float(any("constant" not in w for w in selected.diagnostics.warnings))
    return figures | more


def warm_up() -> None:
    """No import is timed, and the first optimiser imports much of torch."""
    import torch

    import lightning_mirror.plugin.runs  # noqa: F401

    torch.optim.Adam([torch.zeros(1, requires_grad=True)])


def timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*args, **kwargs)
    return result, time.perf_counter() - start


def mean_and_error(values: Sequence[float]) -> str:
    if not len(values):
        return ""
    mean = float(np.mean(values))
    digits = 3 if abs(mean) < 1.5 else 2 if abs(mean) < 10 else 1 if abs(mean) < 100 else 0
    if len(values) == 1:
        return f"{mean:.{digits}f}"
    return f"{mean:.{digits}f} ± {np.std(values, ddof=1) / math.sqrt(len(values)):.{digits}f}"


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def print_long(table: Table) -> None:
    """One line for each cell and method, with every figure."""
    figures = list(dict.fromkeys(figure for entry in table.values() for figure in entry))
    rows = [
        [*key, max(map(len, entry.values())), *(mean_and_error(entry.get(f, [])) for f in figures)]
        for key, entry in table.items()
    ]
    print_markdown(["cell", "method", "runs", *figures], rows)


def print_wide(table: Table, extra: dict[str, dict[str, str]] | None = None) -> None:
    """One line a cell, with "FDR / power" for each method, and columns of published figures."""
    cells, methods = (list(dict.fromkeys(key[part] for key in table)) for part in (0, 1))
    rows = []
    for cell in cells:
        entries = [table.get((cell, method), {}) for method in methods]
        pairs = [
            f"{mean_and_error(e['FDR'])} / {mean_and_error(e['power'])}" if e else ""
            for e in entries
        ]
        runs = max(len(entry.get("FDR", [])) for entry in entries)
        rows.append([cell, runs, *pairs, *(c.get(cell, "") for c in (extra or {}).values())])
    print_markdown(["cell", "runs", *methods, *(extra or {})], rows)


def hardware() -> str:
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"
