"""The estimators that choose alpha by cross-validation."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter

from .._matrices import Matrix
from .._solvers.solve import Solved
from .._types import Array
from .._validation import check_flag, check_non_negative, is_dask_array
from ._base import Classifier, LinearModel, Regressor
from ._scoring import Folds, FoldScorer, router


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy")


class _ChosenAlpha(LinearModel):
    alphas: Any
    cv: Any
    scoring: Any
    # The splitter asks for groups, not the estimator.
    __metadata_request__fit: ClassVar = {"groups": UNUSED}

    def _is_per_target(self) -> bool:
        return False

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Choose alpha by cross-validation, then fit all the data with it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets or labels.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.
        groups : array-like of shape (n_samples,), default=None
            Group labels, for splitters such as `GroupKFold`.
        **params : dict
            Metadata for the splitter and the scorer, if metadata routing is on.

        Returns
        -------
        self
            The fitted estimator.
        """
        alphas = np.atleast_1d(check_non_negative(self.alphas, "alphas"))
        if alphas.ndim != 1 or not alphas.size:
            raise ValueError(
                f"alphas must be 1-D and not empty, but has shape {alphas.shape}."
            )
        if self.cv is None:
            raise ValueError(
                "cv=None means leave-one-out in scikit-learn, which this estimator "
                "does not offer. Pass a number of folds or a splitter."
            )
        if is_dask_array(X):
            raise TypeError(
                "X is a Dask array; only the estimators without cv take one."
            )
        checked, labels, Y, weights = self._prepare(X, y, sample_weight)
        # Splitters and scorers see the user's own tables, as in scikit-learn's RidgeCV.
        keeps_tables = not is_classifier(self)
        folds = Folds(
            self,
            X if keeps_tables and _is_table(X) else checked,
            y if keeps_tables and _is_table(y) else labels,
            weights,
            {"sample_weight": sample_weight, "groups": groups, **params},
        )
        with self._adapted(checked) as matrix:
            means = self._mean_scores(matrix, Y, weights, folds, alphas)
        best = np.argmax(np.where(np.isnan(means), -np.inf, means), axis=0)
        self.alpha_ = alphas[best]
        self.best_score_ = np.fmax.reduce(means)
        self._fit_at(matrix, Y, weights, np.asarray(self.alpha_))
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return where `fit` sends metadata: to the splitter and the scorer."""
        return router(self)

    def _mean_scores(
        self,
        matrix: Matrix,
        Y: Array,
        weights: Array | None,
        folds: Folds,
        alphas: Array,
    ) -> Array:
        """Return the score of each alpha, with a column for each target if asked."""
        columns = Y.reshape(len(Y), -1)
        per_target = self._is_per_target() and columns.shape[1] > 1
        fold_scores = []
        for train, test in folds.split():
            counts = np.bincount(train, minlength=len(Y))
            shares = counts * (1.0 if weights is None else weights)
            if not shares.any():
                raise ValueError(
                    "cv made a training set with no sample of non-zero weight."
                )
            score = folds.scorer(test, per_target=per_target)
            fold_scores.append(self._path(matrix, columns, shares, alphas, score))
            if np.isnan(fold_scores[-1]).all(axis=0).any():
                raise ValueError(
                    f"The score is undefined (NaN) on a test set of {len(test)} "
                    "sample(s), so no alpha can be chosen. Pass a scoring that is "
                    "defined there, such as scoring='neg_mean_squared_error', or a cv "
                    "with larger test sets."
                )
        if not fold_scores:
            raise ValueError("cv made no split.")
        return np.array(fold_scores).mean(axis=0)

    def _path(
        self, matrix: Matrix, Y: Array, weights: Array, alphas: Array, score: FoldScorer
    ) -> list[Any]:
        """Return the score of each alpha, whose model is dropped once it is scored.

        The targets of one alpha are neighbours, so with many of them the solver's
        batches finish one model before they start the next.
        """
        k, d = Y.shape[1], matrix.shape[1]
        levels, targets = np.divmod(np.arange(len(alphas) * k), k)
        unfinished: dict[int, Array] = {}
        missing = np.full(len(alphas), k)
        scores: list[Any] = [None] * len(alphas)

        def collect(solved: Solved, intercept: Array) -> None:
            rows = np.column_stack([solved.x, intercept])
            for index, row in zip(solved.indices, rows, strict=True):
                level = levels[index]
                if level not in unfinished:
                    unfinished[level] = np.empty((k, d + 1), matrix.dtype)
                unfinished[level][targets[index]] = row
                missing[level] -= 1
                if not missing[level]:
                    model = unfinished.pop(level)
                    scores[level] = score(model[:, :-1], model[:, -1])

        self._solve(matrix, Y, weights, targets, alphas[levels], collect)
        return scores


class SketchedRidgeCV(Regressor, _ChosenAlpha):
    """Ridge regression with alpha chosen by cross-validation.

    Each fold is one path, solved on row weights and not on a copy of X.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try: alpha = ν².
    cv : int, splitter or iterable, default=5
        How to split the data. None, which in scikit-learn means leave-one-out,
        is an error.
    scoring : str or callable, default=None
        The score to maximise: by default R².
    alpha_per_target : bool, default=False
        Choose an alpha for each target. This works with any splitter.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept. X is neither copied nor densified.
    max_iter : int, default=None
        The most steps to take. By default, steps go on while they make progress.
    tol : float, default=None
        The `rtol` of `adaptive_ihs`: by default 1e-8, or 1e-4 for float32 X.
    sketch : {"auto", "sparse_sign", "srht", "gaussian"}, default="auto"
        The kind of sketch.
    progress : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or Generator, default=None
        Seeds the sketches.

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The chosen penalty.
    best_score_ : float or ndarray of shape (n_targets,)
        Its mean score over the folds.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
    n_iter_ : ndarray of shape (n_targets,)
        The number of steps, at least 1.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sketchprecond.estimators import SketchedRidgeCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> float(SketchedRidgeCV(alphas=[0.1, 1, 10]).fit(X, y).alpha_)
    0.1
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        cv: Any = 5,
        scoring: Any = None,
        alpha_per_target: bool = False,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.alpha_per_target = alpha_per_target
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.progress = progress
        self.random_state = random_state

    def _is_per_target(self) -> bool:
        return check_flag(self.alpha_per_target, "alpha_per_target")


class SketchedRidgeClassifierCV(Classifier, _ChosenAlpha):
    """Ridge classification with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try: alpha = ν².
    cv : int, splitter or iterable, default=5
        How to split the data. None, which in scikit-learn means leave-one-out,
        is an error.
    scoring : str or callable, default=None
        The score to maximise: by default the accuracy.
    class_weight : dict or "balanced", default=None
        Weights of the classes, which multiply `sample_weight`.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept. X is neither copied nor densified.
    max_iter : int, default=None
        The most steps to take. By default, steps go on while they make progress.
    tol : float, default=None
        The `rtol` of `adaptive_ihs`: by default 1e-8, or 1e-4 for float32 X.
    sketch : {"auto", "sparse_sign", "srht", "gaussian"}, default="auto"
        The kind of sketch.
    progress : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or Generator, default=None
        Seeds the sketches.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    best_score_ : float
        Its mean score over the folds.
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
    >>> from sklearn.datasets import load_digits
    >>> from sketchprecond.estimators import SketchedRidgeClassifierCV
    >>> X, y = load_digits(return_X_y=True)
    >>> SketchedRidgeClassifierCV().fit(X, y).score(X, y) > 0.9
    True
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        cv: Any = 5,
        scoring: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.progress = progress
        self.random_state = random_state
