"""Every chart, for ``Selection.plot`` and for the page. None uses pyplot's state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..selection.findings import Curve
from ..selection.result import Selection
from . import sentences, words
from .fonts import shortened, write
from .sizes import Bar, bars, chosen, shown_curves

SELECTED, PALE, OTHER, DECOY = "#0b62a4", "#8fbbdd", "#a9b1ba", "#d1600f"
MAX_BARS = 15
MAX_NAMED = 24


def height(selection: Selection, kind: str) -> float:
    """In inches."""
    n_rows = {"impact": len(bars(selection)), "lags": len(_timed(selection)), "errors": 3}
    return 1.4 + 0.44 * min(n_rows[kind], MAX_BARS) if kind in n_rows else 4.0


def available(selection: Selection) -> list[str]:
    needs = {
        "impact": bars(selection),
        "lags": words.located(selection),
        "errors": selection.holdout,
        "curves": shown_curves(selection),
        "convergence": selection.convergence,
    }
    return [kind for kind in PANELS if needs.get(kind, True)]


def _style(axes: Axes, title: str, x_label: str, y_label: str = "") -> None:
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def _name_ticks(axis: Axis, names: Sequence[str], stand_ins: Sequence[str], **text: Any) -> None:
    axis.set_ticks(range(len(names)), [""] * len(names), **{"fontsize": 9} | text)
    ticks = [tick.label1 for tick in axis.get_major_ticks()]
    axis.set_ticklabels([write(*label) for label in zip(ticks, names, stand_ins, strict=True)])


def _stand_in(selection: Selection, name: str) -> str:
    return f"input no. {selection.feature_names.index(name) + 1}"


def _name_features(axes: Axes, selection: Selection, features: np.ndarray) -> None:
    names = [selection.feature_names[j] for j in features]
    short = [shortened(name, 22) for name in names]
    _name_ticks(axes.yaxis, short, [_stand_in(selection, name) for name in names])


def _part(n_shown: int, n_all: int) -> str:
    return f" (top {n_shown} of {n_all})" if n_shown < n_all else ""


def _write_unit(axis: Axis, start: str, selection: Selection) -> None:
    unit = selection.unit if selection.scale == "standardised" else words.unit(selection)
    text = f"{start}, in {unit}"
    write(axis.label, text, f"{start}, in the target's unit", most=len(text))


def _rows(figure: FigureBase, names: Sequence[str], stand_ins: Sequence[str]) -> Axes:
    """Axes with each name above its row, so that a long name takes no room from the bars."""
    axes = figure.add_subplot()
    _name_ticks(axes.yaxis, names, stand_ins, ha="left", va="bottom", fontsize=10)
    axes.tick_params(axis="y", length=0, pad=0)
    axes.set_ylim(len(names) - 0.4, -0.55)
    axes.spines["left"].set_visible(False)
    return axes


def _bars(axes: Axes, sizes: Sequence[float], texts: Sequence[str], colours: Sequence[str]) -> None:
    drawn = axes.barh(np.arange(len(sizes)) + 0.25, sizes, 0.42, color=colours)
    for label, text in zip(axes.bar_label(drawn, texts, padding=3, size=9), texts, strict=True):
        write(label, text, text.split()[0])
    axes.set_xlim(0, 1.3 * max(sizes) or 1)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def _legend(figure: FigureBase, meanings: dict[str, str], used: Sequence[str]) -> None:
    patches = [
        Patch(color=colour, label=text) for colour, text in meanings.items() if colour in used
    ]
    spacing: dict[str, Any] = {"columnspacing": 1, "handlelength": 1, "handletextpad": 0.4}
    figure.legend(
        handles=patches, frameon=False, loc="outside lower left", ncols=3, fontsize=9, **spacing
    )


def _impact(figure: FigureBase, selection: Selection) -> None:
    found = bars(selection)
    if not found:
        raise ValueError("This selection has no impact to draw: it is empty, or none was measured.")
    shown, own_past = found[:MAX_BARS], (selection.question.get("target"),)

    def name(bar: Bar) -> str:
        remark = " (not tested)" if bar.is_untested else " (its own past)" * (bar.names == own_past)
        return words.shown_name(bar.label) + remark

    stand_ins = [_stand_in(selection, b.names[0]) + " + others" * (len(b.names) > 1) for b in shown]
    axes = _rows(figure, [name(bar) for bar in shown], stand_ins)
    colours = [(PALE if len(b.names) > 1 else SELECTED) if b.is_kept else OTHER for b in shown]
    sizes = [bar.size for bar in shown]
    _bars(axes, sizes, [words.amount(selection, size) for size in sizes], colours)
    meanings = {SELECTED: "selected", PALE: "at least one matters", OTHER: "not selected"}
    _legend(figure, meanings, colours)
    _style(axes, f"Impact on the prediction{_part(len(shown), len(found))}", "")
    _write_unit(axes.xaxis, "typical change", selection)


def _timed(selection: Selection) -> list[str]:
    names = [selection.feature_names[j] for j in chosen(selection)]
    return [name for name in names if name not in selection.question.get("static", ())]


def _lags(figure: FigureBase, selection: Selection) -> None:
    found, lags, located = _timed(selection), selection.lags, words.located(selection)
    if not found:
        raise ValueError("This selection has no lags to draw: no input over time is selected.")
    names, (step, noun) = found[:MAX_BARS], words.clock(selection)
    stand_ins = [_stand_in(selection, name) for name in names]
    axes = _rows(figure, [words.shown_name(name) for name in names], stand_ins)

    def draw(row: int, ends: tuple[int, int], colour: str) -> None:
        nearest, furthest = words.delay(selection, names[row], *ends)
        width, left = (furthest - nearest + 1) * step, (nearest - 0.5) * step
        # The edge keeps one step of a long window visible.
        axes.barh(row + 0.25, width, 0.42, left, color=colour, edgecolor=colour)

    track, colours = "#e3e7eb", [SELECTED if name in located else PALE for name in names]
    for row, name in enumerate(names):
        draw(row, (0, selection.n_steps - 1), track)
        for ends in lags[name]:
            draw(row, ends, colours[row])
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=step >= 1, steps=[1, 2, 3, 5, 6, 10]))
    meanings = {SELECTED: "acts in this range", PALE: "could be any lag", track: "lags searched"}
    _legend(figure, meanings, [*colours, track])
    title = f"When inputs act{_part(len(names), len(found))}"
    _style(axes, title, f"{noun}s before {words.origin(selection)}")


def _errors(figure: FigureBase, selection: Selection) -> None:
    if selection.holdout is None:
        raise ValueError("This selection has no held-out errors: ask for them with holdout=True.")
    names, sizes, texts = zip(*sentences.errors(selection), strict=True)
    axes = _rows(figure, names, names)
    colours = [SELECTED if name == "selected inputs" else OTHER for name in names]
    _bars(axes, sizes, texts, colours)
    _legend(figure, {SELECTED: "this selection", OTHER: "for comparison"}, colours)
    _style(axes, "Held-out error", "share of wrong classes")
    if selection.holdout.metric == "rmse":
        _write_unit(axes.xaxis, "typical error", selection)


def draw_curve(axes: Axes, selection: Selection, curve: Curve) -> None:
    values: Axis
    changes: Axis
    if curve.labels:
        largest = np.argsort(-np.abs(curve.effects), kind="stable")[:MAX_BARS]
        levels = sorted(largest, key=lambda level: curve.effects[level])
        axes.barh(range(len(levels)), [curve.effects[k] for k in levels], color=SELECTED)
        labels = [shortened(curve.labels[k], 16) for k in levels]
        _name_ticks(axes.yaxis, labels, [f"no. {curve.values[k] + 1:g}" for k in levels])
        axes.axvline(0, color=OTHER, lw=0.8)
        values, changes, part = axes.yaxis, axes.xaxis, _part(len(levels), len(curve.labels))
    else:
        axes.plot(curve.values, curve.effects, "o-", color=SELECTED, markersize=3)
        axes.axhline(0, color=OTHER, lw=0.8)
        values, changes, part = axes.xaxis, axes.yaxis, ""
        is_whole = np.allclose(curve.values, np.round(curve.values), atol=1e-4)
        values.set_major_locator(MaxNLocator(5, integer=is_whole and np.ptp(curve.values) >= 1))
    changes.set_major_locator(MaxNLocator(4))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    name = words.shown_name(curve.column)
    title = axes.set_title("", loc="left", fontweight="bold", fontsize=10)
    write(title, name, _stand_in(selection, curve.feature), most=28)
    what = "label" if curve.labels else "value"
    values.set_label_text(f"{what} {words.when(curve, selection)}{part}".strip(), fontsize=9)
    unit = selection.question.get("unit") if selection.scale == "target" else None
    changes.label.set_fontsize(9)
    write(changes.label, "change in prediction" + f" ({unit})" * bool(unit), "change in prediction")


def _curves(figure: FigureBase, selection: Selection) -> None:
    curves = shown_curves(selection)
    if not curves:
        raise ValueError("This selection has no curves: it is empty, or none was measured.")
    n_columns = 1 + (len(curves) > 1)
    for number, curve in enumerate(curves):
        axes = figure.add_subplot(-(-len(curves) // n_columns), n_columns, number + 1)
        draw_curve(axes, selection, curve)
    title = f"Effect curves{_part(len(curves), int(selection.mask.sum()))}"
    text = f"{title}, in {selection.unit}"
    write(figure.suptitle("", fontweight="bold", fontsize=11), text, title, most=len(text))


def _statistics(figure: FigureBase, selection: Selection) -> None:
    axes, values, mask = figure.add_subplot(), selection.statistics, selection.mask
    by_model = [name for name, by in selection.found_by.items() if by == ("model",)]
    is_by_model, tested = np.isin(selection.feature_names, by_model), selection.is_tested
    order = np.lexsort((-np.abs(values), ~mask))
    order = order[tested[order]][:MAX_NAMED]
    shown, is_chosen = values[order], mask[order]
    for which, colour, label in (
        (is_chosen & ~is_by_model[order], SELECTED, "selected"),
        ((~is_chosen | is_by_model[order]) & (shown > 0), OTHER, "too small to select"),
        (shown < 0, DECOY, "a decoy won"),
    ):
        if which.any():
            axes.barh(np.flatnonzero(which), shown[which], color=colour, label=label)
    if len(rows := np.flatnonzero(is_by_model[order])):
        label = "selected by your model alone"
        axes.plot(shown[rows], rows, "D", color=SELECTED, label=label, clip_on=False)
    if np.isfinite(selection.threshold) and selection.n_runs == 1:
        axes.axvline(selection.threshold, color="black", ls="--", lw=1, label="threshold")
    axes.axvline(0, color="black", lw=0.6)
    _name_features(axes, selection, order)
    axes.set_ylim(len(order) - 0.4, -0.6)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(frameon=False, loc="outside lower center", ncols=2, fontsize=9)
    name = "F statistic" if selection.method == "f_test" else "mirror statistic"
    name = "scan statistic" if selection.is_untouched else name
    title = f"Evidence{_part(len(order), int(tested.sum()))}"
    _style(axes, title, f"mean {name}" if selection.n_runs > 1 else name)


def _effects(figure: FigureBase, selection: Selection) -> None:
    axes, n_selected = figure.add_subplot(), int(selection.mask.sum())
    features = selection.ranking[: min(n_selected, MAX_NAMED) or 10]
    effects = selection.effects[features, ::-1]
    reach = np.abs(effects).max() or 1.0
    image = axes.imshow(effects, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    _name_features(axes, selection, features)
    axes.set_xticks(range(0, effects.shape[1], 1 + effects.shape[1] // 7))
    _write_unit(figure.colorbar(image, ax=axes).ax.yaxis, "effect", selection)
    part = _part(len(features), n_selected) if n_selected else " (none selected)"
    _style(axes, f"Effects{part}", "steps before the latest value")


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
    _style(axes, "Convergence of the decoys", "step", "mean kernel objective, held-out rows")


PANELS: dict[str, Callable[[FigureBase, Selection], None]] = {
    "impact": _impact,
    "lags": _lags,
    "curves": _curves,
    "errors": _errors,
    "statistics": _statistics,
    "effects": _effects,
    "levels": _levels,
    "convergence": _convergence,
}
