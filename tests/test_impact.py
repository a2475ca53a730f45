"""Impact, curves and held-out errors, against values that are known in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression, Ridge

from lightning_mirror import Selection, lag_windows, select_features
from lightning_mirror.attribution import impact
from lightning_mirror.data.design import make_design
from lightning_mirror.data.overview import describe, merged
from lightning_mirror.linear import holdout
from lightning_mirror.simulate import autoregression, windows


def measured(X, function, statistics=None, players=None, scale=None, **design_options):
    design = make_design(X, **design_options)
    statistics = np.ones(len(design.feature_names)) if statistics is None else statistics
    selection = Selection(statistics, n_decoys=10, **describe(design))
    real = design.standardised(impact.sample_rows(len(design), 0).numpy())
    inputs, players = torch.tensor(real).float(), design.feature_of if players is None else players
    return impact.with_impact(
        selection, design, function, inputs, real, players, output_scale=scale
    )


def test_impact_sees_lines_curves_and_pairs(rng):
    def model(x):
        terms = 2 * x[:, 2, 0] + x[:, 0, 1].abs() + x[:, 1, 2] * x[:, 2, 3] + 9 * x[:, 0, 5]
        return terms[:, None]

    result = measured(5 + 3 * rng.standard_normal((2000, 3, 6)), model, scale=[10.0], controls=[5])
    np.testing.assert_allclose(
        result.impact, [20, 10 * np.sqrt(1 - 2 / np.pi), 10, 10, 0], rtol=0.2
    )
    line, bend = (next(c for c in result.curves if c.feature == name) for name in ("x0", "x1"))
    assert (line.lag, bend.lag) == (0, 2)
    np.testing.assert_allclose(np.diff(line.effects) / np.diff(line.values), 20 / 3, rtol=0.03)
    expected = 10 * (np.abs(np.array(bend.values) - 5) / 3 - np.sqrt(2 / np.pi))
    np.testing.assert_allclose(bend.effects, expected, atol=1.2)


def test_of_several_outputs_the_most_moved_counts_in_its_own_unit(rng):
    result = measured(rng.standard_normal((900, 1, 2)), lambda x: x[:, 0], scale=[1.0, 100.0])
    np.testing.assert_allclose(result.impact, [1, 100], rtol=0.15)


def test_a_family_is_measured_together(rng):
    X = rng.standard_normal((900, 1, 1)) + 0.01 * rng.standard_normal((900, 1, 2))
    result = measured(X, lambda x: 8 * x[:, :, 0] - 7 * x[:, :, 1], statistics=[-1, -1])
    np.testing.assert_allclose([*result.impact, result.families[0].impact], [8, 7, 1], rtol=0.15)


def test_a_one_hot_set_gets_an_effect_for_each_level(rng):
    X = np.eye(3)[rng.integers(3, size=900)]
    options = {"feature_names": ["sky=a", "sky=b", "sky=c"], "groups": ["sky"] * 3}
    (curve,) = measured(X, lambda x: 3.0 * (x[:, :, 1] > 0), **options).curves
    assert curve.labels == ("a", "b", "c")
    np.testing.assert_allclose(curve.effects, [-1, 2, -1], atol=0.25)


def test_the_work_is_bounded_and_goes_to_the_selected_features_first(rng):
    calls = []

    def model(x):
        calls.append((len(x), x.dtype, torch.is_grad_enabled()))
        return x.sum(dim=2)

    statistics = np.where(np.arange(300) >= 290, 1.0, -0.1)
    result = measured(rng.standard_normal((600, 1, 300)), model, statistics)
    assert set(calls) == {(impact.N_ROWS, torch.float32, False)}
    assert len(calls) <= 82
    assert np.isfinite(result.impact[290:]).all()
    assert np.isnan(result.impact).any()


def test_linear_impact_is_the_spread_of_each_term(rng):
    X = windows(autoregression(rng.standard_normal((1501, 4)), 0.9), 2) * [1, 50, 1, 1]
    terms = [900 * (X[:, 1, 0] - X[:, 0, 0]), 20 * X[:, 0, 1]]
    result = select_features(X, sum(terms) + rng.standard_normal(1500), model="linear")
    np.testing.assert_allclose(result.impact[:2], np.std(terms, axis=1), rtol=0.01)
    curve = result.curves[0]
    assert (curve.feature, curve.lag) == ("x1", 1)
    assert np.diff(curve.effects) / np.diff(curve.values) == pytest.approx(20, rel=0.01)


def test_exactly_collinear_features_have_only_a_joint_impact(rng):
    a, b, c = rng.standard_normal((3, 801))
    X = windows(np.column_stack([a, c, b, a + b]), 2)
    joint = 3 * X[:, 0, 0] + 4 * X[:, 1, 2]
    result = select_features(X, joint + X[:, 1, 1] + 0.1 * rng.random(800), model="linear")
    assert np.isnan(result.impact).tolist() == [True, False, True, True]
    assert result.families[0].impact == pytest.approx(joint.std(), rel=0.01)
    assert "'x0', 'x2', 'x3' together move the prediction most" in str(result)


def test_a_useless_family_with_large_chance_slopes_does_not_lead(rng):
    x, a, b = rng.standard_normal((3, 500))
    X = np.column_stack([x, a, a + 0.2 * b, b + 1e-3 * rng.standard_normal(500)])
    result = select_features(X, x + rng.standard_normal(500), model="linear", method="f_test")
    assert result.impact[1:].max() > 5 * result.impact[0]
    assert [(f.members, f.impact) for f in result.families] == [(("x1", "x2"), None)]
    assert "prediction most" not in str(result)


@pytest.mark.parametrize("width", [10, 90])
def test_the_ridge_forecast_agrees_with_scikit_learn(rng, monkeypatch, width):
    monkeypatch.setattr(holdout, "RIDGE_PENALTIES", (0.5,))
    monkeypatch.setattr(holdout, "CHUNK_VALUES", 500)
    design = make_design(rng.standard_normal((100, 2, width)))
    X, y, rows = (
        design.standardised().reshape(100, -1),
        7 + rng.standard_normal(100),
        np.arange(100),
    )
    expected = Ridge(alpha=0.5 * 80).fit(X[:80], y[:80]).predict(X[80:])
    forecast = holdout.ridge_forecast(design, y, np.arange(width), rows[:80], rows[80:])
    np.testing.assert_allclose(forecast, expected)


def test_with_many_useless_inputs_the_forecast_stays_near_the_average(rng):
    for width in (150, 400):
        X, y = rng.standard_normal((250, width)), rng.standard_normal(250)
        found = select_features(X, y, model="linear").holdout
        assert found.all_inputs < 1.1 * found.constant


def series(rng, n=600):
    x = rng.standard_normal((n, 3))
    y = 50 + 10 * autoregression(np.roll(x[:, 0], 3) + rng.standard_normal(n), 0.8)
    return pd.DataFrame(x, columns=list("abc")).assign(y=y)


def test_held_out_errors_are_those_of_plain_refits(rng):
    X, y, _ = whole = lag_windows(series(rng), target="y", lookback=2, horizon=3)
    result, n_held = select_features(whole, model="linear"), len(y) // 5
    early, late = slice(-n_held - 4), slice(-n_held, None)

    def error(forecast):
        return pytest.approx(np.sqrt(np.mean((forecast - y[late]) ** 2)), rel=0.01)

    def refit(inputs):
        flat = inputs.reshape(len(y), -1)
        return LinearRegression().fit(flat[early], y[early]).predict(flat[late])

    found = result.holdout
    assert found.all_inputs == error(refit(X))
    assert found.selected == error(refit(result.transform(X)))
    assert found.last_value == error(X[late, -1, 3])
    assert found.constant == error(y[early].mean())
    assert not found.is_unseen
    assert "the selection used them" in str(result)
    # Bare arrays do not name the target's own past, nor the horizon, nor share its unit.
    assert select_features(X * 2 + 1, y, model="linear").holdout.last_value == error(X[late, -1, 3])
    assert select_features(X[..., :3], y, model="linear").holdout.last_value is None
    assert select_features(whole, model="linear", holdout=False).holdout is None


def test_the_last_value_of_an_ignored_or_differenced_target(rng):
    frame = series(rng)
    changes = frame.y.diff().to_numpy()[-(599 // 5) :]
    for options in ({"ignore": ["y"]}, {"difference": True}):
        whole = lag_windows(frame, target="y", lookback=1, **options)
        found = select_features(whole, model="linear").holdout
        assert found.last_value == pytest.approx(np.sqrt(np.mean(changes**2)))


def test_two_classes_are_scored_by_their_share_of_mistakes(rng):
    X = rng.standard_normal((500, 4))
    found = select_features(X, np.where(X[:, 0] > 0, "wet", "dry"), model="linear").holdout
    assert (found.metric, found.selected < 0.1, found.constant > 0.35) == ("error_rate", True, True)


def test_groups_that_share_a_member_merge():
    assert merged(["ab", "cd", "", "e", "db"]) == [["e"], list("abcd")]
