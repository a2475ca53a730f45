"""A table as release 0.1 read it, for the checkpoints and the models that were made for that."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

from torch import nn

from ..batches.source import Source
from ..core.alerts import MirrorWarning, warn
from ..data.inputs import Inputs
from .recipes import FIRST, reading_of

OPTION = (
    'rules="0.1" to read_table, or for a frame of your own to from_series or lag_windows '
    "(--data.read_options.rules 0.1)"
)
OTHER_DATA = (
    "This checkpoint is from release 0.1, and its training rows are not these. If they come from "
    f"a table, that release read it by other rules: pass {OPTION}. Otherwise the training data "
    "has changed: use the original data, or train afresh."
)
OTHER_WIDTH = (
    "Release 0.1 read this table as {} columns, and it now has {}. For a checkpoint or a model of "
    f"that release, pass {OPTION}, so that the model is built for its columns."
)
SWITCHED = (
    "The table is read by the rules of release 0.1, to fit the {}. They test row numbers and the "
    f"hour, and take holidays for gaps. To ask for them, pass {OPTION}."
)


@runtime_checkable
class TableSource(Protocol):
    """A source of arrays, which may have come from a table."""

    by_first_rules: Callable[[], Any] | None
    former_width: int | None

    def become(self, other: Any) -> None: ...
    def width(self, has_gate: bool = True) -> int: ...
    def twin(self) -> Any: ...


def first_source(reread: Callable[[], Inputs], build: Callable[[Inputs], Any]) -> Any:
    """``build`` makes a source with the options of the datamodule."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MirrorWarning)
        try:
            return build(reread())
        except ValueError:
            return None


def follow_checkpoint(source: Source, state: Mapping[str, Any]) -> bool:
    """Whether the table was read again, as only the first rules give this checkpoint's rows."""
    reading = reading_of(state)

    def fits(other: Source) -> bool:
        other.read_as(reading)
        return bool(other.training().design.fingerprint == state["fingerprint"])

    if not isinstance(source, TableSource) or fits(source.twin()):
        return False
    if (first := _first(source)) is not None and fits(first):
        source.become(first)
        warn(SWITCHED.format("checkpoint"))
        return True
    if reading.recipe == FIRST:
        raise ValueError(OTHER_DATA)
    return False


def follow_width(source: Source, width: int, has_gate: bool) -> None:
    """Reads the table again, if only the first rules give a model the width that it has."""
    if not isinstance(source, TableSource) or source.width(has_gate) == width:
        return
    if (first := _first(source)) is not None and first.width(has_gate) == width:
        source.become(first)
        warn(SWITCHED.format("model's width"))


def explain_width(source: Source | TableSource, error: BaseException) -> None:
    """Adds the likely cause to an error of torch, which knows only that some shapes differ."""
    if not isinstance(source, TableSource) or type(error) is not RuntimeError:
        return
    then, now = (_first(source) or source).width(), source.former_width or source.width()
    if then != now:
        error.args = (f"{error}\n{OTHER_WIDTH.format(then, now)}",)


def load_weights(model: nn.Module, data: Any, weights: Mapping[str, Any]) -> None:
    """Into a model that may have been built before its checkpoint chose the rules for ``data``."""
    source = getattr(getattr(data, "mirroring", None), "source", None)
    if not isinstance(source, TableSource) or source.former_width is None:
        model.load_state_dict(weights)
        return
    getattr(model, "resize_for", lambda data: None)(data)
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        explain_width(source, error)
        raise


def _first(source: TableSource) -> Any:
    return source.by_first_rules() if source.by_first_rules else None
