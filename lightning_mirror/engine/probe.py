"""Finding out before training whether a model can be explained after it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..attribution.task import private_randomness
from .calling import HOW, CallError
from .predictor import Predictor
from .run import Run
from .settings import Settings

PROBE_ROWS = 64


def dry_run(run: Run, predictor: Predictor, settings: Settings) -> None:
    """Call it inside ``attribution.task.explainable``. It needs no decoys."""
    split, rows = predictor.source.training(), probe_rows(run)
    real = torch.as_tensor(run.design.standardised(rows.numpy())).float()
    copies = real[:, None].expand(-1, run.mixer.n_copies, -1, -1)
    channels = run.mixer.mix(copies, rows).requires_grad_()
    try:
        with private_randomness(0):
            outputs = predictor.function(split, rows)(channels.clone())
    except CallError:
        raise
    except (RuntimeError, AssertionError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"The model fails on an input of {channels.shape[1]} steps and width "
            f"{channels.shape[2]}: {error}. Its input width must be datamodule."
            f"{run.mixer.width_name}. If it is, then the training step does more than call "
            f"forward. {HOW}"
        ) from error
    if (run.mixer.learns or settings.needs_gradient) and not _depends_on(outputs, channels):
        raise ValueError(
            "The model's output has no gradient with respect to its input, which the gate "
            "and the attribution need. Remove any detach() or no_grad on the way, or use "
            'gate=False with attribution="smoothed_shap".'
        )


def probe_rows(run: Run) -> Tensor:
    return torch.linspace(0, len(run.design) - 1, min(PROBE_ROWS, len(run.design))).long()


def check_orientation(module: nn.Module, n_steps: int, n_features: int) -> None:
    """For inputs that were taken to be (rows, time, features) with nobody saying so."""
    layers = (m for m in module.modules() if isinstance(m, nn.Conv1d | nn.Linear | nn.RNNBase))
    first = next(layers, None)
    if isinstance(first, nn.Conv1d) and first.in_channels == n_steps != n_features:
        raise ValueError(
            f"The model's first convolution reads {n_steps} channels, so the inputs seem to be "
            "(rows, features, time). Say so: channels_first=True."
        )


def _depends_on(outputs: Tensor, inputs: Tensor) -> bool:
    if not outputs.requires_grad:
        return False
    return torch.autograd.grad(outputs.sum(), inputs, allow_unused=True)[0] is not None
