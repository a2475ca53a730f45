"""GluonTS, which is refused: its loaders draw windows at random, and name no column."""

from __future__ import annotations

from typing import Any

from ..plugin.sources.loaders import LoaderSource

REFUSED = (
    "The selector cannot follow a GluonTS model: its loader draws windows at random, and joins the "
    "covariates with its own time features under no names. Select on your table with "
    "lightning_mirror.select_features, or with the same kind of model in Darts, neuralforecast or "
    "pytorch-forecasting. Then give GluonTS the covariates that were kept."
)


class GluonSource(LoaderSource):
    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError(REFUSED)

    @classmethod
    def trained(cls, *_: Any, **__: Any) -> Any:
        raise TypeError(REFUSED)
