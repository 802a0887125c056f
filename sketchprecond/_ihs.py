"""The main entry points: `adaptive_ihs` for one ν, and `ridge_path` for many.

They check the arguments and hand them to `_solve/solver.py`. The paper's own method is
in `_algorithm1.py`. The helpers at the end also serve the other kinds of path.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ._results import History, PathResult, RidgeResult, Status, worst_status
from ._solve.options import Outcome, Solved
from ._solve.small import solve_small
from ._solve.solver import Solver
from ._solve.targets import Targets, check_call
from ._types import Array
from ._validation import check_callback, check_grid, check_non_negative


def adaptive_ihs(
    A: Any,
    b: Any,
    nu: Any,
    *,
    weights: Any = None,
    L: Any = None,
    prior: Any = None,
    bounds: Any = None,
    method: Literal["cg", "polyak", "gradient"] = "cg",
    sketch: Any = "auto",
    sketch_size: int | None = None,
    max_sketch_size: int | None = None,
    rho: float | None = None,
    eta: float | None = None,
    dual: bool | None = None,
    x0: Any = None,
    M: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[Array], object] | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> RidgeResult:
    """Minimise ½‖Ax - b‖² + ½ν²‖x‖² by the adaptive iterative Hessian sketch.

    The solver preconditions with a random sketch of A, and finds its size by
    itself. With Ā = [A; νI], it stops once ‖Ā(x - x*)‖ ≤ rtol·‖Āx*‖.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex. An operator needs `shape`, `matvec` and
        `rmatvec`, and its `dtype` may be torch's. If `rmatvec` maps complex vectors
        to real ones, x is real.
    b : array_like of shape (n,) or (n, k)
        The targets. Each column meets `rtol` by itself. If an operator has `dimsd` and
        `dims`, as in PyLops, `dimsd` may replace n in b and `weights`, and `dims` may
        replace d in `x0`, `prior` and `bounds`. If b, `x0` or `prior` has such a shape,
        x has `dims`.
    nu : float or array_like of shape (k,)
        The regularisation ν. At 0, the result is the shortest least-squares
        solution at the numerical rank.
    weights : array_like of shape (n,), optional
        Row weights w, not negative: A and b stand for diag(√w) A and √w·b.
    L : array_like, sparse array or operator, optional
        The penalty is ½ν²‖L(x - prior)‖², and Ā = [A; νL]. It is d scales that are
        not negative, a p by d matrix, or a list of matrices, which stands for their
        stack. If A and L share a null vector, x is one of the minimisers.
    prior : array_like of shape (d,) or (d, k), optional
        The point that the penalty shrinks towards, and the default start. Unlike `x0`,
        it changes the problem.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Bounds on x, for real data: numbers or arrays of shape (d,), with infinity or
        None for no bound. Then x* is the minimiser among feasible x. The result is
        feasible, and equals a bound exactly where it rests on one.
    method : {"cg", "polyak", "gradient"}, optional
        ``"cg"`` takes the best step and momentum at each step. ``"polyak"`` is
        Algorithm 1 of Lacotte and Pilanci (2020), and ``"gradient"`` its variant
        without momentum. Algorithm 1 takes Polyak's step only while the error keeps
        up with that step's ideal rate, but grows the sketch only until the gradient
        step succeeds. So it often takes gradient steps alone, above all with the SRHT,
        as the paper also reports. Then both methods give the same x. The result's
        ``history.step_kind`` says which steps were taken.
    sketch : {"auto", "sparse_sign", "srht", "gaussian"} or operator, optional
        The kind of sketch. With ``"auto"``, ``"cg"`` takes the cheapest of the
        diagonal, a sparse sign sketch, the exact Hessian, sparse factors and a grid,
        and the other methods take ``"srht"``. An operator is a first sketch, treated
        like `M`.
    sketch_size, max_sketch_size : int, optional
        The first size and the cap. Equal values fix the size. A cap below the
        number of rows also rules out the exact Hessian, and any cap sparse factors.
        With no cap, a dense preconditioner stays within the larger of A's own storage
        and 1 GiB.
    rho, eta : float, optional
        The paper's parameters, not for ``"cg"``. For the SRHT, `rho` is in (0, 1)
        with default 0.25, and `eta` has no effect. Otherwise `rho` is in (0, 0.18],
        by default 0.18 for a Gaussian and 0.1 for a sparse sign sketch, and `eta`
        is in (0, 0.01], by default 0.01.
    dual : bool, optional
        Whether to work with AAᵀ + ν²I. By default the solver follows `M`, or does so if
        n < d, and finishes in the primal form should the dual stall. The dual takes no
        `L` but positive scales.
    x0 : array_like of shape (d,) or (d, k), optional
        A starting hint. It never changes the problem. In the dual it is returned if
        it meets `rtol`, and otherwise of no help.
    M : operator, optional
        A preconditioner to start from, such as an earlier result's. A poor one
        only costs steps. It is dropped if H is singular.
    rtol : float, optional
        The relative error to reach: by default 1e-8, or 1e-4 for float32 A. An operator
        that declares float64 but computes in float32 aims at 1e-4, with a warning.
        Zero means `maxiter` steps, or fewer at the rounding floor, with no certificate
        or warning. With no `M`, `sketch` or `sketch_size`, there is no set-up either,
        and the iterates are those of `lsqr`.
    maxiter : int, optional
        The most steps to take, which also limits the set-up. By default, steps go on
        while they make progress.
    callback : callable, optional
        Called as ``callback(x)`` after each accepted step. Raising
        `StopIteration` ends the solve with a result.
    low_memory : bool, optional
        Forbid the working copy: a 16-bit copy of a large dense A, a quarter of its
        size in float64, on which the steps are faster. Keep sparse factors within four
        times the size of A.
    progress : bool, optional
        Show a progress bar.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    RidgeResult
        The solution ``x``, with its ``error_estimate`` and ``status``.

    Warns
    -----
    ConvergenceWarning
        If `rtol` was missed, unless the callback stopped the solve.

    See Also
    --------
    ridge_path : Many values of ν for the price of a few.
    RidgeSolver : Many solves with one A, one after another.

    Examples
    --------
    >>> from sketchprecond import adaptive_ihs
    >>> result = adaptive_ihs([[1, 0], [0, 2], [0, 0]], [2, 5, 7], nu=1)
    >>> result.x
    array([1., 2.])
    >>> result.converged
    True
    """
    # A call with default options may take the fast path for small arrays.
    optional = (
        L,
        prior,
        bounds,
        sketch_size,
        max_sketch_size,
        rho,
        eta,
        dual,
        M,
        callback,
    )
    is_plain = all(value is None for value in (*optional, x0)) and progress is False
    is_plain &= type(sketch) is str and (method, sketch) == ("cg", "auto")
    is_plain &= maxiter is None or (type(maxiter) is int and maxiter > 0)
    is_seeded = type(rng) is np.random.Generator or (type(rng) is int and rng >= 0)
    is_plain &= (rng is None or is_seeded) and type(low_memory) is bool
    if is_plain and (result := solve_small(A, b, nu, weights, rtol)):
        return result
    nus = check_non_negative(nu, "nu")
    check_callback(callback)
    solver, targets = check_call(
        A,
        b,
        nus,
        weights=weights,
        L=L,
        prior=prior,
        bounds=bounds,
        x0=x0,
        method=method,
        sketch=sketch,
        sketch_size=sketch_size,
        max_sketch_size=max_sketch_size,
        rho=rho,
        eta=eta,
        dual=dual,
        M=M,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    if nus.shape not in ((), (k := math.prod(targets.x_shape[1:]),)):
        raise ValueError(f"nu must be a number or have shape ({k},), not {nus.shape}.")
    outcome, x = targets.solve(solver, nus, callback)
    outcome.warn()
    return outcome.result(x)


def ridge_path(
    A: Any,
    b: Any,
    nus: Any,
    *,
    weights: Any = None,
    L: Any = None,
    prior: Any = None,
    bounds: Any = None,
    method: Literal["cg", "polyak", "gradient"] = "cg",
    sketch: Any = "auto",
    sketch_size: int | None = None,
    max_sketch_size: int | None = None,
    rho: float | None = None,
    eta: float | None = None,
    dual: bool | None = None,
    M: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> PathResult:
    """Solve the ridge problem for many values of ν.

    By default all ν share the set-up, such as a sketch, and each pass over A serves
    them all. So this is much faster than a loop over `adaptive_ihs`.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex.
    b : array_like of shape (n,) or (n, k)
        One or k right-hand sides, as in `adaptive_ihs`. Each is solved at every ν.
    nus : array_like of shape (p,)
        The values of ν, in any order, repeats and zero allowed.
    weights, L, prior, bounds : optional
        As in `adaptive_ihs`.
    method : {"cg", "polyak", "gradient"}, optional
        As in `adaptive_ihs`. The paper's two methods follow the path as its experiments
        do, from the largest ν down, and `history` lists the steps in that order. Each ν
        starts from the previous one's solution and sketch. In the dual form, as for a
        wide A, it reuses only the sketch. These methods take no `bounds`.
    sketch, sketch_size, max_sketch_size, rho, eta, dual, M : optional
        As in `adaptive_ihs`.
    rtol, maxiter, low_memory, progress, rng : optional
        As in `adaptive_ihs`. `rtol` and `maxiter` apply to each ν.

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
    >>> from sketchprecond import ridge_path
    >>> ridge_path([[1, 0], [0, 2], [0, 0]], [2, 5, 7], [1, 0]).x
    array([[1. , 2. ],
           [2. , 2.5]])
    """
    nus = check_grid(nus, "nus")
    solver, data = check_call(
        A,
        b,
        nus,
        weights=weights,
        L=L,
        prior=prior,
        bounds=bounds,
        method=method,
        sketch=sketch,
        sketch_size=sketch_size,
        max_sketch_size=max_sketch_size,
        rho=rho,
        eta=eta,
        dual=dual,
        M=M,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    solve = solve_path if method == "cg" else _follow_path
    return solve(solver, data, nus)


def _follow_path(solver: Solver, data: Targets, nus: Array) -> PathResult:
    """Solve at each ν from the largest down, from the last solution and sketch size."""
    solutions, points, histories, upgrades = {}, {}, [], 0
    for nu in np.unique(nus)[::-1]:
        outcome, solutions[nu] = data.solve(solver, nu)  # the solver keeps its sketch
        points[nu] = PathPoint.of(outcome)
        histories.append(outcome.history)
        upgrades += outcome.upgrades
        data = data.starting_at(solutions[nu])
    whole = replace(
        outcome,
        status=worst_status(point.status for point in points.values()),
        error_estimate=max(point.error_estimate for point in points.values()),
        history=History.join(histories),
        upgrades=upgrades,
    )
    whole.warn()
    x = np.array([solutions[nu] for nu in nus])
    return path_result(nus, x, [points[nu] for nu in nus], whole)


def solve_path(solver: Solver, data: Targets, nus: Array) -> PathResult:
    """Solve for each target at each ν, and warn if any solve misses `rtol`."""
    problem = data.problem(solver)
    distinct, firsts, copies = np.unique(nus, return_index=True, return_inverse=True)
    d, k = problem.shape[1], len(problem.targets)
    # The columns of one target are adjacent, so that they share a batch.
    targets, levels = np.divmod(np.arange(k * len(distinct)), len(distinct))
    x = np.empty((len(nus), d, k), problem.dtype)
    estimates, residual_norms = np.empty((2, len(distinct), k))
    batches: dict[int, list[Solved]] = {level: [] for level in range(len(distinct))}

    def store(solved: Solved) -> None:
        level, target = levels[solved.indices], targets[solved.indices]
        x[firsts[level], :, target] = solved.x
        estimates[level, target] = solved.estimate
        residual_norms[level, target] = solved.residual_norm
        for each in set(level):
            batches[each].append(solved._replace(x=x[:0]))

    outcome = solver.solve(problem, targets, distinct[levels], store)
    outcome.warn()
    for position, first in enumerate(firsts[copies]):
        x[position] = x[first]
    outcomes = []
    for level in copies:
        estimate, last = float(estimates[level].max()), batches[level][-1]
        status = worst_status(batch.status for batch in batches[level])
        outcomes.append(
            replace(
                outcome,
                status=Status.CONVERGED
                if 0 < solver.options.rtol >= estimate
                else status,
                error_estimate=estimate,
                is_dual=last.is_dual,
                preconditioner=last.preconditioner,
                residual_norm=data.coding.norms(residual_norms[level]),
            )
        )
    outcome.solution_axes = len(data.solution_shape)
    points = [PathPoint.of(each) for each in outcomes]
    return path_result(nus, data.decoded(x), points, outcome)


class PathPoint(NamedTuple):
    """What a path reports for one ν. Unlike an `Outcome`, it holds no factorization."""

    status: Status
    error_estimate: float
    residual_norm: Array
    rank: int | None
    is_dual: bool
    preconditioner_kind: str

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """Summarise the outcome of the solve at one ν."""
        return cls(
            status=outcome.status,
            error_estimate=outcome.error_estimate,
            residual_norm=outcome.residual_norm,
            rank=outcome.rank_by(outcome.preconditioner),
            is_dual=outcome.is_dual,
            preconditioner_kind=outcome.preconditioner.label,
        )


def path_result(
    nus: Array, x: Array, points: list[PathPoint], whole: Outcome
) -> PathResult:
    """Return the `PathResult` from a point for each ν and the `whole` outcome."""
    norms = np.array([point.residual_norm for point in points])
    targets = x.shape[1 + whole.solution_axes :]
    return PathResult(
        nus=nus,
        x=x,
        error_estimate=np.array([point.error_estimate for point in points]),
        converged=np.array([point.status is Status.CONVERGED for point in points]),
        status=np.array([point.status for point in points]),
        residual_norm=norms if norms.shape[1:] == targets else norms[:, 0],
        rank=np.array([point.rank for point in points], object),
        dual=np.array([point.is_dual for point in points]),
        preconditioner_kind=np.array(
            [point.preconditioner_kind for point in points], object
        ),
        history=whole.history,
        **whole.shared_fields(),
    )
