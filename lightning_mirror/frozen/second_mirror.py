"""The matched mirror of recipe 2, as its differences from today's."""

from __future__ import annotations

import numpy as np

from ..data.design import Design
from ..mirrors.arrays import runs
from ..mirrors.matched import MatchedMirror


class SecondMatchedMirror(MatchedMirror):
    def level_rows(self, design: Design) -> np.ndarray:
        """A series' level was its mean over all its rows, or over evenly spaced ones."""
        starts, lengths = runs(design.series)
        positions = np.arange(len(design)) - np.repeat(starts, lengths)
        return np.flatnonzero(positions % (len(design) // len(self.sample)) == 0)
