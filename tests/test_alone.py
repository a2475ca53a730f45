"""Mirrored training with the callback alone."""

import copy
import pickle
import warnings
from functools import partial

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import lightning_mirror.pytorch_lightning as legacy
from lightning_mirror import MirrorDataModule, MirrorSelector, MirrorWarning, SequenceModel

from .helpers import QUIET, assert_finds_the_drivers, trainer
from .scripts import Base, Data, Flat, loader, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap
mirrored = partial(MirrorSelector, training="mirrored", n_draws=1)


def fit(make_model=Flat, selector=None, callbacks=(), epochs=3, **arguments):
    torch.manual_seed(0)
    model, selector = make_model(), selector or mirrored(0.2, filename=None, verbose=False)
    run = trainer(selector, *callbacks, max_epochs=epochs, enable_checkpointing=bool(callbacks))
    run.fit(model, **arguments)
    return selector, model, run


class OwnLoaders(Flat):
    def setup(self, stage):
        self.rows = tensors()

    def train_dataloader(self):
        return loader(*self.rows, shuffle=True)


@pytest.mark.parametrize("model", [Flat, lambda: SequenceModel(12, "mlp")], ids=["plain", "own"])
def test_it_gives_the_selection_of_wrap(model):
    assert (
        fit(model, datamodule=Data())[0].selection
        == fit(model, datamodule=wrap(Data()))[0].selection
    )


def test_loaders_and_options_as_in_wrap():
    options = {"controls": [11], "n_decoys": 3, "seed": 5, "feature_names": list("abcdefghijkl")}
    train, val = loader(shuffle=True), loader(*tensors(seed=1))
    selector = mirrored(0.2, filename=None, **options)
    fit(selector=selector, train_dataloaders=train, val_dataloaders=val)
    assert selector.selection == fit(datamodule=wrap(train, val=val, **options))[0].selection
    assert (selector.fdr, selector.n_decoys, selector.weights) == (0.2, 3, "last")
    with pytest.raises(ValueError, match=r"'controls'.* without a MirrorDataModule"):
        fit(selector=MirrorSelector(controls=[1]), datamodule=wrap(train))


def test_a_module_with_its_own_loaders():
    assert_finds_the_drivers(fit(OwnLoaders)[0].selection)


def test_nothing_is_left_on_the_users_objects():
    data = Data()
    _, model, run = fit(datamodule=data)
    plain_data, plain_model = Data(), Flat()
    trainer(max_epochs=1).fit(plain_model, datamodule=plain_data)
    assert (vars(model).keys(), vars(data).keys()) == (
        vars(plain_model).keys(),
        vars(plain_data).keys(),
    )
    assert not any(part._forward_pre_hooks or part._forward_hooks for part in model.modules())
    assert not any("forward" in vars(part) for part in model.modules())
    assert "dataloader" not in vars(run.fit_loop._data_source)
    assert (run.datamodule, data.calls) == (data, ["prepare_data", "fit", "teardown"])


def test_later_evaluation_goes_through_the_gate_or_warns():
    (selector, model, run), wrapped = fit(datamodule=Data()), fit(datamodule=(data := wrap(Data())))
    expected = wrapped[2].test(wrapped[1], datamodule=data, verbose=False)
    assert run.test(model, datamodule=Data(), verbose=False) == expected
    inputs = tensors(600)[0][500:]
    gated = torch.cat(run.predict(model, torch.utils.data.DataLoader(inputs, 25)))
    assert (gated - tensors(600)[1][500:]).square().mean() == pytest.approx(
        expected[0]["test_loss"], rel=0.2
    )
    assert not torch.equal(gated, model(inputs))
    for other in (trainer(pickle.loads(pickle.dumps(selector))), wrapped[2]):
        with pytest.warns(MirrorWarning, match="do not pass that gate"):
            other.test(model, loader(), verbose=False)
    with pytest.warns(MirrorWarning, match="cannot pass that gate"):
        run.predict(model, torch.utils.data.DataLoader([inputs], batch_size=None))


@pytest.mark.parametrize("is_wrapped", [(False, False), (False, True), (True, False)], ids=str)
def test_checkpoints_resume_with_or_without_wrap(is_wrapped):
    def data(is_wrapped):
        return {"datamodule": wrap(loader())} if is_wrapped else {"train_dataloaders": loader()}

    saving = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    whole = fit(callbacks=[saving], **data(is_wrapped[0]))[0].selection
    resumed = fit(**data(is_wrapped[1]), ckpt_path="epoch=1.ckpt", weights_only=True)[0].selection
    assert resumed.statistics == pytest.approx(whole.statistics, abs=1e-5)
    again = MirrorSelector(0.2, n_draws=1).select(Flat(), loader(), ckpt_path="epoch=2.ckpt")
    assert again.statistics == pytest.approx(whole.statistics, abs=1e-5)


def test_a_checkpoint_is_tested_through_its_gate_in_a_new_trainer():
    _, model, run = fit(datamodule=Data())
    run.save_checkpoint("last.ckpt")
    expected = run.test(model, datamodule=Data(), verbose=False)
    later = trainer(MirrorSelector())
    assert later.test(Flat(), datamodule=Data(), ckpt_path="last.ckpt", verbose=False) == expected


def test_the_users_own_selector_gets_the_result_of_a_copy():
    selector = mirrored(0.2, filename=None)
    fit(selector=copy.deepcopy(selector), train_dataloaders=loader())
    assert_finds_the_drivers(selector.selection)


@pytest.mark.parametrize("home", [L, pl], ids=["lightning", "pytorch_lightning"])
def test_the_other_namespaces_classes_work_too(home):
    members = {
        name: getattr(Base, name) for name in ("training_step", "loss", "configure_optimizers")
    }
    kind = type("Model", (home.LightningModule,), members | {"forward": Flat.forward})
    wrong = (
        (legacy.MirrorSelector, legacy.MirrorDataModule)
        if home is L
        else (MirrorSelector, MirrorDataModule)
    )
    for data in ({"train_dataloaders": loader()}, {"datamodule": wrong[1].wrap(loader())}):
        model, selector = kind(), wrong[0](0.2)
        model.head = torch.nn.Linear(36, 1)
        home.Trainer(max_epochs=2, callbacks=[selector], **QUIET).fit(model, **data)
        assert_finds_the_drivers(selector.selection)


def test_auto_follows_the_level_and_a_floor_is_named_before_training():
    for level, count in ((0.1, 10), (0.25, 4)):
        selector = MirrorSelector(level, filename=None)
        assert (
            fit(selector=selector, epochs=1, datamodule=wrap(loader()))[0].selection.n_decoys
            == count
        )
    run = trainer(mirrored(0.05, n_decoys=1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", MirrorWarning)
        with pytest.raises(MirrorWarning, match="20"):
            run.fit(Flat(), loader())
    assert run.global_step == 0
