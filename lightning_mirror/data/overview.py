"""What a Selection should know of its inputs, whichever model makes it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from ..selection.findings import Family
from .design import Design
from .groups import MAX_CORRELATION_ROWS, group_near_duplicates

Item = TypeVar("Item", bound=Hashable)

# Finding families takes a matrix of all correlations, so its size and cost are bounded.
MAX_FAMILY_COLUMNS = 3_000
MAX_FAMILY_VALUES = 4_000_000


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
        "families": _families(design, members),
    }


def _families(design: Design, members: dict[int, np.ndarray]) -> list[Family]:
    """What ``groups="auto"`` would join, among the features that are not groups already."""
    single = {j: columns[0] for j, columns in members.items() if len(columns) == 1}
    if not 1 < len(single) <= MAX_FAMILY_COLUMNS:
        return []
    n_rows = min(MAX_CORRELATION_ROWS, MAX_FAMILY_VALUES // len(single))
    newest = design.windows[design.rows[:: 1 + len(design) // n_rows], -1]
    families: dict[str, list[str]] = {}
    labels = group_near_duplicates(newest[:, list(single.values())])
    for feature, label in zip(single, labels, strict=True):
        families.setdefault(label, []).append(design.feature_names[feature])
    return [Family(tuple(names)) for names in families.values() if len(names) > 1]


def merged(groups: Iterable[Iterable[Item]]) -> list[list[Item]]:
    """Groups that share a member become one. Members keep the order of their first mention."""
    result: list[list[Item]] = []
    for group in map(list, groups):
        overlapping = [other for other in result if not set(group).isdisjoint(other)]
        result = [other for other in result if other not in overlapping]
        if union := [item for other in (*overlapping, group) for item in other]:
            result.append(list(dict.fromkeys(union)))
    return result
