"""The Source interface: which rows there are, where they lie in a batch, how a model reads them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from ..data.target import Target
from ..selection.result import Selection
from .question import Question
from .reading import Reading
from .split import Split
from .steps import step_loss

if TYPE_CHECKING:
    from typing_extensions import Self

Serve = Callable[[Any, Tensor, str], Any]
"""From (a batch, the numbers of its rows, the name of their split) to what the model gets."""


class Source(ABC):
    """The rows of a run, in named splits. The training rows are "train".

    Attributes:
        splits: those that have been read so far.
        reading: the recipe and what is known of the model. ``read_as`` changes it.
        target: for arrays, the target in its own unit.
        is_mirrored: False if the model trains, or has trained, on its own batches.
        shows_loss: whether the module's step can be run on a batch, to find what its loss asks.
        how_to_validate: the advice for a run that has no validation rows.
    """

    splits: dict[str, Split]
    reading: Reading = Reading()
    target: Target | None = None
    is_mirrored = True
    shows_loss = True
    how_to_validate = "Give the fit a validation loader, or pass val= to select()."

    @abstractmethod
    def training(self) -> Split:
        """Read on first use."""

    @abstractmethod
    def held_out(self) -> str | None:
        """The name of the first validation split, if there is one. It is then in ``splits``."""

    @abstractmethod
    def loaders(self, stage: str, seed: int, serve: Serve) -> Any:
        """The loaders of "train", "val", "test" or "predict"; an empty list if there are none.

        Each batch passes through ``serve``, in the main process.
        """

    @property
    def questions(self) -> dict[tuple[str, str], tuple[object, Question | None]]:
        """Those that ``asking.question_of`` has found."""
        found: dict[tuple[str, str], Any] = vars(self).setdefault("_questions", {})
        return found

    @property
    def is_stream(self) -> bool:
        """Whether reading its rows could disturb a loop that is drawing from them."""
        return False

    def users_objects(self) -> list[object]:
        """Those whose code runs when rows are read, and whose state must outlast that."""
        return []

    def read_as(self, reading: Reading) -> None:
        """From now on, give the rows as ``reading`` says."""
        before, self.reading = self.reading, reading
        if reading == before:
            return
        if replace(reading, codes=()) == before:
            self.splits = {name: _with_codes(s, reading.codes) for name, s in self.splits.items()}
        else:
            self.forget()

    def forget(self) -> None:
        """Read the rows afresh when they are next needed."""
        self.splits = {}

    def twin(self) -> Self:
        """A source of the same rows, which can be read otherwise without changing this one."""
        other = object.__new__(type(self))
        parts = vars(self).items()
        vars(other).update({k: dict(v) if isinstance(v, dict) else v for k, v in parts})
        return other

    def target_scale(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and spread by which the model's target was standardised, if it was."""
        return None

    def with_true_lags(self, selection: Selection) -> Selection:
        """For windows whose steps are not evenly spaced, or that some columns do not fill."""
        return selection

    def close(self) -> None:
        """Let go of workers and files, until rows are next read."""
        return

    @property
    def rows_a_call(self) -> int | None:
        """The most rows that the model is given at once; None for no limit."""
        return None

    @property
    def has_hooks(self) -> bool:
        """Whether a user's own code handles each batch on its way to the device."""
        return False

    def to_device(self, module: nn.Module, batch: Any, device: torch.device) -> Any:
        """The batch as a training step would get it."""
        return apply_to_collection(batch, Tensor, lambda part: part.to(device), allow_frozen=True)

    @property
    def finds_parts(self) -> bool:
        """Whether further inputs, lengths and the target are to be found by trying the model."""
        return False

    def loss(self, module: nn.Module, batch: Any) -> Tensor | None:
        """The user's own loss on a batch that is on the device, for ``skill``."""
        return step_loss(module, batch)

    def check_model(self, module: nn.Module) -> None:
        """Raise, before training, if the model cannot be mirrored through this source."""
        return

    def predictor(self) -> Callable[[Any, Any], Any] | None:
        """From (module, batch) to the point forecast. None goes by the signature of forward."""
        return None


def _with_codes(split: Split, codes: tuple[int, ...]) -> Split:
    known = np.flatnonzero(split.design.codes)
    return replace(split, design=split.design.with_codes((*known, *codes)))
