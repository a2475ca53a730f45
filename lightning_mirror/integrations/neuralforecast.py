"""neuralforecast's models, which cut and scale their windows inside each step.

No public hook sees a window before its categories are embedded, or knows which window it is. So
for the length of a fit, three private methods of the model are wrapped: ``_create_windows``,
``_sample_windows`` and ``_parse_windows``. A forecast also calls ``_normalization``,
``_inv_normalization`` and ``_get_loc_scale``.
"""

# ruff: noqa: SLF001

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..attribution.tuning import BLOCK_ROWS
from ..batches.form import Form, Slot
from ..batches.gathering import Contents, gather
from ..batches.parts import pick
from ..batches.source import Serve
from ..batches.split import Split
from ..core.limits import mirror_bytes
from ..core.patching import patched
from ..plugin.sources.serving import served_loader
from .base import LibrarySource
from .columns import Columns
from .forecasts import centre_of, median_of
from .panel import Panel, Windows

MASK = "available_mask"
# The key under which a batch of whole series says which series they are.
SERIES = "lightning_mirror_series"
SPLITS = {"train": "train", "val": "val/0"}
MULTIVARIATE = (
    "{} reads all series in one window, and the selector cannot mirror that. Select with a model "
    "that reads one series at a time, such as NHITS, TiDE or TFT, and refit this one."
)
RESCALED = (
    "While selecting, the covariates were standardised over all training rows, since the model's "
    "own scaler, window by window, would undo the gate. A refit with that scaler cannot see a "
    "covariate's level: try scaler_type='identity' on standardised columns too."
)


