"""The linear path on real covariates with a planted linear response.

A cell is DATA/NOISE, with about a third of the features true, at q = 0.2. Or it is DATA/N, with
N true features and each noise in turn, at q = 0.1: there a selection rests on the far tail.
"""

from __future__ import annotations

from lightning_mirror.data.design import make_design
from lightning_mirror.linear.options import Options
from lightning_mirror.simulate import NOISES, plant

from . import harness
from .covariates import REAL, real_windows
from .linear_tables import SharedFit


def repetition(cell: str, seed: int) -> harness.Scores:
    name, noise = cell.split("/")
    n_true, level = None, 0.2
    if noise.isdigit():
        n_true, level, noise = int(noise), 0.1, NOISES[seed % len(NOISES)]
    X, y, truth = plant(
        real_windows(name), n_true=n_true, response="linear", noise=noise, seed=seed
    )
    fit = SharedFit(make_design(X), y, Options())
    variants = {
        "default": {},
        "one decoy": {"n_decoys": 1},
        "robust F": {"method": "f_test"},
        "GGM-OLS": {"noise": "ols"},
    }
    return {
        method: harness.score(fit.mask(seed, fdr=level, **options), truth)
        for method, options in variants.items()
    }


if __name__ == "__main__":
    cells = [f"{name}/{kind}" for name in REAL for kind in (*NOISES, 1, 3)]
    options = harness.arguments(__doc__, 100, cells)
    harness.print_wide(harness.run("linear_real", repetition, options))
