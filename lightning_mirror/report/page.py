"""A selection as one HTML page that needs no other file, script or network.

The answer and every warning come first, in plain words. The method's own terms are folded away.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape

from ..selection.result import Selection
from . import sentences, words
from .appendix import appendix, bullets
from .figures import curve_svg, panel_svg
from .plots import MAX_BARS
from .sentences import MAX_NAMED
from .sizes import bars, chosen, hiding_families, look_alikes, shown_curves
from .style import STYLE
from .text import cells, html_table, legend


def report_page(selection: Selection) -> str:
    target = selection.question.get("target") or selection.settings.get("target")
    title = (
        f"Which inputs matter for {words.shown_name(str(target))}"
        if target
        else "Which inputs matter"
    )
    top = (_answer, _model, _warnings, _look_alikes, _next)
    body = [
        f"<h1>{escape(title)}</h1>",
        _paragraphs([sentences.question(selection)]),
        _paragraphs([_source(selection)], "quiet"),
        f'<div class="top">{"".join(part(selection) for part in top)}</div>',
        _remedy(selection),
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
    kind = "Your model" if selection.is_untouched else "A neural network"
    model = "A linear model" if settings["model"] == "linear" else f"{kind} ({settings['model']})"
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
    rest = f" ({len(selection.untested)} more not tested)" if selection.untested else ""
    title = (
        f"{selection.mask.sum()} of {words.plural(selection.n_tested, 'input')} selected"
        f"{sentences.family_count(selection)}{rest}"
    )
    texts = [sentences.leaders(selection), *sentences.selected_families(selection)]
    meaning = (
        "A selected input helps to predict the target even when all the others are known. "
        "It need not be a cause, and one that is left out may still matter."
    )
    if not selection.kept.any():
        texts = [words.in_everyday_words(sentences.why_empty(selection), selection)]
        meaning = "This does not show that no input matters."
    texts.append(sentences.hidden_leader(selection))
    if timing := sentences.timing(selection):
        more = f"; {len(timing) - MAX_NAMED} more are below" * (len(timing) > MAX_NAMED)
        start = f"Counting back from {words.origin(selection)}"
        texts.append(f"{start}: {'; '.join(timing[:MAX_NAMED])}{more}.")
    meaning += (
        f" The level is {selection.fdr:g}: in lists made this way, on average at most about "
        f"{selection.fdr * 100:g}% of the entries are there by chance (the false discovery rate)."
    )
    return (
        f'<div class="answer"><strong>{escape(title)}</strong>'
        f"{_paragraphs([*texts, sentences.verdict(selection)])}"
        f"{_paragraphs([meaning], 'quiet')}</div>"
    )


def _model(selection: Selection) -> str:
    warned = sentences.all_warnings(selection)
    found = [text for text in sentences.model_findings(selection) if text not in warned]
    return f"<div><h3>Your model</h3>{_paragraphs(found)}</div>" if found else ""


def _warnings(selection: Selection) -> str:
    found = [words.in_everyday_words(text, selection) for text in sentences.all_warnings(selection)]
    if not found:
        return ""
    return (
        f'<div class="warning"><h3>{words.plural(len(found), "warning")}</h3>{bullets(found)}</div>'
    )


def _look_alikes(selection: Selection) -> str:
    summary = sentences.families(selection)
    if summary is None:
        return ""
    lines = [", ".join(family.members) for family in look_alikes(selection)]
    is_advised = hiding_families(selection) and "next_command" not in selection.settings
    advice = sentences.grouping_advice(selection) if is_advised else None
    return (
        f"<div><h3>Some inputs hide each other</h3>{_paragraphs([summary])}"
        f"{_folded(lines, MAX_NAMED)}{_paragraphs([advice])}</div>"
    )


def _folded(lines: list[str], most: int) -> str:
    rest = lines[most:]
    more = f"<details><summary>{len(rest)} more</summary>{bullets(rest)}</details>" if rest else ""
    return bullets(lines[:most]) + more


def _remedy(selection: Selection) -> str:
    remedy = sentences.remedy(selection)
    return f"<h2>What to try</h2>{_paragraphs([remedy])}" if remedy else ""


def _next(selection: Selection) -> str:
    settings = selection.settings
    if "next_command" not in settings:
        return ""
    # A line then breaks between flags, and not after a flag's dashes.
    flags = re.split(" (?=--)", settings["next_command"])
    command = " ".join(f"<span>{escape(flag)}</span>" for flag in flags)
    return f"<div><h3>Next, {escape(settings['next_reason'])}</h3><pre>{command}</pre></div>"


def _figures(figures: Iterable[tuple[str, str]], width: int = 22) -> str:
    """Each is a chart and its caption, in HTML. ``width`` is the least, in rem."""
    parts = (f"<figure>{chart}<figcaption>{text}</figcaption></figure>" for chart, text in figures)
    return f'<div class="figures" style="--width:{width}rem">{"".join(parts)}</div>'


def _impact(selection: Selection) -> str:
    if not selection.kept.any():
        return ""
    figures, found, table = [], bars(selection), ""
    if found:
        meaning = (
            f"The typical change in the prediction, up or down, in {words.unit(selection)}, when "
            "this input varies as it does in the data and the others stay put."
        )
        if len(found) > MAX_BARS:
            n_cut = sum(bar.is_kept and len(bar.names) == 1 for bar in found[MAX_BARS:])
            more = f", with {words.plural(n_cut, 'more selected input')}," if n_cut else ""
            meaning += f" The rest{more} are in “All inputs” below."
        figures.append((panel_svg(selection, "impact"), _paragraphs([meaning])))
    elif selection.mask.any():
        table = html_table(cells(selection, chosen(selection)))
        table = f'<div class="wide">{table}</div>{_paragraphs(legend(selection), "quiet")}'
    if timing := sentences.timing(selection):
        meaning = _paragraphs([sentences.timing_meaning(selection)])
        rest = _folded(timing[MAX_NAMED:], MAX_NAMED) if len(timing) > MAX_NAMED else ""
        figures.append((panel_svg(selection, "lags"), meaning + rest))
    if not figures and not table:
        return ""
    title = "How much each input moves the prediction" if found else "The selected inputs"
    return f"<h2>{title}{', and when' * bool(timing)}</h2>{table}{_figures(figures)}"


def _curves(selection: Selection) -> str:
    curves = shown_curves(selection)
    if not curves:
        return ""
    meaning = (
        "How far the prediction lies above or below its average (the grey line) at each value of "
        f"the input, in {words.unit(selection)}. Each chart has its own scale. An effect that acts "
        "only together with another input can look flat."
    )
    if selection.settings.get("model") == "linear":
        meaning += " A linear model draws straight lines, whatever the true shape."
    if len(curves) < selection.mask.sum():
        meaning += f" Shown for {len(curves)} of the {selection.mask.sum()} selected inputs."
    groups = [f"In the group {c.feature}." * (c.column != c.feature) for c in curves]
    charts = zip((curve_svg(selection, c) for c in curves), map(escape, groups), strict=True)
    return f"<h2>Which way they move it</h2>{_paragraphs([meaning], 'quiet')}{_figures(charts, 16)}"


def _worth(selection: Selection) -> str:
    if selection.holdout is None:
        return ""
    meaning = (
        f"The typical error on {selection.holdout.n_rows:,} examples from the end of the data "
        f"({sentences.error_kind(selection)}). Shorter is better. "
        f"{sentences.holdout_caveat(selection)}"
    )
    chart = panel_svg(selection, "errors"), _paragraphs([meaning])
    return f"<h2>What the selection is worth</h2>{_figures([chart])}"
