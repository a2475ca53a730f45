import numpy as np
import pytest
import torch

from lightning_mirror.pytorch_lightning import MirrorSelector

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

darts = pytest.importorskip("darts")
models = pytest.importorskip("darts.models")
likelihoods = pytest.importorskip("darts.utils.likelihood_models")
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
        optimizer_kwargs={"lr": 0.03},
        pl_trainer_kwargs={"callbacks": callbacks, **trainer},
        **settings | options,
    )


def fit(model, frame, past=PAST, known=KNOWN, static=None, **options):
    roles = {"past_covariates": past, "future_covariates": known}
    given = {role: series(frame, names) for role, names in roles.items() if names}
    return model.fit(series(frame, ["y"], static), **given, **options)


class Batches(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.seen.append(batch)


def test_past_and_future_covariates_are_selected_by_name():
    chosen, frame = selector(), panel()
    validation = {"val_series": series(panel((80,), seed=1), ["y"])}
    for role, names in (("past", PAST), ("future", KNOWN)):
        validation[f"val_{role}_covariates"] = series(panel((80,), seed=1), names)
    with silent_on_gate():
        fit(make([chosen]), frame, **validation)
    assert_found(chosen.selection, "rain", "price")
    assert chosen.selection.feature_names == PAST + KNOWN
    assert controls(chosen.selection) == {"y"}
    assert chosen.selection.diagnostics.skill > 0.5


def test_a_null_covariate_is_gated_in_both_tensors_and_the_target_in_neither():
    batches, frame = Batches(), panel()
    fit(make([selector(), batches], n_epochs=1), frame)
    batch = batches.seen[0]
    for part in (batch.historic_future_covariates, batch.future_covariates):
        assert part[:, :, KNOWN.index("offer")].std() < 0.5
    assert np.isin(batch.past_target.detach(), frame["y"]).all()


def test_a_panel_counts_each_window_once_and_tests_its_static_covariates():
    chosen, lengths = selector(), [12, 20] * 20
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
def test_a_model_trained_on_every_position_selects(kind, options, roles, driver):
    chosen = selector()
    model = fit(make([chosen], kind, **options), panel(), **roles)
    assert_found(chosen.selection, driver)
    assert not model.model._forward_hooks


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


def test_predicting_saving_and_loading_warn():
    model = fit(make([selector()], n_epochs=1), panel())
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


def test_two_processes_report_to_the_users_selector():
    chosen = selector()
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
