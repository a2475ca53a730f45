"""Taking windows to scores with tame tails, and decoy scores back to the data's own values."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .tuning import V1


class Scores:
    """z = asinh((x - median) / s), standardised, where s is twice the mean absolute deviation.

    This is linear in the bulk and logarithmic in the tails, so sums and products of series both
    stay close to linear. Ranks would bend those relations and drown them in ties, and a decoy
    would then follow its neighbours less closely than the real feature does.
    """

    def __init__(self, windows: Tensor) -> None:
        """``windows`` is (columns, time, rows)."""
        self.median = windows[:, -1].median(dim=1).values[:, None, None]
        deviation = (windows - self.median).abs_().mean(dim=(1, 2), keepdim=True)
        self.width = (V1.LINEAR_RANGE * deviation).clamp(min=1e-12)
        spread, self.mean = torch.std_mean(self._squashed(windows), dim=(1, 2), keepdim=True)
        self.spread = spread.clamp(min=1e-12)

    def _squashed(self, windows: Tensor) -> Tensor:
        scaled = (windows - self.median).div_(self.width)
        # asinh, spelt out: torch's own is not vectorised, and is several times slower.
        return scaled.square().add_(1).sqrt_().add_(scaled.abs()).log_().copysign_(scaled)

    def __call__(self, windows: Tensor) -> Tensor:
        return self._squashed(windows).sub_(self.mean).div_(self.spread)


class OneHotSets:
    """Groups of 0/1 columns of which at most one is on; their decoys must be so too."""

    def __init__(self, windows: Tensor, members: dict[int, np.ndarray]) -> None:
        self.sets = []
        for columns in members.values():
            if len(columns) < 2:
                continue
            block = windows[columns]
            low, high = block.amin(dim=(1, 2), keepdim=True), block.amax(dim=(1, 2), keepdim=True)
            is_on = block == high
            if (is_on | (block == low)).all() and is_on.sum(dim=0).max() == 1:
                n_off = (~is_on).sum(dim=2, keepdim=True).clamp(1, block.shape[2] - 1)
                self.sets.append((columns, low, high, n_off, bool(is_on.any(dim=0).all())))

    def enforce_(self, decoys: Tensor, scores: Tensor, edges: Tensor) -> None:
        """Switch on the column whose score is furthest past its cut. All (columns, time, ...)."""
        for columns, low, high, n_off, is_complete in self.sets:
            margin = scores[columns] - edges[columns].gather(2, n_off - 1)
            best, winner = margin.max(dim=0)
            is_on = torch.arange(len(columns))[:, None, None] == winner
            is_on &= is_complete | (best > 0)
            decoys[columns] = torch.where(is_on, high, low).to(decoys.dtype)


def look_up(values: Tensor, edges: Tensor, table: Tensor) -> Tensor:
    """For each variable, the entry of ``table`` for the bin that each value falls in."""
    return table.gather(-1, torch.searchsorted(edges, values.to(edges.dtype).contiguous()))


def sorted_rows(values: Tensor) -> Tensor:
    # numpy's vectorised sort is several times faster than torch's, which also finds the order.
    return torch.from_numpy(np.sort(values.numpy(), axis=-1))


def bin_edges(sorted_values: Tensor) -> Tensor:
    """Midpoints, so that searching them finds the nearest value and rounding cannot move it."""
    return (sorted_values[..., 1:] + sorted_values[..., :-1]) / 2
