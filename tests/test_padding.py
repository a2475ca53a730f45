"""Padded and ragged sequences."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorDataModule, select_features
from lightning_mirror.data.padding import find_padding
from lightning_mirror.simulate import windows

from .helpers import assert_finds_the_drivers, fitted
from .scripts import Base, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap
N_STEPS = 5


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def sequences(n=400):
    """Of 1 to 5 steps and a mean of 3. The last step drives y."""
    X, y = tensors(n, m=N_STEPS)
    lengths = torch.randint(1, N_STEPS + 1, (n,), generator=torch.Generator().manual_seed(1))
    return [3 + x[-length:] for x, length in zip(X, lengths, strict=True)], lengths, y


def padded(rows, fill, side="right"):
    return pad_sequence(rows, batch_first=True, padding_value=fill, padding_side=side)


class Newest(Base):
    """Finds the last real step from the fill value alone."""

    def __init__(self, fill=0.0, side="right"):
        super().__init__()
        self.fill, self.side, self.head = fill, side, nn.Linear(12, 1)

    def forward(self, x):
        is_real = (x.nan_to_num(self.fill) != self.fill).any(dim=2) & ~x.isnan().any(dim=2)
        last = is_real.sum(dim=1) - 1 if self.side == "right" else -1
        return self.head(x[torch.arange(len(x)), last] - 3)[:, 0]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("fill", [0.0, -99.0, float("nan")])
def test_padding_reaches_the_model_untouched_and_shapes_no_decoy(side, fill):
    rows, _, y = sequences()
    X = padded(rows, fill, side)
    data = wrap(DataLoader(TensorDataset(X, y), 400))
    served = next(iter(data.train_dataloader()))[0]
    is_padding = padded([torch.zeros_like(row) for row in rows], 1.0, side).bool()
    torch.testing.assert_close(served[is_padding], X[is_padding], atol=0, rtol=0, equal_nan=True)
    assert (served[~is_padding] != X[~is_padding]).float().mean() > 0.9
    assert served[~is_padding].mean() == pytest.approx(3, abs=0.1)
    assert torch.equal(data.mirrored(), wrap(TensorDataset(padded(rows, 7.0), y)).mirrored())


@pytest.mark.parametrize("side", ["left", "right"])
def test_batches_padded_to_their_own_longest_row(side):
    rows, lengths, y = sequences()
    # Sorted, so that whole blocks of rows are short.
    items = [(rows[i], y[i]) for i in lengths.argsort()]

    def collate(items):
        return padded([x for x, _ in items], 0.0, side), torch.stack([y for _, y in items])

    train, val = (DataLoader(part, 20, True, collate_fn=collate) for part in (items, items[:90]))
    selection = fitted(wrap(train, val=val), Newest(side=side), {"max_epochs": 3})[0].selection
    assert_finds_the_drivers(selection)
    assert selection.diagnostics.skill > 0.7
    assert f"padded on the {side}" in selection.notes[-1]


def test_single_rows_of_any_length():
    rows, _, y = sequences(150)
    data = wrap(DataLoader(list(zip(rows, y, strict=True)), batch_size=1))
    assert_finds_the_drivers(fitted(data, Newest(), {"max_epochs": 1}, n_draws=1)[0].selection)


class Packed(Base):
    def __init__(self, to_lengths):
        super().__init__()
        self.to_lengths = to_lengths
        self.gru, self.head = nn.GRU(12, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, x, extent):
        packed = pack_padded_sequence(x - 3, self.to_lengths(extent), True, enforce_sorted=False)
        return self.head(self.gru(packed)[1][0])[:, 0]

    def loss(self, batch):
        x, y, extent = batch
        return nn.functional.mse_loss(self(x, extent), y)


@pytest.mark.parametrize("told_by", ["lengths", "last step", "mask", "inverted mask"])
def test_lengths_or_a_mask_show_padding_that_has_no_fill_value(told_by):
    rows, lengths, y = sequences()
    is_real = torch.arange(N_STEPS) < lengths[:, None]
    X = torch.where(is_real[:, :, None], padded(rows, 0.0), 10 * torch.randn(400, N_STEPS, 12))
    extent, to_lengths = {
        "lengths": (lengths, lambda part: part),
        "last step": (lengths - 1, lambda part: part + 1),
        "mask": (is_real.float(), lambda part: part.sum(dim=1).long()),
        "inverted mask": (~is_real, lambda part: (~part).sum(dim=1)),
    }[told_by]
    data = wrap(DataLoader(TensorDataset(X, y, extent), 50))
    selection = fitted(data, Packed(to_lengths), {"max_epochs": 3}, n_draws=2)[0].selection
    assert_finds_the_drivers(selection)
    assert len(selection.feature_names) == 12
    served = next(iter(data.train_dataloader()))[0]
    assert torch.equal(served[~is_real[:50]], X[:50][~is_real[:50]])


def test_padded_arrays():
    rows, _, y = sequences()
    selection = select_features(padded(rows, -99.0, "left"), y, fdr=0.2, max_epochs=3)
    assert_finds_the_drivers(selection)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
@pytest.mark.parametrize("n_steps", [2, 12])
def test_real_zeros_are_not_padding(rng, share, n_steps):
    is_on = np.repeat(rng.random(200) > share, 5)[:, None]
    spells = windows(is_on * rng.random((1000, 3)), n_steps)
    counts = rng.poisson(share, (1000, n_steps, 3)).astype(float)
    for X in (spells, counts):
        assert find_padding(X, np.arange(len(X))) is None
