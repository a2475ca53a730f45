"""Select the historic covariates of a neuralforecast model as it trains, then fit a smaller one."""

import numpy as np
import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.models import NHITS

from lightning_mirror import MirrorSelector

rng = np.random.default_rng(0)
names = [f"sensor_{j}" for j in range(8)]
frame = pd.DataFrame(rng.normal(size=(600, 8)), columns=names)
frame["y"] = frame["sensor_2"].shift(2) - frame["sensor_5"].shift(3) + rng.normal(size=600) / 2
frame = frame.dropna().astype("float32").reset_index(drop=True)
frame = frame.assign(unique_id="a", ds=frame.index)


def fit(roles, callbacks):
    size = {"mlp_units": 3 * [[32, 32]], "max_steps": 100, "windows_batch_size": 128}
    trainer = {"callbacks": callbacks, "enable_progress_bar": False, "logger": False}
    forecaster = NeuralForecast([NHITS(h=2, input_size=8, **roles, **size, **trainer)], freq=1)
    forecaster.fit(frame, val_size=120)
    return forecaster


roles = {"hist_exog_list": names}
selector = MirrorSelector(fdr=0.1, filename=None)
forecaster = fit(roles, [selector])
print(selector.selection)
print(forecaster.predict())

small = fit(selector.selection.keep_covariates(**roles), [])
print(small.predict())
