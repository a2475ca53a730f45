"""From a trained model and its run to a Selection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..attribution.codes import no_attributions, with_codes
from ..attribution.impact import sample_rows, with_impact
from ..attribution.importance import Attributions
from ..attribution.methods import attribution_method
from ..attribution.statistics import STATISTICS
from ..attribution.task import Function, Task
from ..attribution.tuning import MAX_ROWS
from ..batches.predictor import Predictor
from ..core.arguments import quoted
from ..core.randomness import private_randomness
from ..core.ranks import Ranks
from ..data.design import CONTROL
from ..data.overview import describe
from ..gate.mixer import Mixer
from ..selection.result import Selection
from ..tables.arrays import as_list
from .run import Run
from .settings import Settings
from .skill import with_skill
from .views import View, view_of

# A running loss this many times the first one means that training has diverged.
DIVERGED_LOSS_RATIO = 100
DIVERGED = "The model has diverged: {}. Lower the learning rate, or clip the gradients."


def explain(
    run: Run, predictor: Predictor, settings: Settings, ranks: Ranks, max_rows: int = MAX_ROWS
) -> Selection:
    """Call it inside ``attribution.task.explainable``, on all ranks together."""
    design, module = run.design, predictor.caller.module
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise RuntimeError(DIVERGED.format("its weights are NaN or infinite"))
    draw, view = run.drawn(ranks), view_of(run.mixer, settings.is_derivative)
    if predictor.source.has_hooks:
        # A user's hook may talk to the other ranks, so all must make the same calls.
        ranks = replace(ranks, rank=0, world_size=1)
    task = attribution_task(run, view, predictor, settings, ranks, max_rows)
    if run.mixer.learns and settings.statistic == "pointwise":
        most, block_rows = run.plan.reading.recipe.gated_rows
        task = replace(task, max_rows=min(max_rows, most), block_rows=block_rows)
    coded = design.coded_features()
    is_all_codes = len(coded) == design.n_tested
    attributions = Attributions(
        no_attributions(design) if is_all_codes else attribution_method(settings.attribution)(task),
        view.readout,
        np.where(design.hidden, CONTROL, design.feature_of),
        len(design.feature_names),
        _distances(run),
    )
    unit, scale = _unit(run, predictor)
    effects = attributions.effects(scale)
    if coded:
        attributions = replace(attributions, sums=with_codes(attributions.sums, task, design))
    diagnostics = draw.diagnostics
    for doubt in (*design.doubts, *run.doubts, *_unreached(attributions, run, predictor)):
        diagnostics = diagnostics.with_warning(doubt)
    selection = Selection(
        STATISTICS[settings.statistic](attributions),
        fdr=settings.fdr,
        effects=effects,
        scale=unit,
        n_decoys=run.plan.n_decoys,
        diagnostics=ranks.from_first(lambda: with_skill(diagnostics, run, predictor)),
        convergence=draw.curve,
        settings=_settings(run, predictor, settings),
        **describe(design),
    )

    @torch.no_grad()
    def measured() -> Selection:
        rows = sample_rows(len(design), task.seed)
        with private_randomness(task.seed):
            inputs, function = task.block(rows)
            block = function, inputs, design.standardised(rows.numpy()), view.features
            return with_impact(selection, design, *block, output_scale=scale, seed=task.seed)

    return ranks.from_first(measured)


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


def _distances(run: Run) -> np.ndarray:
    """After a scan, near-equal copies share their gate, and need no weight to hold them back."""
    return np.ones(len(run.design.columns)) if run.mixer.is_scanned else run.distances()


def _unit(run: Run, predictor: Predictor) -> tuple[str, np.ndarray | None]:
    """What effects are measured in, and the factor on each explained output that gives it."""
    known = predictor.source.target_scale()
    if known is None:
        return "output", None
    picked = [key for key in as_list(predictor.caller.output) if isinstance(key, int)]
    return run.plan.reading.recipe.effect_unit(known[1][picked] if picked else known[1])


def _unreached(attributions: Attributions, run: Run, predictor: Predictor) -> list[str]:
    """A warning that names the features which the test could not have found."""
    design, messages = run.design, []
    squares = attributions.sums.totals["square"][attributions.readout.first].numpy()
    # A shut gate leaves a constant, which some models and some attributions are blind to.
    is_open = run.mixer.weights.sum(dim=0) > 0
    blind = [j for j, part in design.members().items() if is_open[j] and not squares[part].any()]
    if blind:
        messages.append(
            f"The model's output never moved with {quoted(design.feature_names[j] for j in blind)}"
            ", so that was not tested. The model ignores it, or reads it through a threshold, a "
            "cast or detach(). Give such a column as whole numbers, and it is tested as a code."
        )
    coded = design.coded_features()
    if coded and predictor.source.training().targets is None:
        messages.append(
            f"The codes {quoted(design.feature_names[j] for j in coded)} were not tested: that "
            "needs the target, which could not be found in a batch. Call it 'y' or 'target'."
        )
    return messages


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
        "input_widths": [len(slot.columns) for slot in predictor.source.training().form.slots],
        "recipe": run.plan.reading.recipe.number,
        "attribution": getattr(settings.attribution, "__name__", settings.attribution),
        "statistic": settings.statistic,
        "n_draws": settings.n_draws,
        "seed": run.plan.seed,
    }
