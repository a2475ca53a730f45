"""A selection as text for a terminal, and as a table for a notebook."""

from __future__ import annotations

import unicodedata
from html import escape

import numpy as np

from ..core.arguments import quoted
from ..selection.result import Selection
from . import sentences, words
from .sentences import MAX_NAMED, headline
from .sizes import chosen, has_impact, hiding_families, look_alikes, net_impact

__all__ = ["as_html", "as_text", "cells", "headline", "html_table"]

MAX_PRINTED = 30


def cells(selection: Selection, features: np.ndarray) -> list[list[str]]:
    """A header and one row for each of ``features``."""
    columns = {
        "feature": [selection.feature_names[j] for j in features],
        "impact": [
            words.number(own) + (f" (family: {words.number(net)})" if net < own else "")
            for own, net in np.column_stack([selection.impact, net_impact(selection)])[features]
        ],
        "effect": _effects(selection, features),
        "q-value": [f"{level:.3f}" for level in selection.q_values[features]],
        "frequency": [f"{share:.0%}" for share in selection.frequency[features]],
    }
    if selection.is_untouched:
        found_by = selection.found_by
        columns["found by"] = [", ".join(found_by.get(name, "-")) for name in columns["feature"]]
    if not has_impact(selection):
        del columns["impact"]
    if selection.n_runs == 1:
        del columns["frequency"]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _effects(selection: Selection, features: np.ndarray) -> list[str]:
    """A text column's effect is between two labels, and a group's is that of one column."""
    names, ahead = selection.feature_names, selection.question.get("known_ahead", ())
    curves, texts = {curve.feature: curve for curve in selection.curves if curve.labels}, []
    for j in features:
        text = words.number(selection.effects[j].sum(), "+")
        if curve := curves.get(names[j]):
            # Effects are centred over the rows, so the label nearest 0 is the usual one.
            usual = np.abs(curve.effects).argmin()
            gaps = np.array(curve.effects) - curve.effects[usual]
            other = np.abs(gaps).argmax()
            labels = f"{curve.labels[other]!r} against {curve.labels[usual]!r}"
            text = f"{words.number(gaps[other], '+')} for {labels}"
        elif names[j] in ahead and np.abs(selection.effects[j, ::-1]).argmax() == 0:
            text = f"{_on_predicted_step(selection, j)} on the predicted step"
        elif selection.effect_columns and selection.effect_columns[j] != names[j]:
            text += f" for {words.label(names[j], selection.effect_columns[j])!r}"
        texts.append(text)
    return texts


def _on_predicted_step(selection: Selection, feature: int) -> str:
    """Summed over lags it can vanish: a day later it is taken out of the target's past again."""
    for curve in selection.curves:
        is_flag = len(curve.values) == 2 and np.allclose(curve.values, (0, 1), atol=1e-4)
        if curve.feature == selection.feature_names[feature] and is_flag and not curve.lag:
            return f"{words.number(curve.effects[1] - curve.effects[0], '+')} for 1 against 0"
    return words.number(selection.effects[feature, -1], "+")


def legend(selection: Selection) -> list[str]:
    unit = words.unit(selection)
    of_groups = " (for a group, its strongest column; with two labels, the difference between them)"
    lines = [
        f"effect: change in the prediction, in {unit}, if the input is one standard deviation "
        f"higher throughout{of_groups if sentences.has_groups(selection) else ''}",
        "q-value: the lowest FDR (expected share of false entries) at which it is selected",
    ]
    if has_impact(selection):
        lines.insert(0, f"impact: how much the input typically moves the prediction, in {unit}")
    else:
        lines.append("The order is that of the evidence, not of importance.")
    if selection.n_runs > 1:
        lines.append("frequency: the share of the runs that select it")
    if selection.is_untouched:
        lines.append(
            "found by: the scan (a search of the training rows), or your model on validation rows"
        )
    return lines


def _before(selection: Selection) -> list[str]:
    lines = [
        sentences.question(selection),
        None if selection.kept.any() else sentences.why_empty(selection),
        sentences.remedy(selection),
        sentences.hidden_leader(selection),
        *sentences.selected_families(selection),
    ]
    return list(filter(None, lines))


def _after(selection: Selection) -> list[str]:
    lines = []
    if timing := sentences.timing(selection):
        lines += [f"When they act. {sentences.timing_meaning(selection)}"]
        lines += _indented(timing, MAX_PRINTED)
    lines += sentences.model_findings(selection)
    if selection.holdout is not None:
        errors = ", ".join(f"{name} {text}" for name, _, text in sentences.errors(selection))
        lines += [
            f"Error on {selection.holdout.n_rows:,} held-out rows "
            f"({sentences.error_kind(selection)}): {errors}.",
            f"  {sentences.verdict(selection)}",
            f"  {sentences.holdout_caveat(selection)}",
        ]
    elif verdict := sentences.verdict(selection):
        lines.append(verdict)
    if summary := sentences.families(selection):
        lines += [
            summary,
            *_indented([quoted(f.members) for f in look_alikes(selection)], MAX_NAMED),
        ]
        if hiding_families(selection) and "next_command" not in selection.settings:
            lines.append(f"  {sentences.grouping_advice(selection)}")
    if hard := sentences.overshadowed(selection):
        lines.append(hard)
    if selection.untested:
        lines.append(f"Not tested: {quoted(selection.untested)}.")
    lines += [f"Warning: {text}" for text in selection.diagnostics.warnings if text not in lines]
    if command := selection.settings.get("next_command"):
        lines += [f"Next, {selection.settings['next_reason']}:", f"  {command}"]
    return lines


def _indented(lines: list[str], most: int) -> list[str]:
    more = [f"and {len(lines) - most} more"] * (len(lines) > most)
    return [f"  {_printable(line)}" for line in [*lines[:most], *more]]


def _printable(text: str) -> str:
    """A line break or an escape code in a name must not reach the terminal."""
    return text if text.isprintable() else repr(text)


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
    rows = [[_printable(name), *rest] for name, *rest in rows]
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
