"""Draws docs/everyday.png from the stored runs of ``benchmarks.everyday``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import everyday, harness
from .everyday_tasks import SETS

METHODS = {"lstm": ("a plain LSTM", "#0b62a4"), "default": ("select_features", "#8fb8d9")}
LEVEL = 0.1

if __name__ == "__main__":
    options = harness.arguments(__doc__, 90, ["planted"])
    options.cells, options.stored = everyday.expand("planted"), True
    table = everyday.pooled(harness.run("everyday", everyday.repetition, options))
    figure = Figure(figsize=(9, 3), layout="constrained")
    titles = {"power": "Drivers found", "FDR": "False discovery rate"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for side, (method, (label, colour)) in zip((-0.2, 0.2), METHODS.items(), strict=True):
            runs = [table[one, method][name] for one in SETS]
            errors = [np.std(values, ddof=1) / np.sqrt(len(values)) for values in runs]
            means, places = [np.mean(values) for values in runs], np.arange(len(SETS)) + side
            axes.bar(places, means, 0.4, yerr=errors, color=colour, label=label)
        axes.set_xticks(range(len(SETS)), SETS)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    axes.axhline(LEVEL, color="#d1600f", linestyle="--", label="the level asked for")
    axes.set_ylim(0, 2 * LEVEL)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(Path(__file__).parents[1] / "docs" / "everyday.png", dpi=100)
