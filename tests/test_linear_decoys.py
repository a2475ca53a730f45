"""Several decoys on the linear path, and its check for curves."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from lightning_mirror import GroupGaussianMirror, MirrorWarning, Selection, select_features
from lightning_mirror.data.design import make_design
from lightning_mirror.linear.options import Options
from lightning_mirror.linear.procedure import LinearFit
from lightning_mirror.simulate import autoregression, windows

from .helpers import assert_fdr_held


def fitted(X, y, seed=0, **options):
    return LinearFit(make_design(X), y, Options(**options)).evidence(seed)


def is_called_curved(selection):
    return any("straight-line" in message for message in selection.diagnostics.warnings)


def neighbours(rng, n=1500, p=6):
    """Skewed series that move together, as concentrations of gases do."""
    shocks = rng.standard_normal((n, p)) + 1.5 * rng.standard_normal((n, 1))
    return np.exp(0.4 * autoregression(shocks, 0.8))


@pytest.mark.parametrize(("width", "level"), [(1, 0.1), (4, 0.1), (64, 0.1), (200, 0.1), (9, 0.01)])
def test_the_default_selects_a_lone_driver(rng, width, level):
    X = rng.standard_normal((500, width))
    assert select_features(X, X[:, 0] + rng.random(500), model="linear", fdr=level).names[0] == "x0"


def test_e_values_select_a_lone_driver_too(rng):
    X = rng.standard_normal((300, 5))
    options = {"model": "linear", "n_runs": 4, "combine": "e_values"}
    assert select_features(X, X[:, 2] + rng.random(300), **options).names == ["x2"]


def test_auto_is_one_decoy_for_the_papers_recipes_and_the_f_test(rng):
    X, y = rng.standard_normal((100, 12)), rng.standard_normal(100)
    for options in ({"noise": "ols"}, {"noise": "gls"}, {"method": "f_test"}):
        assert fitted(X, y, **options) == fitted(X, y, n_decoys=1, **options)
        assert fitted(X, y, **options).n_decoys == 1
    for count, message in ((0, "at least 1"), ("many", "'auto' or a number"), (10**6, "at most")):
        with pytest.raises(ValueError, match=message):
            fitted(X, y, n_decoys=count)


def test_one_decoy_gives_the_result_of_the_first_release():
    from .stored.release_runs import linear_problem

    stored = Selection.load(Path(__file__).parent / "stored" / "release" / "linear_selected.json")
    options = {"controls": [11], "random_state": stored.settings["seed"]}
    estimator = GroupGaussianMirror(stored.fdr, n_decoys=1, **options)
    result = estimator.fit(*linear_problem()).selection_
    for field in ("statistics", "q_values", "effects"):
        np.testing.assert_allclose(getattr(result, field), getattr(stored, field), rtol=1e-9)


@pytest.mark.parametrize("noise", ["robust", "ols"])
def test_a_null_feature_wins_as_often_as_each_of_its_decoys(rng, noise):
    signs = []
    for seed in range(30):
        X = rng.standard_normal((300, 2, 40))
        signs += list(fitted(X, rng.standard_normal(300), seed, noise=noise, n_decoys=4).statistics)
    assert np.mean(np.array(signs) > 0) == pytest.approx(0.2, abs=3 * np.sqrt(0.16 / 1200))


@pytest.mark.parametrize("n_true", [0, 1, 3])
def test_the_fdr_holds_with_few_drivers_and_awkward_noise(rng, n_true):
    results, truth = [], np.arange(8) < n_true
    for seed in range(80):
        X = windows(neighbours(rng, 501, 8), 2)
        noise = autoregression(rng.standard_t(4, 500), 0.6) * X[:, 1].mean(axis=1)
        results.append((fitted(X, 2 * X[:, 1, truth].sum(axis=1) + noise, seed).mask, truth))
    assert_fdr_held(results, 0.1, 0.8 if n_true else 0.0)


def test_a_rare_event_among_the_inputs_does_not_block_a_lone_driver(rng):
    X = np.column_stack([rng.standard_normal(400), np.eye(400)[:, [5, 90, 200, 310]]])
    fit = LinearFit(make_design(X), 0.4 * X[:, 0] + rng.standard_normal(400), Options())
    assert all(fit.evidence(seed).mask[0] for seed in range(20))


def test_too_few_features_for_the_floor_is_said_before_the_fit(rng, monkeypatch):
    X = rng.standard_normal((100, 4))
    monkeypatch.setattr("lightning_mirror.linear.procedure.design_matrix", None)
    with pytest.warns(MirrorWarning, match="at least 10 features"), pytest.raises(TypeError):
        select_features(X, X[:, 0], model="linear", n_decoys=1)
    monkeypatch.undo()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        select_features(X, X[:, 0], model="linear", n_decoys=1, method="f_test")


@pytest.mark.parametrize("curve", [np.tanh, np.abs, lambda x: np.maximum(x, 0), np.cos])
@pytest.mark.parametrize("lags", [[3], [0, 1, 2, 3, 4]])
def test_a_curved_effect_draws_the_warning(rng, curve, lags):
    X = windows(neighbours(rng), 6)
    driver = X[:, lags, 2].mean(axis=1)
    signal = curve(2 * (driver - np.median(driver)) / driver.std())
    with pytest.warns(MirrorWarning, match="straight-line.*'x2'.*gru"):
        select_features(X, signal / signal.std() + rng.standard_normal(len(X)), model="linear")


def test_a_curved_control_draws_it_too(rng):
    X = neighbours(rng)
    y = np.cos(3 * X[:, 0]) + rng.standard_normal(len(X))
    assert is_called_curved(select_features(X, y, model="linear", controls=[0]))


@pytest.mark.parametrize("kind", ["heavy", "skewed", "unequal", "slow"])
def test_a_linear_target_seldom_does(rng, kind):
    alarms = 0
    for _ in range(20):
        X = windows(neighbours(rng, 802), 3)
        noise = {
            "heavy": rng.standard_t(2.5, 800),
            "skewed": rng.exponential(size=800) - 1,
            "unequal": rng.standard_normal(800) * X[:, -1, 0] ** 2,
            "slow": autoregression(rng.standard_normal(800), 0.95),
        }[kind]
        alarms += is_called_curved(fitted(X, X[:, -1, 0] - X[:, 0, 1] + noise))
    assert alarms <= 1


def test_exact_fits_and_curves_that_are_inputs_do_not(rng):
    X = neighbours(rng)
    assert not is_called_curved(fitted(X, X[:, 0] - X[:, 1]))
    X = np.column_stack([X, np.maximum(X[:, 0], np.median(X[:, 0]))])
    assert not is_called_curved(fitted(X, 3 * X[:, -1] + rng.standard_normal(len(X))))


@pytest.mark.parametrize(
    ("apart", "noise", "memory"),
    [(1, 1, 0.6), (1, 1, 0), (0.03, 1, 0.6), (1e-4, 1, 0.6), (1, 1e-4, 0.6)],
)
def test_single_precision_changes_no_result(rng, monkeypatch, apart, noise, memory):
    X = rng.standard_normal((500, 3, 1)) + apart * rng.standard_normal((500, 3, 12))
    y = X[:, -1, :3].sum(axis=1) + noise * autoregression(rng.standard_normal(500), memory)
    exact = select_features(X, y, model="linear")
    for module in ("regression", "holdout"):
        monkeypatch.setattr(f"lightning_mirror.linear.{module}.MIN_VALUES_IN_SINGLE", 0)
    quick = select_features(X, y, model="linear")
    assert quick.names == exact.names
    np.testing.assert_allclose(quick.statistics, exact.statistics, rtol=1e-3, atol=1e-3)
    assert quick.holdout.all_inputs == pytest.approx(exact.holdout.all_inputs, rel=1e-3)
