"""The callback alone leaves the fit as it was, and select() takes a model that is trained."""

import copy
import os
import random
import time
import warnings

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, random_split

from lightning_mirror import MirrorDataModule, MirrorSelector, MirrorWarning, SequenceModel
from lightning_mirror.core.background import Background
from lightning_mirror.engine.untouched import Untouched
from lightning_mirror.plugin import untouched

from .helpers import trainer
from .scripts import Base, Flat, loader

DRIVERS = {"x0", "x1"}
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def rows(n=300, seed=0):
    X = torch.randn(n, 3, 5, generator=(generator := torch.Generator().manual_seed(seed)))
    return X, X[:, -1, :2].sum(dim=1) + 0.5 * torch.randn(n, generator=generator)


def selector(**options):
    return MirrorSelector(**{"filename": None, "verbose": False, "n_draws": 2} | options)


def fit(model, train=None, val=None, epochs=2, **options):
    torch.manual_seed(0)
    chooser, train = selector(**options), loader(*rows()) if train is None else train
    trainer(chooser, max_epochs=epochs).fit(model, train, val or loader(*rows(150, seed=1)))
    return chooser.selection


class Stateful(Base):
    """Dropout, BatchNorm, a counter, a history and a generator of its own."""

    def __init__(self, first=None):
        super().__init__()
        layers = nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1)
        self.net = nn.Sequential(nn.Flatten(), first or nn.Linear(15, 8), *layers)
        self.register_buffer("seen", torch.zeros(()))
        self.history, self.noise = [], np.random.default_rng(0)

    def forward(self, x):
        return self.net(x + 0.01 * self.noise.normal())[:, 0]

    def training_step(self, batch, batch_idx):
        self.seen += len(batch[0])
        self.history.append(random.random())
        self.log("loss", loss := self.loss(batch), on_epoch=True)
        return loss


class Jittered(Dataset):
    def __init__(self):
        self.X, self.y = rows()
        self.noise, self.n_reads = torch.Generator().manual_seed(0), 0

    def __len__(self):
        return len(self.y)

    def __getitem__(self, row):
        self.n_reads += 1
        noise = torch.randn(3, 5, generator=self.noise) + np.random.normal()
        return self.X[row] + 0.05 * noise, self.y[row]


class Splits(L.LightningDataModule):
    """Each call of its hook would split the rows anew."""

    def train_dataloader(self):
        self.train, self.val = random_split(TensorDataset(*rows()), [200, 100])
        return DataLoader(self.train, 25, shuffle=True)

    def val_dataloader(self):
        return loader(*rows(100, seed=1))


class Stream(IterableDataset):
    def __iter__(self):
        return iter(zip(*rows(), strict=True))


def everything_about_a_fit(make_model, make_data, callbacks):
    L.seed_everything(0, verbose=False)
    model, data = make_model(), make_data()
    run = trainer(*callbacks, max_epochs=2, num_sanity_val_steps=1)
    is_loader = isinstance(data, DataLoader)
    run.fit(model, *([data, loader(*rows(100, seed=1))] if is_loader else [data]))
    return {
        "weights": model.state_dict(),
        "logged": run.callback_metrics,
        "state": [*model.history, model.noise.random(), random.random(), np.random.rand()],
        "torch": torch.get_rng_state(),
        "reads": getattr(getattr(data, "dataset", None), "n_reads", 0),
        "modes": [part.training for part in model.modules()],
        "attributes": [hash(tuple(sorted(vars(part)))) for part in model.modules()],
    }


@pytest.mark.parametrize(
    ("make_model", "make_data", "in_background"),
    [
        (Stateful, lambda: loader(*rows(), shuffle=True), True),
        (Stateful, lambda: DataLoader(Jittered(), 25, shuffle=True), False),
        (lambda: Stateful(nn.LazyLinear(8)), Splits, True),
        (Stateful, lambda: DataLoader(Stream(), 25), False),
    ],
    ids=["shuffled", "augmented", "lazy layer and a random split", "stream"],
)
def test_the_fit_is_bit_for_bit_the_same(make_model, make_data, in_background, monkeypatch):
    monkeypatch.setattr(untouched, "can_fork", lambda _: in_background and hasattr(os, "fork"))
    monkeypatch.setattr(os, "environ", os.environ.copy())
    chooser = selector()
    plain, watched = (everything_about_a_fit(make_model, make_data, c) for c in ([], [chooser]))
    torch.testing.assert_close(watched, plain, rtol=0, atol=0)
    assert set(chooser.selection.names) == DRIVERS


def test_a_trained_model_gives_the_callbacks_selection_and_is_left_as_it_is():
    model = Flat(15)
    during = fit(model)
    assert during.found_by == dict.fromkeys(DRIVERS, ("scan", "model"))
    assert during.effects[0] == pytest.approx(model.head.weight.detach().view(3, 5)[:, 0], rel=0.2)
    fresh = Flat(15)
    fresh.load_state_dict(model.state_dict())
    state = torch.get_rng_state()
    assert selector().select(fresh, loader(*rows()), val=loader(*rows(150, seed=1))) == during
    assert torch.equal(torch.get_rng_state(), state)
    assert fresh.training
    plain = nn.Sequential(nn.Flatten(), model.head)
    assert selector().select(plain, rows(), rows(150, seed=1)).found_by == during.found_by


def test_effects_are_slopes_whatever_the_attribution():
    model = nn.Sequential(nn.Flatten(), nn.Linear(15, 1))
    chosen = selector(attribution="Occlusion").select(model, rows(), rows(150, seed=1))
    slopes = model[1].weight.detach().view(3, 5).T * rows()[0].std(dim=(0, 1))[:, None]
    np.testing.assert_allclose(chosen.effects, slopes, rtol=0.1)


