"""Existing scripts gain selection with their modules untouched."""

import lightning as L
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch import strategies
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, Subset, TensorDataset

import lightning_mirror.pytorch_lightning as legacy
from lightning_mirror import MirrorDataModule, MirrorSelector
from lightning_mirror.data.sliding import is_sliding
from lightning_mirror.plugin.trainers import check_strategy

from . import scripts
from .helpers import QUIET, assert_finds_the_drivers, fitted, trainer
from .scripts import Data, Lstm, loader, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def selection_of(data, model, trainer_options=None, **options):
    return fitted(data, model, trainer_options, **options)[0].selection


def test_lstm_with_a_datamodule_keeps_its_hooks_and_loaders():
    inner, model, selector = Data(), Lstm(), MirrorSelector(0.2)
    data, run = wrap(inner), trainer(selector)
    run.fit(model, datamodule=data)
    assert_finds_the_drivers(selection := selector.selection)
    assert selection.diagnostics.skill > 0.5
    assert inner.calls == ["prepare_data", "fit", "teardown"]
    assert (data.calls, data.hparams.offset, inner.trainer) == (inner.calls, 0.0, run)
    assert run.test(model, datamodule=data, verbose=False)[0]["test_loss"] < 2
    assert [len(part) for part in run.predict(model, datamodule=data)] == [25] * 4
    assert selector.selection is selection


def test_transformer_with_dict_batches_and_a_scheduler():
    rows = [
        {"series": x, "padding": torch.tensor([i % 2 == 0, False, False]), "target": y}
        for i, (x, y) in enumerate(zip(*tensors(), strict=True))
    ]
    data = wrap(DataLoader(rows, 25, shuffle=True))
    assert_finds_the_drivers(selection_of(data, scripts.DictTransformer()))


def test_channels_first_classifier_with_batch_norm():
    train, model = loader(*scripts.class_tensors()), scripts.ConvClassifier()
    with pytest.raises(ValueError, match="channels_first=True"):
        fitted(wrap(train), model)
    selection = selection_of(wrap(train, val=train, channels_first=True), model)
    assert_finds_the_drivers(selection)
    assert selection.effects.shape == (12, 3)
    assert selection.diagnostics.skill > 0.3
    assert model.training


def test_multi_step_forecaster_and_the_choice_of_output():
    X, _ = tensors()
    future = X[:, -1, :6].unflatten(1, (2, 3)).sum(dim=2)
    data = wrap(
        [scripts.Pair(*row) for row in zip(future, X, strict=True)], input="past", batch_size=25
    )
    selector, model = fitted(data, scripts.MultiStep())
    assert_finds_the_drivers(selector.selection)
    second = MirrorSelector(output=(0, 1)).select(model, data).statistics
    assert second[3:6].min() > 3 * second[:3].max()


def test_the_model_gets_its_own_scale_and_rows_keep_their_decoys():
    X, y = tensors()
    X = (50 + 10 * X).double()
    dataset = TensorDataset(X, y, torch.arange(400))
    sampler = BatchSampler(RandomSampler(dataset, replacement=True), 7, drop_last=False)
    data = wrap(
        DataLoader(dataset, batch_sampler=sampler, collate_fn=collate_as_tuple, num_workers=1),
        n_decoys=1,
    )
    data.setup("fit")
    train = data.train_dataloader()
    assert (train.num_workers, train.batch_sampler) == (1, sampler)
    decoys = data.mirrored()[:, 1] * X.std((0, 1), correction=0) + X.mean((0, 1))
    for batch in train:
        inputs, targets, rows = data.on_before_batch_transfer(batch)
        assert isinstance(batch, tuple)
        assert torch.equal(targets, y[rows])
        torch.testing.assert_close(inputs, (X[rows] + decoys[rows]) / 2, atol=1e-4, rtol=0)


def collate_as_tuple(items):
    return tuple(torch.stack(part) for part in zip(*items, strict=True))


def test_a_shuffled_subset_is_mirrored_in_the_order_of_its_source():
    dataset = TensorDataset(*tensors())
    shuffled = wrap(Subset(dataset, torch.randperm(400).tolist()))
    assert torch.equal(shuffled.mirrored(), wrap(dataset).mirrored())


@pytest.mark.parametrize("hook", ["on_before_batch_transfer", "on_after_batch_transfer"])
@pytest.mark.parametrize("on_module", [True, False])
def test_batch_hooks_run_in_training_and_in_attribution(hook, on_module):
    def shift(self, batch, dataloader_idx):
        return batch[0] - 100, batch[1]

    class Strict(Lstm):
        def forward(self, x):
            assert x.abs().max() < 10
            return super().forward(x)

    model = type("M", (Strict,), {hook: shift} if on_module else {})()
    inner = type("D", (Data,), {} if on_module else {hook: shift})(offset=100.0)
    assert_finds_the_drivers(selection_of(wrap(inner), model, {"max_epochs": 2}))


