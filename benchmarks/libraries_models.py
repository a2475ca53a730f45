"""One way to fit in each library, with its defaults apart from size and length."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import pandas as pd

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"accelerator": "cpu", "devices": 1}


@dataclass(frozen=True)
class Job:
    """``frame`` has the columns "series", "time" and "y", and the covariates."""

    frame: pd.DataFrame
    past: list[str]
    known: list[str]
    val_size: int
    seed: int
    lookback: int = 8
    horizon: int = 2
    steps: int = 100
    batch_size: int = 64

    @property
    def epochs(self) -> int:
        spare = self.frame["series"].nunique() * (self.lookback + self.horizon)
        return max(1, round(self.steps * self.batch_size / (len(self.training) - spare)))

    @property
    def training(self) -> pd.DataFrame:
        return self.frame.groupby("series").head(-self.val_size)

    @property
    def validation(self) -> pd.DataFrame:
        """The last ``val_size`` steps of each series, and the lookback before them."""
        return self.frame.groupby("series").tail(self.val_size + self.lookback)


def darts(name: str, job: Job, callbacks: list[Any]) -> None:
    from darts import TimeSeries, models
    from darts.utils.likelihood_models import GaussianLikelihood

    def series(frame: pd.DataFrame, columns: list[str]) -> Any:
        parts = (part for _, part in frame.groupby("series"))
        return [TimeSeries.from_dataframe(p, "time", columns) for p in parts] if columns else None

    def data(frame: pd.DataFrame, prefix: str) -> dict[str, Any]:
        roles = {"series": ["y"], "past_covariates": job.past, "future_covariates": job.known}
        return {prefix + role: series(frame, columns) for role, columns in roles.items()}

    kind, options = {
        "tide": (models.TiDEModel, {"hidden_size": 32}),
        "lstm": (models.BlockRNNModel, {"model": "LSTM"}),
        "tcn": (models.TCNModel, {"num_filters": 16}),
        "rnn": (models.RNNModel, {"model": "LSTM", "likelihood": GaussianLikelihood()}),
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
    model.fit(**data(job.training, ""), **data(job.validation, "val_"))


def neuralforecast(name: str, job: Job, callbacks: list[Any]) -> None:
    from neuralforecast import NeuralForecast, models

    kind, options = {
        "nhits": (models.NHITS, {"mlp_units": 3 * [[32, 32]]}),
        "deepar": (models.DeepAR, {"lstm_hidden_size": 32, "trajectory_samples": 4}),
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
    forecaster.fit(job.frame[columns], val_size=job.val_size, id_col="series", time_col="time")


def pytorch_forecasting(name: str, job: Job, callbacks: list[Any]) -> None:
    import lightning as L
    import pytorch_forecasting as library

    kind, options = {
        "nhits": (library.NHiTS, {"hidden_size": 32}),
        "deepar": (library.DeepAR, {"hidden_size": 32}),
    }[name]
    dataset = library.TimeSeriesDataSet(
        job.training,
        time_idx="time",
        target="y",
        group_ids=["series"],
        max_encoder_length=job.lookback,
        max_prediction_length=job.horizon,
        time_varying_known_reals=list(job.known),
        time_varying_unknown_reals=["y", *job.past],
    )
    L.seed_everything(job.seed, verbose=False)
    later = library.TimeSeriesDataSet.from_dataset(dataset, job.validation)
    # Its data set takes longer to read than its models to train, so these get half the epochs.
    settings = {"max_epochs": -(-job.epochs // 2), "enable_checkpointing": False, **QUIET}
    loaders = dataset.to_dataloader(batch_size=job.batch_size), later.to_dataloader(train=False)
    L.Trainer(callbacks=callbacks, **settings).fit(kind.from_dataset(dataset, **options), *loaders)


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
    model.fit(job.training, job.frame.tail(job.val_size), callbacks=callbacks, seed=job.seed)


LIBRARIES = {
    "darts": darts,
    "neuralforecast": neuralforecast,
    "pytorch-forecasting": pytorch_forecasting,
    "tabular": pytorch_tabular,
}


def fit(library: str, name: str, job: Job, callbacks: list[Any]) -> None:
    logging.disable(logging.WARNING)
    try:
        LIBRARIES[library](name, job, callbacks)
    finally:
        logging.disable(logging.NOTSET)
