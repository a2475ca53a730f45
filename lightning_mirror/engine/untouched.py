"""Selecting for a model that trains, or has trained, on its own batches.

Three stages: ``Untouched`` reads the rows and tries the model; ``search`` makes the decoys and
scans the training rows, with no model; ``selection`` asks the trained model.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..attribution import held_out
from ..attribution.held_out import HeldOutRows, HeldOutTest
from ..batches.asking import question_of
from ..batches.calling import HOW, ModelError
from ..batches.discovery import learn_reading
from ..batches.predictor import Predictor
from ..batches.source import Source
from ..core.progress import progress
from ..core.ranks import Ranks
from ..core.seeds import resolve_seed
from ..data.overlap import overlaps
from ..data.overview import with_families
from ..selection.claims import FamilyClaim
from ..selection.diagnostics import Diagnostics
from ..selection.evidence import Evidence
from ..selection.result import Selection
from ..selection.threshold import HELD_OUT_SHARE, floor_warning, mirror_q_values
from .decoys import Decoys, Plan, common_seed
from .explanation import Explanation
from .families import find_families
from .options import MirrorOptions
from .probe import DRY_ROWS, depends_on, try_captum
from .settings import Settings
from .views import plain_view

# Effects are means, which this many rows settle, in blocks of the second number.
EXPLAINED_ROWS = (256, 128)
# The held-out test costs forward passes for each feature, so it takes the most used ones.
MOST_HELD_OUT_FEATURES = 128
NO_SAY = "Your model had no say in the selection, which rests on the scan alone: {}"
OVERLAPPING = (
    "its validation windows overlap its training windows, so it may know them by heart. Validate "
    "on a later stretch of time, and one that is much longer than a window."
)
NO_TARGET = (
    "The selector cannot find the target: neither the loss nor the batch shows one value, or one "
    "tensor, for each row. Return (x, y) from the data set, or call it 'y' or 'target'."
)


@dataclass(frozen=True)
class Search:
    """What needs no model. ``held_copies`` is (rows, copies, time, columns)."""

    evidence: Evidence
    diagnostics: Diagnostics
    convergence: tuple[tuple[int, float], ...]
    held_copies: np.ndarray | None
    families: list[FamilyClaim]


class Untouched:
    """Make and use it inside ``attribution.task.explainable``, on all ranks together.

    ``no_say`` tells why the model cannot be tested on validation rows, if it cannot.
    """

    def __init__(
        self,
        predictor: Predictor,
        options: MirrorOptions,
        settings: Settings,
        seed: int | None,
        ranks: Ranks,
    ) -> None:
        source, self.settings, self.ranks = predictor.source, settings, ranks
        self.source: Source = source
        self.held_name: str | None = None
        self.held: HeldOutRows | None = None
        with progress(ranks.shows_progress), predictor.without_trace():
            ranks.gather(lambda: source.check_model(predictor.caller.module))
            with _explained_failure():
                learn_reading(predictor, ranks)
                self.has_gradient = ranks.gather(lambda: self._dry_run(predictor))[0]
            question = ranks.gather(lambda: question_of(predictor))[0]
            if question is None:
                raise ValueError(NO_TARGET)
            self.question, self.no_say = question, self._find_held_out_rows(predictor)

        design = source.training().design
        n_decoys = options.count_decoys(design.n_tested, settings.fdr, self.held is not None)
        plan = Plan.of(
            design, source.reading, replace(options, n_decoys=n_decoys), resolve_seed(seed)
        )
        self.decoys = Decoys(design, replace(plan, seed=common_seed(ranks.gather(lambda: plan))))

    @property
    def warnings(self) -> list[str]:
        """What the user should hear before the training is spent."""
        design, is_held = self.decoys.design, self.held is not None
        floor = floor_warning(
            design.n_tested, self.decoys.plan.n_decoys, self.settings.fdr, is_held
        )
        return [text for text in (floor, *design.doubts, *self.question.doubts) if text]

    def _dry_run(self, predictor: Predictor) -> bool:
        split = self.source.training()
        rows = torch.linspace(0, len(split.design) - 1, DRY_ROWS).long()
        inputs, function = (
            self._real("train", rows).requires_grad_(),
            predictor.function(split, rows),
        )
        try:
            has_gradient = depends_on(function(inputs.clone()), inputs)
        except (ModelError, RuntimeError):  # As when the model passes its input through numpy.
            has_gradient = False
            function(inputs.detach())
        if not self.settings.is_derivative:
            try_captum(inputs.detach(), function, predictor, self.settings)
        return has_gradient

    def _find_held_out_rows(self, predictor: Predictor) -> str | None:
        source = self.source
        try:
            name = source.held_out()
            question = None if name is None else question_of(predictor, name)
        except (ValueError, TypeError, KeyError) as error:
            return f"its validation rows cannot be read. {error}"
        if name is None:
            return f"there are no validation rows to test it on. {source.how_to_validate}"
        if question is None:
            return "its validation batches show no target."
        design = source.splits[name].design
        if len(set(self.ranks.gather(lambda: design.fingerprint))) > 1:
            return "the ranks hold different validation rows. Let the sampler share out one set."
        is_seen = overlaps(design, source.training().design)
        held = HeldOutRows.of(design)
        held = held.at(np.flatnonzero((question.counted_rows.numpy() & ~is_seen)[held.rows]))
        self.held_name = name
        if len(held.rows) < held_out.MIN_ROWS:
            too_few = (
                f"it has {len(held.rows)} usable validation rows, and needs {held_out.MIN_ROWS}."
            )
            return OVERLAPPING if 2 * is_seen.sum() > len(design) else too_few
        self.held = held.at(held.sample(held_out.MAX_ROWS))
        return None

    def search(self) -> Search:
        """On one thread, so that the result is the same in the background and in the foreground."""
        decoys, copies = self.decoys, None
        with _one_thread():
            if self.ranks.world_size > 1:
                decoys.make_together({"train": decoys.design}, self.ranks)
            evidence, draw = decoys.evidence(self.question, self.ranks), decoys.drawn(self.ranks)
            if self.held is not None and self.held_name is not None:
                design = self.source.splits[self.held_name].design
                copies = decoys.few_copies(design, self.held.rows, 1 + held_out.N_DECOYS).numpy()
            families = find_families(decoys, self.question, evidence, self.settings.fdr, self.ranks)
            return Search(evidence, draw.diagnostics, draw.curve, copies, families)

    def selection(self, predictor: Predictor, search: Search) -> Selection:
        settings, no_say = self.settings, self.no_say
        derivative = settings if settings.is_derivative else replace(settings, attribution="shap")
        if derivative.needs_gradient and not self.has_gradient:
            derivative = replace(settings, attribution="smoothed_shap", n_draws=1)
        settings = derivative if settings.is_derivative else settings
        view = plain_view(self.decoys.design)
        explanation = Explanation(self.decoys, predictor, settings, view, self._real, self.ranks)
        task, more = explanation.task(*EXPLAINED_ROWS), dict[str, Any]()
        has_diverged = not all(w.isfinite().all() for w in predictor.caller.module.parameters())
        with progress(self.ranks.shows_progress), predictor.without_trace():
            if has_diverged:
                no_say = "it has diverged, and its weights are NaN or infinite."
            else:
                attributions, effects = explanation.attributions(task)
                if not settings.is_derivative:  # The mean of a Captum attribution is no slope.
                    slopes = replace(task, n_draws=derivative.n_draws)
                    effects = replace(explanation, settings=derivative).attributions(slopes)[1]
                more |= effects
            if no_say is None:
                squares = attributions.sums.moment("square").numpy()
                more["p_values"] = self._p_values(predictor, search, squares, explanation.ranks)
            selection = explanation.selection(
                search.evidence.statistics(),
                search.diagnostics,
                [],
                convergence=search.convergence,
                **more,
            )
            selection = with_families(selection, search.families)
            if no_say is not None:
                note = NO_SAY.format(no_say)
                notes, alerts = (*selection.notes, note), (*selection.alerts, note)
                selection = selection.replace(notes=notes, alerts=alerts)
            if has_diverged:
                return selection
            return explanation.with_model(selection, task, self.held_name if self.held else None)

    def _p_values(
        self, predictor: Predictor, search: Search, squares: np.ndarray, ranks: Ranks
    ) -> np.ndarray:
        """``squares`` holds each column's mean squared attribution on the training rows."""
        assert self.held is not None
        assert self.held_name is not None
        question, members = question_of(predictor, self.held_name), self.decoys.design.members()
        assert question is not None
        split, copies = self.source.splits[self.held_name], torch.as_tensor(search.held_copies)
        test = HeldOutTest(predictor, split, question, self.held, copies)
        features = sorted(members, key=lambda j: -squares[members[j]].sum())[
            :MOST_HELD_OUT_FEATURES
        ]
        alone = mirror_q_values(search.evidence.statistics(), self.decoys.plan.n_decoys)
        is_found = alone <= (1 - HELD_OUT_SHARE) * self.settings.fdr
        p_values = np.ones(len(self.decoys.design.feature_names))
        for share in ranks.gather(lambda: test.p_values(ranks.share_of(features), is_found)):
            p_values[list(share)] = list(share.values())
        return p_values

    def _real(self, name: str, rows: Tensor) -> Tensor:
        return torch.as_tensor(self.source.splits[name].design.standardised(rows.numpy())).float()


@contextmanager
def _one_thread() -> Iterator[None]:
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(n_threads)


@contextmanager
def _explained_failure() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ValueError(
            f"The model fails on one of its batches: {error}. If the training step does not, then "
            f"the selector calls the model in another way. {HOW}"
        ) from error.__cause__
