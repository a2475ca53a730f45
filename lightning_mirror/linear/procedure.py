"""From a design and a target to a Selection: screen, whiten, regress, mirror."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.alerts import warn
from ..core.seeds import random_stream
from ..data.design import Design
from ..data.overview import claimable_families, describe, merged, with_families
from ..data.relations import collinear_message
from ..lags import with_lags, with_linear_lags
from ..selection.diagnostics import Diagnostics
from ..selection.findings import Family
from ..selection.result import Selection
from ..selection.threshold import floor_warning
from .claims import family_claims, lag_fits
from .curvature import curvature_warning
from .impact import with_sizes
from .matrix import Matrix, design_matrix
from .options import Options
from .regression import CollinearError, Regression
from .screening import is_wide, screen
from .statistics import METHODS, Fitted, Sandwich, sandwich
from .whitening import Whitener, checked_covariance, covariance_whitener, fit_autoregression

# A feature whose variance the others inflate by more than this is listed as hard to find.
MAX_INFLATION = 1000
SCREEN_FULL = (
    "The screen filled its budget, so it may have dropped a true feature, which would void the "
    "FDR guarantee. Use more rows, a shorter lookback or fewer features."
)


class LinearFit:
    """Everything but the mirror's draw, which costs almost nothing and can be repeated."""

    def __init__(self, design: Design, y: np.ndarray, options: Options) -> None:
        self.design, self.options = design, options
        self.overview, self.diagnostics = describe(design), Diagnostics()
        self.relations: list[list[int]] = []
        self.target, self.families = y, claimable_families(design)
        covariance = options.covariance
        if covariance is not None:
            covariance = checked_covariance(covariance, len(design))
        too_few = floor_warning(len(design.members()), options.decoy_count, options.fdr)
        if too_few and options.draws_decoys:
            self._alert(too_few)
        self.y_scale = float(y.std())
        y, features = (y - y.mean()) / self.y_scale, None
        self.is_screened = options.screen != "none" and (
            options.screen != "auto" or is_wide(design)
        )
        if self.is_screened:
            screener = options.screen if callable(options.screen) else None
            found = screen(design, y, screener, self.families)
            rows, features = found.later_rows, found.features
            design, y = design.subset(rows), y[rows]
            covariance = None if covariance is None else covariance[(rows,) * covariance.ndim]
            self.overview["notes"].append(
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
        self.regression, whiten = self._whitened_regression(y, design.series, covariance)
        self._report_collinearity()
        self.blocks = list(self.matrix.blocks.values())
        self.robust: Sandwich | None = None
        if options.noise == "robust":
            self.robust = sandwich(self.regression, self.blocks)
        self._diagnose(design, whiten)

    def _alert(self, message: str) -> None:
        self.overview["notes"].append(message)
        self.overview["alerts"].append(message)
        warn(message)

    def _whitened_regression(
        self, y: np.ndarray, series: np.ndarray, covariance: np.ndarray | None
    ) -> tuple[Regression, Whitener]:
        self.partials: list[float] = []
        if covariance is not None:
            whiten = covariance_whitener(covariance)
        else:
            regression = self._regression(self.matrix.values, y)
            if self.options.noise == "ols":
                return regression, lambda values: values
            process = fit_autoregression(regression, series, random_stream(0, "autoregression"))
            self.partials = process.partials.tolist()
            if not self.partials:
                return regression, lambda values: values
            del regression
            whiten = partial(process.whiten, series=series)
        return self._regression(whiten(self.matrix.values), whiten(y[:, None])[:, 0]), whiten

    def _regression(self, values: np.ndarray, y: np.ndarray) -> Regression:
        """Features that others determine exactly cannot be tested, and become controls."""
        self.matrix = replace(self.matrix, values=values)
        while True:
            try:
                regression = Regression(self.matrix.values, y, self.options.noise == "robust")
            except CollinearError as error:
                self.matrix = self._without(error)
            else:
                self.y = y
                return regression

    def _without(self, error: CollinearError) -> Matrix:
        matrix, columns = self.matrix, np.arange(self.matrix.values.shape[1])
        owners = np.full(len(columns), -1)
        for feature, block in matrix.blocks.items():
            owners[block] = feature
        involved = (np.setdiff1d(owners[relation], -1).tolist() for relation in error.relations)
        self.relations = merged([*self.relations, *involved])
        lost = {feature for relation in self.relations for feature in relation}
        tested = [j for j in matrix.blocks if j not in lost]
        return matrix.keeping(~np.isin(columns, error.redundant), tested)

    def _report_collinearity(self) -> None:
        design, overview = self.design, self.overview
        for features in map(sorted, self.relations):
            names = [design.feature_names[j] for j in features]
            overview["untested"] += names
            overview["families"].append(Family(tuple(names), is_exact=True))
            self._alert(collinear_message(design, features))

    def _diagnose(self, design: Design, whiten: Whitener) -> None:
        regression, names = self.regression, self.design.feature_names
        too_close = [
            names[j]
            for j, block in self.matrix.blocks.items()
            if regression.inflation[block].min() > MAX_INFLATION
        ]
        n_rows, n_columns = regression.X.shape
        leverage = n_columns / n_rows if self.robust is None else self.robust.leverage
        # One row with a leverage near 1 would swamp the mean.
        self.left_out = regression.residuals / np.maximum(1 - leverage, 0.01)
        skill = float(1 - np.mean(self.left_out**2) / self.y.var())
        # No warning goes with it: with many columns, least squares can predict worse than a
        # constant and still test well.
        self.diagnostics = replace(self.diagnostics, too_close=tuple(too_close), skill=skill)
        curved = curvature_warning(design, self.matrix, regression, self.left_out, whiten)
        self.is_curved = curved is not None
        if curved:
            self.diagnostics = self.diagnostics.with_warning(curved)

    def selection(self, seed: int) -> Selection:
        design, fit = self.design, (self.matrix, self.regression)
        found = with_sizes(self.evidence(seed), design, *fit, self.left_out, self.y_scale)
        if self.is_curved:
            # What straight lines leave of a curve would show at the wrong lags.
            return with_lags(found, design, self.target)
        return with_linear_lags(found, design, lag_fits(found, *fit, self.robust))

    def evidence(self, seed: int) -> Selection:
        """The selection without its effects, impact, curves and lags."""
        design, options, matrix = self.design, self.options, self.matrix
        tested, count = list(matrix.blocks), len(design.feature_names)
        statistics, q_values = np.zeros(count), np.ones(count)
        rng = random_stream(seed, "linear mirror")
        given = Fitted(matrix, self.regression, self.robust, options.decoy_count, rng)
        statistics[tested], q_values[tested] = METHODS[options.method].test(given)
        selection = Selection(
            statistics,
            fdr=options.fdr,
            q_values=q_values,
            method=options.method,
            n_decoys=options.decoy_count,
            diagnostics=self.diagnostics,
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
            **self.overview,
        )
        fit = matrix, self.regression, self.robust, self.left_out
        return with_families(selection, family_claims(selection, self.families, *fit))
