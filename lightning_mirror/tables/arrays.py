"""Turning what users pass as X into a numeric (rows, time, columns) array with names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arguments import quoted, unknown_name


def to_numpy(values: Any) -> np.ndarray:
    """Convert arrays, frames and tensors on any device, without importing torch."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        if values.is_floating_point() and values.element_size() < 4:
            values = values.float()
        return np.asarray(values.numpy())
    if hasattr(values, "toarray"):
        raise TypeError("Sparse input is not supported: pass X.toarray().")
    return np.asarray(values)


def as_windows(X: Any, feature_names: Sequence[Any] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return X as (rows, time, columns), without a copy where possible, and its column names."""
    if isinstance(X, pd.DataFrame):
        feature_names = list(X.columns) if feature_names is None else feature_names
        X = _frame_values(X)
    try:
        values = to_numpy(X)
        if values.dtype.kind == "O":
            values = values.astype(np.float64)
    except ValueError as error:
        raise ValueError(
            "X must hold numbers, in sequences of one length. Pad or cut ragged sequences "
            f"to a common length ({error})"
        ) from None
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    if values.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers; got dtype {values.dtype}.")
    if 0 in values.shape[1:]:
        raise ValueError(
            f"X has 0 feature(s) (shape={values.shape}) while a minimum of 1 is required."
        )
    if values.ndim not in (2, 3):
        raise ValueError(
            f"X must be shaped (rows, time, features) or (rows, features); got {values.shape}."
        )
    windows = values[:, None, :] if values.ndim == 2 else values
    return windows, column_names(feature_names, windows.shape[2])


def _frame_values(frame: pd.DataFrame) -> np.ndarray:
    frame = frame.infer_objects()
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise ValueError(
            f"These columns are not numeric: {quoted(text)}. Drop or encode them, or build the "
            "inputs with lag_windows, which turns a text column into a one-hot group."
        )
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def column_names(names: Sequence[Any] | None, n_columns: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{column}" for column in range(n_columns))
    texts = tuple(str(name) for name in names)
    if len(texts) != n_columns:
        raise ValueError(
            f"feature_names has {len(texts)} names, but X has {n_columns} features. "
            "The features are the last axis: (rows, time, features)."
        )
    repeated = [name for name, count in Counter(texts).items() if count > 1]
    if repeated:
        raise ValueError(f"Column names must be unique; repeated: {quoted(repeated)}.")
    return texts


def as_list(items: Any) -> list[Any]:
    """None, one name or many names, as a list."""
    if items is None:
        return []
    return [items] if isinstance(items, (str, int, float, np.generic)) else list(items)


def column_positions(role: str, wanted: Any, columns: Sequence[str]) -> list[int]:
    """Find columns by name, or by position where a whole number is no column's name."""
    positions = []
    for item in as_list(wanted):
        if isinstance(item, (bool, np.bool_)):
            raise ValueError(f"Give each {role} by name or position, not as a boolean mask.")
        if str(item) in columns:
            positions.append(columns.index(str(item)))
        elif isinstance(item, (int, np.integer)) and -len(columns) <= item < len(columns):
            positions.append(int(item) % len(columns))
        else:
            raise unknown_name(role, item, columns)
    return positions
