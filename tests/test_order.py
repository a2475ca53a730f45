"""Time order from the overlap of windows, and columns that are functions of time."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Subset, TensorDataset

from lightning_mirror import MirrorDataModule, MirrorWarning
from lightning_mirror.data.calendar import is_calendar
from lightning_mirror.data.order import recover_order
from lightning_mirror.simulate import autoregression, windows

from .helpers import fitted
from .scripts import Flat

wrap = MirrorDataModule.wrap


def slow_windows(rng, n=300, m=8, p=4):
    return windows(autoregression(rng.standard_normal((n + m - 1, p)), 0.9), m)


def recovered(X, given):
    order = recover_order(X, np.asarray(given))
    return np.asarray(given)[order.rows], order.series


def design_of(data):
    return data.mirroring.run.design


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kept", [1.0, 0.8])
def test_any_shuffle_of_the_windows_is_undone(seed, kept):
    rng = np.random.default_rng(seed)
    given = rng.permutation(300)[: int(300 * kept)]
    rows, series = recovered(slow_windows(rng, p=1 + seed), given)
    np.testing.assert_array_equal(rows, np.sort(given))
    assert not series.any()


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X,
        lambda X: np.round(2 * X),
        lambda X: (X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True),
        lambda X: np.dstack([X, np.broadcast_to(np.arange(8.0)[:, None], (300, 8, 1))]),
        lambda X: np.dstack([X, X[:, :1, :1].repeat(8, axis=1)]),
    ],
    ids=["plain", "tied", "scaled by window", "a position column", "a static column"],
)
def test_newest_first_strided_and_repeated_windows(rng, change):
    X = change(slow_windows(rng, p=8))
    repeated = np.append(np.arange(300), np.arange(0, 300, 7))
    for given in (np.arange(300)[::-1], rng.permutation(100) * 3, rng.permutation(repeated)):
        np.testing.assert_array_equal(recovered(X, given)[0], np.sort(given))


@pytest.mark.parametrize("layout", ["stacked", "by time", "shuffled"])
def test_the_borders_of_a_panel_are_found(rng, layout):
    X = np.concatenate([slow_windows(rng, n=40) for _ in range(6)])
    given = {
        "stacked": np.arange(240),
        "by time": np.arange(240).reshape(6, 40).T.ravel(),
        "shuffled": rng.permutation(240),
    }[layout]
    rows, series = recovered(X, given)
    np.testing.assert_array_equal(series, np.arange(240) // 40)
    assert (np.diff(rows.reshape(6, 40)) == 1).all()


@pytest.mark.parametrize("levels", [2, 3, 1000])
def test_windows_that_do_not_overlap_get_no_order(rng, levels):
    assert recover_order(rng.integers(levels, size=(500, 3, 4)), np.arange(500)) is None


def test_shuffled_rows_get_the_decoys_and_targets_of_ordered_ones(rng):
    X, order = slow_windows(rng).astype("f"), rng.permutation(300)
    y = X[:, -1, 0]
    for make in (MirrorDataModule, lambda *parts: wrap(TensorDataset(*map(torch.tensor, parts)))):
        ordered, shuffled = make(X, y), make(X[order], y[order])
        torch.testing.assert_close(shuffled.mirrored(), ordered.mirrored(), atol=0.05, rtol=0)
        targets = [data.mirroring.source.training().targets for data in (ordered, shuffled)]
        torch.testing.assert_close(*targets)
    assert "time order" in design_of(shuffled).notes[0]


def test_series_labels_follow_their_rows(rng):
    labels = np.repeat([3, 1, 2], 40)
    X = torch.tensor(np.column_stack([labels, rng.standard_normal((120, 2))]))
    order = rng.permutation(120)
    subset = Subset(TensorDataset(X, X[:, 1]), order.tolist())
    for data in (
        wrap(subset, series=labels[order]),
        wrap(Subset(subset.dataset, order[:100].tolist()), series=labels),
        MirrorDataModule(X[order], X[order, 1], series=labels[order], val_fraction=0),
    ):
        design = design_of(data)
        own = design.windows[design.rows, 0, 0]
        assert len(set(zip(own, design.series, strict=True))) == 3
        assert (np.diff(design.series) >= 0).all()


def test_memory_with_no_order_draws_a_warning_before_training(rng):
    X = torch.tensor(slow_windows(rng, n=1600)[rng.permutation(200) * 8]).float()
    rows = TensorDataset(X, X[:, -1, 0])
    with pytest.warns(MirrorWarning, match="no time order"):
        selection = fitted(wrap(rows), Flat(32), {"max_epochs": 1})[0].selection
    assert any("no time order" in text for text in selection.diagnostics.warnings)
    assert not design_of(wrap(rows, series=range(200))).doubts
    in_order = slow_windows(rng, n=1600)[::8]
    assert not design_of(MirrorDataModule(in_order, in_order[:, 0, 0])).doubts


def calendar_columns(times):
    angle = 2 * np.pi * times.hour / 24
    return {
        "hour": times.hour / 23,
        "sine": np.sin(angle),
        "cosine": np.cos(angle),
        "weekday": times.dayofweek,
        "weekend": times.dayofweek > 4,
        "noon": times.hour == 12,
        "day": times.day,
        "month": times.month,
        "season": np.sin(2 * np.pi * times.dayofyear / 365),
    }


@pytest.mark.parametrize("missing", [0, 0.01])
def test_calendars_are_recognised_and_real_series_are_not(rng, missing):
    times = pd.date_range("2021-01-05", periods=4000, freq="h")
    times = times[rng.random(4000) >= missing]
    n = len(times)
    slow = autoregression(rng.standard_normal(n), 0.999)
    others = {
        "slow": slow,
        "rounded": np.round(slow * 5),
        "daily cycle": np.sin(2 * np.pi * times.hour / 24) + 0.01 * rng.standard_normal(n),
        "coin": rng.random(n) < 0.5,
        "rare": rng.random(n) < 0.03,
        "regime": np.cumsum(rng.random(n) < 0.02) % 2,
        "daily reading": rng.standard_normal(n)[np.arange(n) // 24],
        "daily flag": (rng.random(n) < 0.5)[np.arange(n) // 24],
        "interpolated": np.interp(np.arange(n), np.arange(0, n, 100), slow[::100]),
        "total": np.cumsum(rng.poisson(3, n)),
    }
    calendars = calendar_columns(times) | {"trend": np.arange(n) / 7}
    found = [
        name
        for name, values in (calendars | others).items()
        if is_calendar(np.asarray(values, dtype="f").astype(float), np.arange(n) == 0)
    ]
    assert found == list(calendars)


def test_a_calendar_column_is_a_control_also_in_shuffled_windows(rng):
    hour = np.arange(407) % 24
    table = np.column_stack([rng.standard_normal((407, 3)), hour]).astype("f")
    X = torch.tensor(windows(table, 8)[rng.permutation(400)[:330]])
    data = wrap(TensorDataset(X, X[:, -1, 0] + X[:, -1, 3] / 7), feature_names=[*"abc", "hour"])
    with pytest.warns(MirrorWarning, match="Functions of time.*'hour'"):
        selection = fitted(data, Flat(32), {"max_epochs": 3})[0].selection
    assert selection.names[0] == "a"
    assert (selection.mask[3], selection.column_mask[3]) == (False, True)
