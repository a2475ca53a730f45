"""``lightning-mirror fit``: LightningCLI, with the selector built in."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .. import simulate
from ..core.arguments import check_choice
from ..data.cases import holds_cases
from ..data.windows import series_inputs
from ..engine.stored import reading_of
from ..plugin.checkpoints import stored_run
from ..plugin.classes import MirrorDataModule, MirrorSelector, SequenceModel
from ..plugin.tuning import EPOCHS
from ..tables.read import read_table

DESIGNS: dict[str, Any] = {
    "factor": simulate.factor_design,
    "linear": simulate.linear_design,
    "even": simulate.even_design,
}


class ConfiguredData(MirrorDataModule):
    """Mirrored data from a file or from a simulation.

    Args:
        file: a table that ``read_table`` can read.
        target: the column to predict.
        lookback: rows in a window. For a .ts file, 1 stands for the whole case.
        horizon: rows ahead to predict.
        known_ahead: columns whose windows reach to the predicted step.
        read_options: for ``read_table``.
        series_options: for ``lag_windows``.
        simulate: in place of a file, the design "factor", "linear" or "even".
        simulate_options: for that design.
    """

    def __init__(
        self,
        file: str | None = None,
        target: str | int | None = None,
        lookback: int = 1,
        horizon: int = 1,
        read_options: dict[str, Any] | None = None,
        series_options: dict[str, Any] | None = None,
        simulate: str | None = None,
        simulate_options: dict[str, Any] | None = None,
        known_ahead: list[str | int] | None = None,
        **kwargs: Any,
    ) -> None:
        if (file is None) == (simulate is None):
            raise ValueError("Give either --data.file and --data.target, or --data.simulate.")
        if file is None:
            design = DESIGNS[check_choice("data.simulate", simulate, tuple(DESIGNS))]
            X, y, _ = design(**simulate_options or {})
        else:
            frame, y = read_table(file, **read_options or {}), None
            X = series_inputs(
                frame,
                target=[] if target is None else str(target),
                lookback=None if holds_cases(frame) and lookback == 1 else lookback,
                horizon=horizon,
                **{"known_ahead": known_ahead or ()} | (series_options or {}),
            )
        super().__init__(X, y, **kwargs)


class _MirrorCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(MirrorSelector, "selector")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        parser.add_argument("--traceback", action="store_true", help="Show where an error arose.")
        for source, name in (
            ("n_inputs", "n_features"),
            ("task", "task"),
            ("n_outputs", "n_outputs"),
        ):
            parser.link_arguments(f"data.{source}", f"model.{name}", apply_on="instantiate")

    def before_instantiate_classes(self) -> None:
        """A checkpoint of release 0.1 needs its file read by that release's rules."""
        data, path = self.config.data, self.config.ckpt_path
        if data.file is None or path is None or not Path(path).is_file():
            return
        run = stored_run(torch.load(path, "cpu", weights_only=True))
        if run is not None and (options := reading_of(run).recipe.read_options()):
            data.read_options = options | (data.read_options or {})


def fit(words: Sequence[str]) -> None:
    from jsonargparse import ArgumentError

    # LightningCLI objects to arguments in both places, and DDP relaunches from sys.argv.
    original, sys.argv = sys.argv, sys.argv[:1]
    try:
        cli = _MirrorCLI(
            SequenceModel,
            ConfiguredData,
            args=list(words),
            run=False,
            trainer_defaults={"max_epochs": EPOCHS},
            seed_everything_default=False,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "lightning-mirror fit", "exit_on_error": False},
        )
    except ArgumentError as error:
        raise ValueError(str(error)) from None
    finally:
        sys.argv = original
    cli.trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=cli.config.ckpt_path)
    selector = next(c for c in cli.trainer.callbacks if isinstance(c, MirrorSelector))  # type: ignore[attr-defined]
    if cli.trainer.is_global_zero and selector.selection is not None:
        print(selector.selection)
