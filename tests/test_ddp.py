"""Real two-process runs on the CPU, with gloo on loopback and no seed_everything."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lightning_mirror import MirrorDataModule, MirrorSelector, Selection
from lightning_mirror.core.ranks import Ranks

from .conftest import ROOT
from .ddp_job import gate_without_scan, wrapped
from .helpers import assert_finds_the_drivers, fitted
from .scripts import ConvClassifier, Lstm, class_tensors, loader
from .sharing_job import ROOMS, started


def launch(*arguments, folder=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "PYTHONPATH": str(ROOT)}
    if sys.platform == "linux":
        place["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=folder, env=os.environ | place, capture_output=True, text=True, timeout=240
    )


@pytest.fixture(scope="module")
def forked_jobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forked")
    scenarios = ("wrapped", "spawned", "gate", "alone", "untouched", "sharing", "arrays", "failure")
    result = launch("-m", "tests.ddp_job", "ddp_notebook", *scenarios, folder=folder)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture
def job(request, monkeypatch):
    """Gives a job's outcome, and leaves the test in the folder of its files."""

    def outcome(strategy, scenario):
        if strategy == "ddp":
            return launch("-m", "tests.ddp_job", strategy, scenario)
        scenario = "spawned" if strategy == "ddp_spawn" else scenario
        monkeypatch.chdir(request.getfixturevalue("forked_jobs") / scenario)
        code, *texts = (Path(name).read_text() for name in ("returncode", "stdout", "stderr"))
        return subprocess.CompletedProcess(scenario, int(code), *texts)

    return outcome


def assert_all_agree(result):
    assert result.returncode == 0, result.stderr
    first, *others = (torch.load(f"{name}.pt") for name in ("rank0", "rank1", "parent"))
    for other in others:
        torch.testing.assert_close(other, first, atol=0, rtol=0)
    assert result.stdout.count("features selected") == 1
    selection = Selection.load("selection.json")
    assert_finds_the_drivers(selection)
    return selection


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn", "ddp_notebook"])
def test_ranks_and_parent_agree_with_one_process(strategy, job):
    selection = assert_all_agree(job(strategy, "wrapped"))
    alone = MirrorSelector(0.2, n_draws=2).select(
        ConvClassifier(), data := wrapped(), ckpt_path="final.ckpt"
    )
    assert alone.statistics == pytest.approx(selection.statistics, abs=1e-5)
    assert torch.equal(wrapped(n_decoys=5).redraw(data.seed).mirrored(), torch.load("rank1.pt")[0])


def test_the_gate_learns_from_the_rows_of_both_ranks(job):
    result = job("ddp_notebook", "gate")
    assert result.returncode == 0, result.stderr
    shared = torch.load("gate.pt")
    assert (shared[0, :6] - shared[1:, :6].amax(dim=0)).mean() > 0.2
    torch.testing.assert_close(shared, gate_without_scan(), atol=1e-3, rtol=0)


def test_the_selector_alone_with_a_hook_that_talks_to_the_other_rank(job):
    result = job("ddp_notebook", "alone")
    assert result.returncode == 0, result.stderr
    assert Selection.load("parent.json") == Selection.load("selection.json")
    assert_finds_the_drivers(Selection.load("parent.json"))


def test_untouched_training_is_the_plain_fit_on_each_rank(job):
    result = job("ddp_notebook", "untouched")
    assert result.returncode == 0, result.stderr
    for rank in (0, 1):
        plain, watched = (torch.load(f"{label}{rank}.pt") for label in ("plain", "watched"))
        torch.testing.assert_close(watched, plain, atol=0, rtol=0)
    model, shared = ConvClassifier(), Selection.load("parent.json")
    model.load_state_dict(torch.load("watched0.pt")[0])
    data = loader(*class_tensors(400)), loader(*class_tensors(300, 1))
    alone = MirrorSelector(0.2, channels_first=True, n_draws=2).select(model, *data)
    assert shared.found_by == alone.found_by
    assert shared.p_values == pytest.approx(alone.p_values, rel=1e-3)
    assert (shared.p_values[:6] < 0.01).all(), "each rank's share of the features was tested"


def test_ranks_share_out_the_decoys_and_the_scan_and_get_what_one_process_gets(job):
    result = job("ddp_notebook", "sharing")
    assert result.returncode == 0, result.stderr
    heard, results = zip(*(torch.load(f"rank{rank}.pt") for rank in (0, 1)), strict=True)
    for of_leader, of_answer, of_rows in heard:
        assert "division by zero" in of_leader
        assert "division by zero" in of_answer
        assert "ranks hold different training rows" in of_rows
    for room, *by_rank in zip(ROOMS, *results, strict=True):
        weights, copies, _, n_screened = started(Ranks(), room)
        for own_weights, own_copies, own_made, own_screened in by_rank:
            assert torch.equal(own_weights, weights)
            assert torch.equal(own_copies, copies)
            assert own_made < 0.65 * 1500
            assert own_screened == n_screened / 2


def test_arrays_the_mlp_and_the_best_checkpoint(job):
    assert assert_all_agree(job("ddp_notebook", "arrays")).diagnostics.skill > 0.5


def test_an_error_on_one_rank_ends_the_job(job):
    result = job("ddp_notebook", "failure")
    assert result.returncode != 0
    assert "rank one broke" in result.stderr
    assert not os.path.exists("selection.json")


def test_the_multi_gpu_config_shortened_on_the_cpu():
    shortened = ["--trainer.accelerator=cpu", "--trainer.devices=2", "--trainer.max_epochs=1"]
    config, size = ROOT / "configs/ddp.yaml", '--data.simulate_options={"n": 300, "p": 20}'
    result = launch("-m", "lightning_mirror", "fit", "--config", config, *shortened, size)
    assert result.returncode == 0, result.stderr
    assert "of 20 features selected" in result.stdout
    assert os.path.exists("lightning_logs/version_0/selection.json")


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")
def test_two_gpus():
    options = {"accelerator": "cuda", "devices": 2, "strategy": "ddp_spawn", "max_epochs": 12}
    assert_finds_the_drivers(fitted(MirrorDataModule.wrap(loader()), Lstm(), options)[0].selection)
