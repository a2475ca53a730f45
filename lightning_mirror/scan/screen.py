"""One cheap pass over every view of every copy, which nominates candidates for a proper fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .regression import Whitening
from .sample import UNIT, Feature
from .tuning import AIC_PENALTY, BULK, CORE

N_SHAPES = 4
# Small enough to stay in the processor's cache. Many probes are read anew for each block, and are
# better served by one of twice the size.
BLOCK_VALUES = 2**16
FEW_PROBES = 8


class Candidate(NamedTuple):
    """It stands for the view, less ``ar_slope`` times the step before."""

    score: float
    feature: Feature
    copy: int
    view: int
    ar_slope: float = 0.0


def shapes(values: np.ndarray) -> np.ndarray:
    """A straight, a saturating, an even and a steep curve, on a new first axis."""
    result = np.empty((N_SHAPES, *values.shape), np.float32)
    result[0] = values
    return _fill_shapes(result, 1)


def _fill_shapes(result: np.ndarray, unit: float) -> np.ndarray:
    np.clip(result[0], -BULK * unit, BULK * unit, out=result[1])
    np.clip(result[0], -CORE * unit, CORE * unit, out=result[3])
    np.square(result[1], out=result[2])
    return result


@dataclass(frozen=True)
class Screened:
    """For each feature, the best score and view of each copy, as (copies, responses).

    ``ar_slopes`` is not 0 where the view scored best by its change from the step before.
    """

    scores: dict[Feature, np.ndarray]
    views: dict[Feature, np.ndarray]
    ar_slopes: dict[Feature, np.ndarray]

    @cached_property
    def _tops(self) -> np.ndarray:
        return np.array([scores.max(axis=0) for scores in self.scores.values()])

    def best(self, feature: Feature, response: int, copy: int | None = None) -> Candidate:
        scores = self.scores[feature][:, response]
        copy = int(scores.argmax()) if copy is None else copy
        view, ar_slope = (part[feature][copy, response] for part in (self.views, self.ar_slopes))
        return Candidate(float(scores[copy]), feature, copy, int(view), float(ar_slope))

    def ranked(
        self, response: int, included: dict[Feature, Candidate], count: int
    ) -> list[Candidate]:
        """The best features. One in the model keeps its copy, unless another now does better."""
        features, candidates = list(self.scores), []
        # Only those in the model can fall back, so no later one can make the list.
        for place in np.argsort(-self._tops[:, response], kind="stable")[: count + len(included)]:
            feature = features[place]
            stays = feature in included and self._tops[place, response] <= included[feature].score
            candidates.append(
                self.best(feature, response, included[feature].copy if stays else None)
            )
        return sorted(candidates, key=lambda candidate: -candidate.score)[:count]


Answer = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One feature's scores, views and ar_slopes, as in ``Screened``."""
Screening = Callable[[Whitening, list[np.ndarray]], Screened]
"""How well each view explains each response, a (columns, rows) array of residuals."""


