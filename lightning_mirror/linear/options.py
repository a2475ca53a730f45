"""The linear path's options, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arguments import check_choice, check_count, check_level
from ..selection.threshold import decoys_to_select
from .screening import Screener
from .statistics import METHODS

NOISES = ("robust", "ols", "gls")
# Twice what a single feature needs at level 0.1, so that one lucky decoy cannot block it, and
# e-values, which work at half the level, can select it. Many more would lose weak features.
MIN_AUTOMATIC_DECOYS = 20
# Enough for a single feature at level 0.001.
MAX_DECOYS = 1000


@dataclass(frozen=True)
class Options:
    """As ``GroupGaussianMirror`` describes them."""

    fdr: float = 0.1
    method: str = "mirror"
    noise: str = "robust"
    covariance: Any = None
    screen: str | Screener = "auto"
    n_decoys: int | str = "auto"

    def __post_init__(self) -> None:
        check_level(self.fdr)
        check_choice("method", self.method, tuple(METHODS))
        check_choice("noise", self.noise, NOISES)
        if not callable(self.screen):
            check_choice("screen", self.screen, ("auto", "group_lasso", "none"))
        if self.covariance is not None and self.noise == "ols":
            raise ValueError('noise="ols" ignores a covariance. Use noise="gls" or "robust".')
        if isinstance(self.n_decoys, str):
            if self.n_decoys != "auto":
                raise ValueError(f"n_decoys must be 'auto' or a number; got {self.n_decoys!r}.")
        elif check_count("n_decoys", self.n_decoys) > MAX_DECOYS:
            raise ValueError(f"n_decoys must be at most {MAX_DECOYS}; got {self.n_decoys}.")
        elif self.n_decoys > 1 and not self.draws_decoys:
            raise ValueError(f"method={self.method!r} draws no decoys, so leave n_decoys out.")

    @property
    def draws_decoys(self) -> bool:
        return METHODS[self.method].draws_decoys

    @property
    def decoy_count(self) -> int:
        """Linear decoys cost almost nothing, so "auto" allows a single feature at any width."""
        if not isinstance(self.n_decoys, str):
            return int(self.n_decoys)
        if self.noise != "robust" or not self.draws_decoys:
            return 1
        return int(np.clip(decoys_to_select(1, self.fdr / 2), MIN_AUTOMATIC_DECOYS, MAX_DECOYS))


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
