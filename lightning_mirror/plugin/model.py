"""SequenceModel, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanSquaredError, Metric
from torchmetrics.classification import BinaryAccuracy, MulticlassAccuracy

from ..core.arguments import check_choice, check_count
from ..core.randomness import private_randomness
from ..core.seeds import derived_seed, resolve_seed
from ..frozen.first_reading import follow_checkpoint
from ..frozen.first_shortcuts import FirstShortcuts
from ..gate.rule import late_decay
from ..models.networks import BACKBONES, Dense, Recurrent, Transformer, shortened
from ..models.shortcuts import Shortcuts, count_directions, fit_to_stored
from ..models.units import FIELDS, Units
from .checkpoints import stored_run
from .datamodule import DataModuleMixin
from .refit import UnmirroredMixin
from .trainers import mirroring_in
from .tuning import LEARNING_RATE

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule as Base
else:
    Base = object

# By default, weight decay lets unused weights fade over this many epochs.
DECAY_EPOCHS = 8


class ModelMixin(Base):
    def __init__(
        self,
        n_features: int,
        backbone: str = "gru",
        *,
        task: str = "regression",
        n_outputs: int | None = None,
        hidden_size: int = 32,
        n_layers: int = 1,
        n_heads: int = 2,
        dropout: float = 0.0,
        shortcuts: bool = True,
        lr: float = LEARNING_RATE,
        weight_decay: float | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features)
        self.backbone_name = check_choice("backbone", backbone, BACKBONES)
        self.task = check_choice("task", task, ("regression", "classification"))
        fewest = 2 if task == "classification" else 1
        self.n_outputs = check_count(
            "n_outputs", fewest if n_outputs is None else n_outputs, fewest
        )
        size, depth = check_count("hidden_size", hidden_size), check_count("n_layers", n_layers)
        if not lr > 0:
            raise ValueError(f"lr must be above 0; got {lr!r}.")
        self.lr, self.weight_decay, self.seed = float(lr), weight_decay, resolve_seed(seed)
        # As plain values, so that checkpoints load weights-only.
        self.save_hyperparameters(
            {
                "n_features": self.n_features,
                "backbone": backbone,
                "task": task,
                "n_outputs": self.n_outputs,
                "hidden_size": size,
                "n_layers": depth,
                "n_heads": check_count("n_heads", n_heads),
                "dropout": float(dropout),
                "shortcuts": bool(shortcuts),
                "lr": self.lr,
                "weight_decay": None if weight_decay is None else float(weight_decay),
                "seed": self.seed,
            }
        )

        width = 1 if self._is_binary else self.n_outputs
        with private_randomness(derived_seed(self.seed, "weights")):
            self.backbone: nn.Module
            if backbone == "transformer":
                self.backbone = Transformer(n_features, size, depth, n_heads, dropout)
            elif backbone == "mlp":
                self.backbone = Dense(size, depth, dropout)
            else:
                self.backbone = Recurrent(backbone, n_features, size, depth, dropout)
            self.head = nn.Sequential(nn.Dropout(dropout), last := nn.Linear(size, width))
            self._first_head = last.weight.detach().clone()
            self.shortcuts: Shortcuts | FirstShortcuts | None
            self.shortcuts = Shortcuts(n_features, width) if shortcuts else None
        # Adam moves every weight alike, so a wide first layer would learn noise the fastest.
        self.input_scale = min(1.0, 3 / math.sqrt(n_features)) if shortcuts else 1.0
        self.units: Units | None = None
        self.metrics = nn.ModuleDict({f"{stage}_": self._metric() for stage in ("val", "test")})

    @property
    def has_first_weights(self) -> bool:
        """Not public: whether it is as it was built, and so cannot have been pretrained."""
        weight: Any = self.head[1].weight
        return torch.equal(weight.detach().cpu(), self._first_head.to(weight.dtype))

    @property
    def _is_binary(self) -> bool:
        return self.task == "classification" and self.n_outputs == 2

    def _metric(self) -> Metric:
        if self.task == "regression":
            return MeanSquaredError()
        return (
            BinaryAccuracy()
            if self._is_binary
            else MulticlassAccuracy(self.n_outputs, average="micro")
        )

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, DataModuleMixin):
            self._check_against(data)
            self.units = None
        elif isinstance(data, UnmirroredMixin) and (stage == "fit" or self.units is None):
            self.units = None if data.standardised else copy.deepcopy(data.units)
        n_steps = getattr(data, "n_steps", None)
        if stage == "fit" and (mirroring := mirroring_in(self.trainer)) is not None:
            design = mirroring.source.training().design
            n_steps = design.n_steps
            if self.shortcuts is not None:
                self.shortcuts.set_freedom(len(design), count_directions(design))
        if stage == "fit" and n_steps is not None and isinstance(self.shortcuts, Shortcuts):
            self.shortcuts.set_length(n_steps)
        if self.backbone_name == "mlp" and n_steps is not None:
            # DDP needs the first layer's size before the first batch.
            with private_randomness(derived_seed(self.seed, "first layer")), torch.no_grad():
                self.backbone(self.head[1].weight.new_zeros(2, n_steps, self.n_features))  # type: ignore[operator]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **more: Any) -> None:
        if self.shortcuts is not None:
            self.shortcuts = fit_to_stored(self.shortcuts, state_dict, prefix + "shortcuts.")
        super()._load_from_state_dict(state_dict, prefix, *args, **more)

    def _check_against(self, data: DataModuleMixin) -> None:
        if data.n_inputs != self.n_features:
            name = "n_features" if data.n_inputs == data.n_features else "n_channels"
            raise ValueError(
                f"The model's input width is {self.n_features}, but the data's is "
                f"{data.n_inputs}. Build it with SequenceModel(data.{name})."
            )
        is_same = (data.task, data.n_outputs) == (self.task, self.n_outputs)
        target = data.mirroring.source.target
        # Numbered classes may well be counts or ratings, which a regression can take as they are.
        if target is not None and target.is_numeric and self.task == "regression":
            is_same |= self.n_outputs == 1 and data.task == "classification"
        if data.task is not None and not is_same:
            raise ValueError(
                f"The target is for {data.task} with n_outputs={data.n_outputs}, but the model is "
                f"for {self.task} with n_outputs={self.n_outputs}. Pass task=data.task and "
                "n_outputs=data.n_outputs to SequenceModel, or set task= on the datamodule."
            )

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Only a refit has units, so they come with its weights or stay as they are."""
        if f"units.{FIELDS[0]}" in state_dict:
            if self.units is None:
                self.units = Units(*(state_dict[f"units.{name}"] for name in FIELDS)).to(
                    self.device
                )
        elif self.units is not None:
            state_dict = {**state_dict, **self.units.state_dict(prefix="units.")}
        return super().load_state_dict(state_dict, *args, **kwargs)

    def forward(self, inputs: Tensor) -> Tensor:
        """(rows, outputs): predictions or logits. A refit works in the data's own units."""
        if self.units is None:
            return self._standardised(inputs)
        return self.units.own_targets(self._standardised(self.units.standard_inputs(inputs)))

    def _outputs_and_targets(self, batch: Any) -> tuple[Tensor, Tensor]:
        outputs, targets = self(batch[0]), batch[1]
        if self.units is None or self.task != "regression":
            return outputs, targets
        standard = self.units.standard_targets
        return standard(outputs), standard(targets.reshape(outputs.shape))

    def _standardised(self, inputs: Tensor) -> Tensor:
        windows = inputs[:, None] if inputs.ndim == 2 else inputs
        steps = windows
        if isinstance(self.shortcuts, Shortcuts) and isinstance(self.backbone, Recurrent):
            steps = shortened(windows)
        outputs: Tensor = self.head(self.backbone(steps * self.input_scale))
        if self.shortcuts is not None:
            outputs = outputs + self.shortcuts(windows)
        if self.task == "classification" and not self._is_binary:
            # What all logits share changes no probability, and should not count as an effect.
            return outputs - outputs.mean(dim=1, keepdim=True)
        return outputs

    def _loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.task == "classification" and not self._is_binary:
            return nn.functional.cross_entropy(outputs, targets)
        targets = targets.to(outputs.dtype).reshape(outputs.shape)
        if self._is_binary:
            return nn.functional.binary_cross_entropy_with_logits(outputs, targets)
        return nn.functional.mse_loss(outputs, targets)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._loss(*self._outputs_and_targets(batch))
        if self.trainer.loggers or self.trainer.progress_bar_callback is not None:
            self.log("train_loss", loss, prog_bar=True)
        return loss

    def _evaluate(self, batch: Any, stage: str) -> None:
        outputs, targets = self._outputs_and_targets(batch)
        self.log(f"{stage}_loss", self._loss(outputs, targets), prog_bar=True, sync_dist=True)
        metric: Any = self.metrics[f"{stage}_"]
        if self.task == "regression":
            metric.update(outputs, targets.reshape(outputs.shape))
        else:
            metric.update(outputs[:, 0] > 0 if self._is_binary else outputs, targets.long())
        self.log(f"{stage}_{'mse' if self.task == 'regression' else 'accuracy'}", metric)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self(batch[0])

    def configure_optimizers(self) -> Any:
        total_steps = self.trainer.estimated_stepping_batches
        decay = self.weight_decay
        if decay is None:
            steps = self.trainer.num_training_batches / self.trainer.accumulate_grad_batches
            decay = 1 / (self.lr * DECAY_EPOCHS * max(steps, 16))
        # The fused step is several times faster here, but cannot be combined with clipping.
        is_fused = self.device.type == "cpu" and not self.trainer.gradient_clip_val
        optimizer = torch.optim.AdamW(
            self.parameters(), self.lr, weight_decay=decay, fused=is_fused or None
        )
        end = total_steps if total_steps > 0 else math.inf
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: late_decay(step, end))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Lightning loads the weights before the datamodule learns of the checkpoint."""
        data, run = getattr(self._trainer, "datamodule", None), stored_run(checkpoint)
        if (
            isinstance(data, DataModuleMixin)
            and run
            and follow_checkpoint(data.mirroring.source, run)
        ):
            self.resize_for(data)
            self.setup(self.trainer.state.fn or "fit")

    def resize_for(self, data: DataModuleMixin) -> None:
        """Not public: new layers, for a table that a checkpoint has had read by other rules."""
        n_outputs = data.n_outputs if data.task == self.task else self.n_outputs
        sizes = {"n_features": data.n_inputs, "n_outputs": n_outputs}
        is_subclass = not type(self).__module__.startswith("lightning_mirror.")
        if is_subclass or all(getattr(self, name) == size for name, size in sizes.items()):
            return
        self.hparams.update(sizes)
        other = type(self)(**self.hparams).to(self.device, self.dtype)
        for name in (*dict(other.named_children()), *sizes, "input_scale", "_first_head"):
            setattr(self, name, getattr(other, name))
