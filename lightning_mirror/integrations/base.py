"""What the adapters share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, cast

import numpy as np
from torch import Tensor, nn

from ..batches.gathering import Contents
from ..batches.reading import Reading
from ..batches.source import Serve
from ..batches.split import Split
from ..core.alerts import warn
from ..core.arguments import quoted
from ..plugin.alone import UNGATED
from ..plugin.sources.contents import InputOptions
from ..plugin.sources.loaders import LoaderSource
from ..plugin.sources.reader import Reader
from ..plugin.sources.user_data import UserData
from ..plugin.trainers import Trainer
from ..selection.result import Selection
from .columns import with_auto_groups
from .guard import NOT_GATED, guard, unguarded
from .timing import Timing

UNTRIED = (
    "The selector was tested with {0} {1}.x, and relies on how that release cuts its windows and "
    "calls its models. This is {0} {2}, so the selection may be wrong: pip install '{0}=={1}.*'."
)
CANCELLED = (
    "With {0}=True this model's last layer normalises a single number, which cancels every "
    "covariate: it forecasts from the target's past alone. Set {0}=False for it to use them."
)


class LibrarySource(LoaderSource):
    """A source for the batches of one library. A subclass gives ``contents`` and ``forecast``.

    Attributes:
        package: the name under which the library is installed.
        tried: the release that the adapter was tested with.
        gates_evaluation: after mirrored training, whether a Trainer's calls pass through the gate.
        settled: the selector's options that the library's own data settle.
        timing: how the windows lie in time, once they are read; None for a table.
        has_wide_features: whether the library gives some variable several columns.
    """

    package: str
    tried: str
    gates_evaluation = False
    settled: tuple[str, ...] = ("input", "channels_first", "feature_names", "series")
    timing: Timing | None = None
    has_wide_features = False
    # Weights and masks are declared in ``contents``, as a library's step also feeds its metrics.
    shows_loss = False

    def __init__(self, data: UserData, options: InputOptions, n_decoys: int = 1) -> None:
        super().__init__(data, options, n_decoys)
        if given := [name for name in self.settled if getattr(options, name) is not None]:
            raise ValueError(
                f"Leave out {quoted(given)}: the selector reads that from {self.package} itself."
            )
        installed, series = metadata.version(self.package), self.tried.rpartition(".")[0]
        if not installed.startswith(f"{series}."):
            warn(UNTRIED.format(self.package, series, installed))

    @staticmethod
    def either(positional: Any, **named: Any) -> Any:
        """An argument of ``select``, given by position or under the library's own name."""
        ((name, value),) = named.items()
        if positional is not None and value is not None:
            raise TypeError(f"select got {name} twice.")
        return value if positional is None else positional

    @property
    def finds_parts(self) -> bool:
        return False

    def forecast(self, module: Any, batch: Any) -> Tensor:
        """The point forecast for a batch, shaped like its target and on the same scale."""
        raise NotImplementedError

    def predictor(self) -> Callable[[Any, Any], Any]:
        def predict(module: Any, batch: Any) -> Tensor:
            with unguarded(), self.expecting():
                return self.forecast(module, batch)

        return predict

    def with_target(self, batch: Any) -> Any:
        """A batch of the library's, with its target and weights shaped as ``forecast``."""
        return batch

    def _gather(self, name: str, reader: Reader, block_rows: int) -> tuple[Split, np.ndarray]:
        targeted = cast(Reader, _ReaderWithTarget(reader, self))
        # A user's own labels are for the training rows.
        is_labelled = name != "train" and self.options.series is None
        with self.expecting():
            self._series = self.labels(reader.loader, reader.items) if is_labelled else None
            split, order = super()._gather(name, targeted, block_rows)
        return self.described(split) if name == "train" else split, order

    def further_contents(self, batch: Any) -> Contents:
        """With the series of the rows that are being read, where the library knows them."""
        contents = super().further_contents(batch)
        return replace(contents, design_options={**contents.design_options, "series": self._series})

    def described(self, split: Split) -> Split:
        """The training rows, with their question and any automatic groups."""
        design = split.design
        if isinstance(self.options.groups, str) and self.has_wide_features:
            design = with_auto_groups(design)
        if self.timing is not None:
            design = replace(design, question=self.timing.question(design))
        return replace(split, design=design)

    def with_true_lags(self, selection: Selection) -> Selection:
        split = self.training()
        if self.timing is None:
            return selection
        return self.timing.with_true_lags(selection, split.form, split.design.columns)

    def loss(self, module: nn.Module, batch: Any) -> None:
        """Skill is that of the point forecast."""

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
            with unguarded():
                yield
            return
        changes = self.while_fitting(module, serve) if call == "fit" else nullcontext()
        with unguarded(), super().attached(trainer, call, loaders, serve), changes:
            yield
        if trainer.global_step or call != "fit":
            guard(module, self.entrance(module))
        # Weights that are loaded from a checkpoint come with no guard and no callback.
        saving = getattr(trainer, "checkpoint_callbacks", ()) if call == "fit" else ()
        paths = (
            getattr(one, f"{which}_model_path", "") for one in saving for which in ("best", "last")
        )
        if trainer.is_global_zero and any(paths):
            warn(UNGATED.format("a model loaded from its checkpoints predicts without that gate"))

    def while_fitting(self, module: Any, serve: Serve) -> AbstractContextManager[Any]:
        """Changes to the module that last for one fit of mirrored training."""
        return nullcontext()

    def entrance(self, module: Any) -> nn.Module:
        """A layer that every prediction calls."""
        return cast(nn.Module, module)

    @classmethod
    @contextmanager
    def expecting(cls) -> Iterator[None]:
        """Around code that relies on the library's names."""
        try:
            yield
        except (AttributeError, KeyError) as error:
            raise cls.changed(repr(error)) from error

    @classmethod
    def changed(cls, detail: str) -> Exception:
        return UnknownLibraryError(
            f"The selector cannot follow this model or data set of {cls.package} "
            f"{metadata.version(cls.package)}: {detail}. It was tested with the standard ones of "
            f"{cls.package}=={cls.tried}."
        )


def cancelled_output(module: nn.Module, option: str) -> tuple[str, ...]:
    """A warning for a TiDE whose ``option`` makes the output of its decoder a constant."""
    layers = getattr(module, "temporal_decoder", nn.Identity()).modules()
    is_cancelled = any(isinstance(n, nn.LayerNorm) and n.normalized_shape == (1,) for n in layers)
    return (CANCELLED.format(option),) if is_cancelled else ()


class UnknownLibraryError(Exception):
    """A library is not as its adapter expects. It is of no kind that the engine tries again."""


@dataclass
class _ReaderWithTarget:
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
