"""MirrorSelector, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core.alerts import warn
from ..core.arguments import check_choice
from ..core.progress import progress
from ..engine.explain import check_training, explain
from ..engine.mirroring import Mirroring
from ..engine.predictor import Predictor
from ..engine.probe import dry_run
from ..engine.ranks import Ranks
from ..engine.settings import Settings
from ..selection.result import Selection
from ..selection.threshold import floor_warning
from ..tuning.attribution import BLOCK_ROWS, MAX_ROWS
from .checkpoints import best_weights, required_run
from .courier import Address
from .datamodule import DataModuleMixin
from .explaining import borrowed
from .learning import Learning
from .publishing import publish, repeat_warnings
from .trainers import Module, Trainer, callbacks_of, check_strategy, datamodule_of, ranks_of

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Base
else:
    Base = object


class SelectorMixin(Base):
    def __init__(
        self,
        fdr: float = 0.1,
        *,
        attribution: str | type = "shap",
        statistic: str = "pointwise",
        n_draws: int = 10,
        forward: str | Callable[[Any, Any], Any] | None = None,
        output: str | int | Sequence[str | int] | None = None,
        weights: str = "last",
        filename: str | None = "selection.json",
        verbose: bool = True,
    ) -> None:
        super().__init__()
        self.fdr, self.attribution = fdr, attribution
        self.statistic, self.n_draws = statistic, n_draws
        self.forward, self.output = forward, output
        self.weights = check_choice("weights", weights, ("last", "best"))
        self.filename, self.verbose = filename, verbose
        self._settings()
        self._selection: Selection | None = None
        self._address = Address(self)
        self._learning: Learning | None = None

    @property
    def selection(self) -> Selection | None:
        """The result of the last fit, on every rank and in the parent; None before that."""
        return self._selection

    def select(
        self,
        model: Module,
        datamodule: Any,
        *,
        ckpt_path: str | os.PathLike[str] | None = None,
        weights_only: bool = True,
    ) -> Selection:
        """Select from a trained model, as after an interrupt, in this process and on its device.

        Args:
            model: one that was trained with a MirrorSelector, or a fresh one with ``ckpt_path``.
            datamodule: what it was trained on.
            ckpt_path: a checkpoint from which the weights, mirrors and gate are first loaded.
            weights_only: False also opens a checkpoint that holds objects, if you trust it.
        """
        mirroring = _mirroring_of(datamodule)
        if ckpt_path is not None:
            checkpoint = torch.load(ckpt_path, "cpu", weights_only=weights_only)
            datamodule.load_state_dict(required_run(checkpoint))
            model.load_state_dict(checkpoint["state_dict"])
        run = mirroring.run
        if run.mixer.learns and run.mixer.steps == 0:
            raise ValueError(
                "This datamodule's gate has not been trained. Fit the model on it with a "
                "MirrorSelector among the callbacks, or pass the ckpt_path of such a run."
            )
        with self._borrowed(model, mirroring, datamodule.trainer, model.device) as predictor:
            self._selection = explain(run, predictor, self._settings(), Ranks(device=model.device))
        repeat_warnings(self._selection)
        return self._selection

    def _settings(self) -> Settings:
        return Settings(self.fdr, self.attribution, self.statistic, self.n_draws)

    def _borrowed(
        self, module: Module, mirroring: Mirroring, trainer: Trainer | None, device: torch.device
    ) -> AbstractContextManager[Predictor]:
        return borrowed(module, mirroring.source, trainer, device, self.forward, self.output)

    def setup(self, trainer: Trainer, pl_module: Module, stage: str) -> None:
        if stage != "fit":
            return
        check_strategy(trainer.strategy)
        if sum(isinstance(callback, SelectorMixin) for callback in callbacks_of(trainer)) > 1:
            raise ValueError(
                "Use one MirrorSelector. selection.at(fdr) gives other levels, and another "
                "selector's select(model, datamodule) other attributions, with no refit."
            )
        has_best = getattr(trainer.checkpoint_callback, "monitor", None) is not None
        if self.weights == "best" and not (has_best or _is_quick(trainer)):
            raise ValueError('weights="best" needs a ModelCheckpoint(monitor=...) callback.')
        mirroring = _mirroring_of(datamodule_of(trainer))
        mirroring.aim_at(self.fdr)
        self._learning = Learning(mirroring)
        self._set(None, trainer)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: Module) -> None:
        self._examine(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: Module) -> None:
        assert self._learning is not None
        self._examine(trainer, pl_module)
        self._learning.begin(trainer)
        self._selection = None

    def _examine(self, trainer: Trainer, module: Module) -> None:
        """Just before the first batch: only then has the module's own on_fit_start run."""
        assert self._learning is not None
        if self._learning.is_examined:
            return
        self._learning.is_examined, mirroring = True, self._learning.mirroring
        mirroring.source.check_model(module)
        run = mirroring.run
        floor = floor_warning(run.design.n_tested, run.plan.n_decoys, self.fdr)
        if floor is not None and trainer.is_global_zero:
            warn(floor)
        with self._borrowed(module, mirroring, trainer, module.device) as predictor:
            ranks_of(trainer).gather(lambda: dry_run(mirroring.run, predictor, self._settings()))

    def on_before_backward(self, trainer: Trainer, pl_module: Module, loss: Tensor) -> None:
        if self._learning is not None:
            self._learning.mixer.record_loss(loss)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Module, optimizer: Any) -> None:
        if self._learning is not None:
            self._learning.note_step(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Module, *_: Any, **__: Any) -> None:
        if self._learning is not None:
            self._learning.step()

    def on_exception(self, trainer: Trainer, pl_module: Module, exception: BaseException) -> None:
        if self._learning is not None:
            self._learning.end()

    def on_fit_end(self, trainer: Trainer, pl_module: Module) -> None:
        assert self._learning is not None
        learning, mirroring, ranks = self._learning, self._learning.mirroring, ranks_of(trainer)
        learning.end()
        if trainer.global_step == 0:
            warn("No training step was taken, so there is no selection.")
            return
        if isinstance(datamodule := datamodule_of(trainer), DataModuleMixin):
            datamodule.send_home(trainer)
        check_training(learning.mixer)
        learning.check_gradient()
        use_best = self.weights == "best" and not _is_quick(trainer)
        ranks.share_buffers(pl_module)
        with (
            best_weights(trainer, pl_module, mirroring, ranks) if use_best else nullcontext(),
            self._borrowed(pl_module, mirroring, trainer, ranks.device) as predictor,
            progress(ranks.shows_progress),
        ):
            max_rows = BLOCK_ROWS if _is_quick(trainer) else MAX_ROWS
            selection = explain(mirroring.run, predictor, self._settings(), ranks, max_rows)
        self._set(selection, trainer)
        publish(selection, trainer, self.filename, self.verbose)

    def teardown(self, trainer: Trainer, pl_module: Module, stage: str) -> None:
        self._learning = None

    def _set(self, selection: Selection | None, trainer: Trainer) -> None:
        self._selection = selection
        self._address.send(self.state_dict(), self, trainer)

    def receive(self, content: dict[str, Any]) -> None:
        """The state of a copy of this selector, as in a spawned worker."""
        stored = content.get("selection")
        self._selection = None if stored is None else Selection.from_dict(stored)

    def state_dict(self) -> dict[str, Any]:
        # Empty until there is a result, or loading an early checkpoint would wipe it.
        return {} if self._selection is None else {"selection": self._selection.to_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._selection is None:
            self.receive(state_dict)


def _is_quick(trainer: Trainer) -> bool:
    return bool(getattr(trainer, "fast_dev_run", False))


def _mirroring_of(datamodule: object) -> Mirroring:
    if not isinstance(datamodule, DataModuleMixin):
        raise ValueError(
            "MirrorSelector needs mirrored data. Wrap your datamodule, DataLoader or Dataset: "
            "trainer.fit(model, datamodule=MirrorDataModule.wrap(...))."
        )
    return datamodule.mirroring
