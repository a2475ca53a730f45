from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp

from lightning_mirror import MirrorDataModule
from lightning_mirror.core import limits
from lightning_mirror.data.design import make_design
from lightning_mirror.frozen.first_knockoff import make_knockoff
from lightning_mirror.frozen.recipes import RECIPES
from lightning_mirror.frozen.shifts import Shifts
from lightning_mirror.mirrors import MIRRORS, base, conditioning, fit
from lightning_mirror.mirrors.arrays import Storage
from lightning_mirror.mirrors.kernel import optimise_perturbations
from lightning_mirror.mirrors.layout import Layout
from lightning_mirror.mirrors.paper import PaperMirror
from lightning_mirror.mirrors.rows import MirroredRows
from lightning_mirror.simulate import autoregression, windows


def correlated(rng, n=2000, p=8, m=2):
    across = autoregression(rng.standard_normal((p, n + m - 1)), 0.7).T
    return windows(autoregression(across, 0.6), m)


def module(X, n_decoys=1, **options):
    options["n_decoys"] = n_decoys
    return MirrorDataModule(X, np.arange(len(X)) * 1.0, val_fraction=0, **options)


def largest_swap_gap(copies, feature, other=1):
    """How much exchanging one feature with a decoy changes the joint correlation matrix."""
    swapped = copies.clone()
    swapped[:, [0, other], :, feature] = copies[:, [other, 0], :, feature]
    before, after = (torch.corrcoef(c.flatten(1).T) for c in (copies, swapped))
    return float((before - after).abs().max())


@pytest.mark.parametrize("n_decoys", [1, 3])
def test_matched_decoys_are_exchangeable_in_second_moments(rng, n_decoys):
    copies = module(correlated(rng, n=4000), n_decoys=n_decoys).mirrored()
    assert max(largest_swap_gap(copies, j, n_decoys) for j in range(8)) < 0.09
    assert torch.corrcoef(copies[:, :2, 0, 3].T)[0, 1] < 0.9


def test_paper_decoys_are_not_and_the_diagnostics_tell(rng):
    X = correlated(rng)
    paper = module(X, mirror="paper")
    assert largest_swap_gap(paper.mirrored(), 3) > 0.5
    assert "told from real" in paper.mirroring.started().draw.diagnostics.warnings[0]
    assert module(X).mirroring.started().draw.diagnostics.warnings == ()


def test_diagnostics_name_close_features_and_random_walks(rng):
    X = correlated(rng)
    X[:, :, 1] = X[:, :, 0] + 0.01 * rng.standard_normal(X.shape[:2])
    assert module(X).mirroring.started().draw.diagnostics.too_close == ("x0", "x1")
    walks = windows(rng.standard_normal((1000, 10)).cumsum(axis=0), 2)
    assert any(
        "Difference" in text for text in module(walks).mirroring.started().draw.diagnostics.warnings
    )


def test_decoys_keep_marginals_and_memory(rng):
    X = correlated(rng)
    X[:, :, 0], X[:, :, 1] = np.exp(X[:, :, 0]), X[:, :, 1] > 1
    real, decoy = module(X).mirrored().unbind(1)
    for column in range(8):
        assert torch.isin(decoy[..., column], real[..., column]).all()
        assert ks_2samp(real[:, 0, column], decoy[:, 0, column], method="asymp").statistic < 0.02
    memory = [np.corrcoef(c[1:, 0, 4], c[:-1, 0, 4])[0, 1] for c in (real, decoy)]
    assert memory[1] == pytest.approx(memory[0], abs=0.06)


def test_decoys_of_a_one_hot_set_are_one_hot(rng):
    X = correlated(rng)
    one_hot = np.eye(3)[np.digitize(X[:, :, 0], [-0.5, 0.8])]
    data = module(np.concatenate([one_hot, X[:, :, 1:]], axis=2), groups=[0, 0, 0, *range(1, 8)])
    is_on = data.mirrored()[:, 1, :, :3] > 0
    assert (is_on.sum(dim=2) == 1).all()
    np.testing.assert_allclose(is_on.float().mean((0, 1)), one_hot.mean((0, 1)), atol=0.04)


def test_decoys_follow_a_control_that_acts_through_its_levels(rng):
    month = np.arange(2400) // 20 % 12
    X = rng.standard_normal((2400, 4)) + 2 * np.cos(month / 12 * 4 * np.pi)[:, None] * [1, 0, 0, 0]
    copies = module(np.column_stack([X, month]), controls=[4]).mirrored()[:, :, 0, 0]
    means = torch.stack([copies[month == level].mean(0) for level in range(12)])
    torch.testing.assert_close(means[:, 0], means[:, 1], atol=0.2, rtol=0)


def test_separation_solves_the_entropy_condition(rng):
    layout = Layout({0: np.array([0]), 1: np.array([1, 2]), 2: np.array([3])}, 2)
    covariance = torch.as_tensor(np.corrcoef(correlated(rng, p=4).reshape(2000, -1).T))
    separation = make_knockoff(covariance, layout, 1).separation
    remainder = layout.add_(2 * covariance, separation, -1)
    assert torch.linalg.eigvalsh(remainder).min() > 0
    for block, inverse in zip(separation, layout.diagonal(remainder.inverse()), strict=True):
        torch.testing.assert_close(block.inverse(), inverse, rtol=0.05, atol=0.1)


