"""Families: twins that hide each other are reported together, in the same run."""

import numpy as np
import pytest
from scipy.signal import lfilter

from lightning_mirror import GroupGaussianMirror, select_features
from lightning_mirror.simulate import windows


def twins(seed, correlation=0.9999, n_rows=600, n_columns=8):
    """x0 and x4 drive y. x1 is x0's twin, and x2 and x3 are twins that do not matter."""
    rng = np.random.default_rng(seed)
    series = lfilter([0.8], [1, -0.6], rng.normal(size=(n_rows + 2, n_columns)), axis=0)
    series[:, [1, 3]] = (
        correlation * series[:, [0, 2]] + (1 - correlation**2) ** 0.5 * series[:, [1, 3]]
    )
    X = windows(series, 3)
    return X, X[:, -2, 0] + X[:, -1, 4] + rng.normal(size=n_rows)


def linear(X, y, seed=0):
    return GroupGaussianMirror(holdout=False, random_state=seed).fit(X, y).selection_


def test_the_linear_path_covers_a_hidden_driver_and_holds_the_fdr_over_all_claims():
    shares = []
    for seed in range(16):
        found = linear(*twins(seed), seed)
        assert ("x0", "x1") in found.selected_families or "x0" in found.names
        claims = [(name,) for name in found.names] + list(found.selected_families)
        shares.append(np.mean([{"x0", "x4"}.isdisjoint(claim) for claim in claims]))
    assert np.mean(shares) <= 0.1 + 2 * np.std(shares) / 4


def test_a_driver_that_wins_clearly_needs_no_family():
    found = linear(*twins(0, correlation=0.92))
    assert "x0" in found.names
    assert found.selected_families == ()


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
def test_the_screen_keeps_twins_together():
    for seed in range(4):
        found = linear(*twins(seed, n_rows=300, n_columns=100), seed)
        assert found.settings["screened"]
        assert ("x0", "x1") in found.selected_families


def test_combined_runs_keep_a_family_and_its_columns():
    X, y = twins(1)
    found = select_features(X, y, model="linear", n_runs=3, seed=0)
    assert found.selected_families == (("x0", "x1"),)
    assert found.column_mask[[0, 1, 4]].all()
