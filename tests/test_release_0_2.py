"""A program with all that release 0.2.0 added, and what it stored. It passes there too.

It pins what may be called and what the results mean, and not the defaults of the method.
The signatures, flags and config keys are checked one by one beside those of release 0.1.
"""

import json
import pickle
import zipfile
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import (
    GroupGaussianMirror,
    MirrorDataModule,
    MirrorSelector,
    Selection,
    SequenceModel,
    lag_windows,
    read_table,
    select_features,
)
from lightning_mirror import pytorch_lightning as twins
from lightning_mirror.cli import main

from .stored.release_0_2_runs import FOLDER, RUNS
from .test_release_api import (
    INPUTS,
    N_ROWS,
    NAMES,
    PANEL,
    QUIET,
    TARGETS,
    Model,
    Steps,
    X,
    Y,
    loader,
)
from .test_release_checkpoints import LOADED, RESUMED, assert_same_selection

pytestmark = pytest.mark.usefixtures("rough_impacts")
TABLE = """bare.csv --target 5 --no-header --table 1 --time 1 --time 2 --series 3 --keep 2
    --missing-codes 4=99 --model linear --fdr 0.5 --n-decoys auto --no-holdout --groups auto
    --group 6 7 --traceback"""


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_gives_its_decoys_gate_and_selection(name):
    run, path = RUNS[name], FOLDER / f"{name}.ckpt"
    copies, gate_weights = run.copies(path)
    with np.load(FOLDER / f"{name}.npz") as stored:
        assert copies.shape == stored["copies"].shape
        np.testing.assert_allclose(copies[:, 0], stored["copies"][:, 0], atol=1e-5)
        # Decoys take their values by rank, so rounding may move a few to the next value.
        assert np.mean(np.abs(copies - stored["copies"])[:, 1:] < 1e-3) > 0.95
        np.testing.assert_allclose(gate_weights, stored["gate_weights"], atol=1e-6)
    assert_same_selection(run.select(path), FOLDER / f"{name}_selected.json", LOADED)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_its_result(name):
    selection = RUNS[name].fit(ckpt_path=FOLDER / f"{name}.ckpt").selection
    assert_same_selection(selection, FOLDER / f"{name}_resumed.json", RESUMED)


@pytest.mark.parametrize("name", ["linear_selected", "table_resumed", "codes_resumed"])
def test_a_selection_file_opens_whole(name):
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    selection = Selection.load(FOLDER / f"{name}.json")
    assert stored.pop("format_version") == 2
    assert_holds(json.loads(selection.save("again.json").read_text()), stored)
    assert selection.names[0] in str(selection)
    assert selection.names[0] in selection.save("report.html").read_text(encoding="utf-8")


