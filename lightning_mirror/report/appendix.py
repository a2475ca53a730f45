"""The folded end of the page: every input, the evidence, the checks and the settings."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from ..core.arguments import quoted
from ..selection.result import Selection
from .figures import panel_svg
from .plots import available
from .sentences import all_warnings, headline
from .sizes import by_impact
from .text import cells, html_table, legend

DECOYS = (
    "Each input competes with decoys: made-up copies that behave like it but cannot matter. Its "
    "statistic is the winner's lead, positive if the real input won and negative if a decoy did."
)
MODEL = (
    " Your model is asked too: on validation rows a decoy takes each input's place, and an input "
    "counts if the loss then rises. So one with a statistic of 0 can be selected."
)
F_TEST = "An input's F statistic says how much worse the fit is without it; near 1 is chance."
CAPTIONS = {
    "statistics": "An input that does not matter wins no more often than any one of its decoys. "
    "So the decoys' wins tell how many real wins of that size are likely to be chance.",
    "effects": "How the prediction moves, on average, when one past value is higher: red is up, "
    "blue is down. An effect that is symmetric, or acts through another input, averages to zero.",
    "levels": "A higher level selects more, and allows a greater share to be false.",
    "convergence": "The objective that shapes each decoy's noise. It stays almost flat when the "
    "closed-form start is already good.",
}


def appendix(selection: Selection) -> str:
    notes = [note for note in selection.notes if note not in selection.alerts]
    settings = [
        [name, _text(value)]
        for name, value in ({"decoys": selection.n_decoys} | selection.settings).items()
        if not name.startswith("next_") and (name, selection.method) != ("decoys", "f_test")
    ]
    parts = {
        f"All inputs ({len(selection.feature_names)})": _all_inputs(selection),
        "How the data was read": bullets(notes) if notes else "",
        "The evidence": _evidence(selection),
        "Checks": _table(["check", "result", "how to read it"], _checks(selection)),
        "Settings and versions": _table(["setting", "value"], settings)
        + _table(["package", "version"], map(list, selection.versions.items())),
    }
    return "<h2>Details</h2>" + "\n".join(
        f"<details><summary>{title}</summary>{body}</details>"
        for title, body in parts.items()
        if body
    )


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def _all_inputs(selection: Selection) -> str:
    features, mask, untested = by_impact(selection), selection.mask, set(selection.untested)
    kept, (header, *rows) = selection.kept, cells(selection, features)
    rows = [
        [name, "not tested", *["-"] * len(rest)]
        if name in untested
        else [name, "yes" if mask[j] else "family" if kept[j] else "no", *rest]
        for j, (name, *rest) in zip(features, rows, strict=True)
    ]
    terms = [*legend(selection), "The sizes of an input that is not selected may be pure chance."]
    if selection.selected_families:
        terms.append("family: one of several look-alikes, of which at least one matters")
    return (
        f'<div class="wide">{html_table([["input", "selected", *header[1:]], *rows])}</div>'
        f'<div class="quiet">{bullets(terms)}</div>'
    )


def _evidence(selection: Selection) -> str:
    figures = "".join(_figure(selection, kind) for kind in available(selection) if kind in CAPTIONS)
    how = F_TEST if selection.method == "f_test" else DECOYS
    how += MODEL * (selection.p_values is not None)
    return (
        f"<p>{escape(headline(selection))}. {how} "
        "Strong evidence is not a large effect.</p>"
        f'<div class="figures" style="--width:22rem">{figures}</div>'
    )


def _text(value: object) -> str:
    return ", ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return f'<div class="words">{html_table([header, *rows])}</div>'


def _figure(selection: Selection, kind: str) -> str:
    caption = "" if (kind, selection.method) == ("statistics", "f_test") else CAPTIONS[kind]
    return f"<figure>{panel_svg(selection, kind)}<figcaption>{caption}</figcaption></figure>"


def _checks(selection: Selection) -> list[list[str]]:
    found = selection.diagnostics
    figures = [
        ("Link gap", found.link_gap, "Near 0 if decoys follow the other inputs as real ones do."),
        ("Memory gap", found.memory_gap, "Near 0 if decoys persist over time as real inputs do."),
        ("Held-out skill", found.skill, "Above 0 if the model beats a constant; 1 is perfect."),
    ]
    rows = [
        [name, f"{value:.3f}", meaning] for name, value, meaning in figures if value is not None
    ]
    close = quoted(found.too_close, 12) or "none"
    rows.append(["Hard to find", close, "The other inputs nearly determine these."])
    return [*rows, ["Warnings", str(len(all_warnings(selection)) or "none"), "Shown at the top."]]
