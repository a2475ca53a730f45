"""The parts of the method that a checkpoint depends on, as it rebuilds its decoys from a seed.

To change one, give the recipe a new number, and keep the old behaviour in ``frozen.recipes``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.arrange import arranged, further_rows
from ..data.design import Design
from ..data.padding import find_padding
from ..mirrors import MIRRORS, Mirror
from .items import drawn_items, labels_of


@dataclass(frozen=True)
class Recipe:
    number = 3

    drawn_items = staticmethod(drawn_items)
    labels_of = staticmethod(labels_of)
    find_padding = staticmethod(find_padding)
    arranged = staticmethod(arranged)
    further_rows = staticmethod(further_rows)

    # Whether controls keep their own values while a model is explained.
    keeps_controls = True
    # Behind the gate its weights settle which copy wins, and the derivative only gives the size.
    # That is measured on this many rows, in blocks of the second number.
    gated_rows = (256, 128)
    # The distance between copies is a mean over about this many rows.
    distance_rows = 256

    def mirror(self, name: str, design: Design, n_decoys: int) -> Mirror:
        return MIRRORS[name](design, n_decoys)

    def read_options(self) -> dict[str, str]:
        """For ``read_table``, to get the rows that a checkpoint was trained on."""
        return {}

    def effect_unit(self, target_scale: np.ndarray) -> tuple[str, np.ndarray | None]:
        """For a model of a standardised target: the unit, and the factor on each output."""
        return "target", target_scale


CURRENT = Recipe()
