"""Ten runs combined, at q = 0.2, by each rule.

"planted" scores FDR and power on the Danube with AR(1) noise. "basel" keeps the selections for
the real weather target, whose overlap between seeds is printed as a mean Jaccard index.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np

from lightning_mirror import MirrorDataModule, Selection, read_table
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.selection.arguments import derived_seed
from lightning_mirror.selection.combine import COMBINERS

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
    selections = {"one run": runs[0]} | {m: Selection.combine(runs, method=m) for m in COMBINERS}
    if truth is not None:
        return {method: harness.score(s.mask, truth) for method, s in selections.items()}
    return {method: {"names": s.names} for method, s in selections.items()}


if __name__ == "__main__":
    table = harness.run(
        "stability", repetition, harness.arguments(__doc__, 20, ["planted", "basel"])
    )
    for figures in table.values():
        if sets := [set(names) for names in figures.pop("names", [])]:
            figures["selected"] = [len(names) for names in sets]
            overlaps = [len(a & b) / max(len(a | b), 1) for a, b in combinations(sets, 2)]
            figures["Jaccard"] = [np.mean(overlaps)]
    harness.print_long(table)
