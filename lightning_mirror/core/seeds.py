"""Private random streams, so that no global state is read or changed."""

from __future__ import annotations

import numpy as np

from .arguments import check_count


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one from the operating system for None."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return check_count("seed", seed, minimum=0)


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """A private generator for one purpose.

    The package's name is part of the key, so that seed 0 does not replay data that a user
    simulated with ``default_rng(0)``.
    """
    key = "/".join(map(str, ("lightning_mirror", seed, *purpose)))
    return np.random.default_rng(list(key.encode()))


def derived_seed(seed: int, *purpose: str | int) -> int:
    return int(random_stream(seed, *purpose).integers(2**31))
