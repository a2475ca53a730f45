import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from lightning_mirror import GroupGaussianMirror, MirrorWarning, check_fdr, select_features
from lightning_mirror.linear import statistics
from lightning_mirror.linear.regression import Regression
from lightning_mirror.linear.screening import group_lasso
from lightning_mirror.linear.whitening import Autoregression, fit_autoregression
from lightning_mirror.simulate import autoregression, linear_design, plant, windows

from .helpers import assert_fdr_held, assert_finds_the_drivers, easy_problem

BLOCKS = [slice(1, 4), slice(4, 5), slice(5, 10)]


def selection(X, y, fdr=0.2, **options):
    return GroupGaussianMirror(fdr, holdout=False, **options).fit(X, y).selection_


def residual(of, on):
    return of - on @ np.linalg.lstsq(on, of, rcond=None)[0]


@pytest.fixture
def regression_data(rng):
    X = np.column_stack(
        [np.ones(300), rng.standard_normal((300, 11)) + rng.standard_normal((300, 1))]
    )
    return X, X[:, 1:4].sum(axis=1) + rng.standard_normal(300)


@pytest.mark.parametrize("block", BLOCKS)
def test_fast_path_equals_algorithm_1(rng, regression_data, block):
    X, y = regression_data
    own, others = X[:, block], np.delete(X, block, axis=1)
    R = residual(own, others)
    Q = residual(rng.standard_normal(own.shape), np.hstack([others, R]))
    Z = Q @ np.linalg.inv(linalg.sqrtm(Q.T @ Q))
    noise = Z @ linalg.sqrtm(R.T @ R)
    literal = np.linalg.lstsq(np.hstack([own + noise, own - noise, others]), y, rcond=None)[0]
    regression = Regression(X, y)
    fast = statistics.mirror_coefficients(regression, block, Z.T @ regression.residuals)
    np.testing.assert_allclose(np.concatenate(fast), literal[: 2 * own.shape[1]], atol=1e-10)


def test_one_column_is_the_scalar_gaussian_mirror(rng, regression_data):
    X, y = regression_data
    x, others, z = X[:, 4], np.delete(X, 4, axis=1), residual(rng.standard_normal(300), X)
    c = np.linalg.norm(residual(x, others)) / np.linalg.norm(residual(z, others))
    literal = np.linalg.lstsq(np.column_stack([x + c * z, x - c * z, others]), y, rcond=None)[0]
    regression = Regression(X, y)
    product = np.array([z @ regression.residuals / np.linalg.norm(z)])
    np.testing.assert_allclose(
        np.ravel(statistics.mirror_coefficients(regression, BLOCKS[1], product)), literal[:2]
    )


def test_drawn_products_are_distributed_as_explicit_ones(rng, regression_data):
    from scipy.stats import ks_2samp

    X, y = (part[:18] for part in regression_data)
    regression = Regression(X, y)
    bases = (linalg.polar(residual(rng.standard_normal((18, 3)), X))[0] for _ in range(1500))
    explicit = [np.linalg.norm(Z.T @ regression.residuals) for Z in bases]
    drawn = [
        np.linalg.norm(statistics.drawn_noise_products(regression, 3, rng)) for _ in range(1500)
    ]
    assert ks_2samp(explicit, drawn).pvalue > 0.01


def test_f_tests_and_the_sandwich_agree_with_statsmodels(regression_data):
    X, y = regression_data
    regression, model = Regression(X, y), sm.OLS(y, X)
    values, p_values = statistics.f_tests(regression, BLOCKS, None)
    robust = statistics.sandwich(regression, BLOCKS, correction=1)
    robust_values = statistics.f_tests(regression, BLOCKS, robust)[0]
    for number, block in enumerate(BLOCKS):
        plain, hc2 = (
            model.fit(cov_type=kind).f_test(np.eye(12)[block]) for kind in ("nonrobust", "HC2")
        )
        assert (values[number], p_values[number]) == pytest.approx((plain.fvalue, plain.pvalue))
        assert robust_values[number] == pytest.approx(hc2.fvalue)


def test_gls_is_ols_on_whitened_data_and_agrees_with_statsmodels(regression_data):
    X, y = regression_data
    covariance = linalg.toeplitz(0.6 ** np.arange(300))
    result = selection(X[:, 1:], y, noise="gls", covariance=covariance, method="f_test")
    expected = sm.GLS(y, X, sigma=covariance).fit()
    np.testing.assert_allclose(result.statistics, expected.tvalues[1:] ** 2)
    np.testing.assert_allclose(result.effects[:, 0], expected.params[1:] * X[:, 1:].std(axis=0))

    # The whitened intercept is a control. A constant is orthogonal to nothing here, so the rows
    # are doubled with opposite signs, which leaves the plain fit's own intercept with no part.
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([y, X]))
    both = np.vstack([white, -white])
    plain = selection(both[:, 1:], both[:, 0], noise="ols", controls=[0])
    np.testing.assert_allclose(plain.effects[:, 0] / both[:, 2:].std(axis=0), expected.params[1:])


