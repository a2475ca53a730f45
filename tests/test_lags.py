"""Ranges of lags: against an enumerated posterior, and on series with planted delays."""

from itertools import combinations

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from lightning_mirror import GroupGaussianMirror, Selection, select_features
from lightning_mirror.data.design import make_design
from lightning_mirror.lags import posterior, with_lags
from lightning_mirror.lags.posterior import Posterior, Profiles
from lightning_mirror.simulate import windows

STEPS = 12
WHOLE = ((0, STEPS - 1),)


def inputs(seed=0, memory=0.7, n_rows=1200, n_columns=3):
    """Windows, a function that gives a column at a lag, and noise."""
    rng = np.random.default_rng(seed)
    series = lfilter([1], [1, -memory], rng.normal(size=(n_rows + STEPS - 1, n_columns)), axis=0)
    X = windows(series / series.std(axis=0), STEPS).copy()
    return X, lambda column, lag: X[:, -1 - lag, column], rng.standard_t(5, n_rows)


def located(X, y, chosen=(0,), codes=(), weights=None, is_classes=False, **options):
    design = make_design(X, **options).with_codes(codes)
    mask = np.isin(np.arange(len(design.feature_names)), chosen)
    selection = Selection(1.0 * mask, q_values=1.0 - mask, effects=np.zeros((len(mask), STEPS)))
    return with_lags(selection, design, y, weights, is_classes=is_classes)


def test_the_posterior_is_that_of_all_sets_enumerated(monkeypatch):
    monkeypatch.setattr(posterior, "MAX_CHI_SQUARED", np.inf)
    monkeypatch.setattr(posterior, "NEGLIGIBLE_LOG_ODDS", np.inf)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 4)).cumsum(axis=1)
    y = 0.4 * X[:, 1] + rng.normal(size=30)
    filters = np.vstack([np.eye(4), [0, 1, 1, 1]])
    spans = np.array([[0, 0], [1, 1], [2, 2], [3, 3], [1, 3]])
    unit = X @ filters.T / np.linalg.norm(X @ filters.T, axis=0)
    odds = (
        posterior.FURTHER_ODDS * np.r_[4 * [posterior.SINGLE_SHARE / 4], 1 - posterior.SINGLE_SHARE]
    )
    sets = [list(some) for size in range(6) for some in combinations(range(5), size)]
    covariances = [np.eye(30) + np.max((y @ unit) ** 2) * unit[:, s] @ unit[:, s].T for s in sets]
    chances = np.array([multivariate_normal(cov=c).pdf(y) for c in covariances])
    chances *= [odds[s].prod() for s in sets]

    found = Posterior(X.T @ X, X.T @ y, Profiles.of_curve(filters, spans), 4)
    for a, b in zip(*np.triu_indices(4), strict=True):
        misses = [not filters[s, a : b + 1].any() for s in sets]
        assert found.misses[a, b] == pytest.approx(chances[misses].sum() / chances.sum(), rel=1e-6)


def test_a_delay_gives_one_step_two_give_two_and_a_spread_effect_a_run():
    X, at, noise = inputs()
    spread = sum(at(2, lag) for lag in range(3, 9)) / 3
    y = at(0, 4) ** 2 + np.tanh(2 * at(1, 1)) + np.abs(at(1, 9)) * 1.5 + spread + noise / 2
    lags = located(X, y, (0, 1, 2)).lags
    assert lags["x0"] == ((4, 4),)
    assert lags["x1"] == ((1, 1), (9, 9))
    ((nearest, furthest),) = lags["x2"]
    assert 2 <= nearest <= 4
    assert 7 <= furthest <= 9


def test_a_product_is_located_though_neither_factor_acts_alone():
    X, at, noise = inputs()
    lags = located(X, at(0, 2) * at(1, 7) + noise, (0, 1)).lags
    assert lags == {"x0": ((2, 2),), "x1": ((7, 7),)}


def test_what_the_model_cannot_see_gets_the_whole_window():
    X, at, noise = inputs(memory=0.0)
    X[:, :, 2] = noise[:, None]
    y = np.sign(at(0, 2) * at(0, 5) * at(0, 6)) + X[:, 0, 2]
    assert located(X, y, (0, 1, 2)).lags == dict.fromkeys(["x0", "x1", "x2"], WHOLE)


