"""neuralforecast's models, which cut and scale their windows inside each step.

No public hook sees a window before its categories are embedded, or knows which window it is. So
mirrored training wraps three private methods for the length of a fit: ``_create_windows``,
``_sample_windows`` and ``_parse_windows``. A trained forecaster reads a frame with its
``_prepare_fit`` and ``_encode_categoricals``.
"""

# ruff: noqa: SLF001

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..attribution.tuning import BLOCK_ROWS
from ..batches.form import Form, Slot
from ..batches.gathering import Contents, gather
from ..batches.parts import pick
from ..batches.source import Serve
from ..batches.split import Split
from ..core.arguments import quoted
from ..core.limits import mirror_bytes
from ..core.patching import patched
from ..plugin.sources.serving import served_loader
from ..plugin.sources.user_data import UserData
from .base import LibrarySource, cancelled_output
from .columns import Columns
from .neuralforecast_calls import LibraryWindows, library_windows, point_forecast
from .neuralforecast_windows import MASK, WEIGHT, Panel, Windowing, Windows
from .timing import Timing

# The key under which a batch of whole series says which series they are.
SERIES = "lightning_mirror_series"
SPLITS = {"train": "train", "val": "val/0"}
MULTIVARIATE = (
    "{} reads all series in one window, and mirrored training cannot follow that. Use "
    'MirrorSelector(training="untouched"), or a model that reads one series at a time, as NHITS.'
)
RESCALED = (
    "While selecting, the covariates were standardised over all training rows, since the model's "
    "own scaler, window by window, would undo the gate. A refit with that scaler cannot see a "
    "covariate's level: try scaler_type='identity' on standardised columns too."
)
RESTARTED = (
    "The model was fitted before, and started again from its first weights: a trained one prefers "
    "the real covariates to new decoys."
)
ALREADY_TRAINED = (
    "The model was already trained on {} of the {} validation steps, so those were not used to "
    "test it. Hold out later steps, or fit again with use_init_models=True."
)
# The library trains one model on and on, in cross-validation and for conformal intervals.
_FIRST_WEIGHTS: WeakKeyDictionary[nn.Module, dict[str, Tensor]] = WeakKeyDictionary()
_TRAINED_STEPS: WeakKeyDictionary[nn.Module, dict[bytes, int]] = WeakKeyDictionary()


class _FittedData(UserData):
    """The series of a trained forecaster, and how many of their last steps are held out."""

    def __init__(self, dataset: Any, val_size: int, test_size: int) -> None:
        super().__init__(None, {"train": DataLoader(dataset)})
        self.val_size, self.test_size = val_size, test_size


