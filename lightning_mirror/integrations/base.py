"""What the adapters share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, cast

import numpy as np
from torch import Tensor, nn

from ..batches.reading import Reading
from ..batches.source import Serve
from ..batches.split import Split
from ..core.alerts import warn
from ..core.arguments import quoted
from ..plugin.sources.contents import InputOptions
from ..plugin.sources.loaders import LoaderSource
from ..plugin.sources.reader import Reader
from ..plugin.sources.user_data import UserData
from ..plugin.trainers import Trainer
from .guard import NOT_GATED, guard, lifted


class LibrarySource(LoaderSource):
    """A source for the batches of one library. A subclass gives ``contents`` and ``forecast``.

    Attributes:
        package: the name under which the library is installed.
        tried: the release that the adapter was tested with.
        gates_evaluation: whether a later call of a Trainer can pass through the gate.
        settled: the selector's options that the library's own data settle.
    """

    package: str
    tried: str
    gates_evaluation = shows_loss = False
    settled: tuple[str, ...] = ("input", "channels_first", "feature_names", "series")

    def __init__(self, data: UserData, options: InputOptions, n_decoys: int = 1) -> None:
        super().__init__(data, options, n_decoys)
        if given := [name for name in self.settled if getattr(options, name) is not None]:
            raise ValueError(
                f"Leave out {quoted(given)}: the selector reads that from {self.package} itself."
            )

    @property
    def finds_parts(self) -> bool:
        return False

    def forecast(self, module: Any, batch: Any) -> Tensor:
        """The point forecast for a batch, shaped like its target and on the same scale."""
        raise NotImplementedError

    def predictor(self) -> Callable[[Any, Any], Any]:
        def predict(module: Any, batch: Any) -> Tensor:
            with lifted(), self.expecting():
                return self.forecast(module, batch)

        return predict

    def with_target(self, batch: Any) -> Any:
        """A batch that is read for the scan or for skill, with a target shaped as ``forecast``."""
        return batch

    def _gather(self, name: str, reader: Reader, block_rows: int) -> tuple[Split, np.ndarray]:
        targeted = cast(Reader, _Targeted(reader, self))
        with self.expecting():
            return super()._gather(name, targeted, block_rows)

    def loss(self, module: nn.Module, batch: Any) -> None:
        """Skill is that of the point forecast. A library's own step also feeds its metrics."""

    def check_model(self, module: nn.Module) -> None:
        """The axes of a library's tensors are known."""

    def may_be_code(self, column: int) -> bool:
        """Whether trying the model is to tell. Most libraries declare their categories."""
        return False

    def read_as(self, reading: Reading) -> None:
        # A count that gives no gradient, such as the past of the target, is no category.
        super().read_as(replace(reading, codes=tuple(filter(self.may_be_code, reading.codes))))

    @contextmanager
    def attached(
        self, trainer: Trainer, call: str, loaders: Callable[[str], Any], serve: Serve
    ) -> Iterator[None]:
        module = self.module
        assert module is not None
        if call != "fit" and not self.gates_evaluation:
            warn(NOT_GATED)
            with lifted():
                yield
            return
        changes = self.while_fitting(module, serve) if call == "fit" else nullcontext()
        with lifted(), super().attached(trainer, call, loaders, serve), changes:
            yield
        if trainer.global_step or call != "fit":
            guard(module, self.entrance(module))

    def while_fitting(self, module: Any, serve: Serve) -> AbstractContextManager[Any]:
        """Changes to the module that last for one fit."""
        return nullcontext()

    def entrance(self, module: Any) -> nn.Module:
        """A layer that every prediction calls."""
        return cast(nn.Module, module)

    @contextmanager
    def expecting(self) -> Iterator[None]:
        """Around code that relies on the library's names."""
        try:
            yield
        except (AttributeError, KeyError) as error:
            raise self.changed(repr(error)) from error

    def changed(self, detail: str) -> Exception:
        return UnknownLibraryError(
            f"The selector cannot follow this model or data set of {self.package} "
            f"{metadata.version(self.package)}: {detail}. It was tested with the standard ones of "
            f"{self.package}=={self.tried}."
        )


class UnknownLibraryError(Exception):
    """A library is not as its adapter expects. It is of no kind that the engine tries again."""


@dataclass
class _Targeted:
    reader: Reader
    source: LibrarySource

    @property
    def items(self) -> np.ndarray:
        return self.reader.items

    @property
    def loader(self) -> Any:
        return self.reader.loader

    def __call__(self, rows: Tensor) -> Any:
        return self.source.with_target(self.reader(rows))
