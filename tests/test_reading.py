"""Untidy forms of one small table give the clean file's windows, or a message."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import lag_windows, read_table
from lightning_mirror.core import limits

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "date": pd.date_range("2021-01-01", periods=70),
        "flow": RNG.normal(1500, 900, 70).round(2),
        "Zürich": RNG.normal(0, 3, 70).round(1),
        "wind": RNG.choice(["north", "south"], 70),
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


def csv(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def lines(*parts):
    return "\n".join(parts) + "\n"


def windows(content, read_options=None, **options):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    frame = read_table("table", **read_options or {})
    return lag_windows(frame, **{"target": "flow", "lookback": 2} | options)


def assert_as_clean(result):
    for part, expected in zip(result, windows(CLEAN), strict=True):
        np.testing.assert_array_equal(part, expected)
    assert any("Time is read" in note for note in result.notes)


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return TABLE.assign(flow=[f"{value:,.2f}".translate(marks) for value in TABLE.flow])


FORMS = {
    "semicolons": csv(sep=";"),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "spaces": csv(sep=" "),
    "declared separator": "sep=;\n" + csv(sep=";"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(grouped(",", ".")),
    "german thousands": csv(grouped(".", ","), sep=";", decimal=","),
    "spaced thousands": csv(grouped("\u00a0", ","), sep=";", decimal=","),
    "padded cells": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(csv(sep="\t").encode()),
    "title": lines("Gauge report, 2021", "", "Station,Basel", HEADER, *ROWS),
    "padded title": lines("Report,,,", ",,,", HEADER, *ROWS),
    "comments": lines("# one, two, three, four", HEADER, *ROWS[:9], "# checked", *ROWS[9:]),
    "unit row": lines(HEADER, ",m3/s,°C,", *ROWS),
    "dashes for units": lines(HEADER, ",-,-,", *ROWS),
    "code row": lines(HEADER, "Transform:,5,2,1", *ROWS),
    "empty rows": lines("", HEADER, "", *ROWS[:9], ",,,", "", *ROWS[9:], ",,,"),
    "empty first column": lines(*(f",{line}" for line in (HEADER, *ROWS))),
    "repeated header": lines(HEADER, *ROWS[:30], HEADER, *ROWS[30:]),
    "footer": lines(HEADER, *ROWS, "Total,9,9,", "", "Source: the agency"),
    "newest first": lines(HEADER, *ROWS[::-1]),
    "row numbers": csv(index=True),
    **{
        spelling: csv(date_format=spelling)
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y"),
            *("%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y"),
            *("%Y_%m_%d", "%Y %m %d", "%d %m %Y", "%d\\%m\\%Y", "%Y\u2013%m\u2013%d", "%d_%b_%Y"),
            *("%Y:%m:%d %H:%M:%S", "%Y\uff0f%m\uff0f%d", "%Y\u00b7%m\u00b7%d", "%d_%m_%y"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form):
    assert_as_clean(windows(FORMS[form]))


@pytest.mark.parametrize("title", [(), ("Station,Basel",)])
def test_a_repeated_name_is_numbered_and_a_repeated_column_is_read_once(title):
    table = TABLE.assign(again=TABLE.flow, day=TABLE.date)
    result = windows(lines(*title, "date,flow,flow,wind,flow,date", *csv(table).splitlines()[1:]))
    assert result[2][:3] == ["flow", "flow.1", "wind=north"]
    np.testing.assert_array_equal(result[0], windows(CLEAN)[0])
    assert "is called 'flow.1'" in result.inputs.warnings[0]


def test_excel_and_parquet():
    TABLE.to_excel("book.xlsx", index=False, startrow=2, startcol=1)
    assert_as_clean(windows(Path("book.xlsx").read_bytes()))
    assert_as_clean(windows(TABLE.set_index("date").to_parquet()))
    with pd.ExcelWriter("book.xlsx") as book:
        TABLE[:30].to_excel(book, sheet_name="old", index=False)
        TABLE.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ValueError, match=r"'old', 'new'.*--sheet"):
        read_table("book.xlsx")
    assert_as_clean(windows(Path("book.xlsx").read_bytes(), {"sheet": "new"}))


def test_separate_dates_and_times_and_numbered_columns():
    hours = pd.date_range("2021-03-10 18:00", periods=70, freq="h")
    table = TABLE.assign(date=hours.strftime("%d/%m/%Y"), Time=hours.strftime("%H.%M.%S"))
    assert_as_clean(windows(csv(table[::-1], sep=";", decimal=",")))
    numbered = TABLE[["date", "flow", "Zürich"]].set_axis(["datetime", 59, 77], axis=1)
    assert windows(csv(numbered), target=59)[2] == ["59", "77"]


@pytest.mark.parametrize("code", ["", "NA", "n/a", "-", "?", "#N/A", "NULL"])
def test_words_for_missing_values(code):
    table = TABLE.astype({"Zürich": object})
    table.loc[20, "Zürich"] = code
    assert len(windows(csv(table), missing="drop")[1]) == 66


def test_ambiguous_dates_are_settled_by_their_spacing_or_by_the_option():
    monthly = TABLE.assign(date=pd.date_range("1959", periods=70, freq="MS"))
    for spelling in ("%m/%d/%Y", "%d/%m/%Y", "%b-%y"):
        assert_as_clean(windows(csv(monthly, date_format=spelling)))
    days = [f"{1 + row % 12}/{1 + row % 12}/{2000 + row // 12}" for row in range(69)]
    unclear = csv(TABLE.assign(date=[*days, "11/12/2005"]))
    with pytest.raises(ValueError, match="--dayfirst"):
        windows(unclear)
    assert len(windows(unclear, dayfirst=False, gaps="ignore")[1]) == 68


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (lines(HEADER), "no rows"),
        (lines(*ROWS), "--header-row"),
        (lines(HEADER, *ROWS[:9], ROWS[9] + ",1,2,3", *ROWS[10:]), "Line 11 has more cells"),
        (lines(HEADER, *ROWS[:9], ROWS[9] + ",1", *ROWS[10:]), "row 10 has more cells"),
        (CLEAN.replace(str(TABLE.flow[5]), "broken"), "'flow'.*row 6.*'broken'.*--missing-codes"),
        (CLEAN.replace("2021-01-09", "soon"), "'soon' in data row 9"),
        (csv(TABLE.assign(b=TABLE.date.shift())).replace(",b", ",date"), "side by side"),
        (lines("flow;b", *(f"1.{200 + row};{row}" for row in range(60))), "--decimal"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_broken_or_ambiguous_files_are_explained(content, message):
    with pytest.raises(ValueError, match=message):
        windows(content)


def test_a_file_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1000)
    with pytest.raises(ValueError, match="would need about"):
        windows(CLEAN)
