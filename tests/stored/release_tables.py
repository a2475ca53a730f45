"""Tables that the reader now takes otherwise, and the script that stored what release 0.1 made.

The files in tables/ were written by commit 7083fa7 and are never to be written by a later one:

    PYTHONPATH=../released OMP_NUM_THREADS=1 python tests/stored/release_tables.py
"""

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_mirror import lag_windows, read_table

FOLDER = Path(__file__).parent / "tables"
N_ROWS = 192
ROW = np.arange(N_ROWS)


def plain():
    """Made from whole numbers, so the values are the same on any machine."""
    state, values = 1, []
    for _ in range(4 * N_ROWS):
        state = state * 48271 % 2147483647
        values.append(state % 2000 / 100)
    frame = pd.DataFrame(np.reshape(values, (N_ROWS, 4)), columns=["a", "b", "c", "y"])
    return frame.assign(y=(frame.y / 4 + np.roll(frame.a - frame.b, 1)).round(2))


def dated(dates=None, **columns):
    dates = pd.date_range("2021-01-04", periods=N_ROWS) if dates is None else dates
    return pd.concat([pd.DataFrame({"date": dates, **columns}), plain()], axis=1)


def led_by(**columns):
    return pd.concat([pd.DataFrame(columns), plain()], axis=1)


def cycle(*values):
    return np.array(values)[(plain().c.to_numpy() * 100).astype(int) % len(values)]


def working_days(n_closed=4):
    return pd.bdate_range("2021-01-04", periods=N_ROWS + n_closed).delete(
        ROW[1 : n_closed + 1] * 31
    )


def tables():
    """Each with the options that it needs."""
    days = pd.date_range("2021-01-04", periods=N_ROWS)
    hourly = dated(days[ROW // 24], hour=ROW % 24)
    spring = pd.date_range("2021-03-25", periods=N_ROWS, freq="h", tz="Europe/Berlin")
    sessions = pd.bdate_range("2021-01-04", periods=24)[ROW // 8] + pd.to_timedelta(
        9 + ROW % 8, "h"
    )
    closed = dated(working_days(0))
    closed.iloc[[40, 90], 1:] = np.nan
    warmth = [f"{value} °C" for value in plain().c + 1]
    return {
        "counter": (dated(No=ROW + 1), {}),
        "counter in differences": (dated(No=ROW + 1), {"difference": True}),
        "hour": (hourly, {"duplicates": "mean", "lookback": 1}),
        "holidays": (dated(working_days()), {}),
        "listed holidays": (closed, {"missing": "fill"}),
        "nights": (dated(sessions), {}),
        "offset": (dated(working_days(0).strftime("%Y-%m-%d 00:00:00+09:00")), {}),
        "clock change": (dated(spring.tz_localize(None)), {}),
        "case": (dated(sky=cycle("Sunny", "sunny", "Rain")), {}),
        "namibia": (dated(land=cycle("NA", "ZA", "BW", "ZA", "BW", "ZA")), {"missing": "fill"}),
        "panel": (
            led_by(unit="u" + pd.Series(ROW // 32).astype(str), cycle=ROW % 32),
            {},
        ),
        "second label": (
            dated(site=ROW // 96, town=np.where(ROW < 96, "P", "Q")),
            {"series": "site"},
        ),
        "units": (dated(warmth=warmth), {}),
        "limits": (dated(count=cycle("<1", "<1", "2", "3", "4")), {}),
        "like a clock": (
            dated(spring.tz_convert(None), temp=["n/a", *(f"{v:.2f}" for v in plain().c[1:] + 1)]),
            {"missing": "drop"},
        ),
        "short names": (led_by(yr=days.year, mo=days.month, dy=days.day), {}),
        "month names": (
            led_by(
                Yr=2000 + ROW // 12,
                Mon=pd.date_range("2000", periods=N_ROWS, freq="MS").month_name(),
            ),
            {},
        ),
        "everything": (dated(working_days(), No=ROW + 1, sky=cycle("Sunny", "sunny", "Rain")), {}),
    }


def written(name):
    frame, options = tables()[name]
    frame.to_csv("table.csv", index=False)
    return "table.csv", {"target": "y", "lookback": 2} | options


def summary(windows):
    X, y, names = windows
    parts = (np.asarray(part, dtype=np.float32).tobytes() for part in (X, y, windows.series))
    return {"names": names, "rows": len(X), "hash": hashlib.sha256(b"".join(parts)).hexdigest()}


def data(**options):
    from lightning_mirror import MirrorDataModule

    path, asked = written("everything")
    return MirrorDataModule.from_series(read_table(path), **asked, **options)


def model(width):
    from lightning_mirror import SequenceModel

    return SequenceModel(width, hidden_size=4)


def selector():
    from lightning_mirror import MirrorSelector

    return MirrorSelector(0.5, n_draws=3, filename=None, verbose=False)


def fit(network, rows, max_epochs, ckpt_path=None):
    import lightning as L

    chooser = selector()
    trainer = L.Trainer(
        accelerator="cpu",
        max_epochs=max_epochs,
        callbacks=[chooser],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(network, datamodule=rows, ckpt_path=ckpt_path)
    return trainer, chooser.selection


def main():
    warnings.simplefilter("ignore")
    folder = FOLDER.resolve()
    folder.mkdir(exist_ok=True)
    os.chdir(scratch := tempfile.mkdtemp())
    read = {}
    for name in tables():
        path, options = written(name)
        read[name] = summary(lag_windows(read_table(path), **options))
    (folder / "windows.json").write_text(json.dumps(read, indent=1) + "\n")

    rows, path = data(seed=11), folder / "everything.ckpt"
    width = rows.n_features
    fit(model(width), rows, 3)[0].save_checkpoint(path)
    selector().select(model(width), data(), ckpt_path=path).save(folder / "selected.json")
    fit(model(width), data(), 5, path)[1].save(folder / "resumed.json")
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
