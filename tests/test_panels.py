"""Columns that a panel's series share, and decoys that never hold their row's target."""

import pickle

import numpy as np
import pytest
import torch

from lightning_mirror.data.arrange import arranged, further_rows
from lightning_mirror.data.design import make_design
from lightning_mirror.mirrors import MIRRORS, MatchedMirror, base
from lightning_mirror.mirrors.rows import MirroredRows
from lightning_mirror.simulate import autoregression, windows

pytestmark = pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
NAMES = ["fuel", "holiday", "rain", "price", "promotion", "weekday"]


def shops(rng, spans, lookback=4, is_scaled=False):
    """All shops share fuel and holidays, and every second one its rain. Gives X, series, times."""
    n_steps = max(end for _, end in spans)
    fuel, *rain = autoregression(rng.standard_normal((n_steps, 3)), 0.6).T
    holiday, parts = rng.random(n_steps) < 0.15, []
    for shop, (first, end) in enumerate(spans):
        own = (rng.standard_normal(n_steps), rng.random(n_steps) < 0.2)
        values = np.column_stack(
            [fuel, holiday, rain[shop % 2].clip(0), *own, np.arange(n_steps) % 7]
        )
        values = values[first:end]
        if is_scaled:
            values[:, :4] = (values[:, :4] - values[:, :4].mean(axis=0)) / values[:, :4].std(axis=0)
        parts.append(windows(values.astype(np.float32), lookback))
    series = np.repeat(np.arange(len(spans)), [len(part) for part in parts])
    times = np.concatenate([np.arange(first, end - lookback + 1) for first, end in spans])
    return np.concatenate(parts), series, times


def design_of(X, series=None, **options):
    names = NAMES if X.shape[2] == len(NAMES) else None
    design = make_design(X, series=series, feature_names=names, is_scattered=True)
    return arranged(design, has_labels=series is not None, **options)


def copies_of(design, draw, purpose="train"):
    is_sample = purpose == "train" and len(draw.sample) == len(design)
    return MirroredRows(design, draw, purpose, is_sample).copies(torch.arange(len(design))).numpy()


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


ALIGNED = [(0, 120)] * 6
STAGGERED = [(0, 100), (10, 140), (35, 200), (90, 200), (120, 190), (5, 80)]


