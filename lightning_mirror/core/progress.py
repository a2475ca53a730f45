"""Progress bars for the long stages. They show on a terminal only, and after a second."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_ENABLED = ContextVar("progress", default=True)


@contextmanager
def progress(enabled: bool) -> Iterator[None]:
    """Turn the bars off for a stretch of work. An outer "off" wins."""
    token = _ENABLED.set(enabled and _ENABLED.get())
    try:
        yield
    finally:
        _ENABLED.reset(token)


def progress_bar(stage: str, total: int) -> Any:
    from tqdm import tqdm

    # disable=None is tqdm's "only on a terminal".
    disable = None if _ENABLED.get() else True
    return tqdm(total=total, desc=stage, disable=disable, leave=False, delay=1.0)


def track(items: Collection[Item], stage: str) -> Iterator[Item]:
    if not _ENABLED.get():  # Not even tqdm's lock is taken, which a forked process may find held.
        yield from items
        return
    with progress_bar(stage, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
