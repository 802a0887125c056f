"""Kernel ridge regression."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._matrices import Matrix
from .._operators import NystromInverse
from .._planning.kernel import KernelPlanner, kernel_memory
from .._preconditioners.nystrom import Nystrom
from .._preconditioners.users import users_operator
from .._systems import Problem, Regulariser
from .._systems.kernel import Kernel, KernelProblem
from .._systems.kernel_matrix import KernelMatrix, as_symmetric
from .._types import Array
from .._validation import (
    check_callback,
    check_positive,
    check_vectors,
    check_weights,
    float_type,
)
from . import loop
from .monitor import monitored
from .options import Options, check_options
from .outcome import Outcome
from .results import RidgeResult
from .solve import step_rule
from .stopping import Solutions, StoppingTest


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
    """Solve (K + ν²W⁻¹)x = b, by CG with a Nyström preconditioner or directly.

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
        That of `adaptive_ihs` for any A with AAᵀ = K, so the fit Kx is right to `rtol`.
    maxiter, callback, progress, rng : optional
        As in `adaptive_ihs`.

    Returns
    -------
    RidgeResult
        Its ``preconditioner`` is a `NystromInverse`, and ``sketch_size`` the rank.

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
    settings = {
        "M": M,
        "rtol": rtol,
        "maxiter": maxiter,
        "progress": progress,
        "rng": rng,
    }
    show = None if callback is None else lambda X: callback(X.T.reshape(b.shape))
    outcome, x = solve_kernel(
        matrix,
        b,
        np.array([nu]),
        weights,
        lambda problem: check_options(problem, **settings),
        callback=show,
    )
    outcome.warn()
    return outcome.result(x)


def solve_kernel(
    matrix: Matrix,
    b: Array,
    nus: Array,
    weights: Array | None,
    options_for: Callable[[Problem], Options],
    copy: Matrix | None = None,
    callback: Callable[[Array], object] | None = None,
) -> tuple[Outcome, Array]:
    """Solve for all targets side by side, at one ν or one each; also return x."""
    nu, columns = float(nus.min()), b.reshape(len(b), -1)
    kernel, k = KernelMatrix.of(matrix, weights, nu, copy), columns.shape[1]
    scaled, roots = kernel.scaled, None if weights is None else np.sqrt(weights)
    dtype = np.result_type(matrix.dtype, float_type(b.dtype))
    problem = KernelProblem(scaled, columns, weights, dtype, Regulariser(units=roots))
    options = options_for(problem)
    with (
        monitored(options.progress, options.rtol, options.maxiter) as monitor,
        np.errstate(all="ignore"),
    ):
        monitor.begin_batch(callback)
        batch = problem.batch(np.arange(k), np.broadcast_to(nus, k))
        first = (
            None
            if options.M is None
            else users_operator(options.M, scaled, batch.penalty, Regulariser(), 1)
        )
        nystrom = Nystrom(scaled, kernel.diagonal(), options.sketch.rng)
        memory = kernel_memory(scaled, is_low=not options.sketch.may_copy)
        planner = KernelPlanner(
            scaled, batch.penalty, nystrom, k, kernel.rough, first, memory
        )
        system, best = Kernel(batch, scaled), Solutions.zeros(batch)
        rules = partial(step_rule, options, system, planner)
        status = loop.run(
            StoppingTest(system, best, options.rtol), planner, rules, monitor, None
        )
        x = batch.to_user(best.x).T.reshape(b.shape)
    last = planner.preconditioner

    def operator() -> Any:
        if last.origin.given is not None:
            return last.origin.given
        tail = (
            (0.0, 0.0)
            if last.origin.is_exact
            else (nystrom.remaining_trace(), nystrom.level)
        )
        return NystromInverse.__new__(NystromInverse)._adopt(last, kernel, nu, tail)

    estimate = float(best.estimate.max())
    return Outcome(
        options,
        status,
        estimate,
        monitor.history(),
        planner.climbs,
        True,
        last.origin,
        operator,
    ), x
