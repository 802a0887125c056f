"""The estimators that choose alpha by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter

from .._tuning import FOLD_RTOL
from .._types import Array
from .._validation import check_flag, check_non_negative, is_dask_array
from ._base import Classifier, LinearModel, Regressor
from ._parameters import estimator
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


@estimator
class _ChosenAlpha(LinearModel):
    alphas: Any = (0.1, 1.0, 10.0)
    _: KW_ONLY
    cv: Any = 5
    scoring: Any = None
    store_cv_results: bool = False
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


@estimator
class SketchedRidgeCV(Regressor, _ChosenAlpha):
    """Ridge regression with alpha chosen by cross-validation.

    The folds, alphas and targets share their work, and the final model is certified.

    Parameters
    ----------
    %(alphas_and_cv)s
    scoring : str or callable, default=None
        The score to maximise: by default R², or with ``cv=None`` the negative mean
        squared error.
    alpha_per_target : bool, default=False
        Choose an alpha for each target. This works with any splitter.
    %(linear)s
    %(positive)s
    %(ridge)s
    %(running)s

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The chosen penalty.
    best_score_ : float or ndarray of shape (n_targets,)
        Its mean score over the folds.
    cv_results_ : ndarray of shape (n_samples, [n_targets,] n_alphas)
        If stored, the squared leave-one-out errors, or with `scoring` the predictions.
    %(ridge_model)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sketchprecond.estimators import SketchedRidgeCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> float(SketchedRidgeCV(alphas=[0.1, 1, 10]).fit(X, y).alpha_)
    0.1
    """

    _: KW_ONLY
    alpha_per_target: bool = False

    def _is_per_target(self) -> bool:
        return check_flag(self.alpha_per_target, "alpha_per_target")


@estimator
class SketchedRidgeClassifierCV(Classifier, _ChosenAlpha):
    """Ridge classification with alpha chosen by cross-validation.

    Parameters
    ----------
    %(alphas_and_cv)s
    scoring : str or callable, default=None
        The score to maximise: by default the accuracy, or with ``cv=None`` the
        negative mean squared error.
    %(class_weight)s
    %(linear)s
    %(ridge)s
    %(running)s

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    best_score_ : float
        Its mean score over the folds.
    cv_results_ : ndarray of shape (n_samples, [n_targets,] n_alphas)
        If stored, the squared leave-one-out errors, or with `scoring` the predictions.
    %(classes)s
    %(ridge_model)s

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sketchprecond.estimators import SketchedRidgeClassifierCV
    >>> X, y = load_digits(return_X_y=True)
    >>> SketchedRidgeClassifierCV().fit(X, y).score(X, y) > 0.9
    True
    """

    _: KW_ONLY
    class_weight: Any = None
