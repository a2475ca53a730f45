"""Combining runs on the same data, made with different seeds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .claims import majority_families, majority_lags
from .diagnostics import pooled
from .findings import mean_family
from .threshold import mirror_q_values, step_up_q_values

COMBINERS = ("inclusion", "e_values")
LEVELS = np.arange(1, 1000) / 1000


def combined_arguments(parts: Sequence[Any], method: str) -> dict[str, Any]:
    """What a combination of the Selections ``parts`` changes in the first of them.

    The statistics are combined by ``method`` and the held-out p-values by their own rule. The
    two are then joined as in a single run.
    """
    first, weights = parts[0], [part.n_runs for part in parts]
    runs = np.concatenate([part.runs for part in parts])
    run_decoys = [count for part in parts for count in part.run_decoys]
    run_p_values = [p_values for part in parts for p_values in part.run_p_values]
    tests = np.array([p_values for p_values in run_p_values if p_values is not None])
    draws = [
        (*run, *(() if p_values is None else p_values))
        for run, p_values in zip(runs, run_p_values, strict=True)
        if run.any() or (p_values is not None and p_values.min() < 1)
    ]
    if len(set(draws)) < len(draws):
        raise ValueError("Two of the runs are identical. Give each run a seed of its own.")
    # Sizes in different units cannot be averaged.
    alike = [part for part in parts if part.scale == first.scale]
    counts = [part.n_runs for part in alike]
    families = [family for part in alike for family in part.families]
    q_values = [dict(zip(part.feature_names, part.q_values, strict=True)) for part in parts]
    return {
        "statistics": runs.mean(axis=0),
        "q_values": combined_q_values(runs, run_decoys, method),
        "p_values": merged_p_values(tests) if len(tests) else None,
        "effects": _mean_effects(alike),
        "impact": measured_mean([part.impact for part in alike], counts),
        "families": [mean_family(family, families) for family in first.families],
        "family_claims": majority_families([p.family_claims for p in parts], q_values, weights),
        "lag_claims": majority_lags([p.lag_claims for p in parts], weights, first.n_steps),
        "holdout": None,
        "method": method,
        "runs": runs,
        "run_decoys": run_decoys,
        "run_p_values": run_p_values,
        "diagnostics": pooled([part.diagnostics for part in parts]),
    }


def _mean_effects(parts: Sequence[Any]) -> np.ndarray:
    """Of a group, only the runs that show the same column as the first can be averaged."""
    weights = np.array([[part.n_runs] * len(part.effects) for part in parts])
    for weight, part in zip(weights, parts, strict=True):
        if part.effect_columns and parts[0].effect_columns:
            weight *= np.array(part.effect_columns) == parts[0].effect_columns
    shares = weights / weights.sum(axis=0)
    return np.asarray(np.einsum("rj,rjt->jt", shares, [part.effects for part in parts]))


def by_inclusion_rates(runs: np.ndarray, selected: np.ndarray, fdr: float) -> np.ndarray:
    """Dai et al.'s rule, on (runs, features) statistics and selections.

    A feature's rate is the mean of 1{selected} / |selection|. The weakest features are dropped,
    as long as their rates sum to at most ``fdr``. Weakest means by the mean of max(M, 0), which
    varies less between seeds than the rates themselves, by which Dai et al. rank.
    """
    rates = (selected / np.maximum(selected.sum(axis=1, keepdims=True), 1)).mean(axis=0)
    strength = np.maximum(runs, 0).mean(axis=0)
    order = np.argsort(strength)
    n_dropped = np.searchsorted(np.cumsum(rates[order]), fdr + 1e-12, side="right")
    if n_dropped == len(order):
        return np.zeros(len(order), dtype=bool)
    return np.asarray((strength >= strength[order[n_dropped]]) & (rates > 0))


def by_e_values(
    runs: np.ndarray, selected: np.ndarray, fdr: float, n_decoys: Sequence[int]
) -> np.ndarray:
    """Ren and Barber's rule: e_j = K p 1{M_j >= tau} / (1 + #{M <= -tau}), averaged, then e-BH."""
    thresholds = np.where(selected, runs, np.inf).min(axis=1, keepdims=True)
    losses = (runs <= -thresholds).sum(axis=1, keepdims=True)
    e_values = (np.array(n_decoys)[:, None] * runs.shape[1] * selected / (1 + losses)).mean(axis=0)
    return step_up_q_values(1 / np.maximum(e_values, 1e-12)) <= fdr


def merged_p_values(runs: np.ndarray) -> np.ndarray:
    """Rueger's rule, (n / k) p_(k) at the median k: a p-value however the runs depend."""
    middle = (len(runs) + 1) // 2
    return np.asarray(np.minimum(np.sort(runs, axis=0)[middle - 1] * len(runs) / middle, 1.0))


def measured_mean(values: Sequence[np.ndarray], weights: Sequence[int]) -> np.ndarray:
    """The weighted mean of what is not NaN, and NaN where everything is."""
    totals = np.dot(weights, ~np.isnan(values))
    return np.asarray(np.dot(weights, np.nan_to_num(values)) / np.where(totals, totals, np.nan))


def combined_q_values(runs: np.ndarray, n_decoys: Sequence[int], method: str) -> np.ndarray:
    """For each feature, the smallest level on a grid of 0.001 at which it is selected.

    Neither rule is quite monotone in the level; going by the smallest makes selections nest.
    """
    per_run = np.stack([mirror_q_values(*run) for run in zip(runs, n_decoys, strict=True)])
    if method == "inclusion":
        chosen = [by_inclusion_rates(runs, per_run <= level, level) for level in LEVELS]
    else:
        chosen = [by_e_values(runs, per_run <= level / 2, level, n_decoys) for level in LEVELS]
    selected = np.stack(chosen)
    return np.where(selected.any(axis=0), LEVELS[selected.argmax(axis=0)], 1.0)
