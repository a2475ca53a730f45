"""The held-out test, and the rows that it may use."""

import numpy as np
import pytest
from scipy import stats

from lightning_mirror.attribution.held_out import HeldOutRows, p_value, row_scores
from lightning_mirror.data.design import make_design
from lightning_mirror.data.overlap import overlaps
from lightning_mirror.simulate import autoregression, windows

N = 400
HELD = HeldOutRows(np.arange(N), np.arange(N), np.arange(N) > 0)


def p_of(predictions, y, held=HELD):
    scores = row_scores(predictions[..., None], y[:, None], np.ones((N, 1)), held.follows)
    return p_value(scores, held)


@pytest.mark.parametrize("n_outputs", [2, 5], ids=["matched", "unmatched"])
def test_exchanging_copies_exchanges_their_scores_which_sum_to_zero(rng, n_outputs):
    predictions, rest = rng.normal(size=(4, N, n_outputs)), rng.normal(size=(2, N, 2))
    rest = rest[0], rest[1].clip(min=0), HELD.follows
    scores, order = row_scores(predictions, *rest), [2, 0, 3, 1]
    assert row_scores(predictions[order], *rest) == pytest.approx(scores[order])
    assert scores.sum(axis=0) == pytest.approx(0, abs=1e-9)


def test_the_p_value_is_scipys_t_test_on_blocks(rng):
    scores, held = (
        rng.normal(0.1, size=(1, N)),
        HeldOutRows(HELD.rows, HELD.times, HELD.follows, 20),
    )
    expected = stats.ttest_1samp(scores.reshape(20, 20).sum(axis=1), 0, alternative="greater")
    assert p_value(scores, held) == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("memory", [0, 0.97])
def test_null_p_values_are_uniform_however_much_the_model_leans_on_the_feature(rng, memory):
    def p(effect):
        known, noise, *copies = autoregression(rng.standard_t(4, size=(N, 6)), memory).T
        return p_of(known + 3 * np.array(copies), known + noise + effect * copies[0])

    nulls = np.array([p(0) for _ in range(600)])
    assert stats.kstest(nulls, "uniform").pvalue > 0.001
    assert np.mean(nulls < 0.02) < 0.04
    assert np.median([p(0.5) for _ in range(9)]) < 0.001


def test_series_that_share_an_input_count_by_their_times(rng):
    steps = np.tile(np.arange(N // 10), 10)
    by_time, by_row = (HeldOutRows(HELD.rows, times, steps > 0) for times in (steps, HELD.times))
    draws = [rng.normal(size=(5, N // 10))[:, steps] for _ in range(300)]
    shares = [
        np.mean([p_of(d[1:], d[0], held) < 0.05 for d in draws]) for held in (by_time, by_row)
    ]
    assert shares[0] < 0.09 < shares[1]


def seen(train, held):
    design = make_design(train)
    return overlaps(design.with_windows(held, np.arange(len(held))), design)


def test_windows_that_share_steps_with_the_training_rows_are_found(rng):
    hours = np.arange(900)
    series = np.column_stack([rng.normal(size=(900, 4)), hours % 24, rng.random(900) < 0.02])
    X, order = windows(series, 24), rng.permutation(877)
    scaled = (X - X.mean(axis=1, keepdims=True)) / (X.std(axis=1, keepdims=True) + 1)
    for rows in (X, scaled):
        later = seen(rows[:600], rows[600:])
        assert later[:12].all()
        assert later[24:].mean() < 0.02
        assert seen(rows[order[:600]], rows[order[600:]]).mean() > 0.98
    other_series = X.copy()
    other_series[:, :, 1:4] = windows(rng.normal(size=(900, 3)), 24)
    assert seen(X, other_series).all(), "they share one column"


def test_rows_that_repeat_by_chance_are_no_overlap(rng):
    flags = rng.integers(2, size=(900, 6, 2)).astype(float)
    assert not seen(flags[:600], flags[600:]).any()
    rows = rng.normal(size=(300, 1, 3))
    assert list(seen(rows[:200], rows[198:202])) == [True, True, False, False]


def test_a_counter_that_starts_afresh_in_other_series_is_no_overlap(rng):
    def engine():
        return windows(np.column_stack([rng.normal(size=(200, 3)), np.arange(200) / 199]), 8)

    assert not seen(engine(), engine()).any()
