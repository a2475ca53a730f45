"""The charts of ``plots.py`` as a matplotlib figure, or as SVG for the page."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable
from html import escape

from matplotlib import style
from matplotlib.figure import Figure

from ..core.arguments import check_choice
from ..selection.findings import Curve
from ..selection.result import Selection
from .fonts import FOR_BROWSER
from .plots import MAX_BARS, PANELS, available, draw_curve, height

# Inches. The page's figures are narrow enough for a phone.
WIDTH, HEIGHT, PAGE_WIDTH = 6.4, 4.6, 4.4


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it even if pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_selection(selection: Selection, kind: str) -> Figure:
    kinds = (
        available(selection) if check_choice("kind", kind, ("all", *PANELS)) == "all" else [kind]
    )
    tallest = max(HEIGHT, *(height(selection, name) for name in kinds))
    if kind != "all":
        figure = _Figure(figsize=(WIDTH, tallest), layout="constrained")
        PANELS[kind](figure, selection)
        return figure
    n_rows = -(-len(kinds) // 2)
    figure = _Figure(figsize=(2 * WIDTH, n_rows * tallest), layout="constrained")
    grid = figure.add_gridspec(n_rows, 2)
    for number, name in enumerate(kinds):
        PANELS[name](figure.add_subfigure(grid[number]), selection)
    return figure


def panel_svg(selection: Selection, kind: str) -> str:
    size = PAGE_WIDTH, height(selection, kind)
    return _svg(f"Chart of the {kind}", size, lambda figure: PANELS[kind](figure, selection))


def curve_svg(selection: Selection, curve: Curve) -> str:
    size = 3.4, max(2.4, 1 + 0.2 * min(len(curve.labels), MAX_BARS))
    name = f"Chart of the effect of {curve.column}"
    return _svg(name, size, lambda figure: draw_curve(figure.add_subplot(), selection, curve))


def _svg(name: str, size: tuple[float, float], draw: Callable[[Figure], None]) -> str:
    """Text stays text, which the browser sets in any script, and a reader can search."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "page", "font.family": "sans-serif"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure, image = Figure(figsize=size, layout="constrained"), io.StringIO()
        figure.set_label(FOR_BROWSER)
        draw(figure)
        figure.savefig(image, format="svg")
    body = image.getvalue().partition("</metadata>")[2]
    # Several charts share the page, and nothing refers to a group's id.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    box = f"0 0 {72 * size[0]:g} {72 * size[1]:g}"
    return f'<svg viewBox="{box}" role="img" aria-label="{escape(name)}">{body}'
