"""Inputs known ahead, events, and the advice where a table does not answer the question meant."""

import re

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import MirrorDataModule, MirrorWarning, lag_windows
from lightning_mirror.cli.fit import ConfiguredData

from .tables import column, command, driven, inputs, next_words, suggested, warned, write

N = 300


@pytest.fixture
def shop(rng):
    """A promotion adds 70 on its own day, and the sales remember half of yesterday's."""
    promo, sales = rng.random(N) < 0.25, np.zeros(N)
    for day in range(N):
        sales[day] = 100 + sales[day - 1] / 2 + 70 * promo[day] + 4 * rng.normal()
    table = {"promo": promo.astype(int), "temp": rng.normal(15, 4, N), "y": sales}
    return pd.DataFrame(table, pd.date_range("2022", periods=N, name="date")).round(1).reset_index()


@pytest.fixture
def events(rng):
    """An event adds 80 on the next day."""
    event = rng.choice(["", "fair", "match"], N, p=[0.88, 0.07, 0.05])
    table = driven(N)
    return table.assign(event=event, y=table.y + 80 * np.roll(event != "", 1))


@pytest.mark.parametrize(("lookback", "horizon"), [(3, 1), (2, 5), (1, 1), (3, 0)])
def test_a_window_known_ahead_ends_on_the_predicted_step(lookback, horizon):
    row = np.delete(np.arange(200.0), [60, 150])
    frame = pd.DataFrame({"site": row // 100, "t": row % 100, "plan": row, "past": -row, "y": row})
    frame["kind"] = np.where(row % 3 == 0, "a", "b")
    options = {"target": "y", "lookback": lookback, "horizon": horizon, "time": "t"}
    windows = lag_windows(frame, series="site", known_ahead=["plan", "kind"], **options)
    X, y, names = windows
    steps = y[:, None] + np.arange(1 - lookback, 1)
    np.testing.assert_array_equal(y, lag_windows(frame, series="site", **options)[1])
    np.testing.assert_array_equal(X[..., names.index("plan")], steps)
    np.testing.assert_array_equal(X[..., names.index("kind=a")], steps % 3 == 0)
    np.testing.assert_array_equal(X[..., names.index("past")], horizon - steps)
    assert windows.inputs.question["known_ahead"] == ["plan", "kind"]


def test_a_hole_in_a_column_known_ahead_costs_the_windows_that_see_it(shop):
    shop.loc[100, "promo"] = np.nan
    result = inputs(shop, "--lookback 2 --known-ahead promo")
    np.testing.assert_array_equal(result.y, shop.y.drop([0, 1, 100, 101]))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("y", "'y', which is the target"),
        ("temp --ignore temp", "'temp', which is ignored"),
        ("date", "'date', which is the time"),
        ("prom", "Did you mean 'promo'"),
    ],
)
def test_what_cannot_be_known_ahead(shop, flags, message):
    with pytest.raises(ValueError, match=message):
        inputs(shop, f"--known-ahead {flags}")


def test_a_promotion_on_the_predicted_day_is_suggested_and_then_measured(shop, capsys):
    words = f"{write(shop)} --target y --lookback 3 --model linear"
    before, printed = command(capsys, words)
    assert "predicted step's inputs are not seen" in printed
    assert suggested(printed) == "--known-ahead promo"
    after, printed = command(capsys, f"{words} --known-ahead promo")
    assert "not seen, yet" not in printed
    assert after.question["known_ahead"] == ["promo"]
    assert {"promo", "y"} <= set(after.names)
    assert after.effects[0, -1] / shop.promo.std() == pytest.approx(70, abs=2)
    table = pd.read_csv("results/selection.csv").set_index("feature")
    shown = re.search(r"([+\d.]+) for 1 against 0 on the predicted step", printed)
    assert float(shown[1]) == pytest.approx(70, abs=5)
    assert "promo acts with no delay" in printed
    assert "y acts 1 day before" in printed
    assert (after.lags["promo"][0], table.found_by["promo"]) == ((0, 0), "linear mirror")
    assert after.holdout.selected < before.holdout.all_inputs / 4


def test_a_datamodule_and_a_config_take_columns_known_ahead(shop):
    options = {"target": "y", "lookback": 2, "known_ahead": ["promo"]}
    for data in (
        MirrorDataModule.from_series(shop, **options),
        ConfiguredData(write(shop), **options),
    ):
        newest = data.mirrored()[:, 0, -1, 0].numpy()
        np.testing.assert_array_equal(newest > 0, shop.promo[2 : 2 + len(newest)])


def test_only_what_may_be_a_plan_draws_a_warning(shop, rng):
    measured = shop.assign(y=shop.temp + rng.normal(size=N))
    result = inputs(measured)
    assert (suggested(result.notes[-1]), result.warnings) == ("--known-ahead temp", ())
    labelled = shop.assign(promo=shop.promo.map({0: "", 1: "sale"}), y=np.where(shop.promo, *"ab"))
    assert suggested(warned(inputs(labelled))) == "--known-ahead promo"


