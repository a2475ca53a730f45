"""A selection as text for a terminal, and as a table for a notebook."""

from __future__ import annotations

import math
from html import escape

import numpy as np

from ..core.arguments import quoted
from ..selection.result import Selection

MAX_PRINTED = 30


def headline(selection: Selection) -> str:
    runs = f", over {selection.n_runs} runs" if selection.n_runs > 1 else ""
    return (
        f"{selection.mask.sum()} of {len(selection.mask)} features selected "
        f"at FDR {selection.fdr:g}{runs}"
    )


def why_empty(selection: Selection) -> str:
    """The reason that nothing is selected, and the smallest level that would select something."""
    level, smallest = selection.fdr, float(selection.q_values.min())
    if selection.method == "f_test":
        reason = "No p-value is small enough for this level."
    else:
        statistics = selection.statistics
        needed = math.ceil(1 / (level * selection.n_decoys) - 1e-9)
        n_leading = int(np.sum(statistics > -statistics.min(initial=0)))
        reason = "No threshold keeps the estimated share of false discoveries within this level."
        if 0 < n_leading < needed:
            remedy = (
                'method="f_test" (--method f_test), which has no such floor'
                if selection.settings.get("model") == "linear"
                else f"n_decoys={min(math.ceil(1 / (level * n_leading)) + 1, 20)} (--n-decoys)"
            )
            reason = (
                f"At this level a selection needs at least {needed} features, and only "
                f"{n_leading} stand above every decoy. If few inputs matter, use {remedy}."
            )
    if smallest >= 1:
        return f"{reason} No level below 1 would select anything."
    shown = math.ceil(smallest * 1000 - 1e-9) / 1000
    return (
        f"{reason} The smallest level that selects something is {shown:g}, with "
        f"{np.sum(selection.q_values <= shown)} of them."
    )


def remarks(selection: Selection) -> list[str]:
    lines = [f"Warning: {message}" for message in selection.diagnostics.warnings]
    if close := [n for n in selection.diagnostics.too_close if n not in selection.names]:
        lines.append(
            f"Hard to find, as the other features nearly determine them: {quoted(close, 5)}. "
            'Consider groups="auto".'
        )
    return lines


def cells(selection: Selection, features: np.ndarray) -> list[list[str]]:
    """A header and one row for each of ``features``. The effect is summed over the lags."""
    names, frequency = selection.feature_names, selection.frequency
    rows = [["feature", "statistic", "q-value", "effect", "frequency"]] + [
        [
            names[j],
            f"{selection.statistics[j]:.3g}",
            f"{selection.q_values[j]:.3f}",
            f"{selection.effects[j].sum():+.3g}",
            f"{frequency[j]:.0%}",
        ]
        for j in features
    ]
    return rows if selection.n_runs > 1 else [row[:-1] for row in rows]


def chosen(selection: Selection) -> np.ndarray:
    return selection.ranking[: selection.mask.sum()]


def as_text(selection: Selection) -> str:
    lines, features = [headline(selection)], chosen(selection)
    if len(features):
        rows = cells(selection, features[:MAX_PRINTED])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *numbers in rows:
            padded = [text.rjust(width) for text, width in zip(numbers, widths[1:], strict=True)]
            lines.append("  ".join(["", name.ljust(widths[0]), *padded]))
        if len(features) > MAX_PRINTED:
            lines.append(f"  and {len(features) - MAX_PRINTED} more")
    else:
        lines.append(why_empty(selection))
    return "\n".join(lines + remarks(selection))


def html_table(rows: list[list[str]]) -> str:
    """The first row is the header."""

    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def as_html(selection: Selection) -> str:
    features = chosen(selection)
    table = html_table(cells(selection, features)) if len(features) else ""
    texts = ([] if table else [why_empty(selection)]) + remarks(selection)
    paragraphs = "".join(f"<p>{escape(text)}</p>" for text in texts)
    # The classes keep a notebook from typesetting a name such as $a_b$.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(headline(selection))}</strong></p>{table}{paragraphs}</div>"
    )
