"""The table options, commands, flags and configs of release 0.1.0. They pass there too."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import lightning_mirror
from lightning_mirror import (
    MirrorDataModule,
    MirrorWarning,
    Selection,
    group_near_duplicates,
    lag_windows,
    read_table,
    select_features,
)
from lightning_mirror.cli import main

from .stored.release_interface import FOLDER

FLAGS = json.loads((FOLDER / "interface.json").read_text())["flags"]
SECOND_FOLDER = FOLDER.with_name("release_0_2")
# Where both releases list a flag, the first lists its choices.
ALL_FLAGS = json.loads((SECOND_FOLDER / "interface.json").read_text())["flags"] | FLAGS
CONFIGS = FOLDER / "configs"
READING = {"sep": ";", "encoding": "cp1252", "decimal": ",", "header_row": 2}
SERIES = {
    "time": "when",
    "dayfirst": True,
    "series": "site",
    "ignore": ["e"],
    "missing": "fill",
    "fill_limit": 2,
    "max_missing": 0.3,
    "missing_codes": [-200],
    "duplicates": "mean",
    "gaps": "ignore",
    "resample": "1D",
    "difference": ["d"],
}
RUNS = {
    "table": """untidy.csv --target flow --lookback 2 --horizon 1 --model linear --fdr 0.5 --seed 1
        --sep ; --encoding cp1252 --decimal , --header-row 2 --time when --dayfirst --series site
        --ignore e --missing fill --missing-codes -200 --fill-limit 2 --max-missing 0.3
        --duplicates mean --gaps ignore --resample 1D --difference d --controls d --group b c
        --n-runs 2 --combine inclusion --method mirror --noise ols --screen none --traceback""",
    "network": """tidy.xlsx --sheet second --target flow --no-dayfirst --groups auto --model mlp
        --n-decoys 1 --mirror paper --task regression --attribution gradient --statistic mean
        --n-draws 1 --sparsity 1 --no-gate --no-optimise-g --max-epochs 1 --batch-size 32
        --val-fraction 0.2 --accelerator cpu --quiet --traceback""",
}
SMALL_RUN = """--trainer.max_epochs 1 --trainer.accelerator cpu --trainer.devices 1
    --trainer.strategy auto --trainer.enable_progress_bar false --model.hidden_size 8
    --selector.n_draws 1 --traceback"""


@pytest.fixture
def tidy():
    """Yesterday's a, b and c drive the flow."""
    values = np.random.default_rng(0).standard_normal((200, 6)).round(3)
    frame = pd.DataFrame(values, columns=[*"abcde", "flow"])
    frame["flow"] = (0.3 * frame["flow"] + np.roll(values[:, :3].sum(axis=1), 1)).round(3)
    return frame


@pytest.fixture
def untidy(tidy):
    days = pd.date_range("2024-01-01", periods=100).strftime("%d/%m/%Y")
    frame = tidy.assign(when=[*days, *days], site=np.repeat(["Köln", "Zürich"], 100))
    frame.loc[50, "d"] = -200
    text = pd.concat([frame, frame.tail(1)]).to_csv(sep=";", decimal=",", index=False)
    Path("untidy.csv").write_bytes(f"Gauges\n{text}".encode("cp1252"))


@pytest.mark.usefixtures("untidy")
def test_every_option_for_reading_and_windows(tidy):
    frame = read_table(path="untidy.csv", sheet=None, **READING)
    assert all(isinstance(note, str) for note in frame.attrs["notes"])
    question = {"frame": frame, "target": "flow", "lookback": 2, "horizon": 1}
    with pytest.warns(MirrorWarning):
        windows = lag_windows(**question, **SERIES)
    X, y, names = windows
    assert names == windows.groups == ["a", "b", "c", "d", "flow"]
    assert X.shape == (len(y), 2, 5)
    assert (X[-1, -1, 0], y[-1]) == pytest.approx((tidy["a"].iloc[-2], tidy["flow"].iloc[-1]))
    assert len(set(windows.series)) == 2
    assert windows.notes
    assert set(select_features(windows, model="linear", fdr=0.5).names) >= set("abc")
    data = MirrorDataModule.from_series(**question, **SERIES, controls=["d"], n_decoys=2, seed=1)
    assert (data.feature_names, data.n_steps) == (["a", "b", "c", "flow"], 2)


def test_text_columns_several_targets_and_near_duplicates(tidy):
    frame = tidy.assign(sky=np.where(tidy["e"] > 0, "clear", "grey")).drop(columns="e")
    windows = lag_windows(frame, target=["flow", "d"], lookback=1, horizon=0, difference=True)
    assert windows[1].shape[1] == 2
    assert windows.groups[-1] == "sky"
    assert windows[2][-1] == "sky=grey"
    X = np.column_stack([tidy["a"], tidy["a"] + tidy["b"] / 4, tidy["c"]])
    groups = group_near_duplicates(X=X, feature_names=list("abc"), correlation=0.9)
    assert groups == ["a + b", "a + b", "c"]


