"""Figures of a selection. They use no pyplot state, so they are safe in any process."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from ..core.arguments import check_choice
from ..selection.result import Selection
from . import words
from .fonts import write
from .sizes import MAX_BARS, bars, shown_curves

SELECTED, OTHER, DECOY = "#0b62a4", "#a9b1ba", "#d1600f"
MAX_NAMED = 24
WIDTH, HEIGHT = 6.4, 4.6


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it even if pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_selection(selection: Selection, kind: str) -> Figure:
    if check_choice("kind", kind, ("all", *PANELS)) != "all":
        figure = _Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        PANELS[kind](figure, selection)
        return figure
    kinds = available(selection)
    n_rows = -(-len(kinds) // 2)
    figure = _Figure(figsize=(2 * WIDTH, n_rows * HEIGHT), layout="constrained")
    grid = figure.add_gridspec(n_rows, 2)
    for number, name in enumerate(kinds):
        PANELS[name](figure.add_subfigure(grid[number]), selection)
    return figure


def available(selection: Selection) -> list[str]:
    needs = {
        "impact": bars(selection),
        "curves": shown_curves(selection),
        "convergence": selection.convergence,
    }
    return [kind for kind in PANELS if needs.get(kind, True)]


def _style(axes: Axes, title: str, x_label: str, y_label: str = "") -> None:
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def _name_ticks(axis: Axis, names: Sequence[str], stand_ins: Sequence[str]) -> None:
    axis.set_ticks(range(len(names)), [""] * len(names), fontsize=9)
    ticks = [tick.label1 for tick in axis.get_major_ticks()]
    axis.set_ticklabels([write(*label) for label in zip(ticks, names, stand_ins, strict=True)])


def _stand_in(selection: Selection, name: str) -> str:
    return f"input no. {selection.feature_names.index(name) + 1}"


def _name_features(axes: Axes, selection: Selection, features: np.ndarray) -> None:
    names = [selection.feature_names[j] for j in features]
    _name_ticks(axes.yaxis, names, [_stand_in(selection, name) for name in names])


def _part(n_shown: int, n_all: int) -> str:
    return f" (top {n_shown} of {n_all})" if n_shown < n_all else ""


def _write_unit(axis: Axis, start: str, selection: Selection) -> None:
    end = "in the target's unit"
    # A long label would be shortened like a name.
    is_named = selection.scale == "target" and selection.question.get("unit")
    if is_named:
        write(axis.label, f"{start}, in {selection.unit}", f"{start}, {end}")
    else:
        axis.set_label_text(f"{start}, in {selection.unit}")


def _impact(figure: FigureBase, selection: Selection) -> None:
    found = bars(selection)
    if not found:
        raise ValueError("This selection has no impact to draw: it is empty, or none was measured.")
    axes, shown = figure.add_subplot(), found[:MAX_BARS]
    sizes, is_selected = np.array([[bar.size, bar.is_selected] for bar in shown]).T
    for which, colour, label in (
        (is_selected == 1, SELECTED, "selected"),
        (is_selected == 0, OTHER, "not selected, or only in part"),
    ):
        if which.any():
            drawn = axes.barh(np.flatnonzero(which), sizes[which], color=colour, label=label)
            axes.bar_label(drawn, [words.number(size) for size in sizes[which]], padding=3, size=9)
    stand_ins = [_stand_in(selection, b.names[0]) + " + others" * (len(b.names) > 1) for b in shown]
    _name_ticks(axes.yaxis, [bar.label for bar in shown], stand_ins)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    if not is_selected.all():
        axes.legend(frameon=False, loc="lower right", fontsize=9)
    _style(axes, f"Impact on the prediction{_part(len(shown), len(found))}", "")
    _write_unit(axes.xaxis, "typical change", selection)


def _curves(figure: FigureBase, selection: Selection) -> None:
    curves = shown_curves(selection)
    if not curves:
        raise ValueError("This selection has no curves: it is empty, or none was measured.")
    n_columns = 1 + (len(curves) > 1)
    for number, curve in enumerate(curves):
        axes = figure.add_subplot(-(-len(curves) // n_columns), n_columns, number + 1)
        if curve.labels:
            axes.bar(range(len(curve.labels)), curve.effects, color=SELECTED)
            _name_ticks(axes.xaxis, curve.labels, [f"no. {v + 1:g}" for v in curve.values])
            axes.tick_params(axis="x", labelrotation=90 * (len("".join(curve.labels)) > 24))
        else:
            axes.plot(curve.values, curve.effects, "o-", color=SELECTED, markersize=3)
        axes.axhline(0, color=OTHER, lw=0.8)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(words.when(curve, selection), loc="right", fontsize=8)
        write(axes.xaxis.label, curve.column, _stand_in(selection, curve.feature))
    part = _part(len(curves), int(selection.mask.sum()))
    figure.suptitle(f"Effect curves{part}", fontweight="bold", fontsize=11)
    label = figure.supylabel(f"change, in {selection.unit}", fontsize=10)
    if selection.question.get("unit"):
        write(label, label.get_text(), "change")


def _statistics(figure: FigureBase, selection: Selection) -> None:
    axes, values, mask = figure.add_subplot(), selection.statistics, selection.mask
    tested = np.flatnonzero(~np.isin(selection.feature_names, selection.untested))
    order = tested[np.argsort(-np.abs(values[tested]), kind="stable")][:MAX_NAMED]
    shown, is_chosen = values[order], mask[order]
    for which, colour, label in (
        (is_chosen, SELECTED, "selected"),
        (~is_chosen & (shown >= 0), OTHER, "not selected"),
        (~is_chosen & (shown < 0), DECOY, "a decoy won"),
    ):
        if which.any():
            axes.barh(np.flatnonzero(which), shown[which], color=colour, label=label)
    if mask.any() and selection.n_runs == 1:
        axes.axvline(selection.threshold, color="black", ls="--", lw=1, label="threshold")
    axes.axvline(0, color="black", lw=0.6)
    _name_features(axes, selection, order)
    axes.invert_yaxis()
    if len(order):
        figure.legend(frameon=False, loc="outside lower center", ncols=4, fontsize=9)
    name = "F statistic" if selection.method == "f_test" else "mirror statistic"
    title = f"Evidence{_part(len(order), len(tested))}"
    _style(axes, title, f"mean {name}" if selection.n_runs > 1 else name)


def _effects(figure: FigureBase, selection: Selection) -> None:
    axes, n_selected = figure.add_subplot(), int(selection.mask.sum())
    features = selection.ranking[: min(n_selected, MAX_NAMED) or 10]
    effects = selection.effects[features, ::-1]
    reach = np.abs(effects).max() or 1.0
    image = axes.imshow(effects, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    _name_features(axes, selection, features)
    axes.set_xticks(range(0, effects.shape[1], 1 + effects.shape[1] // 13))
    _write_unit(figure.colorbar(image, ax=axes).ax.yaxis, "effect", selection)
    part = _part(len(features), n_selected) if n_selected else " (none selected)"
    _style(axes, f"Effects by lag{part}", "steps before the latest value")


def _levels(figure: FigureBase, selection: Selection) -> None:
    axes = figure.add_subplot()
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


def _convergence(figure: FigureBase, selection: Selection) -> None:
    if not selection.convergence:
        raise ValueError("This selection has no convergence curve: its G_j have a closed form.")
    axes = figure.add_subplot()
    axes.plot(*zip(*selection.convergence, strict=True), "o-", color=SELECTED)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style(axes, "Convergence of $G_j$", "step", "mean kernel objective, held-out rows")


PANELS: dict[str, Callable[[FigureBase, Selection], None]] = {
    "impact": _impact,
    "curves": _curves,
    "statistics": _statistics,
    "effects": _effects,
    "levels": _levels,
    "convergence": _convergence,
}
