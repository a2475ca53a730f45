"""The loaders that a Trainer was given, for a selector that works without ``wrap``.

A callback has no public way to see or replace them. The one private name, a loop's
``_data_source``, is used here alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

from ...core.patching import patched
from ...core.randomness import private_randomness
from ..trainers import DataModule, Module, Trainer, datamodule_of
from .user_data import UserData

LOOPS = {
    "fit": {"train": "fit_loop", "val": "fit_loop.epoch_loop.val_loop"},
    "validate": {"val": "validate_loop"},
    "test": {"test": "test_loop"},
    "predict": {"predict": "predict_loop"},
}


def serving_datamodule(trainer: Trainer) -> DataModule | None:
    """That of the current call. ``trainer.datamodule`` may be left from an earlier one."""
    datamodule = datamodule_of(trainer)
    loops = LOOPS.get(getattr(trainer.state.fn, "value", ""), {})
    source = getattr(
        attrgetter(next(iter(loops.values()), "fit_loop"))(trainer), "_data_source", None
    )
    return datamodule if getattr(source, "instance", datamodule) is datamodule else None


class TrainerData(UserData):
    """Outside a Trainer's call it gives the loaders that it last saw, or those of ``inner``."""

    def __init__(self, inner: DataModule | None, is_set_up: bool) -> None:
        super().__init__(inner, {})
        self._is_set_up = is_set_up
        self._requests: dict[str, Callable[[], Any]] = {}
        self._unasked: dict[str, Callable[[], Any]] = {}

    def loaders(self, stage: str, seed: int = 0, module: Module | None = None) -> Any:
        if stage in self._unasked and stage not in self.given:
            with private_randomness(0):
                found = self._unasked[stage]()
            self.given[stage] = [] if found is None else found
        if stage in self._requests:
            found = self._requests[stage]()
            self.given[stage] = [] if found is None else found
        return self.given[stage] if stage in self.given else super().loaders(stage, seed, module)

    @contextmanager
    def watched(self, trainer: Trainer) -> Iterator[None]:
        """For one fit, note the loaders that its loops ask for, and hand them on unchanged.

        Asking the user's hook a second time could give another split, or draw random numbers.
        """

        def noted(stage: str) -> Any:
            found = requests[stage]()
            self.given[stage] = [] if found is None else found
            return found

        with self.replaced(trainer, "fit", noted):
            requests, self._requests = self._requests, {}
            self._unasked = dict(requests)
            yield

    @contextmanager
    def replaced(
        self, trainer: Trainer, call: str, loaders: Callable[[str], Any]
    ) -> Iterator[None]:
        """For one ``call`` of the Trainer, such as "fit", its loops take ``loaders(stage)``."""
        with ExitStack() as stack:
            stack.callback(self._requests.clear)
            for stage, loop in LOOPS[call].items():
                try:
                    source = attrgetter(f"{loop}._data_source")(trainer)
                    request, is_defined = source.dataloader, source.is_defined()
                except AttributeError as error:
                    raise RuntimeError(
                        "This release of Lightning keeps its loaders elsewhere than 2.6 did. Use "
                        "MirrorDataModule.wrap, which needs only public hooks."
                    ) from error
                if is_defined:
                    self._requests[stage] = request
                    stack.enter_context(patched(source, "dataloader", partial(loaders, stage)))
                else:
                    self.given[stage] = []
            yield
