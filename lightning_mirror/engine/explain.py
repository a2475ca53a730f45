"""From a trained model and its mirrors to a Selection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..attribution.importance import Readout, statistics_and_effects
from ..attribution.methods import DERIVATIVES, attribution_method
from ..attribution.task import BLOCK_ROWS, MAX_ROWS, Function, Task, private_randomness
from ..data.design import CONTROL
from ..plugin.ranks import Ranks
from ..plugin.sources.loaders import LoaderSource
from ..selection.result import Selection
from .batches import find_target
from .calling import HOW, Caller
from .mirroring import Mirroring
from .skill import skill
from .source import Split

MAX_SKILL_ROWS = 5_120
DIVERGED = "The model has diverged: {}. Lower the learning rate, or clip the gradients."


@dataclass(frozen=True)
class Settings:
    fdr: float
    attribution: str | type
    statistic: str
    n_draws: int

    @property
    def is_derivative(self) -> bool:
        return self.attribution in DERIVATIVES


class Explainer:
    """Call its methods inside ``attribution.task.explainable``."""

    def __init__(self, mirroring: Mirroring, caller: Caller, settings: Settings) -> None:
        self.mirroring, self.caller, self.settings = mirroring, caller, settings
        self.design = mirroring.design
        self.tested = torch.as_tensor(np.flatnonzero(self.design.feature_of != CONTROL))

    def dry_run(self) -> None:
        """Find out before training whether the model can be explained after it."""
        split, rows = self.mirroring.source.training(), torch.arange(7)
        self._check_orientation(split)
        real = torch.as_tensor(self.design.standardised(rows.numpy())).float()
        copies = real[:, None].repeat(1, 1 + self.mirroring.options.n_decoys, 1, 1)
        channels = self.mirroring.channels(copies).requires_grad_()
        try:
            with private_randomness(0):
                outputs = self._function(split, rows)(channels)
        except (RuntimeError, AssertionError, IndexError, TypeError, ValueError) as error:
            if "MirrorSelector(" in str(error) or "output=" in str(error):
                raise
            name = "n_features" if self.mirroring.options.gate else "n_channels"
            raise ValueError(
                f"The model fails on an input of {channels.shape[1]} steps and width "
                f"{channels.shape[2]}: {error}. Its input width must be datamodule.{name}. "
                f"If it is, then the training step does more than call forward. {HOW}"
            ) from error
        needs_gradient = self.mirroring.options.gate or self.settings.attribution in (
            "shap",
            "gradient",
        )
        if needs_gradient and not _depends_on(outputs, channels):
            raise ValueError(
                "The model's output has no gradient with respect to its input, which the gate "
                "and the attribution need. Remove any detach(), no_grad or cast to integers on "
                'the way, or use gate=False with attribution="smoothed_shap".'
            )

    def _check_orientation(self, split: Split) -> None:
        source = self.mirroring.source
        if not isinstance(source, LoaderSource) or source.channels_first is not None:
            return
        layers = (
            m
            for m in self.caller.module.modules()
            if isinstance(m, nn.Conv1d | nn.Linear | nn.RNNBase)
        )
        first = next(layers, None)
        steps, columns = self.design.windows.shape[1:]
        is_convolution = isinstance(first, nn.Conv1d) and not split.form.is_flat
        if is_convolution and getattr(first, "in_channels", None) == steps != columns:
            raise ValueError(
                f"The model's first convolution reads {steps} channels, so the inputs seem to be "
                "(rows, features, time). Say so: wrap(..., channels_first=True)."
            )

    def selection(self, ranks: Ranks, max_rows: int = MAX_ROWS) -> Selection:
        mirroring, settings, design = self.mirroring, self.settings, self.design
        if not all(weight.isfinite().all() for weight in self.caller.module.parameters()):
            raise RuntimeError(DIVERGED.format("its weights are NaN or infinite"))
        draw, readout, players = mirroring.build(ranks), self._readout(), self._players()
        task = Task(
            block=self._block,
            n_rows=len(design),
            players=players,
            partners=readout.partners(len(players)),
            n_draws=settings.n_draws,
            seed=mirroring.seed,
            max_rows=max_rows,
            rank=ranks.rank,
            world_size=ranks.world_size,
            gather=ranks.gather,
            module=self.caller.module,
        )
        sums = attribution_method(settings.attribution)(task)
        visible = np.where(design.hidden, CONTROL, design.feature_of)
        statistics, effects = statistics_and_effects(
            sums,
            readout,
            visible,
            len(design.feature_names),
            settings.statistic,
            mirroring.distances(),
        )
        diagnostics = ranks.from_first(lambda: mirroring.diagnostics().with_skill(self._skill()))
        return Selection(
            statistics,
            fdr=settings.fdr,
            feature_names=design.feature_names,
            effects=effects,
            n_decoys=mirroring.options.n_decoys,
            columns=design.columns,
            feature_of=design.feature_of,
            diagnostics=diagnostics,
            convergence=draw.curve,
            notes=design.notes,
            settings={
                "model": getattr(self.caller.module, "backbone_name", None)
                or type(self.caller.module).__name__,
                "rows": len(design),
                "steps": design.n_steps,
                "controls": [design.columns[column] for column in design.controls],
                **mirroring.options.plain(),
                "attribution": getattr(settings.attribution, "__name__", settings.attribution),
                "statistic": settings.statistic,
                "n_draws": settings.n_draws,
                "seed": mirroring.seed,
            },
        )

    def _players(self) -> Tensor:
        """A feature is one player behind the gate, and two without it. A control is its own."""
        features = torch.as_tensor(self.design.feature_of)
        players = torch.where(features == CONTROL, -1 - torch.arange(len(features)), features)
        if not self.mirroring.options.gate:
            players = torch.cat([players, features[self.tested] + len(features)])
        return players.unique(return_inverse=True)[1]

    def _readout(self) -> Readout:
        first = torch.arange(len(self.design.columns))
        if self.mirroring.options.gate:
            weights = self.mirroring.gate.column_weights()
            return Readout(first, first, torch.stack([weights, torch.zeros_like(weights)], dim=1))
        second = first.index_put((self.tested,), len(first) + torch.arange(len(self.tested)))
        mixing = [[1.0, 1.0], [1.0, -1.0]] if self.settings.is_derivative else [[1.0, 0], [0, 1.0]]
        return Readout(first, second, torch.tensor(mixing)[:, :, None].expand(-1, -1, len(first)))

    def _block(self, rows: Tensor) -> tuple[Tensor, Function]:
        copies = self.mirroring.rows("train").copies(rows)
        function = self._function(self.mirroring.source.training(), rows)
        if self.mirroring.options.gate or self.settings.is_derivative:
            return self.mirroring.channels(copies).to(self.caller.device), function
        # Captum's attributions are mostly input times gradient. On X - N that product would not
        # change sign when X and N are exchanged, so those methods are given X and N themselves.
        n_columns, tested = copies.shape[3], self.tested.to(self.caller.device)

        def of_copies(inputs: Tensor) -> Tensor:
            real, decoy = inputs[:, :, :n_columns], inputs[:, :, n_columns:]
            decoy = torch.zeros_like(real).index_copy(2, tested, decoy)
            return function(self.mirroring.channels(torch.stack([real, decoy], dim=1)))

        inputs = torch.cat([copies[:, 0], copies[:, 1][:, :, self.tested]], dim=2)
        return inputs.to(self.caller.device), of_copies

    def _function(self, split: Split, rows: Tensor) -> Function:
        """The model on these rows, with any other parts of their batch left as they are."""
        batches: dict[int, Any] = {}

        def function(channels: Tensor) -> Tensor:
            count = len(channels)
            if count not in batches:  # Captum may stack several versions of the rows.
                batches[count] = split.read(rows[torch.arange(count) % len(rows)])
            batch = self.caller.prepare(split.form.insert(batches[count], channels, split.design))
            outputs = self.caller.outputs(batch, split.form.path, count)
            if not outputs.isfinite().all():
                raise RuntimeError(DIVERGED.format("its outputs are NaN or infinite"))
            return outputs

        return function

    @torch.no_grad()
    def _skill(self) -> float | None:
        source = self.mirroring.source
        name = source.held_out()
        if name is None:
            return None
        with private_randomness(0):
            held, training = self._predictions(name, True), self._predictions("train", False)
        return None if held is None or training is None else skill(held[0], held[1], training[1])

    def _predictions(self, name: str, predict: bool) -> tuple[Tensor, Tensor] | None:
        """Outputs and targets of evenly spaced rows; None if the batches name no target."""
        split = self.mirroring.source.splits[name]
        outputs, targets = [torch.empty(0)], []
        step = 1 + len(split.design) // MAX_SKILL_ROWS
        for rows in torch.arange(0, len(split.design), step).split(BLOCK_ROWS):
            if predict:
                channels = self.mirroring.channels(self.mirroring.rows(name).copies(rows))
            else:
                channels = torch.as_tensor(split.design.standardised(rows.numpy())).float()
            batch = self.caller.prepare(split.form.insert(split.read(rows), channels, split.design))
            target = find_target(batch, split.form.path)
            if target is None or target.shape[:1] != rows.shape:
                return None
            targets.append(target.cpu())
            if predict:
                result = self.caller.outputs(batch, split.form.path, len(rows), whole=True)
                outputs.append(result.cpu())
        return torch.cat(outputs), torch.cat(targets)


def _depends_on(outputs: Tensor, inputs: Tensor) -> bool:
    if not outputs.requires_grad:
        return False
    return torch.autograd.grad(outputs.sum(), inputs, allow_unused=True)[0] is not None
