"""Ridge regression whose penalties maximise the evidence."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import column_or_1d, validate_data

from .._kernels.threads import slices
from .._matrices import Normalised, as_matrix, centre
from .._matrices.convert import weighted
from .._selection.evidence import Groups
from .._selection.evidence.base import DRAWS
from .._selection.penalties import Best, best_penalties
from .._selection.sampled import Sampler
from .._solvers.data import Targets
from .._solvers.solver import Solver
from .._systems import Regulariser
from .._types import Array
from .._validation import check_flag, is_dask_array, real_array
from ._estimator import ARRAY_RULES, TERMS, Linear
from ._inputs import check_sample_weight, screened
from ._parameters import estimator


@estimator
class SketchedBayesianRidge(RegressorMixin, Linear):
    """The model of `sklearn.linear_model.BayesianRidge`, with groups of features.

    Its hyperpriors are flat, and the intercept is integrated out. As in scikit-learn, a
    sample of weight 2 counts as two samples.

    Parameters
    ----------
    groups : array-like of shape (n_features,), default=None
        A label for each feature, from 0 up, or -1 for no penalty. By default, one
        group.
    %(linear)s
    max_iter : int, default=None
        The most steps of each solve. By default, they go on while they make progress.
    tol : float, default=None
        The `rtol` of the last solve: by default 1e-8, or 1e-4 for float32 X.
    %(running)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The posterior mean of the coefficients.
    intercept_ : float
        The intercept.
    alpha_ : float
        The precision of the noise.
    lambda_ : float or ndarray of shape (n_groups,)
        That of the coefficients. It is infinite for a group that explains nothing.
    n_iter_ : int
        The number of steps of the last solve, at least 1.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sketchprecond.estimators import SketchedBayesianRidge
    >>> X, y = load_diabetes(return_X_y=True)
    >>> SketchedBayesianRidge().fit(X, y).predict(X[:1], return_std=True)[1].round()
    array([55.])
    """

    groups: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            The weight of each sample, not negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        has_intercept = check_flag(self.fit_intercept, "fit_intercept")
        X, y = self._check_data(X, y, y_numeric=True)
        y = real_array(column_or_1d(y, warn=True), "y").astype(np.float64)
        weights = check_sample_weight(sample_weight, len(y))
        shares = np.ones(len(y)) if weights is None else weights
        y, offset = np.where(shares > 0, y, 0), 0.0
        with self._adapted(X) as matrix:
            groups = Groups.checked(self.groups, self._scales(matrix), matrix.shape[1])
            options, self._means = (
                self._options(matrix, Regulariser()),
                np.zeros(X.shape[1]),
            )
            if has_intercept:
                matrix, self._means, _ = centre(matrix, shares)
                offset = float(np.average(y, weights=shares))
            scaled = Normalised.of(matrix := weighted(matrix, weights), name="X")
        count, b = shares.sum() - has_intercept, y - offset
        best = best_penalties(scaled, b[:, None], weights, groups, count, options)
        best.warn(ConvergenceWarning)
        solver, nu = best.solver(matrix, weights, options)
        outcome, coef = Targets.checked(matrix, b).solve(solver, nu)
        outcome.warn(ConvergenceWarning, TERMS)
        self.coef_, self.n_iter_ = (
            coef.astype(matrix.dtype),
            max(len(outcome.history), 1),
        )
        self.intercept_ = matrix.dtype.type(offset - self.coef_ @ self._means)
        self.alpha_ = float(best.noise[0]) ** -2
        precisions = self.alpha_ * best.nus**2
        self.lambda_ = float(precisions[0]) if self.groups is None else precisions
        self._root = _covariance_root(best, solver, nu)
        self._own_variance = 1 + has_intercept / shares.sum()
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the posterior mean.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.
        return_std : bool, default=False
            Also return the deviation of a new target, noise included. For a large X,
            the coefficients' share of it is right to about 9%.

        Returns
        -------
        ndarray of shape (n_samples,), or two of them
            The predictions, and with `return_std` their deviations.
        """
        mean = self._decision_function(X)
        if not return_std:
            return mean
        rules = {"reset": False, "skip_check_array": is_dask_array(X), **ARRAY_RULES}
        matrix = as_matrix(validate_data(self, screened(X), **rules), "X")
        variances = np.full(matrix.shape[0], self._own_variance)
        for part in slices(len(self._root), (1 << 22) // len(variances)):
            rows = np.ascontiguousarray(self._root[part])
            variances += np.sum(
                (matrix.apply(rows).T - rows @ self._means) ** 2, axis=1
            )
        return mean, np.sqrt(variances / self.alpha_)


def _covariance_root(best: Best, solver: Solver, nu: float) -> Array:
    """Return rows W with WᵀW = H⁻¹, or random ones with that mean."""
    root = best.likelihood.covariance_root(best.state.nus, solver.options.sketch.rng)
    if root is None:
        samples = Sampler(solver, 1e-3).covariance_samples(
            nu, DRAWS, solver.options.sketch.rng
        )
        root = np.vstack([U for _, U in samples]) / DRAWS**0.5
        root = np.ldexp(solver.regulariser.times_units(root), -solver.scaled.exponent)
    else:
        root = np.ldexp(root, -best.likelihood.scaled.exponent)
    return root * ~np.append(best.is_idle, False)[best.groups.row_labels]
