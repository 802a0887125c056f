"""Choosing a ν for each group of columns, by the evidence."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._matrices import Matrix, Normalised, Scaled
from .._matrices.base import weigh
from .._persistence import Persistent
from .._solvers import ConvergenceWarning, RidgeResult
from .._solvers.data import Targets, solver_of
from .._solvers.options import Options, check_options
from .._solvers.solver import Solver
from .._systems import Regulariser
from .._systems.model import check_model
from .._types import Array
from .evidence import Groups, Likelihood, State, maximise, with_likelihood

# A group that explains nothing is solved at a ν that leaves it this dimension.
_LEFT_OVER = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyChoice(Persistent):
    """The outcome of `choose_penalties`.

    Attributes
    ----------
    nus : ndarray of shape (n_groups,)
        The ν of each group. It is infinite for one that explains nothing.
    noise : float or ndarray of shape (k,)
        The deviation σ of the noise at unit weight, for each target. The prior
        deviation of a group's L x is σ/ν.
    effective_dimension : ndarray of shape (n_groups,)
        The degrees of freedom that each group takes.
    log_evidence : float
        The logarithm of the restricted likelihood, added up over the targets.
    is_exact : bool
        False if traces and the determinant are random estimates.
    result : RidgeResult
        The certified solution at those ν.

    Examples
    --------
    >>> from sketchprecond import choose_penalties
    >>> choose_penalties([[1], [1], [1], [1]], [3, 1, 0, 2]).is_exact
    True
    """

    nus: Array
    noise: Any
    effective_dimension: Array
    log_evidence: float
    is_exact: bool
    result: RidgeResult

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        return (
            f"PenaltyChoice(nus={self.nus}, noise={self.noise}, result={self.result})"
        )


def choose_penalties(
    A: Any,
    b: Any,
    groups: Any = None,
    *,
    weights: Any = None,
    L: Any = None,
    progress: bool = False,
    rng: Any = None,
) -> PenaltyChoice:
    """Choose a ν for each group of columns by restricted maximum likelihood, and solve.

    The penalty is ½Σν_k²‖L_k x‖². The model is noise of variance σ²/wᵢ, and priors
    L_k x ~ N(0, σ²/ν_k²). Rescaling a group's columns rescales its ν and nothing else.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The real n by d matrix.
    b : array_like of shape (n,) or (n, k)
        The targets. They share the ν, and have a noise each.
    groups : array_like of shape (d,), optional
        A label for each column, from 0 up, or -1 for no penalty. By default, one group.
    weights : array_like of shape (n,), optional
        The precisions w. Rows of weight zero do not count.
    L : array_like, sparse array or operator, optional
        As in `adaptive_ihs`. Each row must lie within one group.
    progress, rng : optional
        As in `adaptive_ihs`.

    Returns
    -------
    PenaltyChoice
        The ``nus``, the ``noise``, and the ``result`` there.

    Warns
    -----
    ConvergenceWarning
        If the search does not settle, or the last solve misses its tolerance.

    Examples
    --------
    >>> from sketchprecond import choose_penalties
    >>> A = [[1, 1], [1, -1], [1, 1], [1, -1]]
    >>> choose_penalties(A, [3, 1, 0, 2], groups=[0, 1]).nus.round(3)
    array([0.953,   inf])
    """
    matrix, weights, _ = check_model(A, weights, None, may_be_complex=False)
    targets = Targets.checked(matrix, b)
    if targets.coding.columns > 1:
        raise TypeError("b is complex; only real data is supported here.")
    parts = Groups.checked(groups, L, matrix.shape[1])
    options = check_options(matrix, Regulariser(), progress=progress, rng=rng)
    scaled = Normalised.of(matrix)
    count = len(targets.b) if weights is None else int(np.count_nonzero(weights))
    best = best_penalties(scaled, targets.b, weights, parts, count, options)
    best.warn()
    outcome, x = targets.solve(*best.solver(matrix, weights, options))
    outcome.warn()
    total = best.likelihood.log_evidence(best.state) + log_units(
        best.likelihood, weights, best.exponents
    )
    return PenaltyChoice(
        best.nus,
        float(best.noise[0]) if len(targets.x_shape) == 1 else best.noise,
        best.effective_dimension,
        float(total.sum()),
        best.likelihood.is_exact,
        outcome.result(x),
    )


def unit_targets(b: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the weighted targets as rows near unit size, and their exponents."""
    B = np.array(b.T, np.float64, order="C")
    B = B if weights is None else weigh(B, np.sqrt(weights))
    exponents = np.frexp(np.abs(B).max(axis=1))[1]
    return np.ldexp(B, -exponents[:, None]), exponents


