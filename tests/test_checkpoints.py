from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lightning_mirror import MirrorDataModule, MirrorSelector, MirrorWarning, Selection

from .helpers import assert_finds_the_drivers, trainer
from .scripts import Data, Lstm, loader

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap


class Interrupt(Callback):
    def on_train_epoch_start(self, trainer, pl_module):
        if trainer.current_epoch == 4:
            raise KeyboardInterrupt


def saving(*callbacks, **options):
    checkpoints = ModelCheckpoint(
        ".", monitor=options.pop("monitor", None), mode=options.pop("mode", "min")
    )
    return trainer(*callbacks, checkpoints, enable_checkpointing=True, **options), checkpoints


def fresh_model():
    torch.manual_seed(0)
    return Lstm()


@pytest.fixture
def interrupted():
    model, data, selector = fresh_model(), wrap(loader(), seed=None), MirrorSelector(0.2)
    run, checkpoints = saving(selector, Interrupt())
    with pytest.raises(SystemExit):
        run.fit(model, datamodule=data)
    return model, data, selector, checkpoints.best_model_path


def test_a_resumed_run_equals_an_unbroken_one(interrupted):
    _, first, _, path = interrupted
    outcomes = []
    for seed, ckpt_path in ((None, path), (first.seed, None)):
        data, selector = wrap(loader(), seed=seed), MirrorSelector(0.2)
        trainer(selector).fit(
            fresh_model(), datamodule=data, ckpt_path=ckpt_path, weights_only=True
        )
        outcomes.append((data.mirrored(), data.gate_weights, selector.selection.statistics))
    assert torch.equal(outcomes[0][0], outcomes[1][0])
    torch.testing.assert_close(*outcomes)


def test_selecting_after_an_interrupt_or_from_the_checkpoint(interrupted):
    model, data, selector, path = interrupted
    assert selector.selection is None
    assert_finds_the_drivers(selection := selector.select(model, data))
    loaded = Lstm.load_from_checkpoint(path, weights_only=True)
    assert MirrorSelector(0.2).select(loaded, wrap(loader()), ckpt_path=path) == selection
    with pytest.raises(ValueError, match="gate has not been trained"):
        selector.select(loaded, wrap(loader()))


def test_resuming_refuses_other_data_or_settings(interrupted):
    path, changed = interrupted[3], loader()
    changed.dataset.tensors[0][17, 1, 3] += 1
    for data, message in (
        (wrap(changed), "data has changed"),
        (wrap(loader(), n_decoys=2), "n_decoys"),
    ):
        with pytest.raises(ValueError, match=message):
            trainer(MirrorSelector()).fit(Lstm(), datamodule=data, ckpt_path=path)


def test_a_stored_checkpoint_of_format_1_opens():
    stored = Path(__file__).parent / "stored"
    selection = MirrorSelector(0.2).select(Lstm(), wrap(Data()), ckpt_path=stored / "lstm_v1.ckpt")
    expected = Selection.load(stored / "selection_v1.json")
    assert selection.statistics == pytest.approx(expected.statistics, abs=0.02)


def test_best_weights_are_explained_and_the_last_put_back():
    model, data, selector = fresh_model(), wrap(Data()), MirrorSelector(0.2, weights="best")
    run, checkpoints = saving(selector, monitor="val_loss", mode="max")
    run.fit(model, datamodule=data)
    best = selector.selection
    assert "epoch=0" in checkpoints.best_model_path
    assert MirrorSelector(0.2).select(model, data).statistics.sum() > 1.2 * best.statistics.sum()
    assert (
        MirrorSelector(0.2).select(Lstm(), wrap(Data()), ckpt_path=checkpoints.best_model_path)
        == best
    )
    with pytest.raises(ValueError, match="monitor"):
        trainer(MirrorSelector(weights="best")).fit(Lstm(), datamodule=wrap(Data()))


def test_the_result_is_logged_written_and_survives_evaluation():
    selector, data, logger = MirrorSelector(0.2), wrap(Data()), CSVLogger(".")
    run, _ = saving(selector, monitor="val_loss", logger=logger)
    run.fit(fresh_model(), datamodule=data)
    selection, folder = selector.selection, Path(logger.log_dir)
    assert Selection.load(folder / "selection.json") == selection
    assert pd.read_csv(folder / "metrics.csv")["mirror/n_selected"].max() == len(selection.names)
    run.save_checkpoint("after.ckpt")
    run.validate(datamodule=data, ckpt_path="best", verbose=False)
    run.test(datamodule=data, ckpt_path="best", verbose=False)
    assert selector.selection == selection

    later = MirrorSelector()
    trainer(later).test(Lstm(), datamodule=wrap(Data()), ckpt_path="after.ckpt", verbose=False)
    assert later.selection == selection


def test_runs_without_steps_and_quick_runs():
    selector = MirrorSelector()
    with pytest.warns(MirrorWarning, match="No training step"):
        trainer(selector, max_epochs=0).fit(Lstm(), datamodule=wrap(Data()))
    assert selector.selection is None
    trainer(selector, fast_dev_run=True).fit(Lstm(), datamodule=wrap(Data()))
    assert len(selector.selection.statistics) == 12
    assert not Path("selection.json").exists()
