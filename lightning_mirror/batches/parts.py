"""Finding and replacing the model's input in a user's batch."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..core.arguments import quoted

INPUT_NAMES = ("x", "X", "input", "inputs", "features")
TARGET_NAMES = ("y", "Y", "target", "targets", "label", "labels")

Path = tuple[Any, ...]


def fields(batch: Any) -> dict[Any, Any]:
    """The parts of a batch, by key, field name or position."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if hasattr(batch, "_asdict"):
        return dict(batch._asdict())
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return dict(enumerate(batch)) if isinstance(batch, (tuple, list)) else {}


def pick(batch: Any, path: Path) -> Any:
    for key in path:
        batch = fields(batch)[key]
    return batch


def put(batch: Any, path: Path, value: Any) -> Any:
    if not path:
        return value
    key, part = path[0], put(pick(batch, path[:1]), path[1:], value)
    if hasattr(batch, "_replace"):
        return batch._replace(**{key: part})
    if isinstance(batch, tuple):
        return (*batch[:key], part, *batch[key + 1 :])
    changed = copy.copy(batch)
    if isinstance(batch, (Mapping, list)):
        changed[key] = part
    else:
        object.__setattr__(changed, key, part)
    return changed


def leaves(batch: Any, path: Path = ()) -> Iterator[tuple[Path, Tensor]]:
    """Every tensor of a batch, with the path to it."""
    if isinstance(batch, Tensor):
        yield path, batch
    for key, part in fields(batch).items():
        yield from leaves(part, (*path, key))


def cloned(batch: Any) -> Any:
    """A batch that a user's code may change in place."""
    for path, part in list(leaves(batch)):
        batch = put(batch, path, part.clone())
    return batch


def input_path(batch: Any, name: str | int | Sequence[str | int] | None) -> Path:
    """The path to the input: the one named, or else the obvious one."""
    keys = [] if name is None else [name] if isinstance(name, (str, int)) else list(name)
    path: list[Any] = []
    while keys or not isinstance(batch, Tensor):
        parts = fields(batch)
        if not parts:
            raise ValueError(
                f"The input in the batch is a {type(batch).__name__}, not a dense tensor. Pad or "
                "cut ragged sequences to one length a batch, and do any packing inside the model."
            )
        key = keys.pop(0) if keys else _obvious_input(parts)
        if key not in parts and isinstance(key, int) and -len(parts) <= key < len(parts):
            key = list(parts)[key]
        if key not in parts:
            raise ValueError(f"The batch has no input {key!r}. It holds {quoted(parts)}.")
        path.append(key)
        batch = parts[key]
    return tuple(path)


def _obvious_input(parts: dict[Any, Any]) -> Any:
    if "batch_sizes" in parts:
        raise ValueError(
            "The input is a PackedSequence. Pad or cut ragged sequences to one length, and pack "
            "them inside the model."
        )
    if 0 in parts:
        return 0
    named = [name for name in INPUT_NAMES if name in parts]
    depths = {
        key: part.ndim
        for key, part in parts.items()
        if isinstance(part, Tensor) and part.is_floating_point() and key not in TARGET_NAMES
    }
    deepest = [key for key, depth in depths.items() if depth == max(depths.values())]
    if len(named or deepest) != 1:
        raise ValueError(
            f"Cannot tell which of {quoted(parts)} is the model's input. Name it: "
            "input=NAME, in wrap or on the selector."
        )
    return (named or deepest)[0]


def target_path(batch: Any, path: Path) -> Path | None:
    """Of the target, if it has a usual name or is the only other part of the batch."""
    others = {key: part for key, part in fields(batch).items() if (key,) != path[:1]}
    found = [name for name in TARGET_NAMES if name in others] or list(others)
    return (found[0],) if len(found) == 1 and isinstance(others[found[0]], Tensor) else None


def has_tensor(batch: Any, path: Path) -> bool:
    return any(path == known for known, _ in leaves(batch))
