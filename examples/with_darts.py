"""Select the past covariates of a Darts model, then refit it on those."""

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import TiDEModel

from lightning_mirror import MirrorSelector

rng = np.random.default_rng(0)
names = [f"sensor_{j}" for j in range(8)]
frame = pd.DataFrame(rng.normal(size=(600, 8)), columns=names)
frame["y"] = frame["sensor_2"].shift(2) - frame["sensor_5"].shift(3) + rng.normal(size=600) / 2
frame = frame.dropna().astype("float32").reset_index(drop=True)
y, X = TimeSeries.from_dataframe(frame[["y"]]), TimeSeries.from_dataframe(frame[names])


def fit(covariates, callbacks):
    trainer = {"callbacks": callbacks, "enable_progress_bar": False}
    model = TiDEModel(8, 2, hidden_size=32, n_epochs=8, random_state=0, pl_trainer_kwargs=trainer)
    return model.fit(y, past_covariates=X[covariates])


selector = MirrorSelector(fdr=0.1, filename=None)
fit(names, [selector])
print(selector.selection)

print(fit(selector.selection.names, []).predict(2).to_dataframe())
