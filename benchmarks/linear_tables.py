"""The paper's two linear tables, at q = 0.1. A cell is DESIGN/P/BETWEEN/WITHIN.

DESIGN is "ar", "block", or "free" for "ar" with an independent coefficient for each lag.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from lightning_mirror.data.design import Design, make_design
from lightning_mirror.linear.options import Options
from lightning_mirror.linear.procedure import LinearFit
from lightning_mirror.linear.screening import by_group_lasso
from lightning_mirror.simulate import linear_design

from . import harness, published


class SharedFit(LinearFit):
    """The default's whitened regression also serves the variants, but for the plain one."""

    def __init__(self, design: Design, y: np.ndarray, options: Options) -> None:
        super().__init__(design, y, options)
        self.target = y

    @cached_property
    def plain(self) -> LinearFit:
        return LinearFit(self.design, self.target, Options(noise="ols"))

    def mask(self, seed: int, **options: Any) -> np.ndarray:
        variant = copy.copy(self.plain if options.get("noise") == "ols" else self)
        variant.options = Options(**options)
        if variant.options.noise != "robust":
            variant.robust = None
        return variant.evidence(seed).mask


def repetition(cell: str, seed: int) -> harness.Scores:
    kind, p, between, within = cell.split("/")
    X, y, truth = linear_design(
        p=int(p),
        kind="block" if kind == "block" else "ar",
        between=float(between),
        within=float(within),
        free_lags=kind == "free",
        seed=seed * 1000 + sum(place * ord(letter) for place, letter in enumerate(cell)) % 1000,
    )
    design = make_design(X)
    fit = SharedFit(design, y, Options())
    masks = {
        "default": fit.mask(seed),
        "one decoy": fit.mask(seed, n_decoys=1),
        "GGM-OLS": fit.mask(seed, noise="ols"),
        "GGM-GLS": fit.mask(seed, noise="gls"),
        "partial F": fit.mask(seed, method="f_test", noise="gls"),
        "robust F": fit.mask(seed, method="f_test"),
        "group lasso": np.isin(np.arange(len(truth)), by_group_lasso(design, y)),
    }
    return {method: harness.score(mask, truth) for method, mask in masks.items()}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 50, list(published.LINEAR))
    table = harness.run("linear_tables", repetition, options)
    harness.print_wide(table)
    cells = [cell for cell in options.cells if cell in published.LINEAR]
    print("As printed in the paper:\n")
    harness.print_markdown(
        ["cell", *published.LINEAR_METHODS], [[cell, *published.LINEAR[cell]] for cell in cells]
    )
