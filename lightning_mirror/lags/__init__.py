"""At which lags the selected features act: ranges that each hold a lag that matters.

A lag matters if the target depends on that step of the window, given all the rest of it. See
docs/lags.md for the method and its limits.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..core.progress import track
from ..data.design import Design
from ..selection.claims import LagClaim
from ..selection.result import Selection
from .inputs import tied_lags
from .locate import MAX_GROUP_COLUMNS, posteriors
from .posterior import Posterior, Profiles, lag_filters, runs_of

__all__ = ["with_lags", "with_linear_lags"]

# Claims are stored for these levels too, so that ``Selection.at`` has an answer.
LEVELS = (0.01, 0.05, 0.1, 0.2)
# The part of the level that a range may miss with. A wrongly selected input has wrong ranges
# whatever is done here, and those take the rest.
ERROR_SHARE = 0.25
# Each output that is read costs a fit of its own.
MAX_OUTPUTS = 4
MAX_FURTHER_OUTPUTS = 2
MAX_FEATURES = 48
PROBE_ROWS = 256


def with_lags(
    selection: Selection,
    design: Design,
    targets: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    is_classes: bool = False,
) -> Selection:
    """The selection with lags for its selected features.

    Args:
        selection: of the features of ``design``.
        design: the training rows, in time order.
        targets: (rows,) or (rows, outputs) in any unit, or (rows,) class numbers.
        weights: None, or shaped like ``targets``. Entries of weight 0 may hold anything.
        is_classes: whether ``targets`` are class numbers.
    """
    ties = _ties(selection, design)
    if not ties:
        return selection
    members, is_kept = design.members(), selection.kept
    features = [j for j in selection.ranking if is_kept[j] and j in members][:MAX_FEATURES]
    values, weights = _columns(targets, weights, is_classes)
    first, further = _outputs(design, values, weights)
    found: dict[int, list[Posterior]] = {j: [] for j in features if j in ties}
    for output in track([*first, *further], "Lags"):
        wanted = [
            j
            for j, known in found.items()
            if output in first or not any(one.ranges(ERROR_SHARE * selection.fdr) for one in known)
        ]
        if wanted:
            new = posteriors(design, values[:, output], weights[:, output], features)
            for feature in new.keys() & wanted:
                found[feature].append(new[feature])
    return _claimed(selection, found, ties)


def with_linear_lags(
    selection: Selection, design: Design, fits: Mapping[int, tuple[np.ndarray, np.ndarray]]
) -> Selection:
    """The same from a linear fit on all lags of all features, with no pass over the rows.

    ``fits`` has, for each selected feature, the precision matrix P of its coefficients b, and
    P b. They are ordered by column, and within a column from the oldest step.
    """
    ties, found = _ties(selection, design), {}
    filters, spans = lag_filters(design.n_steps, True)
    for feature in ties.keys() & fits.keys():
        precision, scores = fits[feature]
        n_columns = len(scores) // design.n_steps
        # A large group would have too many runs of lags, so it has single lags alone.
        kept = slice(design.n_steps if n_columns > MAX_GROUP_COLUMNS else None)
        columns = [Profiles.of_curve(filters[kept, ::-1], spans[kept])] * n_columns
        found[feature] = [Posterior(precision, scores, Profiles.joined(columns), design.n_steps)]
    return _claimed(selection, found, ties)


def _ties(selection: Selection, design: Design) -> dict[int, np.ndarray]:
    """``tied_lags`` of the selected features that have any lags to tell apart."""
    members = design.members() if design.n_steps > 1 else {}
    is_selected = selection.mask
    ties = {j: tied_lags(design, part) for j, part in members.items() if is_selected[j]}
    return {j: is_tied for j, is_tied in ties.items() if not is_tied.all()}


def _claimed(
    selection: Selection, found: Mapping[int, Sequence[Posterior]], ties: Mapping[int, np.ndarray]
) -> Selection:
    claims = []
    for feature in sorted(found):
        name, last = selection.feature_names[feature], None
        blocks = np.r_[0, np.cumsum(~ties[feature])]
        for level in sorted({*LEVELS, selection.fdr}):
            spans = [span for one in found[feature] for span in one.ranges(ERROR_SHARE * level)]
            ranges = runs_of(_covered(spans, blocks))
            if ranges and ranges != last:
                claims.append(LagClaim(name, last := ranges, level))
    return selection.replace(lag_claims=claims)


def _covered(spans: Iterable[tuple[int, int]], blocks: np.ndarray) -> np.ndarray:
    """The lags in the spans, and those in the same block of lags that cannot be told apart."""
    return np.isin(blocks, [block for a, b in spans for block in blocks[a : b + 1]])


def _columns(
    targets: np.ndarray, weights: np.ndarray | None, is_classes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, outputs) values and weights, with zeros wherever the weight is."""
    values = np.asarray(targets).reshape(len(targets), -1)
    shares = np.isfinite(values) * (1 if weights is None else np.reshape(weights, values.shape))
    values = np.where(shares > 0, values, 0)
    if is_classes:
        labels, counts = np.unique(values[shares > 0], return_counts=True)
        common = labels[np.argsort(-counts, kind="stable")]
        values = 1.0 * (values == common[: 1 if len(labels) == 2 else MAX_OUTPUTS]) * (shares > 0)
    return values, np.broadcast_to(shares, values.shape)


def _outputs(
    design: Design, values: np.ndarray, weights: np.ndarray
) -> tuple[list[int], list[int]]:
    """The outputs to read, and further ones for the features that those do not locate.

    A later step of a forecast is an earlier step of the next row, and shows the same delay at
    another lag. So the first steps are read, and the others only where they must be.
    """
    used = np.flatnonzero(weights.any(axis=0))
    follows = np.flatnonzero((np.diff(design.rows) == 1) & (np.diff(design.series) == 0))
    is_later = np.zeros(len(used), bool)
    if len(used) > 1 and len(follows):
        rows = follows[:: 1 + len(follows) // PROBE_ROWS]
        now, following = (values[some][:, used].astype(float) for some in (rows, rows + 1))
        known, next_known = (1.0 * (weights[some][:, used] > 0) for some in (rows, rows + 1))
        for part, is_known in ((now, known), (following, next_known)):
            part -= is_known * part.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        norms = np.sqrt((now.T**2 @ next_known) * (known.T @ following**2)) + 1e-300
        likeness = now.T @ following / norms
        is_later = (likeness.argmax(axis=1) != np.arange(len(used))) & (likeness.max(axis=1) > 0.9)
    starts = used[:1] if is_later.all() else used[~is_later]
    first = _spaced(starts, MAX_OUTPUTS)
    others = np.setdiff1d(used, first)
    return first, _spaced(others, MAX_FURTHER_OUTPUTS + 1)[-MAX_FURTHER_OUTPUTS:]


def _spaced(items: np.ndarray, count: int) -> list[int]:
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [int(item) for item in items[places]]
