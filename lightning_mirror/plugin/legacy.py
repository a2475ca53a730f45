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
    __doc__ = UnmirroredMixin.__doc__


class MirrorDataModule(DataModuleMixin, LightningDataModule):
    __doc__ = DataModuleMixin.__doc__
    _unmirrored_class = UnmirroredDataModule


class MirrorSelector(SelectorMixin, Callback):
    __doc__ = SelectorMixin.__doc__


class SequenceModel(ModelMixin, LightningModule):
    __doc__ = ModelMixin.__doc__
