"""Checkpoints and calls of release 0.1 still work on tables that are now read otherwise."""

import json
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from lightning_mirror import (
    MirrorDataModule,
    MirrorWarning,
    Selection,
    SequenceModel,
    lag_windows,
    read_table,
)
from lightning_mirror.cli import main
from lightning_mirror.data.inputs import as_inputs
from lightning_mirror.data.sliding import is_sliding
from lightning_mirror.data.windows import series_inputs

from .stored.release_0_2_runs import FOLDER as SECOND_FOLDER
from .stored.release_runs import Lstm
from .stored.release_tables import FOLDER, ROW, data, fit, model, selector, summary, tables, written

RELEASED = json.loads((FOLDER / "windows.json").read_text())
CHECKPOINT = FOLDER / "everything.ckpt"
WIDTH = len(RELEASED["everything"]["names"])
OPTION = 'rules="0.1"'


def assert_stored(found, file):
    expected = Selection.load(FOLDER / file)
    assert found.feature_names == expected.feature_names
    assert set(found.names) == set(expected.names) >= {"a", "b"}
    largest = np.abs(expected.statistics).max()
    np.testing.assert_allclose(found.statistics, expected.statistics, rtol=0, atol=0.02 * largest)


@pytest.mark.parametrize("name", tables())
def test_the_first_rules_give_the_windows_of_the_release(name):
    path, options = written(name)
    assert summary(lag_windows(read_table(path, rules="0.1"), **options)) == RELEASED[name]
    assert summary(lag_windows(read_table(path), rules="0.1", **options)) == RELEASED[name]
    assert summary(lag_windows(read_table(path), **options)) != RELEASED[name]


def test_the_second_rules_keep_blanks_missing_and_odd_dates_unread():
    """As release 0.2 did. Its own checkpoint of such a table is opened in test_release_0_2."""
    frame = tables()["holidays"][0].assign(event=np.where(ROW % 9, None, "fair"))
    frame["when"] = frame.pop("date").dt.strftime("%Y_%m_%d")
    options = {"target": "y", "lookback": 2, "missing": "drop"}
    then, now = lag_windows(frame, rules=0.2, **options), lag_windows(frame, **options)
    assert (then[2], then.inputs.question["time"]) == (list("abcy"), None)
    assert (len(now[2]), now.inputs.question["time"]) == (6, "when")
    assert now.inputs.reread(rules="0.2").names == then[2]


def test_unpacked_windows_are_told_the_rules_of_their_checkpoint():
    frame = read_table(SECOND_FOLDER / "events.csv")
    X, y, _ = lag_windows(frame, target="sales", lookback=2, missing="drop")
    path = SECOND_FOLDER / "table.ckpt"
    with pytest.raises(ValueError, match=r'rules="0\.2"'):
        selector().select(
            SequenceModel.load_from_checkpoint(path), MirrorDataModule(X, y), ckpt_path=path
        )


def test_unknown_rules_are_refused():
    with pytest.raises(ValueError, match=r"rules.*0\.1"):
        read_table(written("counter")[0], rules="old")


MODELS = {
    "built from the data": lambda rows: model(rows.n_features),
    "of a fixed width": lambda rows: model(WIDTH),
    "loaded": lambda rows: SequenceModel.load_from_checkpoint(CHECKPOINT),
}


@pytest.mark.parametrize("kind", MODELS)
def test_an_unchanged_program_opens_its_checkpoint(kind):
    rows, again = data(), data()
    assert rows.n_features != WIDTH
    with pytest.warns(MirrorWarning, match="rules of release 0.1"):
        selection = selector().select(MODELS[kind](rows), rows, ckpt_path=CHECKPOINT)
    assert_stored(selection, "selected.json")
    with pytest.warns(MirrorWarning, match="rules of release 0.1"):
        trainer, selection = fit(MODELS[kind](again), again, 5, CHECKPOINT)
    assert_stored(selection, "resumed.json")
    trainer.save_checkpoint("again.ckpt")
    network = SequenceModel.load_from_checkpoint("again.ckpt")
    assert_stored(selector().select(network, data(), ckpt_path="again.ckpt"), "resumed.json")


