from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_mirror import MirrorWarning
from lightning_mirror.plugin.sources.contents import InputOptions
from lightning_mirror.plugin.sources.registry import source_for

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

library = pytest.importorskip("neuralforecast")
models = pytest.importorskip("neuralforecast.models")
losses = pytest.importorskip("neuralforecast.losses.pytorch")
pl = pytest.importorskip("pytorch_lightning")

SIZES = {
    models.MLP: {"hidden_size": 16, "num_layers": 1},
    models.LSTM: {"encoder_hidden_size": 16, "encoder_n_layers": 1, "decoder_hidden_size": 16},
    models.DeepAR: {"lstm_hidden_size": 16, "lstm_n_layers": 1, "trajectory_samples": 4},
}


COLUMNS = {"id_col": "series", "time_col": "time"}


def make(callbacks, kind=models.MLP, static=(), **options):
    settings = {"hist_exog_list": PAST, "futr_exog_list": KNOWN, "stat_exog_list": list(static)}
    settings |= {"h": 2, "input_size": 4, "max_steps": 40, "val_check_steps": 20}
    settings |= {"windows_batch_size": 128, "learning_rate": 0.02, **SIZES.get(kind, {})}
    return kind(callbacks=callbacks, **QUIET | settings | options)


def frames(frame, model):
    names, static = [*model.hist_exog_list, *model.futr_exog_list], model.stat_exog_list
    names += [name for name in ("available_mask", "sample_weight") if name in frame]
    return {
        "df": frame[["series", "time", "y", *names]],
        "static_df": frame.groupby("series")[static].first().reset_index() if static else None,
    }


def fit(callbacks, frame, kind=models.MLP, static=(), val_size=0, scaler=None, **options):
    model = make(callbacks, kind, static, **options)
    forecaster = library.NeuralForecast([model], freq=1, local_scaler_type=scaler)
    forecaster.fit(**frames(frame, model), val_size=val_size, **COLUMNS)
    return forecaster


class Windows(pl.Callback):
    """Notes what the network gets, in a list that the library's copy of it shares."""

    def __init__(self):
        self.seen = []

    def __deepcopy__(self, memo):
        return self

    def on_train_batch_start(self, trainer, module, *_):
        self.hook = module.register_forward_pre_hook(lambda _, given: self.seen.append(given[0]))

    def on_before_backward(self, *_):
        self.hook.remove()


def test_the_fit_is_untouched_and_the_saved_forecaster_gives_the_same_selection():
    chosen, frame, fits = selector(), panel([250, 200]), []
    options = {"val_size": 60, "scaler": "standard", "scaler_type": "robust", "input_size": 12}
    options |= {"kind": models.NHITS, "mlp_units": 3 * [[16, 16]], "dropout_prob_theta": 0.1}
    for callbacks in ([], [chosen]):
        with no_warnings():
            forecaster = fit(callbacks, frame, **options)
        (model,) = forecaster.models
        fits.append((model, model.train_trajectories, model.metrics, random_state()))
    assert_same_modules(fits[0][0], fits[1][0])
    assert fits[0][1:] == fits[1][1:]
    selection = chosen.selection
    assert_found(selection, "rain", "price")
    assert "model" in selection.found_by["price"]
    assert (delays(selection, "rain"), delays(selection, "price")) == ([(2, 2)], [(0, 0)])

    with no_warnings():
        assert_same_selection(selector().select(forecaster), selection)
        forecaster.save("saved", save_dataset=False)
        loaded = library.NeuralForecast.load("saved")
        again = selector().select(loaded, df=frames(frame, model)["df"], val_size=60)
    assert_same_selection(again, selection)


@pytest.mark.parametrize(
    "options",
    [
        {"scaler_type": "robust", "start_padding_enabled": True},
        {"scaler_type": "revin", "static": ["size"]},
        {"kind": models.LSTM, "recurrent": True, "h_train": 2},
        {"kind": models.TSMixerx, "n_series": 3, "ff_dim": 8, "n_block": 1, "static": ["size"]},
    ],
)
def test_an_untouched_model_is_called_as_the_library_calls_it(options):
    """On the last window of each series, against the library's own prediction."""
    frame = panel([60, 40, 30], code_effect=1.0)
    frame["available_mask"] = (frame["time"] % 11 != 3).astype(float)
    codes = {"cat_exog_list": ["kind"], "categorical_cardinalities": {"kind": 3}}
    options = {"futr_exog_list": [*KNOWN, "kind"], "max_steps": 4, **codes, **options}
    forecaster = fit([], frame, val_size=2, **options)
    source = source_for(forecaster)
    module, data = source.trained(forecaster)
    source = source(data, InputOptions())
    source.module, source.is_mirrored = module.eval(), False
    batch = source.splits[source.held_out()].read(torch.arange(3))
    ours = source.forecast(module, batch).detach().numpy()

    given, future = frames(frame, module), frame.groupby("series").tail(2)
    given["df"] = given["df"].drop(future.index)
    theirs = forecaster.predict(**given, futr_df=future[["series", "time", *KNOWN, "kind"]])
    n_steps = 1 if module.RECURRENT else 2  # Later steps are fed the model's own forecasts.
    theirs = theirs[repr(module)].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(ours[:, :n_steps], theirs[:, :n_steps], atol=1e-4)


