"""Numbers come first; labels are merged; missing codes, row numbers and ids are noticed."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import MirrorWarning, lag_windows, select_features

from .tables import assert_read_as, column, csv, driven, inputs, suggested, warned

TABLE = driven()


def selected(result, **options):
    return select_features(result, model="linear", method="f_test", fdr=0.01, **options).names


def test_numbers_with_a_missing_word_are_no_clock():
    table = driven(freq="h").assign(x=lambda t: t.x.map("{:.2f}".format))
    table.loc[30, "x"] = "n/a"
    result = inputs(table)
    assert (len(result.y), selected(result)) == (118, ["x"])


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        *(("{} °C", "°C"), ("{}kg", "kg"), ("{} m3/s", "m3/s"), ("{} widgets", "widgets")),
        *(("{}%", "%"), ("${}", "$"), ("USD {}", "USD"), ("{}K", "K"), ("{} µg/m³", "µg/m³")),
    ],
)
def test_a_unit_in_the_cells(spelling, unit):
    result = inputs(TABLE.assign(x=TABLE.x.map(spelling.format), y=TABLE.y.map(spelling.format)))
    assert_read_as(result, TABLE)
    assert (result.question["unit"], result.warnings) == (unit, ())


@pytest.mark.parametrize(
    ("name", "unit"),
    [("T (degC)", "degC"), ("q [m³/s]", "m³/s"), ("Sales (North)", None), ("CO(GT)", None)],
)
def test_a_unit_in_the_name(name, unit):
    assert inputs(TABLE.rename(columns={"y": name}), f"--target '{name}'").question["unit"] == unit


def test_mixed_units_are_refused_and_multipliers_are_applied():
    with pytest.raises(ValueError, match=r"'x' mixes the units 'g', 'kg'"):
        inputs(TABLE.assign(x=[f"{x} {'kg' if x > 15 else 'g'}" for x in TABLE.x]))
    result = inputs(TABLE.assign(x=[f"{x}{'M' if x > 15 else 'K'}" for x in TABLE.x]))
    np.testing.assert_allclose(
        column(result, "x"), (TABLE.x * np.where(TABLE.x > 15, 1e6, 1e3))[:-1]
    )


def test_full_width_digits():
    wide = {code: 0xFEE0 + code for code in range(0x21, 0x7F)}
    assert_read_as(inputs(TABLE.assign(x=TABLE.x.astype(str).str.translate(wide))), TABLE)


def test_flags_on_some_numbers_are_dropped_with_a_warning():
    marks = np.resize(["", "", " p", "", "*", "", " e"], 120)
    result = inputs(TABLE.assign(x=TABLE.x.astype(str) + marks))
    assert_read_as(result, TABLE)
    assert "carry a mark" in warned(result)


def test_counts_below_a_limit_stay_numbers(rng):
    counts = rng.poisson(1.2, 120)
    result = inputs(TABLE.assign(x=[str(count or "<1") for count in counts]))
    np.testing.assert_array_equal(column(result, "x"), np.maximum(counts, 0.5)[:-1])
    assert "'<1' as 0.5" in warned(result)


def test_a_trace_of_rain_is_none(rng):
    rain = rng.choice(["0.00", "T", "0.12", "0.30"], 120)
    result = inputs(TABLE.assign(x=rain))
    np.testing.assert_array_equal(
        column(result, "x"), [float(r.strip("T") or 0) for r in rain[:-1]]
    )
    assert "trace" in warned(result)


def test_frequent_words_among_numbers_are_an_error_or_a_warning():
    table = TABLE.assign(x=np.where(np.arange(120) % 3, TABLE.x.astype(str), "no reading"))
    with pytest.raises(ValueError, match="holds numbers") as error:
        inputs(table)
    assert len(inputs(table, f"{suggested(error.value)} --max-missing 0.5").y) == 79
    codes = TABLE.assign(x=np.resize(["1", "2", "3", "other"], 120))
    assert "taken as labels" in warned(inputs(codes))


@pytest.mark.parametrize(
    "labels",
    [
        *(["1st", "2nd", "3rd"], ["<=50K", ">50K"], ["2WD", "4WD"], ["M", "F"], ["None", "Some"]),
        *(["<18", "18-25", ">65"], ["Market 12", "Decoder 01"], ["1A", "1B", "2A"]),
    ],
    ids=str,
)
def test_labels_that_hold_digits_stay_labels(labels, rng):
    result = inputs(TABLE.assign(x=rng.choice(labels, 120)))
    assert result.names[:-2] == [f"x={label}" for label in sorted(labels)]
    assert not result.warnings


def test_labels_that_differ_in_case_or_form_are_one():
    spellings = ["Föhn", "Föhn", "föhn", unicodedata.normalize("NFD", "FÖHN"), "calm"]
    result = inputs(TABLE.assign(x=np.resize(spellings, 120)))
    assert result.names[:-2] == ["x=Föhn", "x=calm"]
    assert "'föhn' as 'Föhn'" in warned(result)
    named = TABLE.rename(columns={"y": unicodedata.normalize("NFD", "Höhe")})
    assert inputs(named, "--target Höhe").names[-1] == "Höhe"


@pytest.mark.parametrize("code", [-99.99, -999, 9999, -9999, 999.9, -32768, 9.96921e36, -1e30])
@pytest.mark.parametrize("n_cells", [1, 20])
def test_a_code_is_noticed_in_every_column_even_inside_the_tails(code, n_cells, rng):
    table = TABLE.assign(x=(rng.standard_t(3, 120) * 25).round(2))
    table.loc[[50, 51], "x"] = [-140.37, 160.12]
    table.loc[: n_cells - 1, ["x", "noise"]] = code
    result = inputs(table)
    assert "looks like a code for missing values in 'x', 'noise'" in warned(result)
    mended = inputs(table, " ".join(result.advice))
    assert (len(mended.y), mended.advice) == (119 - n_cells, ())


def test_a_code_amid_the_values_and_a_code_for_one_column_only(rng):
    table = driven(600).assign(x=rng.integers(0, 30_000, 600), noise=rng.integers(0, 360, 600))
    table.loc[:9, "x"], table.loc[20:24, "y"], table.loc[40:41, "noise"] = 9999, 99, 99
    result = inputs(table)
    assert result.advice == ("--missing-codes", "y=99", "9999")
    assert 99 in column(inputs(table, " ".join(result.advice)), "noise")


def test_ordinary_values_are_no_codes():
    rng, n = np.random.default_rng(3), 3000
    columns = {
        "pressure": rng.normal(1000, 8, n).round(1),
        "whole pressure": rng.normal(1015, 6, n).round(),
        "humidity": np.minimum(rng.normal(85, 12, n).round(), 99),
        "fine humidity": np.minimum(rng.normal(85, 12, n).round(1), 99.9),
        "price": rng.choice([19.99, 49.99, 79.99, 89.99, 99.99, 129.99], n),
        "sign": rng.choice([-1, 0, 1], n),
        "change": rng.normal(0, 60, n).round(),
        **{f"count {i}": rng.lognormal(5, 2, n).round() for i in range(30)},
        **{f"flow {i}": (rng.standard_t(2, n) * 50).round(i % 3) for i in range(30)},
    }
    assert lag_windows(pd.DataFrame(columns), target="change", lookback=1).inputs.warnings == ()


COUNTERS = {
    "from one": np.arange(1, 121),
    "by tens": np.arange(120) * 10 + 5000,
    "downwards": np.arange(120)[::-1],
    "with deleted rows": np.delete(np.arange(124), [7, 30, 31, 90]),
    "shuffled": np.random.default_rng(0).permutation(120),
    "elapsed seconds": (np.arange(120) * 0.05).round(2),
    "written as floats": np.arange(120.0),
}


@pytest.mark.parametrize("kind", COUNTERS)
@pytest.mark.parametrize("is_dated", [True, False])
def test_row_numbers_are_left_out_whatever_their_name(kind, is_dated):
    table = TABLE.assign(lfd=COUNTERS[kind]).iloc[:, 0 if is_dated else 1 :]
    assert_read_as(inputs(table), TABLE, "1 day" if is_dated else "1 row")
    assert inputs(table, "--keep lfd").names[-1] == "lfd"


def test_a_row_number_may_still_be_a_control_for_the_trend():
    trend = np.arange(120)
    table = TABLE.assign(No=trend, noise=TABLE.noise + trend, y=TABLE.y + trend)
    for result in (inputs(table), lag_windows(table, target="y", lookback=1)):
        assert "noise" in selected(result)
        assert selected(result, controls="No") == ["x"]


def test_a_rising_column_is_an_id_only_by_its_name(rng):
    rising = np.cumsum(rng.integers(1, 50, 120))
    assert "order_id" not in inputs(TABLE.assign(order_id=rising)).names
    with pytest.warns(MirrorWarning, match="running total: 'cases'"):
        assert "cases" in inputs(TABLE.assign(cases=rising)).names


@pytest.mark.parametrize("others", [("ZA", "BW"), ("EU", "APAC")])
def test_na_among_place_codes_is_a_label(others):
    table = driven().assign(land=np.resize(["NA", *others, "NA", ""], 120))
    result = inputs(table, "--missing fill")
    assert column(result, "land=NA").mean() == pytest.approx(0.6, abs=0.01)
    assert "land=NA" not in inputs(table, f"--missing fill {suggested(warned(result))}").names

    lands = pd.concat(driven().assign(land=land) for land in ("NA", *others))
    assert inputs(lands, "--series land").question["n_series"] == 3
    assert "y NA" in inputs(lands.assign(y=np.arange(360.0) % 7), "--target 'y NA'").names


@pytest.mark.parametrize("others", [("NE", "SW"), ("YES", "NO"), ("red", "blue")])
def test_na_among_other_labels_is_missing(others):
    table = driven().assign(kind=np.resize([*others * 5, "NA"], 120))
    assert "kind=NA" not in inputs(table, "--missing fill").names


def test_a_letter_multiplies_only_where_it_is_no_unit():
    table = driven()
    is_odd = np.arange(120) % 9 == 0
    kelvin = (table.x + 270).round(2)
    result = inputs(table.assign(x=kelvin.astype(str) + np.where(is_odd, "", "K")))
    np.testing.assert_array_equal(column(result, "x"), kelvin[:-1])
    result = inputs(table.assign(x=table.x.astype(str) + np.where(is_odd, "bn", "m")))
    np.testing.assert_allclose(column(result, "x"), (table.x * np.where(is_odd, 1e9, 1e6))[:-1])


@pytest.mark.parametrize("label", ["Total", ""])
def test_totals_below_a_table_without_dates_are_left_out(label):
    table = driven().drop(columns="date")
    table.insert(0, "week", np.arange(120) + 1)
    sums = ",".join(f"{total:.2f}" for total in table.sum()[1:])
    result = inputs(f"{csv(table)}{label},{sums}\n")
    assert_read_as(result, table, "1 row")
    assert "as totals" in warned(result)
