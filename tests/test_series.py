import numpy as np
import pandas as pd
import pytest
import torch

from lightning_mirror import (
    MirrorDataModule,
    MirrorWarning,
    group_near_duplicates,
    lag_windows,
    select_features,
)
from lightning_mirror.data import summary
from lightning_mirror.data.design import make_design
from lightning_mirror.data.sliding import slide


@pytest.fixture
def frame():
    """Every value of "step" and "flow" tells its own row."""
    steps = np.arange(100.0)
    days = pd.date_range("2020-01-01", periods=100)
    return pd.DataFrame({"day": days, "flow": 1000 + steps, "a": steps, "b": np.sin(steps)})


def windows(frame, **options):
    return lag_windows(frame, **{"target": "flow", "lookback": 3} | options)


@pytest.mark.parametrize("horizon", [1, 4])
def test_no_window_holds_the_value_to_predict(frame, horizon):
    X, y, names = windows(frame, horizon=horizon)
    assert (names, X.shape) == (["flow", "a", "b"], (98 - horizon, 3, 3))
    np.testing.assert_array_equal(X[0, :, 1], [0, 1, 2])
    np.testing.assert_array_equal(y, X[:, -1, 0] + horizon)


def test_horizon_zero_and_an_ignored_target_leave_it_out(frame):
    X, y, names = windows(frame, horizon=0, lookback=1)
    assert names == ["a", "b"] == windows(frame, ignore="flow")[2]
    np.testing.assert_array_equal(y, 1000 + X[:, 0, 0])


def test_the_time_may_be_an_index_and_run_backwards(frame):
    expected = windows(frame)[0]
    for variant in (frame.set_index("day"), frame[::-1], frame.set_index("day").to_period()):
        np.testing.assert_array_equal(windows(variant)[0], expected)


def test_no_window_spans_a_gap(frame):
    with pytest.warns(MirrorWarning, match="1 gap in time.*costs 3 of 95 windows"):
        X, y, _ = windows(frame.drop(index=[40, 41]))
    assert len(y) == 98 - 2 * 3
    np.testing.assert_array_equal(y, X[:, 0, 0] + 3)
    assert len(windows(frame.drop(index=[40, 41]), gaps="ignore")[1]) == 95


@pytest.mark.parametrize("rule", ["B", "MS", "QE", "YS"])
def test_weekends_and_uneven_months_are_no_gaps(frame, rule):
    assert len(windows(frame.assign(day=pd.date_range("1950", periods=100, freq=rule)))[1]) == 97


def test_missing_values_are_refused_dropped_or_filled_from_the_past(frame):
    frame.loc[50:51, "a"], frame.loc[70, "flow"], frame.loc[0, "a"] = np.nan, np.nan, np.nan
    with pytest.raises(ValueError, match=r"4 values are missing.*'flow', 'a'"):
        windows(frame)
    with pytest.warns(MirrorWarning, match="9 of 97 windows"):
        assert len(windows(frame, missing="drop")[1]) == 88
    with pytest.warns(MirrorWarning):
        X, y, _ = windows(frame, missing="fill")
    np.testing.assert_array_equal(X[y == 1052][0, :, 1], [49, 49, 49])
    assert (y[0], len(y), 1070 in y, np.sum(y == 1069)) == (1004, 95, False, 1)


def test_sparse_columns_and_missing_codes(frame):
    frame.loc[::2, "a"], frame.loc[[5, 30, 60], "b"] = np.nan, -200
    notes = " ".join(windows(frame, missing="drop").notes)
    assert "-200 looks like a code for missing values in 'b'" in notes
    assert "20% of their values missing (max_missing, --max-missing): 'a'" in notes
    assert windows(frame, missing="drop", missing_codes=[-200])[0].min() >= -1


def test_duplicate_timestamps(frame):
    doubled = pd.concat([frame, frame.iloc[[10]].assign(a=20.0)])
    with pytest.raises(ValueError, match="repeats a timestamp, first 2020-01-11"):
        windows(doubled)
    for rule, value in (("mean", 15), ("first", 10), ("last", 20)):
        assert windows(doubled, duplicates=rule)[0][10, 0, 1] == value