class NeuralForecastSource(LibrarySource):
    """A row is one window of one series, before any scaling. The target's past is a control."""

    package, tried = "neuralforecast", "3.3.0"
    how_to_validate = "Give a val_size to the forecaster's fit or cross_validation, or to select."
    _panel: Panel | None = None
    _is_restarted = False

    @classmethod
    def trained(
        cls,
        model: Any,
        data: Any = None,
        val: Any = None,
        *,
        df: Any = None,
        static_df: Any = None,
        val_size: int | None = None,
        val_df: Any = None,
        alias: str | None = None,
        **columns: str,
    ) -> tuple[Any, UserData]:
        """The arguments are those of ``NeuralForecast.fit``, and by default those of the last."""
        module = _fitted_module(model, alias)
        df, val_df = cls.either(data, df=df), cls.either(val, val_df=val_df)
        if val_df is not None and val_size:
            raise ValueError("Give either val_df or val_size.")
        stored = getattr(model, "dataset", None)
        if stored is None and df is None:
            raise ValueError("This forecaster was saved without its data set. Give select its df.")
        if stored is not None and module.train_trajectories:
            _note_training(module, stored, stored.max_size - module.val_size - module.test_size)
        names = {key: getattr(model, key) for key in ("id_col", "time_col", "target_col")} | columns
        needed = [*module.hist_exog_list, *module.futr_exog_list]
        if df is not None and (missing := [name for name in needed if name not in df.columns]):
            raise ValueError(f"df lacks {quoted(missing)}, which the model reads.")
        if df is not None and static_df is None and module.stat_exog_list:
            raise ValueError(f"The model reads {quoted(module.stat_exog_list)}: give static_df.")
        with cls.expecting():
            # Reading a frame fits the local scalers again, which the user's forecaster keeps.
            dataset: Any = (
                stored if df is None else copy.copy(model)._prepare_fit(df, static_df, **names)[0]
            )
            if val_df is not None:
                later = dataset.align(model._encode_categoricals(val_df), **names)
                dataset, val_size = dataset.append(later), later.min_size
        test_size = module.test_size if df is None and val_df is None else 0
        val_size = module.val_size if val_size is None else val_size
        if val_size < 0 or 0 < val_size < module.h:
            raise ValueError(f"val_size must be 0, or at least the horizon of {module.h}.")
        return module, _FittedData(dataset, val_size, test_size)

    def training(self) -> Split:
        return self._split("train")

    def held_out(self) -> str | None:
        self.training()
        if not len(self._windows[SPLITS["val"]].series):
            return None
        self._split(SPLITS["val"])
        return SPLITS["val"]

    def forget(self) -> None:
        super().forget()
        self._panel = None

    @property
    def rows_a_call(self) -> int:
        return min(getattr(self.module, "windows_batch_size", None) or BLOCK_ROWS, BLOCK_ROWS)

    def loaders(self, stage: str, seed: int, serve: Serve) -> Any:
        """The library's own, of whole series. Each batch also says which series it holds."""
        loader = self.data.loaders(stage, seed, self.module)
        numbers = np.arange(len(loader.dataset))
        return served_loader(loader, numbers, lambda batch, series: batch | {SERIES: series})

    def _read_series(self, module: Any) -> None:
        dataset = self.data.loaders("train", module=module).dataset
        sizes = self.data if isinstance(self.data, _FittedData) else module
        self._windowing = windowing = Windowing(module, sizes.val_size or 0, sizes.test_size)
        self._panel = panel = Panel.of(dataset, windowing.past + windowing.known, windowing.static)
        self._columns = dataset[0]["temporal_cols"].drop(WEIGHT, errors="ignore")
        if module.MULTIVARIATE and module.n_series != len(dataset):
            raise ValueError(
                f"The model has n_series={module.n_series}, for {len(dataset)} series."
            )
        # Mirrored training starts afresh, and must find every window that the library validates.
        n_seen = 0 if self.is_mirrored else _trained_steps(module, dataset)
        self._windows = {
            "train": windowing.windows(panel, "train"),
            SPLITS["val"]: windowing.windows(panel, "val", n_seen),
        }
        end = windowing.end(panel, "train")
        if not isinstance(self.data, _FittedData):
            _note_training(module, dataset, end)
        n_lost = min(n_seen - end, windowing.val_size)
        self._notes = [ALREADY_TRAINED.format(n_lost, windowing.val_size)] if n_lost > 0 else []
        self._notes += [RESCALED] * self._is_rescaled + [RESTARTED] * self._is_restarted

    def _split(self, name: str) -> Split:
        if name in self.splits:
            return self.splits[name]
        if self._panel is None:
            with self.expecting():
                self._read_series(self.module)
        training = None if name == "train" else self.training()
        windows = self._windows[name]
        read = partial(self._windowing.batch, windows)
        split, _ = gather(
            read, len(windows.series), self._contents_of(windows), self.reading, training
        )
        if training is None:
            notes = (*split.design.notes, *self._notes)
            split = self.described(replace(split, design=replace(split.design, notes=notes)))
        self.splits[name] = split
        return split

    def _contents_of(self, windows: Windows) -> Contents:
        module: Any = self.module
        windowing, target, columns = self._windowing, windows.panel.names[0], Columns()
        n_past, n_steps = windowing.n_past, windowing.n_past + windowing.n_future

        def added(names: list[str]) -> tuple[int, ...]:
            return tuple(columns.add(n, "static", is_code=n in module.cat_exog_list) for n in names)

        past = (columns.add(target, "target", is_control=True), *added(windowing.past))
        slots = [
            Slot(("past",), "time, features", past, 0, n_past),
            Slot(("known",), "time, features", added(windowing.known), 0, n_steps),
            Slot(("static",), "features", added(windowing.static), n_past - 1),
        ]
        slots = [slot for slot in slots if slot.columns]
        timed = {number: slot for number, slot in enumerate(slots) if slot.has_time}
        self.timing = Timing([target], n_past, windowing.n_trained, static=windowing.static)
        known = {"series": windows.series, "memory": partial(mirror_bytes, n_decoys=self.n_decoys)}
        return Contents(
            Form(tuple(slots)),
            ("target",),
            columns.design_options(self.options) | known,
            {number: ((f"{slot.path[0]}_lengths",), True, 0) for number, slot in timed.items()},
            tuple(columns.codes),
            is_ordered=True,
            untested=cancelled_output(module, "layernorm"),
            weights=("weights",),
        )

    def check_model(self, module: nn.Module) -> None:
        self.training()

    def forecast(self, module: Any, batch: Any) -> Tensor:
        assert self._panel is not None
        windows = library_windows(batch, self._panel, self._windowing, self._columns, module)
        y_idx, horizon = self._columns.get_loc(self._panel.names[0]), self._windowing.n_trained
        finish = partial(self._with_covariates, batch) if self._is_rescaled else dict
        points = point_forecast(module, windows, y_idx, horizon, finish)
        own = batch["place"][:, 0] * (module.n_series > 1)
        return points.take_along_dim(own[:, None, None], dim=2)[:, :, 0]

    # What follows is for mirrored training alone.

    @property
    def _is_rescaled(self) -> bool:
        module: Any = self.module
        return self.is_mirrored and module.scaler.scaler_type not in (None, "identity")

    @contextmanager
    def while_fitting(self, module: Any, serve: Serve) -> Iterator[None]:
        if module.n_series > 1:
            raise ValueError(MULTIVARIATE.format(type(module).__name__))
        self._is_restarted = module in _FIRST_WEIGHTS
        if self._is_restarted:
            module.load_state_dict(_FIRST_WEIGHTS[module])
        else:
            _FIRST_WEIGHTS[module] = copy.deepcopy(module.state_dict())
        with self.expecting():
            create, sample = module._create_windows, module._sample_windows
            parse = module._parse_windows
        now: dict[str, Any] = {}

        def creating(batch: Any, step: str) -> Any:
            made = create(batch, step=step)
            now.update(name=SPLITS[step], series=batch[SERIES].cpu().numpy(), count=len(made[0]))
            return made

        def sampling(*args: Any, **kwargs: Any) -> Any:
            windows = sample(*args, **kwargs)
            with self.expecting():
                given = inspect.signature(sample).bind(*args, **kwargs).arguments
                picks = given["final_condition"][given["w_idxs"]].cpu().numpy()
                owners, places = np.divmod(picks, now["count"] // len(now["series"]))
                now["rows"] = self._rows(now["name"], now["series"][owners], places, windows)
            return windows

        def parsing(batch: Any, windows: Any) -> Any:
            name, rows = now["name"], now.pop("rows")
            served = serve(self.splits[name].read(rows), rows, name)
            # The target's parts need no gradient from the gate, and TimeXer changes them in place.
            covariates = parse(batch, self._with_covariates(served, windows))[4:]
            own = {"temporal": windows["temporal"].clone()}
            return *parse(batch, windows | own)[:4], *covariates

        wrappers = {"create": creating, "sample": sampling, "parse": parsing}
        with ExitStack() as stack:
            for verb, wrapper in wrappers.items():
                stack.enter_context(patched(module, f"_{verb}_windows", wrapper))
            yield

    def _rows(self, name: str, series: np.ndarray, places: np.ndarray, windows: Any) -> Tensor:
        """The rows of the ``places``-th windows of ``series``. One is checked by its values."""
        self._split(name)
        windowing, own = self._windowing, self._windows[name]
        rows = own.find(series, windowing.origins(own.panel, name)[places])
        if rows.min() >= 0:
            known = own.cut(rows[:1]).values[0, windowing.n_past - 1, 0]
            column = windows["temporal_cols"].get_loc(own.panel.names[0])
            seen = windows["temporal"][0, windowing.n_past - 1, column, 0]
            if torch.isclose(seen.cpu(), known.to(seen.dtype)):
                return rows
        raise self.changed("it cuts its windows otherwise")

    def _with_covariates(self, batch: dict[str, Tensor], windows: LibraryWindows) -> LibraryWindows:
        """The library's windows, after its scaler, with the covariates of one of our batches."""
        split = self.training()
        temporal, design = windows["temporal"].clone(), split.design
        for slot in split.form.slots:
            values, columns = pick(batch, slot.path).to(temporal), np.array(slot.columns)
            names = np.array(design.columns)[columns]
            if not slot.has_time:
                # A multivariate model takes one row a series, and has a single series here.
                values = values[:1] if getattr(self.module, "MULTIVARIATE", False) else values
                static = pd.Index(self._windowing.static)
                windows = windows | {"static": values, "static_cols": static}
                continue
            if self._is_rescaled:
                is_code = design.codes[columns]
                mean = values.new_tensor(np.where(is_code, 0, design.mean[columns]))
                scale = values.new_tensor(np.where(is_code, 1, design.scale[columns]))
                values = (values - mean) / scale
            values = values * batch["is_real"][:, : slot.n_steps, None].to(values)
            # The first column of the past is the target, which keeps the library's scaling.
            first = int(slot.path == ("past",))
            places = windows["temporal_cols"].get_indexer(names[first:])
            n_steps = min(slot.n_steps, temporal.shape[1])
            temporal[..., 0][:, :n_steps, places] = values[:, :n_steps, first:]
        return windows | {"temporal": temporal}


def _fitted_module(forecaster: Any, alias: str | None) -> Any:
    if not hasattr(forecaster, "models"):
        raise TypeError(
            "Give select the NeuralForecast, which holds the scalers and categories, and name "
            f"this model with alias={str(forecaster)!r}."
        )
    if not forecaster._fitted:
        raise ValueError("This NeuralForecast has not been fitted.")
    found = [one for one in forecaster.models if alias in (None, repr(one))]
    if len(found) != 1:
        raise ValueError(
            f"Name one of the models {quoted(map(repr, forecaster.models))} with alias=. Two of "
            "one kind each need an alias of their own."
        )
    # An Auto model holds the best one that it found.
    return found[0].model if hasattr(found[0], "cls_model") else found[0]


def _start_of(dataset: Any) -> tuple[bytes, int]:
    """What tells these series from others, however they are scaled; and the first one's start.

    It is the order of the first series' earliest targets.
    """
    item = dataset[0]
    first = int((item["temporal"][item["temporal_cols"].get_loc(MASK)] > 0).int().argmax())
    earliest = item["temporal"][dataset.y_idx, first : first + 20]
    return earliest.argsort(stable=True).numpy().tobytes(), first


def _trained_steps(module: nn.Module, dataset: Any) -> int:
    """The step before which earlier fits have trained the module on these series."""
    key, first = _start_of(dataset)
    known = _TRAINED_STEPS.get(module, {})
    return first + known[key] if key in known else 0


def _note_training(module: nn.Module, dataset: Any, end: int) -> None:
    key, first = _start_of(dataset)
    _TRAINED_STEPS.setdefault(module, {})[key] = max(end, _trained_steps(module, dataset)) - first
