"""The draws of version 2: noise for the sample's rows to lend, and decoys put together from it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ...core.progress import track
from ...core.seeds import random_stream
from ...data.design import Design
from ...tuning.mirror import Storage
from ..arrays import pieces, rearrange, zeros
from ..base import Copier, Draw, Refine
from .fit import Fit
from .lending import Lending
from .statics import StaticDraw
from .values import Lookup


class Loans(NamedTuple):
    """What some rows borrow: ``shared`` is (rows,), and ``own`` is (rows, decoys, columns)."""

    shared: Tensor
    own: Tensor

    def of(self, rows: Tensor | slice) -> Loans:
        return Loans(self.shared[rows], self.own[rows])


class SecondDraw(Draw):
    """Decoy k is an anchor plus its own noise: centre + scale (shared - mean of own + own_k).

    ``shared`` and ``own`` are (rows, columns, time), the noise that the sample's rows lend.
    """

    def __init__(
        self, fit: Fit, statics: StaticDraw | None, seed: int, refine: Refine | None
    ) -> None:
        super().__init__(fit.sample, fit.n_decoys, seed, refine)
        self.fit, self.statics, solved = fit, statics, fit.solved
        self.feature_of = torch.as_tensor(self.sample.feature_of).clamp(min=0)
        self.sample_lending = self.lending(None, "sample")
        rows = torch.arange(len(self.sample))
        lenders = self.sample_lending(rows)
        self.shared, self.own = zeros(*solved.centre.shape), zeros(*solved.centre.shape)
        for part in track(fit.parts, "Noise"):
            part.write_shared_noise(self.shared, lenders[:, 0])
            if self.n_decoys > 1:
                part.write_own_noise(self.own)
        loans = self.loans(lenders, rows)
        self._normalise(loans, solved.scale)
        if refine is not None:
            self._perturb(loans.of(fit.kernel_rows))

        self.lookup = Lookup(fit.marginals, self._pilot(loans))

    def lending(self, design: Design | None, purpose: str) -> Lending:
        """Set 0 is the shared noise. A lone decoy has no other."""
        return Lending(
            self.sample.series,
            None if design is None else design.series,
            len(self.sample.feature_names),
            self.n_decoys + (self.n_decoys > 1),
            random_stream(self.seed, "shifts", purpose),
        )

    def loans(self, lenders: Tensor, sample_rows: Tensor | None) -> Loans:
        """Shared noise is correlated across features, so a row takes all of it from one row."""
        n_columns = len(self.feature_of)
        own = lenders[:, -self.n_decoys :, self.feature_of] * n_columns + torch.arange(n_columns)
        return Loans(lenders[:, 0, 0] if sample_rows is None else sample_rows, own)

    def borrowed(self, own: Tensor) -> Tensor:
        return self.own.flatten(0, 1).index_select(0, own.flatten()).unflatten(0, own.shape)

    def anchors(self, centre: Tensor, scale: Tensor, loans: Loans) -> Tensor:
        noise = self.shared.index_select(0, loans.shared)
        if self.n_decoys > 1:
            mean = embedding_bag(loans.own.mT.flatten(0, 1), self.own.flatten(0, 1), mode="mean")
            noise -= mean.view_as(noise)
        return noise.mul_(scale[..., None]).add_(centre)

    def _pilot(self, loans: Loans) -> Tensor:
        """Scores of the sample, in which each row stands for one decoy in turn, to favour none."""
        centre, scale = self.fit.solved.centre, self.fit.solved.scale
        scores, rows = zeros(*centre.shape), torch.arange(len(centre))
        own = loans.own[rows, rows % self.n_decoys]
        for some in pieces(len(centre), centre[0].numel()):
            anchors = self.anchors(centre[some], scale[some], loans.of(some))
            torch.addcmul(anchors, self.borrowed(own[some]), scale[some, :, None], out=scores[some])
        return scores

    def _normalise(self, loans: Loans, scale: Tensor) -> None:
        """Give each feature's noise its intended variance, once it is at its borrowers' scale."""
        for table, borrowed in ((self.shared, None), (self.own, loans.own)):
            sizes = torch.linalg.vector_norm(table, dim=2).square()
            lent = sizes if borrowed is None else sizes.flatten()[borrowed].mean(dim=1)
            totals = torch.stack([sizes.sum(dim=0), (lent * scale.square()).sum(dim=0)])
            wanted, found = torch.zeros_like(totals).index_add_(1, self.feature_of, totals)
            table *= (wanted / found.clamp(min=1e-20)).sqrt()[self.feature_of, None]

    def _perturb(self, loans: Loans) -> None:
        """Find the G_j on the first decoy, and multiply all noise by them."""
        fit = self.fit
        centre = fit.solved.centre[fit.kernel_rows]
        scale = fit.solved.scale[fit.kernel_rows]
        noise = self.anchors(torch.zeros_like(centre), scale, loans)
        noise.addcmul_(self.borrowed(loans.own[:, 0]), scale[..., None])
        # The kernels see differences only, which an offset in a constant step would drown.
        mean = fit.kernel_scores.mean(dim=2, keepdim=True)
        windows = (
            fit.kernel_scores - mean,
            centre.permute(1, 2, 0) - mean,
            noise.permute(1, 2, 0),
        )
        for part in fit.parts:
            real, middle, drawn = map(part.layout.flatten, windows)
            self._perturbations(real, middle, drawn, part.layout)
        for feature, columns in self.sample.members().items():
            matrix = self.refined.matrices[feature].float()
            if not torch.equal(matrix, torch.eye(len(matrix))):
                for table in (self.shared, self.own):
                    moved = table[:, columns].flatten(1) @ matrix
                    table[:, columns] = moved.unflatten(1, (len(columns), -1))

    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        return _Copier(self, design, purpose, is_sample)


class _Copier(Copier):
    def __init__(self, draw: SecondDraw, design: Design, purpose: str, is_sample: bool) -> None:
        self.draw, self.design, self.is_sample = draw, design, is_sample
        self.lending = draw.sample_lending if is_sample else draw.lending(design, purpose)
        self.statics = draw.statics and draw.statics.of(design, purpose)
        self.in_blocks = False
        self.kept: tuple[Tensor, Tensor] | None = None

    def prepare_for_batches(self) -> None:
        """Keep the anchors if they fit: they are the costly part, and no larger than the rows."""
        shape = (len(self.design), len(self.design.columns), self.design.n_steps)
        if shape[0] * shape[1] * shape[2] > Storage.CACHE_VALUES:
            self.in_blocks = True
            return
        anchors, scales = zeros(*shape), zeros(*shape[:2])
        size = max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // (shape[1] * shape[2]))
        for rows in track(torch.arange(shape[0]).split(size), "Decoys"):
            anchors[rows], scales[rows] = self._anchors(rows, self._real(rows), self._loans(rows))
        self.kept = anchors, scales

    def fill(self, rows: Tensor, copies: Tensor) -> None:
        draw, lookup, untested = self.draw, self.draw.lookup, self.draw.fit.untested
        real, loans = self._real(rows), self._loans(rows)
        copies[:, 0] = real
        decoys = copies[:, 1:]
        anchors, scale = self._anchors(rows, real, loans)
        own = loans.own[:, : decoys.shape[1]]
        for piece in pieces(len(rows), decoys[0].numel()):
            cells = draw.borrowed(own[piece])
            weights = scale[piece, None, :, None] * lookup.density
            torch.addcmul(anchors[piece, None], cells, weights, out=cells)
            rearrange(decoys[piece], lookup.values(cells).mT)
        if len(untested):
            decoys[..., untested] = real[:, None][..., untested]
        if self.statics:
            self.statics.overwrite(rows, decoys)

    def _real(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(self.design.standardised(rows.numpy())).float()

    def _loans(self, rows: Tensor) -> Loans:
        return self.draw.loans(self.lending(rows), rows if self.is_sample else None)

    def _anchors(self, rows: Tensor, real: Tensor, loans: Loans) -> tuple[Tensor, Tensor]:
        """The anchors, counted in cells of the look-up tables, and the scales."""
        if self.kept is not None:
            return self.kept[0].index_select(0, rows), self.kept[1].index_select(0, rows)
        centre, scale = self._solved(rows, real)
        return self.draw.lookup.cells_(self.draw.anchors(centre, scale, loans)), scale

    def _solved(self, rows: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
        fit = self.draw.fit
        if self.is_sample:
            return fit.solved.centre.index_select(0, rows), fit.solved.scale[rows]
        if not self.in_blocks:
            solved = fit.solve(real)
            return solved.centre, solved.scale
        padding = real.new_zeros(-len(real) % Storage.BLOCK_ROWS, *real.shape[1:])
        blocks = list(map(fit.solve, torch.cat([real, padding]).split(Storage.BLOCK_ROWS)))
        centre = torch.cat([block.centre for block in blocks])
        return centre[: len(real)], torch.cat([block.scale for block in blocks])[: len(real)]
