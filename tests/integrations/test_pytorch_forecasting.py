import lightning as L
import pytest

from lightning_mirror.pytorch_lightning import MirrorSelector

from .series import (
    KNOWN,
    PAST,
    QUIET,
    assert_found,
    controls,
    panel,
    selector,
    silent_on_gate,
    warns_of_gate,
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


def test_a_trainer_goes_through_the_gate_and_the_models_own_predict_warns():
    chosen, data = selector(), dataset(panel())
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


def test_a_fit_that_leaves_checkpoints_warns_of_them():
    data = dataset(panel((80,)))
    trainer = L.Trainer(max_epochs=1, callbacks=[selector()], **QUIET)
    with warns_of_gate():
        trainer.fit(library.NHiTS.from_dataset(data, hidden_size=4), data.to_dataloader())


def test_the_tutorials_options_on_a_panel():
    """Ragged windows, categories, static columns, lags, and columns that the data set adds."""
    chosen = selector()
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
    chosen = MirrorSelector(filename=None, verbose=False, n_draws=2)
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


def test_random_lengths_are_refused():
    data = dataset(panel(), min_encoder_length=2, randomize_length=True)
    with pytest.raises(ValueError, match="randomize_length=None"):
        fit([selector()], data, library.TemporalFusionTransformer)
