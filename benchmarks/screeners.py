"""Group lasso solvers on the screening problem of the wide linear design, at one penalty.

Each is timed in a fresh process, import and first call included, as a user would meet it.
A solver that is not installed is skipped. adelie needs numpy 1, so it is not in the extra.
"""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import numpy as np
from scipy import special

from lightning_mirror.data.design import make_design
from lightning_mirror.linear.matrix import design_matrix
from lightning_mirror.linear.screening import FALSE_ENTRY, group_lasso
from lightning_mirror.simulate import linear_design

from . import harness

SIZE = 5


def solve(solver: str, X: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    starts = np.arange(0, X.shape[1], SIZE)
    if solver == "ours":
        return group_lasso(X, y, [slice(start, start + SIZE) for start in starts])
    if solver == "adelie":
        import adelie

        path = adelie.grpnet(
            X,
            adelie.glm.gaussian(y),
            groups=starts,
            penalty=np.ones(len(starts)),
            lmda_path=np.array([penalty]),
            progress_bar=False,
        )
        coefficients = path.betas[-1].toarray()
    else:
        model = __import__(solver).GroupLasso(groups=SIZE, alpha=penalty, tol=1e-3)
        coefficients = model.fit(X, y).coef_
    return np.linalg.norm(coefficients.reshape(-1, SIZE), axis=1)


def first_call(solver: str, seed: int) -> dict[str, float]:
    X, y, truth = linear_design(n=1245, p=700, between=0.8, seed=seed)
    values = design_matrix(make_design(X)).values[:, 1:]
    # The others are told the size of the noise, which ours has to find.
    penalty = 1.5 * np.sqrt(special.chdtri(SIZE, FALSE_ENTRY) / len(y))
    norms, seconds = harness.timed(solve, solver, values, y - y.mean(), penalty)
    return {
        "seconds": seconds,
        "kept": float(np.sum(norms > 0)),
        "true kept": (norms[truth] > 0).mean(),
    }


def repetition(solver: str, seed: int) -> harness.Scores:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return {"first call": fresh.submit(first_call, solver, seed).result()}


if __name__ == "__main__":
    solvers = ["ours", *filter(find_spec, ("celer", "skglm", "adelie"))]
    harness.print_long(harness.run("screeners", repetition, harness.arguments(__doc__, 3, solvers)))
