"""Darts' torch models.

Private names: a likelihood's ``_params_from_output`` and ``_distr_from_params``; and for a trained
model, its ``_setup_for_fit_from_dataset``, ``_requires_training`` and ``_batch_collate_fn_train``.
"""

# ruff: noqa: SLF001

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from darts.utils.data import ShiftedTorchTrainingDataset, TorchTrainingDataset
from darts.utils.data.torch_datasets import utils
from darts.utils.serialization import add_safe_globals
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..batches.form import Form, Slot
from ..batches.gathering import Contents
from ..batches.source import Serve
from ..data.design import MIN_ROWS
from ..gate.positions import learn_from_last
from ..plugin.selector import SelectorMixin
from ..plugin.sources.registry import is_called_from
from ..plugin.sources.serving import NumberedCollate
from ..plugin.sources.user_data import UserData
from ..plugin.trainers import callbacks_of
from .base import LibrarySource, cancelled_output
from .columns import Columns
from .forecasts import centre_of, median_of
from .timing import Timing

AS_FIT = "Give select the series and covariates that fit was given."
# Darts gives this prefix to what add_encoders makes, and a refit makes those again.
ENCODED = "darts_enc_"
N_TRIAL_ROWS = 64


class DartsSource(LibrarySource):
    """A row is one window of one series. The target's past is a control."""

    package, tried = "darts", "0.48.1"
    keeps_callbacks = True
    _in_loss: Tensor | None = None
    how_to_validate = (
        "Give fit, or select, a later stretch as val_series, with val_past_covariates and "
        "val_future_covariates for those that the model has. A backtest takes val_length."
    )

    @classmethod
    def trained(
        cls, model: Any, data: Any = None, val: Any = None, **arguments: Any
    ) -> tuple[Any, UserData]:
        """The arguments are those of the model's ``fit``, or two training data sets."""
        if not hasattr(model, "fit_from_dataset"):
            raise TypeError(
                f"select needs one of Darts' torch models, such as TiDEModel; got a "
                f"{type(model).__name__}. For any other, use select_features on the table."
            )
        if model.model is None:
            raise ValueError(f"This {type(model).__name__} has not been fitted.")
        data = cls.either(data, series=arguments.pop("series", None))
        val = cls.either(val, val_series=arguments.pop("val_series", None))
        if data is None:
            raise ValueError(AS_FIT)
        with cls.expecting():
            if not isinstance(data, TorchTrainingDataset):
                data, val = _data_sets(model, series=data, val_series=val, **arguments)
            _check_widths(model, data)
            collate = utils._batch_collate_fn_train
        loaders: dict[str, Any] = {
            stage: [] if part is None else DataLoader(part, model.batch_size, collate_fn=collate)
            for stage, part in (("train", data), ("val", val))
        }
        return model.model, UserData(None, loaders)

    @classmethod
    def skips(cls, trainer: Any) -> bool:
        """A backtest that retrains may begin with a single window."""
        if not is_called_from("darts", "historical_forecasts"):
            return False
        dataset = trainer.datamodule.train_dataset
        return len(np.unique(_first_items(dataset))) < MIN_ROWS

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        dataset, columns = cast(Any, loader.dataset), Columns()
        is_standard = isinstance(dataset, ShiftedTorchTrainingDataset)

        def added(role: str, source: str, is_control: bool = False) -> tuple[int, ...]:
            part = getattr(batch, role)
            if part is None:
                return ()
            numbered = [f"{role}[{place}]" for place in range(part.shape[2])]
            names = getattr(dataset, source)[0].components if is_standard else numbered
            return tuple(
                columns.add(name, role, is_control=is_control or name.startswith(ENCODED))
                for name in names
            )

        # Covariates come first, so that they keep their names where the target's is the same.
        past = added("past_covariates", "past_covariates")
        known = added("future_covariates", "future_covariates")
        static = self._static(batch, dataset if is_standard else None, columns)
        target = added("past_target", "series", is_control=True)
        n_past = batch.past_target.shape[1]
        n_future = batch.future_covariates.shape[1] if known else 0
        first_future = min(getattr(dataset, "shift", n_past), n_past)
        slots = (
            Slot(("past_target",), "time, features", target, 0, n_past),
            Slot(("past_covariates",), "time, features", past, 0, n_past),
            Slot(("historic_future_covariates",), "time, features", known, 0, n_past),
            Slot(("future_covariates",), "time, features", known, first_future, n_future, True),
            Slot(("static_covariates",), "features", static, n_past - 1),
        )
        self._static_columns, self.has_wide_features = static, columns.has_wide_features
        # TCNModel's and RNNModel's targets start inside the window, and end after it.
        n_ahead = self._horizon + getattr(self.module, "output_chunk_shift", 0)
        if is_standard:
            n_ahead = dataset.shift + dataset.output_chunk_length - n_past
        self.timing = Timing(
            [columns.names[column] for column in target],
            n_past,
            self._horizon,
            n_ahead - self._horizon,
            _step_of(dataset.series[0]) if is_standard else None,
            list(dict.fromkeys(columns.features[column] for column in static)),
        )
        return Contents(
            Form(tuple(slot for slot in slots if slot.columns)),
            ("future_target",),
            columns.design_options(self.options),
            is_ordered=is_standard,
            untested=cancelled_output(cast(nn.Module, self.module), "use_layer_norm"),
            weights=("sample_weight",),
        )

    @staticmethod
    def _static(batch: Any, dataset: Any, columns: Columns) -> tuple[int, ...]:
        """A static covariate with a value for each component is still one feature."""
        if batch.static_covariates is None:
            return ()
        _, n_components, width = batch.static_covariates.shape
        names = [f"static_covariates[{place}]" for place in range(width)]
        if dataset is not None:
            names = list(dataset.series[0].static_covariates.columns)
        if n_components == 1:
            return columns.add_all(names, "static_covariates")
        return tuple(
            columns.add(f"{name}[{component}]", "static_covariates", feature=str(name))
            for component in range(n_components)
            for name in names
        )

    def may_be_code(self, column: int) -> bool:
        self.training()
        return column in self._static_columns

    def items(self, loader: DataLoader[Any]) -> np.ndarray:
        items = super().items(loader)
        if not isinstance(loader.dataset, ShiftedTorchTrainingDataset):
            return items
        with self.expecting():
            items = np.unique(_first_items(loader.dataset)[items])
            # Within a series, Darts counts from the newest window back.
            return items[np.lexsort((-items, items // loader.dataset.max_samples_per_ts))]

    def labels(self, loader: DataLoader[Any], items: np.ndarray) -> np.ndarray | None:
        if not isinstance(loader.dataset, ShiftedTorchTrainingDataset):
            return None
        return np.asarray(items // loader.dataset.max_samples_per_ts)

    def _served(self, loader: Any, name: str, serve: Serve) -> DataLoader[Any]:
        served = super()._served(loader, name, serve)
        if isinstance(loader.dataset, ShiftedTorchTrainingDataset):
            collate = served.collate_fn
            assert isinstance(collate, NumberedCollate)
            collate.row_of = collate.row_of[_first_items(loader.dataset)]
        return served

    def with_target(self, batch: Any) -> Any:
        target = batch.future_target
        weights = 1 if batch.sample_weight is None else batch.sample_weight
        weights = weights * self._entries_in_loss(target).expand_as(target)
        last = slice(-self._horizon, None)
        return replace(batch, future_target=target[:, last], sample_weight=weights[:, last])

    def _entries_in_loss(self, target: Tensor) -> Tensor:
        """(steps, components): 0 where the forecast gets no gradient from the user's loss_fn."""
        if self._in_loss is None:
            self._in_loss = torch.ones(target.shape[1:], dtype=target.dtype)
            module: Any = self.module
            if module.likelihood is None:
                self._in_loss *= _has_gradient(module.criterion, target)
        return self._in_loss

    @property
    def _horizon(self) -> int:
        """TCNModel and RNNModel are trained on every position, and forecast with the last ones."""
        return int(getattr(self.module, "output_chunk_length", None) or 1)

    def forecast(self, module: Any, batch: Any) -> Tensor:
        outputs = module(batch.to_module_input(utils.ModuleStage.VALIDATE)).prediction
        outputs, likelihood = outputs[:, -self._horizon :], module.likelihood
        if likelihood is None:
            return outputs[..., 0]
        if hasattr(likelihood, "quantiles"):
            return median_of(outputs, likelihood.quantiles)
        parameters = likelihood._params_from_output(outputs)
        return centre_of(likelihood._distr_from_params(parameters))

    @contextmanager
    def while_fitting(self, module: Any, serve: Serve) -> Iterator[None]:
        # A saved model holds its callbacks, and Darts loads only the classes that it was told of.
        callbacks = callbacks_of(module.trainer)
        add_safe_globals([type(one) for one in callbacks if isinstance(one, SelectorMixin)])
        # Where the loss covers every position, each target is learnt once: see gate.positions.
        stride = getattr(getattr(self.inner, "train_dataset", None), "stride", 1)

        def on_forecast(module: Any, _: Any, result: Any) -> None:
            # Under DDP a whole step is also a call of the module, and gives the loss.
            if module.training and not isinstance(result, Tensor):
                learn_from_last(result.prediction, 1, max(self._horizon, stride))

        with module.register_forward_hook(on_forecast):
            yield


def _first_items(dataset: Any) -> np.ndarray:
    """For each item, the first that holds its window. Darts repeats those of shorter series."""
    n_items, spare = dataset.max_samples_per_ts, dataset.size_of_both_chunks - 1
    counts = np.array([-(-(len(series) - spare) // dataset.stride) for series in dataset.series])
    places = np.arange(n_items) % np.maximum(counts, 1)[:, None]
    return np.asarray((n_items * np.arange(len(counts))[:, None] + places).ravel())


def _data_sets(model: Any, **arguments: Any) -> tuple[Any, Any]:
    """Those that ``fit`` would build. It changes the model on the way, so a copy does the work."""
    # A pretrained model that is not fine-tuned would get windows with no target.
    other: Any = object.__new__(type("Trainable", (type(model),), {"_requires_training": True}))
    vars(other).update(vars(model))
    if model.encoders is not None:
        other.initialize_encoders = lambda: copy.deepcopy(model.encoders)
    try:
        _, made = other._setup_for_fit_from_dataset(**arguments)
    except ValueError as error:
        raise ValueError(f"Darts cannot make this model's windows: {error}. {AS_FIT}") from error
    return made["train_dataset"], made["val_dataset"]


def _check_widths(model: Any, dataset: Any) -> None:
    for role in ("past_target", "past_covariates", "future_covariates", "static_covariates"):
        parts = (getattr(sample, role) for sample in (model.train_sample, dataset[0]))
        fitted, given = (0 if part is None else part.shape[-1] for part in parts)
        if fitted != given:
            raise ValueError(
                f"The model was fitted with {fitted} columns of {role}, and select got {given}. "
                f"{AS_FIT}"
            )


def _has_gradient(criterion: Any, target: Tensor) -> Tensor:
    """For each step and component of a target, on made-up values."""
    shape, generator = (2, N_TRIAL_ROWS, *target.shape[1:]), torch.Generator().manual_seed(0)
    with torch.inference_mode(False), torch.enable_grad():
        forecast, truth = torch.rand(shape, generator=generator, dtype=target.dtype)
        loss = copy.deepcopy(criterion).cpu()(forecast.requires_grad_(), truth).sum()
        has_gradient = (torch.autograd.grad(loss, forecast)[0] != 0).any(dim=0)
    # A loss that is flat on such values tells nothing.
    return has_gradient | ~has_gradient.any()


def _step_of(series: Any) -> pd.Timedelta | None:
    """The time between steps, unless it varies by more than calendar months do."""
    if not series.has_datetime_index or len(series) < 2:
        return None
    steps = series.time_index[:100].to_series().diff().dropna()
    return steps.median() if steps.max() < 1.2 * steps.min() else None
