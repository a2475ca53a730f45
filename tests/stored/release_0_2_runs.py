"""The runs whose checkpoints are kept in release_0_2/, and the script that wrote that folder.

It was written by commit 2f59b11 and is never to be written by a later one:

    git worktree add ../released 2f59b11
    cd tests && PYTHONPATH=../../released OMP_NUM_THREADS=1 python -m stored.release_0_2_runs

The inputs are those of release_runs.py.
"""

import contextlib
import io
import json
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_mirror
from lightning_mirror import (
    GroupGaussianMirror,
    MirrorDataModule,
    MirrorSelector,
    SequenceModel,
    read_table,
)
from lightning_mirror.cli import main as command

from .release_interface import CALLABLES, described, parameters, select_flags
from .release_runs import (
    EPOCHS_IN_ALL,
    SEED,
    Lstm,
    MidRun,
    inputs,
    linear_problem,
    problem,
    windows,
)

FOLDER = Path(__file__).parent / "release_0_2"


class Embedding(Lstm):
    """Four numbers, then two codes of five levels."""

    def __init__(self, width):
        super().__init__(width + 2)
        self.table = nn.Embedding(10, 2)

    def forward(self, x):
        codes = x[..., 4:].long() + torch.tensor([0, 5])
        return super().forward(torch.cat([x[..., :4], self.table(codes).flatten(2)], dim=2))


def loader(X, y):
    rows = TensorDataset(*(torch.tensor(part, dtype=torch.float32) for part in (X, y)))
    return DataLoader(rows, 32, shuffle=True, generator=torch.Generator().manual_seed(0))


def shuffled():
    """Windows out of time order with a tenth missing, an hour of the day, and a control."""
    series, _, order = inputs()
    X, y = problem(8, 4)
    hour = windows(np.arange(len(series))[:, None] % 24, 4)[: len(X)] / 8
    return loader(np.concatenate([X, hour], axis=2)[order[:288]], y[order[:288]])


def coded():
    series, noise, _ = inputs()
    codes = np.digitize(series[:, 4:6], [-1, -0.3, 0.3, 1])
    X = windows(np.column_stack([series[:, :4], codes]), 2)[:288]
    return loader(X, X[:, -1, 0] - X[:, -1, 1] + 2 * (X[:, -1, 4] % 2) + noise[:288] / 2)


def panel(**options):
    """Six series with their own starts. Column 0 is shared by all, 1 by a region; 6 is static."""
    series, noise, _ = inputs()
    parts = []
    for site, start in enumerate([0, 0, 0, 0, 9, 20]):
        own = series[:, 10 + 4 * site : 14 + 4 * site]
        static = np.full(len(series), site / 4)
        values = np.column_stack([series[:, 0], series[:, 1 + site % 2], own, static])
        parts.append(windows(values[start:60], 3))
    X = np.concatenate(parts)
    labels = np.repeat(list("uvwxyz"), [len(part) for part in parts])
    y = X[:, -1, :4].sum(axis=1) + noise[: len(X)] / 2
    return MirrorDataModule(X, y, series=labels, **options)


def long_window(**options):
    """48 steps on 200 rows. The target is the next value of column 0."""
    series, noise, _ = inputs()
    values = series[:248, :5].copy()
    values[1:, 0] = values[:-1, 1] - values[:-1, 2] + noise[:247] / 4
    return MirrorDataModule(windows(values[:-1], 48), values[48:, 0], **options)


def table(**options):
    """Two text columns with blanks, which this release took for missing values."""
    frame = read_table(FOLDER / "events.csv")
    return MirrorDataModule.from_series(
        frame, target="sales", lookback=2, missing="drop", **options
    )