def test_the_model_finds_what_the_scan_has_no_term_for():
    class Knows(Flat):
        def forward(self, x):
            return (7 * x[:, 0, 2] * x[:, 2, 2]).sin() + x[:, -1, 0] + 0 * super().forward(x)

    model, parts = Knows(15), [rows(400, seed)[0] for seed in (0, 1)]
    train, val = ((X, model(X).detach() + 0.3 * torch.randn(400)) for X in parts)
    selection = selector().select(model, train, val)
    assert selection.found_by == {"x0": ("scan", "model"), "x2": ("model",)}


def test_without_usable_validation_rows_the_model_has_no_say():
    with pytest.warns(MirrorWarning, match="no say.*validation loader"):
        assert selector().select(Flat(15), rows()).p_values is None
    series = torch.randn(403, 5, generator=torch.Generator().manual_seed(0))
    windows = TensorDataset(series.unfold(0, 3, 1).mT[:-1], series[2:-1, 0])
    with pytest.warns(MirrorWarning, match="no say.*overlap"):
        assert selector().select(Flat(15), *random_split(windows, [300, 100])).names == ["x0"]


class Detaches(Flat):
    def forward(self, x):
        return super().forward(torch.from_numpy(x.numpy()))


class Augments(Flat):
    @torch.no_grad()
    def training_step(self, batch, batch_idx):
        x, y = batch
        share, others = torch.rand(()) * 0.2, torch.randperm(len(y))
        batch = x.lerp(x[others], share), y.lerp(y[others], share)
        with torch.enable_grad():
            return self.loss(batch)


class Batches:
    def __iter__(self):
        return zip(*(part.split(25) for part in rows()), strict=True)


def jittering(items):
    X, y = torch.utils.data.default_collate(items)
    return X + 0.05 * torch.randn_like(X), y


@pytest.mark.parametrize(
    ("kind", "train"),
    [
        (Detaches, None),
        (Augments, None),
        (Flat, Batches()),
        (Flat, loader(*rows(), collate_fn=jittering)),
    ],
    ids=["no gradient", "mixup", "own loader", "random collate"],
)
def test_what_only_the_gate_could_not_take(kind, train):
    selection = fit(kind(15), train)
    assert selection.found_by == dict.fromkeys(DRIVERS, ("scan", "model"))
    assert selection.effects[:2, -1].min() > 0.2
    assert not selection.diagnostics.warnings


def test_an_endless_stream_is_sampled(monkeypatch):
    class Endless(IterableDataset):
        def __iter__(self):
            for seed in range(10**9):
                yield from zip(*rows(seed=seed), strict=True)

    monkeypatch.setattr("lightning_mirror.plugin.sources.sampling._room", lambda item: 400)
    selection = selector().select(Flat(15), DataLoader(Endless(), 25))
    assert (set(selection.names), selection.settings["rows"]) == (DRIVERS, 400)


def test_a_diverged_model_keeps_the_scans_selection():
    model = Flat(15)
    nn.init.constant_(model.head.weight, torch.nan)
    with pytest.warns(MirrorWarning, match="no say.*diverged"):
        assert set(selector().select(model, rows(), rows(seed=1)).names) == DRIVERS


def test_the_best_weights_are_asked_and_the_last_ones_stay():
    chooser, model = selector(weights="best"), Flat(15)
    worst = ModelCheckpoint(".", monitor="val_loss", mode="max")
    run = trainer(chooser, worst, max_epochs=3, enable_checkpointing=True)
    data = loader(*rows()), loader(*rows(150, seed=1))
    run.fit(model, *data)
    first = selector().select(copy.deepcopy(model), *data, ckpt_path=worst.best_model_path)
    assert first == chooser.selection
    assert selector().select(model, *data).diagnostics.skill > first.diagnostics.skill


def test_auto_is_mirrored_only_where_something_needs_the_gate():
    for options in ({}, {"training": "mirrored"}, {"sparsity": 0.5}, {"statistic": "mean"}):
        selection = fit(SequenceModel(5, "mlp"), epochs=1, n_decoys=2, **options)
        assert selection.settings["training"] == ("mirrored" if options else "untouched")
    with pytest.raises(ValueError, match="'sparsity' is for mirrored training"):
        MirrorSelector(training="untouched", sparsity=0.5)
    with pytest.raises(ValueError, match="MirrorDataModule is for mirrored training"):
        trainer(selector(training="untouched")).fit(
            Flat(15), MirrorDataModule.wrap(loader(*rows()))
        )


@needs_fork
def test_an_error_in_either_part_ends_both(monkeypatch):
    class Slow(Flat):
        def training_step(self, batch, batch_idx):
            time.sleep(0.01)
            return self.loss(batch)

    class Interrupted(Flat):
        def on_train_batch_end(self, *_):
            raise KeyboardInterrupt

    def started(work):
        jobs.append(Background(work))
        processes.append(jobs[-1]._process)
        return jobs[-1]

    jobs, processes = [], []
    monkeypatch.setattr(untouched, "can_fork", lambda _: True)
    monkeypatch.setattr(untouched, "Background", started)
    monkeypatch.setattr(Untouched, "search", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit(Slow(15), epochs=1000)
    monkeypatch.setattr(Untouched, "search", lambda self: time.sleep(1000))
    with pytest.raises(SystemExit):
        fit(Interrupted(15))
    assert len(processes) == 2
    for process in processes:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


@needs_fork
def test_the_background_hands_on_its_warnings_and_its_death():
    with pytest.warns(MirrorWarning, match="heard"):
        assert Background(lambda: warnings.warn("heard", MirrorWarning, 1) or 3).result() == 3
    with pytest.raises(RuntimeError, match="ended with code -9"):
        Background(lambda: os.kill(os.getpid(), 9)).result()
