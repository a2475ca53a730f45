import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from lightning_mirror.data.design import make_design
from lightning_mirror.scan import sample
from lightning_mirror.scan import scan as evidence_of
from lightning_mirror.scan.regression import Regression, Whitening
from lightning_mirror.selection.threshold import automatic_decoys
from lightning_mirror.simulate import autoregression, windows

ROWS, COPIES, COLUMNS = 1200, 4, 6


def draw(seed=0, steps=12, rows=ROWS, memory=0.0):
    """Independent series, so that fresh ones are exact decoys; and noise for a target."""
    rng = np.random.default_rng(seed)
    series = autoregression(rng.standard_normal((rows + steps - 1, COPIES * COLUMNS)), memory)
    copies = windows(series, steps).reshape(rows, steps, COPIES, COLUMNS).transpose(0, 2, 1, 3)
    return copies.astype(np.float32), rng.standard_normal(rows)


def scan(copies, y, is_classes=False, codes=(), weights=None, **roles):
    """The chance that each (copy, feature) acts."""
    values = torch.as_tensor(copies)
    evidence = evidence_of(
        lambda rows: values[rows],
        make_design(copies[:, 0], **roles),
        torch.as_tensor(y if is_classes else y.reshape(len(y), -1)),
        is_classes=is_classes,
        codes=np.isin(np.arange(copies.shape[3]), codes),
        seed=0,
        weights=None if weights is None else torch.as_tensor(weights),
    )
    return evidence.beliefs * evidence.shares


def assert_finds(weights, features):
    assert (weights >= 0).all()
    assert (weights.sum(axis=0) <= 1 + 1e-9).all()
    assert np.flatnonzero(weights[0] > 0.8).tolist() == features
    assert np.delete(weights, features, axis=1).sum(axis=0).max() < 0.5


