"""The UEA archive's .ts files and the Monash archive's .tsf files."""

import gzip

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import MirrorDataModule, lag_windows, read_table

from .tables import command, write

N_CASES = 120
CLASSES = "@classLabel true up down"


def ts_text(cases, labels, header=CLASSES, cell="{value}"):
    """``cases`` are (steps, channels) each."""

    def channel(values):
        cells = (cell.format(step=step, value=value) for step, value in enumerate(values))
        return ",".join(cells).replace("nan", "?")

    rows = [":".join([*map(channel, X.T), str(y)]) for X, y in zip(cases, labels, strict=True)]
    return "\n".join(["# Made up: a, b", "and c", "@problemName Toy", header, "@data", *rows, ""])


@pytest.fixture
def cases(rng):
    """Sorted by class, which shifts the second channel."""
    labels = np.repeat(["up", "down"], N_CASES // 2)
    X = rng.normal(size=(N_CASES, 5, 4))
    X[labels == "up", :, 1] += 2
    return X.round(3), labels


def read(text, **options):
    frame = read_table(write(text))
    return lag_windows(frame, target=frame.attrs["cases"], **options)


def assert_same_cases(windows, X, y):
    found, given = np.argsort(windows[0][:, -1].sum(axis=1)), np.argsort(X[:, -1].sum(axis=1))
    np.testing.assert_array_equal(windows[0][found], X[given])
    np.testing.assert_array_equal(windows[1][found], y[given])


@pytest.mark.parametrize(
    "cell", ["{value}", "({step},{value})", "(2024-01-31 18:0{step}:00,{value})"]
)
def test_values_with_and_without_timestamps(cases, cell):
    windows = read(ts_text(*cases, cell=cell))
    assert_same_cases(windows, *cases)
    assert (windows[2], windows.inputs.warnings) == (["dim_0", "dim_1", "dim_2", "dim_3"], ())


def test_choosing_channels_is_one_command(cases, capsys):
    file = write(gzip.compress(ts_text(*cases).replace("\n", "\r\n").encode()))
    selection, _ = command(capsys, f"{file} --model linear")
    assert selection.names == ["dim_1"]
    # Unshuffled, the held-out cases would all be of one class.
    assert selection.holdout.selected < 0.1 < 0.3 < selection.holdout.constant < 0.7


def test_many_numbered_classes_stay_classes_and_targets_are_numbers(cases):
    X, numbers = cases[0], np.arange(N_CASES) % 25
    header = f"@classLabel true {' '.join(map(str, range(25)))}"
    data = MirrorDataModule(read(ts_text(X, numbers, header)))
    assert (data.task, data.n_outputs) == ("classification", 25)
    windows = read(ts_text(X, numbers / 2, "@targetlabel true"))
    assert_same_cases(windows, X, numbers / 2)
    assert MirrorDataModule(windows).task == "regression"


def test_unequal_lengths_are_padded_in_a_way_that_the_mirror_finds(cases):
    X, y = cases
    lengths = 2 + np.arange(N_CASES) % 4
    ragged = [case[-length:] for case, length in zip(X, lengths, strict=True)]
    is_real = (np.arange(5, 0, -1) <= lengths[:, None])[..., None]
    padded = np.where(is_real, X, pd.DataFrame(np.vstack(ragged)).mean().to_numpy())
    trailing = [np.vstack([case, np.full((5 - len(case), 4), np.nan)]) for case in ragged]
    for written in (ragged, trailing):
        assert_same_cases(windows := read(ts_text(written, y)), padded, y)
    assert "padded on the left" in " ".join(MirrorDataModule(windows)._design.notes)
    assert_same_cases(read(ts_text(ragged, y), lookback=2), X[:, -2:], y)


def test_missing_values_are_refused_dropped_or_filled(cases):
    X, y = cases
    X[7, 0, 2] = X[9, 3, 0] = np.nan
    text = ts_text(X, y)
    with pytest.raises(ValueError, match="missing in 'dim_0', 'dim_2'"):
        read(text)
    assert_same_cases(read(text, missing="drop"), np.delete(X, [7, 9], 0), np.delete(y, [7, 9]))
    X[7, 0, 2], X[9, 3, 0] = X[7, 1, 2], X[9, 2, 0]
    assert_same_cases(read(text, missing="fill"), X, y)


def test_a_long_case_is_no_wide_table(rng):
    text = ts_text(rng.integers(9, size=(2, 11_000, 1)), ["up", "down"])
    assert read_table(write(text)).shape == (22_000, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{CLASSES}\n@data\n1,2:3,4:up\n1,2:down", "Line 4 should hold 2 channels"),
        (f"{CLASSES}\n@data\n1,2:3,4", "Line 3 should hold"),
        (f"{CLASSES}\n@data\n1,x:up", "Line 3 .*no number.*'x'"),
        (f"{CLASSES}\n@data\n1,2:left", "class 'left'"),
        (f"{CLASSES}\n@data\n(0,1),(0,2):up", "repeated"),
        (f"{CLASSES}\n@data\n", "no data"),
        ("@classLabel false\n@data\n1,2:3,4", "nothing to predict"),
        ("@relation r\n@attribute a numeric\n@attribute b {x,y}\n@data\n1,x", "ARFF"),
        ("@attribute name string\n@data\nT1:1,2,3\nT2:1,2", "Monash"),
    ],
)
def test_broken_files_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text))


def test_options_for_series_are_refused(cases):
    with pytest.raises(ValueError, match="'resample' does not suit"):
        read(ts_text(*cases), resample="1D")


@pytest.mark.parametrize(
    ("frequency", "later", "step"),
    [
        ("monthly", "2010-03-01 00-00-00", "1 month"),
        ("10_minutes", "2010-01-01 00-20-00", "10 minutes"),
    ],
)
def test_the_series_of_a_tsf_file_are_lined_up_by_date(frequency, later, step):
    values = np.arange(80) ** 2 % 17 + 0.5
    text = (
        "@relation Toy\n@attribute series_name string\n@attribute start_timestamp date\n"
        f"@frequency {frequency}\n@data\nT1:2010-01-01 00-00-00:{','.join(map(str, values))}\n"
        f"T2:{later}:?,{','.join(map(str, -values[3:]))}\n"
    )
    windows = lag_windows(read_table(write(text)), target="T1", lookback=1, missing="drop")
    np.testing.assert_array_equal(windows[0][:, 0], np.c_[values, -values][3:-1])
    assert (windows[2], windows.inputs.question["step"]) == (["T1", "T2"], step)
