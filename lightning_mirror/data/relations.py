"""Why some columns determine each other: one is a total, or a delayed copy of another."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np

from ..core.arguments import quoted
from ..tables.notes import counted
from .design import Design

# Both searches are for the wording of advice, so they are skipped where they would take long.
MAX_COLUMNS = 200
MAX_ROWS = 1_000


def totals_among(windows: np.ndarray, rows: np.ndarray, columns: Sequence[int]) -> list[int]:
    """The ``columns`` that are the sum or the mean of two or more of the others, up to rounding."""
    from scipy.optimize import nnls

    if not 3 <= len(columns) <= min(MAX_COLUMNS, len(rows) // 2):
        return []
    newest = windows[rows[:: 1 + len(rows) // MAX_ROWS], -1][:, columns].astype(float)
    # The triangular factor has the same inner products, and far fewer rows.
    values = np.asarray(np.linalg.qr(newest - newest.mean(axis=0), mode="r"))
    totals: list[int] = []
    for place in np.argsort(-np.abs(newest).mean(axis=0), kind="stable"):
        others = np.delete(values, [*totals, place], axis=1)
        try:
            weights = nnls(others, values[:, place])[0]
        except RuntimeError:
            continue
        parts = others[:, weights > weights.max() / 2]
        size, total = np.linalg.norm(values[:, place]), parts.sum(axis=1)
        if parts.shape[1] > 1 and any(
            np.linalg.norm(values[:, place] - total / divisor) < 0.02 * size
            for divisor in (1, parts.shape[1])
        ):
            totals.append(int(place))
    return [columns[place] for place in totals]


def collinear_message(design: Design, features: Sequence[int]) -> str:
    """The warning for features that are exactly collinear, with its cause where that is plain."""
    places = np.flatnonzero(np.isin(design.feature_of, features)).tolist()
    columns = [design.columns[place] for place in places]
    if len(features) == 1:
        return (
            f"The untested inputs are exactly collinear with {quoted(columns, 30)}, which is "
            "therefore adjusted for but not tested. Drop a control to test it."
        )
    if totals := [design.columns[p] for p in totals_among(design.windows, design.rows, places)]:
        cause, redundant = f"{quoted(totals)} sums up others", totals
    elif delay := _delayed_copy(design, places):
        later, earlier, n_steps = delay
        count, unit = design.question.get("step_size") or (1, "step")
        cause = f"{design.columns[later]!r} is {design.columns[earlier]!r} "
        cause += f"{counted(n_steps * count, unit)} later"
        redundant = [design.feature_names[design.feature_of[later]]]
    else:
        # An ignored target is still predicted, so that choice loses only its past.
        target = design.question.get("target")
        cause = "in a window, one can be computed from the others"
        redundant = [target if target in columns else design.feature_names[features[-1]]]
    return (
        f"These columns are exactly collinear, as {cause}, so they are adjusted for but not "
        f"tested: {quoted(columns, 30)}. Leave out what is redundant "
        f"(--ignore {shlex.join(redundant)}), or test them as one group (groups, "
        f"--group {shlex.join(columns[:30])}{' ...' if len(columns) > 30 else ''})."
    )


def _delayed_copy(design: Design, columns: list[int]) -> tuple[int, int, int] | None:
    """A column that repeats another, in any unit, some steps later: the two, and the steps."""
    if len(columns) * design.n_steps > MAX_COLUMNS**2 / 4:
        return None
    rows = design.rows[:: 1 + len(design) // MAX_ROWS]
    values = np.stack([design.windows[rows, ::-1, column] for column in columns], 2).astype(float)
    values -= values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
    is_copy = np.abs(np.tensordot(values[:, 0], values, (0, 0))) > 1 - 1e-9
    # The window of a column that is known ahead ends later than the others.
    ahead, horizon = design.question.get("known_ahead", ()), design.question.get("horizon", 0)
    ends = [horizon * (design.feature_names[design.feature_of[c]] in ahead) for c in columns]
    for later, lag, earlier in np.argwhere(is_copy).tolist():
        n_steps = lag + ends[later] - ends[earlier]
        if n_steps and design.feature_of[columns[later]] != design.feature_of[columns[earlier]]:
            pair = columns[later], columns[earlier]
            return (*pair, n_steps) if n_steps > 0 else (pair[1], pair[0], -n_steps)
    return None
