"""The runs whose checkpoints are kept in release/, and the script that wrote them.

They were written by commit 7083fa7 and are never to be written by a later one:

    git worktree add ../released 7083fa7
    PYTHONPATH=../released OMP_NUM_THREADS=1 python tests/stored/release_runs.py

The inputs are stored too, since a checkpoint holds a hash of their exact bits.
"""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_mirror
from lightning_mirror import GroupGaussianMirror, MirrorDataModule, MirrorSelector, SequenceModel

FOLDER = Path(__file__).parent / "release"
SEED = 11  # Not the default, so that a checkpoint has to bring it.
EPOCHS_BEFORE, EPOCHS_IN_ALL = 3, 5
DECOY_ROWS = [0, 1, 17, 60, 99, -1]
UNIT = 256


@cache
def inputs():
    """Correlated series with memory, noise with memory, and an order of rows."""
    with np.load(FOLDER / "inputs.npz") as stored:
        return stored["series"] / UNIT, stored["noise"] / UNIT, stored["order"].astype(int)


def windows(series, n_steps):
    return np.stack([series[start : start + n_steps] for start in range(len(series) - n_steps + 1)])


def problem(n_columns, n_steps, n_rows=320):
    """The newest step of the first four columns drives y."""
    series, noise, _ = inputs()
    X = windows(series[:, :n_columns], n_steps)[:n_rows]
    return X, X[:, -1, 0] - X[:, -1, 1] + X[:, -1, 2] - X[:, -1, 3] + noise[:n_rows] / 2


