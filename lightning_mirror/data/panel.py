"""Which columns the series of a panel share, and so which rows stand at the same time.

Only the inputs are read. Equal stretches of a column propose how two series line up in time, and
their whole overlap confirms it. A column counts as shared up to a linear change of unit, since
series are often scaled one by one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.seeds import random_stream

# A stretch is this many rows' newest values, or as many steps of one window.
STRETCH = 16
# The ways of lining up that are tried for one series, and the most rows that are compared.
MOST_PROPOSALS = 6
COMPARED_ROWS = 2_000
# Two series share a column if this share of its changes agree, and need this many in all.
AGREEING_SHARE = 0.8
FEWEST_CHANGES = 6
# Values agree to this share of a typical change.
TOLERANCE = 1e-3
# A column is shared if at least this share of the rows repeat another row's window of it.
REPEATED_SHARE = 0.1


@dataclass(frozen=True)
class Sharing:
    """Segment s holds ``gains[s, c] * u + offsets[s, c]`` in column c, for the u of its source.

    Attributes:
        times: (rows,) on a clock that all series share.
        segments: (rows,) numbers the parts of the series that have no gap of unknown length.
        sources: (segments, columns), equal for segments that share the column.
        gains: (segments, columns), with a mean of 1 for each source.
        offsets: (segments, columns), with a mean of 0 for each source.
        columns: marks the shared columns. There are none where the series only move together.
    """

    times: np.ndarray
    segments: np.ndarray
    sources: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    columns: np.ndarray

    @classmethod
    def of_times(cls, times: np.ndarray, segments: np.ndarray, n_columns: int) -> Sharing:
        sources = np.arange(segments.max() + 1)[:, None].repeat(n_columns, axis=1)
        gains = np.ones(sources.shape)
        return cls(times, segments, sources, gains, 0 * gains, np.zeros(n_columns, dtype=bool))

    def subset(self, rows: np.ndarray | slice) -> Sharing:
        return replace(self, times=self.times[rows], segments=self.segments[rows])

    def source_of(self, columns: np.ndarray) -> np.ndarray:
        """(rows,), equal for rows whose series share all of ``columns``."""
        labels = np.unique(self.sources[:, columns], axis=0, return_inverse=True)[1]
        return np.asarray(labels.ravel()[self.segments])

    def cells(self, columns: np.ndarray) -> np.ndarray:
        """(rows,), equal for rows with one window of ``columns``. They count by source and time."""
        keys = self.source_of(columns) * (np.ptp(self.times) + 1) + self.times
        return np.asarray(np.unique(keys, return_inverse=True)[1])

    def patterns(self) -> list[np.ndarray]:
        """The shared columns, in sets that are shared by the same series."""
        found: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(self.columns):
            _, first, label = np.unique(self.sources[:, column], True, True)
            found.setdefault(first[label].tobytes(), []).append(int(column))
        return [np.array(columns) for columns in found.values()]

    def unscaled(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(rows, columns) of values, in the unit of their source."""
        where = np.ix_(self.segments[rows], columns)
        return np.asarray((values - self.offsets[where]) / self.gains[where])