def test_resampling_and_differencing(frame):
    X, y, _ = windows(frame, resample="2D")
    np.testing.assert_array_equal(X[0, :, 1], [0.5, 2.5, 4.5])
    assert y[0] == 1006.5
    squared = frame.assign(flow=frame.a**2).drop(index=50)
    X, y, _ = windows(squared, difference=["flow", "a"])
    assert (X[:, :, 1] == 1).all()
    np.testing.assert_array_equal(y, X[:, -1, 0] + 2)


def test_no_window_crosses_the_series_of_a_panel(frame):
    panel = frame.assign(site=np.arange(100) // 10, day=np.tile(frame.day[:10], 10))
    result = windows(panel.sample(frac=1, random_state=0), series="site")
    X, y, names = result
    assert (len(y), names) == (70, ["flow", "a", "b"])
    assert ((y - 1000) // 10 == X[:, 0, 1] // 10).all()
    assert np.bincount(result.series).tolist() == [7] * 10


def test_a_text_column_is_one_group_or_one_control(frame, rng):
    frame = frame.assign(wind=rng.choice(["N", "S", "None"], 100), a=rng.random(100))
    result = windows(frame.assign(flow=rng.random(100)))
    assert result[2][3:] == ["wind=N", "wind=None", "wind=S"]
    assert result.groups[3:] == ["wind"] * 3
    assert select_features(result, model="linear").feature_names == ["flow", "a", "b", "wind"]
    assert select_features(result, model="linear", controls="wind").feature_names == [
        "flow",
        "a",
        "b",
    ]


def test_from_series_mirrors_the_same_windows(frame, rng):
    frame = frame.assign(flow=rng.random(100), a=rng.random(100))
    lazy = MirrorDataModule.from_series(frame, target="flow", lookback=3, seed=2)
    X, y, names = windows(frame)
    assert lazy.feature_names == names
    assert torch.equal(lazy.mirrored(), MirrorDataModule(X, y, seed=2).mirrored())

    # Only the table knows how long a gap is, so its decoys are shifted otherwise.
    lazy = MirrorDataModule.from_series(frame.drop(index=30), target="flow", lookback=3)
    arrays = MirrorDataModule(*windows(frame.drop(index=30))[:2], series=np.zeros(len(X) - 4))
    assert torch.equal(lazy.mirrored()[:, 0], arrays.mirrored()[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "Flw"}, "'Flw' is not a column. Did you mean 'flow'"),
        ({"ignore": ["c"]}, "'c' is not a column"),
        ({"lookback": 100}, "Too few rows"),
        ({"lookback": 0}, "lookback must be"),
        ({"resample": "fortnight"}, "pandas frequency"),
    ],
)
def test_mistakes_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        windows(frame, **options)


def test_near_duplicates_are_grouped(rng):
    X = rng.standard_normal((300, 2, 4))
    X[:, :, 3] = -X[:, :, 0] + 0.1 * X[:, :, 3]
    assert group_near_duplicates(X, feature_names="abcd") == ["a + d", "b", "c", "a + d"]
    result = select_features(
        X, X[:, 0, 0] + rng.random(300), model="linear", groups="auto", method="f_test", fdr=0.01
    )
    assert result.names == ["x0 + x3"]


def test_a_long_series_has_the_summary_of_its_unfolded_windows(rng, monkeypatch):
    series = 1e3 + rng.standard_normal((300, 4))
    series[:, 2], series[:, 3], series[150] = 7.0, 1 - 2 * series[:, 0], np.nan
    rows = np.r_[:140, 160:290]
    unfolded = make_design(slide(series, 6)[rows])
    monkeypatch.setattr(summary, "UNFOLDED_VALUES", 0)
    design = make_design(slide(series, 6), rows=rows)
    assert design.hidden.tolist() == [False, False, True, True]
    assert design.fingerprint == unfolded.fingerprint
    np.testing.assert_allclose([design.mean, design.scale], [unfolded.mean, unfolded.scale])
