"""Writing a file as text, and reading it as the command line does."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import Selection, read_table
from lightning_mirror.cli import main
from lightning_mirror.cli.arguments import parser
from lightning_mirror.data.windows import SERIES_OPTIONS, series_inputs
from lightning_mirror.tables.read import READ_OPTIONS


def driven(n=120, start="2021-03-01", freq="D"):
    """The last x drives y, with a slope of 2."""
    rng = np.random.default_rng(n)
    x = rng.normal(15, 4, n).round(2)
    y = (2 * np.roll(x, 1) + rng.normal(size=n)).round(2)
    dates = pd.date_range(start, periods=n, freq=freq)
    return pd.DataFrame({"date": dates, "x": x, "noise": rng.normal(size=n).round(2), "y": y})


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def write(content):
    content = csv(content) if isinstance(content, pd.DataFrame) else content
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return "table"


def inputs(content, flags=""):
    return inputs_of(write(content), flags)


def inputs_of(path, flags=""):
    options = vars(parser().parse_args(["select", str(path), "--target", "y", *shlex.split(flags)]))

    def taken(*names):
        return {name: options[name] for name in names if name in options}

    frame = read_table(path, **taken(*READ_OPTIONS))
    windowing = taken("target", "lookback", "horizon", *SERIES_OPTIONS)
    return series_inputs(frame, **{"lookback": 1} | windowing)


def command(capsys, words):
    """The selection and all that is printed. The page takes longest, and is not drawn."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightning_mirror.cli.select.OUTPUTS", ("selection.json", "selection.csv"))
        assert main(["select", *shlex.split(words), "--traceback"]) == 0
    return Selection.load("results/selection.json"), "".join(capsys.readouterr())


def next_words(selection):
    return selection.settings["next_command"].removeprefix("lightning-mirror select ")


def column(result, name):
    """The latest value in each window."""
    return result.X[result.rows, -1, result.names.index(name)]


def warned(result):
    return " ".join(result.warnings)


def suggested(message):
    """The first flags that a message gives in brackets."""
    return re.search(r"\((--[^()]*)\)", str(message))[1]


def assert_read_as(result, table, step="1 day"):
    assert result.names == ["x", "noise", "y"]
    np.testing.assert_array_equal(column(result, "x"), table.x[:-1])
    np.testing.assert_array_equal(result.y, table.y[1:])
    assert result.question["step"] == step
