"""The held-out test: does the model predict better with a feature than with its decoys?

On validation row i, let f_ik be the prediction with copy k in feature j's place (k = 0 is the
real one), and m_i the mean over k. The row's score is

    T_i = w_i (y_i - m_i) (f_i0 - m_i),

the fall in squared error, to first order, from the mean prediction to the real one. For a null
feature the copies are exchangeable given y and the other features, and the T_i of all copies sum
to zero, so E T_i = 0 whatever the model. That also holds after any step which treats the copies
alike: here a line from m to y, a filter that whitens the residuals, and a cap on large rows.
The p-value is a one-sided t test on the sums of T over blocks of time.

It is the conditional predictive impact of Watson and Wright (2021), linearised. Predictions are
(copies, rows, columns), and targets and weights (rows, columns).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax, stdtr
from torch import Tensor

from ..batches.predictor import Function, Predictor
from ..batches.question import Question
from ..batches.split import Split
from ..core.progress import track
from ..data.design import CONTROL, Design
from ..data.order import recover_order

MIN_ROWS, MAX_ROWS = 30, 1536
N_DECOYS = 3
# Each stage has (rows, decoys). A feature goes on to the next while its p-value is below the last
# number. One that stops early scores 1, so the stages can only lose a discovery.
STAGES = ((384, 1, 0.3), (MAX_ROWS, 1, 0.05), (MAX_ROWS, N_DECOYS, 1.0))
# Or it stops with a p-value this small, which is then multiplied by the number of stages. The
# second number is for a feature that the scan has found already.
CERTAIN, CONFIRMED = 1e-5, 1e-3
STRETCH_ROWS = 32
FEWEST_BLOCKS, MOST_BLOCKS = 12, 60
# Rows count at most as much as the one at this quantile.
CAP = 0.98


@dataclass(frozen=True)
class HeldOutRows:
    """Some rows of a validation split, in time order within each series.

    Attributes:
        rows: their numbers in the split.
        times: rows that are close in time have close numbers, also in different series.
        follows: whether each is the next of its series after the row before it.
        span: how many rows in a row share steps.
    """

    rows: np.ndarray
    times: np.ndarray
    follows: np.ndarray
    span: int = 1

    @classmethod
    def of(cls, design: Design) -> HeldOutRows:
        """All rows. Those that show no order by their overlap are taken to be in time order."""
        order, rows, series = (
            recover_order(design.windows, design.rows),
            np.arange(len(design)),
            design.series,
        )
        if order is not None:
            rows, series = order.rows, order.series
        # Where series share inputs, their rows at one time are one observation.
        times = np.arange(len(rows))
        if design.sharing is not None and design.times is not None:
            times = design.times[rows]
        follows = np.diff(series, prepend=series[0] - 1) == 0
        # A library's windows are known to overlap, though their repeated steps hide it.
        do_overlap = order is not None or design.times is not None
        return cls(rows, times, follows, design.n_steps if do_overlap else 1)

    def sample(self, count: int) -> np.ndarray:
        """The places of at most ``count`` of them, in evenly spaced stretches."""
        if len(self.rows) <= count:
            return np.arange(len(self.rows))
        starts = np.linspace(0, len(self.rows) - STRETCH_ROWS, count // STRETCH_ROWS).astype(int)
        return (starts[:, None] + np.arange(STRETCH_ROWS)).ravel()

    def at(self, places: np.ndarray) -> HeldOutRows:
        follows = self.follows[places] & (np.diff(places, prepend=-2) == 1)
        return HeldOutRows(self.rows[places], self.times[places], follows, self.span)


class HeldOutTest:
    """``copies`` is (rows, 1 + decoys, time, columns), standardised, for the ``held`` rows."""

    def __init__(
        self,
        predictor: Predictor,
        split: Split,
        question: Question,
        held: HeldOutRows,
        copies: Tensor,
    ) -> None:
        self.predictor, self.split, self.question = predictor, split, question
        self.held, self.copies = held, copies
        self._known: dict[tuple[int, int], tuple[np.ndarray, list[np.ndarray]]] = {}
        self._models: dict[bytes, Function] = {}

    @torch.no_grad()
    def p_values(self, features: Sequence[int], is_found: np.ndarray) -> dict[int, float]:
        """``is_found`` marks the features that the scan has selected."""
        p_values, waiting = dict.fromkeys(features, 1.0), list(features)
        for number, (n_rows, n_decoys, bar) in enumerate(STAGES, 1):
            places = self.held.sample(n_rows)
            if not waiting or (number == 1 and len(places) == len(self.held.rows)):
                continue
            held, real, later = self.held.at(places), self._outputs(CONTROL, 0, places), []
            targets, weights, link = _scale(self.question, held.rows, real)
            copies = range(1, min(1 + n_decoys, self.copies.shape[1]))
            for feature in track(waiting, "Held-out test"):
                outputs = np.array([real, *(self._outputs(feature, k, places) for k in copies)])
                p = p_value(row_scores(link(outputs), targets, weights, held.follows), held)
                if number == len(STAGES):
                    p_values[feature] = p
                elif p < (CONFIRMED if is_found[feature] else CERTAIN):
                    p_values[feature] = p * len(STAGES)
                elif p < bar:
                    later.append(feature)
            waiting = later
        return p_values

    def _outputs(self, feature: int, copy: int, places: np.ndarray) -> np.ndarray:
        """(rows, outputs) with that copy in the feature's place. Each row is predicted once."""
        done, known = self._known.get((feature, copy), (np.empty(0, int), []))
        new = np.setdiff1d(places, done)
        if len(new):
            if (key := new.tobytes()) not in self._models:
                rows = torch.as_tensor(self.held.rows[new])
                self._models[key] = self.predictor.function(self.split, rows, whole=True)
            inputs = self.copies[new, 0]
            columns = np.flatnonzero(self.split.design.feature_of == feature)
            inputs[:, :, columns] = self.copies[:, copy, :, columns][new]
            done, known = (
                np.r_[done, new],
                [*known, self._models[key](inputs).cpu().double().numpy()],
            )
            self._known[feature, copy] = done, known
        return np.asarray(np.concatenate(known)[pd.Index(done).get_indexer(places)])


