"""Stepping the mixer beside the model, from Lightning's hooks."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.alerts import warn
from ..core.ranks import CPU
from ..engine.mirroring import Mirroring
from ..engine.probe import CARRIES_GRADIENT
from ..gate.mixer import Mixer
from .trainers import Trainer

# A step may ignore its input for a moment, but after this many the gate will never learn.
STEPS_WITHOUT_GRADIENT = 3
NO_GRADIENT = (
    "No gradient reached the gate: the training step or a batch hook detaches the model's input "
    "(by detach, no_grad or numpy), or the step does not use the part of the batch that was "
    "mirrored (see input=). Augment with gradients on."
)


class Learning:
    """What the selector keeps during one fit."""

    def __init__(self, mirroring: Mirroring) -> None:
        self.mirroring, self.is_examined = mirroring, False
        self._total_steps, self._n_steps = math.inf, 0
        self._has_begun = self._is_due = False
        self._loss_scale: Tensor | None = None

    @property
    def mixer(self) -> Mixer:
        return self.mirroring.run.mixer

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
