"""From a design and a target to a Selection: screen, whiten, regress, mirror."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.alerts import warn
from ..core.arguments import check_choice, check_level, quoted
from ..core.seeds import random_stream
from ..data.design import Design
from ..selection.diagnostics import Diagnostics
from ..selection.result import Selection
from ..selection.threshold import step_up_q_values
from ..tuning.linear import LEVERAGE_CORRECTION, MAX_INFLATION, MAX_LEFT_OUT_LEVERAGE
from .matrix import Matrix, design_matrix
from .regression import CollinearError, Regression
from .statistics import Sandwich, f_tests, paper_statistics, sandwich, wild_statistics
from .two_stage import Screener, is_wide, screen
from .whitening import checked_covariance, fit_autoregression, whiten_by_covariance

METHODS = ("mirror", "f_test")
NOISES = ("robust", "ols", "gls")
SCREEN_FULL = (
    "The screen filled its budget, so it may have dropped a true feature, which would void the "
    "FDR guarantee. Use more rows, a shorter lookback or fewer features."
)


@dataclass(frozen=True)
class Options:
    """As ``GroupGaussianMirror`` describes them."""

    fdr: float = 0.1
    method: str = "mirror"
    noise: str = "robust"
    covariance: Any = None
    screen: str | Screener = "auto"

    def __post_init__(self) -> None:
        check_level(self.fdr)
        check_choice("method", self.method, METHODS)
        check_choice("noise", self.noise, NOISES)
        if not callable(self.screen):
            check_choice("screen", self.screen, ("auto", "group_lasso", "none"))
        if self.covariance is not None and self.noise == "ols":
            raise ValueError('noise="ols" ignores a covariance. Use noise="gls" or "robust".')


class LinearFit:
    """Everything but the mirror's draw, which costs almost nothing and can be repeated."""

    def __init__(self, design: Design, y: np.ndarray, options: Options) -> None:
        self.design, self.options = design, options
        self.notes, self.diagnostics = list(design.notes), Diagnostics()
        covariance = options.covariance
        if covariance is not None:
            covariance = checked_covariance(covariance, len(design))
        self.y_scale = float(y.std())
        y, features = (y - y.mean()) / self.y_scale, None
        self.is_screened = options.screen != "none" and (
            options.screen != "auto" or is_wide(design)
        )
        if self.is_screened:
            found = screen(design, y, options.screen if callable(options.screen) else None)
            rows, features = found.later_rows, found.features
            design, y = design.subset(rows), y[rows]
            covariance = None if covariance is None else covariance[(rows,) * covariance.ndim]
            self.notes.append(
                f"A screen on the first half of the rows kept {len(features)} features, which "
                "were tested on the second half."
            )
            if found.is_full:
                self.diagnostics = self.diagnostics.with_warning(SCREEN_FULL)
        self.matrix = design_matrix(design, features)
        if self.matrix.values.shape[1] >= len(y):
            raise ValueError(
                f"Too few rows: {len(y)} samples for {self.matrix.values.shape[1]} columns. "
                'Use screen="auto".'
            )
        self.regression = self._whitened_regression(y, design.series, covariance)
        self.blocks = list(self.matrix.blocks.values())
        self.robust: Sandwich | None = None
        if options.noise == "robust":
            self.robust = sandwich(self.regression, self.blocks, LEVERAGE_CORRECTION)
        self._diagnose()

    def _whitened_regression(
        self, y: np.ndarray, series: np.ndarray, covariance: np.ndarray | None
    ) -> Regression:
        self.partials: list[float] = []
        if covariance is not None:
            white = whiten_by_covariance(np.column_stack([y, self.matrix.values]), covariance)
            return self._regression(white[:, 1:], white[:, 0])
        regression = self._regression(self.matrix.values, y)
        if self.options.noise == "ols":
            return regression
        process = fit_autoregression(regression, series, random_stream(0, "autoregression"))
        self.partials = process.partials.tolist()
        if not self.partials:
            return regression
        white = process.whiten(self.matrix.values, series)
        return self._regression(white, process.whiten(y[:, None], series)[:, 0])

    def _regression(self, values: np.ndarray, y: np.ndarray) -> Regression:
        """Features that others determine exactly cannot be tested, and become controls."""
        self.matrix = replace(self.matrix, values=values)
        while True:
            try:
                regression = Regression(self.matrix.values, y)
            except CollinearError as error:
                self.matrix = self._without(error)
            else:
                self.y = y
                return regression

    def _without(self, error: CollinearError) -> Matrix:
        matrix, columns = self.matrix, np.arange(self.matrix.values.shape[1])
        is_involved = np.isin(columns, error.involved)
        lost = [j for j, block in matrix.blocks.items() if is_involved[block].any()]
        if lost:
            names = np.array(self.design.columns)[np.isin(self.design.feature_of, lost)]
            self.notes.append(
                f"These columns are exactly collinear, so they are adjusted for but not tested: "
                f"{quoted(names, 30)}. Put them in one group, or drop one of them."
            )
            warn(self.notes[-1])
        tested = [j for j in matrix.blocks if j not in lost]
        return matrix.keeping(~np.isin(columns, error.redundant), tested)

    def _diagnose(self) -> None:
        regression, names = self.regression, self.design.feature_names
        too_close = [
            names[j]
            for j, block in self.matrix.blocks.items()
            if (np.diag(regression.inverse_block(block)) * regression.norms[block]).min()
            > MAX_INFLATION
        ]
        n_rows, n_columns = regression.X.shape
        leverage = n_columns / n_rows if self.robust is None else self.robust.leverage
        left_out = regression.residuals / (1 - np.minimum(leverage, MAX_LEFT_OUT_LEVERAGE))
        skill = float(1 - np.mean(left_out**2) / self.y.var())
        # No warning goes with it: with many columns, least squares can predict worse than a
        # constant and still test well.
        self.diagnostics = replace(self.diagnostics, too_close=tuple(too_close), skill=skill)

    def selection(self, seed: int) -> Selection:
        design, options, matrix = self.design, self.options, self.matrix
        tested, count = list(matrix.blocks), len(design.feature_names)
        statistics, q_values = np.zeros(count), None
        rng = random_stream(seed, "linear mirror")
        if options.method == "f_test":
            q_values = np.ones(count)
            statistics[tested], p_values = f_tests(self.regression, self.blocks, self.robust)
            q_values[tested] = step_up_q_values(p_values)
        elif self.robust is None:
            bases = list(matrix.bases.values())
            statistics[tested] = paper_statistics(self.regression, self.blocks, bases, rng)
        else:
            statistics[tested] = wild_statistics(self.regression, self.blocks, self.robust, rng)

        effects = np.zeros((count, design.n_steps))
        for feature, block in matrix.blocks.items():
            slopes = matrix.bases[feature] @ self.regression.coefficients[block] * self.y_scale
            by_column = slopes.reshape(-1, design.n_steps)
            effects[feature] = by_column[np.square(by_column).sum(axis=1).argmax()]
        return Selection(
            statistics,
            fdr=options.fdr,
            feature_names=design.feature_names,
            effects=effects,
            q_values=q_values,
            method=options.method,
            columns=design.columns,
            feature_of=design.feature_of,
            diagnostics=self.diagnostics,
            notes=self.notes,
            settings={
                "model": "linear",
                "rows": len(design),
                "steps": design.n_steps,
                "controls": [design.columns[column] for column in design.controls],
                "method": options.method,
                "noise": options.noise,
                "noise_partial_autocorrelations": np.round(self.partials, 3),
                "screened": self.is_screened,
                "seed": seed,
            },
        )
