"""What a neural selection is worth: two plain refits, scored on the validation rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..attribution.task import BLOCK_ROWS
from ..core.progress import track
from ..core.randomness import private_randomness
from ..data.holdout import scored
from ..selection.result import Selection
from .classes import MirrorDataModule, SequenceModel
from .runs import quiet_lightning, quiet_trainer
from .sources.arrays import ArraySource
from .tuning import EPOCHS, MAX_STEPS


def held_out_source(data: MirrorDataModule) -> ArraySource:
    """Ask before the selection's training, so that it is not lost for want of rows."""
    source = data.mirroring.source
    if not isinstance(source, ArraySource) or source.held_out() is None:
        raise ValueError(
            "holdout needs validation rows, and there are none. Raise val_fraction "
            "(--val-fraction), or leave holdout out."
        )
    return source


def with_holdout(
    selection: Selection,
    data: MirrorDataModule,
    backbone: str,
    *,
    max_epochs: int | None = None,
    accelerator: str = "auto",
    model_options: dict[str, Any] | None = None,
) -> Selection:
    """Neither the selection nor the refits have seen a target of the validation rows."""
    source = held_out_source(data)
    is_classes, held = bool(source.target.classes), source.splits["val"].design

    def blocks(name: str) -> tuple[torch.Tensor, ...]:
        return torch.arange(len(source.splits[name].design)).split(BLOCK_ROWS)

    def targets(name: str) -> np.ndarray:
        values = torch.cat([source.raw(name, rows)[1] for rows in blocks(name)])
        return values.reshape(len(values), -1).double().numpy()

    def forecast(chosen: Selection) -> np.ndarray:
        refit = data.unmirrored(chosen)
        options = {"task": data.task, "n_outputs": data.n_outputs, "seed": data.seed}
        model = SequenceModel(refit.n_features, backbone, **options | (model_options or {}))
        with quiet_lightning(), private_randomness(data.seed):
            trainer = quiet_trainer(
                accelerator=accelerator,
                max_epochs=max_epochs or EPOCHS,
                max_steps=-1 if max_epochs else MAX_STEPS,
            )
            trainer.fit(model, datamodule=refit)
        model.cpu().eval()
        with torch.no_grad():
            inputs = (chosen.transform(source.raw("val", rows)[0]) for rows in blocks("val"))
            outputs = torch.cat([model(block) for block in inputs]).double().numpy()
        if not np.isfinite(outputs).all():
            raise RuntimeError("A refit for holdout has diverged. Lower the learning rate.")
        if not is_classes:
            return np.asarray(outputs)
        return np.asarray(outputs > 0 if outputs.shape[1] == 1 else outputs.argmax(1)[:, None])

    everything = selection.replace(q_values=np.zeros(len(selection.q_values)))
    lists = [everything, selection] if selection.kept.any() else [everything]
    forecasts = [forecast(chosen) for chosen in track(lists, "Held-out refits")]
    found = scored(
        held,
        targets("val"),
        np.arange(len(held)),
        targets("train"),
        forecasts[0],
        forecasts[1] if selection.kept.any() else None,
        is_classes=is_classes,
        is_unseen=True,
    )
    return selection.replace(holdout=found)