@both_trainings
@pytest.mark.parametrize("column", ["sample_weight", "available_mask"])
def test_rows_that_the_loss_ignores_bring_in_no_driver(training, column):
    chosen = selector(training=training)
    fit([chosen], with_odd_period(panel()).rename(columns={"weight": column}))
    assert set(chosen.selection.names) == {"rain", "price"}


@pytest.mark.parametrize(("weights", "drivers"), [([1, 0], {"price", "rain"}), ([0, 1], {"price"})])
def test_a_step_of_horizon_weight_0_brings_in_no_driver(weights, drivers):
    chosen, frame = selector(), panel()
    # The past of rain tells of the first step alone, and no part of the target's own past of it.
    frame["y"] += np.roll(frame["rain"], 1) - np.roll(frame["rain"], 2)
    fit([chosen], frame, loss=losses.MAE(horizon_weight=np.array(weights, float)), max_steps=4)
    assert set(chosen.selection.names) == drivers
    assert "val_size" in " ".join(chosen.selection.alerts)


def test_validation_steps_that_an_earlier_fit_trained_on_do_not_test_the_model():
    chosen, frame = selector(), panel()
    forecaster = fit([chosen], frame, max_steps=4)
    forecaster.fit(val_size=100)
    trained = selector().select(fit([], frame, max_steps=4), val_size=100)
    for selection in (chosen.selection, trained):
        assert selection.p_values is None
        assert "already trained on 100 of the 100" in " ".join(selection.notes)


@both_trainings
def test_refits_and_conformal_intervals_keep_the_fdr(training):
    chosen = selector(training=training)
    model = make([chosen])
    forecaster = library.NeuralForecast([model], freq=1)
    options = {"n_windows": 2, "step_size": 20, "val_size": 60, "refit": True, "level": [80]}
    options["prediction_intervals"] = library.utils.PredictionIntervals(n_windows=2)
    with no_warnings() if training == "untouched" else warns_of_gate():
        forecaster.cross_validation(**frames(panel(), model), **options, **COLUMNS)
    assert len(chosen.selections) == 4
    for selection in chosen.selections:
        assert_found(selection, "rain", "price")
        assert not selection.diagnostics.warnings


def test_one_selector_keeps_the_result_of_each_model_and_select_takes_an_alias():
    chosen = selector()
    past = make([chosen], futr_exog_list=[], alias="past", max_steps=4)
    forecaster = library.NeuralForecast([past, make([chosen], hist_exog_list=[], max_steps=4)], 1)
    forecaster.fit(panel()[["series", "time", "y", *PAST, *KNOWN]], **COLUMNS)
    assert [one.names[0] for one in chosen.selections] == ["rain", "price"]
    assert selector().select(forecaster, alias="past").feature_names == PAST
    with pytest.raises(ValueError, match="'past', 'MLP' with alias="):
        selector().select(forecaster)
    with pytest.raises(TypeError, match="leave out the options of mirrored training"):
        mirrored().select(forecaster, alias="past")


@both_trainings
def test_a_fit_may_write_checkpoints_and_logs(training):
    chosen, saving = (
        selector(training=training),
        pl.callbacks.ModelCheckpoint(monitor="ptl/val_loss"),
    )
    fit([saving, chosen], panel(), val_size=40, enable_checkpointing=True, logger=True)
    assert_found(chosen.selection, "rain", "price")
    (path,) = Path().rglob("*.ckpt")
    assert models.MLP.load_from_checkpoint(path, weights_only=False).hist_exog_list == PAST
    assert (b"lightning_mirror.plugin" in path.read_bytes()) == (training == "mirrored")


def test_a_tide_that_cancels_its_covariates_is_named():
    chosen = selector()
    with pytest.warns(MirrorWarning, match="Set layernorm=False"):
        fit([chosen], panel(), models.TiDE, hidden_size=8, max_steps=4)
    assert_found(chosen.selection, "rain", "price")


@both_trainings
def test_timexer_which_changes_its_input_in_place(training):
    chosen, sizes = selector(training=training), {"hidden_size": 8, "d_ff": 8, "n_heads": 2}
    options = {"n_series": 1, "patch_len": 2, "futr_exog_list": [], "max_steps": 10, "e_layers": 1}
    fit([chosen], panel(), models.TimeXer, **sizes, **options)
    assert_found(chosen.selection, "rain")


