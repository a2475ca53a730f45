"""The matched mirror: decoys that share the features' correlations, memory and tails."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..core.progress import track
from ..core.ranks import Dispatch, Job
from ..core.seeds import random_stream
from ..data.design import Design
from .arrays import Storage, pieces, rearrange, zeros
from .base import Copier, Draw, Refine
from .donors import Donors
from .fit import Fit
from .marginals import Lookup
from .part import Solved
from .precision import plain_arithmetic


class MatchedMirror(Fit):
    """N_j = centre_j + noise_j G_j on scores, mapped back to the data's own values.

    The centre and the noise covariance are those of a Gaussian group knockoff (see ``knockoff``).
    The noise is each feature's own residual, resampled from another time and scaled to this one.
    """

    @plain_arithmetic()
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        return MatchedDraw(self, seed, refine)


class Indices(NamedTuple):
    """Into ``Noise``: ``shared`` is (rows,), and ``own`` is (rows, decoys, columns)."""

    shared: Tensor
    own: Tensor

    def of(self, rows: Tensor | slice) -> Indices:
        return Indices(self.shared[rows], self.own[rows])


class Noise(NamedTuple):
    """(sample rows, columns, time) of noise: that common to all decoys, and that of one."""

    shared: Tensor
    own: Tensor


class MatchedDraw(Draw):
    """The scores of decoy k are centre + scale (shared + own_k - mean of the own_k)."""

    def __init__(self, fit: MatchedMirror, seed: int, refine: Refine | None) -> None:
        super().__init__(fit.sample, fit.n_decoys, seed, refine)
        self.fit, solved = fit, fit.solved
        self.apart = [table.draw(seed) for table in (fit.statics, *fit.shared) if table]
        self.feature_of = torch.as_tensor(self.sample.feature_of).clamp(min=0)
        self.sample_donors = self.donors(None, "sample")
        rows = torch.arange(len(self.sample))
        donors = self.sample_donors(rows)
        self.noise = Noise(zeros(*solved.centre.shape), zeros(*solved.centre.shape))
        for part in track(fit.parts, "Noise"):
            part.write_shared_noise(self.noise.shared, donors[:, 0])
            if self.n_decoys > 1:
                part.write_own_noise(self.noise.own)
        indices = self.indices(donors, rows)
        self._normalise(indices, solved.scale)
        if refine is not None:
            self._perturb(indices)
        steps = fit.marginals.needed_steps
        centre, *noise = (table[:, :, steps] for table in (solved.centre, *self.noise))
        self.lookup = Lookup(
            fit.marginals, self._one_decoy(rows, centre, indices, Noise(*noise)), fit.codes.decode
        )

    def donors(self, design: Design | None, purpose: str) -> Donors:
        """Set 0 is the shared noise. A lone decoy has no other."""
        return Donors(
            self.sample,
            design,
            self.n_decoys + (self.n_decoys > 1),
            random_stream(self.seed, "shifts", purpose),
        )

    def indices(self, donors: Tensor, sample_rows: Tensor | None) -> Indices:
        """Shared noise is correlated across features, so a row takes all of it from one row."""
        n_columns = len(self.feature_of)
        own = donors.numpy()[:, -self.n_decoys :].take(self.feature_of.numpy(), axis=2)
        own = own * n_columns + np.arange(n_columns, dtype=own.dtype)
        return Indices(
            donors[:, 0, 0] if sample_rows is None else sample_rows, torch.from_numpy(own)
        )

    def scores(self, centre: Tensor, scale: Tensor, indices: Indices, table: Noise) -> Tensor:
        """(rows, decoys, columns, time), from (rows, columns, time) of centre and of scale."""
        # Bags of one: this kernel fetches ahead, and index_select does not.
        own = embedding_bag(indices.own.reshape(-1, 1), table.own.flatten(0, 1), mode="sum")
        own = own.unflatten(0, indices.own.shape)
        common = table.shared.index_select(0, indices.shared)
        common.sub_(own.sum(dim=1), alpha=1 / self.n_decoys)
        return torch.addcmul(common.mul_(scale).add_(centre)[:, None], own, scale[:, None], out=own)

    def _one_decoy(self, rows: Tensor, centre: Tensor, indices: Indices, table: Noise) -> Tensor:
        """Scores for the sample's ``rows``. Each stands for one decoy in turn, to favour none."""
        scores, scale = zeros(*centre.shape), self.fit.solved.scale[rows, :, None]
        for some in pieces(len(rows), self.n_decoys * centre[0].numel()):
            decoys = self.scores(centre[some], scale[some], indices.of(rows[some]), table)
            scores[some] = decoys[torch.arange(len(decoys)), rows[some] % self.n_decoys]
        return scores

    def _normalise(self, indices: Indices, scale: Tensor) -> None:
        """Give each feature's noise its intended variance, once it is at its recipients' scale."""
        for table, taken in zip(self.noise, (None, indices.own), strict=True):
            sizes = torch.linalg.vector_norm(table, dim=2).square()
            found_sizes = sizes if taken is None else sizes.flatten()[taken].mean(dim=1)
            totals = torch.stack([sizes.sum(dim=0), (found_sizes * scale.square()).sum(dim=0)])
            wanted, found = torch.zeros_like(totals).index_add_(1, self.feature_of, totals)
            table *= (wanted / found.clamp(min=1e-20)).sqrt()[self.feature_of, None]

    def _perturb(self, indices: Indices) -> None:
        """Find the G_j on one decoy, and multiply all noise by them."""
        fit = self.fit
        centre = fit.solved.centre[fit.kernel_rows]
        noise = self._one_decoy(fit.kernel_rows, torch.zeros_like(centre), indices, self.noise)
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
                for table in self.noise:
                    moved = table[:, columns].flatten(1) @ matrix
                    table[:, columns] = moved.unflatten(1, (len(columns), -1))

    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        return _Copier(self, design, purpose, is_sample)