def log_units(likelihood: Likelihood, weights: Array | None, exponents: Array) -> Array:
    """Return what the weights, and the scaling of A and b, add to the log evidence."""
    count = (
        likelihood.scaled.matrix.shape[0]
        if weights is None
        else int(np.count_nonzero(weights))
    )
    unpenalised = count - likelihood.freedom
    doublings = (
        likelihood.freedom * exponents + unpenalised * likelihood.scaled.exponent
    )
    by_weights = 0 if weights is None else np.log(weights[weights > 0]).sum()
    return 0.5 * by_weights - np.log(2) * doublings


class Best(NamedTuple):
    """Where the search has ended."""

    likelihood: Likelihood
    groups: Groups
    state: State
    is_idle: Array
    has_settled: bool
    exponents: Array  # of the targets

    @property
    def nus(self) -> Array:
        """The ν, in the user's units."""
        nus = np.ldexp(self.state.nus, self.likelihood.scaled.exponent)
        return np.where(self.is_idle, np.inf, nus)

    @property
    def noise(self) -> Array:
        """The σ of each target."""
        return np.ldexp(np.sqrt(self.state.variances), self.exponents)

    @property
    def effective_dimension(self) -> Array:
        """That of each group, with what its part of L leaves free."""
        nullities = (
            self.groups.totals(np.ones(len(self.groups.labels))) - self.groups.ranks
        )
        return nullities + self.state.dimensions * ~self.is_idle

    def warn(self, category: type[Warning] = ConvergenceWarning) -> None:
        """Warn the user's call, if the search has not settled."""
        if not self.has_settled:
            message = (
                "The search for the penalties did not settle. The data may not tell "
                "some groups from each other, or from the noise."
            )
            warnings.warn(message, category, stacklevel=3)

    def solver(
        self, matrix: Matrix, weights: Array | None, options: Options
    ) -> tuple[Solver, float]:
        """Return the solver of a weighted matrix at these penalties, and its ν."""
        groups, nus = (
            self.groups,
            np.ldexp(self.state.nus, self.likelihood.scaled.exponent),
        )
        if groups.scales is None:
            growth = np.sqrt(self.state.dimensions.clip(_LEFT_OVER) / _LEFT_OVER)
            nus = np.where(self.is_idle, growth * nus, nus)
        elif self.is_idle.any():  # without their columns, those coefficients are zero
            is_kept = ~np.append(self.is_idle, False)[groups.row_labels]
            matrix = Scaled(matrix, np.ones(matrix.shape[0]), 1.0 * is_kept)
        L = groups.weighted(nus / nus[0])
        is_plain = groups.scales is not None and np.all(L == 1)
        regulariser = Regulariser.checked(None if is_plain else L, matrix)
        options = replace(options, dual=options.dual and regulariser.is_standard)
        return solver_of(matrix, weights, regulariser, options, nus[0], 1), float(
            nus[0]
        )


def best_penalties(
    scaled: Normalised,
    b: Array,
    weights: Array | None,
    groups: Groups,
    count: float,
    options: Options,
) -> Best:
    """Search from the ν at which each group's data and penalty are of one size."""
    B, exponents = unit_targets(b, weights)
    squares = groups.totals(scaled.squared_norms)
    start = np.sqrt(np.where(squares > 0, squares, 1) / groups.sizes)

    def search(likelihood: Likelihood) -> tuple[Best, Array]:
        found = maximise(likelihood, start, options.progress)
        return Best(likelihood, groups, *found, exponents), found[0].nus

    return with_likelihood(search, scaled, B, groups, count, options)


def evidence_scores(
    scaled: Normalised,
    B: Array,
    weights: Array | None,
    L: Any,
    nus: Array,
    options: Options,
) -> tuple[Array, Array, bool]:
    """Return minus the log evidence and the dimension at each ν, and if exact."""
    n, d = scaled.matrix.shape
    groups, (B, exponents) = Groups.checked(None, L, d), unit_targets(B.T, None)
    nus, count = (
        np.ldexp(nus, -scaled.exponent),
        n if weights is None else int(np.count_nonzero(weights)),
    )

    def score(likelihood: Likelihood) -> tuple[tuple[Array, Array, bool], Array]:
        scores, dimensions = np.empty((len(nus), len(B))), np.empty(len(nus))
        for i in np.argsort(-nus):
            state = likelihood.at(nus[[i]])
            scores[i] = -likelihood.log_evidence(state) if state.may_fall else np.nan
            dimensions[i] = state.dimensions[0] + d - groups.ranks[0]
        scores -= log_units(likelihood, weights, exponents)
        return (scores, dimensions, likelihood.is_exact), nus.min(keepdims=True)

    return with_likelihood(score, scaled, B, groups, count, options)
