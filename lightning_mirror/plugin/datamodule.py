"""MirrorDataModule, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..batches.source import Source
from ..core.arguments import check_count
from ..core.limits import mirror_bytes
from ..data.design import CONTROL, Design
from ..data.inputs import as_inputs
from ..data.table_inputs import TableInputs
from ..data.windows import SERIES_OPTIONS, series_inputs
from ..engine.mirroring import Mirroring
from ..engine.options import MirrorOptions
from ..frozen.first_reading import explain_width, first_source, follow_checkpoint, follow_width
from ..selection.result import Selection
from .forwarding import ForwardingMixin
from .refit import UnmirroredMixin
from .sources.arrays import ArraySource
from .sources.contents import InputOptions
from .sources.loaders import LoaderSource
from .sources.reader import check_loader
from .sources.user_data import user_data
from .trainers import Namespace, Trainer, namespace_of, ranks_of
from .transfer import Address

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import Self


class DataModuleMixin(ForwardingMixin):
    unmirrored_class: type[UnmirroredMixin]
    mirroring: Mirroring
    """The source and its current run. Not public: the selector and SequenceModel read it."""

    def __init__(
        self,
        X: Any,
        y: Any = None,
        *,
        feature_names: Sequence[str] | None = None,
        groups: Any = None,
        controls: Any = None,
        series: Any = None,
        task: str = "auto",
        mirror: str = "matched",
        n_decoys: int | str = "auto",
        gate: bool = True,
        sparsity: float = 1.0,
        optimise_g: bool = True,
        val_fraction: float = 0.1,
        gap: int | None = None,
        batch_size: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        options = MirrorOptions(mirror, n_decoys, gate, sparsity, optimise_g)
        source = X
        if not isinstance(source, Source):
            build = partial(
                _array_source,
                given=(y, feature_names, groups, series),
                controls=controls,
                n_decoys=options.usual_decoys,
                gap=gap,
                task=task,
                val_fraction=val_fraction,
                batch_size=batch_size,
            )
            source = build(X)
            table = getattr(X, "inputs", None) if isinstance(X, tuple) else X
            if isinstance(table, TableInputs) and table.reread is not None:
                source.by_first_rules = partial(first_source, table.reread, build)
        self.stand_on(Mirroring(source, options, seed))
        self._adopt_inner()

    def stand_on(self, mirroring: Mirroring) -> None:
        self._source, self.mirroring, self._address = mirroring.source, mirroring, Address(self)

    @classmethod
    def from_series(
        cls,
        frame: pd.DataFrame,
        *,
        target: str | Sequence[str],
        lookback: int,
        horizon: int = 1,
        **options: Any,
    ) -> Self:
        """From a data frame of series. Takes the options of ``lag_windows`` and of this class.

        Windows are read from the series as they are needed, never unfolded all at once.

        Args:
            frame: one row a step, and one column a series.
            target: the column or columns to predict.
            lookback: the rows in a window.
            horizon: how many rows ahead the target lies.
            **options: those of ``lag_windows`` and of this class.
        """
        reading = {name: options.pop(name) for name in SERIES_OPTIONS if name in options}
        inputs = series_inputs(frame, target=target, lookback=lookback, horizon=horizon, **reading)
        return cls(inputs, **options)

    @classmethod
    def wrap(
        cls,
        data: Any,
        *,
        val: Any = None,
        test: Any = None,
        predict: Any = None,
        input: str | int | Sequence[str | int] | None = None,
        channels_first: bool | None = None,
        feature_names: Sequence[str] | None = None,
        groups: Any = None,
        controls: Any = None,
        series: Any = None,
        mirror: str = "matched",
        n_decoys: int | str = "auto",
        sparsity: float = 1.0,
        optimise_g: bool = True,
        batch_size: int = 64,
        seed: int | None = 0,
    ) -> Self:
        """Mirror a LightningDataModule, a DataLoader or a map-style Dataset.

        The model gets batches of the same structure, shape and scale as before.

        Args:
            data: the training data, or a datamodule with all its loaders.
            val: validation loaders or a data set, for scripts without a datamodule.
            test: the same for ``Trainer.test``.
            predict: the same for ``Trainer.predict``.
            input: the key, field or position of the input in a batch, or a path of them; a list
                of paths for several. By default all the tensors that the model reads.
            channels_first: True if inputs are (rows, features, time).
            feature_names: one name a column.
            groups: one label a column, a {column: label} mapping, or "auto".
            controls: columns that reach the model as they are, and are not tested.
            series: one label for each item of the training data set, for a panel.
            mirror: "matched", or "paper" for white noise as in the paper.
            n_decoys: decoys a feature, or "auto" for enough at the selector's level.
            sparsity: a factor on the gate's penalty.
            optimise_g: whether the kernel objective refines each G_j.
            batch_size: used only for a bare Dataset.
            seed: None draws one, which all ranks then share.
        """
        options = MirrorOptions(mirror, n_decoys, True, sparsity, optimise_g)
        found = user_data(data, check_count("batch_size", batch_size), val, test, predict)
        if found.inner is None:
            check_loader(found.loaders("train"))
        source = LoaderSource(
            found,
            InputOptions(input, channels_first, feature_names, groups, controls, series),
            options.usual_decoys,
        )
        made: Self = cls.in_namespace(namespace_of(data))(source, seed=seed, **options.plain())
        return made

    @classmethod
    def in_namespace(cls, namespace: Namespace | None) -> type[Any]:
        """This class, or its twin for scripts that import the other of Lightning's packages."""
        if namespace is None or any(k.__module__.startswith(f"{namespace}.") for k in cls.__mro__):
            return cls
        home = "lightning_mirror" + (".pytorch_lightning" if namespace != "lightning" else "")
        if not cls.__module__.startswith(f"{__package__}."):
            raise TypeError(
                f"This script uses {namespace}, so derive {cls.__name__} from "
                f"{home}.MirrorDataModule."
            )
        twin: type[Any] = import_module(home).MirrorDataModule
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer" and namespace_of(value) not in (None, namespace_of(self)):
            # The first that a datamodule learns of its Trainer, which is about to reject it.
            self.__class__ = self.in_namespace(namespace_of(value))
        super().__setattr__(name, value)

    def redraw(self, seed: int | None, *, y: Any = None) -> Self:
        """A datamodule for another run, which shares this one's label-free fit.

        Args:
            seed: for the new decoys.
            y: another target, for a datamodule made from arrays.
        """
        source = self._source.twin()
        if y is not None:
            if not isinstance(source, ArraySource):
                raise ValueError("Only a datamodule made from arrays can take another y.")
            source = source.with_target(y)
        other = object.__new__(type(self))
        vars(other).update(vars(self), trainer=None)
        other.stand_on(self.mirroring.redrawn(source, seed))
        return other

    def unmirrored(self, selection: Selection, *, standardised: bool = False) -> UnmirroredMixin:
        """A datamodule of the real values of the selected features and controls, for a refit.

        A model for it has ``n_features`` inputs, the attribute of the datamodule returned. It
        gets the values that ``selection.transform`` gives, and the target in its own unit.

        Args:
            selection: one that was made on this datamodule.
            standardised: for arrays, serve both as this datamodule does. The result's ``units``
                then holds the means and scales that inference needs.
        """
        return self.unmirrored_class(self._source, selection, standardised)

    @property
    def _design(self) -> Design:
        return self._source.training().design

    @property
    def n_features(self) -> int:
        """The number of input columns: the width of a model behind the gate."""
        return len(self._source.training().form.slots[0].columns)

    @property
    def n_channels(self) -> int:
        """The width of a model for ``gate=False``: X + N, then X - N of the tested columns."""
        return self.n_features + int(np.sum(self._design.feature_of != CONTROL))

    @property
    def n_inputs(self) -> int:
        """The width of what this datamodule serves: one of the two above."""
        return self.n_features if self.mirroring.options.gate else self.n_channels

    @property
    def feature_names(self) -> list[str]:
        """The tested features or groups."""
        return list(self._design.feature_names)

    @property
    def task(self) -> str | None:
        return None if self._source.target is None else self._source.target.task

    @property
    def n_outputs(self) -> int | None:
        """The number of classes, or of regression targets. None for wrapped data."""
        target = self._source.target
        return None if target is None else len(target.classes) or target.values.shape[1]

    @property
    def seed(self) -> int:
        return self.mirroring.seed

    @property
    def gate_weights(self) -> Tensor:
        """(1 + n_decoys, features): the weight of each real feature, then of its decoys."""
        return self.mirroring.run.mixer.weights

    def mirrored(self, rows: Any = None) -> Tensor:
        """Training rows beside their decoys, standardised: (rows, 1 + n_decoys, time, columns)."""
        run = self.mirroring.run
        numbers = torch.arange(len(run.design))
        return run.copies(numbers if rows is None else numbers[rows]).contiguous()

    def setup(self, stage: str | None = None) -> None:
        """Reads and checks the rows. The mirrors wait, since a checkpoint may bring their seed."""
        ranks = ranks_of(self.trainer)
        ranks.gather(partial(super().setup, stage))
        model: Any = getattr(self.trainer, "lightning_module", None)
        if hasattr(model, "resize_for"):  # Only a SequenceModel is known to state its width.
            follow_width(self._source, model.n_features, self.mirroring.options.gate)
        self.mirroring.agree(ranks)

    def on_exception(self, exception: BaseException) -> None:
        if self.trainer is not None and not self.trainer.global_step:
            explain_width(self._source, exception)
        super().on_exception(exception)

    def _loaders(self, stage: str) -> Any:
        return self.mirroring.loaders(stage)

    def send_home(self, trainer: Trainer) -> None:
        """From a spawned or forked worker, give the parent's datamodule the run as it stands."""
        self._address.send(self.mirroring.state(), self, trainer)

    def receive(self, content: dict[str, Any]) -> None:
        follow_checkpoint(self._source, content)
        self.mirroring.restore_later(content)

    def state_dict(self) -> dict[str, Any]:
        return self.mirroring.state() | {"inner": self._call_inner("state_dict") or {}}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        if state_dict.get("inner") and self._inner is not None:
            self._call_inner("load_state_dict", state_dict["inner"])
            self._source.forget()
        follow_checkpoint(self._source, state_dict)
        self.mirroring.restore(state_dict)


def _array_source(
    X: Any, given: tuple[Any, ...], controls: Any, n_decoys: int, gap: int | None, **options: Any
) -> ArraySource:
    inputs = as_inputs(X, *given)
    memory = partial(mirror_bytes, n_decoys=n_decoys)
    design = inputs.design(controls, memory=memory, is_scattered=True)
    return ArraySource(
        design,
        inputs.y,
        is_flat=inputs.is_flat,
        has_labels=inputs.series is not None,
        is_ordered=inputs.is_ordered,
        horizon=inputs.horizon,
        gap=design.n_steps + inputs.horizon - 1 if gap is None else gap,
        **options,
    )
