"""pytorch-tabular's supervised models. It needs no private name."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..batches.form import Form, Slot
from ..batches.gathering import Contents
from ..batches.source import Serve
from .base import LibrarySource
from .columns import Columns

# The layers that standardise each input column by its batch. The second is TabNet's.
INPUT_NORMS = ("normalizing_batch_norm", "initial_bn")
# Enough rows to know a column's mean and spread to a few percent.
NORM_ROWS = 1024


class TabularSource(LibrarySource):
    """Batch normalisation of the inputs would stretch a shut gate's column back to full size.

    So it is held at the mean and variance of the real rows.
    """

    package, tried = "pytorch-tabular", "1.2.0"
    gates_evaluation = True
    settled = ("input", "channels_first", "feature_names")

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        dataset: Any = loader.dataset
        if dataset.task == "ssl":
            raise ValueError("Pretraining has no target to select for. Select in a supervised fit.")
        columns = Columns()
        continuous = columns.add_all(dataset.continuous_cols, "continuous")
        categorical = columns.add_all(dataset.categorical_cols, "categorical", is_code=True)
        slots = (
            Slot(("continuous",), "features", continuous),
            Slot(("categorical",), "features", categorical),
        )
        return Contents(
            Form(tuple(slot for slot in slots if slot.columns)),
            ("target",),
            columns.design_options(self.options),
            codes=tuple(columns.codes),
        )

    def forecast(self, module: Any, batch: Any) -> Tensor:
        outputs = module(batch)
        if "logits" in outputs:
            return outputs["logits"]
        # A mixture density network.
        return (outputs["pi"].softmax(dim=-1) * outputs["mu"]).sum(dim=-1, keepdim=True)

    def entrance(self, module: Any) -> nn.Module:
        # The library's predict calls forward itself, which skips the module's own hooks.
        return getattr(module, "backbone", module)

    @contextmanager
    def while_fitting(self, module: Any, serve: Serve) -> Iterator[None]:
        with ExitStack() as stack:
            for _, norm in _input_norms(module):
                stack.enter_context(norm.register_forward_pre_hook(_hold))
                stack.callback(norm.train, norm.training)
            yield

    @torch.no_grad()
    def check_model(self, module: nn.Module) -> None:
        """Also sets those statistics, unless the model has been trained already."""
        fresh = {
            layer: norm for layer, norm in _input_norms(module) if not norm.num_batches_tracked
        }
        if not fresh:
            return
        seen: dict[nn.Module, list[Tensor]] = {layer: [] for layer in fresh}
        split, weight = self.training(), next(iter(fresh.values())).running_mean
        rows = torch.arange(0, len(split.design), 1 + len(split.design) // NORM_ROWS)
        with ExitStack() as stack:
            for layer in fresh:
                note = layer.register_forward_pre_hook(lambda at, given: seen[at].append(given[0]))
                stack.enter_context(note)
            for part in rows.split(self.rows_a_call or NORM_ROWS):
                batch = self.to_device(module, split.read(part), weight.device)
                batch["continuous"] = batch["continuous"].to(weight.dtype)
                self.predictor()(module, batch)
        for layer, norm in fresh.items():
            if seen[layer]:
                variance, mean = torch.var_mean(torch.cat(seen[layer]), dim=0)
                norm.running_mean.copy_(mean)
                norm.running_var.copy_(variance)
                norm.num_batches_tracked += 1


def _input_norms(module: nn.Module) -> list[tuple[nn.Module, Any]]:
    """Each such layer, with the torch layer within it."""
    layers = [one for name, one in module.named_modules() if name.endswith(INPUT_NORMS)]
    pairs = ((layer, norm) for layer in layers for norm in layer.modules())
    return [(layer, norm) for layer, norm in pairs if isinstance(norm, nn.BatchNorm1d)]


def _hold(norm: nn.Module, _: Any) -> None:
    norm.eval()
