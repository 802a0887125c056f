"""Kernel ridge regression: `kernel_ridge`, `kernel_path` and the solver behind them."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ._backend.matrices.base import Matrix
from ._backend.matrices.complex import Coding
from ._backend.matrices.working_copy import Checked
from ._backend.vectors import row_norms
from ._guarantees import GRAM_LIMIT
from ._hessian import KernelHessian
from ._ihs import solve_path
from ._plan import batching
from ._plan.batching import Demand
from ._plan.kernel import KernelPlanner, KernelWorkspace, rounding_level
from ._plan.planner import Planner
from ._preconditioners.base import Preconditioner
from ._preconditioners.nystrom import Approximation, Nystrom
from ._preconditioners.user import users_operator
from ._problem.design import Design
from ._problem.penalty import Penalty, Regulariser
from ._problem.problem import Batch, Problem
from ._problem.symmetry import as_symmetric
from ._results import PathResult, RidgeResult, Status
from ._solve.certificate import Solutions
from ._solve.forms.base import System
from ._solve.forms.kernel import Kernel, KernelProblem
from ._solve.learner import Request
from ._solve.monitor import Monitor
from ._solve.options import Options, Outcome, check_options
from ._solve.solver import Solver
from ._solve.targets import Targets
from ._types import Array
from ._validation import (
    check_callback,
    check_grid,
    check_positive,
    check_vectors,
    check_weights,
    float_type,
)

# A stalled solve with a larger error estimate may fit better with a shift of K.
_SPOILT = 1e-2


def kernel_ridge(
    K: Any,
    b: Any,
    nu: float,
    *,
    weights: Any = None,
    M: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> RidgeResult:
    """Solve (K + ν²W⁻¹)x = b, by preconditioned CG or directly.

    A smooth kernel gets a Nyström approximation, and a rough one in few dimensions gets
    Vecchia's sparse inverse factor. K is factored exactly where that is cheaper.

    Parameters
    ----------
    K : array_like, sparse array, operator or Dask array
        A real, symmetric, positive semi-definite n by n matrix.
    b : array_like of shape (n,) or (n, k)
        The targets. Each column meets `rtol` by itself.
    nu : float
        The regularisation ν, which is positive.
    weights : array_like of shape (n,), optional
        The diagonal of W, not negative. Where it is zero, so is x.
    M : operator, optional
        A preconditioner of √W K √W + ν²I to start from, such as an earlier result's.
    rtol : float, optional
        The tolerance of `adaptive_ihs`, for any A with AAᵀ = K. So the fitted values
        Kx are accurate to `rtol`.
    maxiter, callback, progress, rng : optional
        As in `adaptive_ihs`.

    Returns
    -------
    RidgeResult
        Its ``preconditioner`` approximates the inverse of √W K √W + ν²I. If that is a
        `NystromInverse`, ``sketch_size`` is its rank.

    Raises
    ------
    ValueError
        If K is not square, or shows itself unsymmetric or indefinite.

    Warns
    -----
    ConvergenceWarning
        If `rtol` was missed, unless the callback stopped the solve.

    Examples
    --------
    >>> from sketchprecond import kernel_ridge
    >>> kernel_ridge([[2, 1], [1, 2]], [5, 7], nu=1).x.round(12)
    array([1., 2.])
    """
    nu, matrix = check_positive(nu, "nu"), as_symmetric(K)
    check_callback(callback)
    b = check_vectors(b, matrix.shape[0], "b")
    weights = None if weights is None else check_weights(weights, len(b))
    options = check_options(
        matrix, None, M=M, rtol=rtol, maxiter=maxiter, progress=progress, rng=rng
    )
    solver = KernelSolver(matrix, weights, options, nu)
    outcome, x = solver.solve_targets(b, np.array([nu]), callback)
    outcome.warn()
    return outcome.result(x)


def kernel_path(
    K: Any,
    b: Any,
    nus: Any,
    *,
    weights: Any = None,
    M: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    progress: bool = False,
    rng: Any = None,
) -> PathResult:
    """Solve the problem of `kernel_ridge` for many values of ν.

    All ν share one Nyström approximation, or the neighbours of Vecchia's factor. Each
    pass over K serves them all.

    Parameters
    ----------
    K, b
        As in `kernel_ridge`.
    nus : array_like of shape (p,)
        The positive values of ν, in any order.
    weights, M, rtol, maxiter, progress, rng : optional
        As in `kernel_ridge`.

    Returns
    -------
    PathResult
        The solutions ``x``, with a leading axis in the order of `nus`.

    Warns
    -----
    ConvergenceWarning
        Once, if `rtol` was missed at any ν.

    Examples
    --------
    >>> from sketchprecond import kernel_path
    >>> kernel_path([[2, 1], [1, 2]], [4, 4], [1, 5**0.5]).x.round(12)
    array([[1. , 1. ],
           [0.5, 0.5]])
    """
    nus, matrix = check_grid(nus, "nus"), as_symmetric(K)
    b = check_vectors(b, matrix.shape[0], "b")
    weights = None if weights is None else check_weights(weights, len(b))
    options = check_options(
        matrix, None, M=M, rtol=rtol, maxiter=maxiter, progress=progress, rng=rng
    )
    solver = KernelSolver(matrix, weights, options, check_positive(nus.min(), "nus"))
    return solve_path(solver, solver.targets(b), nus)


class KernelSolver(Solver):
    """The solver for √W K √W + ν²I.

    All targets are solved in one batch, because a product with K can be expensive.
    """

    _problem_type, _may_skip_loop = KernelProblem, False

    def __init__(
        self,
        matrix: Matrix,
        weights: Array | None,
        options: Options,
        nu: float,
        copy: Matrix | None = None,
    ) -> None:
        self._kernel = kernel = KernelHessian.of(matrix, weights, nu, copy)
        units = None if weights is None else np.sqrt(weights)
        options = replace(options, may_polish=False)
        super().__init__(
            Design(Checked(kernel.scaled), weights, Regulariser(units)), options
        )
        # All solves share Vecchia's neighbours, and one Nyström approximation, whose
        # rank grows as they need.
        self._caches: dict[Any, Any] = {
            Nystrom: Approximation(kernel, options.settings.rng)
        }
        # What surveys have found, by the least ν that they were made for.
        self._findings: dict[float, dict[Any, Any]] = {}

    def targets(self, b: Array) -> Targets:
        """Wrap the user's checked b as `Targets`."""
        dtype = np.result_type(self.scaled.matrix.dtype, float_type(b.dtype))
        return Targets(b.reshape(len(b), -1), Coding(), b.shape, dtype)

    def solve_targets(
        self,
        b: Array,
        nus: Array,
        callback: Callable[[Array], object] | None = None,
        **changes: Any,
    ) -> tuple[Outcome, Array]:
        """Solve at one ν, or at one ν for each target. Return the outcome and x."""
        outcome, x = self.targets(b).solve(self, nus, callback, **changes)
        return replace(outcome, is_dual=True), x

    def _groups(
        self, problem: Problem, targets: Array, nus: Array, at_once: bool
    ) -> Iterator[tuple[Array, Demand]]:
        # A ν near the rounding of K needs a shift and a factor of its own.
        limit = max(
            GRAM_LIMIT[np.dtype(np.float64)] ** 2 * self._kernel.diagonal.sum(),
            4 * rounding_level(self.scaled, self.scaled.matrix.dtype),
        )
        keys = np.where(problem.penalty(nus).alphas < limit, nus, np.inf)
        for key in np.unique(keys)[::-1]:
            members = np.flatnonzero(keys == key)
            yield members, Demand(len(members), width=len(members))

    def _forms(
        self, problem: Problem, penalty: Penalty, options: Options
    ) -> list[type[System]]:
        return [Kernel]

    def _planner(self, request: Request, dual: bool) -> Planner:
        problem, penalty, demand, options = request
        hessian = self.hessian(penalty, dual)
        first = self._past[dual].built if dual in self._past else None
        first = first if first and first.serves(penalty) else None
        if first is None and options.M is not None:
            first = users_operator(options.M, hessian, options.settings.budget)
        demand = demand._replace(
            gap=batching.gap(options.rtol), maxiter=options.maxiter
        )
        work = self._workspace(hessian, options, problem.dtype)
        return KernelPlanner(work, demand).begin(first)

    def workspace_at(self, nu: float) -> KernelWorkspace:
        """Return a workspace for one ν, whose surveys and caches the solves share."""
        penalty = Penalty.of(nu * 2.0 ** (-self.scaled.exponent / 2))
        return self._workspace(self.hessian(penalty, False), self.options, np.float64)

    def _workspace(
        self, hessian: KernelHessian, options: Options, dtype: Any
    ) -> KernelWorkspace:
        work = KernelWorkspace(hessian, options.settings, dtype)
        work.caches = self._caches
        work.findings = self._findings.setdefault(hessian.penalty.nu, {})
        return work

    def hessian(self, penalty: Penalty, dual: bool) -> KernelHessian:
        return replace(self._kernel, penalty=penalty.distinct())

    def _solve_batch(
        self,
        batch: Batch,
        plan: Callable[[bool], Planner],
        options: Options,
        start: Array | None,
        monitor: Monitor,
    ) -> tuple[Solutions, Status, Preconditioner, bool]:
        """Solve a batch, and repeat with larger shifts of K if round-off spoils it.

        The shift grows for as long as it lowers the residual norm ‖Kz - b‖.
        """
        solve = partial(super()._solve_batch, batch, plan, options, start, monitor)
        best, status, last, dual = solve()
        planner = plan(dual)
        assert isinstance(planner, KernelPlanner)
        if status is Status.SKETCH_LIMIT and planner.is_shifted:
            status = Status.STALLED  # the cause is round-off, not too low a rank
        is_spoilt = (best.estimate > _SPOILT) & (status is Status.STALLED)
        while is_spoilt.any() and not monitor.interruption and planner.shift_further():
            other, _, preconditioner, _ = solve()
            before, after = (
                self._residual_norms(batch, each.x) for each in (best, other)
            )
            is_better = is_spoilt & (after < before)
            for field in fields(best):
                kept, new = (getattr(each, field.name) for each in (best, other))
                kept[is_better] = new[is_better]
            last = preconditioner if is_better.any() else last
            # If the solution is still zero, a larger shift may yet help.
            is_spoilt &= (after < 0.99 * before) | ~best.x.any(axis=1)
        return best, status, last, dual

    def _residual_norms(self, batch: Batch, Z: Array) -> Array:
        """Return ‖Kz - b‖ for each row z, computed in the user's precision."""
        fitted = self.scaled.matrix.apply(Z.astype(batch.problem.dtype))
        return row_norms(fitted - batch.rows(np.arange(len(batch))))
