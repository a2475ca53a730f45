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
from .selection.threshold import floor_warning

MODELS = ("linear", "gru", "lstm", "transformer", "mlp")
LINEAR_OPTIONS = ("method", "noise", "covariance", "screen", "n_decoys")
DATA_OPTIONS = (
    *("task", "mirror", "n_decoys", "gate", "sparsity", "optimise_g"),
    *("val_fraction", "gap", "batch_size"),
)
FIT_OPTIONS = ("max_epochs", "accelerator", "model_options")
RUN_OPTIONS = ("attribution", "statistic", "n_draws", "output", *FIT_OPTIONS)

Draw = Callable[[int], Selection]
"""One run from a seed."""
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
    holdout: bool | None = None,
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
        holdout: whether to measure, on held-out rows, the error with all inputs and with the
            selected ones. By default only for "linear": a network is trained twice more.
        seed: None draws one.
        **options: for "linear", those of ``GroupGaussianMirror``: method, noise, covariance,
            screen, n_decoys. Otherwise those of ``MirrorDataModule`` (mirror, n_decoys, gate,
            sparsity, optimise_g, task, val_fraction, gap, batch_size) and of ``MirrorSelector``
            (attribution, statistic, n_draws, output), max_epochs, accelerator, and
            model_options, a dict for ``SequenceModel``.
    """
    inputs = as_inputs(X, y, feature_names, groups, series)
    selection = select_from(inputs, fdr, model, controls, n_runs, combine, holdout, seed, **options)
    for message in selection.diagnostics.warnings:
        warn(message)
    return selection


def select_from(
    inputs: Inputs,
    fdr: float = 0.1,
    model: str = "gru",
    controls: Any = None,
    n_runs: int = 1,
    combine: str = "inclusion",
    holdout: bool | None = None,
    seed: int | None = 0,
    **options: Any,
) -> Selection:
    """``select_features``, but the warnings about the result are left to the caller."""
    if holdout not in (None, True, False):
        raise ValueError(f"holdout must be True, False or None; got {holdout!r}.")
    seed = resolve_seed(seed)
    path = _path(inputs, fdr, model, controls, n_runs, combine, options)
    is_scored = model == "linear" if holdout is None else holdout
    if is_scored:
        path.check_holdout()
    selection = _combined(path.draws(None), seed, n_runs, combine)
    return path.with_holdout(selection) if is_scored else selection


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
    path = _path(inputs, fdr, model, controls, n_runs, combine, options)
    return lambda seed, y: _combined(path.draws(y), seed, n_runs, combine)


def _combined(draw: Draw, seed: int, n_runs: int, combine: str) -> Selection:
    if n_runs == 1:
        return draw(seed)
    seeds = [seed, *(derived_seed(seed, "run", number) for number in range(1, n_runs))]
    return Selection.combine([draw(one) for one in track(seeds, "Runs")], method=combine)


def _path(
    inputs: Inputs,
    fdr: float,
    model: str,
    controls: Any,
    n_runs: int,
    combine: str,
    options: dict[str, Any],
) -> _LinearPath | _NeuralPath:
    check_level(fdr)
    check_count("n_runs", n_runs)
    check_choice("combine", combine, COMBINERS)
    is_linear = check_choice("model", model, MODELS) == "linear"
    allowed = LINEAR_OPTIONS if is_linear else DATA_OPTIONS + RUN_OPTIONS
    if unknown := [name for name in options if name not in allowed]:
        raise ValueError(
            f"model={model!r} has no option {quoted(unknown)}; it takes {', '.join(allowed)}."
        )
    if is_linear:
        return _LinearPath(inputs, fdr, controls, n_runs, options)
    return _NeuralPath(inputs, fdr, model, controls, options)


class _LinearPath:
    def __init__(
        self, inputs: Inputs, fdr: float, controls: Any, n_runs: int, options: dict[str, Any]
    ) -> None:
        from .linear.options import Options

        self.options = Options(fdr, **options)
        if n_runs > 1 and not self.options.draws_decoys:
            raise ValueError("The F test draws nothing at random, so n_runs must be 1.")
        self.y, self.design = inputs.y, inputs.design(controls, memory=linear_bytes)

    def draws(self, y: Any) -> Draw:
        from .linear.procedure import LinearFit

        target = single_target(self.y if y is None else y, len(self.design))
        return LinearFit(self.design, target, self.options).selection

    def check_holdout(self) -> None:
        """It picks its own rows, so there is nothing to check."""

    def with_holdout(self, selection: Selection) -> Selection:
        from .linear.holdout import with_holdout

        return with_holdout(selection, self.design, single_target(self.y, len(self.design)))


class _NeuralPath:
    def __init__(
        self, inputs: Inputs, fdr: float, model: str, controls: Any, options: dict[str, Any]
    ) -> None:
        from .plugin.classes import MirrorDataModule

        data_options = {name: options[name] for name in DATA_OPTIONS if name in options}
        self.run_options = {name: options[name] for name in RUN_OPTIONS if name in options}
        self.fdr, self.model = fdr, model
        self.data = MirrorDataModule(inputs, controls=controls, **data_options)
        if (count := options.get("n_decoys", "auto")) != "auto" and (
            too_few := floor_warning(len(self.data.feature_names), count, fdr)
        ):
            warn(too_few)

    def draws(self, y: Any) -> Draw:
        from .plugin.runs import fit_and_select

        def draw(seed: int) -> Selection:
            self.data = self.data.redraw(seed, y=y)
            return fit_and_select(self.data, self.model, fdr=self.fdr, **self.run_options)

        return draw

    def check_holdout(self) -> None:
        from .plugin.holdout import held_out_source

        held_out_source(self.data)

    def with_holdout(self, selection: Selection) -> Selection:
        from .plugin.holdout import with_holdout

        options = {name: value for name, value in self.run_options.items() if name in FIT_OPTIONS}
        return with_holdout(selection, self.data, self.model, **options)
