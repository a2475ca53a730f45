"""One cheap pass over every view of every copy, which nominates candidates for a proper fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .regression import Rows
from .sample import UNIT, Feature
from .tuning import BULK, CORE, PRICE

N_SHAPES = 4
# Small enough to stay in the processor's cache. Many probes are read anew for each block, and are
# better served by one of twice the size.
BLOCK_VALUES = 2**16
FEW_PROBES = 8


class Nominee(NamedTuple):
    """It stands for the view, less ``carry`` times the step before."""

    score: float
    feature: Feature
    copy: int
    view: int
    carry: float = 0.0


def shapes(values: np.ndarray) -> np.ndarray:
    """A straight, a saturating, an even and a steep curve, on a new first axis."""
    result = np.empty((N_SHAPES, *values.shape), np.float32)
    result[0] = values
    return _bend(result, 1)


def _bend(result: np.ndarray, unit: float) -> np.ndarray:
    np.clip(result[0], -BULK * unit, BULK * unit, out=result[1])
    np.clip(result[0], -CORE * unit, CORE * unit, out=result[3])
    np.square(result[1], out=result[2])
    return result


@dataclass(frozen=True)
class Findings:
    """For each feature, the best score and view of each copy, as (copies, questions).

    ``carries`` is not 0 where the view scored best by its change from the step before.
    """

    scores: dict[Feature, np.ndarray]
    views: dict[Feature, np.ndarray]
    carries: dict[Feature, np.ndarray]

    @cached_property
    def _tops(self) -> np.ndarray:
        return np.array([scores.max(axis=0) for scores in self.scores.values()])

    def best(self, feature: Feature, question: int, copy: int | None = None) -> Nominee:
        scores = self.scores[feature][:, question]
        copy = int(scores.argmax()) if copy is None else copy
        view, carry = (part[feature][copy, question] for part in (self.views, self.carries))
        return Nominee(float(scores[copy]), feature, copy, int(view), float(carry))

    def ranked(self, question: int, held: dict[Feature, Nominee], count: int) -> list[Nominee]:
        """The best features. One in the model keeps its copy, unless another now does better."""
        features, nominees = list(self.scores), []
        # Only those in the model can fall back, so no later one can make the list.
        for place in np.argsort(-self._tops[:, question], kind="stable")[: count + len(held)]:
            feature = features[place]
            stays = feature in held and self._tops[place, question] <= held[feature].score
            nominees.append(self.best(feature, question, held[feature].copy if stays else None))
        return sorted(nominees, key=lambda nominee: -nominee.score)[:count]


Answer = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One feature's scores, views and carries, as in ``Findings``."""
Screening = Callable[[Rows, list[np.ndarray]], Findings]
"""How well each view explains each question, a (columns, rows) array of residuals."""


def findings_of(features: list[Feature], shares: list[list[Answer]]) -> Findings:
    """From the answers of screens among which the features were dealt out in turn."""
    answers = [shares[place % len(shares)][place // len(shares)] for place in range(len(features))]
    return Findings(
        *(dict(zip(features, part, strict=True)) for part in zip(*answers, strict=True))
    )


class Screen:
    """No feature's answer depends on another's, so the ranks of a DDP run screen a share each."""

    def __init__(self, features: list[Feature]) -> None:
        self.features = features
        self._moments: dict[tuple[float, bytes], dict[Feature, _Moments]] = {}

    def answer(self, request: tuple[Rows, list[np.ndarray]]) -> list[Answer]:
        rows, questions = request
        columns = np.vstack(questions)
        columns = columns - columns.mean(axis=1, keepdims=True)
        columns /= columns.std(axis=1, keepdims=True) + np.float32(1e-20)
        probes = rows.adjoint(columns)
        probes = np.ascontiguousarray((probes - probes.mean(axis=1, keepdims=True)).T)
        starts = np.cumsum([0, *map(len, questions[:-1])])
        key = (rows.memory, b"" if rows.roots is None else rows.roots.tobytes())
        moments, answers = self._moments.setdefault(key, {}), []
        for feature in self.features:
            products, moments[feature] = _products(feature, probes, rows, moments.get(feature))
            scores, carries = _scores(products, moments[feature], starts)
            scores, carries = (
                a.reshape(len(feature.views), -1, len(starts)) for a in (scores, carries)
            )
            if feature.is_code.any():
                _score_levels(feature, columns[0], scores[:, :, 0])
            views = scores.argmax(axis=1)
            carries = np.take_along_axis(carries, views[:, None], axis=1)[:, 0]
            answers.append((scores.max(axis=1) / rows.design_effect, views, carries))
        return answers


class _Moments(NamedTuple):
    """By view: what whitens its shapes, its slope on the step before, and what that leaves."""

    unmix: np.ndarray
    carry: np.ndarray
    change_squares: np.ndarray


def _products(
    feature: Feature, probes: np.ndarray, rows: Rows, moments: _Moments | None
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
    """Scores and carries, as (views, questions). The first question is also put to changes.

    Beside a slow target's own past, a slow driver acts through its change alone.
    """
    unmix, carry, change_squares = moments
    by_probe = np.square(unmix @ products.transpose(1, 0, 2)).sum(axis=1)
    scores, line = np.add.reduceat(by_probe, starts, axis=1), products[0, :, 0]
    # Counted as if the other shapes had been fitted too, and had found what chance gives.
    by_change = np.square(line - carry * np.roll(line, 1)) / change_squares + N_SHAPES - 1
    is_change, carries = (carry > 0) & (by_change > scores[:, 0]), np.zeros_like(scores)
    scores[is_change, 0], carries[is_change, 0] = by_change[is_change], carry[is_change]
    return scores, carries


def _moments(feature: Feature, gram: np.ndarray, links: np.ndarray, n_rows: int) -> _Moments:
    """``links`` holds each view's product with the view before it."""
    gram = gram.astype(float)
    ridge = 1e-3 * np.einsum("vii->vi", gram) + n_rows * np.array([1, 1, UNIT**2, 1])
    unmix = np.linalg.inv(np.linalg.cholesky(gram + ridge[:, None] * np.eye(N_SHAPES)))
    has_before = np.zeros(feature.views.shape[:2], bool)
    has_before[:, : feature.size] = (~feature.is_code[:, None] * np.arange(feature.n_steps)).ravel()
    squares = gram[:, 0, 0] + ridge[:, 0]
    before = np.roll(squares, 1)
    carry = np.clip(links / before, 0, 0.999) * has_before.ravel()
    return _Moments(unmix, carry, squares - carry * (2 * links - carry * before))


def _blocks(feature: Feature, n_values: int) -> Iterator[np.ndarray]:
    views = feature.views.reshape(-1, feature.views.shape[2])
    size = max(1, n_values // views.shape[1])
    buffer = np.empty((N_SHAPES, size, views.shape[1]), np.float32)
    for start in range(0, len(views), size):
        block = buffer[:, : len(views) - start]
        block[0] = views[start : start + size]
        yield _bend(block, UNIT)


def _score_levels(feature: Feature, residual: np.ndarray, scores: np.ndarray) -> None:
    """Category codes have no order, so each level gets a mean of its own."""
    for view in np.flatnonzero(np.repeat(feature.is_code, feature.n_steps)):
        for copy, values in enumerate(feature.views[:, view]):
            levels = values.astype(np.intp) - values.min()
            counts, sums = np.bincount(levels), np.bincount(levels, residual)
            explained = (sums**2 / np.maximum(counts, 1)).sum()
            by_level = explained - PRICE * (np.count_nonzero(counts) - N_SHAPES)
            scores[copy, view] = max(scores[copy, view], by_level)
