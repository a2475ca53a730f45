"""The options that shape a run's decoys and mixer."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.arguments import check_choice, check_count
from ..mirrors import MIRRORS
from ..selection.threshold import MAX_DECOYS, automatic_decoys

USUAL_LEVEL = 0.1


@dataclass(frozen=True)
class MirrorOptions:
    """As ``MirrorDataModule`` describes them."""

    mirror: str
    n_decoys: int | str
    gate: bool
    sparsity: float
    optimise_g: bool

    def __post_init__(self) -> None:
        check_choice("mirror", self.mirror, tuple(MIRRORS))
        if isinstance(self.n_decoys, str):
            if self.n_decoys != "auto":
                raise ValueError(f"n_decoys must be 'auto' or a number; got {self.n_decoys!r}.")
        elif check_count("n_decoys", self.n_decoys) > MAX_DECOYS:
            raise ValueError(f"n_decoys can be at most {MAX_DECOYS}; got {self.n_decoys}.")
        elif self.n_decoys > 1 and not self.gate:
            raise ValueError("n_decoys above 1 needs the gate: X + N and X - N hold one decoy.")
        if not 0 <= self.sparsity < np.inf:
            raise ValueError(f"sparsity must be 0 or more; got {self.sparsity!r}.")

    def count_decoys(self, n_features: int, fdr: float, held_out: bool = False) -> int:
        """The number that ``n_decoys`` stands for. The paper's recipes have one."""
        if not isinstance(self.n_decoys, str):
            return int(self.n_decoys)
        is_paper = not self.gate or self.mirror == "paper"
        return 1 if is_paper else automatic_decoys(n_features, fdr, held_out)

    @property
    def usual_decoys(self) -> int:
        """For estimates of memory, before the level and the width are known."""
        return self.count_decoys(1, USUAL_LEVEL)

    def plain(self) -> dict[str, Any]:
        """With no numpy scalars, which would stop a checkpoint from loading weights-only."""
        items = asdict(self).items()
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in items}
