"""The checked inputs of one problem: windows, their scale, and the role of each column."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.alerts import warn
from ..core.arguments import quoted
from ..core.limits import check_size, mirror_bytes
from ..tables.arrays import as_windows, column_positions, to_numpy
from .groups import MAX_CORRELATION_ROWS, group_labels
from .panel import Sharing
from .sliding import chunks, is_sliding, series_of, slide
from .summary import duplicates, summarise

MIN_ROWS = 50
CONTROL = -1


@dataclass(frozen=True)
class Design:
    """Rows of windows, read a few at a time so that a long series is never unfolded whole.

    ``rows`` picks this design's rows out of ``windows``, which may be a strided view.
    ``feature_of`` maps a column to its feature, or to CONTROL. A ``hidden`` column is constant
    or repeats another, and reads as zero. ``series`` numbers the runs of rows of a panel.
    ``codes`` marks the columns that the model reads as category codes. ``warnings`` are those of
    the ``notes`` that were also raised, and ``question`` is that of ``Inputs``. ``doubts`` are
    reasons not to trust the FDR. An ``identity`` stands in for the windows in the fingerprint.

    Once the rows are arranged, ``times`` is the step at which each stands: on a common clock if the
    series have a ``sharing`` of inputs, and else within its series. Consecutive rows are mostly
    ``stride`` steps apart, and a row's target lies within ``horizon`` steps after its window.
    """

    windows: np.ndarray
    rows: np.ndarray
    series: np.ndarray
    columns: tuple[str, ...]
    feature_names: tuple[str, ...]
    feature_of: np.ndarray
    hidden: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    constant: np.ndarray
    codes: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    identity: str = ""
    question: Mapping[str, Any] = field(default_factory=dict)
    times: np.ndarray | None = None
    sharing: Sharing | None = None
    stride: int = 1
    horizon: int = 1

    def __getstate__(self) -> dict[str, Any]:
        # Pickling a view would unfold it.
        if not is_sliding(self.windows):
            return self.__dict__
        return self.__dict__ | {"windows": (series_of(self.windows), self.n_steps)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(state["windows"], tuple):
            self.__dict__["windows"] = slide(*state["windows"])

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_steps(self) -> int:
        return int(self.windows.shape[1])

    @property
    def controls(self) -> np.ndarray:
        return np.flatnonzero((self.feature_of == CONTROL) & ~self.hidden)

    @cached_property
    def n_tested(self) -> int:
        """The number of features that have a visible column."""
        return len(self.members())

    def members(self) -> dict[int, np.ndarray]:
        """The visible columns of each feature that has any."""
        visible = np.where(self.hidden, CONTROL, self.feature_of)
        features = np.unique(visible[visible != CONTROL])
        return {int(feature): np.flatnonzero(visible == feature) for feature in features}

    def standardised(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        values = np.asarray(self.windows[self.rows[rows]], dtype=np.float64)
        values -= self.mean
        values *= ~self.hidden / self.scale
        return values

    def single(self, rows: np.ndarray) -> np.ndarray:
        """``standardised`` in single precision. Overlapping windows share the arithmetic."""
        if not is_sliding(self.windows) or len(self) * self.n_steps < len(self.windows):
            return self.standardised(rows).astype(np.float32)
        return np.asarray(slide(self._single_series, self.n_steps)[self.rows[rows]])

    @cached_property
    def _single_series(self) -> np.ndarray:
        steps = series_of(self.windows).astype(np.float64)
        return np.asarray((steps - self.mean) * (~self.hidden / self.scale), dtype=np.float32)

    def subset(self, rows: np.ndarray | slice) -> Design:
        return replace(
            self,
            rows=self.rows[rows],
            series=self.series[rows],
            times=None if self.times is None else self.times[rows],
            sharing=self.sharing and self.sharing.subset(rows),
        )

    def with_codes(self, columns: Sequence[int]) -> Design:
        return replace(self, codes=np.isin(np.arange(len(self.columns)), columns))

    def coded_features(self) -> list[int]:
        return [j for j, columns in self.members().items() if self.codes[columns].any()]

    def rescaled(self, windows: np.ndarray) -> Design:
        """Other values for the same rows and columns, on a scale of their own."""
        rows = np.arange(len(windows))
        mean, scale, is_constant, _ = summarise(windows, rows)
        changes = {"mean": mean, "scale": scale, "hidden": self.hidden | is_constant}
        return replace(self, windows=windows, rows=rows, constant=is_constant, **changes)

    def with_series(self, series: np.ndarray) -> Design:
        return replace(self, series=series)

    def with_windows(self, windows: np.ndarray, rows: np.ndarray) -> Design:
        """Other rows of the same columns, on this design's scale."""
        check_finite(windows, rows, self.columns)
        series = np.zeros_like(rows)
        return replace(self, windows=windows, rows=rows, series=series, times=None, sharing=None)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((len(self), self.windows.shape[1:])).encode())
        digest.update(self.identity.encode())
        windows = self.windows
        if is_sliding(windows):
            windows = slide(series_of(windows).astype(np.float32), self.n_steps)
        for chunk in () if self.identity else chunks(windows, self.rows):
            digest.update(np.ascontiguousarray(chunk, dtype=np.float32).data)
        digest.update(self.series.astype(np.int64).tobytes())
        return digest.hexdigest()