def test_steps_that_cannot_be_told_apart_are_claimed_together():
    X, at, noise = inputs()
    X[:, -4:, 0] = X[:, -4:-3, 0]
    X[:, :, 1] = windows(np.arange(len(X) + STEPS - 1)[:, None] % 24, STEPS)[:, :, 0]
    y = at(0, 3) + (at(1, 5) > 10) + noise / 2
    assert located(X, y, (0, 1)).lags == {"x0": ((0, 3),), "x1": WHOLE}


def test_a_driver_that_was_not_selected_lends_no_lag_to_its_neighbour():
    X, at, noise = inputs()
    X[:, :, 1] = 0.8 * X[:, :, 0] + 0.6 * X[:, :, 1]
    assert located(X, at(0, 2) + at(1, 8) + noise).lags == {"x0": ((2, 2),)}


def test_few_ranges_miss_with_slow_inputs_and_slow_noise():
    misses, widths = [], []
    for seed in range(16):
        X, at, noise = inputs(seed, memory=0.97, n_rows=600, n_columns=1)
        lag = seed % STEPS
        y = np.sin(at(0, lag)) + lfilter([1], [1, -0.9], noise) / 2
        for a, b in located(X, y).lags["x0"]:
            misses.append(not a <= lag <= b)
            widths.append(b - a + 1)
    assert np.mean(misses) <= 0.1
    assert np.median(widths) <= 3


def test_the_targets_own_past_keeps_its_lag_when_the_forecast_is_far_ahead():
    X, _, _ = inputs(memory=0.95, n_rows=3000, n_columns=1)
    (first, *others) = located(X[:-6], X[6:, -1, 0]).lags["x0"]
    assert first[0] == 0
    assert not others


def test_a_panel_that_shares_an_input_is_no_surer_for_its_copies():
    X, at, noise = inputs(memory=0.9, n_rows=300, n_columns=1)
    y = 0.5 * at(0, 5) + noise
    own_noise = np.random.default_rng(1).normal(size=10 * len(y)) / 10
    panel = np.tile(X, (10, 1, 1)), np.tile(y, 10) + own_noise
    ((a, b),) = located(*panel, series=np.repeat(range(10), len(y))).lags["x0"]
    assert a <= 5 <= b
    assert b > a


def test_classes_codes_and_one_hot_groups():
    X, at, noise = inputs(memory=0.0)
    X[:, :, 1] = np.digitize(X[:, :, 1], [-1, -0.3, 0.3, 1])
    level = np.digitize(X[:, :, 2], [-0.5, 0.5])
    y = np.digitize(at(0, 3) + 2 * (at(1, 6) % 2) + 2 * (level[:, -10] == 1) + noise / 2, [1, 2.5])
    X = np.concatenate([X[:, :, :2], np.eye(3)[level]], axis=2)
    found = located(X, y, (0, 1, 2), codes=[1], is_classes=True, groups=list("abccc"))
    assert found.lags == {"x0": ((3, 3),), "x1": ((6, 6),), "x2": ((9, 9),)}


def test_a_forecast_is_read_at_its_first_step_and_other_outputs_each_on_their_own():
    X, at, noise = inputs()
    y = at(0, 7) + noise / 2
    steps = np.c_[y[:-2], y[1:-1], y[2:], (at(1, 2) + noise[::-1])[:-2]]
    assert located(X[:-2], steps, (0, 1)).lags == {"x0": ((7, 7),), "x1": ((2, 2),)}


def test_entries_of_weight_zero_change_nothing():
    X, at, noise = inputs()
    weights = np.c_[np.arange(len(X)) % 5 > 0, np.zeros(len(X))] * np.abs(noise[::-1, None])
    y = np.c_[at(0, 4) + noise, at(0, 9)]
    results = [
        located(X, np.where(weights > 0, y, filler), weights=weights)
        for filler in (np.nan, 1e6 * at(0, 0)[:, None])
    ]
    assert results[0] == results[1]
    assert results[0].lags == {"x0": ((4, 4),)}


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
@pytest.mark.parametrize("curve", [lambda x: x, np.exp])
def test_the_linear_path_gives_lags_that_are_stored_and_combined(curve):
    X, at, noise = inputs()
    y = curve(at(0, 4)) + at(1, 0) - at(1, 8) + noise
    wanted = {"x0": ((4, 4),), "x1": ((0, 0), (8, 8))}
    single = GroupGaussianMirror().fit(X, y).selection_
    for selection in (single, select_features(X, y, model="linear", n_runs=3, seed=0)):
        assert wanted.items() <= Selection.from_dict(selection.to_dict()).lags.items()
