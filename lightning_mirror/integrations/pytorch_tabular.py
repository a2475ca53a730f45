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
from ..core.arguments import quoted
from ..plugin.sources.user_data import UserData
from .base import LibrarySource
from .columns import Columns

# The layers that standardise each input column by its batch. The second is TabNet's.
INPUT_NORMS = ("normalizing_batch_norm", "initial_bn")
# Enough rows to know a column's mean and spread to a few percent.
NORM_ROWS = 1024


class TabularSource(LibrarySource):
    """A row is one row of the table.

    Batch normalisation of the inputs would stretch a shut gate's column back to full size. So
    mirrored training holds it at the mean and variance of the real rows.
    """

    package, tried = "pytorch-tabular", "1.2.0"
    gates_evaluation = True
    settled = ("input", "channels_first", "feature_names")
    how_to_validate = (
        "Give fit, or select, a validation frame, or set DataConfig's validation_split."
    )

    @classmethod
    def trained(  # type: ignore[override]
        cls,
        model: Any,
        data: Any = None,
        val: Any = None,
        *,
        train: Any = None,
        validation: Any = None,
    ) -> tuple[Any, UserData]:
        """The frames are by default those of the fit, and are then split as they were."""
        if not hasattr(model, "prepare_dataloader"):
            raise TypeError("Give select the TabularModel, which holds the encoders and scalers.")
        if not hasattr(model, "datamodule"):
            raise ValueError("This TabularModel has not been fitted.")
        train, validation = cls.either(data, train=train), cls.either(val, validation=validation)
        own = model.datamodule
        frames = {"train": train, "val": validation}
        try:
            loaders = {"train": own.train_dataloader(), "val": own.val_dataloader()}
        except (AttributeError, FileNotFoundError, RuntimeError):
            if train is None:
                raise ValueError(
                    "This model was saved without its rows. Give select its frames."
                ) from None
            loaders = {"val": []}
        else:
            if train is not None and validation is None:
                frames |= _as_split(train, *(loader.dataset.index for loader in loaders.values()))
                loaders["val"] = []
        for stage, frame in frames.items():
            if frame is not None:
                if missing := [name for name in own.target if name not in frame]:
                    raise ValueError(f"The frame lacks the target {quoted(missing)}.")
                loaders[stage] = own.prepare_inference_dataloader(frame)
        return model.model, UserData(None, loaders)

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
            weights=("weights",),
        )

    def with_target(self, batch: Any) -> Any:
        """A cross-entropy may weigh the classes, and ignore one."""
        target, loss = batch["target"], getattr(self.module, "loss", None)
        weights = torch.ones(target.shape)
        if isinstance(loss, nn.CrossEntropyLoss):
            weights = weights if loss.weight is None else loss.weight.cpu()[target]
            weights = weights * (target != loss.ignore_index)
        return batch | {"weights": weights}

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
        """For mirrored training it sets those statistics, unless the model has been trained."""
        fresh = {
            layer: norm for layer, norm in _input_norms(module) if not norm.num_batches_tracked
        }
        if not (fresh and self.is_mirrored):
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


def _as_split(frame: Any, training: Any, validation: Any) -> dict[str, Any]:
    """The fit's own split, if this is the frame that it took its validation rows from."""
    both = training.append(validation)
    is_whole = both.is_unique and len(both) == len(frame) and both.isin(frame.index).all()
    return {"train": frame.loc[training], "val": frame.loc[validation]} if is_whole else {}


def _input_norms(module: nn.Module) -> list[tuple[nn.Module, Any]]:
    """Each such layer, with the torch layer within it."""
    layers = [one for name, one in module.named_modules() if name.endswith(INPUT_NORMS)]
    pairs = ((layer, norm) for layer in layers for norm in layer.modules())
    return [(layer, norm) for layer, norm in pairs if isinstance(norm, nn.BatchNorm1d)]


def _hold(norm: nn.Module, _: Any) -> None:
    norm.eval()
