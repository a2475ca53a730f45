"""The property that the FDR rests on: among the copies of a null feature, each wins as often.

A mean false discovery proportion over a few runs is too noisy to show a modest fault. The signs of
hundreds of null statistics are not. The runs are shared, so one test makes all the checks and
lists every one that fails.
"""

from dataclasses import dataclass

import lightning as L
import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.scan_only import scan_only
from lightning_mirror import MirrorDataModule, MirrorSelector, Selection, SequenceModel
from lightning_mirror.engine.explanation import Explanation
from lightning_mirror.simulate import windows

LEVEL = 0.2
N_RUNS = 4
N_ROWS, N_STEPS, N_FEATURES, N_TRUE = 640, 3, 44, 8
EPOCHS, BATCH_SIZE = 10, 64
# The copies behind a shut gate tie, and a zero has no sign. A very mild penalty opens the gates.
SPARSITY = 0.01
# The largest null statistics of a run are those that cross the threshold or set it.
N_LARGEST = 5
# In standard errors. Fair, independent signs go past this once in a thousand checks.
SIGN_LIMIT = 3.3
POWER_FLOOR = 0.8


def with_memory(shocks, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)


def problem(rng, n_features=N_FEATURES, n_true=N_TRUE, n_series=1):
    """Series that correlate with their neighbours and their past, and noise with memory."""
    windows, noise, length = [], [], N_ROWS // n_series
    for _ in range(n_series):
        shocks = rng.standard_normal((length + N_STEPS - 1, n_features))
        series = with_memory(with_memory(shocks.T, 0.5).T, 0.6)
        windows += [series[start : start + N_STEPS] for start in range(length)]
        noise.append(with_memory(rng.standard_normal(length), 0.5))
    X, truth = np.stack(windows), rng.permutation(n_features) < n_true
    drivers = X[:, -1, truth] + 0.5 * X[:, -2, truth]
    signal = (drivers + np.tanh(drivers)) @ rng.choice([-1, 1], n_true)
    return X, signal / signal.std() + 0.5 * np.concatenate(noise), truth


