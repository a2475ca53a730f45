"""The mirrors and the gate of one datamodule: built once, applied to batches, checkpointed."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_choice, check_count
from ..core.progress import progress
from ..core.seeds import resolve_seed
from ..data.design import CONTROL, Design
from ..mirrors.base import Draw, Mirror
from ..mirrors.kernel import Refined, optimise_perturbations
from ..mirrors.layout import Layout
from ..mirrors.matched import MatchedMirror
from ..mirrors.paper import PaperMirror
from ..mirrors.rows import MirroredRows
from ..plugin.ranks import Ranks
from ..selection.diagnostics import Diagnostics
from .batches import RowBatch
from .gate import Gate
from .source import Source

MIRRORS: dict[str, Any] = {"matched": MatchedMirror, "paper": PaperMirror}
MAX_DECOYS = 20
STATE_VERSION = 1


@dataclass(frozen=True)
class MirrorOptions:
    mirror: str
    n_decoys: int
    gate: bool
    sparsity: float
    optimise_g: bool

    def __post_init__(self) -> None:
        check_choice("mirror", self.mirror, tuple(MIRRORS))
        if check_count("n_decoys", self.n_decoys) > MAX_DECOYS:
            raise ValueError(f"n_decoys can be at most {MAX_DECOYS}; got {self.n_decoys}.")
        if self.n_decoys > 1 and not self.gate:
            raise ValueError("n_decoys above 1 needs the gate: X + N and X - N hold one decoy.")
        if not 0 <= self.sparsity < np.inf:
            raise ValueError(f"sparsity must be 0 or more; got {self.sparsity!r}.")

    def plain(self) -> dict[str, Any]:
        """With no numpy scalars, which would stop a checkpoint from loading weights-only."""
        items = asdict(self).items()
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in items}


class Mirroring:
    def __init__(self, source: Source, options: MirrorOptions, seed: int | None) -> None:
        self.source, self.options, self.seed = source, options, resolve_seed(seed)
        self.fingerprint = ""
        self.fit: Mirror | None = None
        self._gate: Gate | None = None
        self._forget_draw()

    def _forget_draw(self) -> None:
        self.draw: Draw | None = None
        self._stored: Refined | None = None
        self._rows: dict[str, MirroredRows] = {}

    @property
    def design(self) -> Design:
        return self.source.training().design

    @property
    def gate(self) -> Gate:
        if self._gate is None:
            with torch.inference_mode(False):
                self._gate = Gate(self.design, self.options.n_decoys, self.options.sparsity)
        return self._gate

    def agree(self, ranks: Ranks) -> None:
        """Take rank 0's seed, and make sure that every rank holds the same rows."""
        outcomes = ranks.gather(lambda: (self.seed, self.design.fingerprint()))
        if len({fingerprint for _, fingerprint in outcomes}) > 1:
            raise ValueError(
                "The ranks hold different training rows. Build the same data set on every rank "
                "(seed any random split), and let the sampler share it out."
            )
        seed, fingerprint = outcomes[0]
        if self.fingerprint not in ("", fingerprint):
            self.fit = self._gate = None
        if self.fit is None or seed != self.seed:
            stored = self._stored if (seed, fingerprint) == (self.seed, self.fingerprint) else None
            self._forget_draw()
            self._stored = stored
        self.seed, self.fingerprint = seed, fingerprint

    def build(self, ranks: Ranks) -> Draw:
        """Fit and draw, once. Under DDP all ranks must call this together."""
        if self.draw is None:
            with progress(ranks.shows_progress), torch.inference_mode(False):
                ranks.gather(self._fit)
                assert self.fit is not None
                refine = partial(self._refine, ranks) if self.options.optimise_g else None
                self.draw = self.fit.draw(self.seed, refine)
        return self.draw

    def _fit(self) -> None:
        self.fingerprint = self.fingerprint or self.design.fingerprint()
        if self.fit is None:
            self.fit = MIRRORS[self.options.mirror](self.design, self.options.n_decoys)

    def _refine(
        self,
        ranks: Ranks,
        real: Tensor,
        centre: Tensor,
        noise: Tensor,
        layout: Layout,
        rng: np.random.Generator,
    ) -> Refined:
        if self._stored is not None:
            return self._stored
        place = (ranks.device, ranks.rank, ranks.world_size)
        merged = Refined({}, {})
        for share in ranks.gather(
            lambda: optimise_perturbations(real, centre, noise, layout, rng, *place)
        ):
            merged.matrices.update(share.matrices)
            merged.curves.update(share.curves)
        return merged

    def rows(self, split: str) -> MirroredRows:
        draw, design = self.build(Ranks()), self.source.splits[split].design
        known = self._rows.get(split)
        if known is None or known.design.windows is not design.windows:
            assert self.fit is not None
            is_sample = split == "train" and len(self.fit.sample) == len(design)
            with torch.inference_mode(False):
                self._rows[split] = MirroredRows(design, draw, split, is_sample)
        return self._rows[split]

    def channels(self, copies: Tensor, learn: bool = False) -> Tensor:
        """What the model reads: the gate's mix, or X + N and then X - N of the tested columns."""
        if self.options.gate:
            return self.gate.mix(copies, learn)
        is_tested = torch.as_tensor(self.design.feature_of != CONTROL, device=copies.device)
        real, decoy = copies[:, 0], copies[:, 1] * is_tested
        return torch.cat([real + decoy, (real - decoy)[:, :, is_tested]], dim=2)

    def mirrored_batch(self, tagged: RowBatch) -> Any:
        batch, rows, name = tagged
        self.source.verify(batch, rows, name)
        split = self.source.splits[name]
        channels = self.channels(self.rows(name).copies(rows), learn=name == "train")
        return split.form.insert(batch, channels, split.design)

    def distances(self) -> np.ndarray:
        """Each column's mean absolute difference between two of its copies, all pairs alike."""
        rows = self.rows("train")
        copies = rows.copies(torch.arange(0, len(self.design), 1 + len(self.design) // 2048))
        pairs = combinations(copies.unbind(dim=1), 2)
        gaps = [(first - second).abs_().mean(dim=(0, 1)) for first, second in pairs]
        return torch.stack(gaps).double().mean(dim=0).numpy()

    def diagnostics(self) -> Diagnostics:
        return self.build(Ranks()).diagnostics

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only. The decoys are rebuilt from the seed and the G_j."""
        refined = self._stored if self.draw is None else self.draw.refined
        return {
            "version": STATE_VERSION,
            "seed": self.seed,
            "fingerprint": self.fingerprint or self.design.fingerprint(),
            "options": self.options.plain(),
            "features": self.design.feature_of.tolist(),
            "gate": self.gate.state(),
            "perturbations": {j: g.clone() for j, g in refined.matrices.items()} if refined else {},
            "curves": dict(refined.curves) if refined else {},
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise ValueError(
                "This checkpoint is from a newer lightning_mirror. Upgrade to load it."
            )
        fingerprint = self.design.fingerprint()
        if state["fingerprint"] != fingerprint:
            raise ValueError(
                "The training data has changed since this checkpoint was saved, so its mirrors "
                "cannot be rebuilt. Use the original data (seed any random split), or train afresh."
            )
        saved = state["options"] | {"groups and controls": state["features"]}
        now = self.options.plain() | {"groups and controls": self.design.feature_of.tolist()}
        if changed := [name for name in now if name != "sparsity" and now[name] != saved[name]]:
            raise ValueError(
                f"This checkpoint was trained with other settings of {', '.join(changed)}. "
                "Build the datamodule as it was then, or train afresh."
            )
        if self.fingerprint != fingerprint:
            self.fit = self._gate = None
        if self.fit is None or self.draw is None or state["seed"] != self.seed:
            self._forget_draw()
            if state["perturbations"]:
                matrices = {j: g.cpu() for j, g in state["perturbations"].items()}
                self._stored = Refined(matrices, state["curves"])
        self.seed, self.fingerprint = state["seed"], fingerprint
        self.gate.restore(state["gate"])

    def redrawn(self, source: Source, seed: int | None) -> Mirroring:
        """A fresh gate on the same fit, and on the same decoys if the seed is the same."""
        other = Mirroring(source, self.options, seed)
        other.fit, other.fingerprint = self.fit, self.fingerprint
        if other.seed == self.seed:
            other.draw, other._rows = self.draw, self._rows
        return other
