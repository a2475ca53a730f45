"""Ten runs combined, at q = 0.2, by each rule.

"planted" scores FDR and power on the Danube with AR(1) noise. "basel" keeps the selections for
the real weather target, whose overlap between seeds is printed as a mean Jaccard index.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from lightning_mirror import MirrorDataModule, Selection, read_table
from lightning_mirror.core.seeds import derived_seed
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.selection.combine import COMBINERS
from lightning_mirror.selection.threshold import automatic_decoys

from . import harness
from .calibration import problem
from .covariates import data_folder

N_RUNS = 10


@cache
def basel() -> MirrorDataModule:
    table = read_table(data_folder() / "weather/weather.csv.gz")
    data = MirrorDataModule.from_series(
        table, target="BASEL_temp_mean", lookback=3, ignore=["MONTH"]
    )
    data.mirrored([0])
    return data


def repetition(cell: str, seed: int) -> harness.Scores:
    data, truth, _ = problem("danube/ar1", seed) if cell == "planted" else (basel(), None, None)
    seeds = [seed, *(derived_seed(seed, "run", number) for number in range(1, N_RUNS))]
    runs = [fit_and_select(data.redraw(one), "gru", fdr=0.2) for one in seeds]
    # Raw, so that the rules can be compared without training again.
    raw = {"statistics": [run.statistics.tolist() for run in runs]}
    return {"runs": raw | {"truth": None if truth is None else truth.tolist()}}


def summary(stored: dict[str, list[Any]]) -> dict[str, dict[str, list[float]]]:
    options = {"fdr": 0.2, "n_decoys": automatic_decoys(len(stored["statistics"][0][0]), 0.2)}
    repetitions = [[Selection(run, **options) for run in runs] for runs in stored["statistics"]]
    masks = {"one run": [runs[0].mask for runs in repetitions]}
    for rule in COMBINERS:
        masks[rule] = [Selection.combine(runs, method=rule).mask for runs in repetitions]
    figures = {}
    for rule, chosen in masks.items():
        figures[rule] = {"selected": [mask.sum() for mask in chosen]}
        if stored["truth"][0] is None:
            overlaps = [(a & b).sum() / max((a | b).sum(), 1) for a, b in combinations(chosen, 2)]
            figures[rule]["Jaccard"] = [np.mean(overlaps)]
        else:
            scores = list(map(harness.score, chosen, map(np.array, stored["truth"])))
            figures[rule] |= {name: [score[name] for score in scores] for name in scores[0]}
    return figures


if __name__ == "__main__":
    table = harness.run(
        "stability", repetition, harness.arguments(__doc__, 20, ["planted", "basel"])
    )
    harness.print_long(
        {
            (cell, rule): figures
            for (cell, _), stored in table.items()
            for rule, figures in summary(stored).items()
        }
    )
