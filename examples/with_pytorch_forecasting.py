"""Select the variables of a pytorch-forecasting model as it trains, then fit a smaller one."""

import lightning as L
import numpy as np
import pandas as pd
from pytorch_forecasting import NHiTS, TimeSeriesDataSet

from lightning_mirror import MirrorSelector

rng = np.random.default_rng(0)
names = [f"sensor_{j}" for j in range(8)]
frame = pd.DataFrame(rng.normal(size=(600, 8)), columns=names)
frame["y"] = frame["sensor_2"].shift(2) - frame["sensor_5"].shift(3) + rng.normal(size=600) / 2
frame = frame.dropna().astype("float32").reset_index(drop=True)
frame = frame.assign(series="a", time=frame.index)
QUIET = {"enable_progress_bar": False, "enable_checkpointing": False, "logger": False}


def fit(roles, callbacks):
    training = TimeSeriesDataSet(
        frame[:480],
        time_idx="time",
        target="y",
        group_ids=["series"],
        max_encoder_length=8,
        max_prediction_length=2,
        **roles,
    )
    validation = TimeSeriesDataSet.from_dataset(training, frame, min_prediction_idx=480)
    model = NHiTS.from_dataset(training, hidden_size=32)
    trainer = L.Trainer(max_epochs=4, callbacks=callbacks, **QUIET)
    trainer.fit(model, training.to_dataloader(), validation.to_dataloader(train=False))
    return model


roles = {"time_varying_unknown_reals": ["y", *names]}
selector = MirrorSelector(fdr=0.1, filename=None)
model = fit(roles, [selector])
print(selector.selection)
print(model.predict(frame, trainer_kwargs=dict(QUIET)))

small = fit(selector.selection.keep_covariates(**roles), [])
print(small.predict(frame, trainer_kwargs=dict(QUIET)))
