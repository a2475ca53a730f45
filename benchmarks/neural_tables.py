"""The paper's neural cells with our defaults, at q = 0.1. A cell is P/BACKBONE.

Each runs the factor design centred and as printed, with a weak and a strong signal, on one
mirror. The oracle is a linear test that knows the lag profile and the other true features.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from lightning_mirror import MirrorDataModule
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.selection.threshold import mirror_q_values
from lightning_mirror.simulate import factor_design, lag_sums

from . import harness, published


@lru_cache(maxsize=1)
def mirrored(p: int, seed: int) -> MirrorDataModule:
    X, y, _ = factor_design(p=p, seed=seed)
    data = MirrorDataModule(X, y, seed=seed)
    data.mirrored([0])
    return data


def oracle(X: np.ndarray, y: np.ndarray, truth: np.ndarray, seed: int) -> np.ndarray:
    """Each feature's t statistic given the true others, against an independent normal."""
    sums = lag_sums(X, 0.9)
    scores = np.empty(len(truth))
    for feature in range(len(truth)):
        others = truth & (np.arange(len(truth)) != feature)
        design = np.column_stack([sums[:, feature], np.ones(len(y)), sums[:, others]])
        inverse = np.linalg.inv(design.T @ design)
        slopes = inverse @ design.T @ y
        scores[feature] = abs(slopes[0]) / np.sqrt(np.var(y - design @ slopes) * inverse[0, 0])
    decoys = np.abs(np.random.default_rng([seed, 4]).standard_normal(len(truth)))
    return mirror_q_values(np.sign(scores - decoys) * np.maximum(scores, decoys)) <= 0.1


def repetition(cell: str, seed: int) -> harness.Scores:
    p, backbone = cell.split("/")
    scores = {}
    for signal in ("weak", "strong"):
        for form in ("centred", "printed"):
            X, y, truth = factor_design(
                p=int(p), signal=signal, centred=form == "centred", seed=seed
            )
            selection = fit_and_select(mirrored(int(p), seed).redraw(seed, y=y), backbone)
            scores[f"{signal}/{form}"] = harness.score(selection, truth)
        scores[f"{signal}/oracle"] = harness.score(oracle(X, y, truth, seed), truth)
    return scores


if __name__ == "__main__":
    cells = [f"{p}/{backbone}" for p in (300, 700) for backbone in ("lstm", "gru", "transformer")]
    table = harness.run("neural_tables", repetition, harness.arguments(__doc__, 20, cells))
    by_signal = {
        (cell.replace("/", f"/{method.split('/')[0]}/"), method.split("/")[1]): figures
        for (cell, method), figures in table.items()
    }
    paper = {cell: figures[0] for cell, figures in published.NEURAL.items()}
    power = {key: np.mean(figures["power"]) for key, figures in by_signal.items()}
    shares = {cell: f"{power[cell, 'printed'] / power[cell, 'oracle']:.2f}" for cell, _ in power}
    harness.print_wide(by_signal, {"printed / oracle power": shares, "the paper": paper})
    warned = [value for figures in table.values() for value in figures.get("warned", [])]
    print(f"The diagnostics warned in {sum(warned):.0f} of {len(warned)} runs.")
