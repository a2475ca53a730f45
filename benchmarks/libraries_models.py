"""One way to fit and forecast in each library, with its defaults apart from size and length."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"accelerator": "cpu", "devices": 1}

Forecast = Callable[[pd.DataFrame], np.ndarray]
"""From a later stretch of one series to (windows, horizon) forecasts, one for each whole window."""


@dataclass(frozen=True)
class Job:
    """``frame`` has the columns "series", "time" and "y", and the covariates."""

    frame: pd.DataFrame
    past: list[str]
    known: list[str] = field(default_factory=list)
    lookback: int = 8
    horizon: int = 2
    steps: int = 150
    batch_size: int = 64
    seed: int = 0

    @property
    def epochs(self) -> int:
        spare = self.frame["series"].nunique() * (self.lookback + self.horizon)
        return max(1, round(self.steps * self.batch_size / (len(self.frame) - spare)))


def darts(name: str, job: Job, callbacks: list[Any]) -> Forecast:
    from darts import TimeSeries, models
    from darts.utils.likelihood_models import GaussianLikelihood

    def series(frame: pd.DataFrame, columns: list[str]) -> Any:
        parts = (part for _, part in frame.groupby("series"))
        return [TimeSeries.from_dataframe(p, "time", columns) for p in parts] if columns else None

    def covariates(frame: pd.DataFrame) -> dict[str, Any]:
        roles = {"past_covariates": job.past, "future_covariates": job.known}
        return {role: series(frame, columns) for role, columns in roles.items()}

    kind, options = {
        "tide": (models.TiDEModel, {"hidden_size": 32}),
        "lstm": (models.BlockRNNModel, {"model": "LSTM"}),
        "tcn": (models.TCNModel, {"num_filters": 16}),
        "tft": (models.TFTModel, {"hidden_size": 8, "add_relative_index": True}),
        "deepar": (models.RNNModel, {"model": "LSTM", "likelihood": GaussianLikelihood()}),
    }[name]
    if kind is models.RNNModel:
        options["training_length"] = job.lookback + job.horizon
    else:
        options["output_chunk_length"] = job.horizon
    model = kind(
        input_chunk_length=job.lookback,
        n_epochs=job.epochs,
        batch_size=job.batch_size,
        random_state=job.seed,
        pl_trainer_kwargs={"callbacks": callbacks, **QUIET},
        **options,
    )
    model.fit(series(job.frame, ["y"]), **covariates(job.frame))

    def forecast(frame: pd.DataFrame) -> np.ndarray:
        (target,), starts = series(frame, ["y"]), range(len(frame) - job.lookback - job.horizon + 1)
        pasts = [target[start : start + job.lookback] for start in starts]
        given = {role: one and one * len(pasts) for role, one in covariates(frame).items()}
        return np.array([one.values()[:, 0] for one in model.predict(job.horizon, pasts, **given)])

    return forecast


def neuralforecast(name: str, job: Job, callbacks: list[Any]) -> Forecast:
    from neuralforecast import NeuralForecast, models
    from neuralforecast.tsdataset import TimeSeriesDataset

    kind, options = {
        "nhits": (models.NHITS, {"mlp_units": 3 * [[32, 32]]}),
        "lstm": (models.LSTM, {"encoder_hidden_size": 32, "decoder_hidden_size": 32}),
        "tft": (models.TFT, {"hidden_size": 8}),
        "tide": (models.TiDE, {"hidden_size": 32}),
        "deepar": (models.DeepAR, {"lstm_hidden_size": 32}),
    }[name]
    model = kind(
        h=job.horizon,
        input_size=job.lookback,
        hist_exog_list=job.past,
        futr_exog_list=job.known,
        max_steps=job.steps,
        windows_batch_size=job.batch_size,
        random_seed=job.seed,
        callbacks=callbacks,
        **options,
        **QUIET,
    )
    columns = ["series", "time", "y", *job.past, *job.known]
    forecaster = NeuralForecast([model], freq=1)
    forecaster.fit(job.frame[columns], id_col="series", time_col="time")

    def forecast(frame: pd.DataFrame) -> np.ndarray:
        dataset = TimeSeriesDataset.from_df(frame[columns], id_col="series", time_col="time")[0]
        (fitted,) = forecaster.models
        fitted.set_test_size(len(frame) - job.lookback)
        return fitted.predict(dataset)[:, 0].reshape(-1, job.horizon)

    return forecast


def pytorch_forecasting(name: str, job: Job, callbacks: list[Any]) -> Forecast:
    import lightning as L
    import pytorch_forecasting as library

    kind, options = {
        "tft": (library.TemporalFusionTransformer, {}),
        "nhits": (library.NHiTS, {"hidden_size": 32}),
        "deepar": (library.DeepAR, {"hidden_size": 32}),
    }[name]
    dataset = library.TimeSeriesDataSet(
        job.frame,
        time_idx="time",
        target="y",
        group_ids=["series"],
        max_encoder_length=job.lookback,
        max_prediction_length=job.horizon,
        time_varying_known_reals=list(job.known),
        time_varying_unknown_reals=["y", *job.past],
    )
    L.seed_everything(job.seed, verbose=False)
    model, settings = (
        kind.from_dataset(dataset, **options),
        {"enable_checkpointing": False, **QUIET},
    )
    trainer = L.Trainer(max_epochs=job.epochs, callbacks=callbacks, **settings)
    trainer.fit(model, dataset.to_dataloader(batch_size=job.batch_size))

    def forecast(frame: pd.DataFrame) -> np.ndarray:
        later = library.TimeSeriesDataSet.from_dataset(dataset, frame, stop_randomization=True)
        return model.predict(later, batch_size=256, trainer_kwargs=settings).numpy()

    return forecast


def pytorch_tabular(name: str, job: Job, callbacks: list[Any]) -> None:
    from pytorch_tabular import TabularModel, config, models

    kind, options = {"mlp": (models.CategoryEmbeddingModelConfig, {"layers": "32-16"})}[name]
    training = config.TrainerConfig(
        max_epochs=job.epochs, batch_size=job.batch_size, progress_bar="none", seed=job.seed
    )
    training.trainer_kwargs["enable_model_summary"] = False
    model = TabularModel(
        data_config=config.DataConfig(target=["y"], continuous_cols=job.known),
        model_config=kind(task="regression", seed=job.seed, **options),
        optimizer_config=config.OptimizerConfig(),
        trainer_config=training,
        verbose=False,
        suppress_lightning_logger=True,
    )
    model.fit(job.frame, callbacks=callbacks, seed=job.seed)


LIBRARIES = {
    "darts": darts,
    "neuralforecast": neuralforecast,
    "pytorch-forecasting": pytorch_forecasting,
    "pytorch-tabular": pytorch_tabular,
}


def fit(library: str, name: str, job: Job, callbacks: list[Any]) -> Any:
    logging.disable(logging.WARNING)
    try:
        return LIBRARIES[library](name, job, callbacks)
    finally:
        logging.disable(logging.NOTSET)
