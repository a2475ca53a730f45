"""The matched mirror of recipe 1."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..core.seeds import random_stream
from ..data.design import Design
from ..mirrors.base import Copier, Draw, Mirror, Refine, by_column
from ..mirrors.conditioning import DENSE_LIMIT, Given, partition, regress
from ..mirrors.covariance import shrunk_covariance
from ..mirrors.layout import VARIANCE_FLOOR, Blocks, Layout, block_power
from ..mirrors.marginals import Scores, bin_edges, one_hot_sets
from ..mirrors.paper import WholeCopier
from ..mirrors.precision import plain_arithmetic
from ..mirrors.residuals import SHARED_VOLATILITY, VOLATILITY_FLOOR
from .first_knockoff import invert, make_knockoff, product
from .second_mirror import lingering, noise_share
from .shifts import Shifts, shifts_of


class FirstMatchedMirror(Mirror):
    """Each decoy is worked out by itself, and matched to the column's ranks step by step."""

    bytes_a_decoy = 24

    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int) -> None:
        super().__init__(design, n_decoys)
        rng = random_stream(0, "fit")
        windows, members = by_column(self.sample), design.members()
        self.scores = Scores(windows)
        self.one_hot_sets = OneHotSets(windows, members)
        self.sorted_values = sorted_rows(windows)
        self.sample_scores = scores = self.scores(windows)

        is_wide = sum(map(len, members.values())) * design.n_steps > DENSE_LIMIT
        self.given = Given(scores, design.controls, is_wide, rng)
        given = self.given(scores)
        self.parts = [
            _Part(Layout(part, design.n_steps), scores, given, self.sample.series, n_decoys, rng)
            for part in track(partition(members, scores, given) if is_wide else [members], "Mirror")
        ]

    @plain_arithmetic()
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        return _FirstDraw(self, seed, refine)


