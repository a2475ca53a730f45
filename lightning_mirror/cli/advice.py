"""The one command to run next: the same one, with every clear remedy added."""

from __future__ import annotations

import os
import shlex
import subprocess
from collections.abc import Sequence

import numpy as np

from ..data.relations import totals_among
from ..data.table_inputs import TableInputs
from ..report.sizes import hiding_families
from ..selection.result import Selection


def next_step(
    words: Sequence[str], inputs: TableInputs, selection: Selection, is_grouped: bool
) -> dict[str, str]:
    """Settings for the report to show; none if there is nothing to add.

    ``is_grouped`` says that near-duplicates were already joined.
    """
    flags, reasons = list(inputs.advice), []
    if flags:
        reasons.append("read the file as the warnings advise")
    if totals := _totals(inputs, selection):
        flags += ["--ignore", *totals]
        reasons.append("leave out totals, which hide their parts")
    target = inputs.question["target"]
    if inputs.is_lasting and selection.names == [target] and _are_usable([target]):
        flags += ["--ignore", target]
        reasons.append(f"ask which inputs tell the state of {target}, without its own past")
    grouping = ["--groups", "auto"] if hiding_families(selection) and not is_grouped else []
    members = selection.members
    for family in selection.families:
        columns = [column for name in family.members for column in members[name]]
        is_open = family.is_exact and len(family.members) > 1 and set(totals).isdisjoint(columns)
        if is_open and _are_usable(columns):
            grouping += ["--group", *columns]
    if grouping:
        reasons.append("test each family of look-alike inputs as one")
    if not reasons:
        return {}
    command = ["lightning-mirror", *words, *flags, *grouping]
    return {
        "next_reason": f"to {' and '.join(reasons)}",
        "next_command": subprocess.list2cmdline(command)
        if os.name == "nt"
        else shlex.join(command),
    }


def _totals(inputs: TableInputs, selection: Selection) -> list[str]:
    """Among the columns that the others determine, exactly or nearly."""
    exact = [name for family in selection.families if family.is_exact for name in family.members]
    determined, names = {*exact, *selection.diagnostics.too_close}, list(inputs.names or ())
    columns = [place for place, name in enumerate(names) if name in determined]
    rows = np.arange(len(inputs.X)) if inputs.rows is None else inputs.rows
    totals = [names[place] for place in totals_among(inputs.X, rows, columns)]
    return totals if _are_usable(totals) else []


def _are_usable(names: Sequence[str]) -> bool:
    """The parser would take a name that starts with a dash for a flag."""
    return not any(name.startswith("-") for name in names)
