"""Following a fit from Lightning's hooks, without changing anything in it."""

from __future__ import annotations

from contextlib import ExitStack, nullcontext

import torch
from torch import nn

from ..batches.predictor import Predictor
from ..batches.state import preserved
from ..core.alerts import warn
from ..core.background import Background, can_fork
from ..core.randomness import private_randomness
from ..core.ranks import Ranks
from ..engine.settings import Settings
from ..engine.untouched import Search, Untouched
from ..selection.result import Selection
from .alone import WrapOptions
from .checkpoints import best_weights
from .explaining import Borrow, device_of
from .sources.loaders import LoaderSource
from .sources.trainer_data import TrainerData, serving_datamodule
from .sources.user_data import UserData
from .trainers import Module, Trainer, ranks_of


class UntouchedFit:
    """What the selector keeps during one untouched fit."""

    def __init__(
        self,
        trainer: Trainer,
        module: Module,
        options: WrapOptions,
        settings: Settings,
        borrow: Borrow,
    ) -> None:
        self.trainer, self.module, self.options = trainer, module, options
        self.settings, self.borrow = settings, borrow
        data = TrainerData(serving_datamodule(trainer), is_set_up=True)
        self.source = _source(module, data, options)
        self._run: Untouched | None = None
        self._search: Background[Search] | None = None
        self._is_early = True
        self._stack = ExitStack()
        self._stack.callback(self.source.close)
        self._stack.enter_context(data.watched(trainer))

    def follow(self) -> None:
        """Before the first step and after each: start the search, or raise if it has failed."""
        if self._search is not None:
            self._search.poll()
        # Trying a lazy layer would draw its weights, so that waits for the first step.
        if not self._is_early or any(map(nn.parameter.is_lazy, self.module.parameters())):
            return
        self._is_early = False
        with preserved(self.module, *self.source.users_objects()):
            if self.source.is_stream:
                return
        with self.borrow(self.module, self.source, self.trainer, self.module.device) as predictor:
            run = self._examined(predictor)
        self.source.close()
        n_busy = torch.get_num_threads() if self.module.device.type == "cpu" else 1
        if run.ranks.world_size == 1 and can_fork(n_busy):
            self._search = Background(run.search)
            self._stack.callback(self._search.cancel)

    def _examined(self, predictor: Predictor) -> Untouched:
        self.source.ranks = ranks = ranks_of(self.trainer)
        self._run = _examined(predictor, self.options, self.settings, ranks)
        return self._run

    def selection(self, use_best: bool) -> Selection:
        trainer, module, ranks = self.trainer, self.module, ranks_of(self.trainer)
        with (
            best_weights(trainer, module, ranks) if use_best else nullcontext(),
            self.borrow(module, self.source, trainer, ranks.device) as predictor,
            preserved(module) if ranks.world_size > 1 else nullcontext(),
        ):
            ranks.share_buffers(module)
            run = self._run or self._examined(predictor)
            return run.selection(predictor, (self._search.result if self._search else run.search)())

    def close(self) -> None:
        self._stack.close()


def select_trained(
    module: Module, data: UserData, options: WrapOptions, settings: Settings, borrow: Borrow
) -> Selection:
    """In this process, and on the model's device."""
    source, device = _source(module, data, options), device_of(module)
    with private_randomness(0):
        data.fix_loaders(module)
    try:
        with borrow(module, source, None, device) as predictor:
            run = _examined(predictor, options, settings, Ranks(device=device))
            return run.selection(predictor, run.search())
    finally:
        source.close()


def _source(module: Module, data: UserData, options: WrapOptions) -> LoaderSource:
    source = options.source(module, data)
    source.is_mirrored = False
    return source


def _examined(
    predictor: Predictor, options: WrapOptions, settings: Settings, ranks: Ranks
) -> Untouched:
    run = Untouched(predictor, options.mirrors, settings, options.seed, ranks)
    for message in run.warnings if ranks.rank == 0 else ():
        warn(message)
    return run
