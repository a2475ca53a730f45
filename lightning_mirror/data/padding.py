"""Sequences of different lengths in one array."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Padding:
    """How many real steps each row has, and whether the padding comes before them."""

    lengths: np.ndarray
    is_left: bool
