"""The same classes, for scripts that import ``pytorch_lightning``."""

from .plugin.legacy import MirrorDataModule, MirrorSelector, SequenceModel

__all__ = ["MirrorDataModule", "MirrorSelector", "SequenceModel"]
