"""From arrays to a selection, with the package's own model."""

import random

import numpy as np
import pytest
import torch

from lightning_mirror import (
    MirrorDataModule,
    MirrorSelector,
    MirrorWarning,
    SequenceModel,
    check_fdr,
    select_features,
)
from lightning_mirror.models.shortcuts import count_directions
from lightning_mirror.plugin.sources.arrays import chronological_split
from lightning_mirror.simulate import even_design

from .helpers import (
    assert_finds_the_drivers,
    easy_data,
    easy_problem,
    fitted,
    trainer,
)

pytestmark = pytest.mark.usefixtures("rough_impacts")


# The task only changes the head and the loss, which all backbones share.
@pytest.mark.parametrize(
    ("backbone", "n_classes"), [("gru", 0), ("gru", 3), ("lstm", 2), ("transformer", 0), ("mlp", 3)]
)
def test_each_backbone_and_task(backbone, n_classes):
    X, y = easy_problem(n=600)
    if n_classes:
        y = np.array(["low", "mid", "top"])[np.digitize(y, [-1, 1][: n_classes - 1])]
    selection = select_features(X, y, model=backbone, fdr=0.2, max_epochs=5, n_draws=2)
    assert_finds_the_drivers(selection)
    assert selection.diagnostics.skill > 0.2


@pytest.mark.parametrize("statistic", ["pointwise", "mean"])
def test_the_papers_recipe(statistic):
    data = easy_data(mirror="paper", gate=False)
    assert (data.n_features, data.n_channels) == (12, 24)
    selection = fitted(data, statistic=statistic)[0].selection
    assert_finds_the_drivers(selection)
    assert selection.convergence[0][0] == 0


def test_effects_are_signed_and_by_lag():
    X, y = easy_problem(n=800)
    effects = select_features(X, y - 2 * X[:, 0, 7], max_epochs=12).effects
    assert effects[0, -1] > 0.2
    assert effects[7, 0] < -0.4
    assert np.abs(effects[0, :-1]).max() < 0.08


def test_even_effects_are_found_by_default_and_missed_by_the_mean():
    X, y, truth = even_design(seed=2000)
    data = MirrorDataModule(X, y)
    selector, model = fitted(data, trainer_options={"max_epochs": 10}, fdr=0.1)
    assert selector.selection.mask[truth].mean() >= 0.9
    by_mean = MirrorSelector(statistic="mean", n_draws=2).select(model, data).statistics
    assert np.median(by_mean[truth]) < 0.2 * np.median(selector.selection.statistics[truth])


def test_several_decoys_find_a_few_drivers():
    X, _ = easy_problem(n=600, p=15)
    y = X[:, -1, :3].sum(axis=1) + np.random.default_rng(1).standard_normal(600)
    assert "n_decoys" in str(select_features(X, y, n_decoys=1, max_epochs=1))
    assert select_features(X, y, max_epochs=1).mask[:3].all()


def test_noise_is_flagged_as_unpredictable(rng):
    with pytest.warns(MirrorWarning, match="does not beat a constant"):
        selection = select_features(rng.standard_normal((500, 2, 20)), rng.standard_normal(500))
    assert selection.names == []


def test_a_seed_fixes_the_selection_and_global_state_is_untouched():
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    short = {"max_epochs": 1}
    first, again, other = (fitted(easy_data(seed=s), None, short)[0].selection for s in (3, 3, 4))
    assert first == again
    assert not np.allclose(first.statistics, other.statistics)
    options = short | {"model": "mlp", "model_options": {"dropout": 0.3}, "n_draws": 1}
    first, again = (select_features(*easy_problem(200, 6), **options) for _ in range(2))
    assert first == again
    assert torch.equal(states[0], torch.get_rng_state())
    np.testing.assert_array_equal(states[1], np.random.get_state()[1])
    assert states[2] == random.getstate()


@pytest.mark.parametrize("gate", [True, False])
def test_groups_and_controls(gate):
    X, y = easy_problem(n=600)
    groups = ["pair", "pair", *"cdefghijkl"]
    selection = select_features(
        X, y, groups=groups, controls=[5], gate=gate, fdr=0.25, max_epochs=8
    )
    assert selection.feature_names == ["pair", *"cdeghijkl"]
    assert selection.names[0] == "pair"
    assert selection.column_mask[:6].all()


def test_runs_are_combined_on_one_fit():
    selection = select_features(*easy_problem(), n_runs=3, fdr=0.2, max_epochs=2, n_draws=1)
    assert selection.n_runs == 3
    assert_finds_the_drivers(selection)
    assert (selection.frequency[:6] == 1).all()


def test_check_fdr_scores_planted_signals():
    result = check_fdr(easy_problem(n=600, p=18)[0], fdr=0.2, n_trials=3, max_epochs=2)
    assert (result.n_true, len(result.powers)) == (6, 3)
    assert result.power > 0.6
    assert f"FDR {result.fdr:.3f}" in str(result)


def test_column_types_flat_inputs_and_several_targets():
    X = easy_problem(n=600, m=1)[0][:, 0]
    X[:, 0], X[:, 1] = X[:, 0] > 0, np.round(3 * X[:, 1])
    scaled = X[:, :6] / X[:, :6].std(axis=0)
    y = np.column_stack([scaled[:, :3].sum(axis=1), scaled[:, 3:].sum(axis=1)])
    X[:, 2] = 1e9 + X[:, 2] * 1e-3
    assert_finds_the_drivers(select_features(torch.as_tensor(X), y, fdr=0.2, max_epochs=4))
    counts = np.round(2 * easy_problem()[0]).astype(np.int8)
    selection = select_features(counts, counts[:, -1, :6].sum(axis=1), fdr=0.2, max_epochs=3)
    assert_finds_the_drivers(selection)


