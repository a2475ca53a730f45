"""A two-process job for test_ddp.py: python -m tests.ddp_job STRATEGY SCENARIO..."""

import multiprocessing
import os
import sys
from pathlib import Path
from unittest.mock import patch

import torch
import torch._dynamo  # An optimiser imports it, which each forked rank would do again.
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.gate.gate import Gate

from .helpers import trainer
from .scripts import ConvClassifier, Flat, class_tensors, loader, tensors
from .sharing_job import work

N_ROWS = 811


def wrapped(**options):
    train = loader(*class_tensors(N_ROWS), shuffle=True)
    return MirrorDataModule.wrap(
        train, val=loader(*class_tensors(51)), channels_first=True, seed=None, **options
    )


def snapshot(name, selector, data):
    statistics = torch.tensor(selector.selection.statistics)
    torch.save([data.mirrored(), data.gate_weights, statistics], f"{name}.pt")


class Record(Callback):
    def __init__(self, selector):
        self.selector = selector

    def on_fit_end(self, trainer, pl_module):
        snapshot(f"rank{trainer.global_rank}", self.selector, trainer.datamodule)
        trainer.save_checkpoint("final.ckpt")


class FailsOnRankOne(ConvClassifier):
    def forward(self, x):
        if self.global_rank == 1 and self.global_step > 0 and self.trainer.predicting:
            raise ArithmeticError("rank one broke")
        return super().forward(x)


class TalksInItsHook(ConvClassifier):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        self.trainer.strategy.reduce(batch[0].mean())
        return batch


def alone(strategy):
    """The selector alone, and a hook that all ranks must call equally often."""
    selector, model = (
        MirrorSelector(0.2, training="mirrored", n_draws=1, channels_first=True, seed=None),
        TalksInItsHook(),
    )
    run = trainer(selector, max_epochs=3, devices=2, strategy=strategy)
    run.fit(model, loader(*class_tensors(N_ROWS), shuffle=True), loader(*class_tensors(51)))
    selector.selection.save("parent.json")


class SavesItself(ConvClassifier):
    def forward(self, x):
        self.n_asked = getattr(self, "n_asked", 0) + self.trainer.predicting
        return super().forward(torch.nn.functional.dropout(x, 0.1, self.training))

    def teardown(self, stage):
        state = [self.state_dict(), torch.get_rng_state(), self.trainer.callback_metrics]
        torch.save([*state, self.n_asked], f"{self.label}{self.global_rank}.pt")


def untouched(strategy):
    """The same fit with and without the selector."""
    selector = MirrorSelector(0.2, channels_first=True, n_draws=2)
    for label, callbacks in (("plain", []), ("watched", [selector])):
        torch.manual_seed(0)
        model = SavesItself()
        model.label = label
        run = trainer(*callbacks, max_epochs=2, devices=2, strategy=strategy)
        run.fit(model, loader(*class_tensors(400), shuffle=True), loader(*class_tensors(300, 1)))
    selector.selection.save("parent.json")


def gate_without_scan(**options):
    """Whole-batch steps, so two ranks see the rows that one process does."""
    torch.manual_seed(0)
    data = MirrorDataModule.wrap(loader(batch_size=400), n_decoys=2, optimise_g=False)
    with patch.object(Gate, "start"):
        run = trainer(MirrorSelector(0.2, n_draws=1), max_epochs=30, **options)
        run.fit(Flat(), datamodule=data)
    return data.gate_weights


def job(strategy, scenario):
    if scenario == "gate":
        return torch.save(gate_without_scan(devices=2, strategy=strategy), "gate.pt")
    if scenario == "spawned":
        strategy, scenario = "ddp_spawn", "wrapped"
    if scenario == "untouched":
        return untouched(strategy)
    if scenario == "alone":
        return alone(strategy)
    if scenario == "sharing":
        return torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
    data, model, extra = wrapped(), ConvClassifier(), []
    if scenario == "failure":
        model = FailsOnRankOne()
    elif scenario == "arrays":
        data, model = MirrorDataModule(*tensors(N_ROWS), seed=None), SequenceModel(12, "mlp")
        extra = [ModelCheckpoint(".", monitor="val_loss")]
    selector = MirrorSelector(0.2, n_draws=2, weights="best" if extra else "last")
    options = {"devices": 2, "strategy": strategy, "enable_checkpointing": bool(extra)}
    run = trainer(selector, Record(selector), *extra, max_epochs=3, **options)
    run.fit(model, datamodule=data)
    if run.is_global_zero:
        snapshot("parent", selector, data)


def in_own_folder(scenario):
    os.chdir(scenario)
    for stream, name in ((sys.stdout, "stdout"), (sys.stderr, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), stream.fileno())
    job("ddp_notebook", scenario)


if __name__ == "__main__":
    strategy, *scenarios = sys.argv[1:]
    if strategy != "ddp_notebook":
        sys.exit(job(strategy, *scenarios))
    # Importing takes longer than a job, so those that fork share one start.
    for scenario in scenarios:
        os.mkdir(scenario)
        child = multiprocessing.get_context("fork").Process(target=in_own_folder, args=[scenario])
        child.start()
        child.join()
        Path(scenario, "returncode").write_text(str(child.exitcode))
