import numpy as np
import pytest
import torch

from .series import (
    KNOWN,
    PAST,
    QUIET,
    TWO_PROCESSES,
    assert_found,
    controls,
    panel,
    selector,
    silent_on_gate,
    warns_of_gate,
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


def fit(callbacks, frame, kind=models.MLP, static=(), val_size=0, **options):
    settings = {"hist_exog_list": PAST, "futr_exog_list": KNOWN, "stat_exog_list": list(static)}
    settings |= {"h": 2, "input_size": 4, "max_steps": 40, "val_check_steps": 20}
    settings |= {"windows_batch_size": 128, "learning_rate": 0.02, **SIZES.get(kind, {})}
    settings |= options
    forecaster = library.NeuralForecast([kind(callbacks=callbacks, **QUIET | settings)], freq=1)
    names = [*settings["hist_exog_list"], *settings["futr_exog_list"]]
    names += [name for name in ("available_mask", "sample_weight") if name in frame]
    forecaster.fit(
        frame[["series", "time", "y", *names]],
        static_df=frame.groupby("series")[list(static)].first().reset_index() if static else None,
        val_size=val_size,
        id_col="series",
        time_col="time",
    )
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


@pytest.mark.parametrize("scaler", ["identity", "robust", "revin"])
def test_the_users_own_selector_has_the_selection_and_no_scaler_undoes_the_gate(scaler):
    chosen, windows = selector(), Windows()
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
    plain, mirrored = Windows(), Windows()
    options = {"max_steps": 1, "val_check_steps": 1, "val_size": 6, **options}
    options |= {"windows_batch_size": None, "inference_windows_batch_size": 16, "batch_size": 4}
    fit([plain], frame, **options)
    fit([selector(controls=["rain", "wind", "price"]), mirrored], frame, **options)

    def rows(windows):
        (seen,) = windows.seen
        parts = seen["insample_y"], seen["hist_exog"][..., :2], seen["futr_exog"][..., :1]
        return sorted(torch.cat([part.flatten(1) for part in parts], dim=1).tolist())

    assert rows(mirrored) == rows(plain)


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


def test_categories_and_static_covariates_of_a_panel_are_tested():
    chosen, frame = selector(), panel([12, 20] * 20, code_effect=2.0, static_effect=1.0)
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


def test_predicting_and_saving_warn():
    forecaster = fit([selector()], panel(), futr_exog_list=[], max_steps=2, val_check_steps=2)
    with warns_of_gate():
        before = forecaster.predict()
    with warns_of_gate():
        forecaster.save("saved")
    assert library.NeuralForecast.load("saved").predict().equals(before)


def test_two_processes_report_to_the_users_selector():
    chosen = selector()
    fit([chosen], panel([150, 150]), **TWO_PROCESSES)
    assert_found(chosen.selection, "rain", "price")


def test_a_multivariate_model_takes_a_single_series():
    chosen = selector()
    fit([chosen], panel(), models.TSMixerx, ["size"], 40, n_series=1, ff_dim=8, n_block=1)
    assert_found(chosen.selection, "rain", "price")
    with pytest.raises(ValueError, match="all series in one window"):
        fit([selector()], panel([80, 80]), models.MLPMultivariate, n_series=2, hidden_size=4)


def test_windows_that_are_cut_otherwise_name_the_release_tried():
    class Shifted(models.MLP):
        def _create_windows(self, batch, step):
            return super()._create_windows(batch | {"temporal": batch["temporal"][..., 1:]}, step)

    with pytest.raises(Exception, match=r"cuts its windows.*neuralforecast==3\.3\.0"):
        fit([selector()], panel(), Shifted, hidden_size=4)
