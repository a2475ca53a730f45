"""Following a mirrored fit from Lightning's hooks: stepping the mixer, and selecting at the end."""

from __future__ import annotations

import math
from contextlib import ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..attribution.tuning import BLOCK_ROWS, MAX_ROWS
from ..core.alerts import warn
from ..core.progress import progress
from ..core.ranks import CPU, Ranks
from ..engine.explain import check_training, explain
from ..engine.mirroring import Mirroring
from ..engine.probe import CARRIES_GRADIENT, examine
from ..engine.settings import Settings
from ..frozen.first_reading import load_weights
from ..gate.mixer import Mixer
from ..gate.positions import each_target_once
from ..selection.result import Selection
from ..selection.threshold import floor_warning
from .checkpoints import best_weights, required_run
from .datamodule import DataModuleMixin
from .explaining import Borrow
from .trainers import Module, Trainer, is_quick, ranks_of

# A step may ignore its input for a moment, but after this many the gate will never learn.
STEPS_WITHOUT_GRADIENT = 3
NO_GRADIENT = (
    "No gradient reached the gate: the training step or a batch hook detaches the model's input "
    "(by detach, no_grad or numpy), or the step does not use the part of the batch that was "
    "mirrored (see input=). Augment with gradients on."
)


class MirroredFit:
    """What the selector keeps during one mirrored fit."""

    def __init__(self, mirroring: Mirroring, settings: Settings, borrow: Borrow) -> None:
        self.mirroring, self.settings, self.borrow = mirroring, settings, borrow
        self._is_examined = False
        self._total_steps, self._n_steps = math.inf, 0
        self._has_begun = self._is_due = False
        self._loss_scale: Tensor | None = None

    @property
    def mixer(self) -> Mixer:
        return self.mirroring.run.mixer

    def examine(self, trainer: Trainer, module: Module, patches: ExitStack) -> None:
        """Just before the first batch: only then has the module's own on_fit_start run."""
        if self._is_examined:
            return
        self._is_examined, mirroring = True, self.mirroring
        if trainer.global_step == 0:
            mirroring.restart()
        with self.borrow(module, mirroring.source, trainer, module.device) as predictor:
            examine(mirroring, predictor, self.settings)
            if mirroring.run.mixer.has_prior:
                patches.enter_context(each_target_once(predictor, mirroring.ranks))
        run = mirroring.run
        floor = floor_warning(run.design.n_tested, run.plan.n_decoys, self.settings.fdr)
        asked = mirroring.question.doubts if mirroring.question else ()
        for message in (floor, *run.design.doubts, *run.doubts, *asked):
            if message is not None and trainer.is_global_zero:
                warn(message)
        mirroring.make_decoys_together()

    def begin(self, trainer: Trainer) -> None:
        if trainer.global_step and not self.mixer.steps:
            raise ValueError(
                "This checkpoint was not trained on mirrors. A model that has seen only the real "
                "features favours them over their decoys: train afresh."
            )
        mixer = self.mirroring.started().mixer
        mixer.to(trainer.strategy.root_device)
        mixer.is_learning = self._has_begun = True
        steps = trainer.estimated_stepping_batches
        self._total_steps = steps if steps > 0 else math.inf
        steps_an_epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
        if steps > 0 and 0 < steps_an_epoch < math.inf:
            mixer.pace(steps, steps / steps_an_epoch)

    def note_step(self, trainer: Trainer) -> None:
        """An optimiser steps. It may do so often on one batch, and the mixer follows once."""
        self._is_due, scaler = True, getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None:
            # get_scale() would wait for the device.
            self._loss_scale = scaler.scale(torch.ones((), device=self.mixer.device))

    def step(self) -> None:
        if not self._is_due:
            return
        self._is_due, self._n_steps = False, self._n_steps + 1
        self.mixer.step(self._total_steps, self._loss_scale, self.mirroring.ranks)
        if self._n_steps == STEPS_WITHOUT_GRADIENT:
            self.check_gradient()

    def check_gradient(self) -> None:
        mixer = self.mixer
        if self._n_steps and mixer.needs_gradient and not mixer.has_gradient:
            raise RuntimeError(NO_GRADIENT)

    def explain_failure(self, error: BaseException) -> None:
        """A first step that fails may be one that works without the selector."""
        if self._has_begun and not self._n_steps and isinstance(error, RuntimeError):
            warn(CARRIES_GRADIENT)

    def end(self) -> None:
        if self._has_begun:
            self.mixer.is_learning = False
            self.mixer.to(CPU)

    def selection(self, trainer: Trainer, module: Module, use_best: bool) -> Selection:
        mirroring, ranks = self.mirroring, ranks_of(trainer)
        check_training(self.mixer)
        self.check_gradient()
        ranks.share_buffers(module)
        with (
            best_weights(trainer, module, ranks, mirroring) if use_best else nullcontext(),
            self.borrow(module, mirroring.source, trainer, ranks.device) as predictor,
            progress(ranks.shows_progress),
        ):
            max_rows = BLOCK_ROWS if is_quick(trainer) else MAX_ROWS
            return explain(mirroring.run, predictor, self.settings, ranks, max_rows)


def select_mirrored(
    model: Module,
    data: Any,
    mirroring: Mirroring,
    checkpoint: dict[str, Any] | None,
    settings: Settings,
    borrow: Borrow,
) -> Selection:
    """For a model that has trained on these mirrors, or whose checkpoint has."""
    is_wrapped = isinstance(data, DataModuleMixin)
    if checkpoint is not None:
        (data.load_state_dict if is_wrapped else mirroring.restore)(required_run(checkpoint))
        load_weights(model, data, checkpoint["state_dict"])
    run = mirroring.run
    if run.mixer.learns and run.mixer.steps == 0:
        raise ValueError(
            "This datamodule's gate has not been trained. Fit the model on it with a "
            "MirrorSelector among the callbacks, or pass the ckpt_path of such a run. For a "
            "model that was trained without one, pass its own loader, and no options of "
            "mirrored training."
        )
    trainer = data.trainer if is_wrapped else None
    mirroring.source.questions.clear()
    with borrow(model, mirroring.source, trainer, model.device) as predictor:
        return explain(run, predictor, settings, Ranks(device=model.device))
