"""On a pretend second device, which has no float64."""

import lightning as L
import pytest
import torch

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel, select_features
from lightning_mirror.plugin import runs

from . import pretend
from .helpers import QUIET, assert_finds_the_drivers, easy_problem
from .scripts import Embedding, Flat, coded_rows, loader

pytestmark = pytest.mark.usefixtures("rough_impacts")
# By torch's notes on use_deterministic_algorithms, and its list of what MPS lacks.
UNSAFE = {"median", "nanmedian", "kthvalue", "cumsum", "histc", "bincount", "put", "mode"}
UNSAFE |= {"linalg_eigh", "linalg_qr", "linalg_svd", "cholesky_inverse"}
SILENT = {"filename": None, "verbose": False, "n_draws": 1}


class Steps(L.Callback):
    """Counts what is read back from the start of one step to the start of the next."""

    def __init__(self, device):
        self.device, self.counts = device, []

    def on_train_batch_start(self, *_):
        self.counts.append(self.device.n_read_back)


@pytest.fixture
def device():
    torch.manual_seed(0)
    with pretend.Literals(), pretend.Device() as mode:
        yield mode
    assert not mode.operations & UNSAFE


def fit(device, model, training="mirrored", **data):
    selector, steps = MirrorSelector(0.2, training=training, **SILENT), Steps(device)
    options = QUIET | {"accelerator": "auto", "strategy": pretend.strategy(), "max_steps": 8}
    # Adam would read its own step count back.
    model.configure_optimizers = lambda: torch.optim.SGD(model.parameters(), 0.1)
    L.Trainer(callbacks=[selector, steps], inference_mode=False, **options).fit(model, **data)
    assert "sort" in device.operations or training == "untouched", "the gate ran there"
    # A user's own hook must find the mixed batch on the CPU.
    if training == "untouched" or "on_before_batch_transfer" not in vars(type(model)):
        assert steps.counts[-1] == steps.counts[1], "a steady step read a value back"
    return selector.selection


@pytest.mark.parametrize("is_wrapped", [True, False])
def test_a_plain_script(device, is_wrapped):
    data = {"train_dataloaders": loader()}
    data = {"datamodule": MirrorDataModule.wrap(loader())} if is_wrapped else data
    assert_finds_the_drivers(fit(device, Flat(), **data))


def test_untouched_training_and_float64_rows_that_a_hook_casts(device):
    class Casts(Flat):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [part.float() for part in batch]

    train, val = (loader(*map(torch.tensor, easy_problem(seed=seed))) for seed in (0, 1))
    selection = fit(device, Casts(), "untouched", train_dataloaders=train, val_dataloaders=val)
    assert all(selection.found_by[f"x{j}"] == ("scan", "model") for j in range(6))
    assert_finds_the_drivers(fit(device, Casts(), train_dataloaders=train))


def test_codes(device):
    assert "x3" in fit(device, Embedding(), train_dataloaders=loader(*coded_rows())).names


def test_arrays_and_the_own_model(device):
    data = MirrorDataModule(*easy_problem())
    assert_finds_the_drivers(fit(device, SequenceModel(12, "mlp"), datamodule=data))


def test_select_features(device, monkeypatch):
    plain = runs.quiet_trainer
    place = {"strategy": pretend.strategy(), "devices": "auto", "max_steps": 8}
    monkeypatch.setattr(runs, "quiet_trainer", lambda **options: plain(**options | place))
    assert_finds_the_drivers(select_features(*easy_problem(), fdr=0.2, n_draws=1))
    assert "sort" in device.operations
