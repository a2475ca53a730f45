from pathlib import Path

import numpy as np
import pytest
import torch

from .series import (
    KNOWN,
    PAST,
    assert_found,
    assert_same_modules,
    assert_same_selection,
    mirrored,
    no_warnings,
    panel,
    random_state,
    selector,
    silent_on_gate,
    warns_of_gate,
)

library = pytest.importorskip("pytorch_tabular")
config = pytest.importorskip("pytorch_tabular.config")
models = pytest.importorskip("pytorch_tabular.models")

CODES = ["kind", "colour"]


def table():
    frame = panel((400,), code_effect=2.0)
    return frame.assign(rain=np.roll(frame["rain"], 2))


def fit(chosen, frame, model_config=None, continuous=PAST + KNOWN, task="regression", **options):
    usual = models.CategoryEmbeddingModelConfig(task=task, layers="16", learning_rate=0.02)
    model = library.TabularModel(
        data_config=config.DataConfig(["y"], continuous_cols=continuous, categorical_cols=CODES),
        model_config=model_config or usual,
        optimizer_config=config.OptimizerConfig(),
        trainer_config=config.TrainerConfig(
            max_epochs=6, load_best=False, checkpoints=None, progress_bar="none", accelerator="cpu"
        ),
        verbose=False,
    )
    model.fit(frame, callbacks=[] if chosen is None else [chosen], **options)
    return model


def test_the_fit_is_untouched_and_the_saved_model_gives_the_same_selection():
    chosen, frame, fits = selector(), table(), []
    for one in (None, chosen):
        with no_warnings():
            model = fit(one, frame)
        fits.append((model.model, model.trainer.callback_metrics, random_state()))
    assert_same_modules(fits[0][0], fits[1][0])
    assert fits[0][1:] == fits[1][1:]
    assert_found(chosen.selection, "rain", "price", "kind")
    assert "model" in chosen.selection.found_by["price"]

    with no_warnings():
        model.predict(frame)
        model.save_model("saved")
        loaded = library.TabularModel.load_model("saved")
        assert_same_selection(selector().select(loaded), chosen.selection)
        assert_same_selection(selector().select(model, frame), chosen.selection)
    assert b"lightning_mirror" not in Path("saved/callbacks.sav").read_bytes()


def test_a_class_of_weight_0_brings_in_no_driver():
    chosen, frame = selector(), table()
    frame["y"] = np.where(frame["offer"] > 0.5, "c", np.where(frame["price"] > 0, "a", "b"))
    loss = torch.nn.CrossEntropyLoss(weight=torch.tensor([1.0, 1.0, 0.0]))
    fit(chosen, frame, task="classification", loss=loss)
    assert chosen.selection.names == ["price"]


def test_after_mirrored_training_later_use_is_gated_or_warns():
    chosen, frame = mirrored(), table()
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
