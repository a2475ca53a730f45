"""pytorch-forecasting's models on a TimeSeriesDataSet. It needs no private name."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_forecasting import TimeSeriesDataSet
from pytorch_forecasting.metrics import DistributionLoss, MultiLoss, MultivariateDistributionLoss
from torch import Tensor
from torch.utils.data import DataLoader

from ..batches.form import UNREAD, Form, Slot
from ..batches.gathering import Contents
from ..plugin.sources.user_data import UserData
from .base import LibrarySource
from .columns import Columns
from .forecasts import centre_of
from .timing import Timing

RANDOM_LENGTHS = (
    "With randomize_length a row differs each time it is read, so mirrored training can tie no "
    'decoy to it. Set randomize_length=None, or use MirrorSelector(training="untouched").'
)
OTHER_DATA = (
    "The selector reads pytorch-forecasting's TimeSeriesDataSet, and got a {}. The library's "
    "experimental v2 data modules and models are not supported: select with a TimeSeriesDataSet "
    "of the same frame and a model made by from_dataset, or with select_features on the frame."
)


class ForecastingSource(LibrarySource):
    """A variable and its lags are one feature. The target's past is a control.

    That control is the past in its own unit, as a window's normaliser hides the level that the
    model is given back. A decoder also holds the future of the unknown variables, for teacher
    forcing, and that is left out: given the target's own future, no feature would matter.
    """

    package, tried = "pytorch-forecasting", "1.8.0"
    gates_evaluation = True
    how_to_validate = (
        "Give the Trainer's fit, or select, the loader of later rows: TimeSeriesDataSet."
        "from_dataset(training, frame, min_prediction_idx=cutoff + 1), without predict=True."
    )

    @classmethod
    def trained(  # type: ignore[override]
        cls,
        model: Any,
        data: Any = None,
        val: Any = None,
        *,
        train_dataloaders: Any = None,
        val_dataloaders: Any = None,
    ) -> tuple[Any, UserData]:
        """Loaders, data sets, frames or a datamodule."""
        data = cls.either(data, train_dataloaders=train_dataloaders)
        val = cls.either(val, val_dataloaders=val_dataloaders)
        if data is None:
            raise ValueError("Give select the model's training loader, data set or frame.")

        def loader(rows: Any) -> Any:
            if isinstance(rows, pd.DataFrame):
                rows = TimeSeriesDataSet.from_parameters(model.dataset_parameters, rows)
            return rows.to_dataloader(train=False) if isinstance(rows, TimeSeriesDataSet) else rows

        given = {} if val is None else {"val": loader(val)}
        if hasattr(data, "train_dataloader"):
            return model, UserData(data, given)
        return model, UserData(None, {"val": [], "train": loader(data)} | given)

    def _read(self, name: str, loader: Any) -> None:
        """An untouched model may train on windows of random lengths. They are read whole."""
        if not self.is_mirrored and getattr(loader.dataset, "randomize_length", None) is not None:
            loader = copy.copy(loader)
            vars(loader)["dataset"] = copy.copy(loader.dataset)
            loader.dataset.randomize_length = None
        super()._read(name, loader)

    def items(self, loader: DataLoader[Any]) -> np.ndarray:
        dataset, items = loader.dataset, super().items(loader)
        if not isinstance(dataset, TimeSeriesDataSet):
            raise TypeError(OTHER_DATA.format(type(dataset).__name__))
        if self.is_mirrored and dataset.randomize_length is not None:
            raise ValueError(RANDOM_LENGTHS)
        with self.expecting():
            index = dataset.decoded_index.iloc[items]
            times = index["time_idx_first"], index["time_idx_first_prediction"]
            return items[np.lexsort((*times, self.labels(loader, items)))]

    def labels(self, loader: DataLoader[Any], items: np.ndarray) -> np.ndarray:
        dataset: Any = loader.dataset
        groups = dataset.data["groups"].numpy()[dataset.index["index_start"].to_numpy()[items]]
        return np.unique(groups, axis=0, return_inverse=True)[1].ravel()

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        dataset: Any = loader.dataset
        columns, n_past = Columns(), dataset.max_encoder_length
        self._horizon = dataset.max_prediction_length
        unknown, made = _unknown(dataset), _made(dataset)
        features = dataset.variable_to_group_mapping | dataset.lagged_variables
        slots = []
        for kind, names in (("cont", dataset.reals), ("cat", dataset.flat_categoricals)):
            past = tuple(
                UNREAD
                if name in dataset.target_names
                else columns.add(
                    name,
                    kind,
                    feature=features.get(name),
                    is_control=name in made,
                    is_code=kind == "cat",
                )
                for name in names
            )
            pairs = zip(names, past, strict=True)
            future = tuple(UNREAD if name in unknown else column for name, column in pairs)
            slots += [
                Slot((0, f"encoder_{kind}"), "time, features", past, 0, n_past),
                Slot((0, f"decoder_{kind}"), "time, features", future, n_past, self._horizon, True),
            ]
        targets = columns.add_all(dataset.target_names, "target", is_control=True)
        places = [(place,) if dataset.multi_target else () for place in range(len(targets))]
        slots = [
            *(
                Slot((0, "encoder_target", *place), "time", (column,), 0, n_past)
                for place, column in zip(places, targets, strict=True)
            ),
            *(slot for slot in slots if set(slot.columns) - {UNREAD}),
        ]
        self.has_wide_features = columns.has_wide_features
        self.timing = Timing(
            dataset.target_names,
            n_past,
            self._horizon,
            static=[*(dataset.static_reals or ()), *(dataset.static_categoricals or ())],
            delays={name: _delay(name) for name in dataset.lagged_variables},
        )
        return Contents(
            Form(tuple(slots)),
            (1, 0),
            columns.design_options(self.options),
            {
                number: ((0, "decoder_lengths" if slot.is_future else "encoder_lengths"), False, 0)
                for number, slot in enumerate(slots)
            },
            tuple(columns.codes),
            is_ordered=True,
            weights=(1, 1),
        )

    def with_target(self, batch: Any) -> Any:
        inputs, (targets, weights) = batch
        horizon = getattr(self, "_horizon", None) or int(inputs["decoder_lengths"].max())
        targets = _whole(_listed(targets), inputs, horizon)
        shares = (torch.arange(horizon) < inputs["decoder_lengths"][:, None]).float()[:, :, None]
        if weights is not None:
            shares = shares * _whole([weights], inputs, horizon)
        loss = getattr(self.module, "loss", None)
        if isinstance(loss, MultiLoss):
            shares = shares * torch.as_tensor(loss.weights)
        return inputs, (targets, shares.expand(targets.shape))

    def forecast(self, module: Any, batch: Any) -> Tensor:
        inputs = batch[0]
        losses = module.loss.metrics if isinstance(module.loss, MultiLoss) else [module.loss]
        pairs = zip(losses, _listed(module(inputs)["prediction"]), strict=True)
        return _whole([_point(*pair) for pair in pairs], inputs, self._horizon)


def _unknown(dataset: Any) -> set[str]:
    """The columns whose future no model may read. A lag within the horizon is one of them."""
    parameters, groups = dataset.get_parameters(), dataset.variable_to_group_mapping
    given = {
        name
        for kind in ("reals", "categoricals")
        for name in parameters[f"time_varying_unknown_{kind}"] or ()
    }
    lags = {
        name
        for name, variable in dataset.lagged_variables.items()
        if variable in given and _delay(name) < dataset.max_prediction_length
    }
    return given | lags | {name for name, group in groups.items() if group in given}


def _delay(name: str) -> int:
    """The 7 of "rain_lagged_by_7"."""
    return int(name.rpartition("_")[2])


def _made(dataset: Any) -> set[str]:
    """The columns that the data set adds by itself, as it will in a refit."""
    made = {dataset.time_idx, "relative_time_idx", "encoder_length", *dataset.lagged_targets}
    if dataset.add_target_scales:
        made |= {f"{name}_{part}" for name in dataset.target_names for part in ("center", "scale")}
    return made


def _point(loss: Any, outputs: Tensor) -> Tensor:
    if isinstance(loss, DistributionLoss):
        # Its own to_prediction often averages samples, which have no gradient.
        with suppress(NotImplementedError):
            centre = centre_of(loss.map_x_to_distribution(outputs))
            # A joint distribution of the batch's rows has the steps as its first axis.
            centre = centre.T if isinstance(loss, MultivariateDistributionLoss) else centre
            if centre.shape == outputs.shape[:2]:
                return centre
    point = loss.to_prediction(outputs)
    # Of classes, the scores are explained.
    return point if point.is_floating_point() else outputs


def _listed(parts: Any) -> list[Tensor]:
    return list(parts) if isinstance(parts, (list, tuple)) else [parts]


def _whole(parts: list[Tensor], inputs: Any, horizon: int) -> Tensor:
    """(rows, horizon, outputs), in which a short row repeats its last step."""
    joined = torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], dim=2)
    last = inputs["decoder_lengths"][:, None] - 1
    steps = torch.arange(horizon, device=last.device).minimum(last)
    return joined.take_along_dim(steps[:, :, None].to(joined.device), dim=1)
