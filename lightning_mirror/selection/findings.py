"""What a selection says beyond its list: curves, look-alike inputs, and what the list is worth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

Record = TypeVar("Record")


@dataclass(frozen=True)
class Curve:
    """How the prediction follows one value of a feature, the other features averaged over.

    Attributes:
        feature: the feature's name.
        column: the one of its columns that the prediction follows most closely.
        lag: the step that it follows most closely; 0 is the window's newest.
        values: of that column, in its own unit.
        effects: the prediction at each of ``values``, less the average prediction.
        labels: for a one-hot set, the name of each level, which ``values`` then only numbers.
    """

    feature: str
    column: str
    lag: int
    values: tuple[float, ...]
    effects: tuple[float, ...]
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Family:
    """Features so alike that each hides the others.

    Attributes:
        members: their names.
        is_exact: whether they determine each other exactly, so that none could be tested.
        impact: how much they move the prediction together. None if that was not measured, or
            on the linear path could be chance.
    """

    members: tuple[str, ...]
    is_exact: bool = False
    impact: float | None = None


@dataclass(frozen=True)
class Holdout:
    """Errors on the last rows, of models that were fitted on the earlier ones.

    Attributes:
        metric: "rmse", in the target's unit, or "error_rate", the share of wrong classes.
        n_rows: the rows that were scored.
        all_inputs: the error with every input.
        selected: the error with the selected features and the controls; None if none is selected.
        last_value: that of repeating the target's latest known value; None if that is unknown.
        constant: that of the earlier rows' mean, or their most common class.
        is_unseen: False if the scored rows had a part in the selection, which flatters it a little.
    """

    metric: str
    n_rows: int
    all_inputs: float
    selected: float | None
    last_value: float | None
    constant: float
    is_unseen: bool


def mean_family(family: Family, measured: Sequence[Family]) -> Family:
    """With the mean of the impacts that several runs found for it."""
    sizes = [f.impact for f in measured if f.members == family.members and f.impact is not None]
    return replace(family, impact=sum(sizes) / len(sizes) if sizes else None)


def restored(kind: type[Record], fields: Mapping[str, Any]) -> Record:
    """A frozen record from JSON, which has turned its tuples into lists."""
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})
