"""Layouts of files as agencies and exchanges publish them, and files that are too large."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import read_table
from lightning_mirror.core import limits

from .tables import assert_read_as, column, csv, driven, inputs, inputs_of, suggested, warned, write

TABLE = driven()
CLEAN = csv(TABLE)
HEADER, BODY = CLEAN.split("\n", 1)
LONG = TABLE.melt("date", var_name="variable")


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name.replace("_dot_", "."), content)
    return buffer.getvalue()


def tarred(content):
    buffer, entry = io.BytesIO(), tarfile.TarInfo("data/table.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def rows(pattern, table=TABLE):
    return "".join(pattern.format(*row) + "\n" for row in table.itertuples(index=False))


FORMS = {
    "spaces and tabs": "year month day x noise y\n" + rows("{:%Y %m %d}\t{}\t{}\t{}"),
    "tabs in the header too": "Year Mnth Day\tx\tnoise\ty\n" + rows("{:%Y %m %d}\t{}\t{}\t{}"),
    "tabs that line up": "date\t\tx\tnoise\ty\n"
    + rows("{:%F}\t{}\t\t{}\t{}").replace("\t\t-", "\t-"),
    "aligned": "  date   x  noise  y\n" + rows("  {:%F} {:8} {:8} {:8}  "),
    "a clock after the date": "date x noise y\n" + rows("{:%F %T} {} {} {}"),
    "commented header": '# A gauge, "near Ulm\n' * 400
    + "# date x noise y\n"
    + rows("{:%F} {} {} {}"),
    "many comments": "# Gauges, and how they are read\n" * 40 + CLEAN,
    "a long preface": "Read in 2021, by the agency\nSee the notes\n" * 20 + CLEAN,
    "prose above spaces": "Made from the 2021 files\nFour words stand here\nx noise y\n"
    + rows("{:%Y%m%d} {} {} {}"),
    "units below spaces": "Ulm\nyyyy mm dd x noise y\n   degC degC mm\n"
    + rows("{:%Y %m %d} {} {} {}"),
    "unnamed row numbers": HEADER
    + "\n"
    + csv(TABLE.set_axis(range(140, 260)), index=True, header=False),
    "a small table of settings": "lat,lon,height,zone,offset\n52.5,13.4,38,GMT,0\n\n" + CLEAN,
    "a list of settings": "".join(f"setting {i},{i}\n" for i in range(30)) + CLEAN,
    "prose with commas": "Made in May, from one, two, and three.\nSee the notes.\n\n" + CLEAN,
    "prose below": CLEAN + "\nSource: one, two, three, four, five, six, and seven agencies\n",
    "page breaks": "".join(f"Gauge report\n{csv(TABLE[i : i + 40])}\n" for i in (0, 40, 80)),
    "one ticker": "Price,x,noise,y\nTicker,AAA,AAA,AAA\nDate,,,\n" + BODY,
    "zip": zipped(a_dot_csv=CLEAN, README_dot_txt="Hello", Metadata_a_dot_csv="a,b", b_dot_pdf="%"),
    "gzip in a zip": zipped(a_dot_csv_dot_gz=gzip.compress(CLEAN.encode())),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tar": tarred(CLEAN.encode()),
    "long": csv(LONG),
    "long by date": csv(LONG.sort_values("date", kind="stable").assign(source="agency")),
    "long with row numbers": csv(LONG, index=True),
    "dates across": TABLE.set_index("date").T.rename_axis("series").to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts(form):
    result = inputs(FORMS[form])
    assert_read_as(result, TABLE)
    assert not result.warnings


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_dialect_and_clutter_gives_the_same_values(seed):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    sep, decimal = any_of((",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."), (" ", "."))
    spelling = any_of("%F", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%y")
    table = any_of(TABLE, TABLE[::-1], TABLE.assign(nr=range(120)))
    names, body = csv(table, sep=sep, decimal=decimal, date_format=spelling).split("\n", 1)
    above = any_of("", "Gauge report\n", "# note\n" * 50, "Gauge report\nSpring, 2021\n\n")
    units = any_of("", sep.join(["UTC", "mm", "degC", "m3/s"]) + "\n")
    below = any_of("", "\n\n", "\n# end\n")
    text = f"{above}{names}\n{units}{body}{below}".replace("\n", any_of("\n", "\r\n"))
    content = any_of(bytes, gzip.compress)(text.encode(any_of("utf-8", "utf-8-sig", "utf-16")))
    assert_read_as(inputs(content), TABLE)


def test_a_word_after_the_last_cell_is_a_remark():
    result = inputs("date x noise y\n" + rows("{:%F} {} {} {}")[:-1] + "  Provisional\n")
    assert_read_as(result, TABLE)
    assert "words after the last cell of 1 row" in warned(result)


def test_holes_in_aligned_columns_move_no_cell():
    holed = TABLE.astype({"x": object})
    holed.loc[30, "x"] = ""
    for pattern in ("{:%F} {:>8} {:8} {:8}", "{:%F} {} {} {}"):
        result = inputs("date x noise y\n" + rows(pattern, holed))
        np.testing.assert_array_equal(column(result, "noise"), TABLE.noise[:-1].drop(30))
    with pytest.raises(ValueError, match="Line 32 has 3 cells and others have 4"):
        inputs("date x noise y\n" + rows("{:%F}  {}  {}  {}", holed))


@pytest.mark.parametrize("sep", [",", " "])
def test_no_header(sep):
    content = csv(TABLE, header=False, sep=sep)
    with pytest.raises(ValueError, match="named 1 to 4") as error:
        inputs(content, "--target 4")
    result = inputs(content, f"--target 4 {suggested(error.value)}")
    assert result.names == ["2", "3", "4"]
    np.testing.assert_array_equal(result.y, TABLE.y[1:])


def test_whole_numbers_in_the_first_row_may_be_data(rng):
    counts = pd.DataFrame(rng.integers(100, size=(60, 3)), columns=[7, 19, 4])
    assert "--no-header" in warned(inputs(counts, "--target 19"))


def test_two_header_rows_are_joined():
    body = rows("{0:%F},{1},{2},{3},{1}")
    below = "Price,Close,Close,Volume,Volume\nTicker,AAA,BBB,AAA,BBB\nDate,,,,\n" + body
    assert list(read_table(write(below))) == [
        "Date",
        "Close AAA",
        "Close BBB",
        "Volume AAA",
        "Volume BBB",
    ]
    with pytest.raises(ValueError, match=r"Did you mean.*'Close AAA'"):
        inputs(below, "--target Close")
    merged = ",Ulm,,Linz,\ndate,rain,flow,rain,flow\n,mm,m3/s,mm,m3/s\n" + body
    result = inputs(merged, "--target 'Linz flow'")
    assert result.names == ["Ulm rain", "Ulm flow", "Linz rain", "Linz flow"]
    assert result.question["unit"] == "m3/s"


@pytest.mark.parametrize("title", ["  Annual figures: 1900-1929\n", "Annual figures\n\n"])
@pytest.mark.parametrize("names", [",x,noise,y", ",x,other,y,z"])
def test_stacked_tables(title, names):
    months = driven(start="1990", freq="MS")
    first = "Monthly figures\n,x,noise,y\n" + rows("{:%Y%m},{:7},{:7},{:7}", months)
    years = driven(30, "1900", "YS")
    second = rows("{0:%Y},{1},{2},{3}" + ",{1}" * names.endswith("z"), years)
    content = f"{first}\n{title}{names}\n{second}\nCopyright 2020 the authors\n"
    result = inputs(content)
    assert_read_as(result, months, "1 month")
    assert "A second table starts on line 124" in warned(result)
    np.testing.assert_array_equal(inputs(content, suggested(warned(result))).y, years.y[1:])
    with pytest.raises(ValueError, match="holds only 2"):
        inputs(content, "--table 3")


def test_long_format_is_named_when_the_target_is_its_value_column():
    with pytest.raises(ValueError, match="long format") as error:
        inputs(LONG, "--target value")
    assert inputs(LONG, suggested(error.value)).names == ["x", "noise", "y"]
    assert "name one as the target" in warned(inputs(LONG, "--target value --series variable"))
    assert "different 'variable'" in warned(inputs(LONG, "--target value --duplicates mean"))
    with pytest.raises(ValueError, match="value of 'variable', such as 'x'"):
        inputs(LONG, "--target flow")


def test_long_format_with_units_places_and_several_numbers():
    units = LONG.assign(unit=LONG.variable.map({"x": "mm", "noise": "K", "y": "m3/s"}))
    assert inputs(units).question["unit"] == "m3/s"
    places = pd.concat([LONG.assign(site="Ulm"), LONG.assign(site="Linz", value=LONG.value + 1)])
    with pytest.raises(ValueError, match="a row for each 'site'") as error:
        inputs(places)
    np.testing.assert_array_equal(
        inputs(places, suggested(error.value)).y, [*TABLE.y[1:], *TABLE.y[1:] + 1]
    )
    tickers = pd.concat(
        [TABLE.assign(ticker="AAA"), TABLE.assign(ticker="BBB", x=TABLE.y, y=TABLE.x)]
    )
    result = inputs(tickers.drop(columns="noise"), "--target 'y BBB'")
    assert result.names == ["x AAA", "x BBB", "y AAA", "y BBB"]
    np.testing.assert_array_equal(result.y, TABLE.x[1:])


def test_years_across_as_statistical_offices_write_them():
    table = driven(60)
    values = {name: table[name].astype(str) for name in ("x", "noise", "y")}
    years = [str(year) for year in range(1960, 2020)]
    bank = '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    bank += ",".join(["Country Name", "Indicator Name", "Indicator Code", *years]) + ",\n"
    bank += "".join(f"Peru,{n},C.{n},{','.join(cells)},\n" for n, cells in values.items())
    assert_read_as(inputs(bank), table, "1 year")
    union = "freq,item,geo\\TIME_PERIOD\t" + " \t".join(years) + "\n"
    union += "".join(f"A,{n},AT\t" + " \t".join(cells) + " p\n" for n, cells in values.items())
    assert_read_as(inputs(union), table, "1 year")


def test_an_archive_of_several_tables_asks_which():
    content = zipped(test_dot_csv=csv(TABLE[:30]), train_dot_csv=CLEAN)
    with pytest.raises(ValueError, match="several tables") as error:
        inputs(content)
    assert_read_as(inputs(content, suggested(error.value)), TABLE)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["T (°C)", "Höhe (m²)"]),
        ("cp1251", ["температура", "давление"]),
        ("gb18030", ["温度", "降水量和流量"]),
        ("cp932", ["平均気温", "降水量の合計"]),
    ],
)
def test_a_guessed_encoding_is_a_warning(encoding, names):
    content = csv(TABLE.set_axis(["date", *names, "y"], axis=1)).encode(encoding)
    result = inputs(content)
    assert result.names[:2] == names
    assert "--encoding" in warned(result)
    assert not inputs(content, f"--encoding {encoding}").warnings


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("sep", [",", "\t", "  "])
def test_too_wide_a_file_is_refused_before_it_is_decoded(pack, sep):
    header = sep.join(f"c{i}" for i in range(20_000)).encode()
    with pytest.raises(ValueError, match="20,000 columns"):
        read_table(write(pack(header + b"\n1,2\0,3")))


def test_unpacking_is_counted_however_the_file_begins(monkeypatch, rng):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e8)
    noisy = gzip.compress(rng.integers(48, 58, 5_000_000, dtype=np.uint8).tobytes(), 1)
    for content in (noisy + gzip.compress(b"1,2\n" * 2**20) * 50, zipped(a="1,2\n" * 2**22)):
        with pytest.raises(ValueError, match=r"unpack.*would need about"):
            read_table(write(content))


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_the_limit_of_the_process_counts():
    write(gzip.compress(b"1.5,2.5\n" * 2**20) * 400)
    script = (
        "import resource, sys, lightning_mirror.tables.read as read\n"
        "assert 'torch' not in sys.modules\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))\n"
        "read.read_table('table')"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "unpacks to about 3." in error
    assert "(ulimit) leaves 0.5 GB" in error


@pytest.mark.parametrize(
    ("file", "flags", "step", "absent"),
    [
        ("jena/mpi_roof.csv.gz", "--target 'T (degC)'", "10 minutes", ["Date Time"]),
        ("beijing/pollution.csv.gz", "--target pm2.5", "1 hour", ["No", "year", "hour"]),
        ("bike/hour.csv.gz", "--target cnt", "1 hour", ["instant", "hr"]),
        ("turbofan/train_FD001.txt.gz", "--target 9 --no-header", "1 row", ["1", "2"]),
    ],
)
def test_published_files(real_data, file, flags, step, absent):
    result = inputs_of(real_data / file, flags)
    assert (result.question["step"], set(absent) & set(result.names)) == (step, set())
    assert result.advice == (("--missing-codes", "-9999") if "jena" in file else ())
    assert len(result.y) > 17_000
