from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_mirror import MirrorWarning
from lightning_mirror.pytorch_lightning import MirrorSelector

from .series import (
    KNOWN,
    PAST,
    QUIET,
    TWO_PROCESSES,
    assert_found,
    assert_same_modules,
    assert_same_selection,
    both_trainings,
    controls,
    delays,
    mirrored,
    no_warnings,
    panel,
    random_state,
    selector,
    silent_on_gate,
    warns_of_gate,
    with_odd_period,
)

darts = pytest.importorskip("darts")
models = pytest.importorskip("darts.models")
likelihoods = pytest.importorskip("darts.utils.likelihood_models")
scaling = pytest.importorskip("darts.dataprocessing.transformers")
pl = pytest.importorskip("pytorch_lightning")


def series(frame, columns, static=None):
    return [
        darts.TimeSeries.from_dataframe(
            part, "time", columns, static_covariates=static and part[static].iloc[:1]
        )
        for _, part in frame.groupby("series")
    ]


def make(callbacks, kind=models.DLinearModel, trainer=QUIET, **options):
    settings = {"input_chunk_length": 4, "output_chunk_length": 2, "batch_size": 64, "n_epochs": 6}
    if kind is models.DLinearModel:
        settings["kernel_size"] = 3
    return kind(
        random_state=0,
        work_dir=".",
        optimizer_kwargs={"lr": 0.03},
        pl_trainer_kwargs={"callbacks": callbacks, **trainer},
        **settings | options,
    )


def fit(model, frame, past=PAST, known=KNOWN, static=None, **options):
    roles = {"past_covariates": past, "future_covariates": known}
    given = {role: series(frame, names) for role, names in roles.items() if names}
    return model.fit(series(frame, ["y"], static), **given, **options)


def arguments(frame, later=None):
    roles = {"series": ["y"], "past_covariates": PAST, "future_covariates": KNOWN}
    given = {role: series(frame, names) for role, names in roles.items()}
    if later is not None:
        given |= {f"val_{role}": series(later, names) for role, names in roles.items()}
    return given


