"""Checking y, and telling a regression target from class labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.arguments import check_choice, quoted
from ..tables.arrays import to_numpy

TASKS = ("auto", "regression", "classification")
MAX_INFERRED_CLASSES = 10
MAX_CLASSES = 1000


@dataclass(frozen=True)
class Target:
    """``values`` is (rows, outputs) of floats, or (rows,) of codes into ``classes``."""

    values: np.ndarray
    classes: tuple[str, ...] = ()
    is_numeric: bool = True

    @property
    def task(self) -> str:
        return "classification" if self.classes else "regression"


def as_target(y: Any, n_rows: int, task: str = "auto") -> Target:
    """With ``task="auto"``, text, two values, or integers of at most ten values are classes."""
    check_choice("task", task, TASKS)
    if y is None:
        raise ValueError("The target y is missing.")
    label = f"The target {str(y.name)!r}" if getattr(y, "name", None) else "The target y"
    values = to_numpy(y)
    if values.ndim not in (1, 2):
        raise ValueError(f"{label} must be shaped (rows,) or (rows, outputs); got {values.shape}.")
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(values)}: the lengths must match.")
    table = pd.DataFrame(values.reshape(n_rows, -1)).infer_objects()
    bad = (table.isna() | table.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    if bad.any():
        raise ValueError(
            f"{label} has NaN or infinite values in {bad.sum()} rows, first in row "
            f"{bad.argmax()}. Drop those rows."
        )
    n_distinct = table.nunique()
    if n_distinct.min() == 1:
        where = f" in output {n_distinct.argmin()}" if table.shape[1] > 1 else ""
        raise ValueError(f"{label} is constant{where}, so no feature can matter.")

    is_text = not all(pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes)
    if task == "auto":
        most = MAX_INFERRED_CLASSES if pd.api.types.is_integer_dtype(table[0]) else 2
        is_labels = table.shape[1] == 1 and (is_text or n_distinct[0] <= most)
        task = "classification" if is_labels else "regression"
    if task == "regression":
        if is_text:
            raise ValueError(f"{label} holds text ({quoted(table[0].unique(), 3)}), not numbers.")
        return Target(table.to_numpy(dtype=np.float64))
    if table.shape[1] > 1:
        raise ValueError(f"{label} must have one class label a row; got shape {values.shape}.")
    if n_distinct[0] > min(MAX_CLASSES, n_rows // 2):
        raise ValueError(f"{label} has {n_distinct[0]} distinct values: too many for classes.")
    codes, classes = pd.factorize(table[0], sort=True)
    return Target(codes.astype(np.int64), tuple(str(name) for name in classes), not is_text)


def single_target(y: Any, n_rows: int) -> np.ndarray:
    """One number a row, for the linear model. Two text classes become 0 and 1."""
    target = as_target(y, n_rows)
    if target.is_numeric:
        target = as_target(y, n_rows, "regression")
    if len(target.classes) > 2:
        raise ValueError(
            "The linear model takes numbers or two classes, but the target has "
            f"{len(target.classes)} classes. Use a neural model."
        )
    if target.values.size != n_rows:
        raise ValueError(f"The linear model takes one target; got y shaped {target.values.shape}.")
    return target.values.astype(float).ravel()