def assert_holds(now, before):
    """Later releases may add keys."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value)
    elif isinstance(before, list):
        for pair in zip(now, before, strict=True):
            assert_holds(*pair)
    else:
        assert now == before


def test_pickles_work():
    estimator = pickle.loads((FOLDER / "linear.pickle").read_bytes())
    assert estimator.selection_ == Selection.load(FOLDER / "linear_selected.json")
    assert estimator.selection_.at(0.5).to_frame()["selected"].any()
    assert "k" in estimator.get_feature_names_out()
    assert estimator.set_params(controls=None).fit(X, Y).selection_.mask[:3].all()

    selector, run = pickle.loads((FOLDER / "selector.pickle").read_bytes()), RUNS["alone"]
    assert selector.selection == Selection.load(FOLDER / "alone_resumed.json")
    L.Trainer(callbacks=[selector], **QUIET).fit(run.model(data := run.data()), data)
    assert set(selector.selection.names) >= set("abcd")


@pytest.mark.parametrize("mirrored_only", [{}, {"sparsity": 0.5}])
def test_the_callback_alone_with_every_option(mirrored_only):
    options = {
        "input": 0, "channels_first": False, "feature_names": NAMES, "controls": ["f"],
        "groups": {"d": "de", "e": "de"}, "series": PANEL, "mirror": "matched", "n_decoys": 3,
        "optimise_g": True, "seed": 2, "n_draws": 1, "weights": "last", "verbose": False,
    } | mirrored_only  # fmt: skip
    selector, model, saver = MirrorSelector(0.5, **options), Model(), ModelCheckpoint(".")
    assert all(getattr(selector, name) is value for name, value in options.items())
    trainer = L.Trainer(callbacks=[selector, saver], **QUIET | {"enable_checkpointing": True})
    trainer.fit(model, loader(), loader())
    selection = selector.selection
    assert selection.feature_names == ["a", "b", "c", "de"]
    assert set(selection.names) >= set("abc")
    assert (selection.n_decoys, selection.scale) == (3, "output")
    assert Selection.load("selection.json") == selection
    assert "test_loss" in trainer.test(model, loader(), verbose=False)[0]
    assert torch.cat(trainer.predict(model, loader())).shape == (N_ROWS,)
    assert set(selector.select(model, loader()).names) >= set("abc")
    later = MirrorSelector(0.5, **options).select(
        model=Model(), datamodule=loader(), ckpt_path=saver.best_model_path, weights_only=False
    )
    assert later.statistics == pytest.approx(selection.statistics, abs=1e-4)


def test_the_callback_alone_in_the_other_namespace_and_with_several_inputs():
    class TwoInputs(Steps, pl.LightningModule):
        def forward(self, past, static):
            return self.net(past)[:, 0] + static[:, 0]

        def loss(self, batch):
            return nn.functional.mse_loss(self(*batch[:2]), batch[2])

    static = torch.randn(N_ROWS, 2, generator=torch.Generator().manual_seed(0))
    rows = DataLoader(TensorDataset(INPUTS, static, TARGETS + 2 * static[:, 0]), 16)
    for kind, options in ((MirrorSelector, {}), (twins.MirrorSelector, {"input": [[0], [1]]})):
        selector = kind(0.5, n_draws=1, n_decoys="auto", filename=None, **options)
        pl.Trainer(callbacks=[selector], **QUIET).fit(TwoInputs(), rows)
        assert len(selector.selection.feature_names) == 8
        assert selector.selection.mask[[0, 1, 2, 6]].all()


def test_every_new_member_of_a_selection():
    frame = pd.DataFrame(X[:, -1], columns=NAMES).assign(flat=1.0)
    frame["twin"] = frame["e"] + frame["f"] / 10 + X[:, 0, 0] / 10
    selection = GroupGaussianMirror(0.5, n_decoys=5, holdout=True).fit(frame, 10 * Y).selection_
    assert (selection.n_decoys, selection.scale) == (5, "target")
    assert isinstance(selection.unit, str)
    assert selection.impact[:3] == pytest.approx(10, rel=0.25)
    curve = next(curve for curve in selection.curves if curve.feature == "a")
    assert (curve.column, curve.lag, curve.labels) == ("a", 0, ())
    assert np.polyfit(curve.values, curve.effects, 1)[0] == pytest.approx(10, rel=0.25)
    (family,) = selection.families
    assert (set(family.members), family.is_exact) == ({"e", "twin"}, False)
    assert family.impact is None or family.impact < 5
    assert (selection.untested, selection.n_tested) == (("flat",), 7)
    assert set(selection.alerts) <= set(selection.notes)
    errors = selection.holdout
    assert (errors.metric, errors.last_value, errors.is_unseen) == ("rmse", None, False)
    assert max(errors.all_inputs, errors.selected) < errors.constant / 2
    assert 0 < errors.n_rows < N_ROWS
    assert "impact" in selection.to_frame()
    assert all(isinstance(selection.plot(kind), Figure) for kind in ("impact", "curves"))
    plain = select_features(frame, Y, model="linear", n_decoys="auto", holdout=False)
    assert plain.holdout is None


def test_held_out_errors_of_a_network_and_refits_in_either_unit():
    options = {"fdr": 0.5, "n_draws": 1, "max_epochs": 1, "accelerator": "cpu"}
    selection = select_features(X, 10 * Y, model="mlp", n_decoys="auto", holdout=True, **options)
    assert selection.holdout.is_unseen
    assert selection.scale == "target"
    data = MirrorDataModule(X + 50, 10 * Y + 100, n_decoys="auto")
    standard = data.unmirrored(selection, standardised=True)
    assert standard.units.input_mean.numpy() == pytest.approx(50, abs=0.5)
    assert standard.units.input_scale.numpy() == pytest.approx(1, abs=0.5)
    assert standard.units.target_mean.item() == pytest.approx(100, abs=5)
    assert standard.units.target_scale.item() == pytest.approx(17, abs=5)
    own = data.unmirrored(selection)
    L.Trainer(**QUIET).fit(model := SequenceModel(own.n_features, "mlp"), datamodule=own)
    assert model(selection.transform(INPUTS + 50)).mean().item() == pytest.approx(100, abs=15)


@pytest.fixture
def stacked():
    """Two files of year, month, site and four numbers, the first of which drives the second."""
    months = pd.period_range("2001-01", periods=N_ROWS // 2, freq="M")
    frame = pd.DataFrame(X[:, 0, :4].round(3))
    frame[1] = (frame[1] / 4 + np.roll(frame[0], 1)).round(3)
    frame.iloc[30, 0] = 99
    frame.insert(0, "site", PANEL)
    frame.insert(0, "month", np.tile(months.month, 2))
    frame.insert(0, "year", np.tile(months.year, 2))
    frame.to_csv("bare.csv", header=False, index=False)
    frame.columns = ["year", "month", "site", *"abcd"]
    first = frame.iloc[:20, 2:].to_csv(index=False)
    Path("stacked.csv").write_text(f"{first}\nAll\n{frame.to_csv(index=False)}")
    return frame


def test_every_new_option_for_reading_and_windows(stacked):
    assert read_table("stacked.csv", table=2).shape == stacked.shape
    frame = read_table("bare.csv", header=False, rules=None)
    assert (list(frame), len(frame)) == (list("1234567"), N_ROWS)
    options = {"time": ["1", "2"], "series": ["3"], "keep": ["2"], "missing_codes": ["4=99"]}
    windows, _, names = lag_windows(frame, target="5", lookback=1, missing="drop", **options)
    assert names == list("24567")
    assert windows.max() < 99
    stacked.to_csv("spaces.txt", sep=" ", index=False)
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.write("spaces.txt")
        archive.write("stacked.csv")
    assert read_table("two.zip", sheet="spaces.txt", sep="space").shape == stacked.shape

    counted = pd.DataFrame(X[:, 0, :2], columns=["a", "b"]).assign(row=range(N_ROWS))
    counted.to_csv("counted.tsv", sep="\t", index=False)
    assert "row" not in lag_windows(counted, target="a", lookback=1)[2]
    assert "row" in lag_windows(counted, target="a", lookback=1, rules="0.1")[2]
    old = read_table("counted.tsv", sep="tab", rules="0.1")
    assert "row" in MirrorDataModule.from_series(old, target="a", lookback=1).feature_names


@pytest.mark.usefixtures("stacked")
def test_select_runs_with_every_new_flag():
    assert main(["select", *TABLE.split(), "--out", "found"]) == 0
    selection = Selection.load("found/selection.json")
    assert (selection.names[0], selection.holdout) == ("4", None)
    words = ["--target", "sales", "--model", "linear", "--rules", "0.1", "--holdout", "--quiet"]
    assert main(["select", str(FOLDER / "events.csv"), *words, "--out", "old"]) == 0
    assert Selection.load("old/selection.json").holdout is not None
