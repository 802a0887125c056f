"""Logistic and Poisson regression."""

import math
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax, softmax, xlogy
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._guarantees import DATA_ULPS, EPS
from .._newton.losses import Loss, check_loss
from .._newton.solver import Model, fit
from .._solvers.results import Terms
from .._types import Array
from .._validation import (
    check_flag,
    check_non_negative,
    check_number,
    check_positive,
    real_array,
)
from ._estimator import Linear
from ._inputs import check_sample_weight, class_weights
from ._parameters import estimator

# The intercept of a class without weight: its probability underflows.
_NEVER = -800.0


@estimator
class _NewtonModel(Linear):
    _: KW_ONLY
    warm_start: bool = False

    def _minimise(
        self,
        X: Any,
        loss: Loss,
        weights: Array | None,
        alpha: float,
        guess: Array,
        terms: Terms,
    ) -> tuple[Array, Array, int]:
        """Return coefficients, intercepts and steps. `guess` has first intercepts."""
        has_intercept, start = check_flag(self.fit_intercept, "fit_intercept"), None
        shape = len(loss.y), X.shape[1]
        is_warm = check_flag(self.warm_start, "warm_start") and hasattr(self, "coef_")
        if is_warm and np.atleast_2d(self.coef_).shape == shape:
            start, guess = np.atleast_2d(self.coef_), np.array(self.intercept_, float)
        with self._adapted(X) as matrix:
            regulariser = self._regulariser(matrix)
            model = Model(
                matrix,
                loss,
                math.sqrt(alpha),
                regulariser,
                matrix.dtype,
                weights,
                None,
                has_intercept,
                "X",
            )
            options = self._options(matrix, regulariser, dual=False)
            fitted = fit(model, options, start, guess if has_intercept else None)
        fitted.warn(ConvergenceWarning, terms, depth=2)
        return fitted.x, fitted.intercept, max(len(fitted.outcome.history), 1)


@estimator
class SketchedLogisticRegression(ClassifierMixin, _NewtonModel):
    """The model of `sklearn.linear_model.LogisticRegression` with an L2 penalty.

    Parameters
    ----------
    C : float, default=1.0
        The inverse of the penalty: C = 1/ν². Infinity means none.
    %(class_weight)s
    %(linear)s
    %(warm_start)s
    %(newton)s
    %(running)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The class labels. More than two give the multinomial model.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray of shape (1,)
        The number of Newton steps, at least 1.

    Examples
    --------
    >>> from sketchprecond.estimators import SketchedLogisticRegression
    >>> model = SketchedLogisticRegression().fit([[0], [1], [4], [5]], [7, 7, 9, 9])
    >>> model.predict_proba([[2.5]]).round(6)
    array([[0.5, 0.5]])
    """

    C: float = 1.0
    _: KW_ONLY
    class_weight: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        if math.inf != self.C:
            check_positive(self.C, "C")
        X, y = self._check_data(X, y)
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = check_sample_weight(sample_weight, len(y))
        if self.class_weight is not None:
            by_class = class_weights(self.class_weight, self.classes_, y, weights)
            weights = by_class[codes] * (1 if weights is None else weights)
        totals = np.bincount(codes, weights)
        if np.count_nonzero(totals) < 2:
            raise ValueError(
                "y needs at least 2 classes with weight, but has only one class."
            )
        # A free intercept would send a class without weight to minus infinity.
        is_fitted = (totals > 0) | (not check_flag(self.fit_intercept, "fit_intercept"))
        guess = np.log(np.maximum(totals, 1e-12 * totals.sum()))[is_fitted]
        if len(totals) == 2:
            loss, guess = check_loss("logistic", codes), np.diff(guess)
        else:
            kept = np.flatnonzero(is_fitted)
            codes = np.where(is_fitted[codes], codes, kept[0])
            loss = check_loss("multinomial", codes[:, None] == kept)
        terms = Terms("tol", "1/C", "max_iter", "")
        coef, intercept, steps = self._minimise(
            X, loss, weights, 1 / self.C, guess, terms
        )
        absent = np.flatnonzero(~is_fitted)
        places = absent - np.arange(len(absent))
        self.coef_ = np.insert(coef, places, 0, axis=0)
        self.intercept_ = np.insert(intercept, places, _NEVER)
        self.n_iter_ = np.array([steps])
        return self

    def _class_scores(self, X: Any) -> Array:
        scores = np.asarray(self._decision_function(X))
        return np.hstack([0 * scores, scores]) if scores.shape[1] == 1 else scores

    def decision_function(self, X: Any) -> Any:
        """Return the score of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The scores. With two classes, the log odds of ``classes_[1]``.
        """
        scores = self._decision_function(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """Predict the likeliest class.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,)
            The classes.
        """
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of `classes_`.
        """
        return softmax(self._class_scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of `predict_proba`, with no underflow.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The logarithms.
        """
        return log_softmax(self._class_scores(X), axis=1)


@estimator
class SketchedPoissonRegressor(RegressorMixin, _NewtonModel):
    """The model of `sklearn.linear_model.PoissonRegressor`.

    Parameters
    ----------
    alpha : float, default=1.0
        The penalty, beside the mean loss: ν² is alpha times the sum of the weights.
    %(linear)s
    %(warm_start)s
    %(newton)s
    %(running)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients.
    intercept_ : float
        The intercept.
    n_iter_ : int
        The number of Newton steps, at least 1.

    Examples
    --------
    >>> from sketchprecond.estimators import SketchedPoissonRegressor
    >>> model = SketchedPoissonRegressor(0).fit([[0], [1], [2]], [1, 2, 4])
    >>> model.predict([[3]]).round(6)
    array([8.])
    """

    alpha: float = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The counts or rates, not negative.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = check_number(self.alpha, "alpha")
        X, y = self._check_data(X, y, y_numeric=True)
        y = real_array(column_or_1d(y, warn=True), "y")
        loss = check_loss("poisson", y)
        weights = check_sample_weight(sample_weight, len(y))
        total = len(y) if weights is None else weights.sum()
        mean = np.average(y, weights=weights)
        if not mean and self.fit_intercept:
            raise ValueError("y is all zeros, so the intercept has no finite value.")
        terms = Terms("tol", "alpha", "max_iter", "")
        coef, intercept, self.n_iter_ = self._minimise(
            X, loss, weights, alpha * total, np.log([mean or 1]), terms
        )
        self.coef_, self.intercept_ = coef[0], intercept[0]
        return self

    def predict(self, X: Any) -> Any:
        """Predict the expected counts.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions; a lazy Dask array if `X` is one.
        """
        return np.exp(self._decision_function(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D², the share of the Poisson deviance that is explained.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        y : array-like of shape (n_samples,)
            The true counts.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample.

        Returns
        -------
        float
            At most 1. If y is constant, it is 1 for a perfect fit and otherwise 0.
        """
        scores = np.asarray(self._decision_function(X), np.float64)
        y = check_non_negative(column_or_1d(y), "y")
        check_consistent_length(scores, y)
        weights = check_sample_weight(sample_weight, len(y))
        if weights is not None:
            scores, y, weights = (part[weights > 0] for part in (scores, y, weights))
        mean = np.average(y, weights=weights)
        # From the scores, since a rate may underflow.
        with np.errstate(over="ignore"):
            deviances = xlogy(y, y) - y * scores + np.exp(scores) - y
        deviance = np.average(deviances, weights=weights)
        if y.min() == y.max():
            return float(deviance <= DATA_ULPS * EPS * (mean + abs(xlogy(mean, mean))))
        return float(1 - deviance / np.average(xlogy(y, y / mean), weights=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
