"""From a model that was trained on mirrored inputs, and its run, to a Selection."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from torch import Tensor

from ..attribution.importance import Attributions
from ..attribution.statistics import STATISTICS
from ..attribution.tuning import BLOCK_ROWS, MAX_ROWS
from ..batches.asking import question_of
from ..batches.predictor import Predictor
from ..core.arguments import quoted
from ..core.ranks import Ranks
from ..data.overview import with_families
from ..gate.mixer import Mixer
from ..selection.result import Selection
from .explanation import Explanation
from .probe import widened
from .run import Run
from .settings import Settings
from .views import view_of

# A running loss this many times the first one means that training has diverged.
DIVERGED_LOSS_RATIO = 100
DIVERGED = "The model has diverged: {}. Lower the learning rate, or clip the gradients."


def explain(
    run: Run, predictor: Predictor, settings: Settings, ranks: Ranks, max_rows: int = MAX_ROWS
) -> Selection:
    """Call it inside ``attribution.task.explainable``, on all ranks together."""
    source, module = predictor.source, predictor.caller.module
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise RuntimeError(DIVERGED.format("its weights are NaN or infinite"))
    draw, view = run.drawn(ranks), view_of(run.mixer, settings.is_derivative)
    predictor.widened = partial(widened, run)

    def inputs_of(name: str, rows: Tensor) -> Tensor:
        return view.inputs(run.copies(rows, name, source.splits[name].design), rows)

    families = run.families(question_of(predictor), settings.fdr, ranks)
    explanation = Explanation(run, predictor, settings, view, inputs_of, ranks)
    is_gated = run.mixer.learns and settings.statistic == "pointwise"
    most, block_rows = run.plan.reading.recipe.gated_rows if is_gated else (MAX_ROWS, BLOCK_ROWS)
    task = explanation.task(min(max_rows, most), block_rows)
    with predictor.without_trace():
        attributions, effects = explanation.attributions(task)
        # After a scan, near-equal copies share their gate, and need no weight to hold them back.
        if not run.mixer.has_prior:
            attributions = replace(attributions, distances=run.distances())
        selection = explanation.selection(
            STATISTICS[settings.statistic](attributions),
            draw.diagnostics,
            [*run.doubts, *_unreached(attributions, run, predictor)],
            **effects,
            convergence=draw.curve,
        )
        selection = with_families(selection, families)
        return explanation.with_model(selection, task, source.held_out())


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
    if coded and question_of(predictor) is None:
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
