"""Regularisation paths."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from .._validation import check_grid
from .data import Targets, check_call
from .outcome import Outcome, Solved
from .results import PathResult, Status, worst_status
from .solver import Solver


def ridge_path(
    A: Any,
    b: Any,
    nus: Any,
    *,
    weights: Any = None,
    L: Any = None,
    prior: Any = None,
    bounds: Any = None,
    sketch: Any = "auto",
    sketch_size: int | None = None,
    max_sketch_size: int | None = None,
    dual: bool | None = None,
    M: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> PathResult:
    """Solve the ridge problem for many values of ν.

    All ν share one sketch, and each pass over A serves them all, so this is much
    faster than a loop over `adaptive_ihs`.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex.
    b : array_like of shape (n,) or (n, k)
        The targets. Each is solved at every ν.
    nus : array_like of shape (p,)
        The values of ν, in any order, repeats and zero allowed.
    weights, L, prior, bounds, sketch, sketch_size, max_sketch_size, dual, M : optional
        As in `adaptive_ihs`.
    rtol, maxiter, low_memory, progress, rng : optional
        As in `adaptive_ihs`.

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
        sketch=sketch,
        sketch_size=sketch_size,
        max_sketch_size=max_sketch_size,
        dual=dual,
        M=M,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    return solve_path(solver, data, nus)


def solve_path(solver: Solver, data: Targets, nus: Array) -> PathResult:
    """Solve for each target at each ν, and warn of a miss."""
    problem = data.problem(solver)
    distinct, firsts, copies = np.unique(nus, return_index=True, return_inverse=True)
    d, k = problem.shape[1], len(problem.targets)
    # The ν of one target are neighbours, so that they share a batch.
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
    return path_result(nus, data.decoded(x), outcomes, outcome)


def path_result(
    nus: Array, x: Array, each: list[Outcome], whole: Outcome
) -> PathResult:
    """Return the public result, from the outcome at each ν and that of them all."""
    norms = np.array([outcome.residual_norm for outcome in each])
    return PathResult(
        nus=nus,
        x=x,
        error_estimate=np.array([outcome.error_estimate for outcome in each]),
        converged=np.array([outcome.status is Status.CONVERGED for outcome in each]),
        status=np.array([outcome.status for outcome in each]),
        residual_norm=norms[:, 0] if norms.shape[1:] != x.shape[2:] else norms,
        rank=np.array([whole.rank_by(one.preconditioner) for one in each], object),
        dual=np.array([outcome.is_dual for outcome in each]),
        preconditioner_kind=np.array(
            [one.preconditioner.origin.label for one in each], object
        ),
        history=whole.history,
        **whole.shared_fields(),
    )