def test_autoregressive_whitening_is_exact_and_restarts_in_each_series():
    from statsmodels.tsa.arima_process import arma_acf

    correlations = arma_acf([1, -0.5, -0.3], [1], 8)
    process = Autoregression.from_correlations(correlations[1:3])
    whitener = process.whiten(np.eye(13), np.repeat([0, 1], [8, 5]))
    covariance = linalg.block_diag(linalg.toeplitz(correlations), linalg.toeplitz(correlations[:5]))
    np.testing.assert_allclose(whitener @ covariance @ whitener.T, np.eye(13), atol=1e-10)


def test_autocorrelation_is_not_understated_with_many_columns(rng):
    fitted, naive = [], []
    for _ in range(8):
        noise = autoregression(rng.standard_normal(800), 0.6)
        regression = Regression(rng.standard_normal((800, 440)), noise)
        fitted.append(fit_autoregression(regression, np.zeros(800, int), rng).partials[0])
        naive.append(np.corrcoef(regression.residuals[1:], regression.residuals[:-1])[0, 1])
    assert np.mean(fitted) == pytest.approx(0.6, abs=0.06)
    assert np.mean(naive) < 0.35


def stormy_results(rng, planted_noise, **options):
    storms = np.exp(0.7 * autoregression(rng.standard_normal((801, 1)), 0.9))
    X = windows(autoregression(rng.standard_normal((801, 36)), 0.7) * storms, 2)
    problems = [plant(X, response="linear", noise=planted_noise, seed=seed) for seed in range(40)]
    return [
        (selection(X, y, random_state=s, **options).mask, t) for s, (X, y, t) in enumerate(problems)
    ]


@pytest.mark.parametrize("method", ["mirror", "f_test"])
@pytest.mark.parametrize("noise", ["independent", "ar1", "scaled", "ar1_scaled"])
def test_the_default_holds_the_fdr_under_real_noise(rng, noise, method):
    assert_fdr_held(stormy_results(rng, noise, method=method), 0.2, 0.7)


def test_the_plain_version_does_not(rng):
    with pytest.raises(AssertionError, match="above the level"):
        assert_fdr_held(stormy_results(rng, "ar1_scaled", noise="ols"), 0.2, 0.7)


def test_heavy_tailed_noise(rng):
    results = []
    for seed in range(40):
        X, truth = rng.standard_normal((400, 2, 30)), np.arange(30) < 10
        y = 0.5 * X[:, 0, truth].sum(axis=1) + rng.standard_t(2.5, 400)
        results.append((selection(X, y, random_state=seed).mask, truth))
    assert_fdr_held(results, 0.2, 0.9)


def test_the_f_test_has_no_floor(rng):
    X = rng.standard_normal((300, 20))
    y = X[:, 3] + rng.standard_normal(300)
    assert "f_test" in str(selection(X, y, 0.05, n_decoys=1))
    assert selection(X, y, 0.05, method="f_test").names == ["x3"]


def test_a_wide_design_is_screened():
    results = []
    for seed in range(12):
        X, y, truth = linear_design(n=700, p=300, m=3, n_true=10, kind="block", seed=seed)
        result = selection(X, y, random_state=seed)
        assert result.settings["screened"]
        results.append((result.mask, truth))
    assert_fdr_held(results, 0.2, 0.9)


def test_the_screen_meets_the_group_lassos_optimality_conditions(rng):
    from scipy.stats import chi2

    X = np.linalg.qr(rng.standard_normal((200, 30)))[0] * np.sqrt(200)
    y = X[:, :6] @ rng.standard_normal(6) + rng.standard_normal(200)
    y /= y.std()
    norms = group_lasso(X, y, [slice(start, start + 3) for start in range(0, 30, 3)])
    # With orthogonal groups the solution is the soft-thresholded least-squares fit.
    slopes = (X.T @ y / 200).reshape(10, 3)
    sizes = np.linalg.norm(slopes, axis=1)
    spread = np.sqrt(np.mean((y - X @ (slopes * (norms / sizes)[:, None]).ravel()) ** 2))
    expected = np.maximum(sizes - spread * np.sqrt(chi2.isf(0.1, 3) / 200), 0)
    np.testing.assert_allclose(norms, expected, atol=0.01)


