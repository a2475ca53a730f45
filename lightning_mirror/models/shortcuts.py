"""Simple effects that SequenceModel adds to its backbone's prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot, pad

from ..data.design import Design
from ..frozen.first_shortcuts import FirstShortcuts
from . import tuning

# The waves, a line for the tails, and the filtered size of the input.
N_SHAPES = tuning.N_WAVES + 2


def count_directions(design: Design) -> float:
    """(sum of eigenvalues)^2 / sum of their squares: 1 for equal columns, p for unrelated ones."""
    step = 1 + len(design) // tuning.SAMPLE_ROWS
    newest = torch.from_numpy(design.standardised(slice(None, None, step))[:, -1])
    newest = normalize(newest - newest.mean(dim=0), dim=0)
    gram = newest @ newest.T
    return max(1.0, float(gram.trace() ** 2 / gram.square().sum().clamp(min=1e-12)))


class Shortcuts(nn.Module):
    """Effects of single features, of weighted sums and of pairs.

    A backbone mixes the features before it bends them, and needs many rows to learn that one
    feature acts late or through a curve of its own, or that two act through their product. Here
    each feature is filtered over time, and enters through a smooth curve of its own, through two
    saturating sums of all features, and through a low-rank quadratic form.

    Terms with many weights a feature are held back where rows are scarce.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.n_inputs = n_inputs
        self.n_heads = min(n_outputs, tuning.MAX_HEADS)
        ages = torch.arange(tuning.DEFAULT_LAGS - 1, -1, -1)[:, None]
        self.shared_filter = nn.Parameter(0.3 * tuning.FADING**ages)
        self.own_filters = nn.Parameter(torch.zeros(tuning.DEFAULT_LAGS, n_inputs))
        self.curves = nn.Parameter(torch.zeros(N_SHAPES * n_inputs, n_outputs))

        heads = one_hot(torch.arange(n_outputs) % self.n_heads).T.to(self.curves.dtype)
        self.sums = nn.Parameter(torch.zeros(n_inputs, 2 * self.n_heads))
        self.sum_offsets = nn.Parameter(torch.tensor([-0.5, 0.5]).repeat(self.n_heads))
        self.sum_mixing = nn.Parameter(0.3 * heads.repeat_interleave(2, dim=0))

        bound = 0.5 / math.sqrt(n_inputs)
        factors = torch.empty(n_inputs, 2 * tuning.PAIR_RANK * self.n_heads).uniform_(-bound, bound)
        self.factors = nn.Parameter(factors)
        self.pair_mixing = nn.Parameter(heads) if n_outputs > 1 else None

        self.mean_shapes = nn.Buffer(torch.zeros(N_SHAPES * n_inputs))
        self.freedom = nn.Buffer(torch.ones(3))
        self.allow_for(tuning.USUAL_ROWS, n_inputs)

    def allow_for(self, n_rows: int, n_directions: float) -> None:
        """Set how freely filters, curves and pairs are fitted, unless the model is trained."""
        if self.curves.any():
            return
        by_width = min(1.0, n_rows / (tuning.ROWS_A_FEATURE * self.n_inputs))
        by_both = min(by_width, n_rows / (tuning.ROWS_A_DIRECTION * n_directions))
        pairs = tuning.PAIR_FREEDOM * min(1.0, tuning.PAIR_FEATURES / self.n_inputs) * by_width
        self.freedom.copy_(torch.tensor([by_width * by_both, by_both**2, pairs]))

    def reach(self, n_steps: int) -> None:
        """Give the filters that many weights. Call it before an optimiser takes hold of them."""
        for name in ("shared_filter", "own_filters"):
            old = getattr(self, name)
            if len(old) != n_steps:
                new = pad(old.detach(), (0, 0, n_steps - len(old), 0))
                setattr(self, name, nn.Parameter(new, old.requires_grad))

    def forward(self, inputs: Tensor) -> Tensor:
        filter_freedom, curve_freedom, pair_freedom = self.freedom
        filters = self._filters(inputs.shape[1], filter_freedom)
        filtered = (inputs * filters).sum(dim=1)
        # An even effect leaves a filter of the values no gradient toward its delay. This does.
        sizes = inputs.abs()
        size = ((sizes - sizes.mean(dim=1, keepdim=True)) * filters).sum(dim=1)

        singles = self._shapes(filtered, size) @ (tuning.CURVE_SCALE * curve_freedom * self.curves)
        sums = torch.tanh(2 * (filtered @ self.sums) + 3 * self.sum_offsets) @ (2 * self.sum_mixing)
        left, right = (filtered @ self.factors).unflatten(1, (2, self.n_heads, -1)).unbind(1)
        pairs = pair_freedom * (left * right).sum(dim=2)
        return singles + sums + (pairs if self.pair_mixing is None else pairs @ self.pair_mixing)

    def _filters(self, n_steps: int, freedom: Tensor) -> Tensor:
        own = self.own_filters[-n_steps:]
        own = freedom * own * (tuning.FILTER_LINEAR + tuning.FILTER_SPARSE * own.abs())
        filters = normalize(self.shared_filter[-n_steps:], dim=0) + own
        if beyond := n_steps - len(filters):
            filters = torch.cat([filters[:1].expand(beyond, -1) / beyond, filters])
        return normalize(filters, dim=0)

    def _shapes(self, filtered: Tensor, size: Tensor) -> Tensor:
        orders = torch.arange(1, tuning.N_WAVES + 1, device=size.device, dtype=size.dtype)[:, None]
        phases = (torch.tanh(filtered / tuning.BULK) + 1) * (math.pi / 2)
        waves = (orders * phases[:, None]).cos() / orders
        shapes = torch.cat([waves.flatten(1), 0.3 * filtered, 0.5 * size], dim=1)
        mean: Tensor = self.mean_shapes
        if self.training and len(shapes) > 1:
            mean = shapes.mean(dim=0)
            self.mean_shapes.lerp_(mean.detach().to(self.mean_shapes.dtype), 0.1)
        return shapes - mean


def fit_to_stored(
    shortcuts: Shortcuts | FirstShortcuts, stored: Mapping[str, Tensor], prefix: str
) -> Shortcuts | FirstShortcuts:
    """These shortcuts, or new ones, in the form and size that the stored weights have."""
    if prefix + "own_filters" not in stored:
        return shortcuts
    form = FirstShortcuts if prefix + "mean_size" in stored else Shortcuts
    if not isinstance(shortcuts, form):
        with torch.random.fork_rng(devices=[]):
            new = form(shortcuts.n_inputs, shortcuts.curves.shape[1])
        shortcuts = new.to(shortcuts.curves).train(shortcuts.training)
    if isinstance(shortcuts, Shortcuts):
        shortcuts.reach(len(stored[prefix + "own_filters"]))
    return shortcuts