class Dense(scripts.Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Flatten(), nn.Linear(36, 1), nn.Flatten(0))

    def forward(self, x):
        return self.net(x)


def test_no_forward_or_one_by_name_or_function():
    class Bare(Dense):
        forward = L.LightningModule.forward

        def loss(self, batch):
            return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    for forward in (None, "net", lambda module, batch: module.net(batch[0])):
        assert_finds_the_drivers(
            selection_of(wrap(loader()), Bare(), {"max_epochs": 2}, forward=forward)
        )


def test_refit_on_real_selected_features():
    data = wrap(Data(offset=1.0))
    selection = selection_of(data, Lstm(), {"max_epochs": 2})
    selected = data.unmirrored(selection)
    run = trainer(max_epochs=3)
    run.fit(Lstm(selected.n_features), datamodule=selected)
    assert run.callback_metrics["val_loss"] < 2.5
    inputs = selected.on_before_batch_transfer(next(iter(selected.val_dataloader())))[0]
    assert torch.equal(inputs, selection.transform(data.parts[0][400:425]))


def test_the_older_namespace():
    members = {
        name: getattr(scripts.Base, name)
        for name in ("training_step", "loss", "configure_optimizers")
    }
    model = type("Old", (pl.LightningModule,), members | {"forward": Dense.forward})()
    model.net = Dense().net
    inner = type("OldData", (pl.LightningDataModule,), {"train_dataloader": lambda _: loader()})()
    assert isinstance(wrap(inner), legacy.MirrorDataModule)
    own = legacy.MirrorDataModule(*tensors()), legacy.SequenceModel(12)
    for data, module in ((legacy.MirrorDataModule.wrap(inner), model), own):
        selector = legacy.MirrorSelector(0.2, n_draws=1)
        pl.Trainer(max_epochs=3, callbacks=[selector], **QUIET).fit(module, datamodule=data)
        assert_finds_the_drivers(selector.selection)


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return zip(*tensors(), strict=True)


class Jittered(TensorDataset):
    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        return x + 0.1 * torch.randn_like(x), y


def ragged():
    return [(torch.randn(3 + row // 7 % 3, 12), 0.0) for row in range(100)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrap(Stream()), "IterableDataset.*map-style"),
        (lambda: wrap(DataLoader(Stream())), "IterableDataset.*map-style"),
        (lambda: wrap(Jittered(*tensors())), "change between reads"),
        (lambda: wrap(ragged()), "ragged.*Pad"),
        (lambda: wrap([loader(), loader()]), "one plain DataLoader"),
        (lambda: wrap(loader(), input="past"), "no input 'past'"),
        (lambda: wrap([{"a": x, "b": x} for x in tensors()[0]]), "input=NAME"),
        (lambda: wrap(loader(*tensors(p=9))), "width 9.*n_features"),
    ],
)
def test_refusals_come_before_training(make, message):
    run = trainer(MirrorSelector())
    with pytest.raises((ValueError, TypeError), match=message):
        run.fit(Lstm(), datamodule=make())
    assert run.global_step == 0


@pytest.mark.parametrize("name", ["FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"])
def test_sharded_strategies_are_refused(name):
    with pytest.raises(ValueError, match='strategy="ddp"'):
        check_strategy(object.__new__(getattr(strategies, name)))


def test_a_step_that_detaches_its_input_is_reported():
    class Detached(Lstm):
        def loss(self, batch):
            return super().loss([batch[0].detach(), batch[1]])

    with pytest.raises(ValueError, match="no gradient with respect to its input"):
        fitted(wrap(loader()), Detached(), {"max_epochs": 1})


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_recurrent_model_on_a_gpu(precision):
    options = {"accelerator": "cuda", "devices": 1, "precision": precision}
    selector, model = fitted(wrap(Data()), Lstm(), options)
    assert_finds_the_drivers(selector.selection)
    assert model.device.type == "cpu"
    assert np.isfinite(selector.selection.convergence).all()


@pytest.mark.parametrize("kept", [1.0, 0.8])
def test_windows_of_one_series_are_kept_as_the_series_also_after_a_random_split(kept):
    series = torch.randn(3000, 3, generator=torch.Generator().manual_seed(0))
    X = series.unfold(0, 40, 1).mT
    items = torch.randperm(len(X), generator=torch.Generator().manual_seed(1))[: int(kept * len(X))]
    rows = Subset(TensorDataset(X, X[:, -1, 0]), items.tolist())
    data = wrap(DataLoader(rows, 32))
    design = data.mirroring.source.training().design
    assert is_sliding(design.windows)
    assert len(design.windows) <= len(X)
    assert not design.series.any()
    assert np.array_equal(design.windows[design.rows], X[items.sort().values])
