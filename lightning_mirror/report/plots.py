"""Figures of a selection. They use no pyplot state, so they are safe in any process."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.arguments import check_choice
from ..selection.result import Selection
from .text import chosen

SELECTED, OTHER, DECOY = "#0b62a4", "#a9b1ba", "#d1600f"
MAX_BARS = 60
MAX_NAMED = 20
MAX_LABEL = 32


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it even if pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_selection(selection: Selection, kind: str) -> Figure:
    if check_choice("kind", kind, ("all", *PANELS)) != "all":
        figure = _Figure(figsize=(6.4, 4.2), layout="constrained")
        PANELS[kind](figure.add_subplot(), selection)
        return figure
    kinds = available(selection)
    figure = _Figure(figsize=(12, 8), layout="constrained")
    for number, name in enumerate(kinds, 1):
        PANELS[name](figure.add_subplot(2, 2, number), selection)
    return figure


def available(selection: Selection) -> list[str]:
    return [kind for kind in PANELS if kind != "convergence" or selection.convergence]


def _style(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(title, loc="left", fontweight="bold")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def _statistics(axes: Axes, selection: Selection) -> None:
    values, mask = selection.statistics, selection.mask
    order = np.argsort(-np.abs(values), kind="stable")[: max(MAX_BARS, 2 * mask.sum())]
    places, shown, is_chosen = np.arange(1, len(order) + 1), values[order], mask[order]
    for which, colour, label in (
        (is_chosen, SELECTED, "selected"),
        (~is_chosen & (shown >= 0), OTHER, "not selected"),
        (shown < 0, DECOY, "a decoy won"),
    ):
        if which.any():
            axes.bar(places[which], shown[which], color=colour, label=label)
    if (is_negative := shown < 0).any():
        style: dict[str, Any] = {"fill": False, "edgecolor": DECOY, "linewidth": 0.8}
        axes.bar(places[is_negative], -shown[is_negative], label="the same, mirrored", **style)
    if mask.any() and selection.n_runs == 1:
        axes.axhline(selection.threshold, color="black", ls="--", lw=1, label="threshold")
        if selection.method == "mirror":
            axes.axhline(-selection.threshold, color="black", ls=":", lw=1)
    axes.axhline(0, color="black", lw=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(top=1.3 * (np.abs(values).max() or 1))
    axes.legend(frameon=False, ncols=3, loc="upper right", fontsize=9)
    part = f" (the largest {len(order)} of {len(values)})" if len(order) < len(values) else ""
    name = "F" if selection.method == "f_test" else "mirror statistic"
    _style(
        axes,
        "Statistics",
        f"features by size{part}",
        f"mean {name}" if selection.n_runs > 1 else name,
    )


def _effects(axes: Axes, selection: Selection) -> None:
    features = chosen(selection)[:MAX_NAMED] if selection.mask.any() else selection.ranking[:10]
    effects = selection.effects[features, ::-1]
    reach = np.abs(effects).max() or 1.0
    image = axes.imshow(effects, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    names = [selection.feature_names[j] for j in features]
    half = MAX_LABEL // 2 - 1
    labels = [name if len(name) <= MAX_LABEL else f"{name[:half]}…{name[-half:]}" for name in names]
    axes.set_yticks(range(len(features)), labels, parse_math=False, usetex=False, fontsize=9)
    axes.set_xticks(range(0, effects.shape[1], 1 + effects.shape[1] // 13))
    axes.figure.colorbar(image, ax=axes, label="effect of one standard deviation")
    title = "Effects by lag" if selection.mask.any() else "Effects by lag (none selected)"
    _style(axes, title, "lag (0 is the newest step)", "")


def _levels(axes: Axes, selection: Selection) -> None:
    levels = np.linspace(0, min(max(0.5, 1.5 * selection.fdr), 0.999), 500)
    counts = np.searchsorted(np.sort(selection.q_values), levels, side="right")
    axes.step(levels, counts, where="post", color=SELECTED)
    axes.plot(
        selection.fdr, selection.mask.sum(), "o", color=DECOY, label="this selection", clip_on=False
    )
    axes.set_ylim(0, max(counts.max(), 1) * 1.2)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, loc="upper left")
    _style(axes, "Selected at each level", "FDR level", "features selected")


def _convergence(axes: Axes, selection: Selection) -> None:
    if not selection.convergence:
        raise ValueError("This selection has no convergence curve: its G_j have a closed form.")
    axes.plot(*zip(*selection.convergence, strict=True), "o-", color=SELECTED)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style(axes, "Convergence of $G_j$", "step", "mean kernel objective, held-out rows")


PANELS: dict[str, Callable[[Axes, Selection], None]] = {
    "statistics": _statistics,
    "effects": _effects,
    "levels": _levels,
    "convergence": _convergence,
}