@pytest.mark.parametrize(
    ("spans", "lookback", "is_scaled", "layout"),
    [
        (ALIGNED, 4, False, "labelled"),
        (ALIGNED, 1, False, "labelled"),
        (STAGGERED, 2, False, "labelled"),
        (STAGGERED, 12, True, "labelled"),
        (STAGGERED, 12, False, "unlabelled"),
        (STAGGERED, 12, False, "shuffled"),
    ],
)
def test_shared_columns_are_tested_with_shared_decoys(rng, spans, lookback, is_scaled, layout):
    X, series, times = shops(rng, spans, lookback, is_scaled)
    if layout == "shuffled":
        kept = rng.permutation(len(X))[: 4 * len(X) // 5]
        X, series, times = X[kept], series[kept], times[kept]
    design, order = design_of(X, series if layout == "labelled" else None)
    series, times = series[order], times[order]
    assert design.controls.tolist() == [5]
    assert design.sharing.columns.tolist() == [True, True, True, False, False, False]
    assert np.ptp(design.times - times) == 0
    copies = copies_of(design, MatchedMirror(design, 3).draw(0, None))
    for column, cells in ((0, times), (1, times), (2, 2 * times + series % 2)):
        if not is_scaled:
            decoys = copies[:, 1:, :, column]
            assert (
                decoys == decoys[np.unique(cells, True, True)[1]][np.unique(cells, True, True)[2]]
            ).all()
        assert same_partition(design.sharing.cells([column]), cells)
    first, second = (copies[(series == s) & (times >= 40) & (times < 120), :, -1] for s in (1, 2))
    if is_scaled:
        slope, offset = np.polyfit(first[:, 0, 0], second[:, 0, 0], 1)
        np.testing.assert_allclose(slope * first[..., 0] + offset, second[..., 0], atol=1e-4)
    assert np.corrcoef(copies[:, 0, -1, 0], copies[:, 1, -1, 0])[0, 1] < 0.95


@pytest.mark.parametrize("spans", [ALIGNED, [(0, 200), (10, 140), (35, 200), (90, 190)]])
def test_series_that_only_move_together_get_a_common_clock(rng, spans):
    common = autoregression(rng.standard_normal((200, 3)), 0.6) * [1, 1, 0]
    parts = [common[a:b] + 0.5 * rng.standard_normal((b - a, 3)) for a, b in spans]
    design, _ = design_of(np.concatenate([windows(part, 4) for part in parts]))
    assert not design.sharing.columns.any()
    assert np.ptp(design.times - np.concatenate([np.arange(a, b - 3) for a, b in spans])) == 0


def test_a_panel_with_nothing_in_common_shares_nothing(rng):
    values = [rng.poisson([0.1, 0.5, 3, 50], (40, 4)).cumsum(axis=0) % 5 for _ in range(60)]
    X = np.concatenate([windows(part.astype(float), 3) for part in values])
    assert design_of(X, np.repeat(np.arange(60), 38))[0].sharing is None


@pytest.mark.parametrize("n_later", [1, 30])
def test_validation_rows_share_their_decoys_too(rng, n_later):
    X, series, times = shops(rng, [(0, 160)] * 6, lookback=12)
    design, _ = design_of(X[times < 100], series[times < 100])
    rows = rng.permutation(np.flatnonzero(times > times.max() - n_later))
    later = further_rows(design, X, rows)
    assert same_partition(later.times, times[rows])
    decoys = copies_of(later, MatchedMirror(design, 3).draw(0, None), "val")[:, 1:]
    assert len(np.unique(decoys[..., 0], axis=0)) == n_later
    assert len(np.unique(decoys[..., 3], axis=0)) == len(rows)


def test_decoys_of_a_shared_column_follow_what_it_drives_in_all_series(rng):
    common = autoregression(rng.standard_normal((1500, 1)), 0.5)
    parts = [np.hstack([common, common + 2 * rng.standard_normal((1500, 1))]) for _ in range(6)]
    design, _ = design_of(np.concatenate([windows(part, 2) for part in parts]))
    copies = copies_of(design, MatchedMirror(design, 3).draw(0, None))[:, :, -1]
    links = np.corrcoef(copies[:, 0, 1], copies[:, :, 0].T)[0, 1:]
    assert links[0] > 0.4
    assert np.ptp(links) < 0.05


@pytest.mark.parametrize(
    ("lengths", "lookback", "horizon", "common"),
    [
        ([500], 90, 1, 0),
        ([400], 24, 100, 0),
        ([300], 150, 12, 0),
        ([250, 400, 330], 30, 10, 0),
        ([100] * 8, 16, 4, 0.9),
        ([30] * 20, 24, 6, 0.9),
        ([4000], 40, 5, 0),
    ],
)
def test_no_decoy_holds_its_rows_target(rng, monkeypatch, lengths, lookback, horizon, common):
    monkeypatch.setattr(base, "MAX_SAMPLE_ROWS", 3200)
    extra = lookback + horizon - 1
    disturbance, parts, futures = rng.standard_normal(max(lengths) + extra), [], []
    for length in lengths:
        noise = rng.standard_normal((length + extra, 2))
        noise[:, 0] = common * disturbance[: len(noise)] + (1 - common**2) ** 0.5 * noise[:, 0]
        parts.append(windows(autoregression(noise, 0.5)[:-horizon], lookback))
        futures.append(windows(noise[lookback:, :1], horizon)[:, :, 0])
    future = np.concatenate(futures)
    design, _ = design_of(np.concatenate(parts), horizon=horizon)
    decoys = copies_of(design, MatchedMirror(design, 4).draw(0, None))[:, 1:, :, 0]
    links = np.corrcoef(future.T, decoys.reshape(len(future), -1).T)[:horizon, horizon:]
    n_independent = max(lengths) if common else len(future)
    assert np.abs(links).max() < 4.6 / n_independent**0.5


def test_the_decoys_of_a_static_column_do_not_read_the_series_later_values(rng):
    size, noise = rng.standard_normal((2, 400, 1)), rng.standard_normal((400, 6))
    steps = np.stack([size[0] + 0 * noise, size[0] + noise], axis=2)
    X = np.concatenate([windows(part[:-1], 2) for part in steps])
    design, _ = design_of(X, np.repeat(np.arange(400), 4), is_ordered=True)
    decoys = copies_of(design, MatchedMirror(design, 8).draw(0, None))[:, 1:, 0, 0]
    assert abs(np.corrcoef(decoys.mean(axis=1), noise[:, 2:].ravel())[0, 1]) < 0.07


def test_only_the_papers_mirror_is_advised_to_use_the_matched_one(rng):
    X = windows(
        autoregression(rng.standard_normal((140, 20)) + 3 * rng.standard_normal((140, 1)), 0.9), 6
    )
    for name, mirror in MIRRORS.items():
        warnings = mirror(design_of(X)[0], 1).draw(0, None).diagnostics.warnings
        assert ('mirror="matched"' in "".join(warnings)) == (name == "paper")


def test_inputs_with_no_memory_draw_no_warning_of_lost_memory(rng):
    steps = rng.standard_normal((300, 3))
    steps[1:, 0] = steps[:-1, 1] + 0.1 * steps[1:, 0]
    design, _ = design_of(windows(steps, 2))
    assert MatchedMirror(design, 10).draw(0, None).diagnostics.warnings == ()


@pytest.mark.parametrize("seed", range(8))
def test_any_small_panel_gets_decoys_of_its_own_values(seed):
    rng = np.random.default_rng(seed)
    lookback, n_series = rng.choice([1, 2, 7, 20]), rng.choice([2, 5, 60])
    firsts = rng.integers(0, rng.choice([1, 30]), n_series)
    lengths = 50 // n_series + 1 + rng.integers(0, rng.choice([1, 3, 40]), n_series)
    X, series, times = shops(
        rng, list(zip(firsts, firsts + lengths + lookback, strict=True)), lookback
    )
    X[:, :, 4] = np.sin(series)[:, None]
    design, _ = design_of(X, series, is_ordered=bool(seed % 2), horizon=rng.choice([1, 30]))
    draw = pickle.loads(pickle.dumps(MatchedMirror(design, rng.choice([1, 3])).draw(0, None)))
    copies = copies_of(design, draw)
    later = further_rows(design, X, np.flatnonzero(times >= np.quantile(times, 0.9)))
    assert np.isfinite(draw.diagnostics.link_gap)
    for found in (copies, copies_of(later, draw, "val")):
        for column in range(len(NAMES)):
            assert np.isin(found[..., column], copies[:, 0, :, column]).all()
