"""The decoys of one design and seed, and the scan's evidence on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batches.question import Question
from ..batches.reading import Reading
from ..core.progress import progress
from ..core.ranks import Dispatch, Ranks, run_jobs
from ..data.design import Design
from ..mirrors.base import Draw, Mirror
from ..mirrors.kernel import Refined, optimise_perturbations
from ..mirrors.precision import plain_arithmetic
from ..mirrors.rows import MirroredRows
from ..scan import scan
from ..selection.evidence import Evidence
from .options import MirrorOptions

BLOCK_ROWS = 256


@dataclass(frozen=True)
class Plan:
    """All that settles a run's decoys. ``options`` has a number of decoys."""

    fingerprint: str
    features: tuple[int, ...]
    reading: Reading
    options: MirrorOptions
    seed: int

    @classmethod
    def of(cls, design: Design, reading: Reading, options: MirrorOptions, seed: int) -> Plan:
        return cls(design.fingerprint, tuple(design.feature_of.tolist()), reading, options, seed)

    @property
    def n_decoys(self) -> int:
        return int(self.options.n_decoys)

    def has_fit_of(self, other: Plan) -> bool:
        """Whether both have the same label-free fit, from which a seed draws the decoys."""
        return all(
            getattr(self, name) == getattr(other, name)
            for name in ("fingerprint", "features", "reading", "options")
        )


def common_seed(plans: list[Plan]) -> int:
    """Rank 0's, if all ranks hold the same rows."""
    if len({plan.fingerprint for plan in plans}) > 1:
        raise ValueError(
            "The ranks hold different training rows. Build the same data set on every rank "
            "(seed any random split), and let the sampler share it out."
        )
    return plans[0].seed


class Decoys:
    """They are made on first use, and take over from ``earlier`` whatever is the same.

    ``refined`` holds the G_j of a checkpoint.
    """

    is_read_once = True

    def __init__(
        self,
        design: Design,
        plan: Plan,
        earlier: Decoys | None = None,
        refined: Refined | None = None,
    ) -> None:
        self.design, self.plan, self._refined = design, plan, refined
        self.mirror: Mirror | None = None
        self.draw: Draw | None = None
        self.rows: dict[str, MirroredRows] = {}
        if earlier is not None and plan.has_fit_of(earlier.plan):
            self.mirror = earlier.mirror
            if plan.seed == earlier.plan.seed:
                self.draw, self.rows = earlier.draw, earlier.rows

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

    def evidence(self, question: Question, ranks: Ranks) -> Evidence:
        """The scan of the training rows. Under DDP all ranks must call this together."""
        self.drawn(ranks)
        with progress(ranks.shows_progress), torch.inference_mode(False), plain_arithmetic():
            return scan(
                partial(self._rows_of("train", self.design).copies, dispatch=ranks.share_out),
                self.design,
                question.values,
                is_classes=question.is_classes,
                codes=self.design.codes,
                seed=self.plan.seed,
                ranks=ranks,
                weights=question.weights,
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

    def few_copies(self, design: Design, rows: np.ndarray, n_copies: int) -> Tensor:
        """The first ``n_copies`` of some validation rows. No others are made or kept."""
        copier = self.drawn(Ranks()).copier(design, "held out", False)
        shape = (min(n_copies, 1 + self.plan.n_decoys), len(design.columns), design.n_steps)
        kept = []
        with plain_arithmetic():
            for some in torch.as_tensor(rows).split(BLOCK_ROWS):
                copies = torch.empty(len(some), *shape).mT
                copier.fill(some, copies)
                kept.append(copies.contiguous())
        return torch.cat(kept)

    def _has(self, split: str, design: Design) -> bool:
        known = self.rows.get(split)
        return known is not None and (split == "train" or known.design.windows is design.windows)

    def _rows_of(self, split: str, design: Design, dispatch: Dispatch = run_jobs) -> MirroredRows:
        if not self._has(split, design):
            draw = self.drawn(Ranks())
            assert self.mirror is not None
            is_sample = split == "train" and len(self.mirror.sample) == len(design)
            with torch.inference_mode(False):
                self.rows[split] = MirroredRows(
                    design, draw, split, is_sample, dispatch, self.is_read_once
                )
        return self.rows[split]