def _scale(
    question: Question, rows: np.ndarray, real: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Targets, weights, and what makes predictions of outputs: chances are bounded, logits not."""
    targets, weights = (part.numpy()[rows] for part in question.as_columns())
    is_chance = real.min() >= 0 and real.max() <= 1
    if question.is_classes and question.outputs is None and targets.max() < real.shape[1] > 1:
        is_class = targets == np.arange(real.shape[1])
        weights = np.broadcast_to(weights, is_class.shape)
        return 1.0 * is_class, weights, lambda f: f if is_chance else softmax(f, axis=-1)
    columns = slice(None) if question.outputs is None else list(question.outputs)
    is_logit = not is_chance and np.isin(targets, (0, 1)).all()
    return targets, weights, lambda f: expit(f[..., columns]) if is_logit else f[..., columns]


def row_scores(
    predictions: np.ndarray, targets: np.ndarray, weights: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """T as (copies, rows). Exchanging two copies exchanges their scores."""
    if not np.isfinite(predictions).all():
        return np.zeros(predictions.shape[:2])
    roots, mean = np.sqrt(weights), predictions.mean(axis=0)
    changes = predictions - mean
    targets = (targets - _mean(targets, weights)) * roots
    if mean.shape == targets.shape:
        mean = (mean - _mean(mean, weights)) * roots
        slopes = (mean * targets).sum(axis=0) / (np.square(mean).sum(axis=0) + 1e-300)
        residuals, changes = targets - slopes * mean, changes * slopes * roots
    else:
        # No output is known to stand for a column of the target, so all are regressed on.
        mean = (mean - mean.mean(axis=0)) * roots.any(axis=1, keepdims=True)
        gram = mean.T @ mean
        ridge = gram.diagonal() * len(gram) / len(mean) + 1e-9 * gram.trace() + 1e-300
        slopes = np.linalg.solve(gram + np.diag(ridge), mean.T @ targets)
        residuals, changes = (targets - mean @ slopes) * (roots > 0), changes @ slopes * roots
    spread = residuals.std(axis=0) + 1e-300
    residuals, changes = residuals / spread, changes / spread

    before = np.roll(residuals, 1, axis=0) * follows[:, None]
    memory = np.clip((residuals * before).sum() / (np.square(before).sum() + 1e-300), 0, 0.99)
    # A row that follows none is scaled as in the Prais-Winsten transform.
    own = np.where(follows, 1, np.sqrt(1 - memory**2))[:, None]
    residuals = own * residuals - memory * before
    changes = own * changes - memory * np.roll(changes, 1, axis=1) * follows[:, None]
    scores = (residuals * changes).sum(axis=2)
    sizes = np.linalg.norm(scores, axis=0)
    cap = np.quantile(sizes[sizes > 0], CAP) if sizes.any() else 1.0
    return np.asarray(scores * cap / np.maximum(sizes, cap))


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray((values * weights).sum(axis=0) / (weights.sum(axis=0) + 1e-300))


def p_value(scores: np.ndarray, held: HeldOutRows) -> float:
    """Blocks are a window long where rows overlap, unless that would leave too few."""
    times, ranks = np.unique(held.times, return_inverse=True)
    n_blocks = min(len(times), int(np.clip(len(times) // held.span, FEWEST_BLOCKS, MOST_BLOCKS)))
    sums = np.bincount(ranks * n_blocks // len(times), scores[0])
    if n_blocks < 3 or not sums.std() > 0:
        return 1.0
    return float(stdtr(n_blocks - 1, -sums.mean() / sums.std(ddof=1) * np.sqrt(n_blocks)))