def find_sharing(
    windows: np.ndarray,
    rows: np.ndarray,
    segments: np.ndarray,
    times: np.ndarray,
    feature_of: np.ndarray,
    expected: np.ndarray | None = None,
) -> Sharing | None:
    """Of ``windows[rows]``, which are sorted by segment and then by ``times`` within the series.

    ``expected`` marks columns known to be shared, which then count even where they stand still.
    """
    n_segments, n_columns = segments[-1] + 1, windows.shape[2]
    if n_segments == 1 and np.diff(times).all():
        return None
    bounds = np.searchsorted(segments, np.arange(n_segments + 1))
    newest = windows[rows, -1]
    clock, sources = _Units(n_segments), [_Units(n_segments) for _ in range(n_columns)]

    def compare(one: int, other: int, shift: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own, others = (times[bounds[s] : bounds[s + 1]] for s in (one, other))
        _, mine, theirs = np.intersect1d(own + shift, others, return_indices=True)
        pair = (bounds[one] + mine[:COMPARED_ROWS], bounds[other] + theirs[:COMPARED_ROWS])
        first, second = (
            newest[None, some] if len(mine) >= STRETCH else windows[rows[some]] for some in pair
        )
        return _agreement(first.astype(float), second.astype(float), feature_of, expected)

    for one, proposals in _proposals(windows, rows, newest, segments, times):
        found = [(other, shift, *compare(one, other, shift)) for other, shift in proposals]
        # A calendar also agrees a whole period away, where the other shared columns do not.
        for other, shift, agrees, gains, offsets in sorted(found, key=lambda f: -f[2].sum()):
            if not agrees.any():
                break
            clock.join(one, other, 1.0, -shift)
            if clock.offsets[other] - clock.offsets[one] == shift:
                for column in np.flatnonzero(agrees):
                    sources[column].join(one, other, gains[column], offsets[column])

    labels, gains, offsets = map(np.column_stack, zip(*(s.centred() for s in sources), strict=True))
    times = times - clock.offsets.astype(int)[segments]
    is_joined = (labels != np.arange(n_segments)[:, None]).any(axis=0)
    has_repeats = np.any((np.diff(times) == 0) & (np.diff(segments) == 0))
    sharing = Sharing(times, segments, labels, gains, offsets, is_joined | has_repeats)
    is_shared = np.zeros(n_columns, dtype=bool)
    for columns in sharing.patterns():
        values = sharing.unscaled(newest[:, columns], np.arange(len(rows)), columns)
        is_shared[columns] = _is_repeated(values, sharing.cells(columns))
    return replace(sharing, columns=is_shared) if is_shared.any() else None


def _is_repeated(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    firsts = np.unique(cells, return_index=True)[1][cells]
    later = np.flatnonzero(firsts != np.arange(len(cells)))
    is_equal = np.abs(values[later] - values[firsts[later]]) <= 10 * TOLERANCE * values.std(axis=0)
    least = max(REPEATED_SHARE * len(cells), AGREEING_SHARE * len(later))
    return np.asarray(is_equal.sum(axis=0) >= least)


class _Units:
    """Disjoint sets of segments, each of which is gain * u + offset of its set's u."""

    def __init__(self, count: int) -> None:
        self.labels, self.gains, self.offsets = np.arange(count), np.ones(count), np.zeros(count)

    def join(self, one: int, other: int, gain: float, offset: float) -> None:
        """one = gain * other + offset. Nothing may have been joined to ``one`` before."""
        if (label := self.labels[one]) == self.labels[other]:
            return
        members = [one] if label == one else np.flatnonzero(self.labels == label)
        factor = gain * self.gains[other] / self.gains[one]
        shift = (gain * self.offsets[other] + offset - self.offsets[one]) / self.gains[one]
        self.offsets[members] += self.gains[members] * shift
        self.gains[members] *= factor
        self.labels[members] = self.labels[other]

    def centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = np.bincount(self.labels)[self.labels]
        gains = self.gains * counts / np.bincount(self.labels, self.gains)[self.labels]
        mean_offsets = np.bincount(self.labels, self.offsets)[self.labels] / counts
        return self.labels, gains, self.offsets - gains * mean_offsets


def _agreement(
    first: np.ndarray, second: np.ndarray, feature_of: np.ndarray, expected: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (stretches, time, columns): where first = gain * second + offset, with those two."""
    n_columns = first.shape[2]
    own, others = (np.diff(part, axis=1).reshape(-1, n_columns) for part in (first, second))
    if len(own) < FEWEST_CHANGES:
        return np.zeros(n_columns, dtype=bool), np.ones(n_columns), np.zeros(n_columns)
    both, either = own * others > 0, (own != 0) | (others != 0)
    ratios = np.sort(np.where(both, own / np.where(both, others, 1), np.inf), axis=0)
    gains = ratios[both.sum(axis=0) // 2, np.arange(n_columns)]
    gains[np.isinf(gains)] = 1
    n_changes = either.sum(axis=0)
    rounding = 4 * np.finfo(np.float32).eps * np.abs(first).max(axis=(0, 1))
    allowed = TOLERANCE * np.abs(own).sum(axis=0) / np.maximum(n_changes, 1) + rounding
    n_agreeing = (both & (np.abs(own - gains * others) <= allowed)).sum(axis=0)
    agrees = (n_changes > 0) & (n_agreeing >= AGREEING_SHARE * n_changes)
    if n_agreeing[agrees].sum() < FEWEST_CHANGES:
        return np.zeros(n_columns, dtype=bool), gains, np.zeros(n_columns)
    # A column that stands still proves nothing, unless it belongs with others that are shared.
    may_rest = np.isin(feature_of, feature_of[agrees]) & (feature_of >= 0)
    may_rest |= expected if expected is not None else False
    agrees |= may_rest & (first == second).all(axis=(0, 1))
    return agrees, gains, np.median(first - gains * second, axis=(0, 1))


def _proposals(
    windows: np.ndarray,
    rows: np.ndarray,
    newest: np.ndarray,
    segments: np.ndarray,
    times: np.ndarray,
) -> Iterator[tuple[int, list[tuple[int, int]]]]:
    """Longest first, each segment with longer ones and the shifts that take its times to theirs."""
    lengths = np.bincount(segments)
    by_length = np.argsort(-lengths, kind="stable")
    rank = np.argsort(by_length)
    typical = int(np.median(lengths[segments]))
    advances = np.diff(times)[np.diff(segments) == 0]
    is_regular = typical >= 2 * STRETCH and np.mean(advances == np.median(advances)) > 0.95
    steps = np.unique(np.linspace(0, windows.shape[1] - 1, STRETCH).astype(int))
    weights = random_stream(0, "panel").integers(2**64, size=STRETCH, dtype=np.uint64)
    votes = [np.zeros((0, 3), dtype=int)]
    for column in range(windows.shape[2]):
        if is_regular or (len(steps) < FEWEST_CHANGES and typical > STRETCH):
            keys = np.append(np.zeros(2, np.uint64), _shapes(newest[:, column]))
            for width in (1, 2, 4, 8):
                keys[width:] += weights[width] * keys[:-width]
        else:
            shapes = _shapes(windows[rows[:, None], steps, column])
            keys = shapes @ weights[: shapes.shape[1]]
        # Thinned by their value, so that all series keep the same ones.
        kept = np.flatnonzero((keys != 0) & ((keys >> 32) % (1 + typical // 256) == 0))
        votes.append(_matches(keys[kept], rank[segments[kept]], times[kept]))
    matches, counts = np.unique(np.concatenate(votes), axis=0, return_counts=True)
    matches = matches[np.lexsort((-counts, matches[:, 0]))]
    bounds = np.searchsorted(matches[:, 0], np.arange(len(lengths) + 1))
    ends = np.cumsum(lengths) - 1
    for place in range(1, len(lengths)):
        one, best = by_length[place], matches[bounds[place] : bounds[place + 1]][:MOST_PROPOSALS]
        proposals = [(by_length[other], shift) for _, other, shift in best]
        if lengths[one] >= STRETCH:
            # Rare events have no telling stretch, but most series start or end together.
            longest = by_length[0]
            proposals += [(longest, 0), (longest, times[ends[longest]] - times[ends[one]])]
        yield one, list(dict.fromkeys(proposals))


def _shapes(values: np.ndarray) -> np.ndarray:
    """Along the last axis, a code for each two changes in a row that no change of unit alters."""
    changes = np.diff(values.astype(float))
    now, before = changes[..., 1:], changes[..., :-1]
    sizes = np.maximum(np.abs(now) + np.abs(before), np.finfo(float).tiny)
    # An odd scale keeps simple fractions away from the points where rounding could go either way.
    return (np.rint(now / sizes * 61.37) + 128 * np.sign(before)).astype(np.int64).view(np.uint64)


def _matches(keys: np.ndarray, ranks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(matches, 3): a segment, the first with the same key, and the shift in time between them."""
    order = np.lexsort((ranks, keys))
    keys, ranks, times = keys[order], ranks[order], times[order]
    firsts = np.searchsorted(keys, keys)
    # A stretch that recurs within one series tells no time.
    recurs = (keys[1:] == keys[:-1]) & (ranks[1:] == ranks[:-1]) & (times[1:] != times[:-1])
    is_match = (ranks != ranks[firsts]) & ~np.isin(firsts, firsts[1:][recurs])
    return np.column_stack([ranks, ranks[firsts], times[firsts] - times])[is_match]
