"""Which inputs of a sequence model matter, with a controlled false discovery rate.

Names are imported on first use, so the linear path never loads torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from .calibrate import check_fdr as check_fdr
    from .core.alerts import MirrorWarning as MirrorWarning
    from .data.groups import group_near_duplicates as group_near_duplicates
    from .data.windows import lag_windows as lag_windows
    from .linear.estimator import GroupGaussianMirror as GroupGaussianMirror
    from .plugin.classes import MirrorDataModule as MirrorDataModule
    from .plugin.classes import MirrorSelector as MirrorSelector
    from .plugin.classes import SequenceModel as SequenceModel
    from .plugin.metrics import FalseDiscoveryProportion as FalseDiscoveryProportion
    from .plugin.metrics import Power as Power
    from .select import select_features as select_features
    from .selection.result import Selection as Selection
    from .tables.read import read_table as read_table

_HOMES = {
    "FalseDiscoveryProportion": "plugin.metrics",
    "GroupGaussianMirror": "linear.estimator",
    "MirrorDataModule": "plugin.classes",
    "MirrorSelector": "plugin.classes",
    "MirrorWarning": "core.alerts",
    "Power": "plugin.metrics",
    "Selection": "selection.result",
    "SequenceModel": "plugin.classes",
    "check_fdr": "calibrate",
    "group_near_duplicates": "data.groups",
    "lag_windows": "data.windows",
    "read_table": "tables.read",
    "select_features": "select",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("attribution", "simulate"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
