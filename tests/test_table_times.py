"""Times in several columns, working days, clock changes, panels, and advice that is safe."""

import numpy as np
import pandas as pd
import pytest

from lightning_mirror.tables.dates import _with_century

from .tables import assert_read_as, column, csv, driven, inputs, suggested, warned

DAILY, HOURLY = driven(), driven(freq="h")
MONTHLY, YEARS = driven(start="1990", freq="MS"), driven(800)


def spread(table, **parts):
    """The date as several columns, each given by its strftime pattern."""
    times = pd.DataFrame({name: table.date.dt.strftime(part) for name, part in parts.items()})
    return times.join(table.drop(columns="date"))


SPREAD = {
    "date and hour": (HOURLY, {"day": "%F", "hr": "%H"}, "1 hour"),
    "hour by its values": (HOURLY, {"day": "%F", "k": "%H"}, "1 hour"),
    "every third hour": (driven(freq="3h"), {"day": "%F", "k": "%H"}, "3 hours"),
    "hhmm": (driven(freq="30min"), {"Date": "%F", "Time": "%H%M"}, "30 minutes"),
    "hh.mm": (driven(freq="30min"), {"Date": "%F", "Time": "%H.%M"}, "30 minutes"),
    "clock first": (HOURLY, {"Time": "%H.%M.%S", "Date": "%F"}, "1 hour"),
    "hour and minute": (driven(freq="15min"), {"d": "%F", "Hour": "%H", "Min": "%M"}, "15 minutes"),
    "short names": (DAILY, {"Year": "%Y", "Mnth": "%m", "Day": "%d"}, "1 day"),
    "german": (DAILY, {"Tag": "%d", "Monat": "%m", "Jahr": "%Y"}, "1 day"),
    "two-digit year": (DAILY, {"YR": "%y", "MO": "%m", "DA": "%d"}, "1 day"),
    "no telling names": (DAILY, {"a": "%Y", "b": "%m", "c": "%d"}, "1 day"),
    "buoy": (
        driven(freq="10min"),
        {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
        "10 minutes",
    ),
    "day of the year": (YEARS, {"YEAR": "%Y", "DOY": "%j"}, "1 day"),
    "month names": (MONTHLY, {"Year": "%Y", "Month": "%B"}, "1 month"),
    "packed hours": (HOURLY, {"MESS_DATUM": "%Y%m%d%H"}, "1 hour"),
    "packed months": (MONTHLY, {"p": "%Y%m"}, "1 month"),
    "east asian": (DAILY, {"日付": "%Y年%m月%d日"}, "1 day"),
    "iso weeks": (driven(freq="7D"), {"TIME_PERIOD": "%G-W%V"}, "1 week"),
    "dashed clock": (driven(freq="5min"), {"when": "%F %H-%M"}, "5 minutes"),
    "as in file names": (driven(freq="20s"), {"when": "%F_%H-%M-%S"}, "20 seconds"),
    "packed in file names": (driven(freq="5min"), {"when": "%Y%m%d_%H%M"}, "5 minutes"),
    "web log": (HOURLY, {"when": "%d/%b/%Y:%H:%M:%S +0100"}, "1 hour"),
    "year_month": (MONTHLY, {"month": "%Y_%m"}, "1 month"),
    "zone letters": (HOURLY, {"when": "%F %H:%M EST"}, "1 hour"),
}


@pytest.mark.parametrize("form", SPREAD)
def test_spellings_of_the_time(form):
    table, parts, step = SPREAD[form]
    result = inputs(spread(table, **parts)[::-1])
    assert_read_as(result, table, step)
    assert not result.warnings


@pytest.mark.parametrize("start", [1932, 1959, 1995, 2022])
@pytest.mark.parametrize(
    "parts", [{"date": "%d.%m.%y"}, {"date": "%b-%y"}, {"yr": "%y", "mo": "%m"}]
)
def test_two_digit_years_get_their_century_from_the_file_alone(start, parts):
    table = driven(200, start=str(start), freq="MS")
    result = inputs(spread(table, **parts), "--dayfirst")
    assert_read_as(result, table, "1 month")
    assert (result.question["start"], result.warnings) == (f"{start}-01-01", ())


def test_the_century_that_the_parser_chose_by_its_clock_is_undone():
    chosen = pd.Series(pd.to_datetime(["1901", "2101", "1959", "2059"]))
    years = _with_century(chosen, pd.Series([True] * 4)).dt.year
    assert years.tolist() == [2001, 2001, 1959, 1959]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_rows_that_run_through_midnight_settle_the_order_of_day_and_month(spelling):
    table = driven(start="2022-03-04 15:00", freq="10min").drop(index=range(3, 40))
    question = inputs(csv(table, date_format=spelling)).question
    assert (question["start"], question["end"][:10]) == ("2022-03-04 15:00:00", "2022-03-05")
    with pytest.raises(ValueError, match="--dayfirst"):
        inputs(csv(table.drop(index=range(44, 100)), date_format=spelling))


def test_an_id_that_looks_like_a_date_does_not_replace_the_time():
    table = HOURLY.copy()
    table.insert(0, "batch", table.date.dt.strftime("%Y_%m_%d"))
    assert inputs(table).question["time"] == "date"


def test_numbered_times():
    seconds = (HOURLY.date - pd.Timestamp("1970")).dt.total_seconds().astype(int)
    for scale in (1, 1000):
        assert_read_as(inputs(HOURLY.assign(date=scale * seconds)), HOURLY, "1 hour")
    assert_read_as(inputs(DAILY.assign(date=44_256 + np.arange(120))), DAILY)
    yearly = DAILY.assign(date=1900 + np.arange(120)).rename(columns={"date": "Year"})
    assert_read_as(inputs(yearly), DAILY, "1 year")
    quarters = [f"Q{1 + row % 4} {1990 + row // 4}" for row in range(120)]
    assert_read_as(inputs(DAILY.assign(date=quarters)), DAILY, "3 months")


def test_a_panel_of_numbered_days_has_dates():
    table = DAILY.assign(date=44_256 + np.arange(120) % 60, site=np.arange(120) // 60)
    question = inputs(table, "--series site").question
    assert (question["step"], question["start"]) == ("1 day", "2021-03-01")


def test_days_that_end_at_hour_24_or_have_48_periods():
    table = spread(HOURLY, day="%F").assign(HE=1 + np.arange(120) % 24)
    assert_read_as(inputs(table), HOURLY, "1 hour")
    joined = HOURLY.assign(date=table.day + table.HE.map(" {:02}:00".format))
    assert_read_as(inputs(joined), HOURLY, "1 hour")
    halves = spread(driven(freq="30min"), day="%F").assign(period=1 + np.arange(120) % 48)
    assert_read_as(inputs(halves), HOURLY, "30 minutes")


def test_the_columns_of_the_time_may_be_named_kept_or_used_as_series():
    table = spread(HOURLY, a="%y", b="%m", c="%d", e="%H")
    assert_read_as(inputs(table, "--time a --time b --time c --time e"), HOURLY, "1 hour")
    table = spread(HOURLY, day="%F", hr="%H")
    assert inputs(table, "--keep hr").names == ["hr", "x", "noise", "y"]
    assert "so a step is 1 day" in warned(inputs(table, "--series hr"))


def test_the_question_is_put_in_units_of_time():
    question = inputs(driven(freq="10min"), "--lookback 12 --horizon 3 --difference y").question
    assert (question["lookback_text"], question["horizon_text"]) == ("2 hours", "30 minutes")
    assert (question["step"], question["step_size"]) == ("10 minutes", [10, "minute"])
    assert (question["target"], question["time"], question["differenced"]) == ("y", "date", True)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York", "Europe/London"])
@pytest.mark.parametrize("in_utc", [False, True])
def test_working_days_with_an_offset(zone, in_utc):
    table = driven(freq="B")
    dates = table.date.dt.tz_localize(zone)
    result = inputs(table.assign(date=dates.dt.tz_convert("UTC") if in_utc else dates))
    assert_read_as(result, table, "1 working day")


def test_holidays_are_no_gaps_and_a_real_gap_has_a_price():
    table, closed = driven(260, freq="B"), [10, 44, 45, 100, 101, 102, 103, 104, 200]
    result = inputs(table.drop(index=closed), "--lookback 15")
    assert (len(result.y), result.warnings) == (251 - 15, ())
    listed = table.astype({"x": object, "noise": object, "y": object})
    listed.loc[closed, ["x", "noise", "y"]] = "."
    np.testing.assert_array_equal(inputs(listed, "--lookback 15").y, result.y)
    holed = inputs(table.drop(index=range(60, 80)), "--lookback 15")
    assert len(holed.y) == 225 - 15
    assert "costs 15 of 225 windows" in warned(holed)
    assert "--gaps ignore" in warned(holed)


def test_a_week_from_sunday_to_thursday():
    table = driven(freq=pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"))
    assert_read_as(inputs(table), table, "1 working day")


@pytest.mark.parametrize(
    ("zone", "start", "freq", "step"),
    [
        ("Europe/Paris", "2021-10-29", "h", "1 hour"),
        ("Europe/Paris", "2021-03-26", "h", "1 hour"),
        ("America/Chicago", "2019-11-02 12:00", "15min", "15 minutes"),
        ("Australia/Sydney", "2022-04-01", "h", "1 hour"),
    ],
)
def test_clock_changes(zone, start, freq, step):
    table = driven(start=pd.Timestamp(start, tz=zone), freq=freq)
    local = table.assign(date=table.date.dt.tz_localize(None))
    for variant in (local, local[::-1]):
        result = inputs(variant)
        assert_read_as(result, table, step)
        assert "clock change" in " ".join(result.notes)
    assert_read_as(inputs(table), table, step)


def engines(lengths=(30, 22, 41, 27)):
    unit = np.repeat(np.arange(len(lengths)) + 1, lengths)
    cycle = np.concatenate([np.arange(length) + 1 for length in lengths])
    return DAILY.drop(columns="date").assign(unit=unit, cycle=cycle)


@pytest.mark.parametrize(
    "flags", ["", "--series unit", "--time cycle", "--series unit --time cycle"]
)
def test_a_counter_that_restarts_shows_a_panel(flags):
    table = engines()
    result = inputs(table, flags)
    assert (result.names, result.question["step"]) == (["x", "noise", "y"], "1 cycle")
    np.testing.assert_array_equal(result.y, table.y[table.cycle > 1])
    assert ("(--series unit --time cycle)" in warned(result)) == (not flags)


def test_half_the_signs_of_a_panel_draw_a_warning_with_the_flag():
    for missing, flags in (("unit", "--time cycle"), ("cycle", "--series unit")):
        table = engines().drop(columns=missing)
        assert suggested(warned(inputs(table))) == flags
        assert len(inputs(table, flags).y) == 116
    assert len(inputs(engines(), "--keep cycle").y) == 119


def test_a_panel_with_a_jittered_time_or_with_its_series_in_turns(rng):
    table = engines().assign(cycle=lambda t: t.cycle / 30 + rng.random(120) / 1000)
    assert len(inputs(table.rename(columns={"cycle": "time"})).y) == 116
    for units in ([1, 2, 3, 4, 5], ["a", "b", "c"]):
        table = DAILY.drop(columns="date").assign(
            t=np.arange(120) // len(units), unit=np.resize(units, 120)
        )
        assert suggested(warned(inputs(table))) == "--series unit --time t"


def test_runs_that_follow_each_other_in_time():
    table = engines().assign(date=DAILY.date)
    result = inputs(table, suggested(warned(inputs(table))))
    assert (result.names, len(result.y), result.warnings) == (["x", "noise", "y"], 116, ())


def test_a_calendar_is_no_panel():
    for table in (spread(DAILY, month="%m", day="%d"), spread(HOURLY, k="%H")):
        result = inputs(table)
        assert (len(result.y), result.warnings) == (119, ())


@pytest.mark.parametrize("order", [["date"], ["store", "item", "date"]])
def test_a_dated_panel_is_told_its_columns(order, rng):
    keys = pd.MultiIndex.from_product([DAILY.date[:20], [1, 2, 3], ["tea", "jam"]])
    table = DAILY.assign(**keys.to_frame(False, ["date", "store", "item"]))
    table = table.assign(offer=rng.integers(2, size=120)).sort_values(order)
    with pytest.raises(ValueError, match="100 rows repeat a timestamp") as error:
        inputs(table)
    assert suggested(error.value) == "--series store --series item"
    result = inputs(table, suggested(error.value))
    assert (len(result.y), result.question["step"]) == (114, "1 day")


def test_a_panel_loses_its_other_ids_and_keeps_what_differs_by_series():
    table = engines().assign(
        name=lambda t: "engine " + t.unit.astype(str),
        mass=lambda t: t.unit**2 * 1.5,
        age=lambda t: t.cycle + 7 * t.unit % 5,
    )
    assert inputs(table, "--series unit --time cycle").names[3:] == ["mass", "age"]


def test_advice_for_repeated_dates_keeps_the_step():
    undivided = spread(HOURLY, date="%F")
    with pytest.raises(ValueError, match="in 'date'") as error:
        inputs(undivided)
    np.testing.assert_array_equal(
        column(inputs(undivided, suggested(error.value)), "x"), HOURLY.x[:-1]
    )
    with pytest.raises(ValueError, match=r"exact copies.*--duplicates first"):
        inputs(csv(pd.concat([DAILY, DAILY[:3]])))


def sessions(zone=None):
    """Hourly bars with a lunch break, over a holiday and a clock change."""
    days = pd.bdate_range("2021-02-22", periods=31).delete(12)
    bars = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in days for h in (9, 10, 11, 13, 14)]
    )
    return driven(150).assign(date=bars.tz_localize(zone))


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Brisbane"])
def test_nights_and_lunches_are_no_gaps_but_a_lost_bar_is(zone):
    table = sessions(zone)
    result = inputs(table)
    assert_read_as(result, table, "1 hour")
    assert "breaks are no gaps" in warned(result)
    assert "1 gap in time" in warned(inputs(table.drop(index=51)))


def test_a_column_of_dates_keeps_windows_within_a_day():
    table = sessions()
    result = inputs(table.assign(session=table.date.dt.date), "--series session")
    assert len(result.rows) == 30 * 4


def test_a_falling_counter_a_duration_and_a_change_of_rate_draw_warnings():
    table = driven()
    newest_first = table.assign(date=1900 + np.arange(120)).rename(columns={"date": "Jahr"})[::-1]
    advised = inputs(newest_first, suggested(warned(inputs(newest_first))))
    np.testing.assert_array_equal(advised.y, table.y[1:])
    laps = [f"0:{row % 17 + 10}:{row % 50 + 10}" for row in range(120)]
    assert "'lap' holds times of day or durations" in warned(inputs(table.assign(lap=laps)))
    hourly = driven(freq="h")
    assert not inputs(hourly.assign(clock=hourly.date.dt.strftime("%H:%M"))).warnings
    minutes = pd.to_timedelta(np.cumsum(np.where(np.arange(120) < 40, 10, 60)), "min")
    assert "came sooner" in warned(inputs(table.assign(date=table.date[0] + minutes)))
