"""Talking to the other processes of a distributed run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .progress import track

Result = TypeVar("Result")
Item = TypeVar("Item")
Ask = Callable[[Any], list[Any]]
CPU = torch.device("cpu")


class Job(NamedTuple):
    """``work`` fills the ``results``, which are contiguous."""

    work: Callable[[], None]
    results: tuple[Tensor, ...]


Dispatch = Callable[[Sequence[Job], str | None], None]
"""Gets jobs done, under a progress bar if it is given a label."""


def run_jobs(jobs: Sequence[Job], label: str | None) -> None:
    for job in jobs if label is None else track(jobs, label):
        job.work()


@dataclass(frozen=True)
class Ranks:
    """This process's place in the run. The default is a run of one process on the CPU."""

    rank: int = 0
    world_size: int = 1
    device: torch.device = CPU
    shows_progress: bool = True

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Run ``work`` on every rank, and give each the results of all.

        A rank that fails still takes part, so that the others stop with its error and are not
        left waiting.
        """
        if self.world_size == 1:
            return [work()]
        outcome, failure = _attempt(work)
        outcomes: list[Any] = [None] * self.world_size
        dist.all_gather_object(outcomes, outcome)
        return _checked(outcomes, failure)

    def from_first(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on rank 0 alone, and give every rank its result."""
        if self.world_size == 1:
            return work()
        outcome: list[Any] = [(None, None)]
        failure = None
        if self.rank == 0:
            outcome[0], failure = _attempt(work)
        dist.broadcast_object_list(outcome, 0)
        return _checked(outcome, failure)[0]

    def share_of(self, items: Sequence[Item]) -> list[Item]:
        """This rank's, when they are dealt out in turn."""
        return list(items[self.rank :: self.world_size])

    def share_out(self, jobs: Sequence[Job], label: str | None) -> None:
        """Each rank does its share of the jobs, and all end up with every result."""
        self.gather(lambda: run_jobs(self.share_of(jobs), label))
        for number, job in enumerate(jobs if self.world_size > 1 else ()):
            for result in job.results:
                sent = result.to(self.device)
                dist.broadcast(sent, number % self.world_size)
                if sent is not result:
                    result.copy_(sent)

    def led(self, lead: Callable[[Ask], Result], answer: Callable[[Any], Any]) -> Result:
        """Run ``lead`` on rank 0, and give every rank its result.

        It is handed a function that puts a question to all ranks, and returns their answers.
        """
        is_asking = False

        def exchange(message: Callable[[], tuple[bool, Any]]) -> tuple[bool, Any]:
            is_last, content = self.from_first(message)
            return is_last, content if is_last else self.gather(lambda: answer(content))

        def ask(question: Any) -> list[Any]:
            nonlocal is_asking
            is_asking = True
            answers = exchange(lambda: (False, question))[1]
            is_asking = False
            return list(answers)

        result: Any = None
        is_last = self.rank == 0
        if is_last:
            try:
                result = lead(ask)
            except Exception as error:
                # An error in an answer has reached the others already.
                if not is_asking:
                    exchange(partial(_raise, error))
                raise
            exchange(lambda: (True, result))
        while not is_last:
            is_last, result = exchange(lambda: (True, None))
        return cast(Result, result)

    def mean(self, values: Tensor) -> Tensor:
        if self.world_size == 1:
            return values
        total = values.to(self.device, copy=True)
        dist.all_reduce(total)
        return total.to(values.device) / self.world_size

    def share_buffers(self, module: nn.Module) -> None:
        """BatchNorm statistics differ between ranks, whose shards must explain one model."""
        if self.world_size > 1:
            first = self.from_first(lambda: {n: b.cpu() for n, b in module.named_buffers()})
            with torch.no_grad():
                for name, buffer in module.named_buffers():
                    if name in first and not buffer.is_inference():
                        buffer.copy_(first[name])


ALONE = Ranks()


def _attempt(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """What to send, as (result, error text), and the error itself."""
    try:
        return (work(), None), None
    except Exception as error:
        return (None, f"{type(error).__name__}: {error}"), error


def _checked(outcomes: list[Any], failure: Exception | None) -> list[Any]:
    if failure is not None:
        raise failure
    for rank, (_, message) in enumerate(outcomes):
        if message is not None:
            raise RuntimeError(f"Rank {rank} failed with {message}")
    return [result for result, _ in outcomes]


def _raise(error: Exception) -> NoReturn:
    raise error
