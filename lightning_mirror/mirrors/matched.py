"""The matched mirror: decoys that share the features' correlations, memory and tails."""

from __future__ import annotations

from ..data.design import Design
from .base import Draw, Mirror, Refine
from .precision import plain_arithmetic
from .v2.recipe import SecondRecipe


class MatchedMirror(Mirror):
    """N_j = centre_j + noise_j G_j on scores, mapped back to the data's own values.

    The centre and the noise covariance are those of a Gaussian group knockoff. The noise is
    each feature's own unexplained part, taken from another time and scaled to this one.
    """

    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int = 1, version: int = 2) -> None:
        super().__init__(design, n_decoys, version)
        self.recipe = SecondRecipe(design, self.sample, self.n_decoys)

    @plain_arithmetic()
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        return self.recipe.draw(seed, refine)