@pytest.mark.usefixtures("untidy")
@pytest.mark.parametrize("run", RUNS)
def test_select_runs_with_every_flag(run, tidy, capsys):
    assert set(FLAGS) <= {"--out", *" ".join(RUNS.values()).split()}
    with pd.ExcelWriter("tidy.xlsx") as book:
        tidy.head(5).to_excel(book, sheet_name="first", index=False)
        tidy.to_excel(book, sheet_name="second", index=False)
    assert main(["select", *RUNS[run].split(), "--out", "found"]) == 0
    selection = Selection.load("found/selection.json")
    expected = {"table": ["a", "b + c", "flow"], "network": list(tidy)}[run]
    assert selection.feature_names == expected
    assert set(pd.read_csv("found/selection.csv")["feature"]) == set(expected)
    assert "<html" in Path("found/report.html").read_text(encoding="utf-8")
    assert capsys.readouterr().out


@pytest.mark.parametrize("flag", ALL_FLAGS)
def test_every_choice_of_a_flag_gets_as_far_as_the_file(flag):
    model = "linear" if flag in ("--method", "--noise", "--screen") else "gru"
    words = ["select", "absent.csv", "--target", "flow", "--model", model, "--traceback", flag]
    named = {"--attribution": ["shap"], "--accelerator": ["cpu"], "--rules": ["0.1"]}
    values = named.get(flag, ALL_FLAGS[flag])
    for value in [[value] for value in values] or [[]]:
        with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
            main([*words, *value])


def test_help_version_and_the_status_after_a_mistake(capsys):
    for words, expected in (
        (["--version"], [lightning_mirror.__version__]),
        (["--help"], ["select", "fit"]),
        (["select", "--help"], ["--target", "--fdr"]),
        (["fit", "--help"], ["--config"]),
    ):
        with pytest.raises(SystemExit) as stop:
            main(words)
        printed = capsys.readouterr().out
        assert stop.value.code == 0
        assert all(word in printed for word in expected)
    assert main(["select", "absent.csv", "--target", "flow"]) == 2


@pytest.mark.parametrize("folder", [CONFIGS, SECOND_FOLDER], ids=["0.1", "0.2"])
def test_a_printed_config_keeps_every_key_and_value(folder, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["fit", "--config", str(folder / "printed.yaml"), "--print_config"])
    assert stop.value.code == 0
    now = yaml.safe_load(capsys.readouterr().out)
    for key, before in yaml.safe_load((folder / "printed.yaml").read_text()).items():
        assert (
            before.items() <= now[key].items() if isinstance(before, dict) else before == now[key]
        )


def fit(config, *words):
    assert main(["fit", "--config", str(CONFIGS / config), *SMALL_RUN.split(), *words]) == 0
    return max(Path("lightning_logs").iterdir())


@pytest.mark.parametrize("config", ["ddp", "paper_gru", "paper_lstm", "paper_transformer"])
def test_a_config_of_a_simulation_runs(config):
    size = json.dumps({"n": 120, "p": 6, "m": 2, "n_true": 3})
    folder = fit(f"{config}.yaml", "--data.simulate_options", size)
    settings = Selection.load(folder / "selection.json").settings
    assert settings["mirror"] == ("matched" if config == "ddp" else "paper")


def test_the_river_config_runs(tidy):
    times = pd.date_range("2024-01-01", periods=len(tidy), freq="3h", name="datetime")
    tidy.rename(columns={"flow": "176"}).set_index(times).to_csv("rivers.csv")
    folder = fit("paper_rivers.yaml", "--data.file", "rivers.csv")
    assert Selection.load(folder / "selection.json").feature_names == [*"abcde", "176"]


@pytest.mark.usefixtures("untidy")
def test_a_printed_config_runs_and_resumes():
    words = [
        *("--data.file", "untidy.csv", "--data.target", "flow", "--data.lookback", "2"),
        *("--data.read_options", json.dumps(READING), "--data.series_options", json.dumps(SERIES)),
        *("--data.controls", '["d"]', "--data.groups", "auto", "--data.n_decoys", "2"),
    ]
    folder = fit("printed.yaml", *words)
    assert Selection.load(folder / "selection.json").feature_names == ["a", "b", "c", "flow"]
    resuming = ["--ckpt_path", str(next(folder.rglob("*.ckpt"))), "--trainer.max_epochs", "2"]
    folder = fit("printed.yaml", *words, *resuming, "--selector.filename", "selection.csv")
    assert len(pd.read_csv(folder / "selection.csv")) == 4
    assert [path.name[:7] for path in folder.rglob("*.ckpt")] == ["epoch=1"]
