"""From a trained model and its run to a Selection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..attribution.importance import Attributions
from ..attribution.methods import attribution_method
from ..attribution.statistics import STATISTICS
from ..attribution.task import Function, Task
from ..data.design import CONTROL
from ..selection.result import Selection
from ..tuning.attribution import GATED_ROWS, MAX_ROWS
from ..tuning.training import DIVERGED_LOSS_RATIO
from .mixers.base import Mixer, View
from .predictor import Predictor
from .ranks import Ranks
from .recipe import FIRST
from .run import Run
from .settings import Settings
from .skill import with_skill

DIVERGED = "The model has diverged: {}. Lower the learning rate, or clip the gradients."


def explain(
    run: Run, predictor: Predictor, settings: Settings, ranks: Ranks, max_rows: int = MAX_ROWS
) -> Selection:
    """Call it inside ``attribution.task.explainable``, on all ranks together."""
    design, module = run.design, predictor.caller.module
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise RuntimeError(DIVERGED.format("its weights are NaN or infinite"))
    draw, view = run.drawn(ranks), run.mixer.view(settings.is_derivative)
    if predictor.source.has_hooks:
        # A user's hook may talk to the other ranks, so all must make the same calls.
        ranks = replace(ranks, rank=0, world_size=1)
    if run.mixer.learns and run.plan.reading.recipe != FIRST and settings.statistic == "pointwise":
        max_rows = min(max_rows, GATED_ROWS)
    task = attribution_task(run, view, predictor, settings, ranks, max_rows)
    attributions = Attributions(
        attribution_method(settings.attribution)(task),
        view.readout,
        np.where(design.hidden, CONTROL, design.feature_of),
        len(design.feature_names),
        run.distances(),
    )
    return Selection(
        STATISTICS[settings.statistic](attributions),
        fdr=settings.fdr,
        feature_names=design.feature_names,
        effects=attributions.effects(),
        n_decoys=run.plan.n_decoys,
        columns=design.columns,
        feature_of=design.feature_of,
        diagnostics=ranks.from_first(lambda: with_skill(draw.diagnostics, run, predictor)),
        convergence=draw.curve,
        notes=design.notes,
        settings=_settings(run, predictor, settings),
    )


def attribution_task(
    run: Run, view: View, predictor: Predictor, settings: Settings, ranks: Ranks, max_rows: int
) -> Task:
    def block(rows: Tensor) -> tuple[Tensor, Function]:
        model = predictor.function(predictor.source.training(), rows)
        inputs = view.inputs(run.copies(rows), rows).to(predictor.caller.device)
        return inputs, lambda inputs, first=0: model(view.channels(inputs), first)

    return Task(
        block=block,
        n_rows=len(run.design),
        players=view.players,
        partners=view.readout.partners(len(view.players)),
        n_draws=settings.n_draws,
        seed=run.plan.seed,
        max_rows=max_rows,
        rows_a_call=predictor.source.rows_a_call,
        rank=ranks.rank,
        world_size=ranks.world_size,
        gather=ranks.gather,
        module=predictor.caller.module,
    )


def check_training(mixer: Mixer) -> None:
    losses = mixer.losses
    if losses.n_finite == 0:
        raise RuntimeError(DIVERGED.format("no step had a finite loss and gradient"))
    if not losses.is_likelihood and losses.running > DIVERGED_LOSS_RATIO * losses.first > 0:
        change = f"its loss rose from {losses.first:.3g} to {losses.running:.3g}"
        raise RuntimeError(DIVERGED.format(change))


def _settings(run: Run, predictor: Predictor, settings: Settings) -> dict[str, Any]:
    design, module = run.design, predictor.caller.module
    return {
        "model": getattr(module, "backbone_name", None) or type(module).__name__,
        "rows": len(design),
        "steps": design.n_steps,
        "controls": [design.columns[column] for column in design.controls],
        **run.plan.options.plain(),
        "recipe": run.plan.reading.recipe,
        "attribution": getattr(settings.attribution, "__name__", settings.attribution),
        "statistic": settings.statistic,
        "n_draws": settings.n_draws,
        "seed": run.plan.seed,
    }
