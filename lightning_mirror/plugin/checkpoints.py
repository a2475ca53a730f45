"""Putting a checkpoint's weights and gate in place."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .ranks import Ranks


def load_weights(module: Any, datamodule: Any, checkpoint: dict[str, Any]) -> None:
    state = checkpoint.get(type(datamodule).__qualname__)
    if state is None:
        raise ValueError(
            "This checkpoint holds no mirrors and no gate. It must come from a run on a "
            "MirrorDataModule, saved without save_weights_only."
        )
    datamodule.load_state_dict(state)
    module.load_state_dict(checkpoint["state_dict"])


@contextmanager
def best_weights(trainer: Any, module: Any, ranks: Ranks) -> Iterator[None]:
    """The best checkpoint's weights and gate for a while, and then the last ones again."""
    datamodule = trainer.datamodule

    def read() -> dict[str, Any]:
        # On rank 0 alone, since the ranks may not share a disk.
        path = trainer.checkpoint_callback.best_model_path
        if not path:
            raise RuntimeError(
                'weights="best", but no checkpoint was saved. selector.select(model, datamodule) '
                "selects from the last weights."
            )
        checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(path)
        wanted = ("state_dict", type(datamodule).__qualname__)
        return {key: checkpoint[key] for key in wanted if key in checkpoint}

    last = {
        "state_dict": copy.deepcopy(module.state_dict()),
        type(datamodule).__qualname__: datamodule.state_dict(),
    }
    try:
        load_weights(module, datamodule, ranks.from_first(read))
        yield
    finally:
        load_weights(module, datamodule, last)
