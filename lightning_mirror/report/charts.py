"""The page's main charts, in HTML and SVG: the browser sets the names, in any script and width."""

from __future__ import annotations

from html import escape

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..selection.findings import Curve
from .words import number, shown_name

WIDTH, HEIGHT = 300, 170
LEFT, RIGHT, TOP, BOTTOM = 52, 14, 10, 24
MAX_LEVELS = 12
MAX_TICK_LETTERS = 20


def bar_chart(rows: list[tuple[str, str, float, str, str]]) -> str:
    """Each row is a name, a remark under it, a size, that size as text, and a style class."""
    longest = max(size for _, _, size, _, _ in rows) or 1.0
    lines = [
        f'<div class="row"><div class="name"><bdi>{escape(name)}</bdi>'
        + (f"<small>{escape(remark)}</small>" if remark else "")
        + f'</div><div class="track"><span class="bar {style}" '
        f'style="width:calc((100% - 7rem) * {size / longest:.4f})"></span>'
        f"<span>{escape(text)}</span></div></div>"
        for name, remark, size, text, style in rows
    ]
    return f'<div class="bars">{"".join(lines)}</div>'


def curve_chart(curve: Curve, when: str) -> str:
    picture = _levels(curve) if curve.labels else _line(curve)
    remarks = [f"in the group {curve.feature}" if curve.column != curve.feature else "", when]
    remark = "; ".join(filter(None, remarks))
    return (
        f'<figure class="curve"><figcaption><bdi>{escape(shown_name(curve.column))}</bdi>'
        f"<small>{escape(remark)}</small></figcaption>{picture}</figure>"
    )


def _line(curve: Curve) -> str:
    values, effects = np.array(curve.values), np.array(curve.effects)
    y_ticks = _round_values(min(effects.min(), 0), max(effects.max(), 0), 4)
    x_ticks = _value_ticks(values)

    def across(value: float) -> str:
        return f"{np.interp(value, values[[0, -1]], (LEFT, WIDTH - RIGHT)):.1f}"

    def down(effect: float) -> str:
        return f"{np.interp(effect, y_ticks[[0, -1]], (HEIGHT - BOTTOM, TOP)):.1f}"

    parts = [
        f'<path class="{"grid" if tick else "zero"}" d="M{LEFT} {down(tick)}H{WIDTH - RIGHT}"/>'
        f'<text x="{LEFT - 6}" y="{down(tick)}" dy="4" text-anchor="end">'
        f"{number(tick, '+') if tick else 0}</text>"
        for tick in y_ticks
    ]
    parts += [
        f'<text x="{across(tick)}" y="{HEIGHT - 5}" text-anchor="middle">'
        f"{_tick(tick, values)}</text>"
        for tick in x_ticks
    ]
    points = [(across(v), down(e)) for v, e in zip(values, effects, strict=True)]
    parts.append(f'<polyline points="{" ".join(map(",".join, points))}"/>')
    parts += [f'<circle cx="{x}" cy="{y}" r="2.5"/>' for x, y in points]
    summary = (
        f"From {number(effects[0], '+')} at {values[0]:.4g} "
        f"to {number(effects[-1], '+')} at {values[-1]:.4g}"
    )
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{summary}">'
        f"{''.join(parts)}</svg>"
    )


def _round_values(low: float, high: float, n_steps: int) -> np.ndarray:
    return np.asarray(MaxNLocator(n_steps, steps=[1, 2, 5, 10]).tick_values(low, high))


def _value_ticks(values: np.ndarray) -> np.ndarray:
    """Whole numbers for a count or a code, and no more labels than fit."""
    slack = 1e-4 * np.ptp(values)
    ticks = _round_values(values[0], values[-1], 5)
    ticks = ticks[(ticks >= values[0] - slack) & (ticks <= values[-1] + slack)]
    if np.abs(values - values.round()).max() < slack:
        ticks = ticks[np.abs(ticks - ticks.round()) < slack]
    n_letters = sum(len(_tick(tick, values)) for tick in ticks)
    return ticks[::2] if n_letters > MAX_TICK_LETTERS else ticks


def _tick(tick: float, values: np.ndarray) -> str:
    """Undoing the standardisation leaves a zero slightly off."""
    return "0" if abs(tick) < 1e-6 * np.ptp(values) else f"{tick:.8g}"


def _levels(curve: Curve) -> str:
    """A one-hot set has no order, so each level gets a bar of its own."""
    levels = sorted(zip(curve.labels, curve.effects, strict=True), key=lambda pair: -abs(pair[1]))
    shown = sorted(levels[:MAX_LEVELS], key=lambda pair: -pair[1])
    chart = bar_chart(
        [(label, "", abs(e), number(e, "+"), "yes" if e > 0 else "down") for label, e in shown]
    )
    if len(levels) > MAX_LEVELS:
        chart += f'<p class="quiet">The largest {MAX_LEVELS} of {len(levels)}.</p>'
    return chart
