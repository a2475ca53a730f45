"""What a Selection should know of its inputs, whichever model makes it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

from ..selection.claims import FamilyClaim
from ..selection.findings import Family
from ..selection.result import Selection
from .design import Design
from .groups import MAX_CORRELATION_ROWS, NEAR_DUPLICATE, correlated_clusters

Item = TypeVar("Item", bound=Hashable)

# Finding families takes a matrix of all correlations, so its size and cost are bounded.
MAX_FAMILY_COLUMNS = 3_000
MAX_FAMILY_VALUES = 4_000_000
# Features hide each other somewhat below the correlation at which they count as near-duplicates.
FAMILY_CORRELATION = 0.9


def describe(design: Design) -> dict[str, Any]:
    """Keywords for ``Selection``. The lists are new, and the caller may add to them."""
    members = design.members()
    return {
        "feature_names": design.feature_names,
        "columns": design.columns,
        "feature_of": design.feature_of,
        "notes": list(design.notes),
        "alerts": list(design.warnings),
        "question": design.question,
        "untested": [name for j, name in enumerate(design.feature_names) if j not in members],
        "families": [
            Family(tuple(design.feature_names[j] for j in family))
            for family in near_duplicates(design, NEAR_DUPLICATE)
        ],
    }


def near_duplicates(design: Design, correlation: float) -> list[list[int]]:
    """Families of features, as ``group_near_duplicates`` finds them. Groups take no part."""
    single = {j: columns[0] for j, columns in design.members().items() if len(columns) == 1}
    if not 1 < len(single) <= MAX_FAMILY_COLUMNS:
        return []
    n_rows = min(MAX_CORRELATION_ROWS, MAX_FAMILY_VALUES // len(single))
    newest = design.windows[design.rows[:: 1 + len(design) // n_rows], -1]
    families: dict[int, list[int]] = {}
    clusters = correlated_clusters(newest[:, list(single.values())], correlation)
    for feature, cluster in zip(single, clusters, strict=True):
        families.setdefault(cluster, []).append(feature)
    return [family for family in families.values() if len(family) > 1]


def claimable_families(design: Design) -> list[list[int]]:
    """Those that are tested as a whole. The target has no part in it."""
    return near_duplicates(design, FAMILY_CORRELATION)


def with_families(selection: Selection, claims: Sequence[FamilyClaim]) -> Selection:
    """A selected family takes the place of the near-duplicates within it, so it gets an impact."""
    if not claims:
        return selection
    selection = selection.replace(family_claims=claims)
    claimed = {name for members in selection.selected_families for name in members}
    others = [f for f in selection.families if f.is_exact or claimed.isdisjoint(f.members)]
    return selection.replace(families=[*map(Family, selection.selected_families), *others])


def merged(groups: Iterable[Iterable[Item]]) -> list[list[Item]]:
    """Groups that share a member become one. Members keep the order of their first mention."""
    result: list[list[Item]] = []
    for group in map(list, groups):
        overlapping = [other for other in result if not set(group).isdisjoint(other)]
        result = [other for other in result if other not in overlapping]
        if union := [item for other in (*overlapping, group) for item in other]:
            result.append(list(dict.fromkeys(union)))
    return result
