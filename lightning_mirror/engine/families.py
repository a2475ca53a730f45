"""Families: "at least one of these matters", for near-duplicates that hide each other.

Beside a twin, a feature's decoys are nearly copies of it. The scan then sees that something acts,
but the real copy cannot win, or the twin wins by luck. So each family is tested again as one
group, whose decoys differ from all its members at once (group knockoffs, Dai and Barber 2016).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..batches.question import Question
from ..core.ranks import Ranks
from ..core.seeds import derived_seed
from ..data.design import CONTROL, Design
from ..data.overview import claimable_families
from ..selection.claims import FamilyClaim
from ..selection.evidence import Evidence
from ..selection.threshold import MAX_DECOYS, decoys_to_select, mirror_q_values
from .decoys import Decoys, Plan

# A feature has won clearly if its real copy has this chance of being the one that acts.
CLEAR_CHANCE = 0.99
# A family is worth a second scan if the beliefs in its other members add up to this.
HINT = 0.5
# Features outside the families need no decoys, and as controls they cost far less. But decoys
# are fitted to controls by plain least squares, which needs this many rows for each value.
ROWS_A_CONTROL_VALUE = 4


def find_families(
    decoys: Decoys, question: Question, evidence: Evidence, fdr: float, ranks: Ranks
) -> list[FamilyClaim]:
    """``evidence`` is the first scan's. It needs no model, and all ranks must call it together."""
    design = decoys.design
    is_clear = evidence.beliefs * evidence.shares[0] > CLEAR_CHANCE
    families = [[j for j in family if not is_clear[j]] for family in claimable_families(design)]
    families = [family for family in families if len(family) > 1]
    has_hint = np.array([evidence.beliefs[family].sum() > HINT for family in families])
    if not has_hint.any():
        return []
    n_decoys = min(decoys_to_select(1, fdr), MAX_DECOYS)
    grouped, plan = _grouped(design, families), decoys.plan
    options = replace(plan.options, n_decoys=n_decoys, optimise_g=False)
    plan = Plan.of(grouped, plan.reading, options, derived_seed(plan.seed, "families"))
    second = Decoys(grouped, plan)
    second.make_together({"train": grouped}, ranks)
    statistics = second.evidence(question, ranks).statistics()[[family[0] for family in families]]
    # Every family's loss counts against the level, but only those with a hint can be claimed.
    q_values = mirror_q_values(np.where(has_hint, statistics, statistics.clip(max=0)), n_decoys)
    return [
        FamilyClaim(tuple(design.feature_names[j] for j in family), q_value)
        for family, q_value in zip(families, q_values, strict=True)
        if q_value < 1
    ]


def _grouped(design: Design, families: list[list[int]]) -> Design:
    """Each family as one feature, under the number of its first member."""
    feature_of = design.feature_of.copy()
    is_outside = ~np.isin(feature_of, np.concatenate(families))
    for family in families:
        feature_of[np.isin(design.feature_of, family)] = family[0]
    if ROWS_A_CONTROL_VALUE * is_outside.sum() * design.n_steps <= len(design):
        feature_of[is_outside] = CONTROL
    return replace(design, feature_of=feature_of)
