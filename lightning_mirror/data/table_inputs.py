"""The inputs of a frame of series, for calls that count on a column which the reader set aside."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..core.alerts import MirrorWarning, warn
from ..core.arguments import quoted
from ..core.limits import require_memory
from ..tables.arrays import as_list
from ..tables.columns import label_key
from .design import Design
from .inputs import Inputs
from .sliding import is_sliding, series_of, slide


@dataclass(frozen=True)
class TableInputs(Inputs):
    """Row numbers, ids and parts of the time join ``X`` only as controls or in a group.

    Attributes:
        spare: the windows of those columns, which are set aside.
        places: for each of them, how many columns of ``X`` come before it in the table.
        spare_sets: as ``one_hot``, for them.
        is_lasting: whether the target is a label that seldom changes, with its own past in ``X``.
        reread: reads the same frame by earlier ``rules``, by default "0.1". None if it was read
            by those.
    """

    spare: Mapping[str, np.ndarray] = field(default_factory=dict)
    places: Mapping[str, int] = field(default_factory=dict)
    spare_sets: Mapping[str, str] = field(default_factory=dict)
    is_lasting: bool = False
    reread: Callable[..., Inputs] | None = field(default=None, repr=False)

    def design(self, controls: Any, **options: Any) -> Design:
        controls = [self._as_spelt(name) for name in as_list(controls)]
        if isinstance(self.groups, Mapping):
            groups = {self._as_spelt(name): label for name, label in self.groups.items()}
            if groups != dict(self.groups):
                return replace(self, groups=groups).design(controls, **options)
        named = [*controls, *(self.groups if isinstance(self.groups, Mapping) else ())]
        asked = set(map(str, named))
        wanted = [name for name in self.spare if asked & {name, self.spare_sets.get(name)}]
        if wanted := self._counted_in_lists() or wanted:
            return self.with_spare(wanted).design(controls, **options)
        self._check_positions([int(place) for place in named if isinstance(place, Integral)])
        return super().design(controls, **options)

    def _as_spelt(self, name: Any) -> Any:
        """An indicator still answers to the spellings that were merged into it."""
        sets = self.one_hot or {}
        if not isinstance(name, str) or "=" not in name or name in as_list(self.names):
            return name
        return next((known for known in sets if label_key(known) == label_key(name)), name)

    def with_spare(self, names: list[str]) -> TableInputs:
        """Each takes its place in the table. A view of the series stays a view."""
        places = [self.places[name] for name in names]
        spare = np.stack([self.spare[name] for name in names], axis=2)
        if is_sliding(self.X):
            steps = np.concatenate([spare[:, 0], spare[-1, 1:]])
            X = slide(np.insert(series_of(self.X), places, steps, axis=1), self.X.shape[1])
        else:
            require_memory(self.X.nbytes, "Unfolding the windows")
            X = np.insert(self.X, places, spare, axis=2)
        labels = list(self.names or ())
        if len(labels) == self.X.shape[2]:
            labels = np.insert(np.array(labels, dtype=object), places, names).tolist()
        sets = {name: text for name, text in self.spare_sets.items() if name in names}
        shown = dict.fromkeys(sets.get(name, name) for name in names)
        return replace(
            self,
            X=X,
            names=labels,
            one_hot={**(self.one_hot or {}), **sets},
            spare={},
            notes=(*self.notes, f"As they are named, the model does see {quoted(shown)}."),
        )

    def _counted_in_lists(self) -> list[str]:
        """The spare columns that a list of one name or group for each column still counts."""
        is_list = not (self.groups is None or isinstance(self.groups, str | Mapping))
        lengths = {len(self.groups if is_list else ()), len(as_list(self.names))}
        if max(lengths) == self.X.shape[2]:
            return []
        counted = [name for name in self._first_names() if name in self.spare]
        return counted if max(lengths) == self.X.shape[2] + len(counted) else []

    def _check_positions(self, places: list[int]) -> None:
        if not places:
            return
        for place, (now, then) in enumerate(
            zip(as_list(self.names), self._first_names(), strict=False)
        ):
            if place in places and now != then and now not in (self.one_hot or ()):
                warn(
                    f"Column {place} is {now!r}. In release 0.1, which also counted row numbers "
                    f"and the hour, it was {then!r}. Give its name to be sure."
                )
                return

    def _first_names(self) -> list[str]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MirrorWarning)
            try:
                return as_list(self.reread().names) if self.spare and self.reread else []
            except ValueError:
                return []
