"""MirrorSelector, apart from the Lightning namespace that it is bound to."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, SupportsIndex

import torch
from torch import Tensor

from ..batches.predictor import Predictor
from ..batches.source import Source
from ..core.alerts import warn
from ..core.arguments import check_choice, quoted
from ..engine.mirroring import Mirroring
from ..engine.options import MirrorOptions
from ..engine.settings import Settings
from ..selection.result import Selection
from .alone import UNGATED, WrapOptions, attach, likeness
from .checkpoints import stored_run
from .datamodule import DataModuleMixin
from .explaining import borrowed
from .mirrored import MirroredFit, select_mirrored
from .publishing import publish, repeat_warnings
from .sources.contents import InputOptions
from .sources.registry import is_saved_with_model, source_for
from .sources.trainer_data import serving_datamodule
from .sources.user_data import user_data
from .trainers import (
    Module,
    Trainer,
    callbacks_of,
    check_strategy,
    is_quick,
    overrides,
)
from .transfer import Address
from .untouched import UntouchedFit, select_trained

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Base
else:
    Base = object


class SelectorMixin(Base):
    def __init__(
        self,
        fdr: float = 0.1,
        *,
        training: str = "auto",
        attribution: str | type = "shap",
        statistic: str = "pointwise",
        n_draws: int = 10,
        forward: str | Callable[[Any, Any], Any] | None = None,
        output: str | int | Sequence[str | int] | None = None,
        weights: str = "last",
        filename: str | None = "selection.json",
        verbose: bool = True,
        input: Any = None,
        channels_first: bool | None = None,
        feature_names: Sequence[str] | None = None,
        groups: Any = None,
        controls: Any = None,
        series: Any = None,
        mirror: str = "matched",
        n_decoys: int | str = "auto",
        sparsity: float = 1.0,
        optimise_g: bool = True,
        seed: int | None = 0,
    ) -> None:
        super().__init__()
        self.fdr, self.attribution = fdr, attribution
        self.training = check_choice("training", training, ("auto", "untouched", "mirrored"))
        self.statistic, self.n_draws = statistic, n_draws
        self.forward, self.output = forward, output
        self.weights = check_choice("weights", weights, ("last", "best"))
        self.filename, self.verbose = filename, verbose
        self.input, self.channels_first = input, channels_first
        self.feature_names, self.groups = feature_names, groups
        self.controls, self.series = controls, series
        self.mirror, self.n_decoys = mirror, n_decoys
        self.sparsity, self.optimise_g, self.seed = sparsity, optimise_g, seed
        self._settings()
        self._wrap_options()
        if training == "untouched" and (given := self._mirrored_options()):
            raise ValueError(f'{quoted(given)} is for mirrored training, not training="untouched".')
        self.mirroring: Mirroring | None = None
        """Not public: that of the last fit, where this selector worked alone."""
        self._fitted: dict[str, Any] = {}
        self._attachment = ExitStack()
        self._selection: Selection | None = None
        self._selections: list[Selection] = []
        self._address = Address(self)
        self._mirrored: MirroredFit | None = None
        self._untouched: UntouchedFit | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Libraries copy and store their callbacks. The rows and the Trainer stay behind.
        left = {"mirroring": None, "_mirrored": None, "_untouched": None, "_attachment": None}
        # Plain values only, since Darts refuses to load any class that it was not told of.
        plain = {"_selection": self._stored_selection(), "_address": vars(self._address)}
        return self.__dict__ | left | plain | {"_selections": []}

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # An untouched model needs no selector, and its file must open without this package.
        if is_saved_with_model() and not (self._fitted or self._is_mirrored(None)):
            return import_module("pytorch_lightning").Callback, ()
        return super().__reduce_ex__(protocol)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Before release 0.3 all training was mirrored.
        vars(self).update(
            {"training": "mirrored", "_selections": []} | state,
            _attachment=ExitStack(),
            _mirrored=None,
            _untouched=None,
        )
        if isinstance(state.get("_address"), dict):
            self._selection, self._address = None, object.__new__(Address)
            vars(self._address).update(state["_address"])
            self.load_state_dict(state["_selection"])

    @property
    def selection(self) -> Selection | None:
        """The result of the last fit, on every rank and in the parent; None before that."""
        return self._selection

    @property
    def selections(self) -> list[Selection]:
        """Every result so far, in order: one for each model, or for each refit of a backtest."""
        return list(self._selections)

    def select(
        self,
        model: Any,
        data: Any = None,
        val: Any = None,
        *,
        ckpt_path: str | os.PathLike[str] | None = None,
        weights_only: bool = True,
        datamodule: Any = None,
        **more: Any,
    ) -> Selection:
        """Select for a model that is already trained, in this process and on its device.

        Args:
            model: a LightningModule, a torch module or a forecasting library's model. It may have
                been trained with no selector, and is left as it is.
            data: what it was trained on: a datamodule, a loader, a data set, or (X, y).
            val: rows that it was not trained on, on which it gets its say. A datamodule brings
                its own.
            ckpt_path: a checkpoint whose weights are first loaded into ``model``. One of mirrored
                training also brings its decoys and gate.
            weights_only: False also opens a checkpoint that holds objects, if you trust it.
            datamodule: another name for ``data``.
            **more: a forecasting library's own arguments, such as ``past_covariates``.
        """
        data = datamodule if data is None else data
        checkpoint = (
            None if ckpt_path is None else torch.load(ckpt_path, "cpu", weights_only=weights_only)
        )
        if self._was_mirrored(model, data, checkpoint):
            selection = self._select_mirrored(model, data, checkpoint)
        else:
            module, rows = source_for(model).trained(model, data, val, **more)
            if checkpoint is not None:
                module.load_state_dict(checkpoint["state_dict"])
            selection = select_trained(
                module, rows, self._wrap_options(), self._settings(), self._borrowed
            )
        self._selection = selection
        self._selections.append(selection)
        repeat_warnings(selection)
        return selection

    def _was_mirrored(self, model: Any, data: Any, checkpoint: dict[str, Any] | None) -> bool:
        if checkpoint is not None:
            return self._is_mirrored(data, stored_run(checkpoint) is not None)
        has_run = self.mirroring is not None or "run" in self._fitted
        is_same = isinstance(model, torch.nn.Module) and self._fitted.get("model") in (
            None,
            likeness(model),
        )
        return self._is_mirrored(data, has_run and is_same)

    def _is_mirrored(self, data: Any, has_run: bool = False) -> bool:
        """What ``training`` comes to. ``has_run``: the model's weights were trained on decoys."""
        is_wrapped = isinstance(data, DataModuleMixin)
        if self.training == "untouched" and (is_wrapped or has_run):
            what = "A MirrorDataModule is for" if is_wrapped else "This checkpoint comes from"
            raise ValueError(f'{what} mirrored training, so leave out training="untouched".')
        return (
            is_wrapped or has_run or self.training == "mirrored" or bool(self._mirrored_options())
        )

    def _mirrored_options(self) -> list[str]:
        """Those given that only the gate, or the paper's mirror and statistic, have."""
        defaults = {"statistic": "pointwise", "mirror": "matched", "sparsity": 1.0}
        return [name for name, default in defaults.items() if getattr(self, name) != default]

    def _select_mirrored(
        self, model: Module, data: Any, checkpoint: dict[str, Any] | None
    ) -> Selection:
        if not isinstance(model, torch.nn.Module):
            raise TypeError(
                f"A trained {type(model).__name__} is selected for as it is, so leave out the "
                "options of mirrored training. For that, give the selector to a fit."
            )
        is_wrapped = isinstance(data, DataModuleMixin)
        mirroring = data.mirroring if is_wrapped else self.mirroring
        if mirroring is None or (checkpoint is not None and not is_wrapped):
            mirroring = self._wrap_options().mirroring(model, user_data(data))
            if "run" in self._fitted:
                mirroring.restore_later(self._fitted["run"])
        return select_mirrored(model, data, mirroring, checkpoint, self._settings(), self._borrowed)

    def _settings(self) -> Settings:
        return Settings(self.fdr, self.attribution, self.statistic, self.n_draws)

    def _wrap_options(self) -> WrapOptions:
        inputs = InputOptions(*(getattr(self, field.name) for field in fields(InputOptions)))
        mirrors = MirrorOptions(self.mirror, self.n_decoys, True, self.sparsity, self.optimise_g)
        return WrapOptions(inputs, mirrors, self.seed)

    def _borrowed(
        self, module: Module, source: Source, trainer: Trainer | None, device: torch.device
    ) -> AbstractContextManager[Predictor]:
        return borrowed(module, source, trainer, device, self.forward, self.output)

    def setup(self, trainer: Trainer, pl_module: Module, stage: str) -> None:
        self._attachment.close()
        if stage != "fit":
            if self._fitted.get("model") == likeness(pl_module):
                self._gate_evaluation(trainer, pl_module, self._fitted.get("run"))
            elif (
                not self._fitted
                and self._is_mirrored(None)
                and source_for(pl_module).keeps_callbacks
            ):
                warn(UNGATED.format("a loaded copy of it predicts without that gate"))
            return
        check_strategy(trainer.strategy)
        if sum(isinstance(callback, SelectorMixin) for callback in callbacks_of(trainer)) > 1:
            raise ValueError(
                "Use one MirrorSelector. selection.at(fdr) gives other levels, and another "
                "selector's select(model, datamodule) other attributions, with no refit."
            )
        has_best = getattr(trainer.checkpoint_callback, "monitor", None) is not None
        if self.weights == "best" and not (has_best or is_quick(trainer)):
            raise ValueError('weights="best" needs a ModelCheckpoint(monitor=...) callback.')
        self._mirrored = self._untouched = None
        if source_for(pl_module).skips(trainer):
            return
        if self._is_mirrored(
            serving_datamodule(trainer), bool(trainer.global_step) and "run" in self._fitted
        ):
            self._begin_mirrored(trainer, pl_module)
        else:
            self.mirroring, options = None, (self._wrap_options(), self._settings())
            self._untouched = UntouchedFit(trainer, pl_module, *options, self._borrowed)
            self._attachment.callback(self._untouched.close)
        self._fitted = {}
        self._set(None, trainer)

    def _begin_mirrored(self, trainer: Trainer, module: Module) -> None:
        self._attachment.close()
        mirroring = self._mirroring_for(trainer, module)
        mirroring.aim_at(self.fdr)
        self._mirrored, self._untouched = (
            MirroredFit(mirroring, self._settings(), self._borrowed),
            None,
        )

    def _mirroring_for(self, trainer: Trainer, module: Module) -> Mirroring:
        datamodule = serving_datamodule(trainer)
        if isinstance(datamodule, DataModuleMixin):
            if given := _options_given(self):
                raise ValueError(
                    f"{quoted(given)} on the selector is for working without a MirrorDataModule. "
                    "Give it to the datamodule instead."
                )
            self.mirroring = None
            return datamodule.mirroring
        self.mirroring = self._wrap_options().for_trainer(trainer, module, is_fit=True)
        if trainer.global_step and "run" in self._fitted:
            self.mirroring.restore_later(self._fitted["run"])
        self._attachment = attach(self.mirroring, trainer, module, "fit")
        return self.mirroring

    def _gate_evaluation(
        self, trainer: Trainer, module: Module, run: dict[str, Any] | None
    ) -> None:
        """Pass validation, testing or prediction through the gate, or say that it does not."""
        datamodule = serving_datamodule(trainer)
        if isinstance(datamodule, DataModuleMixin):
            return
        self._attachment.close()
        if self.mirroring is None and run is not None and overrides(datamodule, "train_dataloader"):
            self.mirroring = self._wrap_options().for_trainer(trainer, module, is_fit=False)
        if self.mirroring is None or run is None:
            warn(UNGATED.format("these rows do not pass that gate"))
            return
        self.mirroring.restore_later(run)
        call = str(getattr(trainer.state.fn, "value", None))
        self._attachment = attach(self.mirroring, trainer, module, call)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: Module, checkpoint: dict[str, Any]
    ) -> None:
        """A run that was saved with ``wrap`` opens without it, and the other way round."""
        run, datamodule = stored_run(checkpoint), serving_datamodule(trainer)
        if run is None:
            return
        if self._untouched is not None and self._is_mirrored(datamodule, has_run=True):
            self._begin_mirrored(trainer, pl_module)
        if isinstance(datamodule, DataModuleMixin):
            if type(datamodule).__qualname__ not in checkpoint:
                datamodule.load_state_dict(run)
        elif self._mirrored is not None:
            self._mirrored.mirroring.restore_later(run)
        else:
            self._fitted = {"model": likeness(pl_module), "run": run}
            self._gate_evaluation(trainer, pl_module, run)

    def on_sanity_check_start(self, trainer: Trainer, pl_module: Module) -> None:
        if self._mirrored is not None:
            self._mirrored.examine(trainer, pl_module, self._attachment)

    def on_train_start(self, trainer: Trainer, pl_module: Module) -> None:
        if self._mirrored is not None:
            self._mirrored.examine(trainer, pl_module, self._attachment)
            self._mirrored.begin(trainer)
        elif self._untouched is not None:
            self._untouched.follow()
        self._selection = None

    def on_before_backward(self, trainer: Trainer, pl_module: Module, loss: Tensor) -> None:
        if self._mirrored is not None:
            self._mirrored.mixer.record_loss(loss)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Module, optimizer: Any) -> None:
        if self._mirrored is not None:
            self._mirrored.note_step(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Module, *_: Any, **__: Any) -> None:
        if self._mirrored is not None:
            self._mirrored.step()
        elif self._untouched is not None:
            self._untouched.follow()

    def on_exception(self, trainer: Trainer, pl_module: Module, exception: BaseException) -> None:
        if self._mirrored is not None:
            self._mirrored.explain_failure(exception)
            self._mirrored.end()
        self._attachment.close()

    def on_fit_end(self, trainer: Trainer, pl_module: Module) -> None:
        if self._mirrored is not None:
            self._mirrored.end()
        elif self._untouched is None:
            return
        if trainer.global_step == 0:
            warn("No training step was taken, so there is no selection.")
            return
        use_best = self.weights == "best" and not is_quick(trainer)
        if self._mirrored is not None:
            if isinstance(datamodule := serving_datamodule(trainer), DataModuleMixin):
                datamodule.send_home(trainer)
            self._fitted = {"model": likeness(pl_module)}
            if self.mirroring is not None:
                self._fitted["run"] = self.mirroring.state()
            selection = self._mirrored.selection(trainer, pl_module, use_best)
        else:
            assert self._untouched is not None
            selection = self._untouched.selection(use_best)
        self._set(selection, trainer)
        publish(selection, trainer, self.filename, self.verbose)

    def teardown(self, trainer: Trainer, pl_module: Module, stage: str) -> None:
        self._mirrored = self._untouched = None
        self._attachment.close()

    def _set(self, selection: Selection | None, trainer: Trainer) -> None:
        self._selection = selection
        self._selections += [] if selection is None else [selection]
        self._address.send(self._stored_selection() | self._fitted, self, trainer)

    def receive(self, content: dict[str, Any]) -> None:
        """The result of a copy of this selector, as in a spawned worker."""
        self._fitted = {key: value for key, value in content.items() if key != "selection"}
        self._selection = None
        self.load_state_dict(content)
        self._selections += [] if self._selection is None else [self._selection]

    def _stored_selection(self) -> dict[str, Any]:
        # Nothing until there is a result, or loading an early checkpoint would wipe it.
        return {} if self._selection is None else {"selection": self._selection.to_dict()}

    def state_dict(self) -> dict[str, Any]:
        run = self._fitted.get("run") if self.mirroring is None else self.mirroring.state()
        return self._stored_selection() | ({} if run is None else {"run": run})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._selection is None and state_dict.get("selection") is not None:
            self._selection = Selection.from_dict(state_dict["selection"])


def _options_given(selector: SelectorMixin) -> list[str]:
    """Those of ``wrap`` that the selector has, and not at their defaults."""
    defaults = inspect.signature(DataModuleMixin.wrap).parameters
    values = {name: vars(selector)[name] for name in defaults if name in vars(selector)}
    return [
        name
        for name, value in values.items()
        if value is not (default := defaults[name].default)
        and (default is None or value != default)
    ]
