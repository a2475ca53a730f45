"""Putting a checkpoint's weights and run in place."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..core.ranks import Ranks
from ..engine.mirroring import Mirroring
from .trainers import Module, Trainer


def stored_run(checkpoint: Mapping[str, Any]) -> dict[str, Any] | None:
    """The state of the run, which lies under the name of whichever class saved it."""
    callbacks = checkpoint.get("callbacks", {}).values()
    states = [*checkpoint.values(), *(state.get("run") for state in callbacks)]
    runs = (state for state in states if isinstance(state, dict) and "perturbations" in state)
    return next(runs, None)


def required_run(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    state = stored_run(checkpoint)
    if state is None:
        raise ValueError(
            "This checkpoint holds no mirrors and no gate. It must come from a run with a "
            "MirrorSelector, saved without save_weights_only."
        )
    return state


@contextmanager
def best_weights(
    trainer: Trainer, module: Module, ranks: Ranks, mirroring: Mirroring | None = None
) -> Iterator[None]:
    """The best checkpoint's weights, and any gate, for a while; and then the last ones again."""

    def read() -> tuple[dict[str, Any], Any]:
        # On rank 0 alone, since the ranks may not share a disk.
        path = getattr(trainer.checkpoint_callback, "best_model_path", None)
        if not path:
            raise RuntimeError(
                'weights="best", but no checkpoint was saved. selector.select(model, data) '
                "selects from the last weights."
            )
        # This very fit wrote the file, whose hyperparameters may be objects of any kind.
        checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=False)
        return checkpoint["state_dict"], mirroring and required_run(checkpoint)

    def load(weights: dict[str, Any], run: Any) -> None:
        if mirroring is not None:
            mirroring.restore(run)
        module.load_state_dict(weights)

    last = copy.deepcopy(module.state_dict()), mirroring and mirroring.state()
    try:
        load(*ranks.from_first(read))
        yield
    finally:
        load(*last)
