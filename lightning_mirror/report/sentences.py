"""The sentences that the printed table, the notebook view and the page have in common."""

from __future__ import annotations

import math

import numpy as np

from ..core.arguments import quoted
from ..selection.result import Selection
from ..selection.threshold import MAX_DECOYS, decoys_to_select, fewest_selectable
from .sizes import bars, chosen, hard_to_find, has_impact, look_alikes, net_impact
from .words import amount, located, number, origin, plural, shown_name, unit

MAX_NAMED = 5
MAX_LEADERS = 12
# Errors that differ by less than this share are called about the same.
SAME_ERROR = 0.02
# An error this many times that of all inputs shows that the list lacks something.
MUCH_WORSE = 1.2
NO_SAY = "had no say"


def headline(selection: Selection) -> str:
    runs = f", over {selection.n_runs} runs" if selection.n_runs > 1 else ""
    rest = f" ({len(selection.untested)} more not tested)" if selection.untested else ""
    return (
        f"{selection.mask.sum()} of {selection.n_tested} features selected "
        f"at FDR {selection.fdr:g}{runs}{family_count(selection)}{rest}"
    )


def family_count(selection: Selection) -> str:
    count = len(selection.selected_families)
    return f", and {count} {'family' if count == 1 else 'families'}" if count else ""


def question(selection: Selection) -> str | None:
    """What is predicted from what, and how far ahead; None if the inputs came as bare arrays."""
    asked = selection.question
    if "cases" in asked:
        return (
            f"Predicting {asked['target']} from {plural(asked['cases'], 'recording')} of "
            f"{plural(selection.n_steps, 'step')} and "
            f"{plural(len(selection.feature_names), 'channel')}."
        )
    if not asked.keys() >= {"target", "lookback", "horizon", "lookback_text", "horizon_text"}:
        return None
    what = "the change in " * bool(asked.get("differenced")) + shown_name(asked["target"])
    columns = [column for columns in selection.members.values() for column in columns]
    controls = selection.settings.get("controls", [])
    # A text column counts once, and a calendar column is a control though it is a feature too.
    fixed = {name if name in selection.untested else name.partition("=")[0] for name in controls}
    n_inputs = len(selection.feature_names) - len(fixed.intersection(selection.untested))
    inputs = plural(n_inputs, "input")
    if fixed:
        inputs += f" and {plural(len(fixed), 'control')}"
    if asked["target"] in [*columns, *controls]:
        inputs += ", its own past among them"
    if asked["lookback"] == 1:
        window = "the latest values" if asked["horizon"] else "the same row"
    else:
        window = f"the last {asked['lookback_text'].removeprefix('1 ')}"
        window += "" if asked["horizon"] else " (up to the same row)"
    ahead = f", {asked['horizon_text']} ahead," if asked["horizon"] else ""
    sentence = f"Predicting {what}{ahead} from {window} of {inputs}."
    if known := asked.get("known_ahead"):
        sentence += f" Known up to the predicted step: {quoted(known, MAX_NAMED)}."
    return sentence


def leaders(selection: Selection) -> str | None:
    """The selected inputs, the largest impact first."""
    features, names = chosen(selection), selection.feature_names
    if not len(features):
        return None
    target, members, named = selection.question.get("target"), selection.members, []
    sizes = net_impact(selection)
    for j in features[:MAX_LEADERS]:
        facts = ["its own past"] * (members[names[j]] == [target])
        if sizes[j] >= 0:
            together = " with its near-duplicates" if sizes[j] < selection.impact[j] else ""
            facts.append(f"by {amount(selection, sizes[j])}{together}")
        named.append(quoted([shown_name(names[j])]) + f" ({', '.join(facts)})" * bool(facts))
    if len(features) > MAX_LEADERS:
        named.append(f"{len(features) - MAX_LEADERS} more")
    listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    if not has_impact(selection):
        return f"Selected, the strongest evidence first: {listed}."
    return f"The prediction moves with {listed}. Those are typical changes, in {unit(selection)}."


