"""River gauges and their graph, from the CausalRivers files or the Danube's."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from .covariates import data_folder, real_series

Edges = list[tuple[str, str]]
"""(upstream, downstream)."""


class _Attributes:
    """Stands in for a networkx class, and only receives its attributes."""


class _GraphReader(pickle.Unpickler):
    """A pickle can call whatever it names. This one is handed nothing but an empty class."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("networkx.classes."):
            return type(name, (_Attributes,), {})
        raise pickle.UnpicklingError(f"A river graph should not need {module}.{name}.")


def read_graph(path: Path) -> Edges:
    with path.open("rb") as file:
        successors = vars(_GraphReader(file).load())["_succ"]
    return [(str(up), str(down)) for up, downs in successors.items() for down in downs]


@cache
def river(name: str) -> tuple[pd.DataFrame, Edges]:
    """First differences of each gauge that varies, and the edges."""
    folder = data_folder() / name
    if name == "danube":
        edges = pd.read_csv(folder / "edges.csv")
        return real_series(name), list(edges.itertuples(index=False, name=None))
    if name == "flood":
        # A month long: the paper's 3-hour means would leave 250 rows.
        changes = real_series(name)
    else:
        levels = pd.read_csv(folder / f"rivers_ts_{name}.csv", index_col=0, parse_dates=True)
        levels = levels.resample("3h").mean().interpolate(limit_direction="both")
        changes = levels.diff().loc["2021-01-01":].iloc[:2400]
    return changes.loc[:, changes.std() > 1e-8], read_graph(folder / f"rivers_{name}.p")


@dataclass(frozen=True)
class Roles:
    """Gauges one and two steps upstream of a target, and those with no path to or from it."""

    direct: list[str]
    second: list[str]
    null: list[str]


def roles(target: str, edges: Edges, gauges: list[str]) -> Roles:
    def step(sources: set[str], pairs: Edges) -> set[str]:
        return {end for start, end in pairs if start in sources}

    upstream = [(down, up) for up, down in edges]
    related = {target}
    for pairs in (edges, upstream):
        reached = {target}
        while new := step(reached, pairs) - reached:
            reached |= new
        related |= reached
    direct = step({target}, upstream)
    parts = (direct, step(direct, upstream) - direct - {target}, set(gauges) - related)
    return Roles(*([gauge for gauge in gauges if gauge in part] for part in parts))
