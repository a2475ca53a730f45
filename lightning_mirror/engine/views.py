"""What an attribution method is shown of a mixer, and how its results go back to the copies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..attribution.importance import Readout
from ..data.design import CONTROL, Design
from ..gate.branches import Branches
from ..gate.gate import Gate
from ..gate.mixer import Mixer


@dataclass(frozen=True)
class View:
    """What an attribution method is shown.

    Attributes:
        inputs: from (copies, their rows) to the (rows, time, channels) that get attributions.
        channels: from those to what the model reads.
        features: the feature of each of those channels, or CONTROL.
        players: the Shapley player of each.
        readout: how attributions of the channels go back to the copies.
    """

    inputs: Callable[[Tensor, Tensor], Tensor]
    channels: Callable[[Tensor], Tensor]
    features: Tensor
    players: Tensor
    readout: Readout


def plain_view(design: Design) -> View:
    """Of a model that reads the real features alone."""
    features, columns = torch.as_tensor(design.feature_of), torch.arange(len(design.columns))
    weights = torch.tensor([1.0, 0.0]).view(1, 2, 1).expand(-1, -1, len(columns))
    readout = Readout(columns, columns, weights)
    return View(
        lambda copies, _: copies[:, 0], lambda x: x, features, shapley_players(features), readout
    )


def view_of(mixer: Mixer, is_derivative: bool) -> View:
    if isinstance(mixer, Branches):
        return _of_branches(mixer, is_derivative)
    assert isinstance(mixer, Gate)
    # A feature is one player, and its attribution is shared among its copies by weight.
    weights = mixer.tested_weights()
    features, columns = torch.as_tensor(mixer.design.feature_of), torch.arange(weights.shape[1])
    readout = Readout(columns, columns, torch.stack([weights, 0 * weights], dim=1))
    return View(mixer.mix, lambda x: x, features, shapley_players(features), readout)


def _of_branches(mixer: Branches, is_derivative: bool) -> View:
    """Each branch of a feature is a player."""
    own, tested = torch.as_tensor(mixer.design.feature_of), mixer.tested
    players = shapley_players(torch.cat([own, own[tested] + len(own)]))
    first = torch.arange(len(own))
    second = first.index_put((tested,), len(first) + torch.arange(len(tested)))
    features = torch.cat([own, own[tested]])

    def readout(mixing: list[list[float]]) -> Readout:
        weights = torch.tensor(mixing)[:, :, None].expand(-1, -1, len(first))
        return Readout(first, second, weights)

    if is_derivative:
        return View(mixer.mix, lambda x: x, features, players, readout([[1, 1], [1, -1]]))
    # Captum's attributions are mostly input times gradient. On X - N that product would not
    # change sign when X and N are exchanged, so those methods are given X and N themselves.
    return View(mixer.side_by_side, mixer.branches, features, players, readout([[1, 0], [0, 1]]))


def shapley_players(features: Tensor) -> Tensor:
    """Numbers from 0 for the channels' features. Each control is a player of its own."""
    players = torch.where(features == CONTROL, -1 - torch.arange(len(features)), features)
    return players.unique(return_inverse=True)[1]
