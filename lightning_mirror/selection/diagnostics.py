"""The checks that come with a selection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Diagnostics:
    """Evidence on whether a selection can be trusted. None means "not measured".

    Attributes:
        link_gap: how much better real features predict their closest neighbours than their
            decoys do, as a mean partial correlation. 0 for perfect decoys.
        memory_gap: how much more autocorrelated real features are than their decoys.
        too_close: features so like their decoys, or so well explained by the others, that they
            can hardly be found.
        skill: the share of a constant prediction's held-out loss that the model removes.
        warnings: reasons not to trust the FDR or the model, each with what to do.
    """

    link_gap: float | None = None
    memory_gap: float | None = None
    too_close: tuple[str, ...] = ()
    skill: float | None = None
    warnings: tuple[str, ...] = ()

    def with_warning(self, message: str) -> Diagnostics:
        return replace(self, warnings=(*self.warnings, message))


def pooled(runs: Sequence[Diagnostics]) -> Diagnostics:
    """Means of the figures, and the names and warnings that at least half of the runs give."""

    def mean(values: list[float | None]) -> float | None:
        measured = [value for value in values if value is not None]
        return float(np.mean(measured)) if measured else None

    def common(lists: list[tuple[str, ...]]) -> tuple[str, ...]:
        seen = [item for items in lists for item in items]
        return tuple(item for item in dict.fromkeys(seen) if 2 * seen.count(item) >= len(runs))

    return Diagnostics(
        link_gap=mean([run.link_gap for run in runs]),
        memory_gap=mean([run.memory_gap for run in runs]),
        too_close=common([run.too_close for run in runs]),
        skill=mean([run.skill for run in runs]),
        warnings=common([run.warnings for run in runs]),
    )
