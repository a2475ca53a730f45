"""The fit and the draws of version 1."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..core.seeds import random_stream
from ..data.design import Design
from ..mirrors.base import Draw, Refine, by_column
from ..mirrors.covariance import shrunk_covariance
from ..mirrors.held import HeldDraw
from ..mirrors.layout import Blocks, Layout, block_power, product
from ..mirrors.marginals import OneHotSets, Scores, bin_edges, look_up, sorted_rows
from ..mirrors.shifts import Shifts
from ..mirrors.structure import Given, partition, regress
from ..mirrors.ties import lingering, noise_share
from ..mirrors.tuning import V1
from .first_knockoff import invert, make_knockoff
from .first_volatility import Volatility


class FirstFit:
    """Each decoy is worked out by itself, and matched to the column's ranks step by step."""

    def __init__(self, design: Design, sample: Design, n_decoys: int) -> None:
        self.sample, self.n_decoys = sample, n_decoys
        rng = random_stream(0, "fit")
        windows, members = by_column(self.sample), design.members()
        self.scores = Scores(windows)
        self.one_hot_sets = OneHotSets(windows, members)
        self.sorted_values = sorted_rows(windows)
        self.sample_scores = scores = self.scores(windows)

        is_wide = sum(map(len, members.values())) * design.n_steps > V1.DENSE_LIMIT
        self.given = Given(scores, design.controls, is_wide, rng)
        given = self.given(scores)
        self.parts = [
            _Part(Layout(part, design.n_steps), scores, given, self.sample.series, n_decoys, rng)
            for part in track(partition(members, scores, given) if is_wide else [members], "Mirror")
        ]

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
        self.whiten = block_power(own, -0.5, V1.VARIANCE_FLOOR)
        self.colour = block_power(own, 0.5, V1.VARIANCE_FLOOR)
        white = self._white(values, given)
        covariance = shrunk_covariance(white, white @ white.T, layout.size, layout, invert, rng)
        self.knockoff = make_knockoff(covariance, layout, n_decoys)
        self.pull = [c @ s for c, s in zip(self.colour, self.knockoff.separation, strict=True)]

        unexplained = product(self.knockoff.precision, white)
        self.unit = block_power(layout.covariances(unexplained), -0.5, V1.VARIANCE_FLOOR)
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
                self.units[noise_set] = block_power(
                    layout.covariances(noise), -0.5, V1.VARIANCE_FLOOR
                )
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


class _FirstDraw(HeldDraw):
    def __init__(self, mirror: FirstFit, seed: int, refine: Refine | None) -> None:
        super().__init__(mirror.sample, mirror.n_decoys, seed, refine)
        self.mirror = mirror
        self.noises = [_Noise(part) for part in mirror.parts]
        rows, shifts = torch.arange(len(mirror.sample)), self.shifts(mirror.sample, "sample")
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

    def decoys(self, windows: Tensor, rows: Tensor, shifts: Shifts) -> Tensor:
        # In double precision, a row's decoy does not depend on the batch that it comes in.
        real = self.mirror.scores(windows.double())
        given, scores = self.mirror.given(real), real.repeat(self.mirror.n_decoys, 1, 1, 1)
        for noise in self.noises:
            centre, scale = noise.part.centre_and_scale(real, given)
            noise.fill(scores, centre, noise(shifts, rows, scale))
        return self._values(scores)

    def _values(self, scores: Tensor) -> Tensor:
        decoys = torch.empty(scores.shape, dtype=torch.float32)
        for decoy, score, edges in zip(decoys, scores, self.edges, strict=True):
            decoy.copy_(look_up(score, edges, self.mirror.sorted_values))
            self.mirror.one_hot_sets.enforce_(decoy, score, edges)
        return decoys
