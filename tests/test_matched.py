"""The matched mirror: its algebra, its donors and awkward columns."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_mirror.data.design import make_design
from lightning_mirror.mirrors.arrays import Storage
from lightning_mirror.mirrors.donors import Donors
from lightning_mirror.mirrors.kernel import Refined, optimise_perturbations
from lightning_mirror.mirrors.knockoff import make_knockoff
from lightning_mirror.mirrors.layout import Layout
from lightning_mirror.mirrors.matched import MatchedMirror
from lightning_mirror.mirrors.rows import MirroredRows
from lightning_mirror.simulate import autoregression, windows


def correlated(rng, n=2000, p=6, m=4):
    across = autoregression(rng.standard_normal((p, n + m - 1)), 0.7).T
    return windows(autoregression(across, 0.6), m)


def mirrored(design, n_decoys=3, refine=optimise_perturbations):
    draw = MatchedMirror(design, n_decoys).draw(0, refine)
    return all_copies(design, draw, "train", is_sample=True), draw


def all_copies(design, draw, purpose="val", is_sample=False):
    return MirroredRows(design, draw, purpose, is_sample).copies(torch.arange(len(design))).numpy()


def other_rows(design, X):
    return replace(design, windows=X, rows=np.arange(len(X)), series=np.zeros(len(X), int))


def correlation(first, second):
    return np.corrcoef(first, second)[0, 1]


def donors(lengths, rng, n_features=5, n_sets=4):
    series = np.repeat(np.arange(len(lengths)), lengths)
    shifts = Donors(
        make_design(rng.random((len(series), n_features)), series=series), None, n_sets, rng
    )
    return series, shifts(torch.arange(len(series))).flatten(1).numpy().T


@pytest.mark.parametrize("n_decoys", [1, 10])
def test_the_knockoff_has_maximum_entropy_and_the_right_noise(rng, n_decoys):
    layout = Layout({0: np.array([0]), 1: np.array([1, 2]), 2: np.array([3])}, 2)
    sigma = torch.as_tensor(np.corrcoef(correlated(rng, p=4, m=2).reshape(2000, -1).T))
    knockoff = make_knockoff(sigma.clone(), layout, n_decoys)
    s, root, turn = (
        torch.block_diag(*(block for batch in blocks for block in batch))
        for blocks in (knockoff.separation, knockoff.root, knockoff.rotation)
    )
    is_own = layout.owner[:, None] == layout.owner

    def entropy(s):
        remainder = (n_decoys + 1) * sigma - n_decoys * s
        if torch.linalg.eigvalsh(remainder).min() <= 0:
            return -np.inf
        return (n_decoys * s.logdet() + remainder.logdet()) / (n_decoys + 1) / len(s)

    best, length = 0.5 * s, 1.0
    for _ in range(300):
        slope = (best.inverse() - ((n_decoys + 1) * sigma - n_decoys * best).inverse()) * is_own
        trial = best + length * best @ slope @ best
        best, length = (
            (trial, 1.2 * length) if entropy(trial) > entropy(best) else (best, length / 2)
        )
    assert entropy(best) - 0.02 < entropy(s) <= entropy(best) + 1e-6
    noise = root @ knockoff.mixing.double() @ turn
    expected = (1 + 1 / n_decoys) * s - s @ sigma.inverse() @ s
    torch.testing.assert_close(noise @ noise.T, expected, atol=1e-5, rtol=0)


def test_many_decoys_of_an_unrelated_feature_are_unrelated_to_it(rng):
    copies, _ = mirrored(make_design(rng.standard_normal((3000, 2, 4))), n_decoys=10)
    assert np.abs(np.corrcoef(copies[:, :, 0, 0].T) - np.eye(11)).max() < 0.12


def test_new_rows_are_exchangeable_too_and_keep_the_real_copy_exact(rng):
    design = make_design(correlated(rng, n=6000, m=2))
    _, draw = mirrored(design.subset(slice(3000)))
    later = design.subset(slice(3000, None))
    copies = all_copies(later, draw)
    assert np.array_equal(copies[:, 0], later.standardised().astype(np.float32))
    swapped = copies.copy()
    swapped[:, [0, 2], :, 3] = copies[:, [2, 0], :, 3]
    before, after = (np.corrcoef(c.reshape(3000, -1).T) for c in (copies, swapped))
    assert np.abs(before - after).max() < 0.1


@pytest.mark.parametrize("room", [0, 500 * 4 * 6])
@pytest.mark.parametrize("is_sample", [False, True])
def test_rows_that_are_not_kept_get_the_same_decoys_in_any_batch(rng, monkeypatch, room, is_sample):
    design = make_design(correlated(rng, n=500))
    kept = all_copies(design, draw := mirrored(design)[1], is_sample=is_sample)
    monkeypatch.setattr(Storage, "CACHE_VALUES", room)
    rows = MirroredRows(design, draw, "val", is_sample)
    whole = rows.copies(torch.arange(500))
    assert np.mean(whole.numpy() == kept) > 0.99
    for size in (0, 1, 37, 300):
        some = torch.as_tensor(rng.permutation(500)[:size])
        assert torch.equal(rows.copies(some), whole[some])


def test_a_rows_decoys_do_not_read_other_rows(rng):
    X = correlated(rng, n=600)
    design = make_design(X)
    _, draw = mirrored(design)
    first, second = (
        all_copies(other_rows(design, np.concatenate([X[:50], rest])), draw)
        for rest in (X[50:100], -X[300:350])
    )
    assert np.array_equal(first[:50], second[:50])


def test_the_perturbations_multiply_the_noise(rng):
    def silence_the_first(real, centre, noise, layout, rng):
        return Refined({j: torch.eye(4).double() * (j > 0) for j in layout.features}, {})

    design = make_design(correlated(rng, n=500))
    plain, silenced = (mirrored(design, refine=refine)[0] for refine in (None, silence_the_first))
    assert np.array_equal(silenced[:, 1, :, 0], silenced[:, 2, :, 0])
    assert np.array_equal(silenced[..., 1:], plain[..., 1:])


@pytest.mark.parametrize(
    "lengths", [[3000, 20, 1], [1] * 1000, [1500] + [1] * 2000, [3] + [1] * 999, [20] * 120]
)
def test_no_row_lends_over_and_over_or_to_itself(rng, lengths):
    series, sources = donors(lengths, rng)
    for source in sources:
        assert np.bincount(source).max() <= 4
        assert len(np.unique(source)) > 0.6 * len(series)
    assert np.mean(sources == np.arange(len(series))) < 1e-3
    if lengths[0] > 1000:
        assert np.mean(np.diff(sources[:, : lengths[0]]) == 1) > 0.99, "memory is kept"


def test_a_series_borrows_from_one_other_and_all_shift_alike(rng):
    series, sources = donors([20] * 30, rng)
    for source in sources.reshape(-1, 30, 20):
        assert (series[source] == series[source[:, :1]]).all()
        assert (series[source[:, 0]] != np.arange(30)).all()
        assert (source % 20 == source[0] % 20).all()


def test_the_shifts_of_one_feature_lie_a_long_window_apart(rng):
    _, sources = donors([3500], rng, n_features=20, n_sets=11)
    offsets = np.sort(sources[:, 0].reshape(11, 20), axis=0)
    assert len(np.unique(offsets)) == 220
    assert np.diff(offsets, axis=0, prepend=0, append=3500).min() > 96


def test_steps_that_repeat_or_are_constant_do_so_in_the_decoys(rng):
    X = correlated(rng, m=6)
    X[:, :, 0] = X[:, -1:, 0]
    X[:, 3:, 1], X[:, :2, 2], X[:, :2, 3] = X[:, 3:4, 1], X[:, 2:3, 2], 7
    copies, draw = mirrored(design := make_design(X))
    for found in (copies, all_copies(design, draw)):
        for steps in (found[..., 0], found[:, :, 3:, 1], found[:, :, :3, 2]):
            assert (steps == steps[:, :, :1]).all()
            assert 0.1 < correlation(steps[:, 0, 0], steps[:, 1, 0]) < 0.9
        assert len(np.unique(found[:, :, :2, 3])) == 1
    links = [correlation(copies[:, copy, 0, 0], copies[:, 0, -1, 1]) for copy in range(4)]
    assert np.ptp(links) < 0.07
    assert (draw.diagnostics.warnings, draw.diagnostics.too_close) == ((), ())
    assert np.isfinite(draw.curve).all()


def panel(rng, n_series, length):
    """Column 0 is static and sets the level of column 1; column 2 is a static flag."""
    X = np.stack([correlated(rng, n=length, p=4, m=2) for _ in range(n_series)])
    X[..., 0] = rng.standard_normal((n_series, 1, 1))
    X[..., 1] += 0.7 * X[..., 0]
    X[..., 2] = np.arange(n_series)[:, None, None] % 2
    return make_design(X.reshape(-1, 2, 4), series=np.repeat(np.arange(n_series), length))


@pytest.mark.parametrize("n_series", [2, 5, 200])
def test_a_static_column_of_a_panel_has_static_decoys(rng, n_series):
    design = panel(rng, n_series, 30)
    is_early = np.arange(len(design)) % 30 < 25
    copies, draw = mirrored(design.subset(is_early))
    early = copies.reshape(n_series, 25, 4, 2, 4)
    later = all_copies(design.subset(~is_early), draw).reshape(n_series, 5, 4, 2, 4)
    new = all_copies(other_rows(design, panel(rng, 9, 30).windows), draw).reshape(9, 30, 4, 2, 4)
    for found, first in ((early, early), (later, early), (new, new)):
        assert (found[..., [0, 2]] == first[:, :1, :, :1][..., [0, 2]]).all()
    assert np.isin(copies[..., 2], copies[:, 0, :, 2]).all()
    if n_series == 200:
        links = [correlation(copies[:, copy, 0, 0], copies[:, 0, 0, 1]) for copy in range(4)]
        assert np.ptp(links) < 0.06
        assert abs(correlation(copies[:, 0, 0, 2], copies[:, 1, 0, 2])) < 0.5
        assert draw.diagnostics.warnings == ()


def test_decoys_of_a_code_follow_the_other_features_level_by_level(rng):
    X = correlated(rng, n=4000, m=2)
    X[..., 0] = np.array([3, 0, 4, 1, 2])[np.digitize(X[..., 0], [-1, -0.3, 0.3, 1])]

    def gap(design):
        copies, _ = mirrored(design)
        codes, other = copies[:, :, -1, 0], copies[:, 0, -1, 1]
        assert np.isin(codes, codes[:, 0]).all()
        means = [[other[c == level].mean() for level in np.unique(codes)] for c in codes.T]
        return np.ptp(means, axis=0).max()

    plain = make_design(X)
    assert gap(replace(plain, codes=np.arange(6) == 0)) < 0.2 < 0.5 < gap(plain)


def test_steady_features_are_not_rescaled_by_their_own_size(rng):
    """Their sizes correlate only because they do, and following them would cost memory."""
    X = windows(autoregression(autoregression(rng.standard_normal((6, 3000)), 0.9).T, 0.6), 2)
    stormy = X * np.exp(autoregression(rng.standard_normal((len(X), 1, 1)), 0.9))
    scales = [MatchedMirror(make_design(x), 1).solved.scale for x in (X, stormy)]
    assert scales[0].std(dim=0).max() < 0.05 < 0.3 < scales[1].std(dim=0).min()


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
@pytest.mark.parametrize("seed", range(30))
def test_any_small_design_gets_decoys_of_its_own_values(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.choice([50, 61, 200]), rng.choice([1, 2, 9]), rng.choice([1, 2, 5, 12])
    series = np.sort(rng.integers(0, rng.choice([1, 3, 20, 500]), n))
    X = rng.standard_normal((n, m, p))
    kinds = [
        lambda x: x > 1,
        lambda x: np.exp(6 * x),
        lambda x: x[:, :1],
        lambda x: np.round(2 * x),
        lambda x: np.sin(series)[:, None],
        lambda x: X[..., 0] + X[..., -1],
        lambda x: x == x.max(),
        lambda x: 0 * x,
    ]
    for column in range(1, p):
        X[..., column] = kinds[rng.integers(len(kinds))](X[..., column])
    groups = rng.integers(0, p, p) if seed % 3 == 0 else None
    design = make_design(
        X, series=series, groups=groups, controls=[1] if p > 2 and seed % 2 else None
    )
    design = replace(design, codes=rng.random(p) < 0.3)
    copies, draw = mirrored(design, rng.choice([1, 2, 10]))
    assert np.isfinite([*np.ravel(draw.curve), draw.diagnostics.link_gap]).all()
    for found in (copies, all_copies(design.subset(slice(7)), pickle.loads(pickle.dumps(draw)))):
        for column in range(p):
            assert np.isin(found[..., column], copies[:, 0, :, column]).all()
