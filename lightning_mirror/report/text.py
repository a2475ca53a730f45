"""A selection as text for a terminal, and as a table for a notebook."""

from __future__ import annotations

import unicodedata
from html import escape

import numpy as np

from ..core.arguments import quoted
from ..selection.result import Selection
from . import words
from .sizes import chosen, has_impact, hiding_families
from .words import headline

__all__ = ["as_html", "as_text", "cells", "headline", "html_table"]

MAX_PRINTED = 30


def cells(selection: Selection, features: np.ndarray) -> list[list[str]]:
    """A header and one row for each of ``features``."""
    columns = {
        "feature": [selection.feature_names[j] for j in features],
        "impact": [words.number(size) for size in selection.impact[features]],
        "effect": [words.number(total, "+") for total in selection.effects[features].sum(axis=1)],
        "q-value": [f"{level:.3f}" for level in selection.q_values[features]],
        "frequency": [f"{share:.0%}" for share in selection.frequency[features]],
    }
    if not has_impact(selection):
        del columns["impact"]
    if selection.n_runs == 1:
        del columns["frequency"]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def legend(selection: Selection) -> list[str]:
    unit = words.unit(selection)
    lines = [
        f"effect: change in the prediction, in {unit}, if the input is one standard deviation "
        "higher throughout" + " (for a group, its strongest column)" * words.has_groups(selection),
        "q-value: the lowest FDR (expected share of false entries) at which it is selected",
    ]
    if has_impact(selection):
        lines.insert(0, f"impact: how much the input typically moves the prediction, in {unit}")
    else:
        lines.append("The order is that of the evidence, not of importance.")
    if selection.n_runs > 1:
        lines.append("frequency: the share of the runs that select it")
    return lines


def _before(selection: Selection) -> list[str]:
    empty = None if selection.mask.any() else words.why_empty(selection)
    return list(filter(None, [words.question(selection), empty, words.hidden_leader(selection)]))


def _after(selection: Selection) -> list[str]:
    lines = []
    if selection.holdout is not None:
        errors = ", ".join(f"{name} {text}" for name, _, text in words.errors(selection))
        lines += [
            f"Error on {selection.holdout.n_rows:,} held-out rows ({words.error_kind(selection)}): "
            f"{errors}.",
            f"  {words.verdict(selection)}",
            f"  {words.holdout_caveat(selection)}",
        ]
    if summary := words.families(selection):
        found = hiding_families(selection)
        lines.append(summary)
        lines += [f"  {quoted(family.members)}" for family in found[: words.MAX_NAMED]]
        if len(found) > words.MAX_NAMED:
            lines.append(f"  and {len(found) - words.MAX_NAMED} more")
        if "next_command" not in selection.settings:
            lines.append(f"  {words.grouping_advice(selection)}")
    if hard := words.overshadowed(selection):
        lines.append(hard)
    if selection.untested:
        lines.append(f"Not tested: {quoted(selection.untested)}.")
    lines += [f"Warning: {message}" for message in selection.diagnostics.warnings]
    if command := selection.settings.get("next_command"):
        lines += [f"Next, {selection.settings['next_reason']}:", f"  {command}"]
    return lines


def as_text(selection: Selection) -> str:
    lines, features = [headline(selection), *_before(selection)], chosen(selection)
    if len(features):
        lines += ["", *_aligned(cells(selection, features[:MAX_PRINTED]))]
        if len(features) > MAX_PRINTED:
            lines.append(f"  and {len(features) - MAX_PRINTED} more")
        lines += ["", *(f"  {line}" for line in legend(selection))]
    if after := _after(selection):
        lines += ["", *after]
    return "\n".join(lines)


def _aligned(rows: list[list[str]]) -> list[str]:
    # A line break or an escape code in a name must not reach the terminal.
    rows = [[name if name.isprintable() else repr(name), *rest] for name, *rest in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", name + " " * (widths[0] - _width(name)), *map(str.rjust, rest, widths[1:])])
        for name, *rest in rows
    ]


def _width(text: str) -> int:
    """In a terminal's cells: two for a Chinese character, none for a combining accent."""
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


def html_table(rows: list[list[str]]) -> str:
    """The first row is the header."""

    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def as_html(selection: Selection) -> str:
    def paragraphs(texts: list[str]) -> str:
        return "".join(f"<p>{escape(text)}</p>" for text in texts)

    table = ""
    if len(features := chosen(selection)):
        terms = "<br>".join(map(escape, legend(selection)))
        table = f"{html_table(cells(selection, features))}<p><small>{terms}</small></p>"
    # The classes keep a notebook from typesetting a name such as $a_b$.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(headline(selection))}</strong></p>"
        f"{paragraphs(_before(selection))}{table}{paragraphs(_after(selection))}</div>"
    )
