"""From the steps of a design's window to the data's own time.

The window holds the lookback, and then the forecast steps if any covariate is known ahead. Other
covariates repeat their newest value there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..batches.form import Form
from ..data.design import Design
from ..selection.result import Selection
from ..tables.steps import Step


@dataclass(frozen=True)
class Timing:
    """How a library's windows lie in time.

    Attributes:
        targets: their names.
        lookback, n_forecast: the numbers of steps read and forecast.
        shift: the steps between those, which the window leaves out.
        step: the time between steps, where the library knows it.
        static: the covariates that have no time.
        delays: for a column that is a lagged copy of its feature, by how many steps.
    """

    targets: Sequence[str]
    lookback: int
    n_forecast: int
    shift: int = 0
    step: pd.Timedelta | None = None
    static: Sequence[str] = ()
    delays: Mapping[str, int] = field(default_factory=dict)

    def question(self, design: Design) -> dict[str, Any]:
        """That of ``data.inputs.Inputs``. Lag 0 is "lag_offset" steps before the last forecast."""
        horizon, n_ahead = self.shift + self.n_forecast, design.n_steps - self.lookback
        count, _, unit = self._in_words(1).partition(" ")
        return {
            "target": ", ".join(self.targets),
            "unit": None,
            "lookback": self.lookback,
            "horizon": horizon,
            "step": self._in_words(1),
            "step_size": None if self.step is None else [_number(count), unit.removesuffix("s")],
            "lookback_text": self._in_words(self.lookback),
            "horizon_text": self._in_words(horizon),
            "n_series": len(np.unique(design.series)),
            "forecast_steps": self.n_forecast,
            "lag_offset": self.n_forecast - n_ahead if n_ahead else horizon,
            "static": list(self.static),
        }

    def _in_words(self, n_steps: int) -> str:
        return Step(self.step, "step").times(n_steps)

    def with_true_lags(self, selection: Selection, form: Form, columns: Sequence[str]) -> Selection:
        """Lags that count every step of time, and name only steps that the model is given.

        The effects gain zeros for the steps that the window leaves out.
        """
        n_ahead = form.n_steps - self.lookback
        gap = self.shift if n_ahead else 0
        known = {
            columns[column]
            for slot in form.slots
            if slot.steps.stop > self.lookback
            for column in slot.columns
            if column >= 0
        }

        def true_lag(lag: int, column: str) -> int:
            lag = max(lag, n_ahead - self.n_forecast if column in known else n_ahead)
            return lag + gap * (lag >= n_ahead) + self.delays.get(column, 0)

        members, claims = selection.members, []
        for claim in selection.lag_claims:
            own = members[claim.feature]
            ranges = [
                (min(true_lag(nearest, c) for c in own), max(true_lag(furthest, c) for c in own))
                for nearest, furthest in claim.ranges
            ]
            claims.append(replace(claim, ranges=_merged(ranges)))
        delay = max((self.delays.get(c, 0) for own in members.values() for c in own), default=0)
        zeros_at = [0] * delay + [self.lookback] * gap
        curves = [replace(c, lag=c.lag + gap * (c.lag >= n_ahead)) for c in selection.curves]
        effects = np.insert(selection.effects, zeros_at, 0, axis=1)
        return selection.replace(lag_claims=claims, effects=effects, curves=curves)


def _number(text: str) -> float:
    value = float(text.replace(",", ""))
    return int(value) if value.is_integer() else value


def _merged(ranges: list[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    """Ranges that overlap become one, which is true if either was."""
    merged: list[tuple[int, int]] = []
    for nearest, furthest in sorted(ranges):
        if merged and nearest <= merged[-1][1]:
            nearest, earlier = merged.pop()
            furthest = max(furthest, earlier)
        merged.append((nearest, furthest))
    return tuple(merged)
