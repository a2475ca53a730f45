"""What release 0.1.0 stored still means what it meant then."""

import inspect
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from lightning_mirror import MirrorDataModule, Selection, SequenceModel

from .stored.release_runs import FOLDER, RUNS, SEED, linear_problem, outputs, some_decoys

pytestmark = pytest.mark.usefixtures("rough_impacts")
# As shares of the largest value. Rounding grows as training goes on.
LOADED, RESUMED = 0.005, 0.02


def stored(name):
    with np.load(FOLDER / f"{name}.npz") as values:
        return dict(values)


def assert_same_selection(found, file, tolerance):
    expected = Selection.load(FOLDER / file)
    assert list(found.feature_names) == list(expected.feature_names)
    assert found.n_decoys == expected.n_decoys
    for field in ("statistics", "effects"):
        values = getattr(expected, field)
        np.testing.assert_allclose(
            getattr(found, field), values, rtol=0, atol=tolerance * np.abs(values).max()
        )
    assert set(found.names) == set(expected.names)
    assert found.column_mask.tolist() == expected.column_mask.tolist()


def assert_same_copies(data, name):
    """Decoys take their values by rank, so rounding may move a few to the next value."""
    found, expected = some_decoys(data), stored(name)["copies"]
    assert found.shape == expected.shape
    np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=1e-5)
    assert np.mean(np.abs(found - expected)[:, 1:] < 1e-3) > 0.95


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_gives_its_selection_decoys_and_gate(name):
    run = RUNS[name]
    data = run.data(n_decoys=run.n_decoys)
    selection = run.selector().select(run.model(data), data, ckpt_path=FOLDER / f"{name}.ckpt")
    assert data.seed == SEED
    assert_same_copies(data, name)
    np.testing.assert_allclose(data.gate_weights, stored(name)["gate_weights"], atol=1e-6)
    assert_same_selection(selection, f"{name}_selected.json", LOADED)


@pytest.mark.parametrize("name", [name for name in RUNS if RUNS[name].is_resumed])
def test_a_checkpoint_resumes_to_its_result(name):
    run = RUNS[name]
    data = run.data(n_decoys=run.n_decoys)
    selection = run.fit(data, ckpt_path=FOLDER / f"{name}.ckpt")
    assert_same_copies(data, name)
    assert_same_selection(selection, f"{name}_resumed.json", RESUMED)


@pytest.mark.parametrize("name", ["wrap", "arrays", "panel", "paper", "table"])
def test_a_checkpoints_number_of_decoys_wins_over_the_default(name):
    run, path = RUNS[name], FOLDER / f"{name}.ckpt"
    default = inspect.signature(MirrorDataModule.__init__).parameters["n_decoys"].default
    if default not in ("auto", run.n_decoys):
        pytest.skip("the default is a fixed number, and another one")
    data = run.data()
    selection = run.selector().select(run.model(data), data, ckpt_path=path)
    assert_same_copies(data, name)
    assert_same_selection(selection, f"{name}_selected.json", LOADED)
    if name in ("wrap", "arrays"):
        assert_same_selection(run.fit(run.data(), ckpt_path=path), f"{name}_resumed.json", RESUMED)


@pytest.mark.parametrize("name", ["wrap", "arrays"])
def test_a_checkpoint_replaces_decoys_that_were_already_drawn(name):
    """With the checkpoint's own seed, only the recipe tells the two draws apart."""
    run = RUNS[name]
    data = run.data(n_decoys=run.n_decoys, seed=SEED)
    data.mirrored([0])
    run.selector().select(run.model(data), data, ckpt_path=FOLDER / f"{name}.ckpt")
    assert_same_copies(data, name)


@pytest.mark.parametrize("name", ["wrap", "arrays"])
def test_a_checkpoint_that_is_saved_again_keeps_its_decoys(name):
    run = RUNS[name]
    first, second = (run.data(n_decoys=run.n_decoys) for _ in range(2))
    run.selector().select(run.model(first), first, ckpt_path=FOLDER / f"{name}.ckpt")
    second.load_state_dict(first.state_dict())
    assert_same_copies(second, name)


@pytest.mark.parametrize("name", [name for name in RUNS if RUNS[name].model_options is not None])
def test_a_sequence_model_loads_and_predicts_as_it_did(name):
    model = SequenceModel.load_from_checkpoint(FOLDER / f"{name}.ckpt", weights_only=True)
    found = outputs(model, RUNS[name].data())
    np.testing.assert_allclose(found, stored(name)["outputs"], atol=1e-4)


def test_a_pickled_selection_works():
    selection = pickle.loads((FOLDER / "selection.pickle").read_bytes())
    assert selection == Selection.load(FOLDER / "arrays_selected.json")
    assert selection.names
    assert set(selection.names) <= set(selection.at(0.5).names)
    assert selection.names[0] in str(selection)
    assert len(selection.to_frame()) == len(selection.feature_names)
    assert selection.transform(np.ones((2, 3, 10))).shape == (2, 3, selection.column_mask.sum())
    resumed = Selection.load(FOLDER / "arrays_resumed.json")
    assert Selection.combine([selection, resumed]).n_runs == 2
    for file in ("again.json", "again.csv", "again.html"):
        selection.save(file)
    assert Selection.load("again.json") == selection


def test_a_pickled_linear_selector_works():
    estimator = pickle.loads((FOLDER / "linear.pickle").read_bytes())
    X, y = linear_problem()
    assert_same_selection(estimator.selection_, "linear_selected.json", 1e-12)
    kept = list(estimator.get_feature_names_out())
    assert set(kept) == {*estimator.selection_.names, "l"} >= set("abcd")
    np.testing.assert_array_equal(estimator.transform(X), X[kept])
    assert set(clone(estimator).fit(X, y).selection_.names) >= set("abcd")
    assert set(estimator.fit(X, y).selection_.names) >= set("abcd")
