"""The sentences that the printed table, the notebook view and the page have in common."""

from __future__ import annotations

import math

import numpy as np

from ..core.arguments import quoted
from ..selection.findings import Curve
from ..selection.result import Selection
from ..selection.threshold import decoys_to_select, fewest_selectable
from .sizes import bars, hard_to_find, hiding_families

MAX_NAMED = 5
MAX_SUGGESTED_DECOYS = 20
# Errors that differ by less than this share are called about the same.
SAME_ERROR = 0.02
# An error this many times that of all inputs shows that the list lacks something.
MUCH_WORSE = 1.2


def number(value: float, sign: str = "") -> str:
    """Three significant digits, with no exponent in the everyday range."""
    if not math.isfinite(value):
        return "-"
    if 999.5 <= abs(value) < 1e12:
        return f"{float(f'{value:.3g}'):{sign},.0f}"
    return f"{value:{sign}.3g}"


def amount(selection: Selection, value: float) -> str:
    """A size, with its unit if that has a name."""
    unit = selection.question.get("unit") if selection.scale == "target" else None
    return f"{number(value)} {unit}" if unit else number(value)


def shown_name(name: str) -> str:
    """A file with no header has numbers for names, which read badly in a sentence."""
    return f"column {name}" if name.isdigit() else name


def unit(selection: Selection) -> str:
    if selection.scale == "standardised":
        return f"{selection.unit} (for wrapped loaders and classes, the model's own output)"
    target = selection.question.get("target")
    if selection.scale == "target" and target and not selection.question.get("unit"):
        return f"the unit of {shown_name(target)}"
    return selection.unit


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def headline(selection: Selection) -> str:
    runs = f", over {selection.n_runs} runs" if selection.n_runs > 1 else ""
    rest = f" ({len(selection.untested)} more not tested)" if selection.untested else ""
    return (
        f"{selection.mask.sum()} of {selection.n_tested} features selected "
        f"at FDR {selection.fdr:g}{runs}{rest}"
    )


def question(selection: Selection) -> str | None:
    """What is predicted from what, and how far ahead; None if the inputs came as bare arrays."""
    asked = selection.question
    if not asked.keys() >= {"target", "lookback", "horizon", "lookback_text", "horizon_text"}:
        return None
    what = "the change in " * bool(asked.get("differenced")) + shown_name(asked["target"])
    columns = [column for columns in selection.members.values() for column in columns]
    inputs = plural(len(selection.feature_names), "input")
    # A calendar column is a control, but is already counted among the features.
    controls = [c for c in selection.settings.get("controls", ()) if c not in selection.untested]
    if controls:
        inputs += f" and {plural(len(controls), 'control')}"
    if asked["target"] in [*columns, *controls]:
        inputs += ", its own past among them"
    if asked["lookback"] == 1:
        window = "the latest values" if asked["horizon"] else "the same row"
    else:
        window = f"the last {asked['lookback_text'].removeprefix('1 ')}"
        window += "" if asked["horizon"] else " (up to the same row)"
    ahead = f", {asked['horizon_text']} ahead," if asked["horizon"] else ""
    return f"Predicting {what}{ahead} from {window} of {inputs}."


def when(curve: Curve, selection: Selection) -> str:
    """Which of the window's values a curve is about."""
    if selection.effects.shape[1] == 1:
        return ""
    return f"{plural(curve.lag, 'step')} before the latest" if curve.lag else "latest value"


def why_empty(selection: Selection) -> str:
    """Why nothing is selected, what came closest, and the smallest level that selects anything."""
    smallest = float(selection.q_values.min())
    reason = _no_p_value(selection) if selection.method == "f_test" else _no_threshold(selection)
    if smallest >= 1:
        return f"{reason} No level below 1 would select anything."
    shown = math.ceil(smallest * 1000 - 1e-9) / 1000
    return (
        f"{reason} The smallest level that selects something is {shown:g}, with "
        f"{np.sum(selection.q_values <= shown)} of them."
    )


def _no_p_value(selection: Selection) -> str:
    reason = "No evidence is strong enough for this level."
    first = selection.ranking[0]
    if selection.q_values[first] >= 1:
        return reason
    return f"{reason} {quoted([selection.feature_names[first]])} came closest, but is not selected."


def _no_threshold(selection: Selection) -> str:
    statistics, level, names = selection.statistics, selection.fdr, selection.feature_names
    winners = [names[j] for j in np.argsort(-statistics, kind="stable") if statistics[j] > 0]
    if not winners:
        return "No feature beat all its decoys (made-up copies that cannot matter)."
    is_one = len(winners) == 1
    reason = (
        f"{quoted(winners, MAX_NAMED)} beat all {'its' if is_one else 'their'} decoys (made-up "
        f"copies that cannot matter), but {'is' if is_one else 'are'} not selected: "
    )
    needed = fewest_selectable(selection.n_decoys, level)
    n_leading = int(np.sum(statistics > -statistics.min(initial=0)))
    if not 0 < n_leading < needed:
        return (
            f"{reason}about 1 in {selection.n_decoys + 1} useless features do so by chance, and "
            "no lead is clear enough for this level."
        )
    enough = max(
        decoys_to_select(n_leading, level), min(decoys_to_select(1, level), MAX_SUGGESTED_DECOYS)
    )
    is_linear = selection.settings.get("model") == "linear"
    remedy = (
        f"n_decoys={enough} (--n-decoys {enough})"
        if is_linear or enough <= MAX_SUGGESTED_DECOYS
        else "more decoys and a higher level"
    )
    if is_linear:
        remedy += ' or method="f_test" (--method f_test)'
    return (
        f"{reason}at this level a selection needs at least {needed} features, and only "
        f"{n_leading} stood above every decoy. If few inputs matter, use {remedy}."
    )