def test_a_custom_screener_sees_the_first_rows_and_a_full_budget_warns():
    X, y = easy_problem(p=60)

    def keep_eight(values, target, features):
        assert (values.shape, len(target), features[:4].tolist()) == ((195, 180), 195, [0, 0, 0, 1])
        return np.arange(60) < 8

    result = selection(X, y, screen=keep_eight)
    assert_finds_the_drivers(result)
    assert not result.statistics[8:].any()
    with pytest.warns(MirrorWarning, match="filled its budget"):
        assert selection(X, y, screen=lambda *_: np.arange(60)).diagnostics.warnings
    with pytest.raises(ValueError, match="screener must return"):
        selection(X, y, screen=lambda *_: [0.5])
    assert selection(X, y, screen=lambda *_: []).names == []


@pytest.mark.parametrize("noise", ["robust", "ols", "gls"])
def test_units_and_collinearity_within_groups_do_not_matter(rng, noise):
    X, y = easy_problem(m=1)
    X, one_hot = X[:, 0], np.eye(3)[rng.integers(3, size=400)]
    X, y = np.column_stack([X, 2 * X[:, 0], one_hot]), y + 2 * one_hot[:, 0]
    groups = [*range(12), 0, 12, 12, 12]
    plain = selection(X, y, groups=groups, noise=noise)
    assert plain.mask[[0, 1, 2, 3, 4, 5, 12]].all()
    assert plain.notes == ()
    rescaled = selection(
        (X + 3) * 10.0 ** rng.integers(-6, 10, 16), y * 1e-5, groups=groups, noise=noise
    )
    np.testing.assert_allclose(rescaled.statistics, plain.statistics, rtol=1e-6)


def test_collinearity_between_features_is_named(rng):
    X, y = easy_problem(m=1)
    frame = pd.DataFrame(X[:, 0]).add_prefix("x")
    frame = frame.assign(total=frame.x8 + frame.x9, flat=1e9, copy=frame.x0)
    frame[["a", "b"]] = np.eye(2)[rng.integers(2, size=400)]
    frame[["u", "v", "w"]] = np.eye(3)[rng.integers(3, size=400)]
    with pytest.warns(MirrorWarning):
        result = selection(frame, y)
    for part in (
        "'flat'",
        "'copy' duplicates 'x0'",
        "'b' duplicates",
        "--group x8 x9 total)",
        "--group u v w)",
    ):
        assert part in " ".join(result.notes)
    assert_finds_the_drivers(result)


def test_exact_fits_and_bad_options():
    X, _ = easy_problem()
    assert_finds_the_drivers(selection(X, X[:, -1, :6].sum(axis=1)))
    for options, message in (
        ({"covariance": -np.eye(400)}, "positive definite"),
        ({"covariance": np.ones(3)}, "one a row"),
        ({"noise": "white"}, "'robust', 'ols', 'gls'"),
        ({"controls": list(range(12))}, "nothing to test"),
    ):
        with pytest.raises(ValueError, match=message):
            selection(*easy_problem(), **options)
    with pytest.raises(ValueError, match="has no option 'mirror'"):
        select_features(*easy_problem(), model="linear", mirror="paper")


def test_in_a_pipeline_with_names_and_controls():
    X, y = easy_problem(m=1)
    frame = pd.DataFrame(X[:, 0], columns=list("abcdefghijkl"))
    selector = GroupGaussianMirror(0.01, method="f_test", controls=["l"])
    pipeline = make_pipeline(selector, LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(frame, y).score(frame, y) > 0.9
    assert list(selector.get_feature_names_out()) == list("abcdefl")
    assert selector.get_support(indices=True).tolist() == [0, 1, 2, 3, 4, 5, 11]
    sequences = GroupGaussianMirror(0.01, method="f_test").fit_transform(*easy_problem())
    assert sequences.shape == (400, 3, 6)


def test_the_front_agrees_with_the_estimator_and_combines_runs():
    X, y = easy_problem()
    estimator = GroupGaussianMirror(0.2, random_state=5).fit(X, y)
    assert select_features(X, y, model="linear", fdr=0.2, seed=5) == estimator.selection_
    assert_finds_the_drivers(select_features(X, y, model="linear", fdr=0.2, n_runs=5))
    result = check_fdr(easy_problem(n=800, p=30)[0], model="linear", fdr=0.2)
    assert result.holds
    assert result.power > 0.9


def test_torch_is_not_imported():
    script = (
        "import sys, lightning_mirror as lm\n"
        "X, y, _ = lm.simulate.linear_design(200, 10, 2, n_true=5)\n"
        "lm.GroupGaussianMirror().fit(X, y).selection_.plot()\n"
        "lm.select_features(X, y, model='linear')\n"
        "sys.exit(bool({'torch', 'lightning'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks([GroupGaussianMirror(), GroupGaussianMirror(0.5, method="f_test")])
def test_estimator_checks(estimator, check):
    check(estimator)