class Lstm(L.LightningModule):
    def __init__(self, width):
        super().__init__()
        self.lstm, self.head = nn.LSTM(width, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


def wrapped(**options):
    """Overlapping windows out of time order, a tested hour of the day, and a control."""
    series, _, order = inputs()
    X, y = problem(8, 4)
    hour = windows(np.arange(len(series))[:, None] % 24, 4)[: len(X)] / 8
    X = np.concatenate([X, hour], axis=2)
    rows = TensorDataset(*(torch.tensor(part[order], dtype=torch.float32) for part in (X, y)))
    loader = DataLoader(rows, 16, shuffle=True, generator=torch.Generator().manual_seed(0))
    names = [*"abcdefg", "load", "hour"]
    return MirrorDataModule.wrap(loader, feature_names=names, controls=["load"], **options)


def arrays(**options):
    groups = ["a", "b", "c", "d", "pair", "pair", "e", "f", "g", "h"]
    return MirrorDataModule(*problem(10, 3), groups=groups, controls=[9], **options)


def panel(**options):
    series, noise, _ = inputs()
    lengths = [90, 60, 110, 70]
    parts = np.split(series[: sum(lengths), :8], np.cumsum(lengths)[:-1])
    X = np.concatenate([windows(part + level / 4, 3) for level, part in enumerate(parts)])
    y = X[:, -1, :4].sum(axis=1) + noise[: len(X)] / 2
    return MirrorDataModule(X, y, series=np.repeat(list("nesw"), np.array(lengths) - 2), **options)


def paper(**options):
    return MirrorDataModule(*problem(8, 3), mirror="paper", gate=False, **options)


def table(**options):
    """Three classes, from a frame with dates, a month, a text column and a 0/1 column."""
    series, _, _ = inputs()
    frame = pd.DataFrame(series[:320, :6], columns=list("abcdef"))
    frame.index = pd.date_range("2020-01-01", periods=len(frame))
    frame["month"] = frame.index.month
    frame["wind"] = np.array(["north", "calm", "south"])[np.digitize(series[:320, 6], [-0.5, 0.5])]
    frame["rain"] = (series[:320, 7] > 0.5).astype(int)
    frame["grade"] = np.digitize(np.roll(problem(4, 1)[1], 1), [-0.7, 0.7])
    return MirrorDataModule.from_series(frame, target="grade", lookback=2, **options)


def stormy(**options):
    """Shared volatility, heavy tails, a column that is often zero, and a control of few levels."""
    series, noise, _ = inputs()
    values = series[:, :10] * (0.125 + series[:, [50]] ** 2)
    values[:, 8] = np.maximum(values[:, 8], -0.125) + 0.125
    values[:, 9] = np.arange(len(values)) % 7
    X = windows(values, 2)
    return MirrorDataModule(X, X[:, -1, :4].sum(axis=1) + noise[1:], controls=[9], **options)


def long(**options):
    """Over 40,000 rows, so the mirror is fitted on stretches of them."""
    values = inputs()[0].T.ravel()
    X = np.column_stack([values + np.roll(values, 1000 * column) for column in range(1, 6)])
    return MirrorDataModule(X, X[:, :4].sum(axis=1), batch_size=8192, **options)


def few_rows(**options):
    """Too few rows a value for the sample covariance, so it is shrunk towards factors."""
    return MirrorDataModule(*problem(40, 3, n_rows=200), **options)


def wide(**options):
    """Over 4,096 values a window, so the mirror is fitted in blocks."""
    return MirrorDataModule(*problem(140, 30, n_rows=150), optimise_g=False, **options)


@dataclass(frozen=True)
class Run:
    data: Callable
    n_decoys: int
    model_options: dict | None  # Those of SequenceModel, or None for the plain LSTM.
    selector_options: dict = field(default_factory=dict)
    is_resumed: bool = True  # False where a second run would take too long.

    def model(self, data):
        if self.model_options is not None:
            options = {"task": data.task, "n_outputs": data.n_outputs, "hidden_size": 8}
            return SequenceModel(data.n_inputs, **options, **self.model_options)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return Lstm(data.n_features)

    def selector(self):
        return MirrorSelector(0.3, n_draws=3, filename=None, verbose=False, **self.selector_options)

    def fit(self, data, *callbacks, ckpt_path=None):
        selector = self.selector()
        L.Trainer(
            accelerator="cpu",
            max_epochs=EPOCHS_IN_ALL,
            callbacks=[selector, *callbacks],
            logger=False,
            enable_checkpointing=bool(callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        ).fit(self.model(data), datamodule=data, ckpt_path=ckpt_path, weights_only=True)
        return selector.selection


RUNS = {
    "wrap": Run(wrapped, 1, None),
    "arrays": Run(arrays, 3, {"backbone": "gru"}),
    "panel": Run(panel, 2, {"backbone": "lstm"}),
    "paper": Run(paper, 1, {"backbone": "transformer", "shortcuts": False}, {"statistic": "mean"}),
    "table": Run(table, 1, {"backbone": "mlp"}),
    "stormy": Run(stormy, 2, {"backbone": "gru"}),
    "long": Run(long, 1, {"backbone": "mlp", "shortcuts": False}, is_resumed=False),
    "few_rows": Run(few_rows, 1, {"backbone": "gru"}),
    "wide": Run(wide, 1, {"backbone": "gru", "shortcuts": False}, is_resumed=False),
}


def some_decoys(data):
    """A few rows of the copies, at their newest steps."""
    return data.mirrored(DECOY_ROWS)[:, :, -3:].numpy()


def outputs(model, data):
    n_values = 5 * data.n_steps * data.n_inputs
    probe = torch.tensor(inputs()[0].ravel()[:n_values], dtype=torch.float32)
    with torch.no_grad():
        return model.eval()(probe.view(5, data.n_steps, data.n_inputs)).numpy()


def linear_problem():
    X, y = problem(12, 1)
    return pd.DataFrame(X[:, 0], columns=list("abcdefghijkl")), y


class MidRun(ModelCheckpoint):
    def state_dict(self):
        return {}  # It would hold the folder's full path.

    def on_train_epoch_end(self, trainer, pl_module):
        if trainer.current_epoch + 1 == EPOCHS_BEFORE:
            super().on_train_epoch_end(trainer, pl_module)


def write_inputs():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((340, 141))
    values[:, 1:] += 0.5 * rng.standard_normal((340, 3))[:, np.arange(140) % 3]
    for step in range(1, len(values)):
        values[step] = 0.6 * values[step - 1] + 0.8 * values[step]
    whole = np.round(values * UNIT).astype(np.int16)
    order = rng.permutation(320).astype(np.int16)
    np.savez_compressed(FOLDER / "inputs.npz", series=whole[:, 1:], noise=whole[:, 0], order=order)


def write_run(name, run):
    path = FOLDER / f"{name}.ckpt"
    path.unlink(missing_ok=True)
    saver = MidRun(FOLDER, name, save_on_train_epoch_end=True)
    run.fit(run.data(n_decoys=run.n_decoys, seed=SEED), saver)

    data = run.data(n_decoys=run.n_decoys)
    selection = run.selector().select(run.model(data), data, ckpt_path=path)
    selection.save(FOLDER / f"{name}_selected.json")
    values = {"copies": some_decoys(data), "gate_weights": data.gate_weights.numpy()}
    if run.model_options is not None:
        values["outputs"] = outputs(SequenceModel.load_from_checkpoint(path), data)
    np.savez_compressed(FOLDER / f"{name}.npz", **values)
    if run.is_resumed:
        resumed = run.fit(run.data(n_decoys=run.n_decoys), ckpt_path=path)
        resumed.save(FOLDER / f"{name}_resumed.json")
    return selection


def main():
    print(f"Writing with {lightning_mirror.__file__}")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    write_inputs()
    selections = {name: write_run(name, run) for name, run in RUNS.items()}
    (FOLDER / "selection.pickle").write_bytes(pickle.dumps(selections["arrays"]))
    estimator = GroupGaussianMirror(0.3, controls=["l"], random_state=SEED).fit(*linear_problem())
    (FOLDER / "linear.pickle").write_bytes(pickle.dumps(estimator))
    estimator.selection_.save(FOLDER / "linear_selected.json")


if __name__ == "__main__":
    main()
