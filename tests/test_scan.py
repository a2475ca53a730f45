import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from lightning_mirror.data.design import make_design
from lightning_mirror.gate import start
from lightning_mirror.scan import sample
from lightning_mirror.scan import scan as evidence_of
from lightning_mirror.selection.threshold import automatic_decoys
from lightning_mirror.simulate import autoregression, windows

ROWS, COPIES, COLUMNS = 1200, 4, 6


def starting_weights(*args, **options):
    return start.starting_weights(evidence_of(*args, **options))


def draw(seed=0, steps=12, rows=ROWS, memory=0.0):
    """Independent series, so that fresh ones are exact decoys; and noise for a target."""
    rng = np.random.default_rng(seed)
    series = autoregression(rng.standard_normal((rows + steps - 1, COPIES * COLUMNS)), memory)
    copies = windows(series, steps).reshape(rows, steps, COPIES, COLUMNS).transpose(0, 2, 1, 3)
    return copies.astype(np.float32), rng.standard_normal(rows)


def scan(copies, y, is_classes=False, codes=(), weights=None, **roles):
    values = torch.as_tensor(copies)
    return starting_weights(
        lambda rows: values[rows],
        make_design(copies[:, 0], **roles),
        torch.as_tensor(y if is_classes else y.reshape(len(y), -1)),
        is_classes=is_classes,
        codes=np.isin(np.arange(copies.shape[3]), codes),
        seed=0,
        weights=None if weights is None else torch.as_tensor(weights),
    ).numpy()


def assert_opens(weights, features):
    assert (weights >= 0).all()
    assert (weights.sum(axis=0) <= 1).all()
    assert np.flatnonzero(weights[0] > 0.8).tolist() == features
    assert np.delete(weights, features, axis=1).sum(axis=0).max() < 0.5


EFFECTS = {
    "oldest step": (lambda x: x[:, 0, 2], [2]),
    "even curve": (lambda x: np.abs(x[:, 17, 1]), [1]),
    "wave": (lambda x: np.sin(3 * x[:, 30, 4]), [4]),
    "spread": (lambda x: np.abs(x[:, :, 3].sum(axis=1)) / 5, [3]),
    "two delays": (lambda x: x[:, 3, 0] - x[:, 33, 0] + np.tanh(x[:, 9, 5]), [0, 5]),
    "pure pair": (lambda x: x[:, 5, 1] * x[:, 28, 4], [1, 4]),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_each_kind_of_effect_opens_its_real_copy(name):
    effect, features = EFFECTS[name]
    copies, noise = draw(steps=40)
    assert_opens(scan(copies, 1e4 + effect(copies[:, 0]) + 0.7 * noise), features)


def test_classes_and_flat_rows():
    copies, noise = draw(steps=1)
    x = copies[:, 0, 0]
    labels = np.column_stack([2 * x[:, 1], 2 * np.abs(x[:, 4]) - 1, noise]).argmax(axis=1)
    assert_opens(scan(copies, labels, is_classes=True), [1, 4])


def test_several_targets_of_many_steps_beside_a_constant_one():
    copies, noise = draw()
    both = np.column_stack([copies[:, 0, 2, 0] + noise, copies[:, 0, 5, 3] - noise[::-1]])
    steps = windows(both, 50).reshape(-1, 100)
    steps = steps * np.arange(1, 101) + np.arange(100)
    assert_opens(scan(copies[:-49], np.column_stack([np.ones(len(steps)), steps])), [0, 3])


def test_a_group_has_one_gate_and_a_control_is_adjusted_for():
    copies, noise = draw()
    # Column 4 tells only what the control does, and its decoys tell nothing.
    copies[:, 0, :, 4] = 0.8 * copies[:, 0, :, 5] + 0.6 * copies[:, 0, :, 4]
    y = copies[:, 0, 4, 2] + 2 * copies[:, 0, 7, 5] + noise
    weights = scan(copies, y, groups=["a", "b", "b", "c", "d", "e"], controls=[5])
    assert weights.shape == (COPIES, 4)
    assert_opens(weights, [1])


def test_codes_have_an_effect_for_each_level():
    copies, noise = draw(steps=3)
    rng = np.random.default_rng(1)
    levels = rng.integers(30, size=copies.shape[:3])
    copies[..., 2] = (levels - 14.5) / levels.std()
    assert_opens(scan(copies, 0.5 * (-1.0) ** levels[:, 0, 1] + noise, codes=[2]), [2])


def test_a_slow_unrelated_target_opens_nothing():
    for seed in range(3):
        copies, noise = draw(seed, memory=0.98)
        assert_opens(scan(copies, lfilter([1], [1, -0.97], noise)), [])


def test_a_quick_effect_shows_under_slow_noise():
    copies, noise = draw()
    assert_opens(scan(copies, 0.3 * copies[:, 0, 4, 1] + lfilter([1], [1, -0.98], noise)), [1])


def test_slow_drivers_show_by_their_change_beside_the_own_past():
    copies, noise = draw(steps=8, rows=ROWS + 8, memory=0.95)
    x = copies[:, 0]
    y = 0.5 * (x[:, 5, 1] - x[:, 6, 3]) + lfilter([0.25], [1, -0.97], noise)
    copies = copies[8:]
    copies[..., 5] = windows(y[:-1, None] / y.std(), 8).transpose(0, 2, 1)
    assert_opens(scan(copies, y[8:], controls=[5]), [1, 3])


def test_exchanging_copies_exchanges_their_weights_even_with_ties():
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
    assert_opens(starting_weights(read, make_design(copies[:, 0]), y, **options).numpy(), [3])
    assert len(set(asked)) == 1024
    assert (min(asked), max(asked)) == (0, 19_999)


def test_entries_of_weight_zero_may_hold_anything():
    copies, noise = draw(steps=3)
    x, rng = copies[:, 0, 1], np.random.default_rng(1)
    y = x[:, :3] + noise[:, None]
    weights = rng.exponential(size=y.shape) * (rng.random(y.shape) < [0.7, 0.5, 0])
    found = scan(copies, np.where(weights > 0, y, 9 * x[:, 3:]), weights=weights)
    assert_opens(found, [0, 1])
    assert np.array_equal(found, scan(copies, np.where(weights > 0, y, np.nan), weights=weights))


def test_a_constant_target_favours_no_copy():
    copies, noise = draw(steps=2)
    assert np.ptp(scan(copies, 0 * noise)) == 0


@pytest.mark.parametrize("fdr", [0.05, 0.1, 0.15, 0.2, 0.5])
def test_automatic_decoys_allow_small_selections(fdr):
    assert 1 / automatic_decoys(64, fdr) <= fdr
    assert 1 / (3 * automatic_decoys(100_000, fdr)) <= fdr
    assert automatic_decoys(5, fdr / 100) == 20
