"""Columns that a model reads as codes, controls, and further input tensors."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from lightning_mirror import MirrorDataModule, MirrorWarning

from .helpers import fitted
from .scripts import Base, Embedding, Flat, coded_rows, loader, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")
wrap = MirrorDataModule.wrap


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def selection_of(data, model, epochs=3, **options):
    return fitted(data, model, {"max_epochs": epochs}, **options)[0].selection


def recording(model):
    seen = []
    model.register_forward_hook(lambda _, args, __: seen.append(args[0].detach()))
    return seen


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_controls_arrive_bit_for_bit_in_training_and_attribution(dtype):
    X, y = coded_rows()
    X = X.to(dtype) * torch.tensor([1, 1e-3, 1e7, 1, 1], dtype=dtype)
    model = Flat(10).to(dtype)
    model.forward = lambda x: model.head((x * x.new_tensor([1, 1, 0, 1, 1])).flatten(1))[:, 0]
    data = wrap(loader(X, y.to(dtype)), controls=[1, 2])
    seen = recording(model)
    selection_of(data, model, 1)
    assert torch.isin(torch.cat(seen)[..., 1:3], X[..., 1:3]).all()


def test_an_embedded_driver_is_found_and_the_model_sees_only_valid_codes():
    model, data = Embedding(), wrap(loader(*coded_rows()), val=loader(*coded_rows(seed=1)))
    selection = selection_of(data, model)
    assert set(selection.names[:2]) == {"x0", "x3"}
    assert 0.5 < selection.statistics[3] / selection.statistics[0] < 2, "on one scale"
    assert selection.diagnostics.skill > 0.8
    codes = torch.cat([batch[0][..., 3:] for batch in data.train_dataloader()])
    assert set(codes.unique().tolist()) == set(range(5))


@pytest.mark.parametrize(
    "read",
    [
        lambda code: code.long() % 2,
        lambda code: code.bool(),
        lambda code: code.round().long() % 2,
        lambda code: (code == 1) + 0.01 * code,
    ],
    ids=["long", "bool", "round", "also as a number"],
)
def test_each_way_of_reading_a_code_is_recognised(read):
    class Reads(Flat):
        def forward(self, x):
            return self.head(torch.cat([x[:, -1, :3], read(x[:, -1, 3:4]), x[:, -1, 4:]], 1))[:, 0]

    data = wrap(loader(*coded_rows()))
    selection_of(data, Reads(5), 1)
    assert data.mirroring.run.design.codes.tolist() == [False, False, False, True, False]


def test_each_model_on_one_datamodule_is_tried_afresh():
    data = wrap(loader(*coded_rows()))
    for model, n_codes in ((Flat(10), 0), (Embedding(), 2), (Flat(10), 0)):
        selection_of(data, model, 1, n_draws=1)
        assert data.mirroring.run.design.codes.sum() == n_codes


def test_an_integer_tensor_of_codes_keeps_its_type():
    class Tokens(Base):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(5, 2)

        def forward(self, tokens):
            return self.table(tokens[:, -1]).diagonal(dim1=1, dim2=2).sum(dim=1)

    X, y = coded_rows()
    data = wrap(loader(X[..., 3:].long(), y - X[:, -1, 0]))
    assert selection_of(data, Tokens()).names[0] == "x0"
    assert next(iter(data.train_dataloader()))[0].dtype == torch.int64


def test_a_feature_that_never_had_a_gradient_is_named():
    class Thresholds(Flat):
        def forward(self, x):
            return super().forward(torch.cat([x[..., :2] > 0, x[..., 2:]], dim=2))

    with pytest.warns(MirrorWarning, match="never moved with 'x0', 'x1'"):
        selection_of(wrap(loader()), Thresholds(), 1)


class TwoInputs(Base):
    def __init__(self):
        super().__init__()
        self.head, self.table = nn.Linear(14, 1), nn.Embedding(4, 1)

    def forward(self, x, static, shop):
        return (self.head(torch.cat([x[:, -1], static], dim=1)) + 0.3 * self.table(shop))[:, 0]

    def loss(self, batch):
        if isinstance(batch, dict):
            return F.mse_loss(self(batch["x"], batch["static"], batch["shop"]), batch["y"])
        x, _, static, y, shop = batch
        return F.mse_loss(self(x, static, shop), y)


def two_input_loaders(as_dict):
    X, _ = tensors(500)
    static, shop = torch.randn(500, 2), torch.randint(4, (500,))
    y = X[:, -1, 0] + static[:, 1] + shop % 2 + 0.3 * torch.randn(500)
    rows = list(zip(X, torch.arange(500), static, y, shop, strict=True))
    if as_dict:
        rows = [dict(zip(("x", "row", "static", "y", "shop"), row, strict=True)) for row in rows]
    return {"data": DataLoader(rows[:400], 25), "val": DataLoader(rows[400:], 25)}


@pytest.mark.parametrize(
    ("as_dict", "drivers"),
    [(True, {"x0", "static[1]", "shop"}), (False, {"x0", "input2[1]", "input4"})],
)
def test_all_the_tensors_that_a_model_reads_are_tested(as_dict, drivers):
    data = wrap(**two_input_loaders(as_dict))
    selection = selection_of(data, TwoInputs(), 5)
    assert set(selection.names[:3]) == drivers
    assert len(selection.feature_names) == 15
    assert selection.diagnostics.skill > 0.7
    assert selection.transform(tensors()[0]).shape[2] == data.unmirrored(selection).n_features


def test_tensors_that_input_leaves_out_are_named():
    data = wrap(**two_input_loaders(True), input="x")
    with pytest.warns(MirrorWarning, match=r"also reads batch\['static'\], batch\['shop'\]"):
        assert len(selection_of(data, TwoInputs(), 1).feature_names) == 12
    data = wrap(**two_input_loaders(True), input=[["x"], ["static"], ["shop"]])
    assert len(selection_of(data, TwoInputs(), 1).feature_names) == 15
