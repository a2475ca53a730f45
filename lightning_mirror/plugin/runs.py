"""Training SequenceModel on a datamodule, quietly, for the one-call front."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from ..core.alerts import MirrorWarning
from ..core.progress import progress_bar
from ..core.randomness import private_randomness
from ..models.shortcuts import ROWS_A_FEATURE
from ..selection.result import Selection
from .classes import MirrorDataModule, MirrorSelector, SequenceModel
from .tuning import EPOCHS, FEWEST_EPOCHS, LEARNING_RATE, MAX_GATED_STEPS, MAX_STEPS


def fit_and_select(
    data: MirrorDataModule,
    backbone: str,
    *,
    max_epochs: int | None = None,
    accelerator: str = "auto",
    model_options: dict[str, Any] | None = None,
    **selector_options: Any,
) -> Selection:
    """One run. It writes no files, and the diagnostics' warnings are left to the caller."""
    selector = MirrorSelector(filename=None, verbose=False, **selector_options)
    options: dict[str, Any] = {"task": data.task, "n_outputs": data.n_outputs, "seed": data.seed}
    max_steps = MAX_GATED_STEPS if data.mirroring.options.gate else MAX_STEPS
    n_epochs = max_epochs or _usual_epochs(data)
    if not max_epochs:
        options["lr"] = LEARNING_RATE * math.sqrt(EPOCHS / n_epochs)
    model = SequenceModel(data.n_inputs, backbone, **options | (model_options or {}))
    with quiet_lightning(), private_randomness(data.seed):
        trainer = quiet_trainer(
            callbacks=[selector, _TrainingProgress()],
            accelerator=accelerator,
            max_epochs=n_epochs,
            max_steps=-1 if max_epochs else max_steps,
        )
        trainer.fit(model, datamodule=data)
    assert selector.selection is not None
    return selector.selection


def _usual_epochs(data: MirrorDataModule) -> int:
    design = data.mirroring.source.training().design
    if not data.mirroring.options.gate:
        return EPOCHS
    share = len(design) / (ROWS_A_FEATURE * len(design.columns))
    return max(FEWEST_EPOCHS, round(EPOCHS * min(1.0, share)))


def quiet_trainer(**options: Any) -> Trainer:
    defaults: dict[str, Any] = {
        "devices": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "limit_val_batches": 0,
        # One process, even inside a cluster job, whose variables Lightning would otherwise obey.
        "plugins": [LightningEnvironment()],
    }
    return Trainer(**defaults | options)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    loggers += [logging.getLogger("lightning.pytorch.utilities.rank_zero")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        warnings.filterwarnings("ignore", category=MirrorWarning)
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _TrainingProgress(Callback):
    """One bar for all of training. While it is there, the other stages show theirs too."""

    shows_stages = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = progress_bar("Training", int(trainer.estimated_stepping_batches))

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()
