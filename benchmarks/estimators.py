"""The autograd and the smoothed SHAP derivative with 3, 10 and 32 draws, on one trained model.

The design is the centred factor design with n = 1,000, p = 40 and a weak signal, at q = 0.1.
"agreement" is the correlation of the statistics with those of 32 autograd draws.
"""

from __future__ import annotations

import numpy as np

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.plugin.runs import EPOCHS, quiet_lightning, quiet_trainer
from lightning_mirror.simulate import factor_design

from . import harness

VARIANTS = [(name, draws) for name in ("shap", "smoothed_shap") for draws in (32, 10, 3)]


def repetition(cell: str, seed: int) -> harness.Scores:
    X, y, truth = factor_design(n=1000, p=40, seed=seed)
    data = MirrorDataModule(X, y, seed=seed)
    model = SequenceModel(data.n_features, cell, seed=seed)
    with quiet_lightning():
        selector = MirrorSelector(filename=None, verbose=False)
        quiet_trainer(max_epochs=EPOCHS, callbacks=[selector]).fit(model, datamodule=data)
    scores, reference = {}, None
    for attribution, n_draws in [*VARIANTS, ("gradient", 1)]:
        selector = MirrorSelector(attribution=attribution, n_draws=n_draws)
        selection, seconds = harness.timed(selector.select, model, data)
        reference = selection.statistics if reference is None else reference
        agreement = float(np.corrcoef(selection.statistics, reference)[0, 1])
        scores[f"{attribution}, {n_draws}"] = harness.score(
            selection.mask, truth, agreement=agreement, seconds=seconds
        )
    return scores


if __name__ == "__main__":
    harness.print_long(
        harness.run("estimators", repetition, harness.arguments(__doc__, 5, ["gru"]))
    )
