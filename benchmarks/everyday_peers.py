"""Other ways to choose inputs, on the planted everyday tasks at q = 0.1. A cell is a method.

Eighteen seeds cover every set and response. Ours is the cell "everyday" of benchmarks.learned.
"tft" runs in the environment of `make test-integrations`; knockpy, hidimstat and pcmci need the
"peers" extra. Seconds are processor time, from raw arrays to the selection.

A ranking has no level, so it is cut where people cut it: at the five largest, and above the mean.
It is also cut at the true number of inputs that matter, which nobody knows in practice.
"""

from __future__ import annotations

import importlib
import logging
import time

import lightning as L
import numpy as np
import pandas as pd
import torch
from scipy.stats import false_discovery_control
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer

from . import everyday_tasks as tasks
from . import harness, peers

LEVEL = 0.1
TOP = 5
EPOCHS = 15
ATTRIBUTED_ROWS = 256
TFT_EPOCHS = 5
# With all 24 lags for every input, PCMCI takes minutes a task.
INPUT_LAGS = 3

Masks = dict[str, np.ndarray]


class PlainLSTM(L.LightningModule):
    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(n_inputs, 32, batch_first=True), nn.Linear(32, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm(inputs)[0][:, -1])

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def series_of(task: tasks.Task) -> np.ndarray:
    """(steps, inputs). The last input is the target."""
    return np.concatenate([task.X[:, 0], task.X[-1, 1:]])


def knockpy(task: tasks.Task) -> Masks:
    """With its usual offset of 1, fewer than ten inputs can never be selected at this level."""
    from knockpy import KnockoffFilter
    from knockpy.knockoff_stats import data_dependent_threshhold

    sampler = peers.knockoff_sampler(task.X)
    chooser = KnockoffFilter("lasso", sampler)
    selected = chooser.forward(
        sampler.X, task.y.astype(float), Sigma=sampler.Sigma, groups=sampler.groups, fdr=LEVEL
    )
    lenient = data_dependent_threshhold(chooser.W, fdr=LEVEL, offset=0)
    return {"knockpy": selected > 0, "knockpy, offset 0": lenient <= chooser.W}


def hidimstat(task: tasks.Task) -> Masks:
    return {"hidimstat": peers.conditional_importance(task.X, task.y, LEVEL, seed=0)}


def pcmci(task: tasks.Task) -> Masks:
    """Bonferroni over an input's lags, then BH over the inputs."""
    p_values = np.minimum(1, task.X.shape[1] * pcmci_p_values(task).min(axis=1))
    return {"PCMCI": false_discovery_control(p_values) <= LEVEL}


def pcmci_p_values(task: tasks.Task) -> np.ndarray:
    """(inputs, lags) for the links into the target, by partial correlations."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    _, lookback, n_inputs = task.X.shape
    search = PCMCI(DataFrame(series_of(task).astype(float)), ParCorr())
    lags, target = {"tau_min": 1, "tau_max": lookback}, n_inputs - 1

    def links(reach: int) -> dict[int, dict[tuple[int, int], str]]:
        """The target may depend on any lag, and the other inputs on this many."""
        return {
            j: {
                (i, -lag): "-?>"
                for i in range(n_inputs)
                for lag in range(1, 1 + (lookback if j == target else reach))
            }
            for j in range(n_inputs)
        }

    # The two steps of run_pcmci, with the second for the target's links alone.
    parents = search.run_pc_stable(link_assumptions=links(INPUT_LAGS), pc_alpha=0.05, **lags)
    found = search.run_mci(link_assumptions=links(0), parents=parents, **lags)
    return np.asarray(found["p_matrix"][:, target, 1:])


def captum(task: tasks.Task) -> Masks:
    """A plain LSTM, and its mean absolute integrated gradients."""
    from captum.attr import IntegratedGradients

    X, y = torch.tensor(task.X), torch.tensor(task.y)[:, None]
    model = PlainLSTM(X.shape[2], 1)
    with quiet_lightning():
        loader = DataLoader(TensorDataset(X, y), batch_size=64, shuffle=True)
        quiet_trainer(max_epochs=EPOCHS).fit(model, loader)
    rows = X[torch.randperm(len(X))[:ATTRIBUTED_ROWS]]
    found = IntegratedGradients(model).attribute(rows, target=0, internal_batch_size=1024)
    return cuts("Captum", found.detach().abs().mean(dim=(0, 1)).numpy(), task)


def tft(task: tasks.Task) -> Masks:
    """The encoder's variable weights in pytorch-forecasting's TFT."""
    from pytorch_forecasting import TemporalFusionTransformer, TimeSeriesDataSet

    logging.disable(logging.WARNING)
    names = [f"x{j}" for j in range(len(task.names))]
    frame = pd.DataFrame(series_of(task), columns=names).assign(series="0")
    dataset = TimeSeriesDataSet(
        frame.reset_index(names="time"),
        time_idx="time",
        target=names[-1],
        group_ids=["series"],
        max_encoder_length=task.X.shape[1],
        max_prediction_length=1,
        time_varying_unknown_reals=names,
    )
    model = TemporalFusionTransformer.from_dataset(dataset, learning_rate=0.01)
    with quiet_lightning():
        quiet_trainer(max_epochs=TFT_EPOCHS).fit(model, dataset.to_dataloader(batch_size=128))
    inputs, _ = next(iter(dataset.to_dataloader(batch_size=ATTRIBUTED_ROWS)))
    with torch.no_grad():
        weights = model.interpret_output(model.eval()(inputs), reduction="sum")["encoder_variables"]
    by_name = pd.Series(weights.numpy(), model.encoder_variables)
    return cuts("TFT", by_name[names].to_numpy(), task)


def cuts(label: str, importances: np.ndarray, task: tasks.Task) -> Masks:
    ranks = (-importances).argsort().argsort()
    return {
        f"{label}, top {TOP}": ranks < TOP,
        f"{label}, above the mean": importances > importances.mean(),
        f"{label}, told the number": ranks < task.truth.sum(),
    }


METHODS = {
    "knockpy": (knockpy, "knockpy"),
    "hidimstat": (hidimstat, "hidimstat"),
    "pcmci": (pcmci, "tigramite.pcmci"),
    "captum": (captum, "captum.attr"),
    "tft": (tft, "pytorch_forecasting"),
}


def repetition(cell: str, seed: int) -> harness.Scores:
    method, package = METHODS[cell]
    importlib.import_module(package)  # No method's import is timed.
    task, start = tasks.make_task("any", "mixed", seed), time.process_time()
    with private_randomness(seed):
        masks = method(task)
    seconds = {"seconds": time.process_time() - start}
    return {name: tasks.score(mask, task) | seconds for name, mask in masks.items()}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 18, [name for name in METHODS if name != "tft"])
    harness.print_long(harness.run("everyday_peers", repetition, options))
