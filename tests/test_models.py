import torch

from lightning_mirror import SequenceModel
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.models.networks import shortened
from lightning_mirror.models.shortcuts import Shortcuts


def test_shortcuts_learn_an_even_curve_at_a_long_delay():
    with private_randomness(0):
        X, shortcuts = torch.randn(3000, 100, 2), Shortcuts(2, 1)
        y = (X[:, 12, 1:].abs() - 0.8) / 0.6
        shortcuts.set_length(100)
        optimiser = torch.optim.Adam(shortcuts.parameters(), lr=5e-3)
        for rows in torch.randint(2500, (250, 128)):
            optimiser.zero_grad()
            (shortcuts(X[rows]) - y[rows]).square().mean().backward()
            optimiser.step()
    assert (shortcuts.eval()(X[2500:]) - y[2500:]).var() < 0.2


def test_weights_for_any_lookback_load_into_a_new_model():
    model, fresh = SequenceModel(3).eval(), SequenceModel(3, seed=1).eval()
    model.shortcuts.set_length(200)
    with private_randomness(0), torch.no_grad():
        X = torch.randn(5, 200, 3)
        for weight in model.parameters():
            weight.normal_(0, 0.1)
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(X), model(X))


def test_a_shortened_window_keeps_its_newest_steps_and_averages_the_rest():
    steps = torch.arange(48.0)[None, :, None]
    expected = [*torch.arange(0.5, 32, 2).tolist(), *range(32, 48)]
    assert shortened(steps).flatten().tolist() == expected
    assert shortened(steps[:, :32]).shape[1] == 32
