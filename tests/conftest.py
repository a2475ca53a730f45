import gc
import os
import sys
from pathlib import Path

# Tests run two at a time, and some start processes of their own.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402

ROOT = Path(__file__).parents[1]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker("real_data")


def pytest_collection_finish():
    # Otherwise every full collection would walk through all of torch again.
    gc.freeze()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def same_weights_in_any_order():
    """A model's first weights must not depend on which tests ran before in this process."""
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(0)


@pytest.fixture
def rough_impacts(monkeypatch):
    """Impacts from a few rows. They take a quarter of a small fit, and most tests ignore them."""
    monkeypatch.setattr("lightning_mirror.attribution.impact.N_ROWS", 50)
    monkeypatch.setattr("lightning_mirror.attribution.impact.N_IDLE_ROWS", 25)


@pytest.fixture
def real_data():
    folder = Path(os.environ.get("LIGHTNING_MIRROR_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are not here; set LIGHTNING_MIRROR_DATA")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(7)
