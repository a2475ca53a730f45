"""Which inputs a reader is shown, in the order of how much they move the prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..selection.findings import Curve, Family
from ..selection.result import Selection

MAX_BARS = 15
MAX_UNSELECTED_BARS = 3
MAX_NAMES_A_BAR = 4


@dataclass(frozen=True)
class Bar:
    """One feature, or a family taken together. ``selected`` are those of its names that are."""

    names: tuple[str, ...]
    size: float
    selected: tuple[str, ...]
    is_untested: bool = False

    @property
    def label(self) -> str:
        if len(self.names) <= MAX_NAMES_A_BAR:
            return " + ".join(self.names)
        first = sorted(self.names, key=lambda name: name not in self.selected)[
            : MAX_NAMES_A_BAR - 1
        ]
        return f"{' + '.join(first)} + {len(self.names) - len(first)} more"

    @property
    def is_selected(self) -> bool:
        return self.selected == self.names


def has_impact(selection: Selection) -> bool:
    """Files of format version 1 have none."""
    return bool(np.isfinite(selection.impact).any())


def by_impact(selection: Selection) -> np.ndarray:
    """Every feature's number: the selected first, each part by impact, or else by evidence."""
    ranking = selection.ranking
    sizes = np.nan_to_num(selection.impact[ranking], nan=-1.0)
    return np.asarray(ranking[np.lexsort((-sizes, ~selection.mask[ranking]))])


def chosen(selection: Selection) -> np.ndarray:
    return by_impact(selection)[: selection.mask.sum()]


def hiding_families(selection: Selection) -> list[Family]:
    """The largest impact first."""
    return sorted(selection.hiding_families, key=lambda family: -(family.impact or 0))


def hard_to_find(selection: Selection) -> list[str]:
    """Unselected features that the others nearly determine, though none is its near-duplicate."""
    told = {*selection.names, *(n for f in hiding_families(selection) for n in f.members)}
    return [name for name in selection.diagnostics.too_close if name not in told]


def bars(selection: Selection) -> list[Bar]:
    """The selected features, and what may be missing from them only because it is hidden.

    A model shares an effect among near-duplicates at will, so only their joint size means much.
    """
    selected = set(selection.names)
    found = [
        Bar(f.members, f.impact, tuple(n for n in f.members if n in selected), f.is_exact)
        for f in [*hiding_families(selection), *(f for f in selection.families if f.is_exact)]
        if f.impact is not None
    ]
    apart = {name for bar in found for name in bar.names}
    # A reader expects the target's own past, so it is shown unless it is the least of all.
    target = selection.question.get("target")
    least = np.nan_to_num(selection.impact[selection.mask], nan=np.inf).min(initial=np.inf)
    found += [
        Bar((name,), float(size), (name,) if name in selected else ())
        for name, size in zip(selection.feature_names, selection.impact, strict=True)
        if name not in apart and size >= least and (name in selected or name == target)
    ]
    found.sort(key=lambda bar: -bar.size)
    crowding = [bar for bar in found if not bar.selected][MAX_UNSELECTED_BARS:]
    return [bar for bar in found if bar not in crowding]


def shown_curves(selection: Selection) -> list[Curve]:
    """Of features that are selected at this level, and whose share of an effect is their own."""
    alone = {bar.label for bar in bars(selection) if bar.is_selected}
    return [curve for curve in selection.curves if curve.feature in alone]
