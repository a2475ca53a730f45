"""The recipes of earlier releases, each as its differences from the one after it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..batches.reading import Reading
from ..batches.recipe import CURRENT, Recipe
from ..data.design import Design
from ..mirrors.base import Draw, Mirror, Refine
from ..mirrors.precision import plain_arithmetic
from .first_mirror import FirstFit

NEWER = "This checkpoint is from a newer lightning_mirror. Upgrade to load it."


class FirstMatchedMirror(Mirror):
    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int) -> None:
        super().__init__(design, n_decoys, 1)
        self.fit = FirstFit(design, self.sample, self.n_decoys)

    @plain_arithmetic()
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        return self.fit.draw(seed, refine)


class FirstRecipe(Recipe):
    """Release 0.1: one input tensor, with its rows in the order given and no padding."""

    number = 1
    keeps_controls = False
    gated_rows = (25_600, 256)
    distance_rows = 2048

    @staticmethod
    def drawn_items(loader: Any) -> Any:
        return getattr(loader.sampler, "indices", None)

    @staticmethod
    def labels_of(series: Any, dataset: Any, items: np.ndarray) -> Any:
        return series

    @staticmethod
    def find_padding(*_: Any, **__: Any) -> None:
        return None

    @staticmethod
    def arranged(design: Design, *_: Any, **__: Any) -> tuple[Design, np.ndarray]:
        return design, np.arange(len(design))

    def mirror(self, name: str, design: Design, n_decoys: int) -> Mirror:
        if name == "matched":
            return FirstMatchedMirror(design, n_decoys)
        return super().mirror(name, design, n_decoys)

    def read_options(self) -> dict[str, str]:
        return {"rules": "0.1"}

    def effect_unit(self, target_scale: np.ndarray) -> tuple[str, None]:
        return "standardised", None


FIRST = FirstRecipe()
RECIPES = {recipe.number: recipe for recipe in (FIRST, CURRENT)}


def reading_of(state: Mapping[str, Any]) -> Reading:
    """That of a stored run. State version 1 had none, as there was only one recipe."""
    fields = state.get("reading", {"recipe": FIRST.number})
    if fields["recipe"] not in RECIPES:
        raise ValueError(NEWER)
    return Reading(**fields | {"recipe": RECIPES[fields["recipe"]]})
