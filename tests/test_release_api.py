"""A program written against release 0.1.0. It passes there, and must pass on every later one.

It pins what may be called and what the results mean, and not the defaults of the method.
The commands are in test_release_commands.py.
"""

import ast
import json
import os
from collections import namedtuple
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from captum.attr import Saliency
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_mirror
from lightning_mirror import (
    FalseDiscoveryProportion,
    GroupGaussianMirror,
    MirrorDataModule,
    MirrorSelector,
    MirrorWarning,
    Power,
    Selection,
    SequenceModel,
    check_fdr,
    select_features,
    simulate,
)
from lightning_mirror import pytorch_lightning as twins
from lightning_mirror.attribution import shap_derivatives

from .stored.release_interface import FOLDER, parameters

pytestmark = pytest.mark.usefixtures("rough_impacts")
RELEASE, SECOND_RELEASE = (
    json.loads((folder / "interface.json").read_text())
    for folder in (FOLDER, FOLDER.with_name("release_0_2"))
)
# The old name still works, as a keyword.
RENAMED = {("select", "datamodule"): "data"}
FIXED_DEFAULTS = ("fdr", "horizon", "random_state", "gate", "weights", "filename")
NAMES = list("abcdef")
N_ROWS, N_STEPS = 160, 3
PANEL = np.repeat(["east", "west"], N_ROWS // 2)
X = np.random.default_rng(0).standard_normal((N_ROWS, N_STEPS, len(NAMES)))
Y = X[:, -1, :3].sum(axis=1) + 0.3 * np.random.default_rng(1).standard_normal(N_ROWS)
INPUTS, TARGETS = torch.tensor(X).float(), torch.tensor(Y).float()
QUIET = {
    "accelerator": "cpu",
    "max_epochs": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
Sample = namedtuple("Sample", "target past mask")


def fit(model, data, *callbacks, trainer_options=(), **options):
    selector = MirrorSelector(**{"fdr": 0.5, "n_draws": 1, "filename": None} | options)
    trainer = L.Trainer(callbacks=[selector, *callbacks], **QUIET | dict(trainer_options))
    trainer.fit(model, datamodule=data)
    return selector, trainer


class Steps:
    def __init__(self, width=6):
        super().__init__()
        self.net = nn.Sequential(nn.Flatten(), nn.Linear(N_STEPS * width, 2))

    def forward(self, x):
        return self.net(x)[:, 0]

    def loss(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), batch_size=1)

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch), batch_size=1)

    def predict_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


class Model(Steps, L.LightningModule):
    pass


class MaskedModel(Model):
    def forward(self, past, mask):
        outputs = self.net(past) * mask
        return {"hidden": outputs.square(), "logits": outputs}

    def pair(self, past):
        return self.net(past).square(), self.net(past)

    def loss(self, batch):
        return nn.functional.mse_loss(self(batch.past, batch.mask)["logits"][:, 0], batch.target)


def loader():
    return DataLoader(TensorDataset(INPUTS, TARGETS), batch_size=16)


def test_every_name_is_still_exported():
    assert {*RELEASE["names"], *SECOND_RELEASE["names"]} <= set(lightning_mirror.__all__)
    assert all(callable(getattr(lightning_mirror, name)) for name in RELEASE["names"])
    assert isinstance(lightning_mirror.__version__, str)
    assert issubclass(MirrorWarning, UserWarning)


@pytest.mark.parametrize("release", [RELEASE, SECOND_RELEASE], ids=["0.1", "0.2"])
def test_every_call_of_a_release_still_binds(release):
    for name, signature in release["signatures"].items():
        assert_binds(name, signature)


