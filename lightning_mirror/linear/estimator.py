"""The linear path as a scikit-learn feature selector."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core.alerts import warn
from ..core.limits import linear_bytes
from ..core.seeds import resolve_seed
from ..data.inputs import as_inputs
from ..data.target import single_target
from .holdout import with_holdout
from .options import Options, check_flag
from .procedure import LinearFit
from .screening import Screener


class GroupGaussianMirror(SelectorMixin, BaseEstimator):
    """M_j = sign(<b+, b->) (|b+| + |b-|), for the coefficients of X_j +- Z_j G_j.

    X is (rows, time, features), where a feature's steps form its group, or (rows, columns).
    Rows are taken to be in time order. After ``fit``, ``selection_`` holds the result.

    Args:
        fdr: the level of the false discovery rate.
        groups: one label a column, a {column: label} mapping, or "auto" to join near-duplicates.
        controls: columns that are adjusted for and not tested. ``transform`` keeps them.
        method: "mirror", or "f_test" for partial F tests with Benjamini-Hochberg.
        n_decoys: decoys a feature. A selection needs at least 1 / (n_decoys * fdr) features.
            "auto" takes enough to select a single one, and 1 for the paper's "ols" and "gls".
        noise: "robust" allows for autocorrelation, heavy tails and unequal variances. "ols" is
            the paper's plain version. "gls" is that after whitening.
        covariance: of the noise, (rows, rows) or (rows,) variances. Without it, whitening uses
            a fitted autoregression.
        screen: "auto" screens a wide design with a group lasso; "group_lasso" always does, and
            "none" never. A function of (X, y, the feature number of each column) that returns a
            mask or the numbers of the features to keep is always used.
        holdout: whether to measure, on the last rows, the error with all inputs and with the
            selected ones.
        random_state: a seed, a numpy generator, or None for a fresh draw.
    """

    # For estimators that release 0.1 pickled, which lack these two.
    n_decoys: int | str = 1
    holdout: bool = False

    def __init__(
        self,
        fdr: float = 0.1,
        *,
        groups: Any = None,
        controls: Any = None,
        method: str = "mirror",
        n_decoys: int | str = "auto",
        noise: str = "robust",
        covariance: Any = None,
        screen: str | Screener = "auto",
        holdout: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.fdr = fdr
        self.groups = groups
        self.controls = controls
        self.method = method
        self.n_decoys = n_decoys
        self.noise = noise
        self.covariance = covariance
        self.screen = screen
        self.holdout = holdout
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any = None, *, feature_names: Any = None, series: Any = None
    ) -> GroupGaussianMirror:
        """``series`` labels the rows of a panel, so that whitening stays within each series."""
        options = Options(
            self.fdr, self.method, self.noise, self.covariance, self.screen, self.n_decoys
        )
        check_flag("holdout", self.holdout)
        inputs = as_inputs(X, y, feature_names, self.groups, series)
        if inputs.y is None:
            raise ValueError(
                "GroupGaussianMirror requires y to be passed, but the target y is None."
            )
        design = inputs.design(self.controls, min_rows=3, memory=linear_bytes)
        target = single_target(inputs.y, len(design))
        self.selection_ = LinearFit(design, target, options).selection(self._seed())
        if self.holdout:
            self.selection_ = with_holdout(self.selection_, design, target)
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True)
        if inputs.names is not None:
            self.feature_names_in_ = np.array(design.columns, dtype=object)
        self.n_features_in_ = len(design.columns)
        for message in self.selection_.diagnostics.warnings:
            warn(message)
        return self

    def _seed(self) -> int:
        if hasattr(self.random_state, "random"):
            return int(self.random_state.random() * 2**31)
        return resolve_seed(self.random_state)

    def transform(self, X: Any) -> Any:
        """The controls and the selected columns, with any time axis kept."""
        check_is_fitted(self)
        if len(getattr(X, "shape", ())) == 3:
            return self.selection_.transform(X)
        return super().transform(X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.selection_.column_mask.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