def test_constant_and_duplicated_columns_are_named_and_skipped():
    X, y = easy_problem()
    X[:, :, 10], X[:, :, 11] = 4.0, 32 - 1.8 * X[:, :, 0]
    with pytest.warns(MirrorWarning) as caught:
        selection = select_features(X, y, fdr=0.2, max_epochs=3)
    assert "'x10'" in str(caught[0].message)
    assert "'x11' duplicates 'x0'" in selection.notes[1]
    assert_finds_the_drivers(selection)
    assert (selection.statistics[10:] == 0).all()


def with_value(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"X": with_value(X, (5, 1, 3), np.nan)}, "NaN.*'x3'.*row 5"),
        (lambda X, y: {"X": with_value(X, (0, 0, 4), np.inf)}, "infinite.*'x4'"),
        (lambda X, y: {"y": with_value(y, 9, np.nan)}, "target.*NaN.*row 9"),
        (lambda X, y: {"y": y[:-1]}, "400 rows, but y has 399"),
        (lambda X, y: {"X": X[:20], "y": y[:20]}, "Too few rows"),
        (lambda X, y: {"y": 0 * y}, "constant"),
        (lambda X, y: {"controls": ["x33"]}, "'x33' is not a column. Did you mean 'x3'"),
        (lambda X, y: {"feature_names": ["a"]}, "1 names, but X has 12"),
        (lambda X, y: {"groups": [1, 2]}, "2 labels"),
        (lambda X, y: {"X": [[1.0, 2.0], [1.0]]}, "ragged"),
        (lambda X, y: {"mirror": "cracked"}, "'matched', 'paper'"),
        (lambda X, y: {"n_decoys": 2, "gate": False}, "needs the gate"),
        (lambda X, y: {"X": np.broadcast_to(0.0, (400, 100, 600))}, "past the limit.*GB"),
    ],
)
def test_bad_input_is_refused_on_construction(change, message):
    X, y = easy_problem()
    with pytest.raises(ValueError, match=message):
        MirrorDataModule(**{"X": X, "y": y} | change(X, y))


@pytest.mark.parametrize(
    ("model", "gate", "message"),
    [
        ({"n_features": 24}, True, "width is 24, but the data's is 12"),
        ({"n_features": 12}, False, "n_channels"),
        ({"n_features": 12, "task": "classification"}, True, "task=data.task"),
    ],
)
def test_a_mismatched_model_is_refused_before_the_mirrors_are_built(model, gate, message):
    data = easy_data(gate=gate)
    with pytest.raises(ValueError, match=message):
        fitted(data, SequenceModel(**model))
    assert data.mirroring.run.mirror is None


@pytest.mark.parametrize("lr", [30.0, 1e30])
def test_a_diverged_model_gives_an_error_and_no_selection(lr):
    selector = MirrorSelector()
    with pytest.raises(RuntimeError, match="diverged"):
        trainer(selector).fit(SequenceModel(12, lr=lr, weight_decay=0), datamodule=easy_data())
    assert selector.selection is None


def test_validation_rows_come_last_after_a_gap():
    split = chronological_split(np.zeros(200, int), 0.1, 5)
    assert (split["train"][-1], split["val"][0], split["val"][-1]) == (174, 180, 199)
    assert list(chronological_split(np.zeros(200, int), 0, 5)) == ["train"]
    short = np.repeat(np.arange(50), 8)
    assert set(short[chronological_split(short, 0.1, 5)["val"]]) == set(range(45, 50))


def test_metrics_are_logged_and_the_mlp_reloads(tmp_path):
    data, model, run = (
        easy_data(),
        SequenceModel(12, "mlp"),
        trainer(MirrorSelector(), max_epochs=4),
    )
    run.fit(model, datamodule=data)
    assert run.callback_metrics["val_mse"] < 0.5
    run.save_checkpoint(tmp_path / "m.ckpt")
    loaded = SequenceModel.load_from_checkpoint(tmp_path / "m.ckpt", weights_only=True)
    inputs = data.mirrored()[:5, 0]
    torch.testing.assert_close(loaded.eval()(inputs), model.eval()(inputs))


@pytest.mark.parametrize("shape", [(50, 1), (60, 30, 2), (70, 2, 90)])
@pytest.mark.parametrize("mirror", ["matched", "paper"])
def test_the_smallest_and_oddest_shapes(rng, shape, mirror):
    X = rng.standard_normal(shape)
    selection = select_features(X, X.reshape(len(X), -1)[:, -1], mirror=mirror, max_epochs=2)
    assert selection.statistics.shape == shape[-1:]
    assert selection.statistics[-1] != 0


def test_unrelated_features_get_stiffer_curves_than_correlated_ones(rng):
    unrelated = rng.standard_normal((1000, 2, 20))
    alike = unrelated[:, :, :1] + 0.2 * unrelated
    freedoms = []
    for X, directions in ((unrelated, 20), (alike, 1)):
        data = MirrorDataModule(X, X[:, -1, 0], n_decoys=1)
        assert count_directions(data.mirroring.run.design) == pytest.approx(directions, rel=0.1)
        model = fitted(data, trainer_options={"max_epochs": 1})[1]
        freedoms.append(float(model.shortcuts.freedom[1]))
        model.shortcuts.set_freedom(10, 20)
        assert model.shortcuts.freedom[1] == freedoms[-1], "a trained model must not change"
    assert freedoms[0] < 0.3 < freedoms[1]
