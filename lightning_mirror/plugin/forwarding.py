"""What both of the package's datamodules do with Lightning's calls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..engine.batches import RowBatch
from ..engine.source import Source, overrides

if TYPE_CHECKING:
    from lightning.pytorch import LightningDataModule as Base
else:
    Base = object


class ForwardingMixin(Base):
    """Passes Lightning's calls on to a source, and to the user's datamodule within it."""

    _source: Source

    def _adopt_inner(self) -> None:
        inner = self._source.inner
        if inner is None:
            return
        self.prepare_data_per_node = getattr(inner, "prepare_data_per_node", True)
        if getattr(inner, "hparams", None):
            self.save_hyperparameters(dict(inner.hparams), logger=inner._log_hyperparams)
        # Set on the instance, and only if there are any: a hook here would displace the module's.
        for hook in ("transfer_batch_to_device", "on_after_batch_transfer"):
            if overrides(inner, hook):
                setattr(self, hook, getattr(inner, hook))

    def __getattr__(self, name: str) -> Any:
        # Modules often read trainer.datamodule.<something> of the datamodule they were written for.
        inner = None if name.startswith("_") else self._source.inner
        if inner is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(inner, name)

    def _call_inner(self, hook: str, *args: Any, **kwargs: Any) -> Any:
        inner = self._source.inner
        if inner is None:
            return None
        inner.trainer = self.trainer
        return getattr(inner, hook)(*args, **kwargs)

    def prepare_data(self) -> None:
        self._call_inner("prepare_data")

    def setup(self, stage: str | None = None) -> None:
        if self._source.inner is not None:
            self._source.inner.trainer = self.trainer
        self._source.setup(stage or "fit", self.trainer)

    def teardown(self, stage: str) -> None:
        self._call_inner("teardown", stage=stage)

    def on_exception(self, exception: BaseException) -> None:
        self._call_inner("on_exception", exception)

    def _loaders(self, stage: str) -> Any:
        raise NotImplementedError

    def _unwrap(self, tagged: RowBatch) -> Any:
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
        if isinstance(batch, RowBatch):
            batch = self._unwrap(batch)
        module = None if self.trainer is None else self.trainer.lightning_module
        hook = self._source.batch_hook("on_before_batch_transfer", module)
        return batch if hook is None else hook(batch, dataloader_idx)

    @property
    def n_steps(self) -> int:
        return self._source.training().design.n_steps

    @property
    def batch_size(self) -> Any:
        return (self._source.inner or self._source).batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        (self._source.inner or self._source).batch_size = size
