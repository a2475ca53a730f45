"""The default run on simulated data at q = 0.1, timed from raw arrays to the selection.

"factor" is the centred factor design with a weak signal; "script" is the same through the plain
LSTM of examples/existing_script.py; "even" has only |x| and products; in "null", y is noise.
"""

from __future__ import annotations

import numpy as np

from examples.existing_script import Forecaster, Sensors
from lightning_mirror import MirrorDataModule, MirrorSelector, Selection, select_features
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import even_design, factor_design

from . import harness


def through_script(sensors: Sensors, seed: int) -> Selection:
    selector = MirrorSelector(filename=None, verbose=False)
    with quiet_lightning(), private_randomness(seed):
        trainer = quiet_trainer(max_epochs=20, callbacks=[selector])
        trainer.fit(Forecaster(300), datamodule=MirrorDataModule.wrap(sensors, seed=seed))
    return selector.selection


def repetition(cell: str, seed: int) -> harness.Scores:
    if cell == "script":
        sensors = Sensors(300, seed)
        truth, (selection, seconds) = sensors.truth, harness.timed(through_script, sensors, seed)
    else:
        X, y, truth = {
            "factor": lambda: factor_design(seed=seed),
            "even": lambda: even_design(seed=seed),
            "null": lambda: factor_design(n=1000, p=60, n_true=0, seed=seed),
        }[cell]()
        selection, seconds = harness.timed(select_features, X, y, seed=seed)
    any_selected = float(np.any(selection.mask))
    return {"default": harness.score(selection, truth, nonempty=any_selected, seconds=seconds)}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 20, ["factor", "script", "even", "null"])
    harness.print_long(harness.run("defaults", repetition, options))
