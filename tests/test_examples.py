import os
import re
import runpy
import sys

import numpy as np
import pandas as pd

from lightning_mirror.simulate import autoregression

from .conftest import ROOT


def output_of(name, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_quickstart(capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it.
    output = output_of("quickstart.py", capsys, monkeypatch)
    assert len(output.splitlines()) < 25, "the result must not be buried"
    selected = re.findall(r"^  (\w+) +[\d.]+ +[+-]", output, re.MULTILINE)
    assert set(selected[:4]) == {"rain", "snowmelt", "sluice", "level"}


def test_existing_script(capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it.
    output = output_of("existing_script.py", capsys, monkeypatch)
    truth = re.search("The true sensors: (.*)", output)[1].split()
    assert sum(f"  {name} " in output for name in truth) >= 14


def test_weather_comes_from_the_west(real_data, capsys, monkeypatch):
    output = output_of("weather.py", capsys, monkeypatch, real_data / "weather")
    stations = re.findall(r"^  ([A-Z]+)_\w+ +[\d.]+ ", output, re.MULTILINE)
    assert {"BASEL", "HEATHROW", "TOURS"} <= set(stations)


def test_the_tutorial_shows_the_code_that_runs():
    page, script = (
        (ROOT / name).read_text() for name in ("docs/tutorial.md", "examples/tutorial.py")
    )
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == 6
    assert all(block in script for block in blocks)


def test_tutorial_on_a_table_like_its_own(rng, capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    hours, weather = np.arange(2400), autoregression(rng.standard_normal((2400, 4)), 0.8)
    table = pd.DataFrame(weather, columns=["weathersit", "temp", "hum", "windspeed"])
    rentals = autoregression(np.roll(weather[:, 1], 1) + rng.standard_normal(2400), 0.7)
    calendar = {"hr": hours % 24, "weekday": hours // 24 % 7, "holiday": rng.random(2400) < 0.1}
    table.assign(cnt=100 + 20 * rentals, **calendar).to_csv("hour.csv")
    short = ("--hours", 1200, "--epochs", 4)
    output = output_of("tutorial.py", capsys, monkeypatch, "hour.csv", *short)
    everything, _, selected = map(float, re.findall(r"off by ([\d.]+) bikes", output))
    assert {"cnt", "temp"} <= set(re.findall(r"^  (\w+) ", output, re.MULTILINE))
    assert selected < 1.25 * everything, "so short a run is only a rough check"
    assert os.path.exists("tutorial_impact.png")


def test_hiv_positions_are_mostly_on_the_list(real_data, capsys, monkeypatch):
    rows = [
        line.split()
        for line in output_of("hiv.py", capsys, monkeypatch, real_data / "hiv").splitlines()[1:]
    ]
    selected, listed = (sum(int(row[place]) for row in rows) for place in (2, 3))
    assert len(rows) == 7
    assert listed > max(0.6 * selected, 50)
