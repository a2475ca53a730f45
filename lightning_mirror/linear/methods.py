"""The linear path's statistics, by name. A new one is a function and one line in METHODS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..selection.threshold import mirror_q_values, step_up_q_values
from .matrix import Matrix
from .regression import Regression
from .statistics import Sandwich, f_tests, paper_statistics, wild_statistics


@dataclass(frozen=True)
class Fitted:
    """What a method may use. ``robust`` is None for the paper's recipes."""

    matrix: Matrix
    regression: Regression
    robust: Sandwich | None
    n_decoys: int
    rng: np.random.Generator


@dataclass(frozen=True)
class Method:
    """``test`` gives a statistic and a q-value for each block of the matrix."""

    test: Callable[[Fitted], tuple[np.ndarray, np.ndarray]]
    draws_decoys: bool


def _mirror(given: Fitted) -> tuple[np.ndarray, np.ndarray]:
    blocks, bases = list(given.matrix.blocks.values()), list(given.matrix.bases.values())
    statistics = (
        paper_statistics(given.regression, blocks, bases, given.rng, given.n_decoys)
        if given.robust is None
        else wild_statistics(given.regression, blocks, given.robust, given.rng, given.n_decoys)
    )
    return statistics, mirror_q_values(statistics, given.n_decoys)


def _f_test(given: Fitted) -> tuple[np.ndarray, np.ndarray]:
    blocks = list(given.matrix.blocks.values())
    statistics, p_values = f_tests(given.regression, blocks, given.robust)
    return statistics, step_up_q_values(p_values)


METHODS = {
    "mirror": Method(_mirror, draws_decoys=True),
    "f_test": Method(_f_test, draws_decoys=False),
}
