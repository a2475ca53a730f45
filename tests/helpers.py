"""Small problems, and the assertions that several test files share."""

import lightning as L
import numpy as np

from lightning_mirror import MirrorDataModule, MirrorSelector, SequenceModel
from lightning_mirror.selection.threshold import false_discovery_proportion, power

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}
N_TRUE = 6
# Of six nulls at a level of 0.2, the threshold rightly lets in one or two, and seldom three.
MOST_FALSE = 3


def easy_problem(n=400, p=12, m=3, seed=0):
    """The newest step of the first six features drives y."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, m, p))
    return X, X[:, -1, :N_TRUE].sum(axis=1) + 0.5 * rng.standard_normal(n)


def trainer(*callbacks, max_epochs=6, **options):
    return L.Trainer(max_epochs=max_epochs, callbacks=list(callbacks), **QUIET | options)


def fitted(data, model=None, trainer_options=None, **selector_options):
    usual = {"fdr": 0.2, "n_draws": 2, "filename": None, "verbose": False}
    selector = MirrorSelector(**usual | selector_options)
    if model is None:
        model = SequenceModel(data.n_inputs, task=data.task, n_outputs=data.n_outputs)
    trainer(selector, **trainer_options or {}).fit(model, datamodule=data)
    return selector, model


def easy_data(**options):
    return MirrorDataModule(*easy_problem(), **options)


def assert_finds_the_drivers(selection):
    """The scan alone would select them, so the model must also be seen to use them."""
    assert_selects_the_drivers(selection)
    sizes = np.abs(selection.effects[:N_TRUE])
    newest, older = sizes[:, -1], sizes[:, :-1]
    assert newest.min() > 0.3 * newest.max(), "the model has not learnt each driver"
    assert not older.size or newest.min() > 1.5 * older.mean(), "the model has not learnt the step"


def assert_selects_the_drivers(selection):
    assert set(np.argsort(-selection.statistics)[:N_TRUE]) == set(range(N_TRUE))
    assert selection.mask[:N_TRUE].all()
    assert selection.mask[N_TRUE:].sum() <= MOST_FALSE, f"too many false in {selection.names}"


def assert_fdr_held(masks_and_truths, level, power_floor):
    proportions = [false_discovery_proportion(*pair) for pair in masks_and_truths]
    error = np.std(proportions, ddof=1) / np.sqrt(len(proportions))
    assert np.mean(proportions) - 2 * error <= level, "the FDR is above the level"
    assert np.mean([power(*pair) for pair in masks_and_truths]) >= power_floor