@pytest.mark.parametrize("scaler", ["robust", "revin"])
def test_the_users_own_selector_has_the_selection_and_no_scaler_undoes_the_gate(scaler):
    chosen, windows = mirrored(), Windows()
    with silent_on_gate():
        forecaster = fit([chosen, windows], panel(), val_size=60, input_size=12, scaler_type=scaler)
    assert_found(chosen.selection, "rain", "price")
    assert controls(chosen.selection) == {"y"}
    assert chosen.selection.diagnostics.skill > 0.1
    rain, _, noise = windows.seen[0]["hist_exog"].std(dim=(0, 1))
    assert noise < 0.5 < rain
    assert not [name for name in vars(forecaster.models[0]) if name.endswith("_windows")]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start_padding_enabled": True, "step_size": 3},
        {"kind": models.LSTM, "recurrent": True, "scaler_type": "identity", "h": 3},
        {"kind": models.LSTM, "recurrent": True, "scaler_type": "identity", "h_train": 3},
    ],
)
def test_controls_reach_the_network_as_they_do_without_the_selector(options):
    """So every window that the library draws is matched to its own row."""
    frame = panel([100, 35, 12, 60])
    frame["available_mask"] = (frame["time"] % 11 != 7).astype(float)
    frame["sample_weight"] = 1.0 + frame["time"] % 2
    plain, gated = Windows(), Windows()
    options = {"max_steps": 1, "val_check_steps": 1, "val_size": 6, **options}
    options |= {"windows_batch_size": None, "inference_windows_batch_size": 16, "batch_size": 4}
    fit([plain], frame, **options)
    fit([mirrored(controls=["rain", "wind", "price"]), gated], frame, **options)

    def rows(windows):
        (seen,) = windows.seen
        parts = seen["insample_y"], seen["hist_exog"][..., :2], seen["futr_exog"][..., :1]
        return sorted(torch.cat([part.flatten(1) for part in parts], dim=1).tolist())

    assert rows(gated) == rows(plain)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": losses.MQLoss()},
        {"loss": losses.GMM(n_components=2), "scaler_type": "standard"},
        {"loss": losses.DistributionLoss("ISQF")},
        {"kind": models.DeepAR, "max_steps": 60},
    ],
)
def test_quantiles_and_distributions_are_explained_by_their_point_forecast(options):
    chosen = selector()
    fit([chosen], panel(), **options)
    assert_found(chosen.selection, "rain", "price")
    assert not chosen.selection.diagnostics.warnings


@both_trainings
def test_categories_and_static_covariates_of_a_panel_are_tested(training):
    chosen = selector(training=training)
    frame = panel([12, 20] * 20, code_effect=2.0, static_effect=1.0)
    frame["hour"] = np.float32(frame["time"] % 4)
    fit(
        [chosen],
        frame,
        static=["size", "age"],
        futr_exog_list=[*KNOWN, "kind", "colour", "hour"],
        cat_exog_list=["kind", "colour"],
        categorical_cardinalities={"kind": 3, "colour": 3},
    )
    assert {"rain", "price", "kind", "size"} <= set(chosen.selection.names)
    assert {"size", "age", "colour"} <= set(chosen.selection.feature_names)
    assert controls(chosen.selection) == {"y", "hour"}


def test_after_mirrored_training_predicting_and_saving_warn():
    forecaster = fit([mirrored()], panel(), futr_exog_list=[], max_steps=2, val_check_steps=2)
    with warns_of_gate():
        before = forecaster.predict()
    with warns_of_gate():
        forecaster.save("saved")
    assert library.NeuralForecast.load("saved").predict().equals(before)


@both_trainings
def test_two_processes_report_to_the_users_selector(training):
    chosen = selector(training=training)
    fit([chosen], panel([150, 150]), **TWO_PROCESSES)
    assert_found(chosen.selection, "rain", "price")


def test_a_multivariate_model_of_several_series_has_its_say():
    chosen, sizes = selector(), {"hidden_size": 32, "num_layers": 1, "max_steps": 80}
    fit([chosen], panel([300, 300]), models.MLPMultivariate, val_size=80, n_series=2, **sizes)
    assert_found(chosen.selection, "rain", "price")
    assert "model" in chosen.selection.found_by["price"]


def test_mirrored_training_of_a_multivariate_model_takes_a_single_series():
    chosen = mirrored()
    fit([chosen], panel(), models.TSMixerx, ["size"], 40, n_series=1, ff_dim=8, n_block=1)
    assert_found(chosen.selection, "rain", "price")
    with pytest.raises(ValueError, match="all series in one window"):
        fit([mirrored()], panel([80, 80]), models.MLPMultivariate, n_series=2, hidden_size=4)


def test_windows_that_are_cut_otherwise_name_the_release_tried():
    class Shifted(models.MLP):
        def _create_windows(self, batch, step):
            return super()._create_windows(batch | {"temporal": batch["temporal"][..., 1:]}, step)

    with pytest.raises(Exception, match=r"cuts its windows.*neuralforecast==3\.3\.0"):
        fit([mirrored()], panel(), Shifted, hidden_size=4)
