"""The state of one run: its design, seed, decoys and mixer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batches.reading import Reading
from ..core.progress import progress
from ..core.ranks import Dispatch, Ranks, run_jobs
from ..data.design import Design
from ..gate.branches import Branches
from ..gate.gate import Gate
from ..gate.mixer import Mixer
from ..gate.rule import GateRule
from ..gate.tuning import GateTuning
from ..mirrors.base import Draw, Mirror
from ..mirrors.kernel import Refined, optimise_perturbations
from ..mirrors.precision import plain_arithmetic
from ..mirrors.rows import MirroredRows
from ..scan import scan
from ..selection.evidence import Evidence
from .options import MirrorOptions

# An integer target with more values than this is taken for a count.
MOST_CLASSES = 20


@dataclass(frozen=True)
class Plan:
    """All that settles a run's decoys and its mixer. ``options`` has a number of decoys."""

    fingerprint: str
    features: tuple[int, ...]
    reading: Reading
    options: MirrorOptions
    seed: int

    @property
    def n_decoys(self) -> int:
        return int(self.options.n_decoys)

    def has_fit_of(self, other: Plan) -> bool:
        """Whether both have the same label-free fit, from which a seed draws the decoys."""
        return all(
            getattr(self, name) == getattr(other, name)
            for name in ("fingerprint", "features", "reading", "options")
        )


class Run:
    """The decoys are made on first use. Nothing here is ever reset: a new run takes its place.

    A run takes over from ``earlier`` whatever it would otherwise compute again. ``refined`` holds
    the G_j of a checkpoint.
    """

    def __init__(
        self, design: Design, plan: Plan, earlier: Run | None = None, refined: Refined | None = None
    ) -> None:
        self.design, self.plan, self._refined = design, plan, refined
        self.mirror: Mirror | None = None
        self.draw: Draw | None = None
        self.rows: dict[str, MirroredRows] = {}
        self.is_started = False
        self.doubts: tuple[str, ...] = ()
        if earlier is not None and plan.has_fit_of(earlier.plan):
            self.mirror = earlier.mirror
            if plan.seed == earlier.plan.seed:
                self.draw, self.rows = earlier.draw, earlier.rows
        with torch.inference_mode(False):
            self.mixer = self._new_mixer()

    def _new_mixer(self) -> Mixer:
        options = self.plan.options
        if not options.gate:
            return Branches(self.design)
        rule = GateRule(GateTuning(), len(self.design), options.sparsity)
        return Gate(self.design, self.plan.n_decoys, rule, self.plan.seed)

    def drawn(self, ranks: Ranks) -> Draw:
        """Fit and draw, once. Under DDP all ranks must call this together."""
        if self.draw is None:
            with progress(ranks.shows_progress), torch.inference_mode(False):
                ranks.gather(self._fit)
                assert self.mirror is not None
                refine = partial(self._refine, ranks) if self.plan.options.optimise_g else None
                self.draw = self.mirror.draw(self.plan.seed, refine)
        return self.draw

    def make_together(self, designs: Mapping[str, Design], ranks: Ranks) -> None:
        """Share out the decoys of the splits that all ranks hold alike, and none has made yet."""
        self.drawn(ranks)
        wanted = {name: d.fingerprint for name, d in designs.items() if not self._has(name, d)}
        first, *others = ranks.gather(lambda: wanted)
        with progress(ranks.shows_progress):
            for name, fingerprint in first.items():
                if all(other.get(name) == fingerprint for other in others):
                    self._rows_of(name, designs[name], ranks.share_out)

    def start(self, targets: Tensor | None, ranks: Ranks) -> None:
        """Make the decoys and set the mixer's start, once. All ranks get the same."""
        self.drawn(ranks)
        if not self.is_started and targets is not None:
            with progress(ranks.shows_progress), torch.inference_mode(False), plain_arithmetic():
                self.mixer.start(partial(self._scan, targets, ranks))
        self.is_started = True

    def _scan(self, targets: Tensor, ranks: Ranks) -> Evidence:
        values = targets.reshape(len(targets), -1)
        is_classes = not values.is_floating_point() and values.shape[1] == 1
        is_classes = is_classes and len(values.unique()) <= MOST_CLASSES
        return scan(
            partial(self._rows_of("train", self.design).copies, dispatch=ranks.share_out),
            self.design,
            values[:, 0].long() if is_classes else values.double(),
            is_classes=is_classes,
            codes=self.design.codes,
            seed=self.plan.seed,
            ranks=ranks,
        )

    def _fit(self) -> None:
        if self.mirror is None:
            plan = self.plan
            self.mirror = plan.reading.recipe.mirror(
                plan.options.mirror, self.design, plan.n_decoys
            )

    def _refine(self, ranks: Ranks, *problem: Any) -> Refined:
        if self._refined is not None:
            return self._refined
        merged = Refined({}, {})
        share = partial(optimise_perturbations, rank=ranks.rank, world_size=ranks.world_size)
        for part in ranks.gather(lambda: share(*problem)):
            merged.matrices.update(part.matrices)
            merged.curves.update(part.curves)
        return merged

    @property
    def refined(self) -> Refined | None:
        return self._refined if self.draw is None else self.draw.refined

    def copies(self, rows: Tensor, split: str = "train", design: Design | None = None) -> Tensor:
        """(rows, copies, time, columns) of the training rows, or of another split's ``design``."""
        return self._rows_of(split, self.design if design is None else design).copies(rows)

    def mixed(self, rows: Tensor, split: str, design: Design, learn: bool = False) -> Tensor:
        """What the model reads of those rows. With ``learn`` it carries a gradient."""
        source, weights = (
            self._rows_of(split, design),
            None if learn else self.mixer.column_weights(),
        )
        quick = None if weights is None else source.mixed(rows, weights)
        return self.mixer.mix(source.copies(rows), rows, learn) if quick is None else quick

    def _has(self, split: str, design: Design) -> bool:
        known = self.rows.get(split)
        return known is not None and (split == "train" or known.design.windows is design.windows)

    def _rows_of(self, split: str, design: Design, dispatch: Dispatch = run_jobs) -> MirroredRows:
        if not self._has(split, design):
            draw = self.drawn(Ranks())
            assert self.mirror is not None
            is_sample = split == "train" and len(self.mirror.sample) == len(design)
            with torch.inference_mode(False):
                self.rows[split] = MirroredRows(design, draw, split, is_sample, dispatch)
        return self.rows[split]

    def distances(self) -> np.ndarray:
        """Each column's mean absolute difference between two of its copies, all pairs alike."""
        n_rows = self.plan.reading.recipe.distance_rows
        copies = self.copies(torch.arange(0, len(self.design), 1 + len(self.design) // n_rows))
        pairs = combinations(copies.unbind(dim=1), 2)
        gaps = [(first - second).abs_().mean(dim=(0, 1)) for first, second in pairs]
        return torch.stack(gaps).double().mean(dim=0).numpy()