def assert_binds(name, signature):
    now = {one.name: one for one in parameters(name)}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in now.values())
    before = {one["name"]: one for one in signature}
    positional = [key for key, one in before.items() if one["kind"] == "POSITIONAL_OR_KEYWORD"]
    in_place = [key for key, one in now.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    wanted = [RENAMED.get((name.rpartition(".")[2], key), key) for key in positional]
    assert in_place[: len(positional)] == wanted, name
    assert set(positional) <= set(now), name
    assert {key for key, one in before.items() if one["kind"] == "KEYWORD_ONLY"} <= set(now), name
    for key, one in now.items():
        is_required = one.default is one.empty and one.kind is not one.VAR_KEYWORD
        assert not is_required or (key in before and "default" not in before[key]), key
        if key in FIXED_DEFAULTS and "default" in before.get(key, {}):
            assert one.default == ast.literal_eval(before[key]["default"]), key
    if any(one["kind"] == "VAR_KEYWORD" for one in before.values()):
        assert takes_any, "it took any options; list them here if it now names each"


def test_arrays_with_every_option(capsys):
    data = MirrorDataModule(
        X=X, y=Y, feature_names=NAMES, groups={"d": "de", "e": "de"}, controls=["f"], series=PANEL,
        task="regression", mirror="matched", n_decoys=2, gate=True, sparsity=0.5, optimise_g=True,
        val_fraction=0.2, gap=2, batch_size=8, seed=3,
    )  # fmt: skip
    assert (data.n_features, data.n_channels, data.n_inputs, data.n_steps) == (6, 11, 6, N_STEPS)
    assert (data.task, data.n_outputs, data.seed) == ("regression", 1, 3)
    assert data.feature_names == ["a", "b", "c", "de"]
    assert data.mirrored(rows=[0, 5]).shape == (2, 3, N_STEPS, 6)
    assert data.mirrored().shape[1:] == (3, N_STEPS, 6)
    inputs, targets = data.on_before_batch_transfer(next(iter(data.train_dataloader())))
    assert (inputs.shape, targets.shape) == ((8, N_STEPS, 6), (8,))

    model = SequenceModel(
        n_features=6, backbone="transformer", task="regression", n_outputs=1, hidden_size=8,
        n_layers=1, n_heads=2, dropout=0.1, shortcuts=True, lr=0.02, weight_decay=0.01, seed=1,
    )  # fmt: skip
    logger, best = CSVLogger("."), ModelCheckpoint(monitor="val_loss")
    assert MirrorSelector(0.2).selection is None
    selector, trainer = fit(
        model, data, best, attribution="shap", statistic="pointwise", forward=None, output=None,
        weights="best", filename="selection.json", verbose=True,
        trainer_options={"logger": logger, "enable_checkpointing": True, "max_epochs": 4},
    )  # fmt: skip
    selection, folder = selector.selection, Path(logger.log_dir)
    assert set(selection.names) >= set("abc")
    assert "selection.json" in capsys.readouterr().out
    assert Selection.load(folder / "selection.json") == selection
    logged = {f"mirror/{name}" for name in ("n_selected", "threshold", "skill", "n_warnings")}
    assert logged | {"val_loss", "val_mse"} <= set(pd.read_csv(folder / "metrics.csv"))
    assert data.gate_weights.shape == (3, 4)
    assert selection.n_decoys == selection.settings["n_decoys"] == 2
    assert selection.convergence[0][0] == 0
    assert isinstance(selection.plot("convergence"), Figure)
    checks = selection.diagnostics
    assert np.isfinite([checks.link_gap, checks.memory_gap, checks.skill]).all()
    assert not checks.too_close
    assert all(isinstance(message, str) for message in checks.warnings)
    trainer.test(model, datamodule=data, verbose=False)
    assert selector.selection == selection

    later = MirrorSelector(0.5, n_draws=1).select(
        model=SequenceModel.load_from_checkpoint(best.best_model_path),
        datamodule=data,
        ckpt_path=best.best_model_path,
    )
    assert later.statistics == pytest.approx(selection.statistics, abs=1e-5)
    for attribution in ("smoothed_shap", "gradient", "InputXGradient", Saliency):
        other = MirrorSelector(0.5, attribution=attribution, n_draws=1).select(
            model, datamodule=data
        )
        assert (other.statistics[:3] > 0).all()

    selected = data.unmirrored(selection=selection)
    assert selected.n_features == selection.column_mask.sum()
    refit = L.Trainer(**QUIET)
    refit.fit(SequenceModel(selected.n_features, "mlp"), datamodule=selected)
    assert refit.callback_metrics["val_loss"].isfinite()

    again = data.redraw(seed=4, y=-Y)
    assert again.seed == 4
    assert not torch.equal(again.mirrored(), data.mirrored())
    assert isinstance(data.redraw(None).seed, int)


def test_the_papers_mirror_on_a_frame_with_text_classes():
    labels = np.array(["low", "middle", "high"])[np.digitize(Y, [-1, 1])]
    frame = pd.DataFrame(X[:, -1], columns=NAMES)
    data = MirrorDataModule(frame, labels, controls=[5], mirror="paper", gate=False, seed=None)
    assert (data.task, data.n_outputs, data.n_inputs) == ("classification", 3, 11)
    model = SequenceModel(data.n_channels, "lstm", task=data.task, n_outputs=3, shortcuts=False)
    selector, trainer = fit(model, data, statistic="mean", output=2, verbose=False)
    assert selector.selection.feature_names == NAMES[:5]
    assert 0 <= trainer.callback_metrics["val_accuracy"] <= 1


def test_wrap_with_every_option():
    rows = TensorDataset(INPUTS, TARGETS)
    data = MirrorDataModule.wrap(
        data=rows, val=loader(), test=rows, predict=loader(), input=0, channels_first=False,
        feature_names=NAMES, groups="auto", controls=[5], series=PANEL, mirror="matched",
        n_decoys=2, sparsity=0.3, optimise_g=False, batch_size=16, seed=1,
    )  # fmt: skip
    model = Model()
    selector, trainer = fit(model, data, forward="net", output=0, trainer_options={"max_epochs": 3})
    assert set(selector.selection.names) >= set("abc")
    assert (data.task, data.n_outputs) == (None, None)
    assert "test_loss" in trainer.test(model, datamodule=data, verbose=False)[0]
    assert torch.cat(trainer.predict(model, datamodule=data)).shape == (N_ROWS,)
    selected = data.unmirrored(selector.selection)
    batch = selected.on_before_batch_transfer(next(iter(selected.val_dataloader())))
    assert torch.equal(batch[0], selector.selection.transform(INPUTS[:16]))
    L.Trainer(**QUIET).fit(Model(selected.n_features), datamodule=selected)


def test_wrap_with_named_parts_and_each_way_to_call_a_model():
    rows = [Sample(y, x.T, torch.ones(2)) for x, y in zip(INPUTS, TARGETS, strict=True)]
    data = MirrorDataModule.wrap(DataLoader(rows, 16), input="past", channels_first=True)
    model = MaskedModel()
    expected = fit(model, data, output=("logits", 0))[0].selection
    assert expected.effects.shape == (6, N_STEPS)
    for options in (
        {"forward": lambda module, batch: module(batch[1], batch[2])["logits"][:, 0]},
        {"forward": "pair", "output": [1, 0]},
    ):
        found = MirrorSelector(0.5, n_draws=1, **options).select(model, data)
        assert found.statistics == pytest.approx(expected.statistics, abs=1e-5)
    by_key, by_default = (MirrorSelector(output=k).select(model, data) for k in ("logits", None))
    assert by_key.statistics == pytest.approx(by_default.statistics)


def test_the_pytorch_lightning_namespace():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return loader()

    class TwinModel(Steps, pl.LightningModule):
        pass

    for model, data in (
        (TwinModel(), twins.MirrorDataModule.wrap(Data())),
        (twins.SequenceModel(6), twins.MirrorDataModule(X, Y)),
    ):
        selector = twins.MirrorSelector(fdr=0.5, n_draws=1, filename=None)
        pl.Trainer(callbacks=[selector], **QUIET).fit(model, datamodule=data)
        assert selector.selection.feature_names == [f"x{j}" for j in range(6)]
    assert isinstance(MirrorDataModule.wrap(Data()), pl.LightningDataModule)


def test_select_features_with_every_option():
    selection = select_features(
        X=X, y=Y, feature_names=NAMES, fdr=0.5, model="mlp", groups=list("abcddf"), controls=["f"],
        series=PANEL, n_runs=2, combine="e_values", seed=1, task="auto", mirror="matched",
        n_decoys=2, gate=True, sparsity=1, optimise_g=False, val_fraction=0, gap=0, batch_size=32,
        attribution="gradient", statistic="mean", n_draws=1, output=0, max_epochs=1,
        accelerator="cpu", model_options={"hidden_size": 4},
    )  # fmt: skip
    assert (selection.n_runs, selection.method, selection.n_decoys) == (2, "e_values", 2)
    assert selection.feature_names == list("abcd")
    assert os.listdir() == []
    linear = {"method": "mirror", "noise": "gls", "covariance": np.ones(N_ROWS), "screen": "none"}
    selection = select_features(X, Y, fdr=0.5, model="linear", n_decoys=1, seed=None, **linear)
    assert selection.mask[:3].all()


def test_every_member_of_a_selection():
    first, second = (
        select_features(X, Y, feature_names=NAMES, model="linear", fdr=0.5, controls=["f"], seed=s)
        for s in range(2)
    )
    assert set(first.names[:3]) == set("abc")
    assert (first.feature_names, first.fdr, first.n_runs) == (NAMES[:5], 0.5, 1)
    assert first.method == "mirror"
    assert first.mask.tolist() == (first.q_values <= 0.5).tolist() == (first.frequency > 0).tolist()
    assert first.threshold == first.statistics[first.mask].min()
    assert first.effects.shape == (5, N_STEPS)
    assert first.effects[:3, -1] == pytest.approx(1, abs=0.25)
    assert first.column_mask.tolist() == [*first.mask, True]
    assert not first.convergence
    assert all(isinstance(note, str) for note in first.notes)
    assert first.settings["seed"] == 0
    assert first.versions["numpy"] == np.__version__
    assert (first.at(fdr=0.01).names, first.at(0.01).threshold) == ([], np.inf)
    np.testing.assert_array_equal(first.transform(X=X), X[..., first.column_mask])
    assert list(first.transform(pd.DataFrame(X[:, 0], columns=NAMES)))[-1] == "f"
    columns = ["feature", "selected", "statistic", "q_value", "frequency", "effect_lag0"]
    assert set(columns) <= set(first.to_frame())
    assert "0.5" in str(first)
    assert "<table" in first._repr_html_()
    with pytest.raises(AttributeError):
        first.fdr = 0.1
    for kind in ("statistics", "effects", "levels", "all"):
        assert isinstance(first.plot(kind=kind), Figure)
    assert Selection.load(path=first.save(path="selection.json")) == first
    assert set(columns) <= set(pd.read_csv(first.save("selection.csv")))
    for method in ("inclusion", "e_values"):
        combined = Selection.combine(selections=[first, second], fdr=0.4, method=method)
        assert (combined.n_runs, combined.fdr, combined.method) == (2, 0.4, method)
    assert Selection([3.0, 2.0, -1.0], fdr=0.5, feature_names=list("abc")).names == ["a", "b"]


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "robust", "screen": "auto", "method": "mirror", "random_state": None},
        {"noise": "ols", "screen": "group_lasso", "random_state": np.random.default_rng(0)},
        {"noise": "gls", "covariance": np.eye(N_ROWS), "method": "f_test"},
        {"screen": lambda X, y, features: [0, 1, 2, 3], "groups": list("abcdde"), "controls": [5]},
    ],
)
def test_the_linear_selector(options):
    selector = GroupGaussianMirror(0.5, **options).fit(X=X, y=Y, feature_names=NAMES, series=PANEL)
    assert selector.selection_.mask[:3].all()
    kept = selector.get_support()
    assert list(selector.get_feature_names_out()) == list(np.array(NAMES)[kept])
    np.testing.assert_array_equal(selector.transform(X), X[..., kept])


