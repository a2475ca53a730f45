"""A loss over every position of windows that overlap."""

import copy
import pickle

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector, MirrorWarning
from lightning_mirror.gate.positions import learn_from_last
from lightning_mirror.plugin.runs import quiet_trainer

pytestmark = pytest.mark.usefixtures("rough_impacts")
N_STEPS = 6


class Net(L.LightningModule):
    """Notes which positions of its output got a gradient in training."""

    def __init__(self, is_causal=True, skips_forward=False):
        super().__init__()
        self.conv, self.skips_forward = nn.Conv1d(6, 1, 3), skips_forward
        self.padding, self.learnt = ((2, 0) if is_causal else (1, 1)), set()

    def outputs(self, inputs):
        outputs = self.conv(nn.functional.pad(inputs.mT, self.padding))[:, 0]
        if self.training:
            outputs.register_hook(lambda g: self.learnt.update(g.any(0).nonzero()[:, 0].tolist()))
        return outputs.clone()

    def forward(self, inputs):
        return self.outputs(inputs)

    def training_step(self, batch, batch_idx):
        predict = self.outputs if self.skips_forward else self
        return nn.functional.mse_loss(predict(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


def fitted(model, stride=1, callbacks=()):
    """x1 acts two steps later. The last column is the target's past."""
    values = np.random.default_rng(0).normal(size=(300 * stride, 6))
    values[:, -1] = np.roll(values[:, 1], 2) + 0.5 * values[:, -1]
    windows = torch.tensor(values).float().unfold(0, N_STEPS + 1, stride).mT
    loader = DataLoader(TensorDataset(windows[:, :-1], windows[:, 1:, -1]), 32, shuffle=True)
    selector = MirrorSelector(training="mirrored", filename=None, verbose=False, controls=[5])
    quiet_trainer(max_epochs=4, callbacks=[selector, *callbacks]).fit(model, loader)
    return selector.selection


@pytest.mark.parametrize(("stride", "learnt"), [(1, {5}), (2, {4, 5})])
def test_each_target_is_learnt_once(stride, learnt):
    torch.manual_seed(0)
    model = Net()
    assert fitted(model, stride).names == ["x1"]
    assert model.learnt == learnt
    assert "forward" not in vars(model)


@pytest.mark.parametrize(("is_causal", "stride"), [(False, 1), (True, N_STEPS + 1)])
def test_other_models_and_separate_sequences_learn_at_every_position(is_causal, stride):
    model = Net(is_causal)
    fitted(model, stride)
    assert model.learnt == set(range(N_STEPS))


def test_copies_made_during_the_fit_hold_no_patch_and_use_their_own_weights():
    class Keep(L.Callback):
        def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
            if trainer.global_step == 1:
                self.models = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
                self.inputs = pickle.loads(pickle.dumps(copy.deepcopy(batch[0])))
                self.expected = model(self.inputs).detach()

    fitted(model := Net(), callbacks=[keep := Keep()])
    assert model.learnt == {5}
    assert (vars(keep.inputs), keep.inputs.requires_grad) == ({}, False)
    assert not torch.equal(model(keep.inputs), keep.expected)
    for kept in keep.models:
        assert not {"forward", "__getstate__"} & set(vars(kept))
        assert torch.equal(kept(keep.inputs), keep.expected)


def test_a_step_that_goes_round_forward_warns():
    with pytest.warns(MirrorWarning, match="every position"):
        fitted(Net(skips_forward=True))


def test_the_gradient_is_that_of_a_mean_over_the_last_positions():
    inputs = torch.arange(24.0).view(2, 4, 3).requires_grad_()
    outputs = inputs.clone()
    learn_from_last(outputs, 1, 2)
    (masked,) = torch.autograd.grad(outputs.square().mean(), inputs)
    (expected,) = torch.autograd.grad(inputs[:, -2:].square().mean(), inputs)
    torch.testing.assert_close(masked, expected)
