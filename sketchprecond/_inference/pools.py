"""Predictive variances from a pool of nearby training points, with bounded errors.

For a new point with the kernel values k, and for any z, the variance that the data
explain is kᵀH⁻¹k = 2zᵀk - zᵀHz + rᵀH⁻¹r, where r = k - Hz. Here z solves the equations
of the pool alone, and is zero elsewhere, so r takes only the pool's rows of H. The last
term is small if near points hide the far ones. It is bracketed by rᵀMr, for a
preconditioner M and bounds on the eigenvalues of MH.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.matrices.symmetric import TILE
from .._backend.threads import in_parallel_with_blas, slices
from .._backend.vectors import row_dots
from .._hessian import KernelHessian
from .._preconditioners.factorizations import Factorization, Triangular, cholesky
from .._types import Array

# Tuned for speed. See `_plan.tuning`.
#: The new points that are taken together, and the neighbours that each first gets.
GROUP_SIZE, FIRST_NEIGHBOURS = 128, 64
#: The most training points in a first pool, and in one that has been enlarged.
FIRST_POOL, MAX_POOL = 1536, 4096
#: Later groups get more neighbours if over this share of a group needs a larger pool.
RETRIED_SHARE = 0.25


class NewPoints(NamedTuple):
    """The points whose variances are wanted. The functions take arrays of indices."""

    #: The prior variance of each point.
    priors: Array
    #: Returns the kernel between some new points and all the training points.
    with_training: Callable[[Array], Array]
    #: Returns the kernel between two sets of new points.
    with_new: Callable[[Array, Array], Array]

    def group(self, waiting: Array) -> Array:
        """Return the waiting points that are nearest the first one, nearest first."""
        deviations = np.sqrt(self.priors[waiting].clip(np.finfo(float).tiny))
        strengths = np.abs(self.with_new(waiting[:1], waiting)[0]) / deviations
        return waiting[np.argsort(-strengths, kind="stable")[:GROUP_SIZE]]


def _entry_cost(hessian: KernelHessian, points: int) -> float:
    """Return the cost of an entry of a pool's rows, for this many new points."""
    return hessian.costs.computed_entry + 2.0 * points


class Pools:
    """Finds variances to the relative error `rtol`, for groups of nearby points.

    `spectrum` holds bounds on the eigenvalues of MH, where M is `stand_in`'s inverse.
    """

    def __init__(
        self,
        hessian: KernelHessian,
        stand_in: Factorization,
        spectrum: tuple[float, float],
        rtol: float,
    ) -> None:
        self._hessian, self._stand_in = hessian, stand_in
        self._spectrum, self._rtol = spectrum, rtol
        self._deviations = np.sqrt(hessian.diagonal + hessian.penalty.alpha)
        self._neighbours = FIRST_NEIGHBOURS
        #: The cost of all pools so far.
        self.spent = 0.0

    @staticmethod
    def price(hessian: KernelHessian, count: int) -> float:
        """Forecast the cost of `count` points that are spread over the data."""
        n, groups = hessian.size, -(-count // GROUP_SIZE)
        rows = min(count * FIRST_NEIGHBOURS, n + groups * 6 * FIRST_NEIGHBOURS)
        return rows * n * _entry_cost(hessian, min(count, GROUP_SIZE))

    def variances(self, rows: Array, priors: Array) -> Array:
        """Return the variance for each row k, or NaN where no pool has sufficed."""
        nearest = _largest(np.abs(rows) / self._deviations, self._neighbours)
        found, first = np.empty(len(rows)), 0
        while first < len(rows):
            # Points that are far apart share no neighbours, and need several pools.
            indices = np.sort(np.unique(nearest[first:], return_index=True)[1])
            stop = len(rows)
            if len(indices) > FIRST_POOL:
                stop = first + max(indices[FIRST_POOL] // nearest.shape[1], 1)
            part, first = slice(first, stop), stop
            pool = np.unique(nearest[part])
            found[part] = self._from_pool(pool, rows[part], priors[part])
        return found

    def _from_pool(self, pool: Array, rows: Array, priors: Array) -> Array:
        """Do `variances` with one pool, which is doubled for points that need it."""
        found, waiting = np.full(len(rows), np.nan), np.arange(len(rows))
        (least, largest), is_first = self._spectrum, True
        while solved := self._solve(pool, rows[waiting]):
            explained, residuals = solved
            whitened = self._stand_in.root_adjoint(residuals)
            excess, upper = row_dots(whitened, whitened), priors[waiting] - explained
            low, high = upper - excess / least, upper - excess / largest
            # No method resolves less than the rounding of the prior variance.
            allowed = np.maximum(self._rtol * low, np.spacing(priors[waiting]))
            is_met = high - low <= 2 * allowed
            found[waiting[is_met]] = (low + high)[is_met] / 2
            if is_first and np.mean(~is_met) > RETRIED_SHARE:
                self._neighbours = min(5 * self._neighbours // 4, FIRST_POOL // 3)
            waiting, is_first = waiting[~is_met], False
            size = min(2 * len(pool), MAX_POOL, rows.shape[1])
            if not len(waiting) or size <= len(pool):
                break
            # Mr estimates what z lacks, and so shows which points to add.
            lacking = self._stand_in.root(whitened[~is_met]) * self._deviations
            scores = np.max(lacking**2 / excess[~is_met, None], axis=0)
            scores[pool] = np.inf
            pool = np.sort(_largest(scores[None], size)[0])
        return found

    def _solve(self, pool: Array, rows: Array) -> tuple[Array, Array] | None:
        """Return 2zᵀk - zᵀHz and r for each row k, or None if the pool is singular."""
        hessian, K = self._hessian, self._hessian.matrix
        self.spent += len(pool) * (
            hessian.size * _entry_cost(hessian, len(rows)) + len(pool) ** 2 / 2
        )
        if (R := cholesky(K.submatrix(pool, pool).T, hessian.penalty)) is None:
            return None
        local = np.ascontiguousarray(rows[:, pool])
        Z, residuals = np.ascontiguousarray(Triangular(R).solve(local)), rows.copy()
        strips = list(slices(hessian.size, TILE**2 // len(pool)))

        def subtract(part: slice) -> None:
            for strip in strips[part]:
                columns = np.arange(strip.start, strip.stop)
                residuals[:, strip] -= Z @ K.submatrix(pool, columns)

        in_parallel_with_blas(subtract, len(strips), len(pool) * hessian.size)
        residuals[:, pool] -= hessian.penalty.alpha * Z
        return row_dots(Z, local + residuals[:, pool]), residuals


def _largest(scores: Array, count: int) -> Array:
    """Return the positions of the `count` largest entries of each row, or of all."""
    count = min(count, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]
