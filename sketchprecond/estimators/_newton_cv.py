"""Generalised linear models that choose their penalty by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from .._matrices.base import weigh
from .._newton.fitter import Fitted, Fitter
from .._tuning import NEWTON_FOLD_RTOL
from .._types import Array
from ._log_link import LogLink
from ._logistic import Logistic
from ._newton_model import NewtonModel, Samples
from ._parameters import estimator
from ._scoring import FoldScorer
from ._validated import Validated, checked_grid


class _ChosenPenalty(Validated, NewtonModel):
    """All folds and penalties share one checked X. A fold is a set of zero weights."""

    def _search(
        self, X: Any, y: Any, grid: Array, offset: Any, metadata: dict[str, Any]
    ) -> float:
        """Score the grid, and fit all the data at its best value, which is returned."""
        samples = self._samples(X, y, metadata["sample_weight"], offset)
        if self.cv is None and len(samples.loss.y) > 1:
            raise ValueError("Leave-one-out (cv=None) needs two classes. Use folds.")
        folds = self._folds(X, y, samples.X, samples.y, samples.weights, metadata)
        fitter = self._fitter(
            samples, min(self._nu(value, samples.shares) for value in grid)
        )

        def scores(train: Array | None, test: Array, score: FoldScorer) -> list[Any]:
            weights = (
                samples.shares
                if train is None
                else self._fold_weights(train, samples.shares)
            )
            found = dict.fromkeys(range(len(grid)))
            for i, nu, fitted in self._path(fitter, samples, grid, weights):
                predicted = (
                    fitter.model.matrix.apply(fitted.x.astype(float))
                    + fitted.intercept[:, None]
                )
                predicted += 0 if samples.offset is None else samples.offset
                if train is None:
                    predicted = self._left_out(fitter, predicted, weights, nu)
                found[i] = self._score_of(
                    score, fitted, predicted[:, test], samples, test
                )
            return list(found.values())

        self.scores_ = self._mean_scores(folds, scores)
        best = float(grid[np.nanargmax(self.scores_)])
        self.best_score_ = float(np.nanmax(self.scores_))
        self._fit(samples, best, fitter)
        return best

    def _path(
        self, fitter: Fitter, samples: Samples, grid: Array, weights: Array
    ) -> Iterator[tuple[int, float, Fitted]]:
        nus = np.array([self._nu(value, weights) for value in grid])
        rtol = self.tol or max(fitter.options.rtol, NEWTON_FOLD_RTOL)
        changes = {"weights": weights, "rtol": rtol, "progress": False}
        for i, fitted in fitter.path(nus, samples.first_intercept, **changes):
            fitted.warn()
            yield i, float(nus[i]), fitted

    def _left_out(
        self, fitter: Fitter, scores: Array, weights: Array, nu: float
    ) -> Array:
        """Move each row's score by one Newton step of the fit without it."""
        found = fitter.model.loss(scores * (weights > 0))
        slopes, curvatures = (weigh(part, weights)[0] for part in found[1:])
        matrix = fitter.model.matrix
        posterior = self._posterior(matrix, curvatures, nu)
        variances = posterior.variances(matrix, may_be_singular=True)
        with np.errstate(all="ignore"):
            moves = slopes * variances / np.maximum(1 - curvatures * variances, 1e-12)
        return scores + np.nan_to_num(moves).clip(-100, 100)

    def _score_of(
        self,
        score: FoldScorer,
        fitted: Fitted,
        predicted: Array,
        samples: Samples,
        test: Array,
    ) -> Any:
        if self.cv is None or score.needs_only_predictions:
            return score.of_predictions(self._all_classes(predicted.T))
        score.model._known_offset = (
            None if samples.offset is None else samples.offset[test]
        )
        return score(fitted.x, fitted.intercept)

    def _all_classes(self, scores: Array) -> Array:
        return scores


@estimator
class SketchedLogisticRegressionCV(_ChosenPenalty, Logistic):
    """Logistic regression with C chosen by cross-validation.

    Parameters
    ----------
    Cs : int or array-like of shape (n_Cs,), default=10
        The inverse penalties to try. A number means so many from 1e-4 to 1e4.
    cv : int, splitter, iterable or None, default=5
        How to split the data. None means leave-one-out by one Newton step, for two
        classes.
    scoring : str or callable, default=None
        The score to maximise: by default minus the log loss.
    %(class_weight)s
    %(linear)s
    %(newton)s
    %(running)s

    Attributes
    ----------
    C_ : float
        The chosen inverse penalty.
    %(scores)s
    %(classes)s
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray of shape (1,)
        The number of Newton steps of the last fit, at least 1.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sketchprecond.estimators import SketchedLogisticRegressionCV
    >>> SketchedLogisticRegressionCV([0.01, 10]).fit(*load_iris(return_X_y=True)).C_
    10.0
    """

    Cs: Any = 10

    def _all_classes(self, scores: Array) -> Array:
        return np.insert(
            scores, self._absent - np.arange(len(self._absent)), -800, axis=1
        )

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Choose C by cross-validation, then fit all the data with it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight, groups, **params : optional
            As in `SketchedRidgeCV.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        is_count = isinstance(self.Cs, int | np.integer)
        grid = checked_grid(
            np.geomspace(1e-4, 1e4, self.Cs) if is_count else self.Cs, "Cs"
        )
        if not grid.all():
            raise ValueError("Cs must be positive, but holds 0.")
        metadata = {"sample_weight": sample_weight, "groups": groups, **params}
        self.C_ = self._search(X, y, grid, None, metadata)
        return self


@estimator
class SketchedTweedieRegressorCV(_ChosenPenalty, LogLink):
    """Tweedie regression with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), default=(1e-4, 1e-3, 0.01, 0.1, 1.0)
        The penalties to try, beside the mean loss.
    %(power)s
    cv : int, splitter, iterable or None, default=5
        How to split the data. None means leave-one-out by one Newton step.
    scoring : str or callable, default=None
        The score to maximise: by default minus the mean deviance. Its predictions
        include the offset.
    %(linear)s
    %(newton)s
    %(running)s

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    %(scores)s
    %(log_link_model)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sketchprecond.estimators import SketchedTweedieRegressorCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> SketchedTweedieRegressorCV([1e-3, 10]).fit(X, y).alpha_
    0.001
    """

    alphas: Any = (1e-4, 1e-3, 0.01, 0.1, 1.0)
    _: KW_ONLY
    power: float = 1.5

    @property
    def _power(self) -> float:
        return self.power

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Choose alpha by cross-validation, then fit all the data with it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The targets, not negative.
        sample_weight, offset : array-like of shape (n_samples,), default=None
            As in `SketchedTweedieRegressor.fit`.
        groups, **params : optional
            As in `SketchedRidgeCV.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        metadata = {"sample_weight": sample_weight, "groups": groups, **params}
        self.alpha_ = self._search(
            X, y, checked_grid(self.alphas, "alphas"), offset, metadata
        )
        return self
