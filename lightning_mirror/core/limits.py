"""Size limits, checked before any long work."""

from __future__ import annotations

import os
import sys
from pathlib import Path

MAX_WINDOW_VALUES = 50_000
MAX_COLUMNS = 10_000
MEMORY_SHARE = 0.8
CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")
PROCESS_PAGES = Path("/proc/self/statm")


def machine_memory() -> float:
    """Bytes of memory, or a container's limit if lower; infinite where the system does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if CGROUP_LIMIT.exists() and (text := CGROUP_LIMIT.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def process_memory() -> float:
    """Bytes that this process may still take under its own limits (``ulimit -v`` and ``-d``)."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    pages = PROCESS_PAGES.read_text().split() if PROCESS_PAGES.exists() else ["0"] * 6
    room = [float("inf")]
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(room)


def memory_budget() -> float:
    """The most bytes that one step of the work may plan to use."""
    return MEMORY_SHARE * min(machine_memory(), process_memory())


def memory_in_words() -> str:
    machine, process = machine_memory(), process_memory()
    if process < machine:
        return f"the limit on this process (ulimit) leaves {process / 1e9:.1f} GB"
    return f"this machine has {machine / 1e9:.1f} GB"


def require_memory(n_bytes: float, what: str) -> None:
    if n_bytes > memory_budget():
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:.1f} GB of memory, and {memory_in_words()}. "
            "Use fewer rows or features, or a shorter lookback."
        )


def mirror_bytes(n_rows: int, n_values: int, n_decoys: int = 1) -> float:
    """The peak of the neural path, which fits on a bounded sample of the rows."""
    sample = min(n_rows * n_values, max(24e6, 4000 * n_values))
    cache = min(n_rows * n_values * (1 + n_decoys), 2**28)
    return 6e8 + 36 * sample + 4 * cache + 60 * min(n_values, 4096) ** 2


def linear_bytes(n_rows: int, n_values: int) -> float:
    """The peak of the linear path, which holds a few copies of the design."""
    return 2e8 + 28 * n_rows * n_values + 32 * min(n_values, n_rows) ** 2


def check_size(n_rows: int, n_steps: int, n_columns: int, n_bytes: float) -> None:
    what = f"{n_rows:,} rows of {n_columns:,} columns by {n_steps:,} steps"
    if n_steps * n_columns > MAX_WINDOW_VALUES or n_columns > MAX_COLUMNS:
        raise ValueError(
            f"{what} are past the limit of {MAX_COLUMNS:,} columns and {MAX_WINDOW_VALUES:,} "
            f"values a window, and would need about {n_bytes / 1e9:.1f} GB of memory. Use fewer "
            "features or a shorter lookback."
        )
    require_memory(n_bytes, what)