def gather_screens(features: list[Feature], shares: list[list[Answer]]) -> Screened:
    """From the answers of screens among which the features were dealt out in turn."""
    answers = [shares[place % len(shares)][place // len(shares)] for place in range(len(features))]
    return Screened(
        *(dict(zip(features, part, strict=True)) for part in zip(*answers, strict=True))
    )


class Screen:
    """No feature's answer depends on another's, so the ranks of a DDP run screen a share each."""

    def __init__(self, features: list[Feature]) -> None:
        self.features = features
        self._moments: dict[tuple[float, bytes], dict[Feature, _Moments]] = {}

    def answer(self, request: tuple[Whitening, list[np.ndarray]]) -> list[Answer]:
        rows, responses = request
        columns = np.vstack(responses)
        columns = columns - columns.mean(axis=1, keepdims=True)
        columns /= columns.std(axis=1, keepdims=True) + np.float32(1e-20)
        probes = rows.adjoint(columns)
        probes = np.ascontiguousarray((probes - probes.mean(axis=1, keepdims=True)).T)
        starts = np.cumsum([0, *map(len, responses[:-1])])
        key = (rows.memory, b"" if rows.roots is None else rows.roots.tobytes())
        moments, answers = self._moments.setdefault(key, {}), []
        for feature in self.features:
            products, moments[feature] = _products(feature, probes, rows, moments.get(feature))
            scores, ar_slopes = _scores(products, moments[feature], starts)
            scores, ar_slopes = (
                a.reshape(len(feature.views), -1, len(starts)) for a in (scores, ar_slopes)
            )
            if feature.is_code.any():
                _score_levels(feature, columns[0], scores[:, :, 0])
            views = scores.argmax(axis=1)
            ar_slopes = np.take_along_axis(ar_slopes, views[:, None], axis=1)[:, 0]
            answers.append((scores.max(axis=1) / rows.design_effect, views, ar_slopes))
        return answers


class _Moments(NamedTuple):
    """By view: what whitens its shapes, its slope on the step before, and what that leaves."""

    inverse_root: np.ndarray
    ar_slope: np.ndarray
    change_squares: np.ndarray


def _products(
    feature: Feature, probes: np.ndarray, rows: Whitening, moments: _Moments | None
) -> tuple[np.ndarray, _Moments]:
    """(shapes, views, probes); and the moments, which the first pass finds on its way."""
    parts, grams, links = [], [], []
    before = np.zeros(len(probes), np.float32)
    for block in _blocks(feature, BLOCK_VALUES * (1 + (probes.shape[1] > FEW_PROBES))):
        flat = block.reshape(-1, len(probes)) @ probes
        parts.append(flat.reshape(N_SHAPES, -1, probes.shape[1]))
        if moments is None:
            white = rows.whiten(block).transpose(1, 0, 2)
            grams.append((white[:, :, None, None] @ white[:, None, :, :, None])[..., 0, 0])
            lines = white[:, 0]
            links += [[lines[0] @ before], (lines[1:, None] @ lines[:-1, :, None])[:, 0, 0]]
            before = lines[-1]
    if moments is None:
        moments = _moments(feature, np.concatenate(grams), np.concatenate(links), len(probes))
    return np.concatenate(parts, axis=1), moments


def _scores(
    products: np.ndarray, moments: _Moments, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and ar_slopes, as (views, responses). The first response is also put to changes.

    Beside a slow target's own past, a slow driver acts through its change alone.
    """
    inverse_root, ar_slope, change_squares = moments
    by_probe = np.square(inverse_root @ products.transpose(1, 0, 2)).sum(axis=1)
    scores, line = np.add.reduceat(by_probe, starts, axis=1), products[0, :, 0]
    # Counted as if the other shapes had been fitted too, and had found what chance gives.
    by_change = np.square(line - ar_slope * np.roll(line, 1)) / change_squares + N_SHAPES - 1
    is_change, ar_slopes = (ar_slope > 0) & (by_change > scores[:, 0]), np.zeros_like(scores)
    scores[is_change, 0], ar_slopes[is_change, 0] = by_change[is_change], ar_slope[is_change]
    return scores, ar_slopes


def _moments(feature: Feature, gram: np.ndarray, links: np.ndarray, n_rows: int) -> _Moments:
    """``links`` holds each view's product with the view before it."""
    gram = gram.astype(float)
    ridge = 1e-3 * np.einsum("vii->vi", gram) + n_rows * np.array([1, 1, UNIT**2, 1])
    inverse_root = np.linalg.inv(np.linalg.cholesky(gram + ridge[:, None] * np.eye(N_SHAPES)))
    has_before = np.zeros(feature.views.shape[:2], bool)
    has_before[:, : feature.size] = (~feature.is_code[:, None] * np.arange(feature.n_steps)).ravel()
    squares = gram[:, 0, 0] + ridge[:, 0]
    before = np.roll(squares, 1)
    ar_slope = np.clip(links / before, 0, 0.999) * has_before.ravel()
    return _Moments(inverse_root, ar_slope, squares - ar_slope * (2 * links - ar_slope * before))


def _blocks(feature: Feature, n_values: int) -> Iterator[np.ndarray]:
    views = feature.views.reshape(-1, feature.views.shape[2])
    size = max(1, n_values // views.shape[1])
    buffer = np.empty((N_SHAPES, size, views.shape[1]), np.float32)
    for start in range(0, len(views), size):
        block = buffer[:, : len(views) - start]
        block[0] = views[start : start + size]
        yield _fill_shapes(block, UNIT)


def _score_levels(feature: Feature, residual: np.ndarray, scores: np.ndarray) -> None:
    """Category codes have no order, so each level gets a mean of its own."""
    for view in np.flatnonzero(np.repeat(feature.is_code, feature.n_steps)):
        for copy, values in enumerate(feature.views[:, view]):
            levels = values.astype(np.intp) - values.min()
            counts, sums = np.bincount(levels), np.bincount(levels, residual)
            explained = (sums**2 / np.maximum(counts, 1)).sum()
            by_level = explained - AIC_PENALTY * (np.count_nonzero(counts) - N_SHAPES)
            scores[copy, view] = max(scores[copy, view], by_level)
