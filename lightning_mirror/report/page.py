"""A selection as one HTML page that needs no other file, script or network.

The answer and every warning come first, in plain words. The method's own terms are folded away.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape

from ..core.arguments import quoted
from ..selection.result import Selection
from . import words
from .appendix import appendix, bullets
from .charts import bar_chart, curve_chart
from .sizes import MAX_BARS, Bar, bars, chosen, has_impact, hiding_families, shown_curves
from .style import STYLE
from .text import cells, html_table, legend

N_LEADERS = 3


def report_page(selection: Selection) -> str:
    target = selection.question.get("target") or selection.settings.get("target")
    title = (
        f"Which inputs matter for {words.shown_name(str(target))}"
        if target
        else "Which inputs matter"
    )
    top = _answer(selection) + _warnings(selection) + _families(selection) + _next(selection)
    body = [
        f"<h1>{escape(title)}</h1>",
        _paragraphs([words.question(selection)]),
        _paragraphs([_source(selection)], "quiet"),
        f'<div class="top">{top}</div>',
        _impact(selection),
        _curves(selection),
        _worth(selection),
        appendix(selection),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head>\n<body>\n"
        + "\n".join(filter(None, body))
        + "\n</body></html>\n"
    )


def _paragraphs(texts: Iterable[str | None], style: str = "") -> str:
    start = f'<p class="{style}">' if style else "<p>"
    return "".join(f"{start}{escape(text)}</p>" for text in texts if text)


def _source(selection: Selection) -> str | None:
    settings, asked = selection.settings, selection.question
    if "rows" not in settings or "model" not in settings:
        return None
    model = (
        "A linear model"
        if settings["model"] == "linear"
        else f"A neural network ({settings['model']})"
    )
    parts = [f"{model}, fitted to {words.plural(settings['rows'], 'example')}"]
    if not asked and settings.get("steps", 1) > 1:
        parts.append(f" of {settings['steps']} steps each")
    if asked.get("n_series", 1) > 1:
        parts.append(f" of {asked['n_series']:,} series")
    if "file" in settings:
        parts.append(f" from {settings['file']}")
    # A counter's first and last number, or a step of "1 row", would tell a reader nothing.
    has_dates = asked.get("time") and asked.get("step") != "1 row"
    if has_dates and asked.get("start"):
        start, end = (asked[key].removesuffix(" 00:00:00") for key in ("start", "end"))
        parts.append(f", {start} to {end}")
    if has_dates and asked.get("lookback", 1) > 1:
        parts.append(f". A step is {asked['step']}")
    return "".join(parts) + "."


def _answer(selection: Selection) -> str:
    count, level = int(selection.mask.sum()), selection.fdr
    rest = f" ({len(selection.untested)} more not tested)" if selection.untested else ""
    title = f"{count} of {words.plural(selection.n_tested, 'input')} selected{rest}"
    allowed = (
        f"The level is {level:g}: in lists made this way, on average at most about "
        f"{level * 100:g}% of the entries are there by chance (the false discovery rate)."
    )
    if not count:
        texts = [words.hidden_leader(selection), words.why_empty(selection)]
        meaning = f"This does not show that no input matters. {allowed}"
    else:
        texts = [words.hidden_leader(selection) or _leaders(selection)]
        meaning = (
            "A selected input helps to predict the target even when all the others are known. "
            f"It need not be a cause, and one that is left out may still matter. {allowed}"
        )
    return (
        f'<div class="answer"><strong>{escape(title)}</strong>'
        f"{_paragraphs(texts)}{_paragraphs([meaning], 'quiet')}</div>"
    )


def _leaders(selection: Selection) -> str | None:
    first = [bar for bar in bars(selection) if bar.is_selected][:N_LEADERS]
    if not first:
        return None
    named = []
    for bar in first:
        facts = filter(None, [_own_past(selection, bar), f"by {words.amount(selection, bar.size)}"])
        named.append(f"{quoted([words.shown_name(bar.label)])} ({', '.join(facts)})")
    return f"The prediction moves most with {', then '.join(named)}."


def _warnings(selection: Selection) -> str:
    found = words.all_warnings(selection)
    if not found:
        return ""
    return (
        f'<div class="warning"><h3>{words.plural(len(found), "warning")}</h3>{bullets(found)}</div>'
    )


def _families(selection: Selection) -> str:
    summary = words.families(selection)
    if summary is None:
        return ""
    lines = [", ".join(family.members) for family in hiding_families(selection)]
    shown, rest = lines[: words.MAX_NAMED], lines[words.MAX_NAMED :]
    more = f"<details><summary>{len(rest)} more</summary>{bullets(rest)}</details>" if rest else ""
    advice = None if "next_command" in selection.settings else words.grouping_advice(selection)
    return (
        f"<div><h3>Some inputs hide each other</h3>{_paragraphs([summary])}{bullets(shown)}{more}"
        f"{_paragraphs([advice])}</div>"
    )


def _next(selection: Selection) -> str:
    settings = selection.settings
    if "next_command" not in settings:
        return ""
    # A line then breaks between flags, and not after a flag's dashes.
    flags = re.split(" (?=--)", settings["next_command"])
    command = " ".join(f"<span>{escape(flag)}</span>" for flag in flags)
    return f"<div><h3>Next, {escape(settings['next_reason'])}</h3><pre>{command}</pre></div>"


def _impact(selection: Selection) -> str:
    if not selection.mask.any():
        return ""
    found = bars(selection)
    if not has_impact(selection) or not found:
        table = html_table(cells(selection, chosen(selection)))
        return f"<h2>The selected inputs</h2>{table}{_paragraphs(legend(selection), 'quiet')}"
    shown = found[:MAX_BARS]
    rows = [
        (
            words.shown_name(bar.label),
            "; ".join(filter(None, [_own_past(selection, bar), _status(bar)])),
            bar.size,
            words.amount(selection, bar.size),
            "yes" if bar.is_selected else "part" * bool(bar.selected),
        )
        for bar in shown
    ]
    meaning = (
        f"The typical change in the prediction, up or down, in {words.unit(selection)}, when this "
        "input varies as it does in the data and the others stay put."
    )
    if not all(bar.is_selected for bar in shown):
        meaning += " Dark blue is selected. Paler bars are inputs that hide behind similar ones."
    n_cut = selection.mask.sum() - sum(len(bar.selected) for bar in shown)
    cut = None
    if n_cut or len(found) > MAX_BARS:
        more = f", with {words.plural(n_cut, 'more selected input')}," if n_cut else ""
        cut = f"Only the largest {len(rows)} are drawn. The rest{more} are in “All inputs” below."
    return (
        f"<h2>How much each input moves the prediction</h2>{_paragraphs([meaning], 'quiet')}"
        f"{bar_chart(rows)}{_paragraphs([cut], 'quiet')}"
    )


def _own_past(selection: Selection, bar: Bar) -> str:
    members, target = selection.members, selection.question.get("target")
    columns = [column for name in bar.names for column in members[name]]
    if target not in columns:
        return ""
    return "its own past" if len(columns) == 1 else "includes its own past"


def _status(bar: Bar) -> str:
    if bar.is_selected:
        return ""
    if bar.is_untested:
        return "one follows from the others; not tested"
    if len(bar.names) == 1:
        return "not selected"
    part = f"only {quoted(bar.selected, 2)}" if bar.selected else "none"
    return f"near-duplicates, {part} selected"


def _curves(selection: Selection) -> str:
    curves = shown_curves(selection)
    if not curves:
        return ""
    meaning = (
        "Across: the input's value. Up: how far the prediction then lies above or below its "
        f"average, in {words.unit(selection)}. Each chart has its own scale. An effect that acts "
        "only together with another input can look flat."
    )
    if selection.settings.get("model") == "linear":
        meaning += " A linear model draws straight lines, whatever the true shape."
    if len(curves) < selection.mask.sum():
        meaning += f" Shown for {len(curves)} of the {selection.mask.sum()} selected inputs."
    charts = "".join(curve_chart(curve, words.when(curve, selection)) for curve in curves)
    return (
        f"<h2>Which way they move it</h2>{_paragraphs([meaning], 'quiet')}"
        f'<div class="figures" style="--width:16rem">{charts}</div>'
    )


def _worth(selection: Selection) -> str:
    if selection.holdout is None:
        return ""
    rows = [
        (name.capitalize(), "", error, text, "yes" * (name == "selected inputs"))
        for name, error, text in words.errors(selection)
    ]
    meaning = (
        f"The typical error on {selection.holdout.n_rows:,} examples from the end of the data "
        f"({words.error_kind(selection)}). Shorter is better. {words.holdout_caveat(selection)}"
    )
    return (
        f"<h2>What the selection is worth</h2>{_paragraphs([words.verdict(selection)])}"
        f"{bar_chart(rows)}{_paragraphs([meaning], 'quiet')}"
    )
