"""Finding out before training whether a model can be explained after it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..attribution.methods import attribution_method
from ..attribution.skill import PRETRAINED, is_pretrained
from ..attribution.task import Function, Task
from ..batches.asking import question_of
from ..batches.calling import HOW, ModelError
from ..batches.discovery import learn_reading
from ..batches.parts import cloned, has_tensor, pick, put
from ..batches.predictor import Predictor
from ..batches.source import Source
from ..batches.steps import STEPS, calls_in, usable_steps
from ..core.randomness import private_randomness
from ..data.design import CONTROL
from ..gate.inputs import forwarding_gradient
from .mirroring import Mirroring
from .run import Run
from .settings import Settings

DRY_ROWS = 7
CARRIES_GRADIENT = (
    "With a MirrorSelector the model's input carries a gradient, from which the gate learns. Call "
    "detach() on whatever the step takes from it for numpy, a plot or a later step."
)


def examine(mirroring: Mirroring, predictor: Predictor, settings: Settings) -> None:
    """Learn how the model reads a batch, and raise if it cannot be explained. It needs no decoys.

    Call it inside ``attribution.task.explainable``, on all ranks together.
    """
    source, ranks, run = mirroring.source, mirroring.ranks, mirroring.run
    source.check_model(predictor.caller.module)
    predictor.widened = partial(widened, mirroring.run)
    with predictor.without_trace():
        # A resumed run keeps what its checkpoint says.
        if not run.mixer.steps:
            with _explained_failure(run):
                learn_reading(predictor, ranks)
        ranks.gather(lambda: _dry_run(mirroring.run, predictor, settings))
        run = mirroring.run
        source.questions.clear()
        mirroring.question = ranks.gather(lambda: question_of(predictor))[0]
        is_fresh = run.mixer.learns and not run.mixer.steps
        if is_fresh and any(ranks.gather(lambda: is_pretrained(predictor))):
            run.doubts = (PRETRAINED,)
        if source.finds_parts and run.mixer.needs_gradient:
            mirroring.serves_leaves = ranks.gather(lambda: _needs_leaves(source, predictor))[0]


def widened(run: Run, windows: Tensor) -> Tensor:
    """Real windows in the width that the model reads."""
    if run.mixer.learns:
        return windows
    return run.mixer.mix(torch.stack([windows, 0 * windows], dim=1), torch.arange(len(windows)))


def _needs_leaves(source: Source, predictor: Predictor) -> bool:
    """Try the training step, up to its call of forward, on an input that carries a gradient."""
    split, caller = source.training(), predictor.caller
    path = split.form.slots[0].path
    batch = caller.prepare(split.read(torch.arange(source.rows_a_call or 2) % len(split.design)))
    if STEPS[0] not in usable_steps(caller.module) or not has_tensor(batch, path):
        return False

    def failure(change: Callable[[Tensor], Tensor]) -> Exception | None:
        trial = put(cloned(batch), path, change(pick(batch, path).clone()))
        layers = [caller.module, *caller.module.children()]
        try:
            with private_randomness(0), caller.context():
                calls_in(caller.module, STEPS[0], trial, layers, stop_at=1)
        except Exception as error:
            return error
        return None

    if not pick(batch, path).is_floating_point() or not failure(
        partial(forwarding_gradient, as_leaf=False)
    ):
        return False
    error = failure(partial(forwarding_gradient, as_leaf=True))
    if error is not None and failure(lambda inputs: inputs) is None:
        raise ValueError(f"The training step fails: {error} {CARRIES_GRADIENT}") from error
    return error is None


@contextmanager
def _explained_failure(run: Run) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        width = len(run.design.columns)
        if not run.mixer.learns:
            width += int(np.sum(run.design.feature_of != CONTROL))
        raise ValueError(
            f"The model fails on an input of {run.design.n_steps} steps and width {width}: "
            f"{error}. Its input width must be datamodule.{run.mixer.width_name}. If it is, then "
            f"the selector calls it otherwise than the training step does. {HOW}"
        ) from error.__cause__


def _dry_run(run: Run, predictor: Predictor, settings: Settings) -> None:
    split, rows = predictor.source.training(), probe_rows(run)
    real = torch.as_tensor(run.design.standardised(rows.numpy())).float()
    copies = real[:, None].expand(-1, run.mixer.n_copies, -1, -1)
    channels = run.mixer.mix(copies, rows).requires_grad_()
    with _explained_failure(run), private_randomness(0):
        function = predictor.function(split, rows)
        outputs = function(channels.clone())
    is_all_codes = len(run.design.coded_features()) == run.design.n_tested
    if is_all_codes:
        return
    if (run.mixer.learns or settings.needs_gradient) and not depends_on(outputs, channels):
        raise ValueError(
            "The model's output has no gradient with respect to its input, which the gate "
            "and the attribution need. Remove any detach() or no_grad on the way, or use "
            'gate=False with attribution="smoothed_shap".'
        )
    if not settings.is_derivative:
        try_captum(channels.detach(), function, predictor, settings)


def try_captum(inputs: Tensor, model: Function, predictor: Predictor, settings: Settings) -> None:
    task = Task(
        block=lambda rows: (inputs[: len(rows)].to(predictor.caller.device), model),
        n_rows=2,
        players=torch.zeros(inputs.shape[2], dtype=torch.long),
        rows_a_call=predictor.source.rows_a_call,
        module=predictor.caller.module,
    )
    try:
        attribution_method(settings.attribution)(task)
    except (RuntimeError, AssertionError, ModelError) as error:
        name = getattr(settings.attribution, "__name__", settings.attribution)
        raise ValueError(
            f'{name} cannot explain this model: {error} Use the default, attribution="shap".'
        ) from error


def probe_rows(run: Run) -> Tensor:
    return torch.linspace(0, len(run.design) - 1, DRY_ROWS).long()


def depends_on(outputs: Tensor, inputs: Tensor) -> bool:
    if not outputs.requires_grad:
        return False
    return torch.autograd.grad(outputs.sum(), inputs, allow_unused=True)[0] is not None
