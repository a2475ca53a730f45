"""Which source serves which library's modules. An adapter is imported only when it is met."""

from __future__ import annotations

from importlib import import_module

from .loaders import LoaderSource

ADAPTERS: dict[str, str] = {
    "darts": "darts:DartsSource",
    "neuralforecast": "neuralforecast:NeuralForecastSource",
    "pytorch_forecasting": "pytorch_forecasting:ForecastingSource",
    "pytorch_tabular": "pytorch_tabular:TabularSource",
}
"""From a library's top-level package to "module:class" in ``lightning_mirror.integrations``."""


def source_for(module: object) -> type[LoaderSource]:
    for kind in type(module).__mro__:
        if adapter := ADAPTERS.get(kind.__module__.partition(".")[0]):
            file, name = adapter.split(":")
            found: type[LoaderSource] = getattr(
                import_module(f"lightning_mirror.integrations.{file}"), name
            )
            return found
    return LoaderSource
