"""The knockoff of some features' scores, given the controls and common factors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .algebra import gram, invert, lower_times, times
from .arrays import pieces, zeros
from .conditioning import regress
from .covariance import shrunk_covariance
from .knockoff import make_knockoff
from .layout import VARIANCE_FLOOR, Blocks, Layout, block_power
from .residuals import Volatility, sizes_of


class Part:
    """Splits scores into the centre that all copies share, and residuals to resample.

    Attributes:
        residuals: (values, rows) of the sample, at a steady volatility and white within a feature.
    """

    def __init__(
        self,
        layout: Layout,
        scores: Tensor,
        given: Tensor,
        n_decoys: int,
        rng: np.random.Generator,
        sample: Solved,
    ) -> None:
        """Also writes the solution for these rows into ``sample``."""
        self.layout = layout
        white = self._values(scores)
        self.coefficients = regress(white, given)
        self.whiten, colour, n_live = _roots(
            white.addmm_(self.coefficients, given, alpha=-1), layout
        )
        products = gram(layout.multiply_(self.whiten, white))
        # A void direction stands in as an independent one, which no other direction notices.
        for own, identity in zip(layout.diagonal(products), layout.identity(), strict=True):
            own.copy_(white.shape[1] * identity)
        covariance = shrunk_covariance(white, products, n_live, layout, invert, rng)
        self.knockoff = knockoff = make_knockoff(covariance, layout, n_decoys)
        unexplained = times(knockoff.precision, white)
        del white, products, covariance

        unit = _unit(unexplained, layout)
        to_centre = _times(_times(colour, knockoff.separation), [block.inverse() for block in unit])
        self.unit, self.to_centre = _single(unit), _single(to_centre)
        innovations = layout.multiply_(self.unit, unexplained)
        sizes = sizes_of(innovations, layout)
        self.volatility = Volatility(sizes, self._links(), layout)
        scale = self.volatility(sizes)
        self.colour = _times(colour, knockoff.root)
        self._write(sample, scores, innovations, scale)
        residuals = self._unscaled_(innovations, scale)
        self.residuals = layout.multiply_(_unit(residuals, layout), residuals)

    def _unscaled_(self, innovations: Tensor, scale: Tensor) -> Tensor:
        """(values, rows) over their (features, rows) of scale."""
        sizes = self.layout.owner.bincount().tolist()
        for own, size in zip(innovations.split(sizes), scale, strict=True):
            own.div_(size)
        return innovations

    def _values(self, scores: Tensor) -> Tensor:
        values = zeros(len(self.layout.columns), *scores.shape[1:])
        return torch.index_select(scores, 0, self.layout.columns, out=values).flatten(0, 1)

    def _links(self) -> Tensor:
        """The innovations' correlations, which are those of the precision matrix."""
        links = self.knockoff.precision.clone()
        unit = block_power(self.layout.diagonal(links), -0.5, VARIANCE_FLOOR)
        return self.layout.multiply_(unit, self.layout.multiply_(unit, links).T)

    def _write(self, solved: Solved, scores: Tensor, innovations: Tensor, scale: Tensor) -> None:
        layout = self.layout
        for columns, to_centre, part in _batches(layout, self.to_centre, innovations):
            centre = scores[columns].view_as(part).baddbmm_(to_centre, part, alpha=-1)
            _place(solved.centre, columns, centre.mT)
        solved.scale[:, layout.columns] = scale[layout.owner[:: layout.n_steps]].T

    def solve(self, scores: Tensor, given: Tensor, solved: Solved) -> None:
        """For rows that were not fitted."""
        layout = self.layout
        rest = layout.flatten(scores).addmm_(self.coefficients, given, alpha=-1)
        unexplained = times(self.knockoff.precision, layout.multiply_(self.whiten, rest))
        innovations = layout.multiply_(self.unit, unexplained)
        self._write(solved, scores, innovations, self.volatility(sizes_of(innovations, layout)))

    def write_own_noise(self, table: Tensor) -> None:
        """Each sample row's residual as the noise of one decoy, into (rows, columns, time)."""
        self._write_coloured(table, self.residuals)

    def write_shared_noise(self, table: Tensor, donors: Tensor) -> None:
        """The noise common to a row's decoys, from the residuals of (rows, features) donors."""
        layout, residuals = self.layout, zeros(*self.residuals.shape)
        sources = donors.T[layout.features].long().split([count for count, _ in layout.shapes])
        for part, rows, out in zip(
            layout.split(self.residuals), sources, layout.split(residuals), strict=True
        ):
            torch.gather(part, 2, rows[:, None].expand_as(part), out=out)
        residuals = lower_times(
            self.knockoff.mixing, layout.multiply_(self.knockoff.rotation, residuals)
        )
        self._write_coloured(table, residuals)

    def _write_coloured(self, table: Tensor, residuals: Tensor) -> None:
        for columns, colour, part in _batches(self.layout, self.colour, residuals):
            # Multiplying the transposes spares most of a slow reordering.
            _place(table, columns, part.mT @ colour.mT)


class Solved:
    """Some rows' centres, as (rows, columns, time), and noise scales, as (rows, columns)."""

    def __init__(self, n_rows: int, n_columns: int, n_steps: int) -> None:
        self.centre = zeros(n_rows, n_columns, n_steps)
        self.scale = torch.ones(n_rows, n_columns)


def _batches(layout: Layout, blocks: Blocks, values: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """A few features at a time: their columns, blocks, and (features, size, rows) of values."""
    done = 0
    for block, part in zip(blocks, layout.split(values), strict=True):
        for some in pieces(len(part), part[0].numel()):
            count = len(part[some]) * part.shape[1] // layout.n_steps
            yield layout.columns[done : done + count], block[some].float(), part[some]
            done += count


def _place(table: Tensor, columns: Tensor, values: Tensor) -> None:
    """Write (features, rows, size) into their columns of (rows, columns, time)."""
    windows = values.transpose(0, 1).reshape(len(table), len(columns), -1)
    table.numpy()[:, columns.numpy()] = windows.numpy()


def _roots(values: Tensor, layout: Layout) -> tuple[Blocks, Blocks, int]:
    """Each feature's covariance to the powers -1/2 and 1/2, and how many directions vary.

    Void directions, as of a static column or a full one-hot set, are zero in both. It takes
    double precision to tell them from the faint directions of a smooth series.
    """
    whiten, colour, n_live = [], [], 0
    for part in layout.split(values):
        moments = torch.stack([gram(feature.double()) for feature in part]) / values.shape[1]
        variances, axes = torch.linalg.eigh(moments)
        is_live = variances > VARIANCE_FLOOR
        sizes = variances.clamp(min=VARIANCE_FLOOR).sqrt()
        whiten.append((axes * (is_live / sizes)[:, None]) @ axes.mT)
        colour.append((axes * (is_live * sizes)[:, None]) @ axes.mT)
        n_live += int(is_live.sum())
    return _single(whiten), colour, n_live


def _unit(values: Tensor, layout: Layout) -> Blocks:
    return block_power(layout.covariances(values), -0.5, VARIANCE_FLOOR)


def _times(first: Blocks, second: Blocks) -> Blocks:
    return [a @ b for a, b in zip(first, second, strict=True)]


def _single(blocks: Blocks) -> Blocks:
    return [block.float() for block in blocks]
