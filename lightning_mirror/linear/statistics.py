"""Mirror statistics and F tests for every group, from one regression.

A new method is a function and one line in ``METHODS``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..selection.statistic import signed_sum, winning_margin
from ..selection.threshold import mirror_q_values, step_up_q_values
from .matrix import Matrix
from .regression import Regression, symmetric_power


def mirror_coefficients(
    regression: Regression, block: slice, noise_products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1's two coefficient vectors, (b_j +- d_j) / 2, with no refit.

    d_j = B_j^(1/2) Z~_j' r, where ``noise_products`` is Z~_j' r.
    """
    shift = symmetric_power(regression.inverse_block(block), 0.5) @ noise_products
    coefficients = regression.coefficients[block]
    return (coefficients + shift) / 2, (coefficients - shift) / 2


def drawn_noise_products(regression: Regression, size: int, rng: np.random.Generator) -> np.ndarray:
    """Z~_j' r without Z~_j: |r| times ``size`` coordinates of a uniform unit vector."""
    normals = rng.standard_normal(size)
    rest = 2 * rng.standard_gamma(max(regression.degrees_of_freedom - size, 0) / 2)
    return np.asarray(
        np.linalg.norm(regression.residuals) * normals / np.sqrt(normals @ normals + rest)
    )


def paper_statistics(
    regression: Regression,
    blocks: Sequence[slice],
    bases: Sequence[np.ndarray],
    rng: np.random.Generator,
    n_decoys: int = 1,
) -> np.ndarray:
    """M_j of Algorithm 1. ``bases`` turn a block's coefficients into those of its columns.

    With several decoys, b_j competes by its norm with that many draws of d_j.
    """
    statistics = []
    for block, basis in zip(blocks, bases, strict=True):
        draws = [drawn_noise_products(regression, basis.shape[1], rng) for _ in range(n_decoys)]
        if n_decoys == 1:
            plus, minus = mirror_coefficients(regression, block, draws[0])
            statistics.append(signed_sum(basis @ plus, basis @ minus))
            continue
        shifts = np.array(draws) @ symmetric_power(regression.inverse_block(block), 0.5)
        copies = np.vstack([regression.coefficients[block], shifts]) @ basis.T
        statistics.append(winning_margin(np.linalg.norm(copies, axis=1)[None])[0])
    return np.array(statistics)


@dataclass(frozen=True)
class Sandwich:
    """Each block's coefficient covariance, its degrees of freedom, and every row's leverage."""

    covariances: list[np.ndarray]
    degrees_of_freedom: np.ndarray
    leverage: np.ndarray


def sandwich(regression: Regression, blocks: Sequence[slice], correction: float = 2) -> Sandwich:
    """V_j = A_j diag(r^2 / (1 - h)^correction) A_j', where A = (X'X)^-1 X'.

    A ``correction`` of 1 is HC2, and 2 is HC3, which is more cautious about the few extreme rows
    of a real series. It is rescaled so that rows of average leverage count as in HC2: with many
    columns plain HC3 would inflate every variance.

    The degrees of freedom are Satterthwaite's. They are few where a few rows decide a group.
    """
    n_rows, n_columns = regression.X.shape
    covariances = [np.zeros((block.stop - block.start,) * 2) for block in blocks]
    sums, squares, leverage = np.zeros(len(blocks)), np.zeros(len(blocks)), np.zeros(n_rows)
    units = [symmetric_power(regression.inverse_block(block), -0.5) for block in blocks]
    for rows, influence, leverage[rows] in regression.influences():
        # A row that the fit passes through exactly has leverage 1.
        room = np.maximum(1 - leverage[rows], 1e-3)
        inflation = room**-correction * (1 - n_columns / n_rows) ** (correction - 1)
        variances = regression.residuals[rows] ** 2 * inflation
        for number, block in enumerate(blocks):
            part = influence[block].astype(float, order="C")
            covariances[number] += (part * variances) @ part.T
            weights = np.square(units[number] @ part).sum(axis=0)
            sums[number] += weights.sum()
            squares[number] += weights @ weights
    sizes = np.array([len(covariance) for covariance in covariances])
    freedom = np.minimum(
        sums * (sizes + 1) / np.maximum(squares + sums / n_rows, 1e-300),
        regression.degrees_of_freedom,
    )
    return Sandwich(covariances, freedom, leverage)


def wild_statistics(
    regression: Regression,
    blocks: Sequence[slice],
    robust: Sandwich,
    rng: np.random.Generator,
    n_decoys: int = 1,
) -> np.ndarray:
    """M_j of the studentised wild mirror.

    Its d_j = A_j (r xi / sqrt(1 - h)), for normal xi, is exactly N(0, V_j). Studentised by V_j
    it would be standard normal, while b_j so studentised has the heavier tails of a t. So d_j is
    drawn from that t, and null statistics stay symmetric where V_j rests on a few rows.

    With several decoys, one huge draw from a heavy-tailed t would outrank every other feature
    and block a small selection. So all of a feature's copies are first put on a scale with
    normal tails, by one increasing map, which changes no winner.
    """
    statistics, sizes = [], []
    for block, covariance, freedom in zip(
        blocks, robust.covariances, robust.degrees_of_freedom, strict=True
    ):
        real = symmetric_power(covariance, -0.5) @ regression.coefficients[block]
        left = max(freedom - len(real) + 1, 1.0)
        if n_decoys == 1:
            decoy = rng.standard_normal(len(real)) * np.sqrt(freedom / rng.chisquare(left))
            statistics.append(signed_sum((real + decoy) / 2, (real - decoy) / 2))
            continue
        decoys = rng.chisquare(len(real), n_decoys) / rng.chisquare(left, n_decoys)
        sizes.append(np.sqrt(left * np.log1p(np.append(real @ real / freedom, decoys))))
    return winning_margin(np.array(sizes)) if sizes else np.array(statistics)


def f_tests(
    regression: Regression, blocks: Sequence[slice], robust: Sandwich | None
) -> tuple[np.ndarray, np.ndarray]:
    """F = b_j' V_j^-1 b_j / m_j and its p-value: the partial F test, or its robust Wald form.

    The robust form is referred to Hotelling's distribution, as V_j is itself noisy.
    """
    sizes = np.array([block.stop - block.start for block in blocks])
    if robust is None:
        variance = regression.residuals @ regression.residuals / regression.degrees_of_freedom
        covariances = [variance * regression.inverse_block(block) for block in blocks]
        freedom, shrink = np.full(len(blocks), float(regression.degrees_of_freedom)), np.ones(1)
    else:
        covariances = robust.covariances
        freedom = np.maximum(robust.degrees_of_freedom - sizes + 1, 1.0)
        shrink = np.minimum(freedom / robust.degrees_of_freedom, 1.0)
    walds = [
        np.sum((symmetric_power(covariance, -0.5) @ regression.coefficients[block]) ** 2)
        for block, covariance in zip(blocks, covariances, strict=True)
    ]
    statistics = np.array(walds) / sizes
    return statistics, special.fdtrc(sizes, freedom, statistics * shrink)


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
