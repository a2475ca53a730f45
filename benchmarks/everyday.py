"""``select_features`` on everyday forecasts, with all defaults, at q = 0.1. A cell is SET/TASK.

Tasks: "delay", "spread" and "pairs" plant drivers, and "mixed" takes those three in turn; so does
"long", with a lookback of 96 and a horizon of 24. "own-past" has no drivers; "unrelated" has a slow
target that owes nothing to the inputs; "real" is the set's own target, beside ten null columns.
The set "any" takes the six sets in turn, so 18 seeds of any/mixed meet every set and response.

"power" counts drivers alone, and a calendar column among them as a miss, since it is a control and
cannot be selected. "tested power" leaves those out. For real targets "FDR" is the nulls' share.
"""

from __future__ import annotations

from lightning_mirror import select_features

from . import everyday_tasks as tasks
from . import harness


def repetition(cell: str, seed: int) -> harness.Scores:
    name, kind = cell.split("/")
    task = tasks.make_task(name, kind, seed)
    mask = select_features(task.X, task.y, feature_names=task.names, seed=seed).mask
    return {"select_features": tasks.score(mask, task, has_drivers=kind != "real")}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 18, ["any/mixed"])
    harness.print_long(harness.run("everyday", repetition, options))
