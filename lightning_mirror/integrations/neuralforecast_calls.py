"""Calling a neuralforecast model on windows, as its training step does.

Private names: ``_normalization``, ``_parse_windows``, ``_inv_normalization``, ``_get_loc_scale``.
"""

# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from ..core.patching import patched
from .forecasts import centre_of, median_of
from .neuralforecast_windows import MASK, Panel, Windowing, Windows

INPUTS = ("insample_y", "insample_mask", "hist_exog", "futr_exog", "stat_exog")
LibraryWindows = dict[str, Any]
"""The library's own: "temporal" is (rows, steps, "temporal_cols", series of a window)."""


def library_windows(
    batch: dict[str, Tensor], panel: Panel, windowing: Windowing, columns: pd.Index, module: Any
) -> LibraryWindows:
    """A batch of ``Windowing``, as the library would hold it before scaling."""
    n_steps = windowing.n_past + windowing.n_trained
    past = functional.pad(batch["past"][:, :, 1:], (0, 0, 0, windowing.n_trained))
    target = torch.cat([batch["past"][:, :, 0].detach(), batch["target"]], dim=1)
    values = torch.cat([target[:, :, None], past, batch["known"][:, :n_steps]], dim=2)
    values = values * batch["is_real"][:, :n_steps, None]
    values = torch.cat([values, batch["mask"][:, :n_steps, None].to(values)], dim=2)[..., None]
    if module.n_series > 1:
        values = _among_all_series(values, batch["place"].cpu().numpy(), panel, windowing)
    # RevIN's weights go by the data set's own order of columns.
    temporal = values.new_zeros(len(values), n_steps, len(columns), values.shape[3])
    temporal[:, :, columns.get_indexer([*panel.names, MASK])] = values
    # A multivariate model takes one row of static values a series, for all its windows.
    static = panel.static.to(values) if module.MULTIVARIATE else batch["static"]
    return {
        "temporal": temporal,
        "temporal_cols": columns,
        "static": static,
        "static_cols": pd.Index(windowing.static),
    }


def _among_all_series(own: Tensor, place: np.ndarray, panel: Panel, windowing: Windowing) -> Tensor:
    """Each row beside the other series at its time. Those that share a column take its values."""
    (series, origins, ends), n_series = place.T, len(panel.firsts)
    everyone, lengths = (
        np.tile(np.arange(n_series), len(own)),
        (windowing.n_past, windowing.n_trained),
    )
    windows = Windows(panel, everyone, origins.repeat(n_series), int(ends[0]), *lengths)
    cut = windows.cut(torch.arange(len(everyone)))
    real = torch.cat([cut.values * cut.is_real[:, :, None], cut.mask[:, :, None]], dim=2)
    real = real.unflatten(0, (len(own), n_series)).permute(0, 2, 3, 1).to(own)
    is_shared = functional.pad(panel.sharing[series, :, None] == panel.sharing.T, (0, 0, 0, 1))
    is_real = cut.is_real.unflatten(0, (len(own), n_series)).mT
    return torch.where((is_shared[:, None] & is_real[:, :, None]).to(own.device), own, real)


def point_forecast(
    module: Any,
    windows: LibraryWindows,
    y_idx: int,
    horizon: int,
    after_scaling: Callable[[LibraryWindows], LibraryWindows],
) -> Tensor:
    """(rows, horizon, series of a window), in the target's own unit.

    A derivative holds the window's mean and spread fixed, as the scalers' own may be NaN.
    """
    scaler, statistics = module.scaler, module.scaler.compute_statistics
    changes = (
        (module, "h", horizon),
        (scaler, "compute_statistics", lambda x, **rest: statistics(x=x.detach(), **rest)),
        # These would keep their graph, and the model could then not be copied.
        (scaler, "x_shift", None),
        (scaler, "x_scale", None),
        (module.loss, "distr_mean", None),
    )
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patched(*change))
        windows = after_scaling(module._normalization(windows, y_idx))
        parts = type(module)._parse_windows(module, {"y_idx": y_idx}, windows)
        # TimeXer divides the target's past in place, which no gradient survives.
        inputs = dict(zip(INPUTS, (parts[0].detach(), parts[1].detach(), *parts[4:]), strict=True))
        return _point(module, module.loss.domain_map(module(inputs)), y_idx)


def _point(module: Any, outputs: Any, y_idx: int) -> Tensor:
    loss = module.loss
    if not loss.is_distribution_output:
        if outputs.ndim == 4:
            outputs = median_of(outputs, loss.quantiles)
        return module._inv_normalization(outputs, y_idx)
    location, scale = module._get_loc_scale(y_idx)
    arguments = loss.scale_decouple(output=outputs, loc=location, scale=scale)
    if getattr(loss, "distribution", None) == "ISQF":
        # Its mean is that of samples. The knots of its quantile function have a gradient.
        *_, heights, levels, location, scale = arguments
        return location + scale * median_of(heights, levels[0, 0, 0])
    return centre_of(loss.get_distribution(arguments, **getattr(loss, "distribution_kwargs", {})))
