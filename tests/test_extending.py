"""A new statistic or source takes its own code and one line of a registry."""

import sys
from types import ModuleType

import pytest
import torch

from lightning_mirror import MirrorSelector
from lightning_mirror.attribution.statistics import STATISTICS
from lightning_mirror.batches.form import Form, Slot
from lightning_mirror.batches.gathering import Contents
from lightning_mirror.plugin.sources.loaders import LoaderSource
from lightning_mirror.plugin.sources.registry import ADAPTERS

from .helpers import assert_finds_the_drivers, trainer
from .scripts import Flat, loader, tensors

pytestmark = pytest.mark.usefixtures("rough_impacts")


def selection_of(model, train, **options):
    selector = MirrorSelector(0.2, filename=None, **options)
    trainer(selector, max_epochs=2).fit(model, train)
    return selector.selection


def test_a_new_statistic(monkeypatch):
    def newest_step(attributions):
        means = attributions.means[:, 0, -1]
        return attributions.statistics(means[:, None] * means)

    monkeypatch.setitem(STATISTICS, "newest", newest_step)
    torch.manual_seed(0)
    selection = selection_of(Flat(), loader(), statistic="newest")
    assert_finds_the_drivers(selection)
    assert selection.settings["statistic"] == "newest"


class PastAndFuture(LoaderSource):
    """Each column lies in two tensors."""

    def contents(self, batch, loader):
        columns = tuple(range(12))
        past = Slot((0,), "time, features", columns, n_steps=2)
        future = Slot((1,), "time, features", columns, first_step=2, is_future=True)
        return Contents(Form((past, future)), (2,), {"feature_names": list("abcdefghijkl")})

    def predictor(self):
        return lambda module, batch: module(torch.cat(batch[:2], dim=1))


def test_a_new_source(monkeypatch):
    def loss(self, batch):
        return (self(torch.cat(batch[:2], dim=1)) - batch[2]).square().mean()

    adapter = ModuleType("lightning_mirror.integrations.acme")
    adapter.PastAndFuture = PastAndFuture
    monkeypatch.setitem(sys.modules, adapter.__name__, adapter)
    monkeypatch.setitem(ADAPTERS, "acme", "acme:PastAndFuture")
    torch.manual_seed(0)
    model, (X, y) = type("Model", (Flat,), {"__module__": "acme.models", "loss": loss})(), tensors()
    selection = selection_of(model, loader(X[:, :2], X[:, 2:], y))
    assert_finds_the_drivers(selection)
    assert set(selection.names[:6]) == set("abcdef")