def test_nothing_is_suggested_by_chance_or_for_what_the_past_tells(rng):
    for n_rows in (40, 60) * 3:
        frame = pd.DataFrame(rng.normal(size=(n_rows, 30))).add_prefix("x")
        assert "known" not in " ".join(lag_windows(frame, target="x0", lookback=3).notes)
    slow = rng.normal(size=N).cumsum()
    frame = pd.DataFrame({"slow": slow, "y": np.roll(slow, 1) + rng.normal(size=N) / 10})[1:]
    assert "known" not in " ".join(lag_windows(frame, target="y", lookback=1).notes)


@pytest.mark.parametrize("blank", ["", "ordinary"])
def test_an_event_is_selected_and_its_effect_names_the_label(events, capsys, blank):
    table = events.replace({"event": {"": blank}})
    selection, printed = command(capsys, f"{write(table)} --target y --lookback 2 --model linear")
    assert {"event", "x"} <= set(selection.names)
    assert selection.holdout.selected < 1.5
    assert f"against {blank or '(blank)'!r}" in printed


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_blanks_in_a_frame_are_a_label_too(events, kind):
    frame = events.assign(event=events.event.mask(events.event == "").astype(kind))
    X, _, names = lag_windows(frame, target="y", lookback=1)
    np.testing.assert_array_equal(X[:, 0, names.index("event=(blank)")], events.event[:-1] == "")


@pytest.mark.parametrize("mark", ["x", "1", "TRUE"])
def test_a_column_of_ticks_and_blanks(events, mark):
    result = inputs(events.assign(event=np.where(events.event == "", "", mark)))
    np.testing.assert_array_equal(column(result, "event=(blank)"), events.event[:-1] == "")


def test_blanks_stay_missing_if_they_are_few_or_declared_or_among_numbers(events):
    few = events.assign(event=events.event.map({"": "calm", "fair": "windy", "match": ""}))
    assert len(inputs(few).y) == np.sum(few.event[:-1] != "")
    result = inputs(events, suggested(" ".join(inputs(events).notes)))
    assert result.names == inputs(events, "--rules 0.2").names == ["x", "noise", "y"]
    assert inputs(events.assign(event=events.x.where(events.event != ""))).names == result.names
    assert len(inputs(events, "--missing-codes match").y) == np.sum(events.event[:-1] != "match")


def test_an_event_survives_resampling_and_many_names(events):
    has_event = (events.event != "").groupby(np.arange(N) // 3).any()
    result = inputs(events, "--resample 3D")
    np.testing.assert_array_equal(column(result, "event=(blank)"), ~has_event[:-1])
    named = events.assign(event=[f"fair no. {i}" if i % 25 == 0 else "" for i in range(N)])
    with pytest.warns(MirrorWarning, match="count as one"):
        np.testing.assert_array_equal(
            column(inputs(named), "event=(any)"), np.arange(N - 1) % 25 == 0
        )


def test_a_lasting_label_is_advised_to_leave_out_its_own_past(capsys, rng):
    state = np.arange(400) // 35 % 3 == 1
    table = driven(400).assign(x=rng.normal(size=400) - 2 * state, y=state.astype(int))
    selection, _ = command(capsys, f"{write(table)} --target y --lookback 3 --model linear")
    assert selection.names == ["y"]
    assert next_words(selection).endswith("--ignore y")
    assert command(capsys, next_words(selection))[0].names == ["x"]
    assert not inputs(table.assign(y=rng.random(400) < 0.05)).is_lasting


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_a_total_is_advised_to_be_left_out(capsys, rng, how):
    table = pd.DataFrame(rng.integers(100, 200, (N, 2)) * 3, columns=["south", "west"])
    table["north"] = np.roll(table.south, 1) + 3 * rng.integers(20, size=N)
    table.insert(1, "All", table.agg(how, axis=1))
    selection, printed = command(capsys, f"{write(table)} --target north --model linear")
    assert suggested(selection.alerts[-1]) == "--ignore All"
    assert next_words(selection).endswith("--ignore All")
    assert command(capsys, next_words(selection))[0].names == ["south"]
    assert how == "mean" or "--known-ahead" not in printed


@pytest.mark.parametrize("flags", ["", "--known-ahead b"])
def test_a_delayed_copy_is_called_so(capsys, rng, flags):
    flag = rng.integers(2, size=N)
    table = driven(N).assign(b=np.roll(flag, 2), a=flag)
    _, printed = command(capsys, f"{write(table)} --target y --lookback 3 --model linear {flags}")
    assert "'b' is 'a' 2 days later" in printed
    assert "computed from" not in printed


def test_a_selected_family_is_printed_and_written(capsys, rng):
    table = driven(N).assign(twin=lambda t: t.x + rng.normal(size=N) / 100)
    selection, printed = command(capsys, f"{write(table)} --target y --model linear")
    assert selection.selected_families == (("x", "twin"),)
    assert "least one of" in printed
    written = pd.read_csv("results/selection.csv").dropna(subset="selected_family")
    assert set(written.feature) == {"x", "twin"}
