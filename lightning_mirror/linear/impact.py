"""The sizes that go with a linear selection: effects, impact and curves, in the target's unit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.seeds import random_stream
from ..data.curves import fit_curve, worth_a_curve
from ..data.design import Design
from ..selection.findings import Family
from ..selection.result import Selection
from .matrix import Matrix
from .regression import Regression

# Least squares gives overlapping inputs large slopes by chance, and those would lead the report.
# So a family with nothing selected gets an impact only if its joint F test is below this.
FAMILY_P_VALUE = 1e-3
# A term that varies this many times as much as the target is mostly cancelled by other inputs.
MAX_FAMILY_IMPACT = 2.0
# A sample of the rows fixes a standard deviation well enough.
MAX_ROWS = 4_000
MAX_VALUES = 2**22
MAX_CURVE_ROWS = 1_000


def with_sizes(
    selection: Selection,
    design: Design,
    matrix: Matrix,
    regression: Regression,
    left_out: np.ndarray,
    y_scale: float,
) -> Selection:
    """``left_out`` are the leave-one-out residuals; ``y_scale`` is the target's spread."""
    slopes = matrix.slopes(regression.coefficients * y_scale)
    n_rows = min(MAX_ROWS, MAX_VALUES // (design.n_steps * len(design.columns)))
    real = design.standardised(random_stream(0, "impact").permutation(len(design))[:n_rows])
    members, count = design.members(), len(design.feature_names)
    effects, parts = np.zeros((count, design.n_steps)), np.full((count, len(real)), np.nan)
    effect_columns, weights = list(design.feature_names), np.zeros(real.shape[1:])
    for feature, flat in slopes.items():
        by_column = flat.reshape(-1, design.n_steps)
        strongest = np.square(by_column).sum(axis=1).argmax()
        effects[feature] = by_column[strongest]
        effect_columns[feature] = design.columns[members[feature][strongest]]
        weights[:, members[feature]] = by_column.T
    terms = np.einsum("itc,tc->ic", real, weights).T.copy()
    for feature in slopes:
        parts[feature] = terms[members[feature]].sum(axis=0)
    # Exactly collinear features can share their effect in any way, so only its sum is reported.
    is_untested = np.isin(design.feature_names, selection.untested)
    effects[is_untested] = 0
    impact = np.where(is_untested, np.nan, parts.std(axis=1))

    def measured(family: Family) -> Family:
        fitted = [j for j in map(design.feature_names.index, family.members) if j in slopes]
        columns = matrix.columns_of(fitted)
        # Part of an exact relation has no size of its own.
        is_split = not family.is_exact and is_untested[fitted].any()
        if len(fitted) < 2 or is_split or not columns.any():
            return family
        is_found = selection.kept[fitted].any()
        if not is_found and regression.joint_p_value(columns, left_out) > FAMILY_P_VALUE:
            return family
        size = float(parts[fitted].sum(axis=0).std())
        return replace(family, impact=size) if size <= MAX_FAMILY_IMPACT * y_scale else family

    rows = np.arange(min(len(real), MAX_CURVE_ROWS))
    donors = np.roll(rows, 1)
    sample, changes = real[: len(rows)], parts[:, donors] - parts[:, rows]
    curves = [
        fit_curve(design, j, sample, rows, donors, changes[j], is_straight=True)
        for j in worth_a_curve(selection, impact)
    ]
    return selection.replace(
        effects=effects,
        effect_columns=effect_columns,
        scale="target",
        impact=impact,
        curves=filter(None, curves),
        families=map(measured, selection.families),
    )
