"""rtol=0 with maxiter=k: k steps, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import lsqr

from sketchprecond import (
    RidgeSolver,
    Status,
    adaptive_ihs,
    kernel_ridge,
    newton_sketch,
    ridge_path,
)
from tests.helpers import STORAGES, CountingOperator, decaying_problem, true_error

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("nu", [0, 0.05])
@pytest.mark.parametrize("scales", [None, 1])
def test_the_iterates_are_those_of_lsqr(storage, wide, nu, scales, rng):
    A, b = decaying_problem(200, 40, 0.95, wide=wide)
    L = scales and rng.uniform(0.5, 2, A.shape[1])
    result = adaptive_ihs(STORAGES[storage](A), b, nu, L=L, rtol=0, maxiter=6)
    stack = np.vstack([A, nu * np.diag(np.ones(A.shape[1]) if L is None else L)])
    expected = lsqr(stack, np.pad(b, (0, A.shape[1])), 0, 0, 0, iter_lim=6)[0]
    assert_allclose(result.x, expected, atol=1e-10)
    assert (result.status, result.iterations) == (Status.MAXITER, 6)
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ result.x - b))


@pytest.mark.parametrize("steps", [0, 5, 400])
def test_the_cost_is_fixed_and_the_bound_is_true(steps):
    A, b = decaying_problem()
    result = adaptive_ihs(CountingOperator(A), b, 0.1, rtol=0, maxiter=steps)
    assert result.products <= 2 * steps + 4
    assert true_error(A, b, 0.1, result.x) <= result.error_estimate


@pytest.mark.parametrize("wide", [False, True])
def test_a_preconditioner_at_hand_is_used(wide):
    A, b = decaying_problem(wide=wide)
    solver = RidgeSolver(A, 1e-3)
    assert true_error(A, b, 1e-3, solver.solve(b, rtol=0, maxiter=2).x) > 1e-3
    M = solver.solve(b).preconditioner
    for result in (
        solver.solve(b, rtol=0, maxiter=2),
        adaptive_ihs(A, b, 1e-3, M=M, rtol=0, maxiter=2),
    ):
        assert true_error(A, b, 1e-3, result.x) < 1e-7


def test_it_starts_from_x0_and_serves_every_entry_point():
    (A, b), seen, fixed = decaying_problem(), [], {"rtol": 0, "maxiter": 3}
    x = adaptive_ihs(A, b, 0, x0=np.ones(60), callback=seen.append, **fixed).x
    assert_allclose(
        [x, seen[-1]], 2 * [lsqr(A, b, 0, 0, 0, iter_lim=3, x0=np.ones(60))[0]]
    )
    assert_allclose(
        ridge_path(A, b, [1, 0.1], **fixed).x[1], lsqr(A, b, 0.1, 0, 0, iter_lim=3)[0]
    )
    for result in (
        adaptive_ihs(A, b, 0.1, bounds=(0, 1), **fixed),
        adaptive_ihs(A, b, 0.1, method="polyak", **fixed),
        RidgeSolver(A, 0.1).solve_normal(b[:60], **fixed),
        kernel_ridge(A @ A.T, b, 0.1, **fixed),
        newton_sketch(A, b > 0, 0.1, **fixed),
    ):
        assert result.status is Status.MAXITER
        assert 0 < result.iterations <= 3
    with pytest.raises(ValueError, match="unless maxiter"):
        adaptive_ihs(A, b, 0.1, rtol=0)