def test_the_linear_selector_in_a_pipeline():
    pipeline = make_pipeline(GroupGaussianMirror(fdr=0.5), Ridge())
    assert pipeline.fit(X[:, -1], Y).score(X[:, -1], Y) > 0.9


def test_check_fdr_and_the_metrics():
    result = check_fdr(
        X=X, feature_names=NAMES, fdr=0.5, model="linear", n_trials=3, n_true=3, groups="auto",
        planted_noise="scaled", controls=["f"], series=PANEL, n_runs=2, combine="inclusion",
        seed=1, noise="robust",
    )  # fmt: skip
    assert result.holds == (result.fdr - 2 * result.fdr_error <= 0.5)
    assert result.power > 0.5 > result.power_error >= 0
    assert "FDR" in str(result)
    selected, truth = torch.tensor([1, 1, 0, 0, 0]).bool(), torch.tensor([1, 0, 1, 1, 1]).bool()
    for metric, expected in ((FalseDiscoveryProportion(), 0.5), (Power(), 0.25)):
        metric.update(preds=selected, target=truth)
        assert metric.compute() == expected


def test_shap_derivatives_of_a_linear_function_are_its_slopes():
    slopes = torch.arange(18.0).view(N_STEPS, 6)
    found = shap_derivatives(
        model=lambda x: (x * slopes).sum(dim=(1, 2)), inputs=INPUTS, n_draws=2, seed=1
    )
    torch.testing.assert_close(found, slopes)


def test_the_simulations():
    size = {"n": 60, "p": 12, "m": 2, "seed": 1}
    for windows, y, truth in (
        simulate.factor_design(n_true=12, signal="strong", centred=False, **size),
        simulate.linear_design(
            kind="block", within=0.3, between=0.1, n_true=12, free_lags=True, **size
        ),
        simulate.even_design(**size),
    ):
        assert (windows.shape, y.shape, truth.sum()) == ((60, 2, 12), (60,), 12)
    for noise in ("independent", "ar1", "scaled", "ar1_scaled"):
        planted = simulate.plant(
            X=X, n_true=2, response="linear", noise=noise, candidates=[1, 4], seed=1
        )
        assert np.flatnonzero(planted.truth).tolist() == [1, 4]
