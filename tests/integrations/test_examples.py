import os
import runpy

import pytest
import torch

from ..conftest import ROOT
from .series import silent_on_gate


@pytest.mark.parametrize(
    "library", ["darts", "neuralforecast", "pytorch_forecasting", "pytorch_tabular"]
)
def test_an_example_selects_the_drivers_and_its_refit_does_not_warn(library, monkeypatch):
    pytest.importorskip(library)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it.
    torch.manual_seed(0)
    with silent_on_gate():
        found = runpy.run_path(str(ROOT / "examples" / f"with_{library}.py"))
    assert {"sensor_2", "sensor_5"} == set(found["selector"].selection.names[:2])
