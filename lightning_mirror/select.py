"""select_features, the one-call front."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .core.alerts import warn
from .core.arguments import check_choice, check_count, check_level, quoted
from .core.limits import linear_bytes
from .core.progress import track
from .core.seeds import derived_seed, resolve_seed
from .data.inputs import Inputs, as_inputs
from .data.target import single_target
from .selection.combine import COMBINERS
from .selection.result import Selection

MODELS = ("linear", "gru", "lstm", "transformer", "mlp")
LINEAR_OPTIONS = ("method", "noise", "covariance", "screen")
DATA_OPTIONS = (
    *("task", "mirror", "n_decoys", "gate", "sparsity", "optimise_g"),
    *("val_fraction", "gap", "batch_size"),
)
RUN_OPTIONS = (
    *("attribution", "statistic", "n_draws", "output"),
    *("max_epochs", "accelerator", "model_options"),
)

Runner = Callable[[int, Any], Selection]
"""One run from (seed, another y or None), reusing whatever depends on neither."""


def select_features(
    X: Any,
    y: Any = None,
    *,
    feature_names: Sequence[str] | None = None,
    fdr: float = 0.1,
    model: str = "gru",
    groups: Any = None,
    controls: Any = None,
    series: Any = None,
    n_runs: int = 1,
    combine: str = "inclusion",
    seed: int | None = 0,
    **options: Any,
) -> Selection:
    """Select the features that y depends on, given the others, at a false discovery rate.

    Args:
        X: (rows, time, features) or (rows, features), in time order; or the whole result of
            ``lag_windows``, which brings y, the names, one-hot groups and panel labels with it.
        y: numbers or class labels.
        feature_names: one name a column.
        fdr: the level.
        model: "linear", "gru", "lstm", "transformer" or "mlp".
        groups: one label a column, a {column: label} mapping, or "auto" to join near-duplicates.
        controls: columns that the model always sees and that are not tested.
        series: one label a row, for a panel.
        n_runs: independent draws of the mirrors, combined into one steadier selection.
        combine: "inclusion" or "e_values"; see ``Selection.combine``.
        seed: None draws one.
        **options: for "linear", those of ``GroupGaussianMirror``: method, noise, covariance,
            screen. Otherwise those of ``MirrorDataModule`` (mirror, n_decoys, gate, sparsity,
            optimise_g, task, val_fraction, gap, batch_size) and of ``MirrorSelector``
            (attribution, statistic, n_draws, output), max_epochs, accelerator, and
            model_options, a dict for ``SequenceModel``.
    """
    inputs = as_inputs(X, y, feature_names, groups, series)
    run = make_runner(inputs, fdr, model, controls, n_runs, combine, options)
    selection = run(resolve_seed(seed), None)
    for message in selection.diagnostics.warnings:
        warn(message)
    return selection


def make_runner(
    inputs: Inputs,
    fdr: float,
    model: str,
    controls: Any,
    n_runs: int,
    combine: str,
    options: dict[str, Any],
) -> Runner:
    """Checks every option and the inputs, and leaves the long work to the runner."""
    check_level(fdr)
    check_count("n_runs", n_runs)
    check_choice("combine", combine, COMBINERS)
    is_linear = check_choice("model", model, MODELS) == "linear"
    if is_linear and options.get("n_decoys") == 1:
        options = {name: value for name, value in options.items() if name != "n_decoys"}
    allowed = LINEAR_OPTIONS if is_linear else DATA_OPTIONS + RUN_OPTIONS
    if unknown := [name for name in options if name not in allowed]:
        hint = ' With few true features, use method="f_test".' if "n_decoys" in unknown else ""
        raise ValueError(
            f"model={model!r} has no option {quoted(unknown)}; it takes {', '.join(allowed)}.{hint}"
        )
    if options.get("method") == "f_test" and n_runs > 1:
        raise ValueError("The F test draws nothing at random, so n_runs must be 1.")
    draws = (_linear_draws if is_linear else _neural_draws)(inputs, fdr, model, controls, options)

    def run(seed: int, y: Any) -> Selection:
        seeds = [seed, *(derived_seed(seed, "run", number) for number in range(1, n_runs))]
        draw = draws(y)
        runs = [draw(one) for one in (track(seeds, "Runs") if n_runs > 1 else seeds)]
        return runs[0] if n_runs == 1 else Selection.combine(runs, method=combine)

    return run


def _linear_draws(
    inputs: Inputs, fdr: float, model: str, controls: Any, options: dict[str, Any]
) -> Callable[[Any], Callable[[int], Selection]]:
    from .linear.procedure import LinearFit, Options

    checked = Options(fdr, **options)
    design = inputs.design(controls, memory=linear_bytes)
    return lambda y: (
        LinearFit(
            design, single_target(inputs.y if y is None else y, len(design)), checked
        ).selection
    )


def _neural_draws(
    inputs: Inputs, fdr: float, model: str, controls: Any, options: dict[str, Any]
) -> Callable[[Any], Callable[[int], Selection]]:
    from .plugin.classes import MirrorDataModule
    from .plugin.runs import fit_and_select

    data_options = {name: options[name] for name in DATA_OPTIONS if name in options}
    run_options = {name: options[name] for name in RUN_OPTIONS if name in options}
    latest = MirrorDataModule(inputs, controls=controls, **data_options)

    def draw(seed: int, y: Any) -> Selection:
        nonlocal latest
        latest = latest.redraw(seed, y=y)
        return fit_and_select(latest, model, fdr=fdr, **run_options)

    return lambda y: lambda seed: draw(seed, y)