class _Part:
    """The knockoff of some features' scores, given the controls and common factors."""

    def __init__(
        self,
        layout: Layout,
        scores: Tensor,
        given: Tensor,
        series: np.ndarray,
        n_decoys: int,
        rng: np.random.Generator,
    ) -> None:
        self.layout, self.n_decoys = layout, n_decoys
        values = layout.flatten(scores)
        self.noise_share = noise_share(values)
        self.coefficients = regress(values, given)
        own = layout.covariances(values - self.coefficients @ given)
        self.whiten = block_power(own, -0.5, VARIANCE_FLOOR)
        self.colour = block_power(own, 0.5, VARIANCE_FLOOR)
        white = self._white(values, given)
        covariance = shrunk_covariance(white, white @ white.T, layout.size, layout, invert, rng)
        self.knockoff = make_knockoff(covariance, layout, n_decoys)
        self.pull = [c @ s for c, s in zip(self.colour, self.knockoff.separation, strict=True)]

        unexplained = product(self.knockoff.precision, white)
        self.unit = block_power(layout.covariances(unexplained), -0.5, VARIANCE_FLOOR)
        innovations = layout.multiply(self.unit, unexplained).float()
        self.volatility = Volatility(innovations, layout)
        self.sample_centre = (values - layout.multiply(self.pull, unexplained)).float()
        self.sample_scale = self.volatility(innovations)
        self.shocks = lingering(innovations.div_(self.sample_scale), values, layout, series)

    def _white(self, values: Tensor, given: Tensor) -> Tensor:
        return self.layout.multiply(self.whiten, values - product(self.coefficients, given))

    def centre_and_scale(self, scores: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        layout, values = self.layout, self.layout.flatten(scores)
        unexplained = product(self.knockoff.precision, self._white(values, given))
        scale = self.volatility(layout.multiply(self.unit, unexplained))
        return values - layout.multiply(self.pull, unexplained), scale


class _Noise:
    """One draw of a part's noise. The sample's rows settle its scale, for all other rows too."""

    def __init__(self, part: _Part) -> None:
        self.part = part
        self.units: dict[int, Blocks] = {}
        self.perturbations = part.layout.identity()

    def __call__(self, shifts: Shifts, rows: Tensor, scale: Tensor) -> list[Tensor]:
        """Each decoy's noise, before G_j."""
        part, layout = self.part, self.part.layout

        def borrowed(noise_set: int) -> Tensor:
            noise = shifts.take(part.shocks, layout, rows, noise_set) * scale
            if noise_set not in self.units:
                self.units[noise_set] = block_power(layout.covariances(noise), -0.5, VARIANCE_FLOOR)
            return layout.multiply(self.units[noise_set], noise)

        noises = [product(part.knockoff.shared_root, borrowed(0)).to(scale.dtype)]
        if part.n_decoys > 1:
            own = torch.stack([borrowed(1 + decoy) for decoy in range(part.n_decoys)])
            own -= own.mean(dim=0)
            noises = [noises[0] + layout.multiply(part.knockoff.own_root, one) for one in own]
        return [layout.multiply(part.colour, noise) for noise in noises]

    def fill(self, scores: Tensor, centre: Tensor, noises: list[Tensor]) -> None:
        layout = self.part.layout
        for decoy, noise in zip(scores, noises, strict=True):
            values = centre + self.part.noise_share * layout.multiply(self.perturbations, noise)
            decoy[layout.columns] = layout.unflatten(values)


class _FirstDraw(Draw):
    def __init__(self, mirror: FirstMatchedMirror, seed: int, refine: Refine | None) -> None:
        super().__init__(mirror.sample, mirror.n_decoys, seed, refine)
        self.mirror = mirror
        self.noises = [_Noise(part) for part in mirror.parts]
        rows, shifts = (
            torch.arange(len(mirror.sample)),
            shifts_of(self, self.sample.series, self.sample, "sample"),
        )
        scores = mirror.sample_scores.repeat(mirror.n_decoys, 1, 1, 1)
        for noise in track(self.noises, "Decoys"):
            layout, centre = noise.part.layout, noise.part.sample_centre
            drawn = noise(shifts, rows, noise.part.sample_scale)
            real = layout.flatten(mirror.sample_scores)
            noise.perturbations = self._perturbations(real, centre, drawn[0], layout)
            noise.fill(scores, centre, drawn)
        # Matching ranks gives every decoy exactly the values that its column takes.
        self.edges = bin_edges(sorted_rows(scores))
        self.sample_decoys = self._values(scores)

    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        if is_sample:
            return WholeCopier(design, self.stored)
        shifts = shifts_of(self, self.sample.series, design, purpose)
        return WholeCopier(design, partial(self.decoys, shifts))

    def decoys(self, shifts: Shifts, windows: Tensor, rows: Tensor) -> Tensor:
        # In double precision, a row's decoy does not depend on the batch that it comes in.
        real = self.mirror.scores(windows.double())
        given, scores = self.mirror.given(real), real.repeat(self.mirror.n_decoys, 1, 1, 1)
        for noise in self.noises:
            centre, scale = noise.part.centre_and_scale(real, given)
            noise.fill(scores, centre, noise(shifts, rows, scale))
        return self._values(scores)

    def stored(self, windows: Tensor, rows: Tensor) -> Tensor:
        return self.sample_decoys[..., rows]

    def _values(self, scores: Tensor) -> Tensor:
        decoys = torch.empty(scores.shape, dtype=torch.float32)
        for decoy, score, edges in zip(decoys, scores, self.edges, strict=True):
            decoy.copy_(look_up(score, edges, self.mirror.sorted_values))
            self.mirror.one_hot_sets.enforce_(decoy, score, edges)
        return decoys


class Volatility:
    """A local scale for each feature, from the features that are volatile along with it.

    Real series are calm or stormy together, so noise that is borrowed from another time has to
    be rescaled. A feature with no such partner keeps a constant scale: scaling it by its own
    size alone would hand |x| to its decoy, and hide even effects.
    """

    def __init__(self, innovations: Tensor, layout: Layout) -> None:
        self.layout = layout
        sizes = self._sizes(innovations)
        self.typical = sizes.mean(dim=1, keepdim=True).clamp(min=1e-12)
        correlation = torch.corrcoef(sizes).reshape(len(sizes), -1).nan_to_num()
        correlation = correlation.clamp(min=0).fill_diagonal_(0)
        low, high = SHARED_VOLATILITY
        share = ((correlation.amax(dim=1, keepdim=True) - low) / (high - low)).clamp(0, 1)
        weights = correlation.square().fill_diagonal_(1)
        self.weights = share * weights / weights.sum(dim=1, keepdim=True)
        self.constant = 1 - share + VOLATILITY_FLOOR

    def _sizes(self, innovations: Tensor) -> Tensor:
        return torch.cat([part.abs().mean(dim=1) for part in self.layout.split(innovations)])

    def __call__(self, innovations: Tensor) -> Tensor:
        """(values, rows), the same for all values of a feature."""
        shared = product(self.weights, self._sizes(innovations) / self.typical)
        return (shared + self.constant)[self.layout.owner]


def look_up(values: Tensor, edges: Tensor, table: Tensor) -> Tensor:
    """For each variable, the entry of ``table`` for the bin that each value falls in."""
    return table.gather(-1, torch.searchsorted(edges, values.to(edges.dtype).contiguous()))


def sorted_rows(values: Tensor) -> Tensor:
    # numpy's vectorised sort is several times faster than torch's, which also finds the order.
    return torch.from_numpy(np.sort(values.numpy(), axis=-1))


class OneHotSets:
    def __init__(self, windows: Tensor, members: dict[int, np.ndarray]) -> None:
        self.sets = []
        for columns, low, high, is_complete in one_hot_sets(windows, members):
            n_off = (windows[columns] != high).sum(dim=2, keepdim=True)
            self.sets.append(
                (columns, low, high, n_off.clamp(1, windows.shape[2] - 1), is_complete)
            )

    def enforce_(self, decoys: Tensor, scores: Tensor, edges: Tensor) -> None:
        """Switch on the column whose score is furthest past its cut. All (columns, time, ...)."""
        for columns, low, high, n_off, is_complete in self.sets:
            margin = scores[columns] - edges[columns].gather(2, n_off - 1)
            best, winner = margin.max(dim=0)
            is_on = torch.arange(len(columns))[:, None, None] == winner
            is_on &= is_complete | (best > 0)
            decoys[columns] = torch.where(is_on, high, low).to(decoys.dtype)
