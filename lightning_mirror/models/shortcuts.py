"""Simple effects that SequenceModel adds to its backbone's prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot, pad

from ..data.design import Design
from ..frozen.first_shortcuts import FirstShortcuts

# Lag filters have a weight for each step of the training windows, or for this many until those
# are known. Steps beyond a filter's length share its oldest weight.
DEFAULT_LAGS = 64
# A curve is a sum of this many cosines, a line for the tails, and the filtered size of the input.
N_COSINES = 5
# Sums and pairs are learnt for at most this many outputs, and mixed for the rest.
MAX_HEADS = 4
PAIR_RANK = 8
# With this many rows a feature, and a direction in which the features vary, each can afford a
# curve and a lag profile of its own. Uncorrelated features offer far more noise to fit.
ROWS_A_FEATURE, ROWS_A_DIRECTION = 36, 100


def count_directions(design: Design) -> float:
    """(sum of eigenvalues)^2 / sum of their squares: 1 for equal columns, p for unrelated ones."""
    step = 1 + len(design) // 1024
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

    Adam moves all weights at one speed, so a term's factor sets how fast it is fitted. ``freedom``
    lowers those of the terms with many weights a feature where rows are scarce. Stored weights
    rely on every factor here.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.n_inputs = n_inputs
        self.n_heads = min(n_outputs, MAX_HEADS)
        ages = torch.arange(DEFAULT_LAGS - 1, -1, -1)[:, None]
        self.shared_filter = nn.Parameter(0.3 * 0.7**ages)
        self.own_filters = nn.Parameter(torch.zeros(DEFAULT_LAGS, n_inputs))
        self.curves = nn.Parameter(torch.zeros((N_COSINES + 2) * n_inputs, n_outputs))

        heads = one_hot(torch.arange(n_outputs) % self.n_heads).T.to(self.curves.dtype)
        self.sums = nn.Parameter(torch.zeros(n_inputs, 2 * self.n_heads))
        self.sum_offsets = nn.Parameter(torch.tensor([-0.5, 0.5]).repeat(self.n_heads))
        self.sum_mixing = nn.Parameter(0.3 * heads.repeat_interleave(2, dim=0))

        bound = 0.5 / math.sqrt(n_inputs)
        factors = torch.empty(n_inputs, 2 * PAIR_RANK * self.n_heads).uniform_(-bound, bound)
        self.factors = nn.Parameter(factors)
        self.pair_mixing = nn.Parameter(heads) if n_outputs > 1 else None

        self.mean_shapes = nn.Buffer(torch.zeros((N_COSINES + 2) * n_inputs))
        self.freedom = nn.Buffer(torch.ones(3))
        self.set_freedom(2160, n_inputs)  # Until the rows are known.

    def set_freedom(self, n_rows: int, n_directions: float) -> None:
        """Set how freely filters, curves and pairs are fitted, unless the model is trained."""
        if self.curves.any():
            return
        by_width = min(1.0, n_rows / (ROWS_A_FEATURE * self.n_inputs))
        by_both = min(by_width, n_rows / (ROWS_A_DIRECTION * n_directions))
        pairs = 0.25 * min(1.0, 60 / self.n_inputs) * by_width
        self.freedom.copy_(torch.tensor([by_width * by_both, by_both**2, pairs]))

    def set_length(self, n_steps: int) -> None:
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

        singles = self._shapes(filtered, size) @ (6 * curve_freedom * self.curves)
        sums = torch.tanh(2 * (filtered @ self.sums) + 3 * self.sum_offsets) @ (2 * self.sum_mixing)
        left, right = (filtered @ self.factors).unflatten(1, (2, self.n_heads, -1)).unbind(1)
        pairs = pair_freedom * (left * right).sum(dim=2)
        return singles + sums + (pairs if self.pair_mixing is None else pairs @ self.pair_mixing)

    def _filters(self, n_steps: int, freedom: Tensor) -> Tensor:
        own = self.own_filters[-n_steps:]
        # Nearly a square, so that noise stays small and a delay stands out.
        own = freedom * own * (0.5 + 16 * own.abs())
        filters = normalize(self.shared_filter[-n_steps:], dim=0) + own
        if beyond := n_steps - len(filters):
            filters = torch.cat([filters[:1].expand(beyond, -1) / beyond, filters])
        return normalize(filters, dim=0)

    def _shapes(self, filtered: Tensor, size: Tensor) -> Tensor:
        orders = torch.arange(1, N_COSINES + 1, device=size.device, dtype=size.dtype)[:, None]
        # Cosines of the softly bounded input. Quicker ones are smaller, which makes curves smooth.
        phases = (torch.tanh(filtered / 1.5) + 1) * (math.pi / 2)
        cosines = (orders * phases[:, None]).cos() / orders
        shapes = torch.cat([cosines.flatten(1), 0.3 * filtered, 0.5 * size], dim=1)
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
        shortcuts.set_length(len(stored[prefix + "own_filters"]))
    return shortcuts
