"""Families: twins that hide each other are reported together, in the same run."""

import lightning as L
import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import GroupGaussianMirror, MirrorDataModule, MirrorSelector, select_features
from lightning_mirror.core.ranks import ALONE
from lightning_mirror.engine import families
from lightning_mirror.engine.decoys import Decoys
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.selection.evidence import Evidence
from lightning_mirror.simulate import windows


def twins(seed, correlation=0.9999, n_rows=600, n_columns=8):
    """x0 and x4 drive y. x1 is x0's twin, and x2 and x3 are twins that do not matter."""
    rng = np.random.default_rng(seed)
    series = lfilter([0.8], [1, -0.6], rng.normal(size=(n_rows + 2, n_columns)), axis=0)
    series[:, [1, 3]] = (
        correlation * series[:, [0, 2]] + (1 - correlation**2) ** 0.5 * series[:, [1, 3]]
    )
    X = windows(series, 3)
    return X, X[:, -2, 0] + X[:, -1, 4] + rng.normal(size=n_rows)


def linear(X, y, seed=0):
    return GroupGaussianMirror(holdout=False, random_state=seed).fit(X, y).selection_


def test_the_linear_path_covers_a_hidden_driver_and_holds_the_fdr_over_all_claims():
    shares = []
    for seed in range(16):
        found = linear(*twins(seed), seed)
        assert ("x0", "x1") in found.selected_families or "x0" in found.names
        claims = [(name,) for name in found.names] + list(found.selected_families)
        shares.append(np.mean([{"x0", "x4"}.isdisjoint(claim) for claim in claims]))
    assert np.mean(shares) <= 0.1 + 2 * np.std(shares) / 4


def test_a_driver_that_wins_clearly_needs_no_family():
    found = linear(*twins(0, correlation=0.92))
    assert "x0" in found.names
    assert found.selected_families == ()


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
def test_the_screen_keeps_twins_together():
    for seed in range(4):
        found = linear(*twins(seed, n_rows=300, n_columns=100), seed)
        assert found.settings["screened"]
        assert ("x0", "x1") in found.selected_families


def test_combined_runs_keep_a_family_and_its_columns():
    X, y = twins(1)
    found = select_features(X, y, model="linear", n_runs=3, seed=0)
    assert found.selected_families == (("x0", "x1"),)
    assert found.column_mask[[0, 1, 4]].all()


class Straight(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3 * 8, 1)

    def forward(self, x):
        return self.layer(x.flatten(1))[:, 0]

    def training_step(self, batch, _):
        return torch.nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def fitted(X, y, training):
    rows = TensorDataset(*(torch.tensor(part, dtype=torch.float32) for part in (X, y)))
    selector = MirrorSelector(training=training, seed=0, filename=None, verbose=False)
    with quiet_lightning():
        quiet_trainer(callbacks=[selector], max_epochs=2).fit(Straight(), DataLoader(rows, 64))
    return selector.selection


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
@pytest.mark.parametrize("training", ["untouched", "mirrored"])
def test_a_fit_reports_the_family_and_the_lags(training):
    found = fitted(*twins(0), training)
    assert found.selected_families == (("x0", "x1"),)
    assert found.lags["x4"] == ((0, 0),)
    assert found.families[0].impact > 0


@pytest.mark.filterwarnings("ignore::lightning_mirror.MirrorWarning")
def test_there_is_no_second_scan_without_a_hint(monkeypatch):
    monkeypatch.setattr(families, "Decoys", None)
    X, y = twins(0)
    found = fitted(X, y - X[:, -2, 0], "untouched")
    assert (found.names, found.selected_families) == (["x4"], ())


@pytest.mark.parametrize(
    ("second", "q_values"),
    [([3, 2], [0.05, 0.05]), ([3, -4], [0.2]), ([-3, 2], [0.2]), ([0, 0], [])],
)
def test_a_family_that_loses_to_its_decoys_counts_against_the_others(second, q_values, monkeypatch):
    def evidence(leads, beliefs):
        scores = np.zeros((11, 8))
        scores[0], scores[1] = np.maximum(leads, 0), np.maximum(np.negative(leads), 0)
        return Evidence(np.array(beliefs, float), np.full((11, 8), 1 / 11), scores, 0.5, 1.0)

    leads = [second[0], 0, second[1], 0, 9, 9, 9, 9]
    monkeypatch.setattr(Decoys, "make_together", lambda *_: None)
    monkeypatch.setattr(Decoys, "evidence", lambda *_: evidence(leads, np.ones(8)))
    run = MirrorDataModule(*twins(0)).mirroring.run
    hint = evidence(np.zeros(8), [0, 1, 1, 0, 0, 0, 0, 0])
    claims = families.find_families(run, None, hint, 0.1, ALONE)
    assert [claim.q_value for claim in claims] == pytest.approx(q_values)
