"""The mirrors of a selector that works with no MirrorDataModule."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn

from ..core.alerts import warn
from ..engine.mirroring import Mirroring
from ..engine.options import MirrorOptions
from .sources.contents import InputOptions
from .sources.loaders import LoaderSource
from .sources.registry import source_for
from .sources.trainer_data import TrainerData
from .sources.user_data import UserData
from .trainers import Module, Trainer, datamodule_of, ranks_of

UNGATED = (
    "This model was trained on inputs that were mixed with decoys and shrunk by a gate, and {}, so "
    "its predictions may be much worse than they should be. It is for selecting: refit a fresh "
    "model on selector.selection.names."
)


@dataclass(frozen=True)
class WrapOptions:
    """Those of ``MirrorDataModule.wrap``, as a selector holds them."""

    inputs: InputOptions
    mirrors: MirrorOptions
    seed: int | None

    def source(self, module: Module, data: UserData) -> LoaderSource:
        source = source_for(module)(data, self.inputs, self.mirrors.usual_decoys)
        source.module = module
        return source

    def mirroring(self, module: Module, data: UserData) -> Mirroring:
        return Mirroring(self.source(module, data), self.mirrors, self.seed)

    def for_trainer(self, trainer: Trainer, module: Module, is_fit: bool) -> Mirroring:
        return self.mirroring(module, TrainerData(datamodule_of(trainer), is_set_up=is_fit))


def attach(mirroring: Mirroring, trainer: Trainer, module: Module, call: str) -> ExitStack:
    """Pass the batches of one call of the Trainer through the mirrors, until the result is closed.

    The rows are read when the first loader is asked for: the module's own ``setup`` comes after
    the callback's, and a checkpoint's seed later still.
    """
    source = mirroring.source
    assert isinstance(source, LoaderSource)
    source.module, mirroring.ranks = module, ranks_of(trainer)
    is_agreed = False

    def loaders(stage: str) -> Any:
        nonlocal is_agreed
        if not is_agreed:
            mirroring.agree(ranks_of(trainer))
            is_agreed = True
        return mirroring.loaders(stage)

    stack = ExitStack()
    stack.callback(source.close)
    chosen = loaders if call == "fit" else partial(_or_ungated, loaders, source.data)
    stack.enter_context(source.attached(trainer, call, chosen, mirroring.serve))
    return stack


def _or_ungated(loaders: Any, data: UserData, stage: str) -> Any:
    """A script that only evaluates must not fail for want of mirrors."""
    try:
        return loaders(stage)
    except (ValueError, TypeError, KeyError) as error:
        warn(UNGATED.format(f"these rows cannot pass that gate ({error})"))
        return data.loaders(stage)


def likeness(module: nn.Module) -> str:
    """What tells the fitted model, or one of its checkpoints, from a refit on fewer inputs."""
    return f"{type(module).__name__} {[tuple(weight.shape) for weight in module.parameters()]}"
