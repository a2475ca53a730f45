import lightning as L
import numpy as np
import pytest

from lightning_mirror.pytorch_lightning import MirrorSelector

from .series import (
    KNOWN,
    PAST,
    QUIET,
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

library = pytest.importorskip("pytorch_forecasting")


def dataset(frame, past=PAST, **options):
    settings = {"target": "y", "max_encoder_length": 4, "max_prediction_length": 2}
    settings |= {"time_varying_known_reals": list(KNOWN)}
    settings |= {"time_varying_unknown_reals": ["y", *past]}
    return library.TimeSeriesDataSet(
        frame, time_idx="time", group_ids=["series"], **settings | options
    )


def fit(callbacks, data, kind=library.NHiTS, validation=None, epochs=5, **options):
    L.seed_everything(0, verbose=False)
    model = kind.from_dataset(data, **{"hidden_size": 16, "learning_rate": 0.02} | options)
    trainer = L.Trainer(max_epochs=epochs, callbacks=callbacks, enable_checkpointing=False, **QUIET)
    trainer.fit(model, data.to_dataloader(batch_size=48), validation)
    return trainer, model


def test_the_fit_is_untouched_and_its_checkpoint_gives_the_same_selection():
    chosen, fits, frames = selector(), [], (panel(), panel((120,), seed=1))
    data = dataset(frames[0], min_encoder_length=3, randomize_length=True)
    later = library.TimeSeriesDataSet.from_dataset(data, frames[1], stop_randomization=True)
    for callbacks in ([], [chosen]):
        with no_warnings():
            trainer, model = fit(
                callbacks, data, library.TemporalFusionTransformer, later.to_dataloader(False), 4
            )
        fits.append((model, trainer.callback_metrics, random_state()))
    assert_same_modules(fits[0][0], fits[1][0])
    assert fits[0][1:] == fits[1][1:]
    selection = chosen.selection
    assert_found(selection, "rain", "price")
    assert "model" in selection.found_by["price"]
    assert (delays(selection, "rain"), delays(selection, "price")) == ([(2, 2)], [(0, 0)])

    with no_warnings():
        trainer.save_checkpoint("model.ckpt")
        loaded = type(model).load_from_checkpoint("model.ckpt", weights_only=False)
        again = selector().select(loaded, data.to_dataloader(batch_size=48), val=frames[1])
    assert_same_selection(again, selection)


@both_trainings
def test_rows_of_weight_0_bring_in_no_driver(training):
    chosen = selector(training=training)
    fit([chosen], dataset(with_odd_period(panel()), weight="weight"), epochs=2, loss=library.MAE())
    assert set(chosen.selection.names) == {"rain", "price"}


def test_a_target_of_weight_0_brings_in_no_driver():
    chosen, frame, metrics = selector(), panel(), library.metrics
    frame["z"] = frame["offer"] + np.random.default_rng(1).normal(size=300) / 3
    loss = metrics.MultiLoss([metrics.MAE(), metrics.MAE()], weights=[1, 0])
    fit([chosen], dataset(frame, past=["z", *PAST], target=["y", "z"]), epochs=1, loss=loss)
    assert set(chosen.selection.names) == {"rain", "price"}
    assert "min_prediction_idx" in " ".join(chosen.selection.alerts)


def test_automatic_groups_and_lags_with_lagged_columns():
    chosen, frame = selector(groups="auto"), panel()
    frame["y"] += np.roll(frame["wind"], 9)
    frame["noise"] = frame["rain"] + frame["noise"] / 20
    fit(
        [chosen],
        dataset(frame, lags={"wind": [7], "rain": [3]}, scalers={"wind": None, "rain": None}),
        epochs=1,
    )
    selection = chosen.selection
    assert_found(selection, "rain + noise", "price", "wind")
    assert set(selection.members["rain + noise"]) == {"rain", "noise", "rain_lagged_by_3"}
    assert all(nearest <= 9 <= furthest for nearest, furthest in delays(selection, "wind"))


def test_a_trainer_goes_through_the_gate_and_the_models_own_predict_warns():
    chosen, data = mirrored(), dataset(panel())
    later = library.TimeSeriesDataSet.from_dataset(data, panel((80,), seed=1))
    loader = later.to_dataloader(train=False)
    with silent_on_gate():
        trainer, model = fit([chosen], data, validation=loader)
        loss = float(trainer.callback_metrics["val_loss"])
        (again,) = trainer.validate(model, loader, verbose=False)
    assert_found(chosen.selection, "rain", "price")
    assert controls(chosen.selection) == {"y"}
    assert chosen.selection.diagnostics.skill > 0.3
    assert again["val_loss"] == pytest.approx(loss)
    with warns_of_gate():
        model.predict(later, trainer_kwargs=dict(QUIET))
    with warns_of_gate():
        trainer.save_checkpoint("model.ckpt")
    assert library.NHiTS.load_from_checkpoint("model.ckpt", weights_only=False).hparams.x_reals


def test_a_mirrored_fit_that_leaves_checkpoints_warns_of_them():
    data = dataset(panel((80,)))
    trainer = L.Trainer(max_epochs=1, callbacks=[mirrored()], **QUIET)
    with warns_of_gate():
        trainer.fit(library.NHiTS.from_dataset(data, hidden_size=4), data.to_dataloader())


@both_trainings
def test_the_tutorials_options_on_a_panel(training):
    """Ragged windows, categories, static columns, lags, and columns that the data set adds."""
    chosen = selector(training=training)
    data = dataset(
        panel([30, 45] * 5, code_effect=2.0),
        min_encoder_length=2,
        min_prediction_length=1,
        static_reals=["size"],
        static_categoricals=["series"],
        time_varying_known_reals=["price", "time"],
        time_varying_known_categoricals=["kind"],
        time_varying_unknown_categoricals=["colour"],
        past=["rain", "noise"],
        lags={"rain": [1], "y": [2]},
        scalers={"rain": None},
        target_normalizer=library.GroupNormalizer(groups=["series"]),
        add_relative_time_idx=True,
        add_target_scales=True,
        add_encoder_length=True,
    )
    fit([chosen], data, library.TemporalFusionTransformer, epochs=4, hidden_size=8)
    selection = chosen.selection
    assert_found(selection, "rain", "price", "kind")
    assert "rain_lagged_by_1" not in selection.feature_names
    assert {"size", "series", "colour"} <= set(selection.feature_names)
    made = {"time", "relative_time_idx", "encoder_length", "y_center", "y_scale", "y_lagged_by_2"}
    assert controls(selection) == {"y", *made}


def test_a_distribution_behind_a_normaliser_of_each_window():
    chosen = MirrorSelector(training="mirrored", filename=None, verbose=False, n_draws=2)
    frame = panel().assign(y=lambda frame: (100 + 10 * frame["y"]).round())
    data = dataset(
        frame, past=[], max_encoder_length=8, target_normalizer=library.EncoderNormalizer()
    )
    fit([chosen], data, library.DeepAR, epochs=3)
    assert_found(chosen.selection, "price")
    assert not chosen.mirroring.run.design.codes.any()


def test_a_joint_distribution_of_the_rows():
    chosen, loss = selector(), library.metrics.MultivariateNormalDistributionLoss(rank=2)
    fit([chosen], dataset(panel(), past=[]), library.DeepAR, loss=loss)
    assert_found(chosen.selection, "price")
    assert not chosen.selection.diagnostics.warnings


def test_several_targets():
    chosen, frame = selector(), panel()
    frame["z"] = frame["offer"] + 0.1 * frame["y"]
    fit([chosen], dataset(frame, past=["z", *PAST], target=["y", "z"]), epochs=4)
    assert_found(chosen.selection, "rain", "price", "offer")
    assert controls(chosen.selection) == {"y", "z"}


def test_mirrored_training_refuses_random_lengths():
    data = dataset(panel(), min_encoder_length=2, randomize_length=True)
    with pytest.raises(ValueError, match="randomize_length=None"):
        fit([mirrored()], data, library.TemporalFusionTransformer)


def test_the_v2_data_module_is_refused_before_training_with_advice_that_fits():
    from pytorch_forecasting.data import TimeSeries
    from pytorch_forecasting.data.data_module import EncoderDecoderTimeSeriesDataModule
    from pytorch_forecasting.models.temporal_fusion_transformer._tft_v2 import TFT

    frame = panel([30] * 8)[["series", "time", "y", *PAST]]
    frame["series"] = frame["series"].factorize()[0]
    rows = TimeSeries(frame, time="time", target="y", group=["series"], num=PAST, unknown=PAST)
    data = EncoderDecoderTimeSeriesDataModule(rows, max_encoder_length=4, max_prediction_length=2)
    model = TFT(loss=library.metrics.MAE(), hidden_size=4, metadata=data.metadata)
    trainer = L.Trainer(max_epochs=1, callbacks=[selector()], enable_checkpointing=False, **QUIET)
    with pytest.raises(TypeError, match=r"v2 data modules.*select with a TimeSeriesDataSet"):
        trainer.fit(model, datamodule=data)
    assert trainer.global_step == 0
