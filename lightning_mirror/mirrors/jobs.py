"""Work on rows, in parts that several processes can share out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..core.progress import track


class Job(NamedTuple):
    """``work`` fills the ``results``, which are contiguous."""

    work: Callable[[], None]
    results: tuple[Tensor, ...]


Crew = Callable[[Sequence[Job], str | None], None]
"""Gets jobs done, under a progress bar if it is given a label."""


def alone(jobs: Sequence[Job], label: str | None) -> None:
    for job in jobs if label is None else track(jobs, label):
        job.work()
