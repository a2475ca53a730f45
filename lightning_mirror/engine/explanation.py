"""What both kinds of training ask of the model: its attributions, impact and skill."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..attribution.codes import no_attributions, with_codes
from ..attribution.impact import sample_rows, with_impact
from ..attribution.importance import Attributions
from ..attribution.methods import attribution_method
from ..attribution.skill import Inputs, with_skill
from ..attribution.task import Task
from ..batches.asking import question_of
from ..batches.predictor import Function, Predictor
from ..core.randomness import private_randomness
from ..core.ranks import Ranks
from ..data.design import CONTROL
from ..data.overview import describe
from ..lags import with_lags
from ..selection.diagnostics import Diagnostics
from ..selection.result import Selection
from ..tables.arrays import as_list
from .decoys import Decoys
from .settings import Settings
from .views import View


@dataclass
class Explanation:
    """Use it inside ``attribution.task.explainable``, on all ranks together.

    ``inputs_of`` gives what ``view`` shows of some rows of a named split.
    """

    decoys: Decoys
    predictor: Predictor
    settings: Settings
    view: View
    inputs_of: Inputs
    ranks: Ranks

    def __post_init__(self) -> None:
        if self.predictor.source.has_hooks:
            # A user's hook may talk to the other ranks, so all must make the same calls.
            self.ranks = replace(self.ranks, rank=0, world_size=1)

    def task(self, max_rows: int, block_rows: int) -> Task:
        predictor, view, ranks = self.predictor, self.view, self.ranks

        def block(rows: Tensor) -> tuple[Tensor, Function]:
            model = predictor.function(predictor.source.training(), rows)
            inputs = self.inputs_of("train", rows).to(predictor.caller.device)
            return inputs, lambda inputs, first=0: model(view.channels(inputs), first)

        return Task(
            block=block,
            n_rows=len(self.decoys.design),
            players=view.players,
            partners=view.readout.partners(len(view.players)),
            n_draws=self.settings.n_draws,
            seed=self.decoys.plan.seed,
            max_rows=max_rows,
            block_rows=block_rows,
            rows_a_call=predictor.source.rows_a_call,
            rank=ranks.rank,
            world_size=ranks.world_size,
            gather=ranks.gather,
            module=predictor.caller.module,
        )

    def attributions(self, task: Task) -> tuple[Attributions, dict[str, Any]]:
        """With the effects, as keywords of a Selection. A code has no derivative, so no effect."""
        design, method = self.decoys.design, attribution_method(self.settings.attribution)
        coded = design.coded_features()
        found = Attributions(
            no_attributions(design) if len(coded) == design.n_tested else method(task),
            self.view.readout,
            np.where(design.hidden, CONTROL, design.feature_of),
            len(design.feature_names),
            np.ones(len(design.columns)),
        )
        effects, columns = found.effects(self._unit()[1])
        names = [
            design.columns[columns[j]] if j in columns else name
            for j, name in enumerate(design.feature_names)
        ]
        if coded:
            found = replace(found, sums=with_codes(found.sums, task, design))
        return found, {"effects": effects, "effect_columns": names}

    def selection(
        self, statistics: np.ndarray, diagnostics: Diagnostics, doubts: list[str], **more: Any
    ) -> Selection:
        """``doubts`` are reasons not to trust it, and ``more`` goes to the Selection."""
        design, question = self.decoys.design, question_of(self.predictor)
        about = describe(design)
        if question is not None:
            about["notes"] += question.notes
            doubts = [*question.doubts, *doubts]
        for doubt in (*design.doubts, *doubts):
            diagnostics = diagnostics.with_warning(doubt)
        return Selection(
            statistics,
            fdr=self.settings.fdr,
            scale=self._unit()[0],
            n_decoys=self.decoys.plan.n_decoys,
            diagnostics=diagnostics,
            settings=self._settings(),
            **about | more,
        )

    @torch.no_grad()
    def with_model(self, selection: Selection, task: Task, held_out: str | None) -> Selection:
        """With lags, the model's impacts and curves, and its skill on the split ``held_out``."""
        design, view, question = self.decoys.design, self.view, question_of(self.predictor)

        def read(name: str, rows: Tensor) -> Tensor:
            return view.channels(self.inputs_of(name, rows))

        def measured() -> Selection:
            diagnostics = with_skill(selection.diagnostics, self.predictor, held_out, read)
            rows = sample_rows(len(design), task.seed)
            with private_randomness(task.seed):
                inputs, function = task.block(rows)
                block = function, inputs, design.standardised(rows.numpy()), view.features
                options: dict[str, Any] = {"output_scale": self._unit()[1], "seed": task.seed}
                found = with_impact(
                    selection.replace(diagnostics=diagnostics), design, *block, **options
                )
            if question is None:
                return found
            weights = None if question.weights is None else question.weights.cpu().numpy()
            values = question.values.cpu().numpy()
            return with_lags(found, design, values, weights, is_classes=question.is_classes)

        return self.predictor.source.with_true_lags(self.ranks.from_first(measured))

    def _unit(self) -> tuple[str, np.ndarray | None]:
        """What effects are measured in, and the factor on each explained output that gives it."""
        known = self.predictor.source.target_scale()
        if known is None:
            return "output", None
        picked = [key for key in as_list(self.predictor.caller.output) if isinstance(key, int)]
        return self.decoys.plan.reading.recipe.effect_unit(known[1][picked] if picked else known[1])

    def _settings(self) -> dict[str, Any]:
        design, plan, settings = self.decoys.design, self.decoys.plan, self.settings
        module, source = self.predictor.caller.module, self.predictor.source
        return {
            "model": getattr(module, "backbone_name", None) or type(module).__name__,
            "training": "mirrored" if source.is_mirrored else "untouched",
            "rows": len(design),
            "steps": design.n_steps,
            "controls": [design.columns[column] for column in design.controls],
            **plan.options.plain(),
            "gate": plan.options.gate and source.is_mirrored,
            "input_widths": [len(slot.columns) for slot in source.training().form.slots],
            "recipe": plan.reading.recipe.number,
            "attribution": getattr(settings.attribution, "__name__", settings.attribution),
            "statistic": settings.statistic,
            "n_draws": settings.n_draws,
            "seed": plan.seed,
        }
