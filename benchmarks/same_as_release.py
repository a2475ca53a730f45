"""Whether two versions of the package give the same statistics on seeded jobs.

    PYTHONPATH=OLD python benchmarks/same_as_release.py run old.json --weather PATH
    PYTHONPATH=NEW python benchmarks/same_as_release.py run new.json --weather PATH
    python benchmarks/same_as_release.py compare old.json new.json

It shows that a change of structure changed no result. A change of method is meant to fail it.
Only public names are used, and it is run as a file, so that PYTHONPATH decides the version. Use
one machine and one number of threads for both runs.
"""

from __future__ import annotations

import argparse
import json
import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_mirror
from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel, read_table

TOLERANCE = 1e-5


class Lstm(L.LightningModule):
    def __init__(self, width):
        super().__init__()
        self.lstm, self.head = nn.LSTM(width, 16, batch_first=True), nn.Linear(16, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def problem(seed, n_rows=600, n_columns=14, n_steps=4):
    """Windows of correlated series with memory, of which the first six drive y."""
    rng = np.random.default_rng(seed)
    length = n_rows + n_steps - 1
    series = rng.standard_normal((length, n_columns)) + 0.6 * rng.standard_normal((length, 1))
    for step in range(1, length):
        series[step] = 0.6 * series[step - 1] + 0.8 * series[step]
    X = np.stack([series[start : start + n_steps] for start in range(n_rows)])
    signal = X[:, -1, :3].sum(axis=1) - 2 * np.tanh(X[:, -2, 3:6]).sum(axis=1)
    return X, signal + 0.7 * rng.standard_normal(n_rows)


def fit(data, model, max_epochs=6, **options):
    selector = MirrorSelector(fdr=0.2, filename=None, verbose=False, **options)
    L.Trainer(
        accelerator="cpu",
        max_epochs=max_epochs,
        callbacks=[selector],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model, datamodule=data)
    return selector.selection


def wrap():
    torch.manual_seed(0)
    rows = TensorDataset(*(torch.tensor(part, dtype=torch.float32) for part in problem(0)))
    loader = DataLoader(rows, 32, shuffle=True, generator=torch.Generator().manual_seed(0))
    return fit(MirrorDataModule.wrap(loader, n_decoys=1, seed=1), Lstm(14))


def decoys_and_controls():
    groups = [*range(10), 10, 10, 12, 13]
    data = MirrorDataModule(*problem(1), groups=groups, controls=[0, 13], n_decoys=4, seed=2)
    return fit(data, SequenceModel(data.n_features, "gru", seed=2))


def panel():
    parts = [problem(10 + site, n_rows) for site, n_rows in enumerate((200, 120, 160, 140))]
    X, y = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    series = np.repeat(np.arange(4), [len(part[1]) for part in parts])
    data = MirrorDataModule(X, y, series=series, n_decoys=2, seed=3)
    return fit(data, SequenceModel(data.n_features, "lstm", seed=3))


def classes():
    X, y = problem(3)
    data = MirrorDataModule(X, np.digitize(y, [-1, 1]), n_decoys=1, seed=4)
    model = SequenceModel(data.n_features, "mlp", task=data.task, n_outputs=data.n_outputs, seed=4)
    return fit(data, model)


def paper_without_gate():
    data = MirrorDataModule(*problem(4), mirror="paper", gate=False, n_decoys=1, seed=5)
    model = SequenceModel(data.n_channels, "transformer", shortcuts=False, seed=5)
    return fit(data, model, statistic="mean", attribution="smoothed_shap", n_draws=2)


def table_with_captum():
    X, y = problem(5)
    frame = pd.DataFrame(X[:, -1], index=pd.date_range("2020-01-01", periods=len(X)))
    frame = frame.add_prefix("gauge ").assign(flow=np.roll(y, 1))
    frame["wind"] = np.array(["north", "calm", "south"])[np.digitize(frame.pop("gauge 13"), [0, 1])]
    data = MirrorDataModule.from_series(frame, target="flow", lookback=3, n_decoys=1, seed=6)
    return fit(data, SequenceModel(data.n_features, seed=6), attribution="InputXGradient")


def weather(path):
    """The job of examples/weather.py."""
    data = MirrorDataModule.from_series(
        read_table(path), target="BASEL_temp_mean", lookback=3, ignore=["MONTH"], n_decoys=1, seed=0
    )
    return fit(data, SequenceModel(data.n_features, seed=0), max_epochs=20)


JOBS = (wrap, decoys_and_controls, panel, classes, paper_without_gate, table_with_captum)


def run(file, weather_path):
    print(f"Running {lightning_mirror.__file__}")
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    jobs = {job.__name__: job for job in JOBS}
    if weather_path is not None:
        jobs["weather"] = partial(weather, weather_path)
    results = {}
    for name, job in jobs.items():
        selection = job()
        statistics = dict(zip(selection.feature_names, selection.statistics.tolist(), strict=True))
        results[name] = {"names": list(selection.names), "statistics": statistics}
        print(f"{name}: {', '.join(selection.names) or 'nothing'}", flush=True)
    file.write_text(json.dumps(results, indent=1))


def compare(old_file, new_file):
    """Whether every job of the new file has the list and the statistics of the old one."""
    old, new = (json.loads(file.read_text()) for file in (old_file, new_file))
    agreements = []
    for name in old | new:
        if name not in new or name not in old:
            print(f"{name:20} not run by both")
            agreements.append(name == "weather")
            continue
        before, after = old[name]["statistics"], new[name]["statistics"]
        gap = max(abs(before.get(key, np.inf) - after.get(key, np.inf)) for key in before | after)
        is_same_list = old[name]["names"] == new[name]["names"]
        agreements.append(is_same_list and gap <= TOLERANCE)
        print(f"{name:20} largest difference {gap:.1e}, {'same' if is_same_list else 'other'} list")
    print("The same." if all(agreements) else "They differ.")
    return all(agreements)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    modes = parser.add_subparsers(dest="mode", required=True)
    running = modes.add_parser("run", help="run the jobs and save their statistics")
    running.add_argument("file", type=Path)
    running.add_argument("--weather", type=Path, help="the file that examples/weather.py reads")
    modes.add_parser("compare", help="compare two files").add_argument("files", type=Path, nargs=2)
    options = parser.parse_args()
    if options.mode == "run":
        run(options.file, options.weather)
    elif not compare(*options.files):
        sys.exit(1)


if __name__ == "__main__":
    main()
