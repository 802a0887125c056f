"""Kernel ridge regression that chooses alpha and gamma by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer

from .._backend.blas import matmul
from .._backend.matrices.base import Matrix
from .._backend.matrices.views import Scaled
from .._backend.memory import require_memory
from .._guarantees import EPS, INDEFINITE_SHARE
from .._hessian import INDEFINITE
from .._plan.tuning import KERNEL_FOLD_RTOL
from .._preconditioners.factorizations import eigenpairs
from .._types import Array
from .._validation import check_grid
from ._cross_validation import FoldScorer, Validated, fold_weights
from ._kernel_ridge import KernelModel, Matrices
from ._parameters import estimator


@estimator
class SketchedKernelRidgeCV(Validated, KernelModel):
    """Kernel ridge regression with alpha and gamma chosen by cross-validation.

    K is computed once for each gamma. All alphas of a fold are solved together.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,), default=(0.1, 1.0, 10.0)
        The penalties to try: alpha = ν².
    gammas : array-like of shape (n_gammas,), default=None
        The values of the kernel's gamma to try. By default, the kernel's default.
    %(cv)s
        None means exact leave-one-out, by an eigendecomposition of K for each gamma.
    scoring : str or callable, default=None
        The score to maximise: by default minus the mean squared error.
    kernel : str or callable, default="rbf"
        As in `SketchedKernelRidge`, whose default is ``"linear"``.
    degree, coef0, kernel_params, max_iter, tol, low_memory, progress, random_state
        As in `SketchedKernelRidge`.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    gamma_ : float or None
        The chosen gamma.
    scores_ : ndarray of shape (n_gammas, n_alphas)
        The mean score of each pair.
    best_score_ : float
        The largest of the mean scores.
    dual_coef_, X_fit_, n_iter_
        As in `SketchedKernelRidge`.

    Examples
    --------
    >>> import numpy as np
    >>> from sketchprecond.estimators import SketchedKernelRidgeCV
    >>> X = np.linspace(0, 6, 40)[:, None]
    >>> SketchedKernelRidgeCV([0.01, 1], [1, 1000], cv=None).fit(X, np.sin(X)).gamma_
    1.0
    """

    alphas: Any = (0.1, 1.0, 10.0)
    gammas: Any = None
    _: KW_ONLY
    kernel: Any = "rbf"

    @property
    def _gamma(self) -> float | None:
        return self.gamma_

    def _default_scorer(self) -> Any:
        return get_scorer("neg_mean_squared_error")

    def _set_model(self, coef: Array, intercept: Any, *, is_vector: bool) -> None:
        self.dual_coef_ = coef[0] if is_vector else coef.T

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Choose alpha and gamma by cross-validation, then fit all the data with them.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training data, or their kernel matrix if that is precomputed.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight, groups, **params : optional
            As in `SketchedRidgeCV.fit`.

        Returns
        -------
        self
            The fitted estimator.
        """
        alphas, gammas = check_grid(self.alphas, "alphas", may_be_number=True), [None]
        if self.gammas is not None:
            if callable(self.kernel) or self.kernel in (
                "precomputed",
                "linear",
                "cosine",
            ):
                raise ValueError(
                    f"gammas is set, but kernel={self.kernel!r} has no gamma."
                )
            gammas = check_grid(self.gammas, "gammas", may_be_number=True).tolist()
        checked, targets, weights = self._prepare(X, y, sample_weight)
        metadata = {"sample_weight": sample_weight, "groups": groups, **params}
        folds, found = self._folds(X, y, checked, targets, weights, metadata), []
        self.X_fit_ = checked
        shares = np.ones(len(targets)) if weights is None else weights
        for self.gamma_ in gammas:
            with self._threads():
                matrices, nus = self._matrices(checked), self._nus(checked, alphas)
                scores = partial(self._scores, matrices, nus, targets, shares)
                found.append(self._mean_scores(folds, scores))
            del matrices, scores  # free this K before the next one is computed
        self.scores_ = np.array(found)
        row, column = np.unravel_index(np.nanargmax(self.scores_), self.scores_.shape)
        self.gamma_, self.alpha_ = gammas[row], float(alphas[column])
        self.best_score_ = float(self.scores_[row, column])
        return self._fit(checked, targets, weights, alphas[column])

    def _scores(
        self,
        matrices: Matrices,
        nus: Array,
        y: Array,
        weights: Array,
        train: Array | None,
        test: Array,
        score: FoldScorer,
    ) -> list[Any]:
        """Return the score of each ν on one fold. `train` is None for leave-one-out."""
        K, Y = matrices[0], y.reshape(len(y), -1)
        if train is None:
            return [
                score.of_predictions(p)
                for p in _leave_one_out_predictions(K, Y, weights, nus)
            ]
        solver = self._solver_on(matrices, fold_weights(train, weights), nus.min())
        rtol = self.tol or max(solver.options.rtol, KERNEL_FOLD_RTOL)
        columns = np.tile(Y, len(nus)), nus.repeat(Y.shape[1])
        outcome, coef = solver.solve_targets(*columns, rtol=rtol, progress=False)
        outcome.warn()
        coef = np.ascontiguousarray(coef.T, float)
        if not score.needs_only_predictions:
            return [score(part, np.zeros(0)) for part in np.split(coef, len(nus))]
        predictions = np.split(K.apply(coef)[:, test], len(nus))
        return [score.of_predictions(part.T) for part in predictions]


def _leave_one_out_predictions(
    K: Matrix, Y: Array, weights: Array, nus: Array
) -> Iterator[Array]:
    """Yield, for each ν, the prediction of every row by a fit to the other rows.

    One eigendecomposition of the weighted K serves all ν.
    """
    require_memory(32.0 * len(Y) ** 2, f"Leave-one-out on {len(Y)} samples")
    roots = np.sqrt(weights)
    values, U = eigenpairs(Scaled(K, roots, roots).toarray(), is_gram=False)
    # Zero the eigenvalues within the decomposition's round-off. Any negative ones that
    # remain come from K's own entries.
    values[abs(values) < len(values) * EPS * values[-1]] = 0
    if (excess := -values[0] - nus.min() ** 2) >= 0:
        if excess > INDEFINITE_SHARE[K.dtype] * np.linalg.norm(values):
            raise ValueError(INDEFINITE)
        # The errors in K exceed ν², so eigenvalues no larger than them count as zero.
        values[abs(values) <= -values[0]] = 0
    rotated, squares = matmul(U.T, roots[:, None] * Y), U * U
    for nu in nus:
        inverses = 1 / (values + nu**2)
        Z = matmul(U, inverses[:, None] * rotated)
        scales = np.where(roots > 0, roots, 1) * (squares @ inverses)
        predictions = Y - Z / scales[:, None]
        if not roots.all():  # leaving out a row of weight zero changes nothing
            predictions[roots == 0] = K.apply(np.ascontiguousarray(Z.T * roots)).T[
                roots == 0
            ]
        yield predictions
