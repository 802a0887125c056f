"""The kernel ridge estimator, and the base that it shares with its CV version."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.extmath import row_norms, safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data

from .._backend.matrices.base import Matrix
from .._backend.matrices.symmetric import TILE, SymmetricTiles
from .._backend.threads import in_parallel_with_blas, serial_kernels, slices
from .._hessian import diagonal_of
from .._inference.gaussian_process import Process
from .._inference.pools import NewPoints
from .._kernel_ridge import KernelSolver
from .._plan.memory import Budget
from .._plan.tuning import KERNEL_MEMORY_SHARE
from .._problem.symmetry import as_symmetric
from .._solve.options import check_budget
from .._types import Array
from .._validation import (
    check_non_negative,
    check_number,
    in_memory,
    is_dask_array,
    real_array,
)
from ._estimator import Estimator, check_sample_weight, screened
from ._parameters import estimator

# ‖u‖² + ‖v‖² - 2uᵀv has round-off of about ε‖u‖², which is harmless in the RBF kernel
# while γ‖u‖² is below this limit.
_MAX_EXPONENT = 500.0

# A penalty of zero stands for this share of the mean of K's diagonal.
_LEAST_ALPHA = 1e-10


def rbf(X: Any, Y: Any, gamma: float) -> Array:
    """Return exp(-γ‖u - v‖²) for the rows u of X and v of Y, which are in float64.

    Distances come from a matrix product, on centred data if they would otherwise
    cancel. If they still would, they are computed from the differences.
    """
    K = _rbf_exponents(X, Y, gamma)
    if K is None:
        if sp.issparse(X) and sp.issparse(Y):
            used = np.union1d(X.indices, Y.indices)
            X, Y = X[:, used], Y[:, used]
        X, Y = (Z.toarray() if sp.issparse(Z) else Z for Z in (X, Y))
        middle = Y.mean(axis=0)
        K = _rbf_exponents(X - middle, Y - middle, gamma)
    if K is None:
        K = -gamma * cdist(X, Y, "sqeuclidean")
    return np.exp(K, out=K)


def _rbf_exponents(X: Any, Y: Any, gamma: float) -> Array | None:
    """Return each -γ‖u - v‖² by a matrix product, or None if that would cancel."""
    left, right = (0.5 * row_norms(Z, squared=True) for Z in (X, Y))
    if not 2 * gamma * max(left.max(), right.max()) <= _MAX_EXPONENT:
        return None
    K = safe_sparse_dot(X, Y.T, dense_output=True)
    K -= left[:, None]
    K -= right
    K *= 2 * gamma
    return np.minimum(K, 0, out=K)


#: The kernel matrix K, any float32 copy of K, and the memory that they leave free.
Matrices = tuple[Matrix, Matrix | None, Budget]


@estimator
class KernelModel(MultiOutputMixin, RegressorMixin, Estimator):
    """A kernel model; subclasses say how alpha and gamma are chosen."""

    _: KW_ONLY
    kernel: Any = "linear"
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None

    @property
    def _gamma(self) -> float | None:
        raise NotImplementedError

    @property
    def _is_function(self) -> bool:
        """Whether the kernel is the user's own function of two samples."""
        return callable(self.kernel) and not isinstance(self.kernel, Kernel)

    def _entries(self, X: Any, rows: Any, columns: Any) -> Array:
        """Return a block of the training samples' kernel."""
        block = self._kernel(X[rows], X[columns])
        if isinstance(self.kernel, Kernel):  # white noise is on the diagonal alone
            indices = np.arange(X.shape[0])
            rows, columns = indices[rows], indices[columns]
            shared = np.flatnonzero(np.isin(rows, columns))
            if len(shared):
                i, j = np.nonzero(rows[shared, None] == columns)
                diagonal = self.kernel.diag(X[rows[shared]].astype(np.float64))
                block[shared[i], j] = diagonal[i]
        return block

    def _kernel(self, X: Any, Y: Any) -> Array:
        """Return the kernel between the rows of X and the rows of Y, in float64."""
        if not self._is_function:
            X, Y = X.astype(np.float64, copy=False), Y.astype(np.float64, copy=False)
        if self.kernel == "rbf":
            gamma = 1 / X.shape[1] if self._gamma is None else self._gamma
            return rbf(X, Y, check_number(gamma, "gamma"))
        parameters = {"gamma": self._gamma, "degree": self.degree, "coef0": self.coef0}
        if callable(self.kernel):
            parameters = self.kernel_params or {}
        elif self._gamma is None:
            del parameters["gamma"]
        with config_context(assume_finite=True):
            return np.asarray(
                pairwise_kernels(X, Y, self.kernel, filter_params=True, **parameters),
                float,
            )

    def _threads(self) -> AbstractContextManager[None]:
        """Return a context that keeps a user's kernel function on this thread."""
        return serial_kernels() if self._is_function else nullcontext()

    def _matrices(self, X: Any) -> Matrices:
        """Return K, a float32 copy if K does not fit in memory, and the memory left."""
        budget, n = check_budget(self.low_memory), X.shape[0]
        if self.kernel == "precomputed":
            return as_symmetric(X), None, budget
        room = budget.room(if_low=0, share=KERNEL_MEMORY_SHARE)
        matrix, copy = SymmetricTiles.within(
            room, partial(self._entries, X), n, room > 0
        )
        return matrix, copy, budget.less((copy or matrix).stored_bytes)

    def _solver(self, X: Any, weights: Array | None, nu: float) -> KernelSolver:
        return self._solver_on(self._matrices(X), weights, nu)

    def _solver_on(
        self, matrices: Matrices, weights: Array | None, nu: float
    ) -> KernelSolver:
        matrix, copy, budget = matrices
        options = self._options(matrix, None)
        options = replace(options, settings=replace(options.settings, budget=budget))
        if self._is_function:  # it may compute in float32, whatever dtype it returns
            matrix.dtype = np.dtype(np.float32)
        return KernelSolver(matrix, weights, options, nu, copy)

    def _lazy_matrix(self, X: Any) -> Matrix:
        """Return the kernel matrix of X, without computing or storing any tile."""
        if self.kernel == "precomputed":
            return as_symmetric(X)
        matrix = SymmetricTiles(partial(self._entries, X), X.shape[0])
        matrix.dtype = np.dtype(np.float32 if self._is_function else np.float64)
        return matrix

    def _nus(self, X: Any, alphas: Array) -> Array:
        """Return ν = √alpha for each alpha. A tiny positive alpha replaces zero."""
        if not alphas.all():
            corner = self._lazy_matrix(X).block(slice(TILE), slice(TILE)).toarray()
            typical = np.abs(corner.diagonal()).mean() or 1.0
            alphas = np.where(alphas > 0, alphas, _LEAST_ALPHA * typical)
        return np.sqrt(alphas).reshape(-1)

    def _processes(self) -> Iterator[tuple[Array, Process]]:
        """Yield, for each distinct alpha, a mask of its targets and their `Process`."""
        check_is_fitted(self)
        if not hasattr(self, "_fit_facts"):
            raise ValueError("This model is from an earlier version. Fit it again.")
        X, (nus, weights, _) = self.X_fit_, self._fit_facts
        K = self._lazy_matrix(X)
        for nu in np.unique(nus):
            solver = partial(self._solver, X, weights, nu)
            yield (
                nus == nu,
                Process(K, weights, nu, self._options(K, None).settings, solver),
            )

    def _samples(self, X: Any, y: Any = "no_validation", **rules: Any) -> Any:
        """Return the checked X, or the checked X and y if y is given."""
        formats = ("csr", "csc") if self.kernel == "precomputed" else "csr"
        return validate_data(
            self,
            screened(in_memory(X, "X") if is_dask_array(X) else X),
            y,
            accept_sparse=formats,
            dtype="numeric" if self._is_function else [np.float64, np.float32],
            **rules,
        )

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Array, Array | None]:
        X, y = self._samples(X, in_memory(y, "y"), multi_output=True, y_numeric=True)
        y = real_array(y, "y")
        y = y if self.kernel == "precomputed" else y.astype(np.float64)
        return X, y, check_sample_weight(sample_weight, len(y))

    def _fit(self, X: Any, y: Array, weights: Array | None, alphas: Array) -> Self:
        """Solve for the dual coefficients, and set the fitted attributes."""
        n, k = len(y), y.size // len(y)
        if alphas.shape not in ((), (1,), (k,)):
            raise ValueError(f"alpha has shape {alphas.shape} for {k} target(s).")
        with self._threads():
            nus = self._nus(X, alphas)
            outcome, coef = self._solver(X, weights, nus.min()).solve_targets(y, nus)
        self.dual_coef_, Y = coef, y.reshape(n, k)
        fits = np.sum(Y * coef.reshape(n, k), axis=0, dtype=float)
        # Each target's ν, the weights, and each target's yᵀ·dual_coef_.
        self._fit_facts = (
            np.broadcast_to(nus, k).copy(),
            weights if weights is None else weights.copy(),
            fits,
        )
        outcome.warn()
        self.X_fit_, self.n_iter_ = X, max(len(outcome.history), 1)
        return self

    def log_marginal_likelihood(self) -> float:
        """Return the log likelihood of a Gaussian process with noise alpha.

        Returns
        -------
        float
            The value of `GaussianProcessRegressor`, added up over the targets. Where it
            is an estimate, its standard error is at most 0.5.
        """
        total = 0.0
        with self._threads():
            for targets, process in self._processes():
                (nus, weights, fits), n = self._fit_facts, len(self.dual_coef_)
                n = n if weights is None else int(np.count_nonzero(weights))
                volume = process.log_determinant(1 / len(nus)) + n * np.log(2 * np.pi)
                total -= 0.5 * float(np.sum(fits[targets] + volume))
        return total

    def _deviations(self, X: Any) -> Array:
        """Return the posterior standard deviations of the process at the rows of X."""
        if self.kernel == "precomputed":
            raise ValueError(
                "return_std needs the kernel of each new sample with itself, which "
                "kernel='precomputed' does not give."
            )
        (m, _), n = X.shape, len(self.dual_coef_)
        new = NewPoints(
            priors=diagonal_of(self._lazy_matrix(X)),
            with_training=lambda rows: self._kernel(X[rows], self.X_fit_),
            with_new=partial(self._entries, X),
        )
        variances = np.empty((self.dual_coef_.size // n, m))
        for targets, process in self._processes():
            variances[targets] = process.variances(new)
        return np.sqrt(variances.T).reshape(m, *self.dual_coef_.shape[1:])

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict, a tile of the kernel at a time.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.
        return_std : bool, default=False
            Also return the posterior standard deviations of a Gaussian process with
            this kernel and noise variance alpha, accurate to 0.1%. They do not include
            the noise.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets), or two of them
            The predictions, and with `return_std` their standard deviations.
        """
        means = self._decision_function(X)
        if not return_std:
            return means
        with self._threads():
            return means, self._deviations(self._samples(X, reset=False))

    def _decision_function(self, X: Any) -> Array:
        check_is_fitted(self)
        X, coef = self._samples(X, reset=False), self.dual_coef_
        if self.kernel == "precomputed":
            return np.asarray(X @ coef)
        out = np.zeros((X.shape[0], *coef.shape[1:]))
        groups = list(slices(X.shape[0], TILE))

        def add_groups(part: slice) -> None:
            for rows in groups[part]:
                for columns in slices(len(coef), 2 * TILE):
                    out[rows] += (
                        self._kernel(X[rows], self.X_fit_[columns]) @ coef[columns]
                    )

        with self._threads():
            in_parallel_with_blas(add_groups, len(groups), len(out) * len(coef))
        return out

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


@estimator
class SketchedKernelRidge(KernelModel):
    """The model of `sklearn.kernel_ridge.KernelRidge`, in less than cubic time.

    One triangle of the kernel matrix K is computed, in tiles. If the triangle does not
    fit in two thirds of the free memory, it is stored in float32, or its tiles are
    recomputed as needed. The result is still certified on the exact K.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=1
        The penalty: alpha = ν². Zero stands for 1e-10 of the mean of K's diagonal.
    kernel : str or callable, default="linear"
        A positive semi-definite kernel of `sklearn.metrics.pairwise_kernels`, a
        kernel of `sklearn.gaussian_process`, a function of two samples, or
        ``"precomputed"``. A function gets rows of the type of X, and is called from
        your thread alone.
    gamma : float, default=None
        For the RBF, Laplacian, polynomial, chi2 and sigmoid kernels.
    degree : float, default=3
        For the polynomial kernel.
    coef0 : float, default=1
        For the polynomial and sigmoid kernels.
    kernel_params : dict, default=None
        Keyword arguments for a callable kernel.
    max_iter : int, default=None
        The most steps to take. By default, steps go on while they make progress.
    tol : float, default=None
        The `rtol` of `kernel_ridge`: by default 1e-8, or 1e-4 for a float32 K.
    low_memory : bool, default=False
        Keep no tiles, and compute them again for each step. The preconditioner then
        stays within half the size of K, or 16 MiB.
    progress : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or Generator, default=None
        Seeds the preconditioner, and the samples of the log likelihood.

    Attributes
    ----------
    dual_coef_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        The weight of each training sample in a prediction.
    X_fit_ : {ndarray, sparse matrix} of shape (n_samples, n_features)
        The training data, or the precomputed kernel.
    n_iter_ : int
        The number of steps, at least 1.

    Examples
    --------
    >>> from sketchprecond.estimators import SketchedKernelRidge
    >>> model = SketchedKernelRidge(1e-6, kernel="rbf").fit([[0], [1], [2]], [0, 1, 4])
    >>> model.predict([[2]]).round(3)
    array([4.])
    """

    alpha: Any = 1
    _: KW_ONLY
    gamma: float | None = None

    @property
    def _gamma(self) -> float | None:
        return self.gamma

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training data, or their kernel matrix if that is precomputed.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        alphas = check_non_negative(self.alpha, "alpha")
        return self._fit(*self._prepare(X, y, sample_weight), alphas)
