"""A table as release 0.1 or 0.2 read it, for the checkpoints and models that were made for that."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

from torch import nn

from ..batches.recipe import CURRENT
from ..batches.source import Source
from ..core.alerts import MirrorWarning, warn
from ..data.inputs import Inputs
from .recipes import reading_of

# The newest first, with what each does that today's reading does not.
RELEASES = {
    "0.2": "take the blanks of a sparse column for missing values",
    "0.1": "test row numbers and the hour, and take holidays for gaps",
}
OPTION = (
    'rules="{release}" to read_table, or for a frame of your own to from_series or lag_windows '
    "(--data.read_options.rules {release})"
)
OTHER_DATA = (
    "This checkpoint is from release {release}, and its training rows are not these. If they come "
    f"from a table, that release read it by other rules: pass {OPTION}. Otherwise the training "
    "data has changed: use the original data, or train afresh."
)
OTHER_WIDTH = (
    "Release {release} read this table as {then} columns, and it now has {now}. For a checkpoint "
    f"or a model of that release, pass {OPTION}, so that the model is built for its columns."
)
SWITCHED = (
    "The table is read by the rules of release {release}, to fit the {what}. They {differences}. "
    f"To ask for them, pass {OPTION}."
)


@runtime_checkable
class TableSource(Protocol):
    """A source of arrays, which may have come from a table."""

    by_first_rules: Callable[..., Any] | None
    former_width: int | None

    def become(self, other: Any) -> None: ...
    def width(self, has_gate: bool = True) -> int: ...
    def twin(self) -> Any: ...


def first_source(reread: Callable[..., Inputs], build: Callable[[Inputs], Any], rules: str) -> Any:
    """``build`` makes a source with the options of the datamodule."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MirrorWarning)
        try:
            return build(reread(rules=rules))
        except ValueError:
            return None


def follow_checkpoint(source: Source, state: Mapping[str, Any]) -> bool:
    """Whether the table was read again, as only earlier rules give this checkpoint's rows."""
    reading = reading_of(state)

    def fits(other: Source) -> bool:
        other.read_as(reading)
        return bool(other.training().design.fingerprint == state["fingerprint"])

    if not isinstance(source, TableSource) or fits(source.twin()):
        return False
    if _switch(source, fits, "checkpoint"):
        return True
    if reading.recipe != CURRENT:
        raise ValueError(OTHER_DATA.format(release=f"0.{reading.recipe.number}"))
    return False


def follow_width(source: Source, width: int, has_gate: bool) -> None:
    """Reads the table again, if only earlier rules give a model the width that it has."""
    if isinstance(source, TableSource) and source.width(has_gate) != width:
        _switch(source, lambda other: other.width(has_gate) == width, "model's width")


def explain_width(source: Source | TableSource, error: BaseException) -> None:
    """Adds the likely cause to an error of torch, which knows only that some shapes differ."""
    if not isinstance(source, TableSource) or type(error) is not RuntimeError:
        return
    now = source.former_width or source.width()
    widths = {other.width(): release for release, other in reversed(list(_earlier(source)))}
    for then, release in widths.items():
        if then != now:
            error.args = (f"{error}\n{OTHER_WIDTH.format(release=release, then=then, now=now)}",)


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


def _earlier(source: TableSource) -> Iterator[tuple[str, Any]]:
    """Each release that could read the table, and the source that it made of it."""
    for release in RELEASES:
        if source.by_first_rules and (other := source.by_first_rules(release)) is not None:
            yield release, other


def _switch(source: TableSource, fits: Callable[[Any], bool], what: str) -> bool:
    for release, other in _earlier(source):
        if fits(other):
            # Both releases may give a model's width, and its checkpoint then tells which it was.
            reread, width = source.by_first_rules, source.former_width or source.width()
            source.become(other)
            source.by_first_rules, source.former_width = reread, width
            warn(SWITCHED.format(release=release, what=what, differences=RELEASES[release]))
            return True
    return False
