"""What the plugin needs to know of a Trainer, in either of Lightning's namespaces."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias

import torch.distributed as dist

from ..core.ranks import Ranks
from ..engine.mirroring import Mirroring

if TYPE_CHECKING:
    import lightning.pytorch as current
    import pytorch_lightning as legacy

Trainer: TypeAlias = "current.Trainer | legacy.Trainer"
Module: TypeAlias = "current.LightningModule | legacy.LightningModule"
DataModule: TypeAlias = "current.LightningDataModule | legacy.LightningDataModule"
Namespace = Literal["lightning", "pytorch_lightning"]

SHARDED_STRATEGIES = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")
XLA_STRATEGIES = ("XLAStrategy", "SingleDeviceXLAStrategy")


def namespace_of(thing: object) -> Namespace | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(thing).__mro__}
    names: tuple[Namespace, ...] = ("lightning", "pytorch_lightning")
    return next((name for name in names if name in packages), None)


def callbacks_of(trainer: Trainer) -> list[object]:
    # Trainer sets the attribute from outside its class, where a type checker cannot see it.
    return list(vars(trainer)["callbacks"])


def datamodule_of(trainer: Trainer) -> DataModule | None:
    found: DataModule | None = getattr(trainer, "datamodule", None)
    return found


def mirroring_in(trainer: Trainer) -> Mirroring | None:
    """That of the datamodule, or of a selector that works alone."""
    found = (
        vars(one).get("mirroring")
        for one in (datamodule_of(trainer) or trainer, *callbacks_of(trainer))
    )
    return next((one for one in found if isinstance(one, Mirroring)), None)


def ranks_of(trainer: Trainer | None) -> Ranks:
    if trainer is None:
        return Ranks()
    has_bar = trainer.progress_bar_callback is not None or any(
        getattr(callback, "shows_stages", False) for callback in callbacks_of(trainer)
    )
    is_shared = dist.is_available() and dist.is_initialized()
    place = (trainer.global_rank, trainer.world_size) if is_shared else (0, 1)
    return Ranks(*place, trainer.strategy.root_device, has_bar and trainer.is_global_zero)


def check_strategy(strategy: object) -> None:
    for kind in type(strategy).__mro__:
        if kind.__name__ in SHARDED_STRATEGIES + XLA_STRATEGIES:
            raise ValueError(
                f"{kind.__name__} is not supported: the selection needs the whole model in each "
                'process, on a CPU or GPU. Use strategy="ddp".'
            )


def overrides(owner: object, hook: str) -> bool:
    """Whether a hook is the user's own. Both namespaces keep their stubs in ``core.hooks``."""
    method = getattr(owner, hook, None)
    return method is not None and not getattr(method, "__module__", "").endswith("core.hooks")


def is_quick(trainer: Trainer) -> bool:
    return bool(getattr(trainer, "fast_dev_run", False))
