"""Scoring a model on the test rows of a fold."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn import config_context, metrics

from .._types import Array

# Scores that can be computed for all targets in one call, with their signs.
_BY_TARGET = {
    None: (metrics.r2_score, 1),
    "r2": (metrics.r2_score, 1),
    "explained_variance": (metrics.explained_variance_score, 1),
    "neg_mean_squared_error": (metrics.mean_squared_error, -1),
    "neg_root_mean_squared_error": (metrics.root_mean_squared_error, -1),
    "neg_mean_absolute_error": (metrics.mean_absolute_error, -1),
}


class FoldScorer:
    """Called with coefficients and intercepts; returns a score, or one per target."""

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Array,
        weights: Array | None,
        test: Array,
        *,
        per_target: bool,
    ) -> None:
        # A run of rows, as from an unshuffled KFold, is a view and not a copy.
        is_run = len(test) > 0 and np.all(np.diff(test) == 1)
        rows = slice(test[0], test[-1] + 1) if is_run else test
        self._X, self._y, self._per_target = X[rows], y[rows], per_target
        self._model = copy.copy(estimator)
        vars(self._model).pop("feature_names_in_", None)  # X is an array by now
        self._scoring = estimator.scoring
        if isinstance(self._scoring, list | tuple | set | dict):
            raise ValueError("scoring must be a single score, not several.")
        self._scorer = metrics.check_scoring(self._model, self._scoring)
        self._weighting = {} if weights is None else {"sample_weight": weights[rows]}

    def __call__(self, coef: Array, intercept: Array) -> Array | float:
        with config_context(assume_finite=True, enable_metadata_routing=False):
            if not self._per_target:
                return self._score(coef, intercept, self._y)
            if not callable(self._scoring) and self._scoring in _BY_TARGET:
                metric, sign = _BY_TARGET[self._scoring]
                self._model._set_model(coef, intercept, is_vector=False)
                predicted = self._model.predict(self._X)
                return sign * metric(
                    self._y, predicted, multioutput="raw_values", **self._weighting
                )
            return np.array(
                [
                    self._score(coef[[j]], intercept[[j]], y)
                    for j, y in enumerate(self._y.T)
                ]
            )

    def _score(self, coef: Array, intercept: Array, y: Array) -> float:
        self._model._set_model(coef, intercept, is_vector=len(coef) == y.ndim == 1)
        try:
            return self._scorer(self._model, self._X, y, **self._weighting)
        except TypeError as error:
            if not self._weighting or "sample_weight" not in str(error):
                raise
        warnings.warn(
            "scoring takes no sample_weight, so the test scores are unweighted.",
            stacklevel=2,
        )
        self._weighting = {}
        return self._score(coef, intercept, y)
