"""Score tests of every view of every copy, in one pass, which name candidates for a proper fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .regression import AIC_PENALTY, Whitening, standardised
from .sample import UNIT, Feature

SATURATING, EVEN, LINE, STEEP = range(N_SHAPES := 4)
# In standard deviations: where the simple shapes level off, which between them show most curves.
BULK = 1.3
CORE = 0.45
# Small enough to stay in the processor's cache.
BLOCK_VALUES = 50_000


class Candidate(NamedTuple):
    """It stands for the view, less ``ar_slope`` times the step before."""

    score: float
    feature: Feature
    copy: int
    view: int
    ar_slope: float = 0.0


class Request(NamedTuple):
    """What to screen for.

    Attributes:
        responses: whitened (columns, rows) arrays. Each is scored by the sum over its columns.
        n_mean: how many of them, from the first, are single columns of plain residuals. To
            save time, the others are tested against the first two shapes alone.
        stride: every so many rows are read. Only for rows that are neither weighted nor
            differenced.
        shortlist: the copies to score, by the feature's number; all where it has no entry.
    """

    whitening: Whitening
    responses: list[np.ndarray]
    n_mean: int = 1
    stride: int = 1
    shortlist: dict[int, list[int]] | None = None


def shapes(values: np.ndarray) -> np.ndarray:
    """The four simple curves of standardised values, on a new first axis."""
    result = np.empty((N_SHAPES, *values.shape), np.float32)
    result[LINE] = values
    return _fill_shapes(result, 1)


def _fill_shapes(result: np.ndarray, unit: float) -> np.ndarray:
    result[LINE].clip(-BULK * unit, BULK * unit, out=result[SATURATING])
    result[LINE].clip(-CORE * unit, CORE * unit, out=result[STEEP])
    np.square(result[SATURATING], out=result[EVEN])
    return result


Answer = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One feature's best score, view and AR slope, each as (copies, responses)."""