def timing(selection: Selection) -> list[str]:
    """When each selected input acts, if that is known."""
    times, names = located(selection), [selection.feature_names[j] for j in chosen(selection)]
    return [f"{shown_name(name)} acts {times[name]}" for name in names if name in times]


def timing_meaning(selection: Selection) -> str:
    return (
        f"Time is counted back from {origin(selection)}. An input matters somewhere inside each "
        "of its ranges, and may matter outside them too."
    )


def selected_families(selection: Selection) -> list[str]:
    sizes = {frozenset(family.members): family.impact for family in selection.families}
    lines = []
    for members in selection.selected_families:
        line = f"At least one of these matters: {quoted(members, MAX_LEADERS)}."
        if (size := sizes.get(frozenset(members))) is not None:
            line += f" Together they move the prediction by {amount(selection, size)}."
        if winners := [name for name in selection.names if name in members]:
            line += f" The evidence points to {quoted(winners)}, but not clearly."
        lines.append(line)
    return lines


def model_findings(selection: Selection) -> list[str]:
    """What the user's own model added, and what they can do about it."""
    if not selection.is_untouched:
        return []
    lines = []
    if selection.p_values is None:
        lines.append(no_say(selection))
    if alone := [name for name, by in selection.found_by.items() if by == ("model",)]:
        lines.append(f"Found by your model alone: {quoted(alone)}.")
    if unused := selection.hardly_used:
        lines.append(
            f"Selected, but your model hardly uses: {quoted(unused)}. It may predict better with "
            "more training, or with fewer other inputs."
        )
    if leaned_on := selection.leaned_on:
        lines.append(
            f"Not selected, but your model leans on: {quoted(leaned_on)}. It may be fitting noise, "
            "or using a stand-in for another input: compare it with a model that lacks them."
        )
    return lines


def no_say(selection: Selection) -> str:
    """The run's own reason, if it gave one."""
    usual = (
        f"Your model {NO_SAY} in this selection, which rests on a search of the training rows "
        "alone. Give it validation rows to count what it has learnt."
    )
    return next((text for text in all_warnings(selection) if NO_SAY in text), usual)


def why_empty(selection: Selection) -> str:
    """Why nothing is selected, what came closest, and the smallest level that selects anything."""
    if not selection.n_tested:
        return "Nothing could be tested."
    levels = np.array([*selection.q_values, *(c.q_value for c in selection.family_claims)])
    smallest = float(levels.min())
    reason = _no_p_value(selection) if selection.method == "f_test" else _no_threshold(selection)
    if selection.p_values is not None:
        reason += " Nor does your model clearly need any input on the validation rows."
    if smallest >= 1:
        return f"{reason} No level below 1 would select anything."
    shown = math.ceil(smallest * 1000 - 1e-9) / 1000
    return (
        f"{reason} The smallest level that selects something is {shown:g}, with "
        f"{np.sum(levels <= shown)} of them."
    )


def _no_p_value(selection: Selection) -> str:
    reason = "No evidence is strong enough for this level."
    first = selection.ranking[0]
    if selection.q_values[first] >= 1:
        return reason
    return f"{reason} {quoted([selection.feature_names[first]])} came closest, but is not selected."


def _no_threshold(selection: Selection) -> str:
    statistics, names = selection.statistics, selection.feature_names
    winners = [names[j] for j in np.argsort(-statistics, kind="stable") if statistics[j] > 0]
    if not winners:
        return "No feature beat all its decoys (which are made up, and cannot matter)."
    is_one = len(winners) == 1
    reason = (
        f"{quoted(winners, MAX_NAMED)} beat all {'its' if is_one else 'their'} decoys (which are "
        f"made up, and cannot matter), but {'is' if is_one else 'are'} not selected: "
    )
    n_leading, needed = _shortfall(selection)
    if not 0 < n_leading < needed:
        return (
            f"{reason}about 1 in {selection.n_decoys + 1} useless features do so by chance, and "
            "no lead is clear enough for this level."
        )
    return (
        f"{reason}at this level a selection needs at least {needed} features, and only "
        f"{n_leading} stood above every decoy."
    )