class Network(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(N_FEATURES, 16, batch_first=True), nn.Linear(16, 1)

    def forward(self, x):
        return self.head(self.gru(x)[0][:, -1])[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def from_arrays(X, y, seed, **options):
    data = MirrorDataModule(X, y, val_fraction=0, batch_size=BATCH_SIZE, seed=seed, **options)
    shape = {"task": data.task, "n_outputs": data.n_outputs, "hidden_size": 8}
    return data, SequenceModel(data.n_features, lr=0.01, seed=seed, **shape)


def wrap(rng, seed):
    X, y, truth = problem(rng)
    rows = TensorDataset(torch.tensor(X).float(), torch.tensor(y).float())
    loader = DataLoader(rows, BATCH_SIZE, shuffle=True)
    return MirrorDataModule.wrap(loader, n_decoys=1, sparsity=SPARSITY, seed=seed), Network(), truth


def arrays(rng, seed):
    X, y, truth = problem(rng)
    return *from_arrays(X, y, seed, n_decoys=1, sparsity=SPARSITY), truth


def panel(rng, seed):
    X, y, truth = problem(rng, n_series=8)
    series = np.repeat(np.arange(8), N_ROWS // 8)
    return *from_arrays(X, y, seed, series=series, n_decoys=1, sparsity=SPARSITY), truth


def classes(rng, seed):
    X, y, truth = problem(rng)
    return *from_arrays(X, np.digitize(y, [-0.5, 0.5]), seed, n_decoys=1, sparsity=SPARSITY), truth


def several_decoys(rng, seed):
    X, y, truth = problem(rng)
    return *from_arrays(X, y, seed, n_decoys=3, sparsity=SPARSITY), truth


def default_decoys(rng, seed):
    X, y, truth = problem(rng, n_features=24, n_true=6)
    return *from_arrays(X, y, seed), truth


CASES = (wrap, arrays, panel, classes, several_decoys, default_decoys)


class FirstWeights(L.Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == 0:
            self.weights = trainer.datamodule.gate_weights.numpy()


@dataclass(frozen=True)
class Outcome:
    selection: Selection
    truth: np.ndarray
    first_weights: np.ndarray

    def null_wins(self, most=None):
        """Whether the real copy won, for the null statistics that are not zero, largest first."""
        nulls = self.selection.statistics[~self.truth]
        nulls = nulls[nulls != 0]
        return nulls[np.argsort(-np.abs(nulls))][:most] > 0

    @property
    def false_share(self):
        mask = self.selection.mask
        return np.sum(mask & ~self.truth) / max(1, mask.sum())

    @property
    def power(self):
        return self.selection.mask[self.truth].mean()


def run(case, seed):
    selector = MirrorSelector(LEVEL, n_draws=2, filename=None, verbose=False)
    first = FirstWeights()
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        data, model, truth = case(np.random.default_rng([seed, CASES.index(case)]), seed)
        L.Trainer(
            accelerator="cpu",
            max_epochs=EPOCHS,
            callbacks=[selector, first],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model, datamodule=data)
    return Outcome(selector.selection, truth, first.weights)


def selected_by_definition(selection):
    """{M >= t} for the smallest t with (1 + #{M <= -t}) / (K #{M >= t}) <= q."""
    values = selection.statistics
    for t in np.sort(values[values > 0]):
        if (1 + np.sum(values <= -t)) / (selection.n_decoys * np.sum(values >= t)) <= LEVEL:
            return values >= t
    return np.zeros(len(values), dtype=bool)


def sign_check(outcomes, most=None):
    wins = [outcome.null_wins(most) for outcome in outcomes]
    counts = np.array([len(signs) for signs in wins])
    chances = np.array([1 / (outcome.selection.n_decoys + 1) for outcome in outcomes])
    won, expected = sum(map(np.sum, wins)), counts @ chances
    error = np.sqrt(counts @ (chances * (1 - chances)))
    nulls = "nulls" if most is None else "of the largest nulls"
    finding = f"real copies won {won} of {counts.sum()} {nulls}, for {expected:.0f} ± {error:.1f}"
    return abs(won - expected) <= SIGN_LIMIT * error, finding


def start_check(outcomes):
    """Training wears a head start down, so it shows far better before the first step."""
    real, decoy = np.hstack([outcome.first_weights[:2, ~outcome.truth] for outcome in outcomes])
    ahead, behind = np.sum(real > decoy), np.sum(real < decoy)
    finding = f"{ahead} nulls start ahead of their first decoy, and {behind} behind it"
    return abs(ahead - behind) <= SIGN_LIMIT * np.sqrt(ahead + behind), finding


def checks(outcomes):
    """(whether it holds, what was found) for each check."""
    yield start_check(outcomes)
    yield sign_check(outcomes)
    yield sign_check(outcomes, N_LARGEST)
    power = np.mean([outcome.power for outcome in outcomes])
    yield power >= POWER_FLOOR, f"the power is {power:.2f}"
    n_off = sum((o.selection.mask != selected_by_definition(o.selection)).any() for o in outcomes)
    yield n_off == 0, f"{n_off} selections are not those that the level defines"


def pooled_checks(outcomes):
    yield from checks(outcomes)
    n_signs = np.mean([len(outcome.null_wins()) for outcome in outcomes])
    yield n_signs >= N_LARGEST, f"a run has {n_signs:.1f} null statistics with a sign"
    shares = [outcome.false_share for outcome in outcomes]
    mean, error = np.mean(shares), np.std(shares, ddof=1) / np.sqrt(len(shares))
    yield mean - 2 * error <= LEVEL, f"the FDR is {mean:.3f} ± {error:.3f}"


def test_null_features_win_no_more_often_than_their_decoys(monkeypatch):
    # Skill, impacts and lags come after the statistics, and are not read here.
    monkeypatch.setattr(Explanation, "with_model", lambda _, selection, *__: selection)
    outcomes = {case.__name__: [run(case, seed) for seed in range(N_RUNS)] for case in CASES}
    findings = {name: list(checks(some)) for name, some in outcomes.items()}
    findings["all"] = list(pooled_checks([one for some in outcomes.values() for one in some]))
    lines = [(holds, f"{name}: {text}") for name, some in findings.items() for holds, text in some]
    print(*(text for _, text in lines), sep="\n")
    failures = [text for holds, text in lines if not holds]
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("memory", [0, 0.5])
def test_the_targets_own_past_is_not_beaten_by_decoys_that_hold_the_target(memory):
    """The lookback is a fifth of the rows, so most shifts would reach the target."""
    statistics = []
    for seed in range(N_RUNS):
        series = with_memory(np.random.default_rng(seed).standard_normal((300, 2)), memory)
        X, y = windows(series[:-1], 48), series[48:, 0]
        statistics.append(scan_only(X, y, seed=seed, optimise_g=False).statistics[0])
    if memory:
        assert min(statistics) > 0
    else:
        assert np.count_nonzero(statistics) <= 1
