"""Cutting an array, tensor or frame down to a selection's columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arguments import quoted


def keep_columns(X: Any, keep: np.ndarray, columns: tuple[str, ...], widths: Sequence[int]) -> Any:
    """``keep`` numbers some of ``columns``. ``widths`` are those of a model's input tensors."""
    if hasattr(X, "columns"):
        labels = {str(label): label for label in X.columns}
        wanted = [columns[column] for column in keep]
        if missing := [name for name in wanted if name not in labels]:
            is_unnamed = columns == tuple(f"x{j}" for j in range(len(labels)))
            if not is_unnamed:
                raise ValueError(f"X lacks the columns {quoted(missing)}.")
            return X.iloc[:, keep]
        return X[[labels[name] for name in wanted]]
    X = X if hasattr(X, "shape") else np.asarray(X)
    # Of a model with several input tensors, the first may be given alone.
    if X.shape[-1] in widths[:1]:
        keep = keep[keep < X.shape[-1]]
    elif X.shape[-1] != len(columns):
        raise ValueError(
            f"X has {X.shape[-1]} features on its last axis, but the selection was made on "
            f"{len(columns)}."
        )
    return X[..., keep.tolist()]
