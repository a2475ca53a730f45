"""MirrorDataModule, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import check_count
from ..core.limits import mirror_bytes
from ..core.progress import progress
from ..data.design import CONTROL
from ..data.inputs import as_inputs
from ..data.target import as_target
from ..data.windows import SERIES_OPTIONS, series_inputs
from ..engine.batches import RowBatch
from ..engine.mirroring import Mirroring, MirrorOptions
from ..engine.source import Source
from .forwarding import ForwardingMixin
from .ranks import Mailbox, Ranks
from .sources.arrays import ArraySource
from .sources.loaders import LoaderSource

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import Self


class DataModuleMixin(ForwardingMixin):
    """Serves a model its inputs mixed with decoys, built once from a seed and without ``y``.

    Args:
        X: (rows, time, features), oldest step first, or (rows, features); rows in time order.
        y: (rows,) or (rows, outputs). Inputs and a regression target are standardised.
        feature_names: one name a column. A data frame brings its own.
        groups: one label a column, a {column: label} mapping, or "auto" to join near-duplicates.
        controls: columns that the model always sees and that are not tested.
        series: one label a row, for a panel of several series.
        task: "regression", "classification", or "auto": text, two values, or integers of at
            most ten values are classes.
        mirror: "matched", or "paper" for white noise as in the paper.
        n_decoys: decoys a feature. More let a selection be smaller than 1 / fdr.
        gate: False gives the model all ``n_channels`` mirrored channels, as in the paper.
        sparsity: a factor on the gate's penalty.
        optimise_g: whether the kernel objective refines each G_j.
        val_fraction: the share of the rows, at the end, that is held out. 0 for none.
        gap: rows left out before those. By default one window.
        batch_size: by default 128, or less for a small data set.
        seed: None draws one, which all ranks then share.
    """

    _unmirrored_class: type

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
        n_decoys: int = 1,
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
            inputs = as_inputs(X, y, feature_names, groups, series)
            design = inputs.design(controls, memory=partial(mirror_bytes, n_decoys=n_decoys))
            source = ArraySource(
                design,
                as_target(inputs.y, len(design), task),
                is_flat=inputs.is_flat,
                val_fraction=val_fraction,
                gap=design.n_steps + inputs.horizon - 1 if gap is None else gap,
                batch_size=batch_size,
            )
        self._source, self._mirroring = source, Mirroring(source, options, seed)
        self._adopt_inner()
        self._mailbox = Mailbox()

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
        n_decoys: int = 1,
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
            input: the key, field or position of the input in a batch, or a path of them.
            channels_first: True if inputs are (rows, features, time).
            batch_size: used only for a bare Dataset.
        """
        is_datamodule = hasattr(data, "train_dataloader")
        given = {"train": None if is_datamodule else data}
        given |= {"val": val, "test": test, "predict": predict}
        source = LoaderSource(
            data if is_datamodule else None,
            {stage: loaders for stage, loaders in given.items() if loaders is not None},
            input_name=input,
            channels_first=channels_first,
            batch_size=check_count("batch_size", batch_size),
            design_options={
                "feature_names": feature_names,
                "groups": groups,
                "controls": controls,
                "series": series,
                "memory": partial(mirror_bytes, n_decoys=n_decoys),
            },
        )
        return cls._for_namespace_of(data)(
            source,
            mirror=mirror,
            n_decoys=n_decoys,
            sparsity=sparsity,
            optimise_g=optimise_g,
            seed=seed,
        )

    @classmethod
    def _for_namespace_of(cls, data: Any) -> Any:
        return cls

    def redraw(self, seed: int | None, *, y: Any = None) -> Self:
        """A datamodule for another run, which shares this one's label-free fit.

        ``y`` swaps the target of a datamodule made from arrays.
        """
        source = copy.copy(self._source)
        if y is not None:
            if not isinstance(source, ArraySource):
                raise ValueError("Only a datamodule made from arrays can take another y.")
            source.set_target(as_target(y, len(source.design)))
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._source, other._mirroring = source, self._current.redrawn(source, seed)
        other._mailbox, other.trainer = Mailbox(), None
        return other

    def unmirrored(self, selection: Any) -> Any:
        """A datamodule of the real values of the selected features and controls, for a refit.

        A model for it has ``n_features`` inputs, the attribute of the datamodule returned.
        """
        return self._unmirrored_class(self._source, selection)

    @property
    def _current(self) -> Mirroring:
        """The mirroring, with whatever a spawned run has sent back."""
        self._mailbox.deliver(self._mirroring.restore)
        return self._mirroring

    @property
    def n_features(self) -> int:
        """The number of input columns: the width of a model behind the gate."""
        return len(self._mirroring.design.columns)

    @property
    def n_channels(self) -> int:
        """The width of a model for ``gate=False``: X + N, then X - N of the tested columns."""
        return self.n_features + int(np.sum(self._mirroring.design.feature_of != CONTROL))

    @property
    def n_inputs(self) -> int:
        """The width of what this datamodule serves: one of the two above."""
        return self.n_features if self._mirroring.options.gate else self.n_channels

    @property
    def feature_names(self) -> list[str]:
        """The tested features or groups."""
        return list(self._mirroring.design.feature_names)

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
        return self._current.seed

    @property
    def gate_weights(self) -> Tensor:
        """(1 + n_decoys, features): the weight of each real feature, then of its decoys."""
        return self._current.gate.weights.clone()

    def mirrored(self, rows: Any = None) -> Tensor:
        """Training rows beside their decoys, standardised: (rows, 1 + n_decoys, time, columns)."""
        numbers = torch.arange(len(self._current.design))
        return self._current.rows("train").copies(numbers if rows is None else numbers[rows])

    def setup(self, stage: str | None = None) -> None:
        """Reads and checks the rows. The mirrors wait, since a checkpoint may bring their seed."""
        ranks = Ranks.of(self.trainer)
        with progress(ranks.shows_progress):
            ranks.gather(partial(super().setup, stage))
        self._current.agree(ranks)

    def _loaders(self, stage: str) -> Any:
        loaders = self._source.loaders(stage, self._mirroring.seed)
        self._mirroring.build(Ranks.of(self.trainer))
        return loaders

    def _unwrap(self, tagged: RowBatch) -> Any:
        return self._mirroring.mirrored_batch(tagged)

    def state_dict(self) -> dict[str, Any]:
        return self._current.state() | {"inner": self._call_inner("state_dict") or {}}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        if state_dict.get("inner") and isinstance(self._source, LoaderSource):
            self._call_inner("load_state_dict", state_dict["inner"])
            self._source.read_training_rows()
        self._current.restore(dict(state_dict))
