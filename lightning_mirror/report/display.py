"""All that a Selection needs to show itself. Only a figure or a page loads matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..core.files import spreadsheet_text
from ..selection.result import Selection
from .text import as_html, as_text
from .words import located

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["as_csv", "as_figure", "as_frame", "as_html", "as_page", "as_text"]


def as_frame(selection: Selection) -> pd.DataFrame:
    import pandas as pd

    names = selection.feature_names
    table: dict[str, Any] = {
        "feature": names,
        "selected": selection.mask,
        "statistic": selection.statistics,
        "q_value": selection.q_values,
        "frequency": selection.frequency,
        "tested": selection.is_tested,
        "impact": selection.impact,
    }
    if selection.p_values is not None:
        table["p_value"] = selection.p_values
    lags = {
        name: "; ".join(f"{nearest} to {furthest}" for nearest, furthest in ranges)
        for name, ranges in selection.lags.items()
    }
    texts = {
        "found_by": {name: ", ".join(by) for name, by in selection.found_by.items()},
        "lags": lags,
        "acts": located(selection),
        "selected_family": {n: " + ".join(f) for f in selection.selected_families for n in f},
        "effect_column": dict(zip(names, selection.effect_columns, strict=False)),
    }
    table |= {title: [known.get(name, "") for name in names] for title, known in texts.items()}
    table |= {f"effect_lag{lag}": effect for lag, effect in enumerate(selection.effects.T[::-1])}
    return pd.DataFrame(table).iloc[selection.ranking].reset_index(drop=True)


def as_csv(selection: Selection) -> bytes:
    table = as_frame(selection)
    for title in ("feature", "selected_family", "effect_column"):
        table[title] = table[title].map(spreadsheet_text)
    # The byte-order mark is how Excel knows that the file is UTF-8.
    return table.to_csv(index=False).encode("utf-8-sig")


def as_figure(selection: Selection, kind: str) -> Figure:
    from .figures import plot_selection

    return plot_selection(selection, kind)


def as_page(selection: Selection) -> str:
    from .page import report_page

    return report_page(selection)