def hidden_leader(selection: Selection) -> str | None:
    """A caution, where something that is not selected moves the prediction most."""
    found = bars(selection)
    # Only the linear path tests a family's size, so elsewhere it may be chance if nothing is found.
    is_trusted = selection.mask.any() or selection.settings.get("model") == "linear"
    if not found or found[0].is_selected or not is_trusted:
        return None
    first = found[0]
    size = amount(selection, first.size)
    if first.is_untested:
        return (
            f"{quoted(first.names, MAX_NAMED)} together move the prediction most ({size}), but "
            "could not be tested one by one, as one can be computed from the others."
        )
    if len(first.names) == 1:
        return (
            f"{quoted(first.names)} moves the prediction most ({size}), yet is not selected: "
            "other inputs may stand in for it."
        )
    return (
        f"The near-duplicates {quoted(first.names, MAX_NAMED)} together move the prediction most "
        f"({size}), but hide each other, so {'not all are' if first.selected else 'none is'} "
        "selected."
    )


def families(selection: Selection) -> str | None:
    found = hiding_families(selection)
    if not found:
        return None
    count = sum(len(family.members) for family in found)
    sets = "1 family" if len(found) == 1 else f"{len(found)} families"
    return (
        f"{count} inputs are near-duplicates, in {sets}. Each adds little to the rest of its "
        "family, so all can be missed even if the family matters."
    )


def has_groups(selection: Selection) -> bool:
    return any(len(columns) > 1 for columns in selection.members.values())


def grouping_advice(selection: Selection) -> str:
    """For a selection that did not come from the command line, which gives a whole command."""
    if has_groups(selection) and not selection.question:
        return "Give each family one label in groups= to test it as one."
    return 'Run again with groups="auto" (--groups auto) to test each family as one.'


def overshadowed(selection: Selection) -> str | None:
    names = hard_to_find(selection)
    if not names:
        return None
    return f"Hard to find, as the other features nearly determine them: {quoted(names, MAX_NAMED)}."


def errors(selection: Selection) -> list[tuple[str, float, str]]:
    """Each forecast's name, its held-out error, and that as text."""
    found = selection.holdout
    if found is None:
        return []
    is_classes = found.metric == "error_rate"
    named = {
        "all inputs": found.all_inputs,
        "selected inputs": found.selected,
        "repeating the last value": found.last_value,
        "guessing the commonest class" if is_classes else "guessing the average": found.constant,
    }
    return [
        (name, error, f"{error:.1%}" if is_classes else number(error))
        for name, error in named.items()
        if error is not None
    ]


def error_kind(selection: Selection) -> str:
    assert selection.holdout is not None
    if selection.holdout.metric == "error_rate":
        return "share of wrong classes"
    return f"root mean square, in {unit(selection)}"


def holdout_caveat(selection: Selection) -> str:
    assert selection.holdout is not None
    if selection.holdout.selected is None:
        return "The forecasts were fitted without those rows."
    if selection.holdout.is_unseen:
        return "The forecasts were fitted, and the inputs selected, without those rows."
    return (
        "The forecasts were fitted without those rows, but the selection used them, which "
        "flatters it a little."
    )


def verdict(selection: Selection) -> str:
    """What the held-out errors mean."""
    found = selection.holdout
    assert found is not None
    simple = [e for e in errors(selection) if e[0] not in ("all inputs", "selected inputs")]
    rule, bar, _ = min(simple, key=lambda error: error[1])
    if found.selected is None:
        return f"With all inputs, the error is {_compared(found.all_inputs, bar)} {rule}."
    sentence = (
        f"With the selected inputs, the error is {_compared(found.selected, found.all_inputs)} "
        f"all inputs, and {_compared(found.selected, bar)} {rule}."
    )
    if found.selected > MUCH_WORSE * found.all_inputs:
        return f"{sentence} So the list lacks something that matters: do not drop the rest yet."
    if found.selected > (1 - SAME_ERROR) * bar:
        return f"{sentence} So for forecasting, this model adds nothing to that simple rule."
    return sentence


def _compared(error: float, other: float) -> str:
    if abs(error - other) <= SAME_ERROR * other:
        return "about the same as that of"
    if error < other:
        return f"{min(1 - error / other, 0.99):.0%} lower than that of"
    if error < 2 * other:
        return f"{error / other - 1:.0%} higher than that of"
    return f"{number(error / other)} times that of" if other else "higher than that of"


def all_warnings(selection: Selection) -> list[str]:
    """About the result first, then about the data."""
    return list(dict.fromkeys([*selection.diagnostics.warnings, *selection.alerts]))
