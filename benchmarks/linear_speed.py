"""Time and memory of the linear path. Cells: "ratios", "wide", and "rows/N" at pm = 300."""

from __future__ import annotations

import tracemalloc

import numpy as np

from lightning_mirror import GroupGaussianMirror
from lightning_mirror.simulate import linear_design

from . import harness

N_REFITTED = 2


def refit_one_group(
    flat: np.ndarray, y: np.ndarray, block: slice, rng: np.random.Generator
) -> None:
    """Algorithm 1 as written: residualise, orthogonalise the noise, regress."""

    def residual(of: np.ndarray, on: np.ndarray) -> np.ndarray:
        return of - on @ np.linalg.lstsq(on, of)[0]

    own, others = flat[:, block], np.delete(flat, block, axis=1)
    unexplained = residual(own, others)
    basis = np.linalg.qr(residual(rng.standard_normal(own.shape), flat))[0]
    noise = basis @ np.linalg.cholesky(unexplained.T @ unexplained).T
    np.linalg.lstsq(np.hstack([others, own + noise, own - noise]), y)


def repetition(cell: str, seed: int) -> harness.Scores:
    fit = GroupGaussianMirror(random_state=seed).fit
    if cell == "wide":
        return {"default": {"seconds": harness.timed(fit, *linear_design(p=700, seed=seed)[:2])[1]}}
    if cell.startswith("rows/"):
        X, y, _ = linear_design(n=int(cell[5:]), p=60, n_true=15, seed=seed)
        tracemalloc.start()
        seconds, peak = harness.timed(fit, X, y)[1], tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {"default": {"seconds": seconds, "peak MB": peak / 1e6}}

    X, y, _ = linear_design(seed=seed)
    flat, rng = X.transpose(0, 2, 1).reshape(len(X), -1), np.random.default_rng(seed)
    fit(X[:300, :, :5], y[:300])  # A first call also imports.
    ours = harness.timed(fit, X, y)[1]
    lstsq = harness.timed(np.linalg.lstsq, flat, y)[1]
    blocks = [slice(5 * group, 5 * group + 5) for group in range(N_REFITTED)]
    refits = 300 * np.mean([harness.timed(refit_one_group, flat, y, b, rng)[1] for b in blocks])
    return {
        "default": {"seconds": ours},
        "one lstsq": {"seconds": lstsq, "ratio": ours / lstsq},
        "refitting, scaled from 2 groups": {"seconds": refits, "ratio": refits / ours},
    }


if __name__ == "__main__":
    options = harness.arguments(__doc__, 3, ["ratios", "wide", "rows/25000", "rows/250000"])
    harness.print_long(harness.run("linear_speed", repetition, options))