class NeuralForecastSource(LibrarySource):
    """A row is one window of one series, before any scaling. The target's past is a control."""

    package, tried = "neuralforecast", "3.3.0"
    _panel: Panel | None = None

    def training(self) -> Split:
        return self._split("train")

    def held_out(self) -> str | None:
        self.training()
        if not self._cut.n_held_out:
            return None
        self._split(SPLITS["val"])
        return SPLITS["val"]

    def forget(self) -> None:
        super().forget()
        self._panel = None

    @property
    def rows_a_call(self) -> int:
        self.training()
        return self._cut.rows_a_call

    def loaders(self, stage: str, seed: int, serve: Serve) -> Any:
        """The library's own, of whole series. Each batch also says which series it holds."""
        loader = self.data.loaders(stage, seed, self.module)
        numbers = np.arange(len(loader.dataset))
        return served_loader(loader, numbers, lambda batch, series: batch | {SERIES: series})

    def _split(self, name: str) -> Split:
        if name in self.splits:
            return self.splits[name]
        with self.expecting():
            if self._panel is None:
                self._cut = _Cut(self.module)
                dataset = self.data.loaders("train", module=self.module).dataset
                self._panel = self._cut.panel(dataset)
                self._windows: dict[str, Windows] = {}
        training = None if name == "train" else self.training()
        windows = self._windows[name] = self._cut.windows(self._panel, name)
        contents = self._cut.contents(self.options)
        known = {"series": windows.series, "memory": partial(mirror_bytes, n_decoys=self.n_decoys)}
        contents = replace(contents, design_options={**contents.design_options, **known})
        read = partial(self._cut.batch, windows)
        split, _ = gather(read, len(windows.series), contents, self.reading, training)
        if training is None and self._cut.is_scaled:
            notes = (*split.design.notes, RESCALED)
            split = replace(split, design=replace(split.design, notes=notes))
        self.splits[name] = split
        return split

    @contextmanager
    def while_fitting(self, module: Any, serve: Serve) -> Iterator[None]:
        if module.n_series > 1:
            raise ValueError(MULTIVARIATE.format(type(module).__name__))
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
            return parse(batch, self._with_covariates(windows, served))

        wrappers = {"create": creating, "sample": sampling, "parse": parsing}
        with ExitStack() as stack:
            for verb, wrapper in wrappers.items():
                stack.enter_context(patched(module, f"_{verb}_windows", wrapper))
            yield

    def _rows(self, name: str, series: np.ndarray, places: np.ndarray, windows: Any) -> Tensor:
        """The rows of the ``places``-th windows of ``series``. One is checked by its values."""
        self._split(name)
        assert self._panel is not None
        cut = self._cut
        rows = self._windows[name].find(series, cut.origins(self._panel, name)[places])
        if rows.min() >= 0:
            known = cut.batch(self._windows[name], rows[:1])["past"][0, -1, 0]
            column = windows["temporal_cols"].get_loc(self._panel.names[0])
            seen = windows["temporal"][0, cut.n_past - 1, column, 0]
            if torch.isclose(seen.cpu(), known.to(seen.dtype)):
                return rows
        raise self.changed("it cuts its windows otherwise")

    def _with_covariates(self, windows: dict[str, Any], batch: dict[str, Tensor]) -> dict[str, Any]:
        """The library's windows, after its scaler, with the covariates of one of our batches."""
        cut, split = self._cut, self.training()
        temporal, design = windows["temporal"].clone(), split.design
        for slot in split.form.slots:
            values, columns = pick(batch, slot.path).to(temporal), np.array(slot.columns)
            names = np.array(design.columns)[columns]
            if not slot.has_time:
                # A multivariate model takes one row a series, and has a single series here.
                values = values[:1] if cut.is_multivariate else values
                windows = windows | {"static": values, "static_cols": pd.Index(cut.static)}
                continue
            if cut.is_scaled:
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

    def check_model(self, module: nn.Module) -> None:
        self.training()

    def forecast(self, module: Any, batch: Any) -> Tensor:
        cut, past = self._cut, batch["past"]
        names = pd.Index([cut.target, *cut.past, *cut.known, MASK])
        n_steps = cut.n_past + cut.n_trained
        temporal = past.new_zeros(len(past), n_steps, len(names), 1)
        # A control needs no gradient, and that of a robust scaler can be NaN.
        temporal[:, :, 0, 0] = torch.cat([past[:, :, 0].detach(), batch["target"]], dim=1)
        temporal[:, :, 0, 0] *= batch["is_real"][:, :n_steps]
        temporal[:, :, -1, 0] = batch["mask"][:, :n_steps]
        windows = {"temporal": temporal, "temporal_cols": names}
        with patched(module, "h", cut.n_trained):
            windows = self._with_covariates(module._normalization(windows, 0), batch)
            parts = type(module)._parse_windows(module, {"y_idx": 0}, windows)
            keys = ("insample_y", "insample_mask", "hist_exog", "futr_exog", "stat_exog")
            inputs = dict(zip(keys, (*parts[:2], *parts[4:]), strict=True))
            return _point(module, module.loss.domain_map(module(inputs)))


def _point(module: Any, outputs: Any) -> Tensor:
    loss = module.loss
    if not loss.is_distribution_output:
        if outputs.ndim == 4:
            outputs = median_of(outputs, loss.quantiles)
        return module._inv_normalization(outputs, 0)
    location, scale = module._get_loc_scale(0)
    arguments = loss.scale_decouple(output=outputs, loc=location, scale=scale)
    if getattr(loss, "distribution", None) == "ISQF":
        # Its mean is that of samples. The knots of its quantile function have a gradient.
        *_, heights, levels, location, scale = arguments
        return location + scale * median_of(heights, levels[0, 0, 0])
    # The loss would keep this mean with its graph, and could then not be copied.
    with patched(loss, "distr_mean", None):
        options = getattr(loss, "distribution_kwargs", {})
        return centre_of(loss.get_distribution(arguments, **options))


