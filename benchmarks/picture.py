"""Draws docs/tasks.png from the stored runs of ``benchmarks.learned``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import harness, learned
from .learned_tasks import FORECASTS, RECORDINGS

KINDS = ("everyday", *FORECASTS, *RECORDINGS)
BARS = {
    "scan": ("by the scan", "#8fb8d9"),
    "model": ("by your model", "#e6a35c"),
    "power": ("by either", "#0b62a4"),
}

if __name__ == "__main__":
    options = harness.arguments(__doc__, 72, [f"{kind}/untouched" for kind in KINDS])
    options.stored = True
    table = harness.run("learned", learned.repetition, options)
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots()
    for side, (name, (label, colour)) in zip((-0.27, 0, 0.27), BARS.items(), strict=True):
        runs = [table[cell, "untouched"][name] for cell in options.cells]
        errors = [np.std(values, ddof=1) / np.sqrt(len(values)) for values in runs]
        means, places = [np.mean(values) for values in runs], np.arange(len(KINDS)) + side
        axes.bar(places, means, 0.27, yerr=errors, color=colour, label=label)
    axes.set_xticks(range(len(KINDS)), KINDS)
    axes.set_title("Share of the drivers found", loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderpad=0)
    figure.savefig(Path(__file__).parents[1] / "docs" / "tasks.png", dpi=100)
