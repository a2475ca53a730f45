"""How many decoys a feature gets by default."""

from __future__ import annotations

import math

# Time and memory grow with the number of decoys, and each is a little closer to its feature.
MAX_DECOYS = 20
# Among this many features, one alone can be selected; among twice as many, two.
FEATURES_PER_DISCOVERY = 64
# However many features there are, this many can be selected on their own.
LARGEST_FLOOR = 3


def automatic_decoys(n_features: int, fdr: float) -> int:
    """The fewest decoys that allow a small selection. It never sees the target.

    With K decoys, no selection of fewer than 1 / (K * fdr) features can reach the level. Narrow
    problems often have a single driver, and decoys cost them little.
    """
    floor = min(LARGEST_FLOOR, max(1, math.ceil(n_features / FEATURES_PER_DISCOVERY)))
    # The threshold's own comparison, so that rounding cannot leave the count one short.
    enough = (count for count in range(1, MAX_DECOYS) if 1 / (count * floor) <= fdr)
    return next(enough, MAX_DECOYS)
