"""Which inputs a reader is shown, in the order of how much they move the prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..selection.findings import Curve, Family
from ..selection.result import Selection

MAX_UNSELECTED_BARS = 3
MAX_LABEL = 44


@dataclass(frozen=True)
class Bar:
    """One feature, or a family taken together. ``is_kept`` if it is selected as either."""

    names: tuple[str, ...]
    size: float
    is_kept: bool
    is_untested: bool = False

    @property
    def label(self) -> str:
        """As many whole names as fit."""
        for count in range(len(self.names), 0, -1):
            n_more = len(self.names) - count
            label = " + ".join(self.names[:count]) + f" + {n_more} more" * bool(n_more)
            if len(label) <= MAX_LABEL:
                break
        return label


def has_impact(selection: Selection) -> bool:
    """Files of format version 1 have none."""
    return bool(np.isfinite(selection.impact).any())


def net_impact(selection: Selection) -> np.ndarray:
    """Each impact, or its family's if that is far smaller, as large slopes can cancel."""
    sizes = selection.impact.copy()
    for family in selection.families:
        if family.impact is not None:
            members = np.isin(selection.feature_names, family.members)
            sizes[members & (sizes > 1.5 * family.impact)] = family.impact
    return sizes


def by_impact(selection: Selection) -> np.ndarray:
    """Every feature's number: the selected first, each part by impact, or else by evidence."""
    ranking = selection.ranking
    sizes = np.nan_to_num(net_impact(selection)[ranking], nan=-1.0)
    return np.asarray(ranking[np.lexsort((-sizes, ~selection.mask[ranking]))])


def chosen(selection: Selection) -> np.ndarray:
    return by_impact(selection)[: selection.mask.sum()]


def look_alikes(selection: Selection) -> list[Family]:
    """Families that may hide a member, and are not selected as one. The largest impact first."""
    claimed = {name for members in selection.selected_families for name in members}
    found = [family for family in selection.hiding_families if claimed.isdisjoint(family.members)]
    return sorted(found, key=lambda family: -(family.impact or 0))


def hiding_families(selection: Selection) -> list[Family]:
    """Those of ``look_alikes`` that are worth another run: no member has a verdict yet."""
    tested = {name for claim in selection.family_claims for name in claim.members}
    return [
        family
        for family in look_alikes(selection)
        if set(selection.names).isdisjoint(family.members) and not tested.issuperset(family.members)
    ]


def hard_to_find(selection: Selection) -> list[str]:
    """Unselected features that the others nearly determine, though none is its near-duplicate."""
    families = [*selection.selected_families, *(f.members for f in selection.hiding_families)]
    told = {*selection.names, *(name for members in families for name in members)}
    return [name for name in selection.diagnostics.too_close if name not in told]


def bars(selection: Selection) -> list[Bar]:
    """Every selected feature and family, and the largest of what is left out.

    A model shares an effect among near-duplicates at will, so unless one of them is selected,
    only their joint size is shown.
    """
    selected, claimed = set(selection.names), set(map(frozenset, selection.selected_families))
    left_out = [*look_alikes(selection), *(f for f in selection.families if f.is_exact)]
    found = [
        Bar(f.members, f.impact, is_kept, f.is_exact)
        for f in selection.families
        if f.impact is not None
        and (
            (is_kept := frozenset(f.members) in claimed)
            or (f in left_out and selected.isdisjoint(f.members))
        )
    ]
    apart = {name for bar in found for name in bar.names}
    # A reader expects the target's own past, so it is shown unless it is the least of all.
    target, leaned_on = selection.question.get("target"), selection.leaned_on
    least = np.nan_to_num(selection.impact[selection.mask], nan=np.inf).min(initial=np.inf)
    sizes, kept = net_impact(selection), selection.kept
    for j, name in enumerate(selection.feature_names):
        if name in selected:
            is_shown = name not in apart or sizes[j] == selection.impact[j]
        else:
            is_notable = name in leaned_on or (name == target and sizes[j] >= least)
            is_shown = is_notable and not kept[j] and name not in apart
        if is_shown and sizes[j] >= 0:
            found.append(Bar((name,), float(sizes[j]), name in selected))
    found.sort(key=lambda bar: -bar.size)
    crowding = [bar for bar in found if not bar.is_kept][MAX_UNSELECTED_BARS:]
    return [bar for bar in found if bar not in crowding]


def shown_curves(selection: Selection) -> list[Curve]:
    """Of features that are selected at this level, and whose share of an effect is their own."""
    shared = {name for family in selection.hiding_families for name in family.members}
    alone = set(selection.names) - shared
    return [curve for curve in selection.curves if curve.feature in alone]
