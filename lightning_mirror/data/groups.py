"""Which columns are tested together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.arguments import quoted
from ..tables.arrays import as_windows, column_positions, to_numpy

MAX_CORRELATION_ROWS = 20_000
NEAR_DUPLICATE = 0.95


def group_near_duplicates(
    X: Any, *, feature_names: Sequence[Any] | None = None, correlation: float = NEAR_DUPLICATE
) -> list[str]:
    """Return one label a column, for ``groups=``, that joins near-duplicate series.

    Every two columns of a group have an absolute correlation of at least ``correlation``
    (complete linkage). The target is not used, so the grouping does not bias the selection.
    A group is named after its columns: ``"a + b"``.
    """
    if not 0 < correlation <= 1:
        raise ValueError(f"correlation must be above 0 and at most 1; got {correlation!r}.")
    windows, names = as_windows(X, feature_names)
    newest = windows[:: 1 + len(windows) // MAX_CORRELATION_ROWS, -1].astype(np.float64)
    broken = ~np.isfinite(newest).all(axis=0)
    if broken.any():
        raise ValueError(f"NaN or infinite values in {quoted(np.array(names)[broken])}.")
    clusters = correlated_clusters(newest, correlation)
    labels = {
        cluster: " + ".join(names[column] for column in np.flatnonzero(clusters == cluster))
        for cluster in set(clusters)
    }
    return [labels[cluster] for cluster in clusters]


def correlated_clusters(values: np.ndarray, correlation: float) -> np.ndarray:
    """A cluster number for each column of (rows, columns), by complete linkage."""
    from scipy.cluster.hierarchy import fcluster, linkage

    centred = values - values.mean(axis=0, dtype=float)
    products = centred.T @ centred
    norms = np.sqrt(np.maximum(products.diagonal(), 1e-150))
    likeness = np.abs(products / np.outer(norms, norms))[np.triu_indices(len(norms), 1)]
    distances, reach = np.maximum(1 - likeness, 0), 1 - correlation + 1e-12
    if not (distances <= reach).any():
        return np.arange(len(norms))
    return np.asarray(fcluster(linkage(distances, "complete"), reach, "distance"))


def group_labels(
    groups: Any, windows: np.ndarray, columns: Sequence[str], controls: Sequence[int] = ()
) -> list[str]:
    """One label a column, from None, ``"auto"``, a list, or a {column: label} mapping."""
    if groups is None:
        return list(columns)
    if isinstance(groups, str):
        if groups != "auto":
            raise ValueError(f"groups must be 'auto' or one label a column; got {groups!r}.")
        tested = [column for column in range(len(columns)) if column not in controls]
        names = [columns[column] for column in tested]
        newest = windows[:: 1 + len(windows) // MAX_CORRELATION_ROWS, -1][:, tested]
        groups = dict(zip(names, group_near_duplicates(newest, feature_names=names), strict=True))
    if isinstance(groups, Mapping):
        labels = list(columns)
        positions = column_positions("grouped column", list(groups), columns)
        for position, label in zip(positions, groups.values(), strict=True):
            labels[position] = str(label)
        return labels
    labels = [str(label) for label in (to_numpy(groups) if hasattr(groups, "detach") else groups)]
    if len(labels) != len(columns):
        raise ValueError(f"groups has {len(labels)} labels, but X has {len(columns)} columns.")
    return labels
