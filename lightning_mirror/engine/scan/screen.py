"""One cheap pass over every view of every copy, which nominates candidates for a proper fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...tuning.scan import BULK, CORE, PRICE
from .regression import Rows
from .sample import UNIT, Feature

N_SHAPES = 4
# Small enough to stay in the processor's cache.
BLOCK_VALUES = 2**16


class Nominee(NamedTuple):
    score: float
    feature: Feature
    copy: int
    view: int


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
    """For each feature, the best score and view of each copy, as (copies, questions)."""

    scores: dict[Feature, np.ndarray]
    views: dict[Feature, np.ndarray]

    def best(self, feature: Feature, question: int, copy: int | None = None) -> Nominee:
        scores = self.scores[feature][:, question]
        copy = int(scores.argmax()) if copy is None else copy
        return Nominee(float(scores[copy]), feature, copy, int(self.views[feature][copy, question]))

    def ranked(self, question: int, held: dict[Feature, Nominee], count: int) -> list[Nominee]:
        """The best features. One in the model keeps its copy, unless another now does better."""
        nominees = [self.best(feature, question) for feature in self.scores]
        for place, (score, feature, _, _) in enumerate(nominees):
            if feature in held and score <= held[feature].score:
                nominees[place] = self.best(feature, question, held[feature].copy)
        return sorted(nominees, key=lambda nominee: -nominee.score)[:count]


class Screen:
    def __init__(self, features: list[Feature], rows: Rows) -> None:
        self.features, self.rows = features, rows
        self._unmix: dict[Feature, np.ndarray] = {}

    def ask(self, questions: list[np.ndarray]) -> Findings:
        """How well each view explains each question, a (columns, rows) array of residuals."""
        columns = np.vstack(questions)
        columns = columns - columns.mean(axis=1, keepdims=True)
        columns /= columns.std(axis=1, keepdims=True) + np.float32(1e-20)
        probes = self.rows.adjoint(columns)
        probes = np.ascontiguousarray((probes - probes.mean(axis=1, keepdims=True)).T)
        starts = np.cumsum([0, *map(len, questions[:-1])])
        findings = Findings({}, {})
        for feature in self.features:
            scores = np.add.reduceat(self._scores(feature, probes), starts, axis=1)
            scores = scores.reshape(len(feature.views), -1, len(questions))
            if feature.is_code.any():
                _score_levels(feature, columns[0], scores[:, :, 0])
            findings.scores[feature] = scores.max(axis=1)
            findings.views[feature] = scores.argmax(axis=1)
        return findings

    def _scores(self, feature: Feature, probes: np.ndarray) -> np.ndarray:
        products, grams = [], []
        for block in _blocks(feature):
            flat = block.reshape(-1, len(probes)) @ probes
            products.append(flat.reshape(N_SHAPES, -1, probes.shape[1]))
            if feature not in self._unmix:
                white = self.rows.whiten(block).transpose(1, 0, 2)
                grams.append((white[:, :, None, None] @ white[:, None, :, :, None])[..., 0, 0])
        if grams:
            gram = np.concatenate(grams).astype(float)
            ridge = 1e-3 * np.einsum("vii->vi", gram) + len(probes) * np.array([1, 1, UNIT**2, 1])
            root = np.linalg.cholesky(gram + ridge[:, None] * np.eye(N_SHAPES))
            self._unmix[feature] = np.linalg.inv(root)
        whitened = self._unmix[feature] @ np.concatenate(products, axis=1).transpose(1, 0, 2)
        return np.square(whitened).sum(axis=1)


def _blocks(feature: Feature) -> Iterator[np.ndarray]:
    views = feature.views.reshape(-1, feature.views.shape[2])
    size = max(1, BLOCK_VALUES // views.shape[1])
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
