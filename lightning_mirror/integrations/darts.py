"""Darts' torch models.

Private names: a likelihood's ``_params_from_output`` and ``_distr_from_params``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from darts.utils.data import ShiftedTorchTrainingDataset
from darts.utils.data.torch_datasets.utils import ModuleStage
from darts.utils.serialization import add_safe_globals
from torch import Tensor
from torch.utils.data import DataLoader

from ..batches.form import Form, Slot
from ..batches.gathering import Contents
from ..batches.source import Serve
from ..engine.positions import learn_from_last
from ..plugin.selector import SelectorMixin
from ..plugin.sources.serving import NumberedCollate
from ..plugin.trainers import callbacks_of
from .base import LibrarySource
from .columns import Columns
from .forecasts import centre_of, median_of

# Darts gives this prefix to what add_encoders makes, and a refit makes those again.
ENCODED = "darts_enc_"


class DartsSource(LibrarySource):
    """A row is one window of one series. The target's past is a control."""

    package, tried = "darts", "0.48.1"
    keeps_callbacks = True

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        dataset, columns = loader.dataset, Columns()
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
        self._static_columns = static
        return Contents(
            Form(tuple(slot for slot in slots if slot.columns)),
            ("future_target",),
            columns.design_options(self.options),
            is_ordered=is_standard,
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
        return replace(batch, future_target=batch.future_target[:, -self._horizon :])

    @property
    def _horizon(self) -> int:
        """TCNModel and RNNModel are trained on every position, and forecast with the last ones."""
        return int(getattr(self.module, "output_chunk_length", None) or 1)

    def forecast(self, module: Any, batch: Any) -> Tensor:
        outputs = module(batch.to_module_input(ModuleStage.VALIDATE)).prediction
        outputs, likelihood = outputs[:, -self._horizon :], module.likelihood
        if likelihood is None:
            return outputs[..., 0]
        if hasattr(likelihood, "quantiles"):
            return median_of(outputs, likelihood.quantiles)
        parameters = likelihood._params_from_output(outputs)  # noqa: SLF001
        return centre_of(likelihood._distr_from_params(parameters))  # noqa: SLF001

    @contextmanager
    def while_fitting(self, module: Any, serve: Serve) -> Iterator[None]:
        # A saved model holds its callbacks, and Darts loads only the classes that it was told of.
        callbacks = callbacks_of(module.trainer)
        add_safe_globals([type(one) for one in callbacks if isinstance(one, SelectorMixin)])
        # Where the loss covers every position, each target is learnt once: see engine.positions.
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
