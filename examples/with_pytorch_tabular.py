"""Select the columns of a pytorch-tabular model as it trains, then fit a smaller one."""

import numpy as np
import pandas as pd
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig

from lightning_mirror import MirrorSelector

rng = np.random.default_rng(0)
names = [f"sensor_{j}" for j in range(8)]
frame = pd.DataFrame(rng.normal(size=(600, 8)), columns=names)
frame["y"] = frame["sensor_2"] - frame["sensor_5"] + rng.normal(size=600) / 2


def fit(roles, callbacks):
    model = TabularModel(
        data_config=DataConfig(target=["y"], **roles),
        model_config=CategoryEmbeddingModelConfig(task="regression"),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(progress_bar="none", checkpoints=None, load_best=False),
        verbose=False,
    )
    model.fit(frame, callbacks=callbacks)
    return model


roles = {"continuous_cols": names}
selector = MirrorSelector(fdr=0.1, filename=None)
model = fit(roles, [selector])
print(selector.selection)
print(model.predict(frame.tail(2)))

small = fit(selector.selection.keep_covariates(**roles), [])
print(small.predict(frame.tail(2)))
