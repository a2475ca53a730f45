"""The state of one run of mirrored training: its design, seed, decoys and mixer."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ..batches.question import Question
from ..core.ranks import Ranks
from ..data.design import Design
from ..data.overview import claimable_families
from ..gate.branches import Branches
from ..gate.gate import Gate
from ..gate.mixer import Mixer
from ..mirrors.kernel import Refined
from ..selection.claims import FamilyClaim
from ..selection.evidence import Evidence
from .decoys import Decoys, Plan
from .families import find_families


class Run(Decoys):
    """Decoys with their mixer. Nothing here is ever reset: a new run takes its place."""

    is_read_once = False

    def __init__(
        self, design: Design, plan: Plan, earlier: Run | None = None, refined: Refined | None = None
    ) -> None:
        super().__init__(design, plan, earlier, refined)
        self.is_started = False
        self.doubts: tuple[str, ...] = ()
        self._scanned: Evidence | None = None
        self._families: dict[float, list[FamilyClaim]] = {}
        with torch.inference_mode(False):
            self.mixer = self._new_mixer()

    def _new_mixer(self) -> Mixer:
        options = self.plan.options
        if not options.gate:
            return Branches(self.design)
        return Gate(self.design, self.plan.n_decoys, options.sparsity, self.plan.seed)

    def start(self, question: Question | None, ranks: Ranks) -> None:
        """Make the decoys and set the mixer's start, once. All ranks get the same."""
        self.drawn(ranks)
        if not self.is_started and question is not None:
            with torch.inference_mode(False):
                self.mixer.start(partial(self._scan, question, ranks))
        self.is_started = True

    def _scan(self, question: Question, ranks: Ranks) -> Evidence:
        if self._scanned is None:
            self._scanned = self.evidence(question, ranks)
        return self._scanned

    def families(self, question: Question | None, fdr: float, ranks: Ranks) -> list[FamilyClaim]:
        """On all ranks together. A checkpoint keeps no evidence, so its run may scan again."""
        if question is None or not self.mixer.has_prior or not claimable_families(self.design):
            return []
        if fdr not in self._families:
            evidence = self._scan(question, ranks)
            self._families[fdr] = find_families(self, question, evidence, fdr, ranks)
        return self._families[fdr]

    def mixed(self, rows: Tensor, split: str, design: Design, learn: bool = False) -> Tensor:
        """What the model reads of those rows. With ``learn`` it carries a gradient."""
        source, weights = (
            self._rows_of(split, design),
            None if learn else self.mixer.column_weights(),
        )
        quick = None if weights is None else source.mixed(rows, weights)
        return self.mixer.mix(source.copies(rows), rows, learn) if quick is None else quick

    def distances(self) -> np.ndarray:
        """Each column's mean absolute difference between two of its copies, all pairs alike."""
        n_rows = self.plan.reading.recipe.distance_rows
        copies = self.copies(torch.arange(0, len(self.design), 1 + len(self.design) // n_rows))
        pairs = combinations(copies.unbind(dim=1), 2)
        gaps = [(first - second).abs_().mean(dim=(0, 1)) for first, second in pairs]
        return torch.stack(gaps).double().mean(dim=0).numpy()