class _Cut:
    """How a model cuts windows from series that all end at the same step."""

    def __init__(self, module: Any) -> None:
        self.known, self.static = list(module.futr_exog_list), list(module.stat_exog_list)
        self.past = [name for name in module.hist_exog_list if name not in self.known]
        self.codes = set(module.cat_exog_list)
        self.n_past, self.stride = module.input_size, module.step_size
        # A recurrent model trains on a shorter horizon than the one it is validated on.
        self.horizon = module.horizon_backup
        self.n_trained = module.h_train if module.RECURRENT else self.horizon
        self.n_future = max(self.horizon, self.n_trained)
        self.n_held_out, self.n_unseen = module.val_size, module.test_size
        self.first_origin = 1 if module.start_padding_enabled else self.n_past
        self.is_scaled = module.scaler.scaler_type not in (None, "identity")
        self.rows_a_call = min(module.windows_batch_size or BLOCK_ROWS, BLOCK_ROWS)
        self.is_multivariate, self.target = module.MULTIVARIATE, "y"

    def panel(self, dataset: Any) -> Panel:
        self.target = dataset.temporal_cols[dataset.y_idx]
        names = [self.target, *self.past, *self.known]
        places = [dataset.temporal_cols.get_loc(name) for name in (*names, MASK)]
        static = [dataset.static_cols.get_loc(name) for name in self.static]

        def series() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for item in map(dataset.__getitem__, range(len(dataset))):
                steps = item["temporal"][places].T
                yield (
                    steps[:, :-1],
                    steps[:, -1],
                    item["static"][static] if static else steps[0, :0],
                )

        return Panel.of(series(), names, dataset.max_size)

    def _end(self, panel: Panel, name: str) -> int:
        return int(panel.n_steps - self.n_unseen - (self.n_held_out if name == "train" else 0))

    def origins(self, panel: Panel, name: str) -> np.ndarray:
        """The first step to forecast, for each of the library's windows of any one series."""
        end = self._end(panel, name)
        if name == "train":
            return np.arange(self.first_origin, end + self.horizon, self.stride)
        first = end - self.n_held_out
        if end >= self.n_past + self.horizon:
            first = max(first, self.n_past)
        return np.arange(first, end - self.horizon + 1, self.stride)

    def windows(self, panel: Panel, name: str) -> Windows:
        """Training skips a window that has no past or no target. Validation takes them all."""
        origins, end = self.origins(panel, name), self._end(panel, name)
        return panel.windows(origins, end, self.n_past, self.n_future, name == "train")

    def batch(self, windows: Windows, rows: Tensor) -> dict[str, Tensor]:
        cut, n_past, width = windows.cut(rows), self.n_past, 1 + len(self.past)
        lengths = cut.is_real[:, :n_past].sum(dim=1)
        return {
            "past": cut.values[:, :n_past, :width],
            "known": cut.values[:, :, width:],
            "static": cut.static,
            "target": cut.targets[:, n_past : n_past + self.n_trained],
            "mask": cut.mask,
            "is_real": cut.is_real,
            "past_lengths": lengths,
            "known_lengths": lengths + self.n_future,
        }

    def contents(self, options: Any) -> Contents:
        columns = Columns()

        def added(names: list[str]) -> tuple[int, ...]:
            return tuple(columns.add(n, "static", is_code=n in self.codes) for n in names)

        past = (columns.add(self.target, "target", is_control=True), *added(self.past))
        slots = [
            Slot(("past",), "time, features", past, 0, self.n_past),
            Slot(("known",), "time, features", added(self.known), 0, self.n_past + self.n_future),
            Slot(("static",), "features", added(self.static), self.n_past - 1),
        ]
        slots = [slot for slot in slots if slot.columns]
        timed = {number: slot for number, slot in enumerate(slots) if slot.has_time}
        return Contents(
            Form(tuple(slots)),
            ("target",),
            columns.design_options(options),
            {number: ((f"{slot.path[0]}_lengths",), True, 0) for number, slot in timed.items()},
            tuple(columns.codes),
            is_ordered=True,
        )
