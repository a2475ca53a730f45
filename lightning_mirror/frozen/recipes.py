"""The recipes of earlier releases, each as its differences from the one after it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..batches.reading import Reading
from ..batches.recipe import CURRENT, Recipe
from ..data import order
from ..data.arrange import calendar_test, in_time_order, without_calendars
from ..data.design import Design
from ..mirrors import Mirror
from .first_mirror import FirstMatchedMirror
from .second_mirror import SecondMatchedMirror
from .shifts import FirstPaperMirror, SecondPaperMirror

NEWER = "This checkpoint is from a newer lightning_mirror. Upgrade to load it."


class SecondRecipe(Recipe):
    """Release 0.2: rows have no times, so no column is shared and no shift is ruled out."""

    number = 2

    @staticmethod
    def arranged(design: Design, *, horizon: int = 1, **known: Any) -> tuple[Design, np.ndarray]:
        design, found, by_series = in_time_order(design, **known)
        is_first = np.diff(design.series, prepend=-1) != 0
        advance = np.where(is_first, order.FIRST, found.advance[by_series])
        return without_calendars(design, calendar_test(design, advance)), found.rows[by_series]

    @staticmethod
    def further_rows(training: Design, windows: np.ndarray, rows: np.ndarray, **_: Any) -> Design:
        return training.with_windows(windows, rows)

    def mirror(self, name: str, design: Design, n_decoys: int) -> Mirror:
        return {"matched": SecondMatchedMirror, "paper": SecondPaperMirror}[name](design, n_decoys)


class FirstRecipe(SecondRecipe):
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
        return {"matched": FirstMatchedMirror, "paper": FirstPaperMirror}[name](design, n_decoys)

    def read_options(self) -> dict[str, str]:
        return {"rules": "0.1"}

    def effect_unit(self, target_scale: np.ndarray) -> tuple[str, None]:
        return "standardised", None


FIRST = FirstRecipe()
RECIPES = {recipe.number: recipe for recipe in (FIRST, SecondRecipe(), CURRENT)}


def reading_of(state: Mapping[str, Any]) -> Reading:
    """That of a stored run. State version 1 had none, as there was only one recipe."""
    fields = state.get("reading", {"recipe": FIRST.number})
    if fields["recipe"] not in RECIPES:
        raise ValueError(NEWER)
    return Reading(**fields | {"recipe": RECIPES[fields["recipe"]]})