def _shortfall(selection: Selection) -> tuple[int, int]:
    """How many features beat every decoy, and how many a selection needs."""
    statistics, held_out = selection.statistics, selection.p_values is not None
    n_leading = int(np.sum(statistics > -statistics.min(initial=0)))
    return n_leading, fewest_selectable(selection.n_decoys, selection.fdr, held_out)


def remedy(selection: Selection) -> str | None:
    """For a selection that is empty only because it has too few decoys."""
    n_leading, needed = _shortfall(selection)
    if selection.kept.any() or selection.method == "f_test" or not 0 < n_leading < needed:
        return None
    level = selection.fdr, selection.p_values is not None
    enough = max(decoys_to_select(n_leading, *level), min(decoys_to_select(1, *level), MAX_DECOYS))
    more = f"n_decoys={enough} (--n-decoys {enough})"
    if selection.settings.get("model") == "linear":
        more += ' or method="f_test" (--method f_test)'
    elif enough > MAX_DECOYS:
        more = "more decoys and a higher level"
    return f"If few inputs matter, use {more}."


def hidden_leader(selection: Selection) -> str | None:
    """A caution, where something that is not selected moves the prediction most."""
    found = bars(selection)
    # Only the linear path tests a family's size, so elsewhere it may be chance if nothing is found.
    is_trusted = selection.kept.any() or selection.settings.get("model") == "linear"
    if not found or found[0].is_kept or not is_trusted:
        return None
    first = found[0]
    size = amount(selection, first.size)
    if first.is_untested:
        return (
            f"{quoted(first.names, MAX_NAMED)} together move the prediction most ({size}), but "
            "could not be tested one by one, as they are exactly collinear."
        )
    if len(first.names) == 1:
        return (
            f"{quoted(first.names)} moves the prediction most ({size}), yet is not selected: "
            "other inputs may stand in for it."
        )
    return (
        f"The near-duplicates {quoted(first.names, MAX_NAMED)} together move the prediction most "
        f"({size}), but hide each other, so none is selected."
    )


def families(selection: Selection) -> str | None:
    found = look_alikes(selection)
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
        (name, error, f"{error:.1%}" if is_classes else amount(selection, error))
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


def verdict(selection: Selection) -> str | None:
    """What the held-out errors mean; or, without them, what the model's validation loss does."""
    found, skill = selection.holdout, selection.diagnostics.skill
    if found is None:
        if skill is None or selection.settings.get("model") == "linear":
            return None
        loss = _compared(1 - skill, 1)
        return f"On the validation rows, the model's loss is {loss} a constant prediction."
    simple = [e for e in errors(selection) if e[0] not in ("all inputs", "selected inputs")]
    rule, bar, _ = min(simple, key=lambda error: error[1])
    if found.selected is None:
        comparison = _compared(found.all_inputs, bar)
        return f"On held-out data, the error with all inputs is {comparison} {rule}."
    sentence = (
        "On held-out data, the error with the selected inputs is "
        f"{_compared(found.selected, found.all_inputs)} all inputs, and "
        f"{_compared(found.selected, bar)} {rule}."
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
        return f"{min(1 - error / other, 0.99) if error else 1:.0%} lower than that of"
    if error < 2 * other:
        return f"{error / other - 1:.0%} higher than that of"
    return f"{number(error / other)} times that of" if other else "higher than that of"


def all_warnings(selection: Selection) -> list[str]:
    """About the result first, then about the data."""
    return list(dict.fromkeys([*selection.diagnostics.warnings, *selection.alerts]))
