"""The matched mirror of recipe 2, as its differences from today's."""

from __future__ import annotations

import numpy as np

from ..mirrors.matched import MatchedMirror


class SecondMatchedMirror(MatchedMirror):
    @staticmethod
    def series_levels(means: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Static decoys followed the means over all of a series' rows."""
        return means, np.zeros((means.shape[1],) * 2)
