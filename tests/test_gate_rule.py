import pytest
import torch

from lightning_mirror import MirrorDataModule
from lightning_mirror.gate.gate import weighted_sum, weights_gradient
from lightning_mirror.gate.rule import (
    BASE_OPENING,
    FLOOR_SHARE,
    GateRule,
    GateState,
    exploring_opening,
)

from .scripts import tensors

ROWS, COPIES, FEATURES = 2000, 4, 6


def problem():
    """Only feature 0 acts. The scan has missed it, and is sure of copy 2 of feature 1."""
    generator = torch.Generator().manual_seed(0)
    copies = torch.randn(ROWS, COPIES, FEATURES, generator=generator)
    start = torch.full((COPIES, FEATURES), BASE_OPENING / COPIES)
    start[:, 1] = torch.tensor([0, 0, 1.0, 0])
    return copies, copies[:, 0, 0] + torch.randn(ROWS, generator=generator), start


def trained(copies, y, start, n_steps, total_steps, opening=0):
    generator = torch.Generator().manual_seed(1)
    rule, state = GateRule(ROWS, 1.0, opening > 0), GateState.first(start, opening)
    slopes = torch.zeros(FEATURES, requires_grad=True)
    optimiser = torch.optim.Adam([slopes], lr=0.005)
    for step in range(1, n_steps + 1):
        rows = torch.randint(ROWS, (64,), generator=generator)
        weights = state.weights.clone().requires_grad_()
        loss = ((copies[rows] * weights).sum(dim=1) @ slopes - y[rows]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        state = rule.step(state, weights.grad, loss.detach(), step, total_steps)
    return state.weights


@pytest.mark.parametrize("total_steps", [500, 50_000])
def test_a_missed_effect_opens_its_gate_and_the_other_gates_tie(total_steps):
    weights = trained(*problem(), 500, total_steps)
    assert weights[0, 0] > 0.5
    assert weights[2, 1] >= 0.95 * FLOOR_SHARE
    assert (weights[:, 2:] == weights[0, 2:]).all()
    assert weights.min() >= 0
    assert weights.sum(dim=0).max() <= 1 + 1e-6


def test_gates_explore_only_where_the_scan_explains_little_and_rows_are_independent():
    assert exploring_opening(explained=0.1, inflation=1, n_features=20) == 1
    assert 0.1 < exploring_opening(0.3, 1, 20) < 1
    assert 0.1 < exploring_opening(0.1, 1, 100) < 0.5
    assert exploring_opening(0.5, 1, 20) == exploring_opening(0.1, 4, 20) == 0


def test_an_exploring_gate_finds_a_weak_effect_that_the_prior_would_keep_shut():
    copies, y, start = problem()
    y = y - 0.85 * copies[:, 0, 0]
    held, explored = (trained(copies, y, start, 100, 500, opening)[:, 0] for opening in (0, 1))
    assert (held == held[0]).all()
    assert explored[0] > explored[1:].max() + 0.1


def test_exchanging_copies_exchanges_their_weights():
    copies, y, start = problem()
    order = [2, 3, 1, 0]
    exchanged = trained(copies[:, order], y, start[order], 150, 150)
    torch.testing.assert_close(exchanged, trained(copies, y, start, 150, 150)[order])


@pytest.fixture(scope="module")
def run():
    return MirrorDataModule(*tensors(), n_decoys=3).mirroring.started()


def test_rows_that_are_not_learnt_from_get_the_same_mix_by_the_short_way(run):
    rows = torch.tensor([5, 0, 77, 5])
    weights = run.mixer.column_weights()
    assert (weights != weights[0]).any(dim=0).sum() > 0
    weights[:, -1] = 0.02
    expected = torch.einsum("rktc,kc->rtc", run.copies(rows), weights)
    torch.testing.assert_close(run.rows["train"].mixed(rows, weights), expected)


def test_the_gates_gradient_is_that_of_autograd():
    copies, gradient = torch.randn(7, 4, 3, 5), torch.randn(7, 3, 5)
    weights = torch.rand(4, 5, requires_grad=True)
    (mixed := torch.einsum("rktc,kc->rtc", copies, weights)).backward(gradient)
    torch.testing.assert_close(weighted_sum(copies, weights.detach()), mixed.detach())
    torch.testing.assert_close(weights_gradient(copies, gradient), weights.grad)


@pytest.mark.parametrize(
    ("n_steps", "n_epochs", "n_updates"),
    [(200, 10, 200), (1000, 20, 250), (5000, 100, 1000), (2000, 2, 2000)],
)
def test_a_long_fit_updates_the_gate_on_steps_all_over_it(n_steps, n_epochs, n_updates, run):
    mixer = run.mixer
    mixer.pace(n_steps, n_epochs)
    is_due = torch.zeros(n_steps, dtype=torch.bool)
    for step in range(n_steps):
        mixer.steps = step
        is_due[step] = mixer.is_due
    by_epoch = is_due.view(n_epochs, -1)
    assert is_due.sum() == pytest.approx(n_updates, rel=0.15)
    assert by_epoch.any(dim=1).all()
    # A loader that does not shuffle must still show the gate all of its rows.
    assert by_epoch.any(dim=0).float().mean() > 0.85
