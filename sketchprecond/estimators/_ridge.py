"""The estimators with a given alpha."""

from typing import Any, Self

import numpy as np

from .._validation import check_non_negative
from ._base import Classifier, LinearModel, Regressor


class _GivenAlpha(LinearModel):
    alpha: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets or labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        alphas = check_non_negative(self.alpha, "alpha")
        X, _, Y, weights = self._prepare(X, y, sample_weight)
        with self._adapted(X) as matrix:
            design = self._design(matrix, Y, weights, np.atleast_1d(alphas))
        self._fit_at(design, alphas, is_vector=Y.ndim == 1)
        return self


class SketchedRidge(Regressor, _GivenAlpha):
    """Ridge regression: the model of `sklearn.linear_model.Ridge`, solved sooner.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=1.0
        The penalty on the squared norm of the coefficients: alpha = ν².
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept. X is neither copied nor densified.
    penalty_factor : array-like of shape (n_features,), default=None
        Multiplies the penalty of each feature. Zero leaves it unpenalised.
    max_iter : int, default=None
        The most steps to take. By default, steps go on while they make progress.
    tol : float, default=None
        The `rtol` of `adaptive_ihs`: by default 1e-8, or 1e-4 for float32 X.
    sketch : {"auto", "sparse_sign", "srht", "gaussian"}, default="auto"
        The kind of sketch.
    low_memory : bool, default=False
        Forbid the 16-bit working copy of a large dense X, which speeds up the steps.
    progress : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or Generator, default=None
        Seeds the sketches.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
    n_iter_ : ndarray of shape (n_targets,)
        The number of steps, at least 1.

    Examples
    --------
    >>> from sketchprecond.estimators import SketchedRidge
    >>> model = SketchedRidge().fit([[0], [1], [3]], [1, 2, 6], sample_weight=[2, 1, 1])
    >>> model.coef_ * 7
    array([10.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        low_memory: bool = False,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.low_memory = low_memory
        self.progress = progress
        self.random_state = random_state


class SketchedRidgeClassifier(Classifier, _GivenAlpha):
    """One-against-all ridge classification, as `sklearn.linear_model.RidgeClassifier`.

    Parameters
    ----------
    alpha : float or array-like of shape (n_classes,), default=1.0
        The penalty on the squared norm of the coefficients: alpha = ν².
    class_weight : dict or "balanced", default=None
        Weights of the classes, which multiply `sample_weight`.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept. X is neither copied nor densified.
    penalty_factor : array-like of shape (n_features,), default=None
        Multiplies the penalty of each feature. Zero leaves it unpenalised.
    max_iter : int, default=None
        The most steps to take. By default, steps go on while they make progress.
    tol : float, default=None
        The `rtol` of `adaptive_ihs`: by default 1e-8, or 1e-4 for float32 X.
    sketch : {"auto", "sparse_sign", "srht", "gaussian"}, default="auto"
        The kind of sketch.
    low_memory : bool, default=False
        Forbid the 16-bit working copy of a large dense X, which speeds up the steps.
    progress : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or Generator, default=None
        Seeds the sketches.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    coef_ : ndarray of shape (n_features,) or (n_classes, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_classes,)
        The intercept.
    n_iter_ : ndarray of shape (n_classes,)
        The number of steps, at least 1.

    Examples
    --------
    >>> from sketchprecond.estimators import SketchedRidgeClassifier
    >>> model = SketchedRidgeClassifier().fit([[0], [1], [4], [5]], [7, 7, 9, 9])
    >>> model.predict([[0.5], [6]])
    array([7, 9])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        low_memory: bool = False,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.low_memory = low_memory
        self.progress = progress
        self.random_state = random_state