def make_design(
    X: Any,
    *,
    feature_names: Sequence[Any] | None = None,
    groups: Any = None,
    controls: Any = None,
    series: Any = None,
    rows: np.ndarray | None = None,
    is_scattered: bool = False,
    min_rows: int = MIN_ROWS,
    memory: Callable[[int, int], float] = mirror_bytes,
) -> Design:
    """Check X and describe it. Warns, by name, of constant and duplicated columns.

    ``memory(rows, values a window)`` is what the work on it will need, in bytes. With
    ``is_scattered`` the rows of a series may lie anywhere, until ``arranged`` has sorted them.
    """
    windows, columns = as_windows(X, feature_names)
    rows = np.arange(len(windows)) if rows is None else rows
    if len(rows) < min_rows:
        raise ValueError(f"Too few rows: X has {len(rows)} samples, and needs {min_rows} or more.")
    _, n_steps, n_columns = windows.shape
    check_size(len(rows), n_steps, n_columns, memory(len(rows), n_steps * n_columns))
    control_columns = column_positions("control", controls, columns)
    is_tested = ~np.isin(np.arange(len(columns)), control_columns)
    if not is_tested.any():
        raise ValueError("Every column is a control, so there is nothing to test.")
    check_finite(windows, rows, columns)

    newest = windows
    if isinstance(groups, str):
        newest = windows[rows[:: 1 + len(rows) // MAX_CORRELATION_ROWS], -1:]
    labels = np.array(group_labels(groups, newest, columns, control_columns), dtype=object)
    feature_of = np.full(len(columns), CONTROL)
    feature_of[is_tested], names = pd.factorize(labels[is_tested])

    mean, scale, is_constant, sketch = summarise(windows, rows)
    copies = duplicates(sketch, feature_of, is_tested, is_constant) if len(rows) >= MIN_ROWS else {}
    hidden = is_constant | np.isin(np.arange(len(columns)), list(copies))
    if not (is_tested & ~hidden).any():
        raise ValueError(
            f"Nothing to test: {quoted(np.array(columns)[is_tested])} are constant or repeat a "
            "control."
        )
    notes = []
    if is_constant.any():
        notes.append(f"Constant, so not tested: {quoted(np.array(columns)[is_constant], 30)}.")
    notes += [
        f"{columns[copy]!r} duplicates {columns[first]!r} and is left out: "
        f"the result for {columns[first]!r} stands for both."
        for copy, first in copies.items()
    ]
    for note in notes:
        warn(note)
    return Design(
        windows,
        rows,
        _series_codes(series, len(rows), is_scattered),
        columns,
        tuple(names),
        feature_of,
        hidden,
        mean,
        scale,
        constant=is_constant,
        codes=np.zeros(len(columns), dtype=bool),
        notes=tuple(notes),
        warnings=tuple(notes),
    )


def check_finite(windows: np.ndarray, rows: np.ndarray, columns: Sequence[str]) -> None:
    if windows.dtype.kind != "f" or (is_sliding(windows) and np.isfinite(series_of(windows)).all()):
        return
    start = 0
    for chunk in chunks(windows, rows):
        if not np.isfinite(chunk).all():
            bad = ~np.isfinite(chunk).all(axis=1)
            raise ValueError(
                f"X has NaN or infinite values in {quoted(np.array(columns)[bad.any(axis=0)])}, "
                f"first in row {start + bad.any(axis=1).argmax()}. Drop or fill them."
            )
        start += len(chunk)


def _series_codes(series: Any, n_rows: int, is_scattered: bool) -> np.ndarray:
    if series is None:
        return np.zeros(n_rows, dtype=np.int64)
    labels = to_numpy(series)
    if labels.shape != (n_rows,):
        raise ValueError(f"series needs one label for each of {n_rows} rows; got {labels.shape}.")
    codes = pd.factorize(labels, use_na_sentinel=False)[0]
    if not is_scattered and (np.diff(codes) < 0).any():
        raise ValueError(
            "The rows of each series must be consecutive and in time order, but series "
            f"{str(labels[np.argmax(np.diff(codes) < 0) + 1])!r} appears in two places."
        )
    return codes