EFFECTS = {
    "oldest step": (lambda x: x[:, 0, 2], [2]),
    "even curve": (lambda x: np.abs(x[:, 7, 1]), [1]),
    "wave": (lambda x: np.sin(3 * x[:, 10, 4]), [4]),
    "spread": (lambda x: np.abs(x[:, :, 3].sum(axis=1)) / 3, [3]),
    "two delays": (lambda x: x[:, 3, 0] - x[:, 13, 0] + np.tanh(x[:, 9, 5]), [0, 5]),
    "pure pair": (lambda x: x[:, 5, 1] * x[:, 12, 4], [1, 4]),
    "three factors": (
        lambda x: 3 * np.tanh(x[:, -1, :3]).prod(axis=1) * (1 + x[:, -1, 0] ** 2),
        [0, 1, 2],
    ),
    "size of changes": (lambda x: np.abs(np.diff(x[:, -9:, 5])).sum(axis=1) / 3, [5]),
    "moving together": (
        lambda x: np.tanh(np.diff(x[:, -9:, 0]) * np.diff(x[:, -9:, 3])).sum(axis=1) / 2,
        [0, 3],
    ),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_each_kind_of_effect_finds_its_real_copy(name):
    effect, features = EFFECTS[name]
    copies, noise = draw(steps=16)
    assert_finds(scan(copies, 1e4 + effect(copies[:, 0]) + 0.7 * noise), features)


def test_an_input_that_sets_the_delay_of_a_slow_one_is_found():
    copies, noise = draw(memory=0.9)
    x = copies[:, 0]
    assert_finds(
        scan(copies, np.where(x[:, -1, 1] > 0, x[:, -2, 4], x[:, -7, 4]) + 0.5 * noise), [1, 4]
    )


def test_each_of_many_outputs_may_have_a_driver_of_its_own():
    copies, _ = draw(steps=3)
    y = np.random.default_rng(1).standard_normal((ROWS, 30))
    y[:, [7, 18, 29]] += 0.4 * copies[:, 0, 1, :3]
    assert_finds(scan(copies, y), [0, 1, 2])


@pytest.mark.parametrize("delay", [6, 11, 15])
def test_an_input_that_reaches_only_later_steps_is_found(delay):
    """With 4 steps in and 12 out, the first step sees delays of 1 to 4 alone."""
    copies, noise = draw(steps=4)
    newest = copies[:, 0, -1]
    series = np.roll(newest[:, 0], 1) + np.roll(newest[:, 3], delay) + noise
    assert_finds(scan(copies[:-12], windows(series[1:, None], 12)[:, :, 0]), [0, 3])


def test_uneven_weights_do_not_overstate_the_evidence():
    for seed in range(4):
        copies, noise = draw(seed, steps=3)
        weights = np.exp(2 * np.random.default_rng(seed + 9).standard_normal((ROWS, 1)))
        assert_finds(scan(copies, noise, weights=weights), [])


def test_a_weighted_fit_is_that_of_statsmodels():
    WLS = pytest.importorskip("statsmodels.api").WLS
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((3, 500)).astype(np.float32), rng.exponential(size=500)
    y = (x[0] + 0.3 * x[1] + 2 + rng.standard_normal(500)).astype(np.float32)
    regression = Regression(y, Whitening(np.arange(500) > 0).weighted(weights))
    regression.put("first", x[:1])
    expected = WLS(y, np.column_stack([x.T, np.ones(500)]), weights).fit().params[1:3]
    assert regression.without().fit(x[None, 1:]).coefficients[0] == pytest.approx(
        expected, abs=2e-3
    )


def test_what_a_panel_shares_counts_once_for_each_time_step():
    rng, times = np.random.default_rng(0), np.tile(np.arange(400), 20)
    whitening = Whitening(times > 0, times)
    shared, disturbance = rng.standard_normal((2, 400))[:, times]
    own, noise = rng.standard_normal((2, len(times)))
    # Moulton's factor is 1 + (20 - 1) times the share of the residuals that is common.
    assert whitening.cluster_inflation(shared, disturbance + noise) == pytest.approx(10.5, rel=0.2)
    assert whitening.cluster_inflation(own, disturbance + noise) < 1.3


def test_classes_and_flat_rows():
    copies, noise = draw(steps=1)
    x = copies[:, 0, 0]
    labels = np.column_stack([2 * x[:, 1], 2 * np.abs(x[:, 4]) - 1, noise]).argmax(axis=1)
    assert_finds(scan(copies, labels, is_classes=True), [1, 4])


def test_several_targets_of_many_steps_beside_a_constant_one():
    copies, noise = draw()
    both = np.column_stack([copies[:, 0, 2, 0] + noise, copies[:, 0, 5, 3] - noise[::-1]])
    steps = windows(both, 50).reshape(-1, 100)
    steps = steps * np.arange(1, 101) + np.arange(100)
    assert_finds(scan(copies[:-49], np.column_stack([np.ones(len(steps)), steps])), [0, 3])


def test_a_group_is_one_feature_and_a_control_is_adjusted_for():
    copies, noise = draw()
    # Column 4 tells only what the control does, and its decoys tell nothing.
    copies[:, 0, :, 4] = 0.8 * copies[:, 0, :, 5] + 0.6 * copies[:, 0, :, 4]
    y = copies[:, 0, 4, 2] + 2 * copies[:, 0, 7, 5] + noise
    weights = scan(copies, y, groups=["a", "b", "b", "c", "d", "e"], controls=[5])
    assert weights.shape == (COPIES, 4)
    assert_finds(weights, [1])


def test_codes_have_an_effect_for_each_level():
    copies, noise = draw(steps=3)
    rng = np.random.default_rng(1)
    levels = rng.integers(30, size=copies.shape[:3])
    copies[..., 2] = (levels - 14.5) / levels.std()
    assert_finds(scan(copies, 0.5 * (-1.0) ** levels[:, 0, 1] + noise, codes=[2]), [2])


def test_a_slow_unrelated_target_finds_nothing():
    for seed in range(3):
        copies, noise = draw(seed, memory=0.98)
        assert_finds(scan(copies, lfilter([1], [1, -0.97], noise)), [])


def test_a_quick_effect_shows_under_slow_noise():
    copies, noise = draw()
    assert_finds(scan(copies, 0.3 * copies[:, 0, 4, 1] + lfilter([1], [1, -0.98], noise)), [1])


def test_slow_drivers_show_by_their_change_beside_the_own_past():
    copies, noise = draw(steps=8, rows=ROWS + 8, memory=0.95)
    x = copies[:, 0]
    y = 0.5 * (x[:, 5, 1] - x[:, 6, 3]) + lfilter([0.25], [1, -0.97], noise)
    copies = copies[8:]
    copies[..., 5] = windows(y[:-1, None] / y.std(), 8).transpose(0, 2, 1)
    assert_finds(scan(copies, y[8:], controls=[5]), [1, 3])


def test_exchanging_copies_exchanges_their_evidence_even_with_ties():
    copies, noise = draw(memory=0.7)
    copies[:, 2, :, 0] = copies[:, 0, :, 0]
    copies[10:, :, :, 1] = copies[10:, :1, :, 1]
    copies[:, 3, 6, 2] = copies[:, 0, 6, 2]
    y = copies[:, 0, 6, :3].sum(axis=1) + noise
    weights = scan(copies, y)
    assert weights[0, 0] == weights[2, 0] > 0.4

    rng = np.random.default_rng(0)
    for _ in range(3):
        orders = np.column_stack([rng.permutation(COPIES) for _ in range(COLUMNS)])
        exchanged = np.take_along_axis(copies, orders[None, :, None], axis=1)
        assert np.array_equal(scan(exchanged, y), np.take_along_axis(weights, orders, axis=0))


def test_long_data_are_read_in_part_from_start_to_end(monkeypatch):
    monkeypatch.setattr(sample, "MAX_ROWS", 1024)
    copies, noise = draw(steps=2, rows=20_000)
    asked = []

    def read(rows):
        asked.extend(rows.tolist())
        return torch.as_tensor(copies[rows.numpy()])

    y = torch.as_tensor(copies[:, 0, 0, 3] + noise)[:, None]
    options = {"is_classes": False, "codes": np.zeros(COLUMNS, bool), "seed": 0}
    evidence = evidence_of(read, make_design(copies[:, 0]), y, **options)
    assert np.flatnonzero(evidence.statistics() > 1).tolist() == [3]
    assert len(set(asked)) == 1024
    assert (min(asked), max(asked)) == (0, 19_999)


def test_entries_of_weight_zero_may_hold_anything():
    copies, noise = draw(steps=3)
    x, rng = copies[:, 0, 1], np.random.default_rng(1)
    y = x[:, :3] + noise[:, None]
    weights = rng.exponential(size=y.shape) * (rng.random(y.shape) < [0.7, 0.5, 0])
    found = scan(copies, np.where(weights > 0, y, 9 * x[:, 3:]), weights=weights)
    assert_finds(found, [0, 1])
    assert np.array_equal(found, scan(copies, np.where(weights > 0, y, np.nan), weights=weights))


def test_a_constant_target_favours_no_copy():
    copies, noise = draw(steps=2)
    assert np.ptp(scan(copies, 0 * noise)) == 0


@pytest.mark.parametrize("fdr", [0.05, 0.1, 0.15, 0.2, 0.5])
def test_automatic_decoys_allow_small_selections(fdr):
    assert 1 / automatic_decoys(64, fdr) <= fdr
    assert 1 / (3 * automatic_decoys(100_000, fdr)) <= fdr
    assert automatic_decoys(5, fdr / 100) == 20
