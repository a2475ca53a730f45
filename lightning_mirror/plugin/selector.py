"""MirrorSelector, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..attribution.importance import STATISTICS
from ..attribution.methods import attribution_method
from ..attribution.task import BLOCK_ROWS, MAX_ROWS, explainable
from ..core.alerts import warn
from ..core.arguments import check_choice, check_count, check_level
from ..core.progress import progress
from ..engine.calling import Caller
from ..engine.explain import DIVERGED, Explainer, Settings
from ..report.text import headline
from ..selection.result import Selection
from .checkpoints import best_weights, load_weights
from .datamodule import DataModuleMixin
from .ranks import Mailbox, Ranks

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Base
else:
    Base = object

SHARDED_STRATEGIES = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAStrategy")
DIVERGED_LOSS_RATIO = 100


class SelectorMixin(Base):
    """Trains the datamodule's gate beside the model, and selects features when ``fit`` ends.

    Args:
        fdr: the level of the false discovery rate.
        attribution: "shap", "smoothed_shap" (the paper's, on Captum), "gradient", or a Captum
            attribution class or its name.
        statistic: "pointwise" sees even effects and interactions; "mean" is the paper's.
        n_draws: Monte Carlo draws a row.
        forward: the name of the method or layer to call, or a function of (module, batch). By
            default the module is called on the input, and other arguments are found by name.
        output: the key or position of the output to explain, or a list of them. By default all
            of the prediction.
        weights: "last", or "best" for the best checkpoint of the Trainer's ModelCheckpoint.
        filename: where the selection is written in the run's folder. None writes nothing.
        verbose: whether to print a line with the result.
    """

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
        attribution_method(attribution)
        self._settings = Settings(
            check_level(fdr),
            attribution,
            check_choice("statistic", statistic, STATISTICS),
            check_count("n_draws", n_draws),
        )
        self._weights = check_choice("weights", weights, ("last", "best"))
        self._forward, self._output = forward, output
        self._filename, self._verbose = filename, verbose
        self._selection: Selection | None = None
        self._mailbox = Mailbox()
        self._total_steps, self._first_loss, self._has_backward = math.inf, math.nan, False

    @property
    def selection(self) -> Selection | None:
        """The result of the last fit, on every rank and in the parent; None before that."""
        self._mailbox.deliver(self._receive)
        return self._selection

    def _receive(self, stored: dict[str, Any] | None) -> None:
        self._selection = None if stored is None else Selection.from_dict(stored)

    def _set(self, selection: Selection | None, trainer: Any) -> None:
        self._mailbox.deliver(self._receive)
        self._selection = selection
        self._mailbox.post(None if selection is None else selection.to_dict(), trainer)

    def select(
        self, model: Any, datamodule: Any, *, ckpt_path: str | os.PathLike[str] | None = None
    ) -> Selection:
        """Select from a model that was trained on ``datamodule``, as after an interrupt.

        With ``ckpt_path``, the weights, mirrors and gate are first loaded from that checkpoint.
        This runs in the calling process alone, on the model's device.
        """
        datamodule = _mirror_datamodule(datamodule)
        if ckpt_path is not None:
            load_weights(model, datamodule, torch.load(ckpt_path, "cpu", weights_only=True))
        if datamodule._current.options.gate and datamodule._current.gate.steps == 0:
            raise ValueError(
                "This datamodule's gate has not been trained. Fit the model on it with a "
                "MirrorSelector among the callbacks, or pass the ckpt_path of such a run."
            )
        with self._explainer(model, datamodule, model.device) as explainer:
            self._mailbox.deliver(self._receive)
            self._selection = explainer.selection(Ranks(device=model.device))
        _repeat_warnings(self._selection)
        return self._selection

    @contextmanager
    def _explainer(self, module: Any, datamodule: Any, device: torch.device) -> Iterator[Explainer]:
        caller = Caller(module, datamodule._source, device, self._forward, self._output)
        home, trainer = module.device, datamodule.trainer
        stage = None if trainer is None else trainer.state.stage
        try:
            module.to(device)
            if trainer is not None:
                # Batch hooks often augment only while trainer.training is set.
                trainer.predicting = True
            with explainable(module):
                yield Explainer(datamodule._current, caller, self._settings)
        finally:
            module.to(home)
            if trainer is not None:
                trainer.state.stage = stage

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        check_strategy(trainer.strategy)
        _mirror_datamodule(trainer.datamodule)
        if sum(isinstance(callback, SelectorMixin) for callback in trainer.callbacks) > 1:
            raise ValueError(
                "Use one MirrorSelector. selection.at(fdr) gives other levels, and another "
                "selector's select(model, datamodule) other attributions, with no refit."
            )
        has_best = getattr(trainer.checkpoint_callback, "monitor", None) is not None
        if self._weights == "best" and not (has_best or trainer.fast_dev_run):
            raise ValueError('weights="best" needs a ModelCheckpoint(monitor=...) callback.')
        self._set(None, trainer)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        with self._explainer(pl_module, trainer.datamodule, pl_module.device) as explainer:
            Ranks.of(trainer).gather(explainer.dry_run)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        gate = trainer.datamodule._mirroring.gate
        if trainer.global_step == 0:
            gate.reset()
        elif gate.steps == 0:
            raise ValueError(
                "This checkpoint was not trained on mirrors. A model that has seen only the real "
                "features favours them over their decoys: train afresh."
            )
        gate.is_learning = True
        steps = trainer.estimated_stepping_batches
        self._total_steps = steps if steps > 0 else math.inf
        self._selection, self._first_loss = None, math.nan

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Tensor) -> None:
        trainer.datamodule._mirroring.gate.record_loss(loss.item())
        self._has_backward = True

    def on_before_optimizer_step(self, trainer: Any, pl_module: Any, optimizer: Any) -> None:
        if not self._has_backward:
            return
        self._has_backward = False
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        scale = 1.0 if scaler is None else scaler.get_scale()
        loss = trainer.datamodule._mirroring.gate.step(self._total_steps, scale, Ranks.of(trainer))
        if loss is not None and math.isnan(self._first_loss):
            self._first_loss = loss

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        datamodule, ranks = trainer.datamodule, Ranks.of(trainer)
        gate = datamodule._mirroring.gate
        gate.is_learning = False
        if trainer.global_step == 0:
            warn("No training step was taken, so there is no selection.")
            return
        datamodule._mailbox.post(datamodule._mirroring.state(), trainer)
        use_best = self._weights == "best" and not trainer.fast_dev_run
        ranks.share_buffers(pl_module)
        with (
            best_weights(trainer, pl_module, ranks) if use_best else nullcontext(),
            self._explainer(pl_module, datamodule, ranks.device) as explainer,
            progress(ranks.shows_progress),
        ):
            self._check_training(datamodule._mirroring)
            selection = explainer.selection(ranks, BLOCK_ROWS if trainer.fast_dev_run else MAX_ROWS)
        self._set(selection, trainer)
        folder = trainer.log_dir  # All ranks must ask: it is a broadcast.
        if trainer.is_global_zero and not trainer.fast_dev_run:
            self._publish(selection, trainer, folder)

    def _check_training(self, mirroring: Any) -> None:
        gate = mirroring.gate
        if gate.steps == 0:
            raise RuntimeError(DIVERGED.format("no step had a finite loss and gradient"))
        if not gate.is_likelihood and gate.loss > DIVERGED_LOSS_RATIO * self._first_loss > 0:
            change = f"its loss rose from {self._first_loss:.3g} to {gate.loss:.3g}"
            raise RuntimeError(DIVERGED.format(change))
        if mirroring.options.gate and not gate.share_variance.any():
            raise RuntimeError(
                "No gradient reached the gate: the training step detaches the model's input, or "
                "does not use the part of the batch that was mirrored (see wrap's input=)."
            )

    def _publish(self, selection: Selection, trainer: Any, folder: str | None) -> None:
        figures = {
            "n_selected": float(selection.mask.sum()),
            "threshold": selection.threshold,
            "skill": selection.diagnostics.skill,
            "n_warnings": float(len(selection.diagnostics.warnings)),
        }
        metrics = {f"mirror/{k}": v for k, v in figures.items() if v is not None and v < math.inf}
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=trainer.global_step)
        message = headline(selection)
        if self._filename is not None and folder is not None:
            path = os.path.join(folder, self._filename)
            try:
                _save(selection, path)
                message += f"; written to {path}"
            except OSError as error:
                warn(f"The selection is in selector.selection, but could not be written: {error}")
        if self._verbose:
            print(message)
        _repeat_warnings(selection)

    def state_dict(self) -> dict[str, Any]:
        # Empty until there is a result, or loading an early checkpoint would wipe it.
        return {} if self.selection is None else {"selection": self.selection.to_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.selection is None:
            self._receive(state_dict.get("selection"))


def check_strategy(strategy: Any) -> None:
    for kind in type(strategy).__mro__:
        if kind.__name__ in SHARDED_STRATEGIES:
            raise ValueError(
                f"{kind.__name__} is not supported: the selection needs the whole model in each "
                'process, on a CPU or GPU. Use strategy="ddp".'
            )


def _mirror_datamodule(datamodule: Any) -> DataModuleMixin:
    if not isinstance(datamodule, DataModuleMixin):
        raise ValueError(
            "MirrorSelector needs mirrored data. Wrap your datamodule, DataLoader or Dataset: "
            "trainer.fit(model, datamodule=MirrorDataModule.wrap(...))."
        )
    return datamodule


def _save(selection: Selection, path: str) -> None:
    if "://" not in path:
        selection.save(path)
        return
    import fsspec

    with fsspec.open(path, "wb") as file:
        file.write(selection.content(os.path.splitext(path)[1]))


def _repeat_warnings(selection: Selection) -> None:
    for message in selection.diagnostics.warnings:
        warn(message)
