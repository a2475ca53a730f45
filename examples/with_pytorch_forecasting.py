"""Select the variables of a pytorch-forecasting model, then refit it on those."""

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


def fit(covariates, callbacks):
    dataset = TimeSeriesDataSet(
        frame,
        time_idx="time",
        target="y",
        group_ids=["series"],
        max_encoder_length=8,
        max_prediction_length=2,
        time_varying_unknown_reals=["y", *covariates],
    )
    model = NHiTS.from_dataset(dataset, hidden_size=32)
    L.Trainer(max_epochs=4, callbacks=callbacks, **QUIET).fit(model, dataset.to_dataloader())
    return model


selector = MirrorSelector(fdr=0.1, filename=None)
fit(names, [selector])
print(selector.selection)

print(fit(selector.selection.names, []).predict(frame, trainer_kwargs=QUIET))
