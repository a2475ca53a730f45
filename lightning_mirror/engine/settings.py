"""The options that shape the explanation of a model."""

from __future__ import annotations

from dataclasses import dataclass

from ..attribution.methods import DERIVATIVES, attribution_method
from ..attribution.statistics import STATISTICS
from ..core.arguments import check_choice, check_count, check_level


@dataclass(frozen=True)
class Settings:
    """As ``MirrorSelector`` describes them."""

    fdr: float
    attribution: str | type
    statistic: str
    n_draws: int

    def __post_init__(self) -> None:
        attribution_method(self.attribution)
        check_level(self.fdr)
        check_choice("statistic", self.statistic, tuple(STATISTICS))
        check_count("n_draws", self.n_draws)

    @property
    def is_derivative(self) -> bool:
        return self.attribution in DERIVATIVES

    @property
    def needs_gradient(self) -> bool:
        return self.attribution in ("shap", "gradient")
