"""Select the past covariates of a Darts model as it trains, then fit a smaller one."""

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
data = {"series": y[:480], "past_covariates": X, "val_series": y[472:], "val_past_covariates": X}


def fit(data, callbacks):
    trainer = {"callbacks": callbacks, "enable_progress_bar": False}
    model = TiDEModel(8, 2, hidden_size=32, n_epochs=8, random_state=0, pl_trainer_kwargs=trainer)
    return model.fit(**data)


selector = MirrorSelector(fdr=0.1, filename=None)
model = fit(data, [selector])
print(selector.selection)
print(model.predict(2).to_dataframe())

small = fit(selector.selection.keep_covariates(**data), [])
print(small.predict(2).to_dataframe())
