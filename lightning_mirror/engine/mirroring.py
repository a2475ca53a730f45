"""A source with its current run: what the datamodule and the callback both stand on."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..batches.question import Question
from ..batches.source import Source
from ..core.progress import progress
from ..core.ranks import CPU, Ranks
from ..core.seeds import resolve_seed
from ..gate.inputs import forwarding_gradient
from . import stored
from .decoys import Plan, common_seed
from .options import USUAL_LEVEL, MirrorOptions
from .run import Run


class Mirroring:
    """``run`` always fits the source, the options, the level and the seed as they now stand.

    When one of those changes, or a checkpoint comes in, the run is replaced whole.
    """

    def __init__(self, source: Source, options: MirrorOptions, seed: int | None) -> None:
        self.source, self.options, self.ranks = source, options, Ranks()
        self._seed, self._level = resolve_seed(seed), USUAL_LEVEL
        self._stored_decoys: int | None = None
        self._incoming: stored.State | None = None
        self._run: Run | None = None
        self._grounds: tuple[object, ...] = ()
        self.serves_leaves = False
        self.question: Question | None = None
        """That of the model's loss, once the model has been examined."""

    @property
    def run(self) -> Run:
        if self._incoming is not None:
            state, self._incoming = self._incoming, None
            self.restore(state)
        design = self.source.training().design
        # Every training step comes by here, so the plan is only worked out when it may differ.
        grounds = (self.source.reading, self.options, self._level, self._seed, self._stored_decoys)
        if self._run is None or self._run.design is not design or self._grounds != grounds:
            plan = self._plan(self._seed, self._stored_decoys)
            if self._run is None or self._run.plan != plan:
                self._run = Run(design, plan, self._run)
            self._grounds = grounds
        return self._run

    @property
    def seed(self) -> int:
        return self._seed if self._incoming is None else int(self._incoming["seed"])

    def _plan(self, seed: int, stored_decoys: int | None) -> Plan:
        design = self.source.training().design
        n_decoys = stored_decoys or self.options.count_decoys(design.n_tested, self._level)
        return Plan.of(design, self.source.reading, replace(self.options, n_decoys=n_decoys), seed)

    def aim_at(self, level: float) -> None:
        """The level of the coming fit, by which ``n_decoys="auto"`` is settled."""
        if level != self._level:
            self._level, self._stored_decoys = level, None

    def agree(self, ranks: Ranks) -> None:
        """Read the rows, make sure that every rank holds the same, and take rank 0's seed."""
        self.ranks = ranks
        with progress(ranks.shows_progress):
            plans = ranks.gather(lambda: self.run.plan)
        self._seed = common_seed(plans)

    def restart(self) -> None:
        """An untrained mixer on the same decoys."""
        run = self.run
        if run.mixer.steps or run.doubts:
            self._run = Run(run.design, run.plan, run, run.refined)

    def make_decoys_together(self) -> None:
        """Under DDP, on all ranks, before a fit. Otherwise each would make all that it needs."""
        if self.ranks.world_size > 1:
            run = self.run
            self.source.held_out()  # Reads the validation rows, if there are any.
            designs = {name: split.design for name, split in self.source.splits.items()}
            run.make_together(designs, self.ranks)

    def started(self) -> Run:
        """The run, ready to serve. Under DDP all ranks must first call this together."""
        run = self.run
        if not run.is_started:
            split, question = self.source.training(), self.question
            if question is None and split.targets is not None:
                question = Question.of(split.targets, split.weights)
            run.start(question, self.ranks)
        return run

    def loaders(self, stage: str) -> Any:
        with progress(self.ranks.shows_progress):
            return self.source.loaders(stage, self.run.plan.seed, self.serve)

    def serve(self, batch: Any, rows: Tensor, name: str) -> Any:
        """The batch of these rows of a split, with what the mixer makes of them as its inputs."""
        run, split = self.started(), self.source.splits[name]
        channels = run.mixed(rows, name, split.design, name == "train" and run.mixer.wants_gradient)
        # A user's own hooks expect to find the whole batch where their loader left it.
        device = CPU if self.source.has_hooks else None
        finish = partial(forwarding_gradient, as_leaf=self.serves_leaves)
        return split.insert(batch, channels, rows, device=device, finish=finish)

    def state(self) -> dict[str, Any]:
        # The rows of a restored run may never have been readable here.
        return stored.state_of(self.run) if self._incoming is None else dict(self._incoming)

    def restore(self, state: stored.State) -> None:
        """A checkpoint's recipe, seed and number of decoys win over this release's defaults."""
        before = self.source.reading
        self.source.read_as(stored.reading_of(state))
        try:
            n_decoys = state["options"]["n_decoys"] if self.options.gate else 1
            plan = self._plan(state["seed"], n_decoys)
            stored.check_against(state, plan, self.options)
        except ValueError:
            self.source.read_as(before)
            raise
        run = Run(self.source.training().design, plan, self._run, stored.refined_of(state))
        stored.restore_mixer(run, state)
        if self._run is not None:  # A learning-rate finder restores in the midst of a fit.
            run.mixer.to(self._run.mixer.device)
            run.mixer.is_learning = self._run.mixer.is_learning
        self._run, self._incoming = run, None
        self._seed, self._stored_decoys = plan.seed, plan.n_decoys

    def restore_later(self, state: stored.State) -> None:
        """When the run is next needed, as the rows may not be readable before."""
        self._incoming = state

    def redrawn(self, source: Source, seed: int | None) -> Mirroring:
        """An untrained mixer on the same fit, and on the same decoys if the seed is the same."""
        earlier, other = self.run, copy.copy(self)
        other.source, other.ranks, other.question = source, Ranks(), None
        other.follow(earlier, resolve_seed(seed))
        return other

    def follow(self, earlier: Run, seed: int) -> None:
        self._seed = seed
        self._run = Run(earlier.design, replace(earlier.plan, seed=seed), earlier)