@dataclass(frozen=True)
class Run:
    """Either a datamodule and a SequenceModel, or the callback alone beside a user's own."""

    make_data: Callable
    own_model: Callable | None = None
    input_options: dict = field(default_factory=dict)

    def data(self, **options):
        return self.make_data() if self.own_model else self.make_data(**options)

    def datamodule(self):
        data = self.data()
        return MirrorDataModule.wrap(data, **self.input_options) if self.own_model else data

    def model(self, data):
        if self.own_model is None:
            return SequenceModel(data.n_inputs, "gru", hidden_size=8)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return self.own_model(data.dataset.tensors[0].shape[-1])

    def selector(self, **options):
        options = self.input_options | options if self.own_model else {}
        return MirrorSelector(0.3, n_draws=3, filename=None, verbose=False, **options)

    def fit(self, *callbacks, ckpt_path=None, **options):
        data, selector = self.data(**options), self.selector(**options)
        L.Trainer(
            accelerator="cpu",
            max_epochs=EPOCHS_IN_ALL,
            callbacks=[selector, *callbacks],
            logger=False,
            enable_checkpointing=bool(callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        ).fit(self.model(data), data, ckpt_path=ckpt_path, weights_only=True)
        return selector

    def select(self, ckpt_path):
        data = self.data()
        return self.selector().select(self.model(data), data, ckpt_path=ckpt_path)

    def copies(self, ckpt_path):
        """Every 20th row beside its decoys, at up to four steps across the window."""
        data = self.datamodule()
        model = self.model(self.data() if self.own_model else data)
        MirrorSelector(0.3, n_draws=1).select(model, data, ckpt_path=ckpt_path)
        copies = data.mirrored(slice(None, None, 20))
        return copies[:, :, :: max(1, data.n_steps // 4)].numpy(), data.gate_weights.numpy()


RUNS = {
    "alone": Run(shuffled, Lstm, {"feature_names": [*"abcdefg", "load", "hour"], "controls": [7]}),
    "codes": Run(coded, Embedding),
    "panel": Run(panel),
    "long_window": Run(long_window),
    "table": Run(table),
}


def write_table():
    series, noise, _ = inputs()
    frame = pd.DataFrame(series[:300, :4], columns=list("abcd"))
    frame.insert(0, "day", pd.date_range("2020-01-01", periods=len(frame)))
    frame["event"] = np.array(["strike", "", "fair"])[np.digitize(series[:300, 4], [-1.6, 1.6])]
    frame["sky"] = np.array(["", "grey", "clear"])[np.digitize(series[:300, 5], [-1.8, 0.2])]
    drive = frame["a"] - frame["b"] + 2 * (frame["sky"] == "clear") + (frame["event"] == "fair")
    frame["sales"] = np.roll(drive, 1) + noise[:300] / 2
    frame.to_csv(FOLDER / "events.csv", index=False)


def write_run(name, run):
    path = FOLDER / f"{name}.ckpt"
    path.unlink(missing_ok=True)
    run.fit(MidRun(FOLDER, name, save_on_train_epoch_end=True), seed=SEED)
    run.select(path).save(FOLDER / f"{name}_selected.json")
    copies, gate_weights = run.copies(path)
    np.savez_compressed(FOLDER / f"{name}.npz", copies=copies, gate_weights=gate_weights)
    selector = run.fit(ckpt_path=path)
    selector.selection.save(FOLDER / f"{name}_resumed.json")
    return selector


def write_interface():
    interface = {
        "names": lightning_mirror.__all__,
        "signatures": {name: [*map(described, parameters(name))] for name in CALLABLES},
        "flags": select_flags(),
    }
    (FOLDER / "interface.json").write_text(json.dumps(interface) + "\n")
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        command(["fit", "--print_config"])
    (FOLDER / "printed.yaml").write_text(printed.getvalue())


def main():
    print(f"Writing with {lightning_mirror.__file__}")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    write_interface()
    write_table()
    selectors = {name: write_run(name, run) for name, run in RUNS.items()}
    # Lightning lends a callback these two methods of the model, which would come along.
    del selectors["alone"].log, selectors["alone"].log_dict
    (FOLDER / "selector.pickle").write_bytes(pickle.dumps(selectors["alone"]))
    # With a family, a constant column and held-out errors, every field of a selection is filled.
    X, y = linear_problem()
    X = X.assign(twin=X["a"] + X["l"] / 16, flat=1.0).drop(columns="l")
    estimator = GroupGaussianMirror(0.3, controls=["k"], random_state=SEED).fit(X, y)
    (FOLDER / "linear.pickle").write_bytes(pickle.dumps(estimator))
    estimator.selection_.save(FOLDER / "linear_selected.json")


if __name__ == "__main__":
    main()
