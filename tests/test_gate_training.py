"""The gate under the Trainer's options. With no scan, only training can find the drivers."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision

from lightning_mirror import MirrorDataModule, MirrorSelector
from lightning_mirror.gate.gate import Gate

from .helpers import N_TRUE, assert_finds_the_drivers, fitted, trainer
from .scripts import Flat, loader

pytestmark = pytest.mark.usefixtures("rough_impacts")


class Net(Flat):
    def __init__(self):
        super().__init__()
        self.head.weight.data.fill_(0.01)


def trained(kind=Net, batch_size=25, callbacks=(), ckpt_path=None, **options):
    """The gate's weights and the selection."""
    torch.manual_seed(0)
    data = MirrorDataModule.wrap(loader(batch_size=batch_size), n_decoys=2, optimise_g=False)
    selector = MirrorSelector(0.2, n_draws=1, filename=None, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Gate, "start", lambda *_: None)
        run = trainer(selector, *callbacks, **{"max_epochs": 3} | options)
        run.fit(kind(), datamodule=data, ckpt_path=ckpt_path)
    return data.gate_weights, selector.selection


def assert_same_gate(found, expected, tolerance):
    assert (found[0, :N_TRUE] > found[1:, :N_TRUE].amax(dim=0) + 0.3).all(), "it has not learnt"
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


@pytest.fixture(scope="module")
def plain():
    return trained()[0]


class LargeLoss(Net):
    def loss(self, batch):
        return 1000 * super().loss(batch)


class CopiesItsBatch(Net):
    def loss(self, batch):
        return super().loss(copy.deepcopy(batch))


class EditsItsInput(Net):
    def loss(self, batch):
        batch[0].clamp_(-9, 9)
        return super().loss(batch)


class TwoManualPasses(Net):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        for _ in range(2):
            self.manual_backward(self.loss(batch))
        self.optimizers().step()


def loss_scaling():
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0, growth_interval=5)
    return {"plugins": [MixedPrecision("16-mixed", "cpu", scaler)]}


SAME_UPDATES = {
    "loss in another unit": (lambda: {"kind": LargeLoss}, 1e-3),
    "accumulation": (lambda: {"batch_size": 5, "accumulate_grad_batches": 5}, 1e-3),
    "manual optimisation": (lambda: {"kind": TwoManualPasses}, 1e-3),
    "a copied batch": (lambda: {"kind": CopiesItsBatch}, 1e-5),
    "an edit in place": (lambda: {"kind": EditsItsInput}, 1e-5),
    "compiled": (lambda: {"kind": lambda: torch.compile(Net(), backend="eager")}, 1e-5),
    "64-true": (lambda: {"precision": "64-true"}, 1e-3),
    "16-mixed": (loss_scaling, 0.02),
    "bf16-mixed": (lambda: {"precision": "bf16-mixed"}, 0.03),
    "bf16-true": (lambda: {"precision": "bf16-true"}, 0.05),
}


@pytest.mark.parametrize("case", SAME_UPDATES)
def test_the_gate_takes_the_steps_of_a_plain_fit(case, plain):
    options, tolerance = SAME_UPDATES[case]
    weights, selection = trained(**options())
    assert_same_gate(weights, plain, tolerance)
    assert_finds_the_drivers(selection)


class Exact(Flat):
    """It starts at the true slopes and stays there, whatever is done to its gradient."""

    def __init__(self, make_optimiser=torch.optim.SGD):
        super().__init__()
        self.make_optimiser = make_optimiser
        self.head.weight.data.zero_()[0, 24 : 24 + N_TRUE] = 1

    def configure_optimizers(self):
        return self.make_optimiser(self.parameters(), lr=0)


def test_neither_clipping_nor_a_closure_reaches_the_gate():
    expected = trained(Exact)[0]
    assert_same_gate(trained(Exact, gradient_clip_val=1e-3)[0], expected, 1e-6)
    assert_same_gate(trained(lambda: Exact(torch.optim.LBFGS))[0], expected, 1e-3)


def test_an_untrained_model_does_not_pass_for_one_that_finds_the_drivers():
    class Frozen(Flat):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    torch.manual_seed(0)
    selector, _ = fitted(MirrorDataModule.wrap(loader()), Frozen(), {"max_steps": 3})
    with pytest.raises(AssertionError, match="model has not learnt"):
        assert_finds_the_drivers(selector.selection)


def test_a_gate_that_explores_resumes_where_it_was(plain):
    trained(callbacks=[ModelCheckpoint(".", "{epoch}", save_top_k=-1)], enable_checkpointing=True)
    assert_same_gate(trained(ckpt_path="epoch=0.ckpt")[0], plain, 1e-6)
