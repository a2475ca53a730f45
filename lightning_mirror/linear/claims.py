"""Families and lags on the linear path, from the regression that is already there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..selection.claims import FamilyClaim
from ..selection.result import Selection
from ..selection.threshold import step_up_q_values
from .matrix import Matrix
from .regression import Regression, symmetric_power
from .statistics import Sandwich, f_tests

# The part of the level at which families are tested. A family that matters is rarely a close
# call, so a small part costs little, and adds little to the single features' FDR.
FAMILY_SHARE = 0.1
# A selected member with a p-value below this needs no family: it did not win by luck.
CLEAR_P_VALUE = 1e-3


def family_claims(
    selection: Selection,
    families: Sequence[Sequence[int]],
    matrix: Matrix,
    regression: Regression,
    robust: Sandwich | None,
    left_out: np.ndarray,
) -> list[FamilyClaim]:
    """Benjamini-Hochberg on joint tests of each family's members, less its clear winners."""
    if not families:
        return []
    own_p_values = f_tests(regression, list(matrix.blocks.values()), robust)[1]
    undecided = {
        j
        for j, p_value in zip(matrix.blocks, own_p_values, strict=True)
        if p_value > CLEAR_P_VALUE or not selection.mask[j]
    }
    tested = [[j for j in family if j in undecided] for family in families]
    tested = [family for family in tested if len(family) > 1]
    p_values = [
        _joint_p_value(matrix.columns_of(family), regression, left_out) for family in tested
    ]
    q_values = step_up_q_values(np.array(p_values)) / FAMILY_SHARE
    names = selection.feature_names
    return [
        FamilyClaim(tuple(names[j] for j in family), q_value)
        for family, q_value in zip(tested, q_values, strict=True)
        if q_value < 1
    ]


def _joint_p_value(columns: np.ndarray, regression: Regression, left_out: np.ndarray) -> float:
    """The larger of the plain F test's and the sandwich's, which takes a pass over the rows."""
    slopes, root = regression.coefficients[columns], regression.root[:, columns]
    variance = regression.residuals @ regression.residuals / regression.degrees_of_freedom
    wald = np.sum((symmetric_power(variance * root.T @ root, -0.5) @ slopes) ** 2)
    plain = float(special.fdtrc(len(slopes), regression.degrees_of_freedom, wald / len(slopes)))
    return 1.0 if plain > FAMILY_SHARE else max(plain, regression.joint_p_value(columns, left_out))


def lag_fits(
    selection: Selection, matrix: Matrix, regression: Regression, robust: Sandwich | None
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For ``with_linear_lags``: each selected feature's fit, in terms of its own steps."""
    fits, is_selected = {}, selection.mask
    variance = regression.residuals @ regression.residuals / regression.degrees_of_freedom
    for number, (feature, block) in enumerate(matrix.blocks.items()):
        if not is_selected[feature]:
            continue
        covariance = max(variance, 1e-12) * regression.inverse_block(block)
        if robust is not None:
            # The inverse of a noisy sandwich is too large. So it only scales the plain one.
            ratio = np.trace(np.linalg.solve(covariance, robust.covariances[number]))
            covariance *= max(ratio / len(covariance), 1.0)
        steps = np.linalg.pinv(matrix.bases[feature])
        weighted = np.linalg.solve(covariance, steps).T
        fits[feature] = weighted @ steps, weighted @ regression.coefficients[block]
    return fits
