"""The scripts in examples/, and the code of docs/libraries.md as it is printed."""

import os
import re
import runpy

import lightning as L
import pytest
import torch

from ..conftest import ROOT
from .series import QUIET, selector, silent_on_gate

DRIVERS = {"rain", "price", "event", "size"}


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it.
    torch.manual_seed(0)


@pytest.mark.parametrize(
    "library", ["darts", "neuralforecast", "pytorch_forecasting", "pytorch_tabular"]
)
def test_an_example_selects_the_drivers_and_its_model_predicts(library):
    pytest.importorskip(library)
    with silent_on_gate():
        found = runpy.run_path(str(ROOT / "examples" / f"with_{library}.py"))
    assert {"sensor_2", "sensor_5"} == set(found["selector"].selection.names[:2])


def run_manual(library, **scope):
    """The example data, then the library's section. Each call of select is compared."""
    pytest.importorskip(library.lower().replace("-", "_"))
    page = (ROOT / "docs" / "libraries.md").read_text()
    for title in ("Example data", library):
        section = page.split(f"\n## {title}\n")[1].split("\n## ")[0]
        for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
            with silent_on_gate():
                exec(code, scope)
    assert scope["selection"].names == scope["selector"].selection.names
    return scope


def assert_roles(kept, **expected):
    """Each driver is in its own role, and at most one null is in any."""
    assert all(set(names) <= set(kept[role]) for role, names in expected.items())
    assert all(set(kept[role]) & DRIVERS <= set(names) for role, names in expected.items())
    assert sum(len(kept[role]) - len(names) for role, names in expected.items()) <= 1


def test_the_manual_on_darts():
    scope = run_manual("Darts")
    sample, kept = scope["small"].train_sample, scope["kept"]
    names = {role: list(kept[role][0].components) for role in kept if role.endswith("covariates")}
    names["static"] = list(kept["series"][0].static_covariates)
    assert_roles(
        names, past_covariates=["rain"], future_covariates=["price", "event"], static=["size"]
    )
    assert sample.future_covariates.shape[1] == len(names["val_future_covariates"])


def test_the_manual_on_neuralforecast():
    (model,) = run_manual("neuralforecast")["small"].models
    roles = {"hist_exog_list": ["rain"], "futr_exog_list": ["price", "event"]}
    assert_roles(vars(model), **roles, stat_exog_list=["size"], cat_exog_list=["event"])


def test_the_manual_on_pytorch_forecasting():
    assert_roles(
        run_manual("pytorch-forecasting")["small"].dataset_parameters,
        time_varying_unknown_reals=["y", "rain"],
        time_varying_known_reals=["price"],
        time_varying_known_categoricals=["event"],
        static_reals=["size"],
    )


def test_the_manual_on_pytorch_tabular():
    config, models = (pytest.importorskip(f"pytorch_tabular.{n}") for n in ("config", "models"))
    training = config.TrainerConfig(max_epochs=3, progress_bar="none", load_best=False)
    configs = models.CategoryEmbeddingModelConfig("regression"), config.OptimizerConfig(), training
    names = ["price", "offer", "event", "size", "age"]
    kept = run_manual("pytorch-tabular", configs=configs, names=names)["small"].config
    assert_roles(kept, continuous_cols=["price", "size"], categorical_cols=["event"])


def test_a_gluonts_model_is_refused_with_advice_that_fits():
    class DeepAR(L.LightningModule):
        __module__ = "gluonts.torch.model.deepar.lightning_module"

        def training_step(self, batch):
            raise AssertionError("It was refused too late.")

        def configure_optimizers(self):
            return None

    with pytest.raises(TypeError, match=r"GluonTS.*select_features"):
        L.Trainer(max_epochs=1, callbacks=[selector()], **QUIET).fit(DeepAR(), iter([{}]))
    with pytest.raises(TypeError, match="GluonTS"):
        selector().select(DeepAR(), [{}])
