"""Replacing an attribute for a while, unseen by copies and pickles."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _StateWithoutPatches:
    """Set as an instance's ``__getstate__``, which copy and pickle look up before the class's."""

    def __init__(self, owner: object) -> None:
        self.owner = owner
        # For each patch, oldest first: its name, and the entry that it replaced, if any.
        self.patches: dict[object, tuple[str, dict[str, Any]]] = {}

    def __call__(self) -> Any:
        state = getattr(type(self.owner), "__getstate__", vars)(self.owner)
        if not isinstance(state, dict):
            return state
        state = {name: value for name, value in state.items() if value is not self}
        for name, before in reversed(self.patches.values()):
            if name in state:
                del state[name]
                state.update(before)
        return state


@contextmanager
def patched(owner: object, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of this instance, and afterwards leave its ``__dict__`` as it was.

    A copy or a pickle that is made meanwhile is that of the instance without the patch.
    """
    own, key = vars(owner), object()
    before = {name: own[name]} if name in own else {}
    patches = own.setdefault("__getstate__", _StateWithoutPatches(owner)).patches
    own[name], patches[key] = value, (name, before)
    try:
        yield
    finally:
        own.pop(name, None)
        own.update(before)
        del patches[key]
        if not patches:
            own.pop("__getstate__", None)
