"""A Darts model that release 0.2 fitted and saved, with its selector and hooks inside."""

import json
import pickle
import shutil

import numpy as np
import pytest
import torch

from lightning_mirror import MirrorSelector

from .series import warns_of_gate

stored = pytest.importorskip("tests.integrations.stored.write")
serialization = pytest.importorskip("darts.utils.serialization")

EXPECTED = json.loads((stored.HERE / "expected.json").read_text())


@pytest.fixture(autouse=True)
def selector_is_trusted():
    with serialization.safe_globals([MirrorSelector]):
        yield


def selector_of(model):
    (found,) = [c for c in model.trainer_params["callbacks"] if isinstance(c, MirrorSelector)]
    return found


def assert_is(selection, expected):
    assert selection.names == expected["names"]
    np.testing.assert_allclose(selection.statistics, expected["statistics"], atol=1e-3)


def test_its_checkpoint_resumes_as_mirrored():
    shutil.copytree(stored.HERE / "darts", "darts")
    model = stored.DLinearModel.load_from_checkpoint("darts", ".", best=False)
    with warns_of_gate():
        model.fit(**stored.data(), epochs=5)
    selection = selector_of(model).selection
    assert not selection.is_untouched
    assert_is(selection, EXPECTED["resumed"])


def test_the_saved_model_loads_with_its_selection_and_still_warns():
    model = stored.DLinearModel.load(str(stored.HERE / "saved.pt"))
    with warns_of_gate():
        assert stored.forecast(model) == pytest.approx(EXPECTED["forecast"], abs=1e-4)
    checkpoint = torch.load(stored.HERE / "saved.pt.ckpt", weights_only=False)
    (state,) = [s for key, s in checkpoint["callbacks"].items() if "MirrorSelector" in key]
    fresh = MirrorSelector()
    fresh.load_state_dict(state)
    assert_is(fresh.selection, EXPECTED["selected"])


def test_the_pickled_module_keeps_its_hooks():
    module = pickle.loads((stored.HERE / "module.pickle").read_bytes())
    with warns_of_gate():
        module.state_dict()
