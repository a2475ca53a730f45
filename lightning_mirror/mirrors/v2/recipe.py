"""Version 2 as a whole: one fit to the rows, and one to the series if any columns are static."""

from __future__ import annotations

from ...data.design import Design
from ..base import Draw, Refine
from .draw import SecondDraw
from .fit import Fit
from .statics import find_statics


class SecondRecipe:
    def __init__(self, design: Design, sample: Design, n_decoys: int) -> None:
        self.fit = Fit(sample, n_decoys)
        self.statics = find_statics(
            design, len(design) // len(sample), lambda table: SecondRecipe(table, table, n_decoys)
        )

    def draw(self, seed: int, refine: Refine | None) -> Draw:
        statics = self.statics.draw(seed) if self.statics else None
        return SecondDraw(self.fit, statics, seed, refine)
