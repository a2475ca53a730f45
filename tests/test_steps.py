"""Scripts that work in plain Lightning, with unusual steps, loaders and settings."""

import copy
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, get_worker_info

from lightning_mirror import (
    MirrorDataModule,
    MirrorSelector,
    MirrorWarning,
    SequenceModel,
    check_fdr,
)

from .helpers import assert_finds_the_drivers, easy_problem, fitted, trainer
from .scripts import Flat, loader, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def selection_of(model, train=None, trainer_options=None, **options):
    data = wrap(train or loader(), val=loader(*tensors(100, seed=1)))
    options = {"n_draws": 2} | options
    return fitted(data, model, {"max_epochs": 3} | (trainer_options or {}), **options)[0].selection


class QuasiNewton(Flat):
    def configure_optimizers(self):
        return torch.optim.LBFGS(
            self.parameters(), max_iter=3, history_size=2, line_search_fn="strong_wolfe"
        )


class TwoPasses(Flat):
    """Sharpness-aware training goes backward twice on one batch."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        for _ in range(2):
            self.manual_backward(self.loss(batch))
        self.optimizers().step()


class ToNumpy(Flat):
    def training_step(self, batch, batch_idx):
        self.level = batch[0].cpu().numpy().mean()
        return self.loss(batch)


class GradientPenalty(Flat):
    def training_step(self, batch, batch_idx):
        batch[0].requires_grad = True
        loss = self.loss(batch)
        (slope,) = torch.autograd.grad(loss, batch[0], create_graph=True)
        return loss + slope.square().mean()


class CopiesItsBatch(Flat):
    def training_step(self, batch, batch_idx):
        return self.loss(copy.deepcopy(batch))

    validation_step = training_step


class Iterating(Flat):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


class LogsInForward(Flat):
    def forward(self, x):
        self.log("size", x.abs().mean())
        return super().forward(x)


class ReadyLate(Flat):
    def on_fit_start(self):
        self.spread = 1.0

    def forward(self, x):
        return super().forward(x / self.spread)


class OneBatchSize(Flat):
    def forward(self, x):
        return super().forward(x) + torch.zeros(25)


class StepReshapes(Flat):
    def forward(self, flat):
        return self.head(flat)

    def loss(self, batch):
        return F.mse_loss(self(batch[0].reshape(-1, 36) * 2)[:, 0], batch[1])


class StepRescalesOutput(Flat):
    def loss(self, batch):
        return F.mse_loss(self(batch[0]) * -1, batch[1])


class AddsLastValue(StepReshapes):
    def loss(self, batch):
        x, y = batch
        return F.mse_loss(self(x.flatten(1))[:, 0] + 0.1 * x[:, -1, 0], y)


class Quantiles(Flat):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(36, 3)

    def forward(self, x):
        return self.head(x.flatten(1))

    def loss(self, batch):
        errors, levels = batch[1][:, None] - self(batch[0]), torch.tensor([0.1, 0.5, 0.9])
        return torch.maximum(levels * errors, (levels - 1) * errors).mean()


@pytest.mark.parametrize(
    "kind",
    [
        QuasiNewton,
        TwoPasses,
        ToNumpy,
        GradientPenalty,
        CopiesItsBatch,
        Iterating,
        LogsInForward,
        ReadyLate,
        OneBatchSize,
        StepReshapes,
        StepRescalesOutput,
        AddsLastValue,
        Quantiles,
    ],
)
def test_unusual_modules_get_a_selection_and_a_skill(kind):
    selection = selection_of(kind())
    assert_finds_the_drivers(selection)
    assert selection.diagnostics.skill > 0.4
    assert not selection.diagnostics.warnings


@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "bf16-mixed"])
def test_the_model_is_explained_in_the_trainers_precision(precision):
    class Stateful(Flat):
        def forward(self, x):
            return (torch.eye(len(x)) @ self.head(x.flatten(1)))[:, 0]

    X, y = tensors()
    train = loader(X.bfloat16() if "mixed" in precision else X, y)
    assert_finds_the_drivers(selection_of(Stateful(), train, {"precision": precision}))


def test_a_default_type_of_float64():
    X, y = easy_problem()
    torch.set_default_dtype(torch.float64)
    try:
        wrapped = wrap(loader(torch.tensor(X), torch.tensor(y)))
        for data, model in ((wrapped, Flat()), (MirrorDataModule(X, y), SequenceModel(12))):
            assert_finds_the_drivers(fitted(data, model, {"max_epochs": 2})[0].selection)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("attribution", ["shap", "GradientShap", "DeepLiftShap"])
def test_attribution_keeps_to_the_loaders_batch_size(attribution):
    model, sizes = Flat(), []
    model.register_forward_pre_hook(lambda _, args: sizes.append(len(args[0])))
    data = wrap(loader(*tensors(100), batch_size=16))
    fitted(data, model, {"max_steps": 3}, attribution=attribution, n_draws=1)
    assert max(sizes) == 16


class OnDisk(Dataset):
    """Each worker is to open the file for itself, after its worker_init_fn has run."""

    file = path = None

    def __init__(self):
        self.y = tensors()[1]
        tensors()[0].numpy().tofile("rows.bin")

    def __len__(self):
        return 400

    def __getitem__(self, row):
        self.file = self.file or os.open(self.path, os.O_RDONLY)
        os.lseek(self.file, 144 * row, os.SEEK_SET)
        values = np.frombuffer(os.read(self.file, 144), "f")
        return torch.tensor(values).view(3, 12), self.y[row]


def name_the_file(worker):
    assert isinstance(get_worker_info().dataset, OnDisk)
    get_worker_info().dataset.path = "rows.bin"


def test_a_data_set_that_opens_its_file_in_the_workers():
    rows = OnDisk()
    train = DataLoader(rows, 50, True, num_workers=1, worker_init_fn=name_the_file)
    assert_finds_the_drivers(selection_of(Flat(), train))
    assert rows.file is None


@pytest.mark.parametrize(
    "batching",
    [
        {"sampler": list(range(300))},
        {"sampler": range(300)},
        {"sampler": torch.utils.data.WeightedRandomSampler(torch.arange(400) < 300, 300)},
        {"batch_size": 1, "batch_sampler": np.arange(300).reshape(-1, 25).tolist()},
    ],
    ids=["list", "range", "weights", "batches"],
)
def test_only_the_rows_that_a_sampler_draws_are_training_rows(batching):
    assert len(wrap(loader(**batching)).mirrored()) == 300


def test_best_weights_with_objects_among_the_hyperparameters():
    class WithPath(Flat):
        def __init__(self, folder=Path("data")):
            super().__init__()
            self.save_hyperparameters()

    selector, best = MirrorSelector(0.2, weights="best"), ModelCheckpoint(".", monitor="val_loss")
    run = trainer(selector, best, max_epochs=3, enable_checkpointing=True)
    run.fit(WithPath(), loader(), loader())
    assert_finds_the_drivers(selector.selection)


def test_the_learning_rate_finder_comes_first():
    class Tunable(Flat):
        lr = 0.01

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), self.lr)

    model, selector = Tunable(), MirrorSelector(0.2)
    run = trainer(selector, max_epochs=3)
    Tuner(run).lr_find(model, loader(), min_lr=5e-3, max_lr=0.1, num_training=20)
    run.fit(model, loader())
    assert_finds_the_drivers(selector.selection)


class Augments(Flat):
    @torch.no_grad()
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] + 0.1, batch[1]) if self.trainer.training else batch


class SlicesToNumpy(Flat):
    def training_step(self, batch, batch_idx):
        self.level = batch[0][:, 0].numpy().mean()
        return self.loss(batch)


class CutsItsTarget(Flat):
    def __init__(self):
        super().__init__(24)

    def loss(self, batch):
        return F.mse_loss(self(batch[0][:, :-1]), batch[0][:, -1, 0])


class ReusesRelu(Flat):
    def __init__(self):
        super().__init__()
        self.relu = nn.ReLU()

    def forward(self, x):
        return self.relu(super().forward(self.relu(x)))


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (Augments, {}, "batch hook detaches"),
        (SlicesToNumpy, {}, "input carries a gradient"),
        (CutsItsTarget, {}, "takes its target from the input"),
        (ReusesRelu, {"attribution": "DeepLift"}, "DeepLift cannot explain this model"),
    ],
)
def test_what_cannot_work_is_refused_in_the_first_steps(kind, options, cause):
    run = trainer(MirrorSelector(training="mirrored", **options))
    with pytest.raises((ValueError, RuntimeError), match=cause):
        run.fit(kind(), loader())
    assert run.global_step <= 3


def test_a_model_that_learnt_nothing_or_overfitted_is_named_as_the_reason():
    class Frozen(Flat):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-9)

    with pytest.warns(MirrorWarning, match="learnt nothing"):
        selection_of(Frozen())
    X = tensors(60)[0]
    data = wrap(loader(X, torch.randn(60)), val=loader(tensors(seed=1)[0], torch.randn(400)))
    memoriser = Flat()
    memoriser.head = nn.Sequential(nn.Linear(36, 128), nn.ReLU(), nn.Linear(128, 1))
    with pytest.warns(MirrorWarning, match="overfitted"):
        fitted(data, memoriser, {"max_epochs": 25})


def test_a_pretrained_model_is_warned_of_and_a_skip_connection_is_not():
    class Skips(Flat):
        def forward(self, x):
            return 0.1 * super().forward(x) + x[:, -1, :6].sum(dim=1)

    trained = Flat()
    trainer(max_epochs=2).fit(trained, loader())
    for model, is_warned in ((trained, True), (Skips(), False)):
        warnings = selection_of(model, trainer_options={"max_epochs": 1}).diagnostics.warnings
        assert any("before its first step" in text for text in warnings) == is_warned


@pytest.mark.parametrize("is_ours", [True, False])
def test_fresh_weights_that_predict_by_luck_are_not_taken_for_pretrained(is_ours):
    X = tensors()[0]
    X = X[:, :1, :1] + 0.3 * X
    model = SequenceModel(12, "mlp") if is_ours else Flat()
    if is_ours:
        model(X)
    y = model(X).detach() + 0.05 * torch.randn(400, *[1] * is_ours)
    if not is_ours:
        y = X[:, -1, 0] * y.std() * torch.sign(X[:, -1, 0] @ y)
    warnings = selection_of(model, loader(X, y), {"max_steps": 1}).diagnostics.warnings
    assert not any("before its first step" in text for text in warnings)


def test_a_refit_on_arrays_has_the_scale_of_inference():
    X, y = easy_problem()
    X, y = 100 + 20 * X, 5000 + 300 * y
    data = MirrorDataModule(X, y, val_fraction=0.2, gap=0)
    selection = fitted(data, trainer_options={"max_epochs": 2})[0].selection
    selected, inputs = data.unmirrored(selection), torch.tensor(selection.transform(X)).float()
    served = next(iter(selected.val_dataloader()))[0]
    assert torch.equal(served, inputs[320:][: len(served)])
    run = trainer(max_epochs=5)
    run.fit(SequenceModel(selected.n_features), datamodule=selected)
    run.save_checkpoint("refit.ckpt")
    model = SequenceModel.load_from_checkpoint("refit.ckpt", weights_only=True).eval()
    errors = model(inputs)[320:, 0].detach().numpy() - y[320:]
    assert np.mean(errors**2) < 0.2 * y.var()
    scaled = data.unmirrored(selection, standardised=True)
    again = next(iter(scaled.val_dataloader()))[0]
    torch.testing.assert_close(scaled.units.standard_inputs(served), again)


def test_another_target_keeps_the_task_and_check_fdr_takes_classes():
    X, y = easy_problem()
    counts = np.digitize(y, [-1, 0, 1])
    assert MirrorDataModule(X, y, task="regression").redraw(1, y=counts).task == "regression"
    assert check_fdr(X, task="classification", n_trials=2, n_true=2, max_epochs=2).power > 0.5


def test_overlapping_windows_are_held_and_pickled_as_their_series(rng):
    frame = pd.DataFrame(rng.standard_normal((2000, 5)), columns=[*"abcdy"])
    data = MirrorDataModule.from_series(frame, target="y", lookback=48)
    assert len(pickle.dumps(data)) < 5 * frame.to_numpy().nbytes
    series = torch.tensor(frame.to_numpy())
    rows = [(series[start : start + 48], series[start + 48, 0]) for start in range(1900)]
    design = wrap(rows).mirroring.run.design
    assert len(pickle.dumps(design)) < 2 * series.nbytes
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(design)).windows[700], rows[700][0])