class _Copier(Copier):
    def __init__(self, draw: MatchedDraw, design: Design, purpose: str, is_sample: bool) -> None:
        self.draw, self.design, self.is_sample = draw, design, is_sample
        self.donors = draw.sample_donors if is_sample else draw.donors(design, purpose)
        self.apart = [table.of(design, purpose) for table in draw.apart]
        self.solved = draw.fit.solved if is_sample else None
        self.in_blocks = False

    def prepare_for_batches(self, dispatch: Dispatch | None) -> None:
        """Keep the centres if they fit: they are the costly part, and no larger than the rows."""
        shape = (len(self.design), len(self.design.columns), self.design.n_steps)
        self.in_blocks = dispatch is None or math.prod(shape) > Storage.CACHE_VALUES
        if dispatch is None or self.in_blocks or self.solved is not None:
            return
        solved = Solved(*shape)

        def solve(rows: Tensor, centre: Tensor, scale: Tensor) -> None:
            centre[:], scale[:] = self._solve(rows, self._real(rows))

        size = max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // math.prod(shape[1:]))
        wholes = (torch.arange(shape[0]), solved.centre, solved.scale)
        parts = zip(*(whole.split(size) for whole in wholes), strict=True)
        dispatch([Job(partial(solve, *part), part[1:]) for part in parts], "Decoys")
        self.solved = solved

    def fill(self, rows: Tensor, copies: Tensor) -> None:
        draw, lookup, untested = self.draw, self.draw.lookup, self.draw.fit.untested
        real, decoys = self._real(rows), copies[:, 1:]
        indices = draw.indices(self.donors(rows), rows if self.is_sample else None)
        centre, scale = self._solve(rows, real)
        # Counting in cells from here on saves a pass over all decoys.
        centre, weights = lookup.cells_(centre), scale[..., None] * lookup.density
        for some in pieces(len(rows), draw.n_decoys * real[0].numel()):
            cells = draw.scores(centre[some], weights[some], indices.of(some), draw.noise)
            decoys[some] = lookup.values(cells[:, : decoys.shape[1]].contiguous()).mT
        rearrange(copies[:, 0], real)
        if len(untested):
            decoys[..., untested] = real[:, None][..., untested]
        for table in self.apart:
            table.overwrite(rows, decoys)

    def _real(self, rows: Tensor) -> Tensor:
        return torch.from_numpy(self.design.single(rows.numpy()))

    def _solve(self, rows: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' centres and scales."""
        if self.solved is not None:
            return self.solved.centre.index_select(0, rows), self.solved.scale[rows]
        if not self.in_blocks:
            solved = self.draw.fit.solve(real)
            return solved.centre, solved.scale
        padding = real.new_zeros(-len(real) % Storage.BLOCK_ROWS, *real.shape[1:])
        blocks = [
            self.draw.fit.solve(b) for b in torch.cat([real, padding]).split(Storage.BLOCK_ROWS)
        ]
        centre = torch.cat([block.centre for block in blocks])
        return centre[: len(real)], torch.cat([block.scale for block in blocks])[: len(real)]
