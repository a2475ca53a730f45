"""The one command to run next: the same one, with every clear remedy added."""

from __future__ import annotations

import os
import shlex
import subprocess
from collections.abc import Sequence

from ..report.sizes import hiding_families
from ..selection.result import Selection


def next_step(
    words: Sequence[str], reading_advice: Sequence[str], selection: Selection, is_grouped: bool
) -> dict[str, str]:
    """Settings for the report to show; none if there is nothing to add.

    ``is_grouped`` says that near-duplicates were already joined.
    """
    flags, reasons = list(reading_advice), []
    if flags:
        reasons.append("read the file as the warnings advise")
    grouping = ["--groups", "auto"] if hiding_families(selection) and not is_grouped else []
    members = selection.members
    for family in selection.families:
        columns = [column for name in family.members for column in members[name]]
        # The parser would take a name that starts with a dash for a flag.
        is_usable = not any(column.startswith("-") for column in columns)
        if family.is_exact and len(family.members) > 1 and is_usable:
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