@dataclass(frozen=True)
class Screened:
    answers: dict[Feature, Answer]

    @classmethod
    def gathered(cls, features: list[Feature], shares: list[list[Answer]]) -> Screened:
        """From screens among which the features were dealt out in turn."""
        count = len(shares)
        return cls({f: shares[place % count][place // count] for place, f in enumerate(features)})

    @cached_property
    def tops(self) -> np.ndarray:
        """(features, responses): the score of the best copy."""
        return np.array([scores.max(axis=0) for scores, _, _ in self.answers.values()])

    def best(self, feature: Feature, response: int, copy: int | None = None) -> Candidate:
        scores, views, slopes = (part[:, response] for part in self.answers[feature])
        copy = int(scores.argmax()) if copy is None else copy
        return Candidate(float(scores[copy]), feature, copy, int(views[copy]), float(slopes[copy]))

    def ranked(
        self, response: int, included: dict[Feature, Candidate], count: int
    ) -> list[Candidate]:
        """The best features. One in the model keeps its copy, unless another now does better."""
        features, found = list(self.answers), []
        # Only those in the model can fall back, so no later one can make the list.
        for place in np.argsort(-self.tops[:, response], kind="stable")[: count + len(included)]:
            feature = features[place]
            stays = feature in included and self.tops[place, response] <= included[feature].score
            found.append(self.best(feature, response, included[feature].copy if stays else None))
        return sorted(found, key=lambda candidate: -candidate.score)[:count]


Screening = Callable[[Request], Screened]


class _Moments(NamedTuple):
    """For each view of each copy of each feature, in one sequence: what whitens its shapes, its
    slope on the step before, and the sum of squares that this slope leaves."""

    inverse_root: np.ndarray
    ar_slope: np.ndarray
    change_squares: np.ndarray


class Screen:
    """No feature's answer depends on another's, so the ranks of a DDP run screen a share each."""

    def __init__(self, features: list[Feature]) -> None:
        self.features = features
        self._moments: dict[tuple[float, int, bytes], _Moments] = {}

    def answer(self, request: Request) -> list[Answer]:
        if not self.features:
            return []
        whitening, responses, n_mean, stride, shortlist = request
        roots = whitening.roots
        if stride > 1:
            whitening = Whitening(whitening.follows[::stride])
        columns = standardised(np.vstack(responses)[:, ::stride])
        adjoint = np.ascontiguousarray(whitening.adjoint(columns).T)
        key = (whitening.rho, stride, b"" if roots is None else roots.tobytes())
        is_new = key not in self._moments
        shortlist = {} if is_new or shortlist is None else shortlist
        chosen = [shortlist.get(feature.number, slice(None)) for feature in self.features]
        parts = [
            _products(f, copies, stride, adjoint, n_mean, whitening if is_new else None)
            for f, copies in zip(self.features, chosen, strict=True)
        ]
        products, grams, links = (np.concatenate(part) for part in zip(*parts, strict=True))
        if is_new:
            self._moments[key] = _moments(self.features, grams, links, len(adjoint))
        places = [
            every[copies] for every, copies in zip(_places(self.features), chosen, strict=True)
        ]
        used = np.concatenate([part.ravel() for part in places])
        scores, slopes = np.zeros((2, len(self._moments[key].ar_slope), len(responses)), np.float32)
        moments = _Moments(*(part[used] for part in self._moments[key]))
        starts = np.cumsum([0, *map(len, responses[:-1])])
        scores[used], slopes[used] = _scores(products, moments, starts, n_mean)
        answers, each = [], np.arange(len(responses))
        for feature, every in zip(self.features, _places(self.features), strict=True):
            own = scores[every]
            for response in range(n_mean if feature.is_code.any() else 0):
                _score_codes(feature, stride, adjoint[:, response], own[:, :, response])
            best = own.argmax(axis=1)
            top = own.max(axis=1) / request.whitening.design_effect
            answers.append((top, best, slopes[every[:, :1] + best, each]))
        return answers


def _places(features: list[Feature]) -> Iterator[np.ndarray]:
    """For each feature, the (copies, views) places of its views in one sequence."""
    start = 0
    for n_copies, n_views, _ in (feature.views.shape for feature in features):
        yield start + np.arange(n_copies * n_views).reshape(n_copies, n_views)
        start += n_copies * n_views


def _products(
    feature: Feature,
    copies: list[int] | slice,
    stride: int,
    adjoint: np.ndarray,
    n_mean: int,
    whitening: Whitening | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each view's shapes times the columns, as (views, shapes, columns).

    Given a ``whitening``, also the lower half of the shapes' Gram matrix, and each view's product
    with the one before it.
    """
    (n_rows, n_columns), views = adjoint.shape, feature.views[copies][:, :, ::stride]
    n_views = views.shape[0] * views.shape[1]
    products = np.zeros((N_SHAPES, n_views, n_columns), np.float32)
    grams = np.zeros((N_SHAPES, N_SHAPES, n_views if whitening else 0), np.float32)
    links, before = np.zeros(grams.shape[2], np.float32), np.zeros(n_rows, np.float32)
    means = np.ascontiguousarray(adjoint[:, :n_mean])
    for start, block in _blocks(views):
        some = slice(start, start + block.shape[1])
        flat = block[:LINE].reshape(-1, n_rows) @ adjoint
        products[:LINE, some] = flat.reshape(LINE, -1, n_columns)
        products[LINE:, some, :n_mean] = block[LINE:] @ means
        if whitening:
            white = whitening(block, in_place=True)
            for shape, values in enumerate(white):
                grams[shape:, shape, some] = _dots(white[shape:], values)
            lines = white[LINE]
            links[start], links[some][1:] = lines[0] @ before, _dots(lines[1:], lines[:-1])
            before = lines[-1].copy()
    return products.transpose(1, 0, 2), grams.transpose(2, 0, 1), links


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[..., None, :] @ second[..., None])[..., 0, 0]


def _scores(
    products: np.ndarray, moments: _Moments, starts: np.ndarray, n_mean: int
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and AR slopes, as (views, responses).

    Plain residuals are also tested against each view's innovation: beside a slow target's own
    past, a slow driver acts through its change alone.
    """
    # The root is triangular, so its first rows whiten the first shapes on their own.
    white = moments.inverse_root @ products
    white[:, LINE:, n_mean:] = 0
    scores = np.add.reduceat(np.einsum("vsc,vsc->vc", white, white), starts, axis=1)
    line, slope = products[:, LINE, :n_mean], moments.ar_slope[:, None]
    innovation = line - slope * np.roll(line, 1, axis=0)
    # Counted as if the other shapes had been fitted too, and had found what chance gives.
    by_change = np.square(innovation) / moments.change_squares[:, None] + N_SHAPES - 1
    is_change, slopes = (slope > 0) & (by_change > scores[:, :n_mean]), np.zeros_like(scores)
    np.copyto(scores[:, :n_mean], by_change, where=is_change)
    np.copyto(slopes[:, :n_mean], slope, where=is_change)
    return scores, slopes


def _moments(features: list[Feature], gram: np.ndarray, links: np.ndarray, n_rows: int) -> _Moments:
    gram = gram.astype(float)
    ridge = 1e-3 * np.einsum("vii->vi", gram) + n_rows * np.array([1, UNIT**2, 1, 1])
    inverse_root = np.linalg.inv(np.linalg.cholesky(gram + ridge[:, None] * np.eye(N_SHAPES)))
    has_before = np.zeros(len(gram), bool)
    for feature, every in zip(features, _places(features), strict=True):
        steps = ~feature.is_code[:, None] * np.arange(feature.n_steps)
        has_before[every[:, : feature.size]] = steps.ravel()
    squares = gram[:, LINE, LINE] + ridge[:, LINE]
    before = np.roll(squares, 1)
    slope = np.clip(links / before, 0, 0.999) * has_before
    change_squares = squares - slope * (2 * links - slope * before)
    return _Moments(inverse_root.astype(np.float32), slope, change_squares)


def _blocks(views: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    views = views.reshape(-1, views.shape[2])
    size = max(1, BLOCK_VALUES // views.shape[1])
    buffer = np.empty((N_SHAPES, size, views.shape[1]), np.float32)
    for start in range(0, len(views), size):
        block = buffer[:, : len(views) - start]
        block[LINE] = views[start : start + size]
        yield start, _fill_shapes(block, UNIT)


def _score_codes(feature: Feature, stride: int, residual: np.ndarray, scores: np.ndarray) -> None:
    """Category codes have no order, so each gets a mean of its own."""
    residual = standardised(residual)
    for view in np.flatnonzero(np.repeat(feature.is_code, feature.n_steps)):
        for copy, values in enumerate(feature.views[:, view, ::stride]):
            codes = values.astype(np.intp) - values.min()
            counts, sums = np.bincount(codes), np.bincount(codes, residual)
            explained = (sums**2 / np.maximum(counts, 1)).sum()
            by_code = explained - AIC_PENALTY * (np.count_nonzero(counts) - N_SHAPES)
            scores[copy, view] = max(scores[copy, view], by_code)
