"""The linear path on real covariates with a planted linear response, at q = 0.2.

A cell is DATA/NOISE.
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
    X, y, truth = plant(real_windows(name), response="linear", noise=noise, seed=seed)
    fit = SharedFit(make_design(X), y, Options())
    variants = {"default": {}, "robust F": {"method": "f_test"}, "GGM-OLS": {"noise": "ols"}}
    return {
        method: harness.score(fit.mask(seed, fdr=0.2, **options), truth)
        for method, options in variants.items()
    }


if __name__ == "__main__":
    options = harness.arguments(__doc__, 100, [f"{name}/{n}" for name in REAL for n in NOISES])
    harness.print_wide(harness.run("linear_real", repetition, options))