class Batches(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.seen.append(batch)


def test_the_fit_is_untouched_and_the_saved_model_gives_the_same_selection():
    frame = panel((420,))
    chosen, given, fits = selector(), arguments(frame[:300], frame[300:]), []
    options = {
        "hidden_size": 16,
        "dropout": 0.2,
        "add_encoders": {"position": {"past": ["relative"]}, "transformer": scaling.Scaler()},
    }
    for callbacks in ([], [chosen]):
        pl.seed_everything(0)
        with no_warnings():
            model = make(callbacks, models.TiDEModel, **options).fit(**given)
        fits.append((model.model, model.trainer.callback_metrics, random_state()))
    assert_same_modules(fits[0][0], fits[1][0])
    assert fits[0][1:] == fits[1][1:]
    selection = chosen.selection
    assert_found(selection, "rain", "price")
    assert "model" in selection.found_by["price"]
    assert (delays(selection, "rain"), delays(selection, "price")) == ([(2, 2)], [(0, 0)])

    with no_warnings():
        model.save("model.pt")
        loaded = models.TiDEModel.load("model.pt")
        assert_same_selection(selector().select(loaded, **given), selection)
        scores = {**arguments(panel()), "start": 290, "retrain": False}
        assert loaded.backtest(**scores) == model.backtest(**scores)
    assert b"lightning_mirror" not in Path("model.pt").read_bytes()
    plain = make([], n_epochs=1).fit(**given)
    for one, cause in ((model, "windows"), (plain, "3 columns of past_covariates.*got 0")):
        with pytest.raises(ValueError, match=f"{cause}.*that fit was given"):
            selector().select(one, given["series"], future_covariates=given["future_covariates"])


def test_mirrored_training_selects_past_and_future_covariates_by_name():
    chosen = mirrored()
    with silent_on_gate():
        make([chosen]).fit(**arguments(panel(), panel((80,), seed=1)))
    assert_found(chosen.selection, "rain", "price")
    assert chosen.selection.feature_names == PAST + KNOWN
    assert controls(chosen.selection) == {"y"}
    assert chosen.selection.diagnostics.skill > 0.5


@both_trainings
def test_rows_of_weight_0_bring_in_no_driver(training):
    chosen, frame = selector(training=training), with_odd_period(panel())
    fit(make([chosen], n_epochs=2), frame, sample_weight=series(frame, ["weight"]))
    assert set(chosen.selection.names) == {"rain", "price"}


def test_a_component_that_the_loss_ignores_brings_in_no_driver():
    class FirstOnly(torch.nn.Module):
        def forward(self, forecast, target):
            return (forecast - target)[..., 0].square().mean()

    chosen, frame = selector(), panel().assign(z=lambda frame: 3 * frame["offer"] + frame["size"])
    frame["z"] += np.random.default_rng(1).normal(size=300).astype(np.float32)
    model = make([chosen], n_epochs=1, loss_fn=FirstOnly())
    model.fit(**arguments(frame) | {"series": series(frame, ["y", "z"])})
    assert set(chosen.selection.names) == {"rain", "price"}
    assert "val_series" in " ".join(chosen.selection.alerts)


def test_lags_count_the_steps_of_an_output_shift_in_the_datas_own_time():
    chosen, frame = selector(), panel()
    frame["y"] += np.roll(frame["wind"], 5) - np.roll(frame["rain"], 2)
    frame["time"] = pd.date_range("2024-01-01", periods=300, freq="h")
    fit(make([chosen], n_epochs=1, output_chunk_shift=3), frame)
    selection = chosen.selection
    assert (delays(selection, "wind"), delays(selection, "price")) == ([(5, 5)], [(0, 0)])
    assert selection.question["step_size"] == [1, "hour"]
    assert "5 hours before" in str(selection)


@both_trainings
def test_a_backtest_that_retrains_from_its_first_window_keeps_each_result(training):
    chosen, given = selector(training=training), arguments(panel((260,)))
    options = {"forecast_horizon": 2, "stride": 120, "retrain": True}
    forecasts = make([chosen], n_epochs=2).historical_forecasts(**given, **options)
    assert [one.settings["rows"] for one in chosen.selections] == [121, 241]
    assert_found(chosen.selection, "rain", "price")
    if training == "untouched":
        assert forecasts == make([], n_epochs=2).historical_forecasts(**given, **options)


def test_checkpoints_of_an_untouched_fit_load_and_resume_with_no_warning():
    given, chosen = arguments(panel(), panel((120,), seed=1)), selector()
    with no_warnings():
        model = make([chosen], n_epochs=2, save_checkpoints=True, model_name="run").fit(**given)
        fresh = make([])
        fresh.load_weights_from_checkpoint("run", ".", best=False)
        assert_same_selection(selector().select(fresh, **given), chosen.selection)
        resumed = type(model).load_from_checkpoint("run", ".", best=False).fit(**given, epochs=3)
    assert resumed.epochs_trained == 3


def test_a_pretrained_model_of_doubles_with_embedded_static_categories(monkeypatch):
    frame = panel([20] * 12).astype(dict.fromkeys([*PAST, *KNOWN, "y", "size"], float))
    frame["region"] = frame["series"].factorize()[0] % 3.0
    given = arguments(frame) | {"series": series(frame, ["y"], ["size", "region"])}
    sizes = {
        "hidden_size": 4,
        "num_attention_heads": 1,
        "categorical_embedding_sizes": {"region": 3},
    }
    model = make([], models.TFTModel, n_epochs=1, **sizes).fit(**given)
    monkeypatch.setattr(models.TFTModel, "_requires_training", False)
    selection = selector().select(model, **given)
    assert_found(selection, "rain", "price")
    assert selection.feature_names[-2:] == ["size", "region"]


def test_a_mirrored_fit_that_leaves_checkpoints_warns_of_them():
    with pytest.warns(MirrorWarning, match="loaded from its checkpoints"):
        fit(make([mirrored()], n_epochs=1, save_checkpoints=True), panel((80,)))


def test_a_null_covariate_is_gated_in_both_tensors_and_the_target_in_neither():
    batches, frame = Batches(), panel()
    fit(make([mirrored(), batches], n_epochs=1), frame)
    batch = batches.seen[0]
    for part in (batch.historic_future_covariates, batch.future_covariates):
        assert part[:, :, KNOWN.index("offer")].std() < 0.5
    assert np.isin(batch.past_target.detach(), frame["y"]).all()


def test_a_panel_counts_each_window_once_and_tests_its_static_covariates():
    chosen, lengths = mirrored(), [12, 20] * 20
    frame = panel(lengths, static_effect=1.0)
    fit(make([chosen], n_epochs=3), frame, static=["size", "age"])
    design = chosen.mirroring.run.design
    assert np.bincount(design.series).tolist() == [length - 5 for length in lengths]
    first = design.windows[design.rows[:7], 0, design.columns.index("y")]
    np.testing.assert_array_equal(first, frame["y"][:7])
    assert_found(chosen.selection, "rain", "price", "size")
    assert chosen.selection.feature_names[-2:] == ["size", "age"]


@pytest.mark.parametrize("name", ["QuantileRegression", "GaussianLikelihood", "CauchyLikelihood"])
def test_a_likelihood_is_explained_by_its_point_forecast(name):
    chosen = selector()
    model = make([chosen], likelihood=getattr(likelihoods, name)(), n_epochs=10)
    fit(model, panel())
    assert_found(chosen.selection, "rain", "price")
    assert not chosen.selection.diagnostics.warnings


@pytest.mark.parametrize(
    ("kind", "options", "roles", "driver"),
    [
        (models.TCNModel, {"num_filters": 8}, {"known": []}, "rain"),
        (models.RNNModel, {"training_length": 5, "output_chunk_length": 1}, {"past": []}, "price"),
    ],
)
@both_trainings
def test_a_model_trained_on_every_position_selects(kind, options, roles, driver, training):
    chosen = selector(training=training)
    model = fit(make([chosen], kind, **options), panel(), **roles)
    assert_found(chosen.selection, driver)
    assert not model.model._forward_hooks
    assert delays(chosen.selection, driver) == [{"rain": (2, 2), "price": (0, 0)}[driver]]


def test_unnamed_doubles_with_encoders_and_instance_norm():
    chosen, frame = MirrorSelector(filename=None, verbose=False, n_draws=2), panel()
    y, X = (darts.TimeSeries.from_values(frame[c].to_numpy(float)) for c in (["y"], PAST))
    encoders = {"position": {"past": ["relative"]}}
    model = make([chosen], add_encoders=encoders, use_reversible_instance_norm=True)
    model.fit(y, past_covariates=X)
    assert_found(chosen.selection, "0")
    assert controls(chosen.selection) == {"0 (past_target)", "darts_enc_pc_pos_relative"}
    assert torch.get_default_dtype() == torch.float32


def test_a_data_set_of_the_users_own_is_named_by_position():
    class Own(darts.utils.data.TorchTrainingDataset):
        rows = darts.utils.data.SequentialTorchTrainingDataset(
            series(panel(), ["y"]), series(panel(), PAST), None, 4, 2
        )

        def __len__(self):
            return len(self.rows)

        def __getitem__(self, index):
            return self.rows[index]

    chosen = selector()
    make([chosen]).fit_from_dataset(Own())
    assert_found(chosen.selection, "past_covariates[0]")


def test_the_users_controls_and_groups_are_kept():
    chosen = selector(controls=["price"], groups={"rain": "weather", "wind": "weather"})
    fit(make([chosen]), panel())
    assert_found(chosen.selection, "weather")
    assert controls(chosen.selection) == {"y", "price"}


def test_after_mirrored_training_predicting_saving_and_loading_warn():
    model = fit(make([mirrored()], n_epochs=1), panel())
    with warns_of_gate():
        before = model.predict(1, series=series(panel()[:50], ["y"]), **_covariates())
    with warns_of_gate():
        model.save("model.pt")
    loaded = models.DLinearModel.load("model.pt")
    with warns_of_gate():
        after = loaded.predict(1, series=series(panel()[:50], ["y"]), **_covariates())
    assert after == before
    loaded.save("again.pt")


def _covariates():
    return {"past_covariates": series(panel(), PAST), "future_covariates": series(panel(), KNOWN)}


@both_trainings
def test_two_processes_report_to_the_users_selector(training):
    chosen = selector(training=training)
    fit(make([chosen], trainer=QUIET | TWO_PROCESSES), panel())
    assert_found(chosen.selection, "rain", "price")


def test_what_cannot_be_selected_is_refused():
    with pytest.raises(ValueError, match="no covariates"):
        fit(make([selector()]), panel(), past=[], known=[])
    with pytest.raises(ValueError, match="Leave out 'feature_names'"):
        fit(make([selector(feature_names=["a"])]), panel())


def test_a_private_name_that_has_gone_names_the_release_tried(monkeypatch):
    monkeypatch.delattr(likelihoods.GaussianLikelihood, "_distr_from_params")
    monkeypatch.delattr(likelihoods.GaussianLikelihood.__base__, "_distr_from_params")
    with pytest.raises(Exception, match=r"_distr_from_params.*darts==0\.48\.1"):
        fit(make([selector()], likelihood=likelihoods.GaussianLikelihood()), panel())


def test_a_release_that_was_not_tried_is_named(monkeypatch):
    monkeypatch.setattr("lightning_mirror.integrations.darts.DartsSource.tried", "0.4.0")
    with pytest.warns(MirrorWarning, match=r"tested with darts 0\.4\.x.*darts==0\.4\.\*"):
        fit(make([selector()], n_epochs=1), panel((80,)))