def test_decoys_depend_on_the_seed_and_not_on_y(rng):
    X = correlated(rng, n=300)
    first, other_y = (MirrorDataModule(X, rng.random(300)) for _ in range(2))
    assert torch.equal(first.mirrored(), other_y.mirrored())
    redrawn = first.redraw(1)
    assert not torch.equal(first.mirrored(), redrawn.mirrored())
    assert redrawn.mirroring.run.mirror is first.mirroring.run.mirror
    assert torch.equal(redrawn.mirrored(), MirrorDataModule(X, rng.random(300), seed=1).mirrored())


@pytest.mark.parametrize("shape", [(200, 2, 10), (100, 3, 30), (60, 3, 40)])
def test_paper_projection_is_least_squares_or_ridge(rng, shape):
    design, n = make_design(rng.standard_normal(shape)), shape[0]
    X = design.standardised().reshape(n, -1)
    X, noise = X - X.mean(axis=0), rng.standard_normal((n, 3))
    penalty = 0.1 * n if X.shape[1] > 0.8 * n else 0
    hat = X @ np.linalg.solve(X.T @ X + penalty * np.eye(X.shape[1]), X.T)
    expected = (np.eye(n) - hat) @ (noise - noise.mean(axis=0))
    np.testing.assert_allclose(
        PaperMirror(design).project(torch.tensor(noise.T)).T, expected, atol=1e-5
    )


def test_shifts_keep_clear_of_the_row_and_within_one_series(rng):
    layout = Layout({j: np.array([j]) for j in range(5)}, 1)

    def lenders(series):
        numbers = torch.arange(len(series))
        return Shifts(series, series, 5, 1, rng).take(numbers.repeat(5, 1), layout, numbers, 0)

    distance = (lenders(np.zeros(200, int)) - torch.arange(200)) % 200
    assert 20 <= distance.min() <= distance.max() <= 180
    panel = np.repeat(np.arange(30), rng.integers(2, 9, 30))
    for lender in panel[lenders(panel).numpy()]:
        assert (lender != panel).all()
        assert all(len(set(lender[panel == series])) == 1 for series in range(30))


@pytest.mark.parametrize("mirror", ["matched", "paper"])
def test_a_long_series_is_fitted_on_a_sample_and_mirrored_on_demand(rng, monkeypatch, mirror):
    monkeypatch.setattr(base, "MAX_SAMPLE_ROWS", 1600)
    monkeypatch.setattr(Storage, "CACHE_VALUES", 0)
    data = module(correlated(rng, n=6000), mirror=mirror)
    whole, some = data.mirrored(), rng.permutation(6000)[:37]
    assert len(data.mirroring.run.mirror.sample) == 1600
    assert torch.equal(data.mirrored(some), whole[some])
    assert len(whole[:, 1].flatten(1).unique(dim=0)) > 5900
    assert (largest_swap_gap(whole, 3) < 0.12) == (mirror == "matched")


def test_a_wide_design_is_cut_into_parts_that_keep_twins_together(rng, monkeypatch):
    monkeypatch.setattr(fit, "DENSE_LIMIT", 50)
    monkeypatch.setattr(conditioning, "PART_SIZE", 30)
    X = rng.standard_normal((3000, 100)) + rng.standard_normal((3000, 1))
    X[:, 99] = X[:, 0] + 0.3 * rng.standard_normal(3000)
    data = module(X)
    copies = data.mirrored()
    assert len(data.mirroring.run.mirror.parts) >= 3
    assert max(largest_swap_gap(copies, j) for j in (0, 50, 99)) < 0.1


def test_a_wide_design_keeps_the_correlation_of_twins(rng):
    X = rng.standard_normal((300, 2, 200))
    X[:, :, 1] = X[:, :, 0] + 0.2 * rng.standard_normal((300, 2))
    copies = module(X).mirrored()[:, :, 0]
    assert np.corrcoef(copies[:, 0, 0], copies[:, 1, 1])[0, 1] > 0.93
    assert abs(np.corrcoef(copies[:, 0, 50], copies[:, 1, 50])[0, 1]) < 0.5


@contextmanager
def torch_setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
        assert read() == value
    finally:
        write(before)


SETTINGS = {
    "float64": (torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": (torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "matmul": (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
}


@pytest.mark.parametrize("version", RECIPES)
@pytest.mark.parametrize("name", MIRRORS)
def test_decoys_do_not_depend_on_the_scripts_numeric_settings(rng, name, version):
    X = correlated(rng, n=300, m=4)
    X[:, :, 0] = X[:, :, 0] > 1
    design, numbers = make_design(X), torch.arange(300)

    def outcome():
        draw = RECIPES[version].mirror(name, design, 2).draw(0, optimise_perturbations)
        copies = MirroredRows(design, draw, "val").copies(numbers)
        return copies.dtype, copies.numpy().tobytes(), draw.curve, draw.diagnostics

    expected = outcome()
    contexts = [torch_setting(*setting) for setting in SETTINGS.values()]
    for context in (*contexts, torch.autocast("cpu"), torch.device("meta")):
        with context:
            assert outcome() == expected


def test_only_a_mirror_that_holds_all_its_decoys_is_refused_for_their_memory(rng, monkeypatch):
    # 8,000 rows of 210 columns by 96 steps were measured to peak at 4.4 GB.
    assert 4.4e9 < limits.mirror_bytes(8000, 210 * 96, n_decoys=12) < 8e9
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e9)
    design = make_design(correlated(rng))
    assert MIRRORS["matched"](design, 500).n_decoys == 500
    with pytest.raises(ValueError, match="n_decoys=500, would need about"):
        PaperMirror(design, 500)
