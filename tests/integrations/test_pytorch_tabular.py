import numpy as np
import pytest

from .series import KNOWN, PAST, assert_found, panel, selector, silent_on_gate, warns_of_gate

library = pytest.importorskip("pytorch_tabular")
config = pytest.importorskip("pytorch_tabular.config")
models = pytest.importorskip("pytorch_tabular.models")

CODES = ["kind", "colour"]


def table():
    frame = panel((400,), code_effect=2.0)
    return frame.assign(rain=np.roll(frame["rain"], 2))


def fit(chosen, frame, model_config=None, continuous=PAST + KNOWN, task="regression"):
    usual = models.CategoryEmbeddingModelConfig(task=task, layers="16", learning_rate=0.02)
    model = library.TabularModel(
        data_config=config.DataConfig(["y"], continuous_cols=continuous, categorical_cols=CODES),
        model_config=model_config or usual,
        optimizer_config=config.OptimizerConfig(),
        trainer_config=config.TrainerConfig(max_epochs=6, progress_bar="none", accelerator="cpu"),
        verbose=False,
    )
    model.fit(frame, callbacks=[chosen])
    return model


def test_columns_are_selected_by_name_and_later_use_is_gated_or_warns():
    chosen, frame = selector(), table()
    with silent_on_gate():
        model = fit(chosen, frame)
        (scores,) = model.evaluate(frame, verbose=False)
    assert_found(chosen.selection, "rain", "price", "kind")
    assert scores["test_loss"] < 0.3 * frame["y"].var()
    # Had it followed the batches, a shut gate's column would have a variance near 0.
    norm = model.model.embedding_layer.normalizing_batch_norm.bn
    np.testing.assert_allclose(norm.running_var, 1, atol=0.02)
    assert not norm._forward_pre_hooks
    with warns_of_gate():
        before = model.predict(frame)
    with warns_of_gate():
        model.save_model("saved")
    assert library.TabularModel.load_model("saved").predict(frame).equals(before)


def test_classes_from_categories_alone():
    chosen, frame = selector(), table()
    frame["y"] = np.where(frame["y"] > 1, "high", "low")
    fit(chosen, frame, continuous=[], task="classification")
    assert_found(chosen.selection, "kind")


def test_a_mixture_density_network():
    chosen = selector()
    mixture = models.MDNConfig(
        task="regression",
        learning_rate=0.02,
        backbone_config_class="CategoryEmbeddingModelConfig",
        backbone_config_params={"task": "backbone", "layers": "16"},
        head_config={"num_gaussian": 2},
    )
    fit(chosen, table(), mixture)
    assert_found(chosen.selection, "rain", "price", "kind")


def test_a_model_whose_first_parameter_is_a_whole_number():
    chosen = selector()
    fit(chosen, table(), models.NodeConfig(task="regression", num_trees=8, depth=2))
    assert_found(chosen.selection, "rain", "price", "kind")
