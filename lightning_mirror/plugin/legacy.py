"""The plugin's classes, for scripts that import ``pytorch_lightning``."""

# The mixins are typed against the other namespace, whose classes are twins of these.
# mypy: disable-error-code=misc

from __future__ import annotations

from pytorch_lightning import Callback, LightningDataModule, LightningModule

from .datamodule import DataModuleMixin
from .model import ModelMixin
from .refit import UnmirroredMixin
from .selector import SelectorMixin


class UnmirroredDataModule(UnmirroredMixin, LightningDataModule):
    """Real values of the controls and the selected features, for a refit."""


class MirrorDataModule(DataModuleMixin, LightningDataModule):
    """``lightning_mirror.MirrorDataModule``, with the same arguments, for this namespace."""

    unmirrored_class = UnmirroredDataModule


class MirrorSelector(SelectorMixin, Callback):
    """``lightning_mirror.MirrorSelector``, with the same arguments, for this namespace."""


class SequenceModel(ModelMixin, LightningModule):
    """``lightning_mirror.SequenceModel``, with the same arguments, for this namespace."""
