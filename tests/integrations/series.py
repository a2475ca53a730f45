"""A small panel with known drivers, and checks that all libraries share."""

import random
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_mirror import MirrorSelector, MirrorWarning

PAST, KNOWN = ["rain", "wind", "noise"], ["price", "offer"]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"accelerator": "cpu", "devices": 1}
TWO_PROCESSES = {"devices": 2, "strategy": "ddp_fork_find_unused_parameters_true"}


def panel(lengths=(300,), code_effect=0.0, static_effect=0.0, seed=0):
    """y follows rain two steps later, and price at once: only price's future tells of it."""
    rng, parts = np.random.default_rng(seed), []
    for number, length in enumerate(lengths):
        part = pd.DataFrame(rng.normal(size=(length, 5)), columns=PAST + KNOWN)
        size, age = rng.normal(size=2)
        kind, colour = rng.integers(3, size=(2, length))
        y = np.roll(part["rain"], 2) - part["price"] + 0.3 * rng.normal(size=length)
        y += code_effect * (kind == 1) + static_effect * size
        part = part.assign(y=y, size=size, age=age).astype(np.float32)
        part = part.assign(kind=kind.astype(str), colour=colour.astype(str))
        parts.append(part.assign(series=f"s{number:02}", time=np.arange(length)))
    return pd.concat(parts, ignore_index=True)


def selector(**options):
    return MirrorSelector(**{"filename": None, "verbose": False, "n_draws": 2, **options})


def mirrored(**options):
    return selector(training="mirrored", **options)


both_trainings = pytest.mark.parametrize("training", ["untouched", "mirrored"])


def random_state():
    return random.random(), np.random.rand(), torch.rand(1).item()


def assert_same_modules(one, other):
    """Weights and buffers to the bit, and no hook or attribute that the other lacks."""
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)
    for first, second in zip(one.modules(), other.modules(), strict=True):
        assert vars(first).keys() == vars(second).keys()
        hooks = [name for name in vars(first) if name.endswith("_hooks")]
        assert [len(vars(first)[n]) for n in hooks] == [len(vars(second)[n]) for n in hooks]


def assert_same_selection(one, other):
    assert (one.names, one.lags) == (other.names, other.lags)
    np.testing.assert_allclose(one.statistics, other.statistics, rtol=1e-5)
    np.testing.assert_allclose(one.p_values, other.p_values, rtol=1e-3, atol=1e-12)


def delays(selection, name):
    """The claimed ranges, in steps before the first forecast step."""
    asked = selection.question
    offset = asked["lag_offset"] - asked["forecast_steps"] + 1
    return [(nearest + offset, furthest + offset) for nearest, furthest in selection.lags[name]]


def with_odd_period(frame):
    """A fifth of the rows, in which y follows "offer" alone, get a weight of 0."""
    is_odd = frame["time"].between(100, 159)
    y = frame["y"].mask(is_odd, 6 * frame["offer"])
    return frame.assign(y=y, weight=(~is_odd).astype(np.float32))


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", MirrorWarning)
        yield


def warns_of_gate():
    return pytest.warns(MirrorWarning, match="shrunk by a gate")


@contextmanager
def silent_on_gate():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*shrunk by a gate", MirrorWarning)
        yield


def controls(selection):
    return set(selection.settings["controls"])


def assert_found(selection, *drivers):
    """They lead. The level allows a null feature behind them now and then."""
    assert set(selection.names[: len(drivers)]) == set(drivers)
    assert len(selection.names) <= len(drivers) + 1
