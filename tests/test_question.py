"""The selection answers the question that the loss asks."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from lightning_mirror import MirrorSelector
from lightning_mirror.batches.asking import question_of
from lightning_mirror.plugin.explaining import borrowed
from lightning_mirror.plugin.sources.contents import InputOptions
from lightning_mirror.plugin.sources.loaders import LoaderSource
from lightning_mirror.plugin.sources.user_data import user_data

from .helpers import trainer
from .scripts import Base

N = 700
GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(N, 2, 6, generator=GENERATOR)
Y = X[:, -1].view(N, 3, 2).sum(dim=2) + 0.3 * torch.randn(N, 3, generator=GENERATOR)
WEIGHTS = torch.rand(N, generator=GENERATOR) * (torch.arange(N) % 3 > 0)
IS_KEPT = WEIGHTS > 0
LABELS = torch.bucketize(Y[:, 0].contiguous(), torch.tensor([-1.0, 1.0]))
LEVELS = torch.tensor([0.1, 0.5, 0.9])


class Model(Base):
    def __init__(self, loss, width=1):
        super().__init__()
        self.head, self.own_loss = nn.Linear(12, width), loss

    def forward(self, x):
        return self.head(x.flatten(1))

    def loss(self, batch):
        x, *rest = batch.values() if isinstance(batch, dict) else batch
        return self.own_loss(self(x), *rest)


def asked(model, *parts, output=None):
    rows = [
        dict(zip(("x", "y", "weight"), row, strict=False)) for row in zip(X, *parts, strict=True)
    ]
    source = LoaderSource(user_data(rows, 50), InputOptions())
    source.training()
    with borrowed(model, source, None, torch.device("cpu"), None, output) as predictor:
        return question_of(predictor)


def assert_asks(question, values, weights=None):
    found, found_weights = question.as_columns()
    values = values.double().reshape(N, -1)
    weights = torch.ones(N) if weights is None else weights
    weights = weights.double().reshape(N, -1).expand_as(values)
    assert found.shape == values.shape
    torch.testing.assert_close(
        found_weights, weights / weights[weights > 0].mean(), rtol=0.01, atol=0
    )
    for ours, wanted, counted in zip(found.T, values.T, weights.T > 0, strict=True):
        assert np.corrcoef(ours[counted], wanted[counted])[0, 1] > 0.9999
    assert not question.doubts


def pinball(f, y):
    return torch.maximum(LEVELS * (y[:, :1] - f), (LEVELS - 1) * (y[:, :1] - f)).mean()


def gaussian(f, y):
    return -torch.distributions.Normal(f[:, 0], f[:, 1].exp()).log_prob(y[:, 1]).mean()


@pytest.mark.parametrize(
    ("loss", "width", "values"),
    [
        (lambda f, y: F.mse_loss(f, y), 3, Y),
        (lambda f, y: F.mse_loss(f, y[:, 1:2]), 1, Y[:, 1]),
        (lambda f, y: F.l1_loss(f[:, 2], y[:, 2]), 3, Y[:, 2]),
        (lambda f, y: F.huber_loss(f[:, 0], y[:, 0] - y[:, 1]), 1, Y[:, 0] - Y[:, 1]),
        (lambda f, y: F.mse_loss(f[:, 0], y[:, 2].exp()).sqrt(), 1, Y[:, 2].exp()),
        (
            lambda f, y: F.binary_cross_entropy_with_logits(f, (y[:, :1] > 0).float()),
            1,
            Y[:, 0] > 0,
        ),
        (lambda f, y: F.binary_cross_entropy(f.sigmoid(), (y[:, :1] > 0).float()), 1, Y[:, 0] > 0),
        (lambda f, y: F.poisson_nll_loss(f, y[:, :1].exp()), 1, Y[:, 0].exp()),
        (lambda f, y: F.cross_entropy(f, y.argmax(dim=1)), 3, Y.argmax(dim=1)),
        (pinball, 3, Y[:, 0]),
        (gaussian, 2, Y[:, 1]),
    ],
)
def test_a_target_that_the_step_slices_or_transforms(loss, width, values):
    assert_asks(asked(Model(loss, width), Y), values)


def test_weights_masks_and_ignored_labels():
    def normalised(f, y, w):
        return (w * (f[:, 0] - y).abs()).sum() / w.sum()

    def masked(f, y):
        return F.mse_loss(f[~y.isnan()], y[~y.isnan()])

    assert_asks(asked(Model(normalised), Y[:, 0], WEIGHTS), Y[:, 0], WEIGHTS)
    is_known = torch.rand(N, 3) < 0.7
    assert_asks(asked(Model(masked, 3), Y.where(is_known, torch.nan)), Y, is_known)
    by_class = torch.tensor([1.0, 2.0, 4.0])
    for loss in (F.cross_entropy, F.nll_loss):
        model = Model(lambda f, y, loss=loss: loss(f, y, by_class, ignore_index=7), 3)
        question = asked(model, LABELS.where(IS_KEPT, 7))
        assert question.is_classes
        assert_asks(question, LABELS, by_class[LABELS] * IS_KEPT)


def test_steps_of_other_forms():
    class Manual(Model):
        validation_step = Base.__base__.validation_step

        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(self.loss(batch))
            self.optimizers().step()

    class KeepsRows(Model):
        def loss(self, batch):
            kept = batch["y"] != -999
            return F.mse_loss(self(batch["x"][kept])[:, 0], batch["y"][kept])

    class NoForward(Model):
        forward = Base.__base__.forward

        def loss(self, batch):
            return self.own_loss(self.head(batch["x"].flatten(1)), batch["y"][:, 2:])

    manual = Manual(lambda f, y: F.mse_loss(f, y[:, 2:]))
    manual.automatic_optimization = False
    assert_asks(asked(manual, Y), Y[:, 2])
    assert_asks(asked(NoForward(nn.MSELoss()), Y), Y[:, 2])
    assert_asks(asked(KeepsRows(None), Y[:, 0].where(IS_KEPT, -999)), Y[:, 0], IS_KEPT)


def test_each_head_of_a_model_counts_but_no_variance():
    class Heads(Model):
        def forward(self, x):
            return (*super().forward(x).unbind(dim=1), x.flatten(1))

    def loss(heads, y):
        spread = F.gaussian_nll_loss(heads[0], y[:, 0], heads[1].exp())
        return spread + F.l1_loss(heads[2], y[:, 2]) + heads[3].square().mean()

    assert_asks(asked(Heads(loss, 3), Y), Y[:, [0, 2]])
    assert_asks(asked(Heads(loss, 3), Y, output=2), Y[:, 2])


def test_a_label_at_each_position_of_rows_that_differ_in_length():
    class Tagger(Model):
        def forward(self, x):
            return x @ self.head.weight[:, :6].T

    def padded(rows):
        labels = [(x[:, 0] > 0).long() for x in rows]
        return pad_sequence(rows, True), pad_sequence(labels, True, -100)

    model = Tagger(lambda f, y: F.cross_entropy(f.mT, y), 2)
    model.head.weight.data[1, 0] = 3
    lengths = torch.randint(3, 9, (300,))
    rows = [torch.randn(length, 6) for length in lengths]
    data = (DataLoader(some, 8, collate_fn=padded) for some in (rows[:200], rows[200:]))
    assert MirrorSelector(n_draws=1).select(model, *data).names == ["x0"]


def test_output_narrows_the_question():
    assert_asks(asked(Model(F.mse_loss, 3), Y, output=-1), Y[:, 2])
    assert_asks(asked(Model(F.cross_entropy, 3), LABELS, output=1), LABELS == 1)


def test_a_loss_that_cannot_be_followed_is_named():
    class NeedsItsTrainer(Model):
        def loss(self, batch):
            return super().loss(batch) * self.trainer.max_epochs

    assert "could not follow the loss" in asked(NeedsItsTrainer(F.mse_loss, 3), Y).doubts[0]


@pytest.mark.parametrize("training", ["untouched", "mirrored"])
def test_values_that_the_loss_ignores_can_be_changed_at_will(training):
    def selection(y):
        torch.manual_seed(0)
        model = Model(lambda f, y, w: (w * (f[:, 0] - y[:, 1]).square()).mean())
        chooser = MirrorSelector(training=training, filename=None, verbose=False, n_draws=1)
        parts = [{"x": x, "y": y, "weight": w} for x, y, w in zip(X, y, WEIGHTS, strict=True)]
        data = (DataLoader(some, 50) for some in (parts[:500], parts[500:]))
        trainer(chooser, max_epochs=2).fit(model, *data)
        return chooser.selection

    is_used = IS_KEPT[:, None] & (torch.arange(3) == 1)
    first = selection(Y.where(is_used, 50 * X[:, -1, 4:5]))
    assert set(first.names) == {"x2", "x3"}
    assert selection(Y.where(is_used, -1e4 * torch.rand(N, 3))) == first
