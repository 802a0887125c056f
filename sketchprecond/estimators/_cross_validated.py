"""The estimators that choose alpha by cross-validation."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter

from .._tuning import FOLD_RTOL
from .._types import Array
from .._validation import check_flag, check_non_negative, is_dask_array
from ._base import Classifier, LinearModel, Regressor
from ._scoring import Folds, router
from ._search import FoldSearch, leave_one_out


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def _require_defined(scores: Any, samples: int) -> None:
    if np.isnan(scores).all(axis=0).any():
        raise ValueError(
            f"The score is undefined (NaN) on a test set of {samples} sample(s), so no "
            "alpha can be chosen. Pass a scoring that is defined there, such as "
            "scoring='neg_mean_squared_error', or another cv, such as cv=None."
        )


def _mean_scores(
    search: FoldSearch,
    folds: Folds,
    splits: list[tuple[Array, Array]],
    per_target: bool,
) -> Array:
    """Return the score of each alpha, with a column for each target if asked."""
    if not splits:
        raise ValueError("cv made no split.")
    scores = []
    for train, test in splits:
        scores.append(
            search.scores(train, test, folds.scorer(test, per_target=per_target))
        )
        _require_defined(scores[-1], len(test))
    return np.mean(scores, axis=0)


class _ChosenAlpha(LinearModel):
    alphas: Any
    cv: Any
    scoring: Any
    store_cv_results: bool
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
        keep = check_flag(self.store_cv_results, "store_cv_results")
        if keep and self.cv is not None:
            raise ValueError("store_cv_results=True needs leave-one-out: pass cv=None.")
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
            design = self._design(matrix, Y, weights, alphas)
        per_target = self._is_per_target() and len(design.y_means) > 1
        self.__dict__.pop("cv_results_", None)
        if self.cv is None:
            means, results = leave_one_out(
                design, matrix, folds, alphas, per_target, keep
            )
            _require_defined(means, len(Y))
            if results is not None:
                self.cv_results_ = results[:, 0] if Y.ndim == 1 else results
        else:
            rtol = self.tol or max(design.solver.options.rtol, FOLD_RTOL)

            def solve(shares: Array, *request: Any) -> None:
                self._solve(
                    design.of_fold(matrix, Y, shares, alphas), *request, rtol=rtol
                )

            splits = list(folds.split())
            means = _mean_scores(
                FoldSearch(design, alphas, len(splits), solve),
                folds,
                splits,
                per_target,
            )
        best = np.argmax(np.where(np.isnan(means), -np.inf, means), axis=0)
        self.alpha_ = alphas[best]
        self.best_score_ = np.fmax.reduce(means)
        self._fit_at(design, np.asarray(self.alpha_), is_vector=Y.ndim == 1)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return where `fit` sends metadata: to the splitter and the scorer."""
        return router(self)


class SketchedRidgeCV(Regressor, _ChosenAlpha):
    """Ridge regression with alpha chosen by cross-validation.

    The folds, alphas and targets share their work, and the final model is certified.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try: alpha = ν².
    cv : int, splitter, iterable or None, default=5
        How to split the data. None means leave-one-out: in closed form, or for a large
        X by a random estimate, unless `store_cv_results` is set.
    scoring : str or callable, default=None
        The score to maximise: by default R², or with ``cv=None`` the negative mean
        squared error.
    alpha_per_target : bool, default=False
        Choose an alpha for each target. This works with any splitter.
    store_cv_results : bool, default=False
        With ``cv=None``, keep `cv_results_`.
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
    alpha_ : float or ndarray of shape (n_targets,)
        The chosen penalty.
    best_score_ : float or ndarray of shape (n_targets,)
        Its mean score over the folds.
    cv_results_ : ndarray of shape (n_samples, [n_targets,] n_alphas)
        If stored, the squared leave-one-out errors, or with `scoring` the predictions.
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
        store_cv_results: bool = False,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        low_memory: bool = False,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.alpha_per_target = alpha_per_target
        self.store_cv_results = store_cv_results
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.low_memory = low_memory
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
    cv : int, splitter, iterable or None, default=5
        How to split the data. None means leave-one-out: in closed form, or for a large
        X by a random estimate, unless `store_cv_results` is set.
    scoring : str or callable, default=None
        The score to maximise: by default the accuracy, or with ``cv=None`` the
        negative mean squared error.
    class_weight : dict or "balanced", default=None
        Weights of the classes, which multiply `sample_weight`.
    store_cv_results : bool, default=False
        With ``cv=None``, keep `cv_results_`.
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
    alpha_ : float
        The chosen penalty.
    best_score_ : float
        Its mean score over the folds.
    cv_results_ : ndarray of shape (n_samples, [n_targets,] n_alphas)
        If stored, the squared leave-one-out errors, or with `scoring` the predictions.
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
        store_cv_results: bool = False,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        sketch: str = "auto",
        low_memory: bool = False,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.class_weight = class_weight
        self.store_cv_results = store_cv_results
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.max_iter = max_iter
        self.tol = tol
        self.sketch = sketch
        self.low_memory = low_memory
        self.progress = progress
        self.random_state = random_state
