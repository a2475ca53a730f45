"""All that a Selection needs to show itself. Only a figure or a page loads matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..selection.result import Selection
from .text import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["as_figure", "as_html", "as_page", "as_text"]


def as_figure(selection: Selection, kind: str) -> Figure:
    from .plots import plot_selection

    return plot_selection(selection, kind)


def as_page(selection: Selection) -> str:
    from .page import report_page

    return report_page(selection)
