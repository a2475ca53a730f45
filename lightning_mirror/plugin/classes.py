"""The plugin's classes, for scripts that import ``lightning``."""

from __future__ import annotations

from typing import Any

from lightning.pytorch import Callback, LightningDataModule, LightningModule

from .datamodule import DataModuleMixin
from .model import ModelMixin
from .refit import UnmirroredMixin
from .selector import SelectorMixin


class UnmirroredDataModule(UnmirroredMixin, LightningDataModule):
    __doc__ = UnmirroredMixin.__doc__


class MirrorDataModule(DataModuleMixin, LightningDataModule):
    __doc__ = DataModuleMixin.__doc__
    _unmirrored_class = UnmirroredDataModule

    @classmethod
    def _for_namespace_of(cls, data: Any) -> Any:
        if any(kind.__module__.startswith("pytorch_lightning.") for kind in type(data).__mro__):
            from .legacy import MirrorDataModule as LegacyDataModule

            return LegacyDataModule
        return cls


class MirrorSelector(SelectorMixin, Callback):
    __doc__ = SelectorMixin.__doc__


class SequenceModel(ModelMixin, LightningModule):
    __doc__ = ModelMixin.__doc__
