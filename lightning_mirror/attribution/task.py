"""What an attribution method is given, and the sums that it gives back."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..batches.predictor import Function as Function
from ..core.progress import track
from ..core.randomness import private_randomness
from ..core.seeds import derived_seed, random_stream
from .tuning import BLOCK_ROWS, MAX_ROWS


def alone(work: Callable[[], Any]) -> list[Any]:
    return [work()]


@dataclass(frozen=True)
class Task:
    """A model's inputs, served a block of rows at a time.

    ``block(rows)`` gives those rows as (rows, time, channels), and the function from such a
    tensor to (rows, outputs). ``players`` numbers the Shapley player of each channel.
    ``partners`` names, for each channel, the one whose products with it are to be summed.
    ``gather(work)`` runs ``work`` on every rank, and returns the results of all.
    ``rows_a_call`` is the most rows whose graph may be held at once.
    """

    block: Callable[[Tensor], tuple[Tensor, Function]]
    n_rows: int
    players: Tensor
    partners: Tensor | None = None
    n_draws: int = 10
    seed: int = 0
    max_rows: int = MAX_ROWS
    block_rows: int = BLOCK_ROWS
    rows_a_call: int | None = None
    rank: int = 0
    world_size: int = 1
    gather: Callable[[Callable[[], Any]], list[Any]] = alone
    module: nn.Module | None = None

    def blocks(self) -> Iterator[tuple[Tensor, Function, torch.Generator]]:
        """This rank's share of the rows. Blocks and their draws do not depend on the ranks."""
        order = random_stream(self.seed, "rows").permutation(self.n_rows)[: self.max_rows]
        blocks = list(enumerate(np.array_split(order, -(-len(order) // self.block_rows))))
        for number, rows in track(blocks[self.rank :: self.world_size], "Attribution"):
            seed = derived_seed(self.seed, "block", number)
            with private_randomness(seed):
                inputs, function = self.block(torch.as_tensor(rows))
                yield inputs, function, torch.Generator().manual_seed(seed)

    def summed(self, work: Callable[[], Sums]) -> Sums:
        total = Sums()
        for part in self.gather(lambda: work().on_cpu()):
            total.merge(part.totals)
        return total


@dataclass
class Sums:
    """Weighted sums of attributions psi, shaped (rows, time, channels).

    They are in double precision on the CPU. On another device they stay until all are made.
    """

    totals: dict[str, Tensor] = field(default_factory=dict)

    def add(self, psi: Tensor, weights: Tensor, shares: Tensor, partners: Tensor | None) -> None:
        """``weights`` is (rows, channels); ``shares`` is (rows, outputs), one-hot."""
        weighted = psi * weights[:, None]
        parts = {
            "weight": shares.T @ weights,
            "mean": (shares.T @ weighted.flatten(1)).unflatten(1, psi.shape[1:]),
            "square": (weighted * psi).sum(dim=(0, 1)),
        }
        if partners is not None:
            parts["product"] = (weighted * psi[:, :, partners.to(psi.device)]).sum(dim=(0, 1))
        is_cpu = psi.device.type == "cpu"
        self.merge({name: part.double() if is_cpu else part for name, part in parts.items()})

    def on_cpu(self) -> Sums:
        return Sums({name: total.cpu().double() for name, total in self.totals.items()})

    def add_output(self, psi: Tensor, output: int, n_outputs: int, partners: Tensor | None) -> None:
        shares = psi.new_zeros(len(psi), n_outputs)
        shares[:, output] = 1
        self.add(psi, torch.ones_like(psi[:, 0]), shares, partners)

    def merge(self, totals: dict[str, Tensor]) -> None:
        for name, part in totals.items():
            self.totals[name] = self.totals.get(name, 0) + part

    @property
    def mean(self) -> Tensor:
        """(outputs, time, channels)."""
        return self.totals["mean"] / self.totals["weight"].clamp(min=1e-300)[:, None]

    def moment(self, name: str) -> Tensor:
        """The mean "square" or "product" of each channel, summed over time."""
        return self.totals[name] / self.totals["weight"].sum(dim=0)


@contextmanager
def explainable(model: object) -> Iterator[None]:
    """Evaluation mode with gradients on. Every submodule's own mode is restored afterwards."""
    modes = (
        {part: part.training for part in model.modules()} if isinstance(model, nn.Module) else {}
    )
    cudnn, fast_path = torch.backends.cudnn.enabled, torch.backends.mha.get_fastpath_enabled()
    is_compiled = "torch._dynamo" in sys.modules
    eager = torch.compiler.set_stance("force_eager") if is_compiled else nullcontext()
    try:
        if isinstance(model, nn.Module):
            model.eval()
        # cuDNN's recurrent layers have no backward pass in evaluation mode.
        is_recurrent = not modes or any(isinstance(part, nn.RNNBase) for part in modes)
        torch.backends.cudnn.enabled = cudnn and not is_recurrent
        # The Transformer's fast path treats padding differently when gradients are off.
        torch.backends.mha.set_fastpath_enabled(False)
        with eager, torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.backends.cudnn.enabled = cudnn
        torch.backends.mha.set_fastpath_enabled(fast_path)
        for part, was_training in modes.items():
            part.training = was_training
