"""A selection as one HTML page that needs no other file, script or network."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape

from ..core.arguments import quoted
from ..selection.result import Selection
from .plots import available, plot_selection
from .text import cells, chosen, headline, html_table, why_empty

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c232b; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .3rem } h2 { font-size: 1.2rem; margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .9rem; border-bottom: 1px solid #dde1e6; text-align: right;
         overflow-wrap: normal; vertical-align: top }
th:first-child, td:first-child, .words th, .words td { text-align: left; overflow-wrap: anywhere }
.words td:first-child { white-space: nowrap }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
           gap: 1.5rem; margin-top: 2rem }
figure { margin: 0 } img { width: 100% } figcaption, .quiet { color: #55606c; font-size: .9rem }
.warning { background: #fff4e5; border-left: 4px solid #d1600f; padding: .6rem 1rem }
summary { cursor: pointer; margin-top: 1rem }
"""
CAPTIONS = {
    "statistics": "A feature that does not matter wins no more often than any of its decoys. "
    "So the losses, mirrored upward, tell how many wins of that size are likely to be false.",
    "effects": "How the prediction moves, on average, when one past value rises. An effect that "
    "is symmetric, or acts only through another feature, averages to zero here.",
    "levels": "A higher level selects more, and allows a greater share to be false.",
    "convergence": "The objective that shapes each decoy's noise. It stays almost flat when the "
    "closed-form start is already good.",
}
F_TEST_CAPTION = "Each feature's partial F statistic, given all the others."


def report_page(selection: Selection) -> str:
    target = selection.settings.get("target")
    title = f"Which inputs matter for {target}" if target else "Which inputs matter"
    features = chosen(selection)
    meaning = (
        "Each of these helps to predict the target even when all the other inputs are known. "
        f"On average, at most about {selection.fdr * 100:g}% of such a list is expected to be "
        "false. A selected input need not be a cause, and one that is left out may still matter."
    )
    body = [
        f"<h1>{escape(title)}</h1>",
        f"<p><strong>{escape(headline(selection))}.</strong> ",
        f"{escape(meaning if len(features) else why_empty(selection))}</p>",
        *(f'<p class="warning">{escape(text)}</p>' for text in selection.diagnostics.warnings),
        html_table(cells(selection, features)) if len(features) else "",
        '<p class="quiet">The q-value is the lowest level that selects a feature. The effect is '
        "that of one standard deviation, summed over the lags.</p>",
        f"<details><summary>All {len(selection.mask)} features</summary>",
        f"{html_table(cells(selection, selection.ranking))}</details>",
        '<div class="figures">',
        *(_figure(selection, kind) for kind in available(selection)),
        "</div>",
        _section("Diagnostics", ["check", "result", "how to read it"], _checks(selection)),
    ]
    if selection.notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in selection.notes)
        body.append(f"<h2>How the data was read</h2><ul>{items}</ul>")
    settings = [[name, _text(value)] for name, value in selection.settings.items()]
    body.append(_section("Settings", ["setting", "value"], settings))
    body.append(_section("Versions", ["package", "version"], map(list, selection.versions.items())))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _text(value: object) -> str:
    return ", ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)


def _section(title: str, header: list[str], rows: Iterable[list[str]]) -> str:
    return f'<h2>{title}</h2><div class="words">{html_table([header, *rows])}</div>'


def _figure(selection: Selection, kind: str) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and rightly in the tables.
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        plot_selection(selection, kind).savefig(image, format="png", dpi=140)
    is_f = kind == "statistics" and selection.method == "f_test"
    return (
        f'<figure><img alt="Plot of the {kind}" src="data:image/png;base64,'
        f'{base64.b64encode(image.getvalue()).decode()}">'
        f"<figcaption>{escape(F_TEST_CAPTION if is_f else CAPTIONS[kind])}</figcaption></figure>"
    )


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
    return [*rows, ["Warnings", str(len(found.warnings) or "none"), "Shown at the top."]]
