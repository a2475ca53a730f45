"""Wrote the files beside it, with release 0.2 (commit 2f59b11). They are never written again."""

import json
import os
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
from darts import TimeSeries
from darts.models import DLinearModel

HERE = Path(__file__).resolve().parent
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def data():
    """y follows a two steps later, and d at once."""
    values = np.random.default_rng(0).normal(size=(160, 6)).astype(np.float32)
    values[:, 5] = np.roll(values[:, 0], 2) - values[:, 3] + values[:, 5] / 4
    whole = TimeSeries.from_values(values, columns=list("abcdey"))
    roles = {"series": ["y"], "past_covariates": list("abc"), "future_covariates": list("de")}
    return {role: whole[names] for role, names in roles.items()}


def forecast(model):
    given = data()
    return model.predict(2, **given | {"series": given["series"][:-2]}).values().ravel().tolist()


def summary(selection):
    return {"names": selection.names, "statistics": selection.statistics.tolist()}


def main():
    from lightning_mirror import MirrorSelector

    os.chdir(tempfile.mkdtemp())
    selector = MirrorSelector(filename=None, verbose=False, n_draws=2)
    model = DLinearModel(
        4,
        2,
        kernel_size=3,
        n_epochs=3,
        random_state=0,
        optimizer_kwargs={"lr": 0.03},
        model_name="darts",
        work_dir=".",
        save_checkpoints=True,
        pl_trainer_kwargs={"callbacks": [selector], "accelerator": "cpu", **QUIET},
    )
    model.fit(**data())
    expected = {"selected": summary(selector.selection)}
    shutil.copytree("darts", HERE / "darts")
    model.save(str(HERE / "saved.pt"))
    (HERE / "module.pickle").write_bytes(pickle.dumps(model.model))
    expected["forecast"] = forecast(model)
    DLinearModel.load_from_checkpoint("darts", ".", best=False).fit(**data(), epochs=5)
    expected["resumed"] = summary(selector.selection)
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
