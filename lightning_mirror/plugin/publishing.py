"""Logging, writing and printing a selection at the end of a fit."""

from __future__ import annotations

import math
import os

from ..core.alerts import warn
from ..engine.untouched import NO_SAY
from ..report.text import headline
from ..selection.result import Selection
from .trainers import Trainer


def publish(selection: Selection, trainer: Trainer, filename: str | None, verbose: bool) -> None:
    """All ranks must call it, and the first does the work."""
    folder = trainer.log_dir  # This is a broadcast.
    if not trainer.is_global_zero or trainer.fast_dev_run:  # type: ignore[union-attr]
        return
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
    if filename is not None and folder is not None:
        path = os.path.join(folder, filename)
        try:
            _save(selection, path)
            message += f"; written to {path}"
        except OSError as error:
            warn(f"The selection is in selector.selection, but could not be written: {error}")
    if verbose:
        print(message)
    repeat_warnings(selection)


def repeat_warnings(selection: Selection) -> None:
    no_say = [text for text in selection.alerts if text.startswith(NO_SAY.format(""))]
    for message in (*selection.diagnostics.warnings, *no_say):
        warn(message)


def _save(selection: Selection, path: str) -> None:
    if "://" not in path:
        selection.save(path)
        return
    import fsspec

    with fsspec.open(path, "wb") as file:
        file.write(selection.content(os.path.splitext(path)[1]))