def test_whole_windows_and_pickled_data_open_it_too():
    path, options = written("everything")
    for rows in (
        MirrorDataModule(lag_windows(read_table(path), **options)),
        pickle.loads(pickle.dumps(data())),
        data(rules="0.1"),
    ):
        assert_stored(selector().select(model(WIDTH), rows, ckpt_path=CHECKPOINT), "selected.json")


def test_the_command_resumes_it(capsys):
    words = (
        f"fit --data.file {written('everything')[0]} --data.target y --data.lookback 2 "
        "--model.hidden_size 4 --selector.fdr 0.5 --selector.n_draws 3 --trainer.max_epochs 5 "
        "--trainer.accelerator cpu --trainer.enable_progress_bar false --trainer.logger false"
    )
    assert not main(
        [*words.split(), "--selector.filename", "s.json", "--ckpt_path", str(CHECKPOINT)]
    )
    assert_stored(Selection.load("s.json"), "resumed.json")


def test_where_it_cannot_be_opened_the_error_names_the_option():
    path, options = written("everything")
    X, y, _ = lag_windows(read_table(path), **options)
    with pytest.raises(ValueError, match=OPTION):
        selector().select(model(WIDTH), MirrorDataModule(X, y), ckpt_path=CHECKPOINT)

    checkpoint = torch.load(CHECKPOINT) | {"state_dict": Lstm(WIDTH).state_dict()}
    torch.save(checkpoint, "own.ckpt")
    rows = data()
    own = Lstm(rows.n_features)
    with pytest.raises(RuntimeError, match=OPTION):
        fit(own, rows, 5, "own.ckpt")
    with pytest.raises(RuntimeError, match=OPTION):
        selector().select(own, data(), ckpt_path="own.ckpt")
    own.lstm = nn.LSTM(WIDTH, 8, batch_first=True)
    assert "No" in selector().select(own, data(), ckpt_path="own.ckpt").feature_names


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("counter", "No"),
        ("hour", "hour"),
        ("panel", "cycle"),
        ("panel", "unit"),
        ("second label", "town"),
        ("short names", "mo"),
        ("month names", "Mon"),
    ],
)
def test_a_column_that_is_set_aside_can_still_be_named(name, column):
    path, options = written(name)
    frame = read_table(path)
    inputs = series_inputs(frame, **options)
    controlled = inputs.design([column])
    assert {controlled.columns[c].split("=")[0] for c in controlled.controls} == {column}
    assert list(controlled.columns) == [
        n for n in RELEASED[name]["names"] if n in controlled.columns
    ]
    assert is_sliding(controlled.windows) == is_sliding(inputs.X)
    whole = as_inputs(lag_windows(frame, **options), None, None, None, None).design([column])
    np.testing.assert_array_equal(whole.standardised(), controlled.standardised())
    grouped = as_inputs(inputs, None, None, {column: "both", "c": "both"}, None).design(None)
    assert grouped.columns == controlled.columns
    assert "both" in grouped.feature_names
    for option in ({"ignore": [column]}, {"difference": [column, "a"]}):
        assert "a" in series_inputs(frame, **options | option).names


def test_lists_and_positions_that_count_a_row_number():
    path, options = written("counter")
    frame = read_table(path)
    rows = MirrorDataModule.from_series(frame, groups=list("nppcy"), **options)
    assert (rows.n_features, rows.feature_names) == (5, list("npcy"))
    rows = MirrorDataModule.from_series(frame, feature_names=list("NABCY"), **options)
    assert rows.feature_names == list("NABCY")
    with pytest.warns(MirrorWarning, match="Column 0 is 'a'.* it was 'No'"):
        MirrorDataModule.from_series(frame, controls=[0], **options)


def test_an_ignored_part_of_the_date_and_a_merged_label():
    path, options = written("short names")
    assert len(lag_windows(read_table(path), ignore=["dy"], **options)[1]) == 190
    path, options = written("case")
    inputs = series_inputs(read_table(path), **options)
    for spelling in ("sky=Sunny", "sky=sunny"):
        design = inputs.design([spelling])
        assert [design.columns[place].lower() for place in design.controls] == ["sky=sunny"]
