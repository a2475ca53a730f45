import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_mirror import Selection
from lightning_mirror.cli import main
from lightning_mirror.core import files, progress

from .conftest import ROOT

ODD_NAMES = ["<b>x</b>", "=1+1", "$a_b$", "Zürich", r"$\oops{$", "@b"]
COMMAND = ["select", "table.csv", "--target", "y", "--lookback", "2", "--fdr", "0.2"]


@pytest.fixture(autouse=True)
def table(in_scratch_folder, rng):
    frame = pd.DataFrame(rng.standard_normal((400, 10)), columns=[*ODD_NAMES, *"cdef"])
    frame["y"] = frame[ODD_NAMES].sum(axis=1).shift().fillna(0) + rng.standard_normal(400)
    frame.insert(0, "date", pd.date_range("2020", periods=400))
    frame.to_csv("table.csv", index=False)


@pytest.mark.parametrize("model", [["linear"], ["gru", "--max-epochs", "6"]])
def test_from_a_file_to_three_results(capsys, model):
    options = ["--ignore", "c", "--controls", "d", "--group", "e", "f", "--out", "a/b"]
    assert main([*COMMAND, *options, "--model", *model]) == 0
    selection, printed = Selection.load("a/b/selection.json"), capsys.readouterr()
    assert selection.feature_names == [*ODD_NAMES, "e + f", "y"]
    assert set(ODD_NAMES) <= set(selection.names)
    assert printed.out == f"{selection}\n"
    assert "Time is read from 'date'" in printed.err
    assert "it/s" not in printed.err

    page = Path("a/b/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "Zürich" in page
    assert not re.search(r"<b>|<script|https?:", page + selection._repr_html_())
    assert ("Chart of the convergence" in page) == (model != ["linear"])
    cells = set(pd.read_csv("a/b/selection.csv")["feature"])
    assert {"'=1+1", "'@b", "<b>x</b>", "$a_b$", "Zürich"} <= cells
    labels = selection.plot("effects").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == selection.names
    assert not any(label.get_parse_math() for label in labels)


def test_an_empty_selection_is_a_result(capsys):
    assert main([*COMMAND, "--model", "linear", "--fdr", "0.01", "--n-decoys", "1"]) == 0
    assert "smallest level" in capsys.readouterr().out
    assert "smallest level" in Path("results/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["select", "nothing.csv", "--target", "y"], "no file 'nothing.csv'"),
        (["select", "table.csv"], "--target"),
        ([*COMMAND, "--target", "Y"], "Did you mean 'y'"),
        ([*COMMAND, "--fdr", "10"], "between 0 and 1"),
        ([*COMMAND, "--model", "tree"], "invalid choice"),
        ([*COMMAND, "--out", "table.csv/x"], "not a folder"),
        ([*COMMAND, "--lookback", "500"], "Too few rows"),
        ([*COMMAND, "--model", "linear", "--method", "f_test", "--n-decoys", "3"], "no decoys"),
        ([*COMMAND, "--n-decoys", "many"], "auto or a whole number"),
        ([*COMMAND, "--statistic", "median"], "'pointwise', 'mean'"),
        ([*COMMAND, "--model", "linear", "--method", "t"], "'mirror', 'f_test'"),
        ([*COMMAND, "--attribution", "magic"], "attribution must be"),
        (["fit", "--config", "nothing.yaml"], "nothing.yaml"),
        (["fit", "--data.simulate=factor", "--model.backbone=cnn"], "backbone must be"),
        (["fit"], "--data.file"),
    ],
)
def test_a_mistake_gets_one_line(capsys, words, message):
    assert main(words) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not Path("results").exists()


def test_a_job_past_the_limit_is_refused_with_its_memory(capsys, rng):
    pd.DataFrame(rng.integers(9, size=(700, 101))).add_prefix("c").to_csv("wide.csv", index=False)
    assert main(["select", "wide.csv", "--target", "c0", "--lookback", "500"]) == 2
    assert re.search(r"past the limit.* [\d.]+ GB", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("words", "heavy"),
    [(["select", "--help"], "numpy"), ([*COMMAND, "--model", "linear"], "torch")],
)
def test_light_paths_stay_light(words, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "lightning_mirror", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "lightning_mirror.cli" in result.stderr
    assert not re.search(rf"\| +{heavy}$", result.stderr, re.MULTILINE)


def test_a_failed_write_leaves_the_old_results(tmp_path):
    old = tmp_path / "out" / "a"
    files.write_all({old: b"old"})
    with pytest.raises(OSError, match=r"table\.csv"):
        files.write_all({old: b"new", tmp_path / "table.csv" / "b": b""})
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"old"]


def test_bars_show_on_a_terminal_unless_turned_off(monkeypatch):
    assert progress.progress_bar("stage", 3).disable
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not progress.progress_bar("stage", 3).disable
    with progress.progress(False), progress.progress(True):
        assert progress.progress_bar("stage", 3).disable


@pytest.mark.parametrize("name", ["lstm", "gru", "transformer", "rivers"])
def test_the_papers_configs_shortened(name, rng):
    data = '--data.simulate_options={"n": 200, "p": 20}'
    if name == "rivers":
        times = pd.date_range("2024", periods=400, freq="90min", name="datetime")
        pd.DataFrame(rng.random((400, 20)), times, np.arange(170, 190)).to_csv("rivers.csv")
        data = "--data.file=rivers.csv"
    config = ROOT / "configs" / f"paper_{name}.yaml"
    words = [
        "fit",
        "--config",
        str(config),
        data,
        "--trainer.max_epochs=1",
        "--trainer.accelerator=cpu",
    ]
    assert main(words) == 0
    settings = Selection.load("lightning_logs/version_0/selection.json").settings
    assert (settings["mirror"], settings["gate"], settings["statistic"]) == ("paper", False, "mean")
    assert settings["model"] == name.replace("rivers", "transformer")


def documented_commands():
    text = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8").replace("\\\n", "")
    return re.findall(r"^lightning-mirror (select DATA/.*)$", text, re.MULTILINE)


@pytest.mark.parametrize("command", documented_commands(), ids=lambda text: text.split()[1])
def test_a_published_file_takes_at_most_two_commands(real_data, capsys, command):
    words = [word.replace("DATA", str(real_data)) for word in shlex.split(command)]
    assert main([*words, "--model", "linear", "--out", "out"]) == 0
    if suggested := re.search("^  lightning-mirror (.*)", capsys.readouterr().out, re.MULTILINE):
        assert main(shlex.split(suggested[1])) == 0
    selection = Selection.load("out/selection.json")
    clocks = {"Date", "Time", "DATE", "datetime", "sasdate", "Date Time", "No", "instant"}
    assert not clocks & set(selection.feature_names)
    assert selection.settings["rows"] > 500
    assert selection.names or "fred_md" in command
    assert "next_command" not in selection.settings
