"""Which source serves which library's modules. An adapter is imported only when it is met."""

from __future__ import annotations

import inspect
from importlib import import_module

from .loaders import LoaderSource

ADAPTERS: dict[str, str] = {
    "darts": "darts:DartsSource",
    "gluonts": "gluonts:GluonSource",
    "neuralforecast": "neuralforecast:NeuralForecastSource",
    "pytorch_forecasting": "pytorch_forecasting:ForecastingSource",
    "pytorch_tabular": "pytorch_tabular:TabularSource",
}
"""From a library's top-level package to "module:class" in ``lightning_mirror.integrations``."""

# neuralforecast holds its callbacks among the hyperparameters that Lightning saves.
SAVING = (
    ("darts", "save"),
    ("pytorch_tabular", "save_model"),
    ("pytorch_lightning", "save_checkpoint"),
)


def source_for(module: object) -> type[LoaderSource]:
    for kind in type(module).__mro__:
        if adapter := ADAPTERS.get(kind.__module__.partition(".")[0]):
            file, name = adapter.split(":")
            found: type[LoaderSource] = getattr(
                import_module(f"lightning_mirror.integrations.{file}"), name
            )
            return found
    return LoaderSource


def is_called_from(package: str, function: str) -> bool:
    """Whether a function of that name, in that package, is running. No hook tells a callback."""
    frame = inspect.currentframe()
    while frame is not None:
        home = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name == function and home.partition(".")[0] == package:
            return True
        frame = frame.f_back
    return False


def is_saved_with_model() -> bool:
    """Whether a library is pickling a model's callbacks into its file."""
    return any(is_called_from(*place) for place in SAVING)
