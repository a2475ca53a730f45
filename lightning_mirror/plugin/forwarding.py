"""What both of the package's datamodules do with Lightning's calls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..batches.source import Source
from .sources.arrays import ArraySource
from .sources.hooked import BATCH_HOOKS, HookedSource, batch_hook
from .sources.loaders import LoaderSource
from .trainers import DataModule, overrides

if TYPE_CHECKING:
    from lightning.pytorch import LightningDataModule as Base
else:
    Base = object


class ForwardingMixin(Base):
    """Passes Lightning's calls on to a source, and to the user's datamodule within it."""

    _source: Source

    @property
    def _inner(self) -> DataModule | None:
        return self._source.data.inner if isinstance(self._source, LoaderSource) else None

    def _adopt_inner(self) -> None:
        inner = self._inner
        if inner is None:
            return
        self.prepare_data_per_node = getattr(inner, "prepare_data_per_node", True)
        if getattr(inner, "hparams", None):
            is_logged = getattr(inner, "_log_hyperparams", True)
            self.save_hyperparameters(dict(inner.hparams), logger=is_logged)
        # Set on the instance, and only if there are any: a hook here would displace the module's.
        for hook in BATCH_HOOKS[1:]:
            if overrides(inner, hook):
                setattr(self, hook, getattr(inner, hook))

    def __getattr__(self, name: str) -> Any:
        # Modules often read trainer.datamodule.<something> of the datamodule they were written for.
        inner = None if name.startswith("_") or "_source" not in vars(self) else self._inner
        if inner is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(inner, name)

    def _call_inner(self, hook: str, *args: Any, **kwargs: Any) -> Any:
        if self._inner is None:
            return None
        setattr(self._inner, "trainer", self.trainer)  # noqa: B010  Either namespace's.
        return getattr(self._inner, hook)(*args, **kwargs)

    def prepare_data(self) -> None:
        self._call_inner("prepare_data")

    def setup(self, stage: str | None = None) -> None:
        source, stage = self._source, stage or "fit"
        if isinstance(source, HookedSource):
            source.module = None if self.trainer is None else self.trainer.lightning_module
        if isinstance(source, LoaderSource):
            if self._inner is not None:
                setattr(self._inner, "trainer", self.trainer)  # noqa: B010
            source.data.set_up(stage)
            if stage == "fit":
                source.forget()

    def teardown(self, stage: str) -> None:
        self._source.close()
        self._call_inner("teardown", stage=stage)

    def on_exception(self, exception: BaseException) -> None:
        self._call_inner("on_exception", exception)

    def _loaders(self, stage: str) -> Any:
        raise NotImplementedError

    def train_dataloader(self) -> Any:
        return self._loaders("train")

    def val_dataloader(self) -> Any:
        return self._loaders("val")

    def test_dataloader(self) -> Any:
        return self._loaders("test")

    def predict_dataloader(self) -> Any:
        return self._loaders("predict")

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        module = None if self.trainer is None else self.trainer.lightning_module
        hook = batch_hook(BATCH_HOOKS[0], self._inner, module)
        return batch if hook is None else hook(batch, dataloader_idx)

    @property
    def n_steps(self) -> int:
        return self._source.training().design.n_steps

    @property
    def _batcher(self) -> Any:
        source = self._source
        if isinstance(source, LoaderSource):
            return source.data.inner or source.data
        assert isinstance(source, ArraySource)
        return source

    @property
    def batch_size(self) -> Any:
        return self._batcher.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self._batcher.batch_size = size
