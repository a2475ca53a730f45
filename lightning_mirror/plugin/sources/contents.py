"""What the batches of a plain script hold, from one of them and from the user's options."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...batches.form import Axes, Form, Slot
from ...batches.gathering import Contents
from ...batches.parts import Path, input_path, pick, target_path
from ...batches.reading import Reading
from ...tables.arrays import as_list, column_names, column_positions


@dataclass(frozen=True)
class InputOptions:
    """What a user says of their batches, as ``MirrorDataModule.wrap`` describes it."""

    input: Any = None
    channels_first: bool | None = None
    feature_names: Any = None
    groups: Any = None
    controls: Any = None
    series: Any = None

    @property
    def inputs(self) -> list[Any]:
        """The inputs that are named, the main one first. A list of paths names several."""
        given = self.input
        is_many = isinstance(given, (list, tuple)) and any(
            isinstance(p, (list, tuple)) for p in given
        )
        return list(given) if is_many else [given]


def plain_contents(batch: Any, options: InputOptions, reading: Reading) -> Contents:
    """Further tensors that the model reads are tested too, unless ``input`` leaves them out.

    They are controls then, since a decoy must follow them as its feature does.
    """
    named = [input_path(batch, name) for name in options.inputs]
    main = pick(batch, named[0])
    if main.ndim not in (2, 3):
        raise ValueError(
            "The input must be (rows, time, features), (rows, features, time) or (rows, "
            f"features); a batch gave {tuple(main.shape)}. If it is not the input, name that with "
            "input=NAME."
        )
    target = reading.target or target_path(batch, named[0])
    found = [path for path in reading.inputs if path not in (*named, target)]
    untested = [
        f"The model also reads {_label(path)}, which has more than three axes and is not tested."
        for path in found
        if pick(batch, path).ndim > 3
    ]
    if target is not None and target in reading.inputs:
        untested.append(
            f"The model also reads its target, {_label(target)}. Any inputs in that bypass the "
            "gate, and may be missed: cut them from the main input instead."
        )
    slots: list[Slot] = []
    for path in (*named, *(path for path in found if pick(batch, path).ndim <= 3)):
        slots.append(_slot(path, pick(batch, path), slots, bool(options.channels_first)))
    design_options = _design_options(slots, options)
    if options.input is not None and (left := slots[len(named) :]):
        columns = [design_options["feature_names"][c] for slot in left for c in slot.columns]
        design_options["controls"] = [*as_list(design_options["controls"]), *columns]
        untested.append(
            f"The model also reads {', '.join(_label(slot.path) for slot in left)}, which is not "
            f"tested. To test it too, give input={[list(slot.path) for slot in slots]}."
        )
    return Contents(
        Form(tuple(slots)),
        target,
        design_options,
        {} if reading.lengths is None else {0: reading.lengths},
        fits_rows=True,
        untested=tuple(untested),
    )


def _slot(path: Path, part: Tensor, earlier: list[Slot], channels_first: bool) -> Slot:
    axes: Axes = "features, time" if channels_first else "time, features"
    if part.ndim < 3:
        # One number for each step of the main input is a series, and not as many features.
        is_series = bool(earlier) and part.shape[1:] == (earlier[0].n_steps,) != (1,)
        axes = "time" if is_series else "features"
    slot, first = Slot(path, axes, ()), sum(len(other.columns) for other in earlier)
    _, n_steps, n_features = slot.to_windows(part).shape
    return replace(slot, columns=tuple(range(first, first + n_features)), n_steps=n_steps)


def _design_options(slots: list[Slot], options: InputOptions) -> dict[str, Any]:
    """Names, groups and controls may be given for the main input alone."""
    names, groups, controls = options.feature_names, options.groups, options.controls
    n_main, n_all = len(slots[0].columns), slots[-1].columns[-1] + 1
    if n_all > n_main and (names is None or len(names) != n_all):
        own = column_names(names, n_main)
        further = [
            _name(slot.path) + (f"[{place}]" if len(slot.columns) > 1 else "")
            for slot in slots[1:]
            for place in range(len(slot.columns))
        ]
        names = [*own, *further]
        controls = [
            own[column_positions("control", one, own)[0]] if _is_from_end(one) else one
            for one in as_list(controls)
        ]
    if n_all > n_main and not isinstance(groups, (str, dict, type(None))) and len(groups) == n_main:
        groups = dict(zip(names, groups, strict=False))
    return {"feature_names": names, "groups": groups, "controls": controls}


def _is_from_end(position: Any) -> bool:
    return isinstance(position, int) and position < 0


def _name(path: Path) -> str:
    return ".".join(key if isinstance(key, str) else f"input{key}" for key in path)


def _label(path: Path) -> str:
    return "batch" + "".join(f"[{key!r}]" for key in path)
