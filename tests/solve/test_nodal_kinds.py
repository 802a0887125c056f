"""Incomplete Cholesky and multigrid in the solvers, against direct solutions."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg

from sketchprecond import (
    RidgeHessian,
    RidgeSolver,
    SparseHessianInverse,
    adaptive_ihs,
    ridge_path,
)
from sketchprecond.estimators import SketchedRidge
from tests.sparse_problems import grid, shortest_solution

pytestmark = pytest.mark.filterwarnings("error")

D = 400
#: The constants are null vectors of the first. The second also has rows for one side.
FREE = grid(20, 20, spread=0.5)
HELD = sp.vstack([FREE, sp.eye_array(20, D)], "csr")
SAMPLED = sp.eye_array(D, format="csr")[::7]


@pytest.fixture(params=["incomplete_cholesky", "multigrid"])
def kind(request, force):
    force(request.param)
    return request.param


def targets(A):
    return np.random.default_rng(1).standard_normal((A.shape[0], 2)).astype(A.dtype)


def check(result, A, b, nu, **model):
    """Check the certificate, and return the relative distance from the solution."""
    best, stacked = shortest_solution(A.astype(np.result_type(A, 1.0j)), b, nu, **model)
    errors = norm(stacked @ (result.x - best), axis=0) / norm(stacked @ best, axis=0)
    assert result.converged
    assert np.all(errors <= result.error_estimate + 1e-12)
    return norm(result.x - best) / norm(best)


def problems():
    rng = np.random.default_rng(0)
    return {
        "plain": (HELD, {}),
        "weights": (HELD, {"weights": rng.uniform(0.2, 3, HELD.shape[0])}),
        "long rows": (sp.vstack([HELD, rng.random((2, D))], "csr"), {}),
        "complex": (HELD @ sp.diags_array(np.exp(1e-3j * np.arange(D))), {}),
        "float32": (HELD.astype(np.float32), {}),
    }


@pytest.mark.parametrize("nu", [1e-2, 1e-9, 0])
@pytest.mark.parametrize("name", problems())
def test_the_certificate_is_true(kind, name, nu):
    A, model = problems()[name]
    result = adaptive_ihs(A, b := targets(A), nu, rng=0, **model)
    assert result.preconditioner_kind == kind
    check(result, A, b, nu, **model)


def test_the_dual(kind):
    result = adaptive_ihs(A := HELD.T.tocsr(), b := targets(A), 0.01, rng=0)
    assert (result.dual, result.preconditioner_kind) == (True, kind)
    check(result, A, b, 0.01)


@pytest.mark.parametrize("is_given", [False, True])
def test_a_singular_problem_gets_the_shortest_solution(kind, is_given):
    A = sp.hstack([HELD, HELD[:, [5]]], "csr")
    M = SparseHessianInverse(A, 0, method=kind) if is_given else None
    assert check(adaptive_ihs(A, b := targets(A), 0, M=M, rng=0), A, b, 0) < 1e-6


def test_an_m_for_another_matrix_lends_no_certificate(kind):
    weights = np.r_[np.ones(FREE.shape[0]), np.full(20, 1e-7)]
    M = adaptive_ihs(HELD, b := targets(HELD), 0, rng=0).preconditioner
    result = adaptive_ihs(HELD, b, 0, weights=weights, M=M, rng=0)
    check(result, HELD, b, 0, weights=weights)


def test_a_solver_follows_nu_and_weights(kind):
    solver, b = RidgeSolver(HELD, 0, rng=0), targets(HELD)
    assert solver.solve(b).preconditioner_kind == kind
    for nu, side in (0, 0.9), (0, 1e-6), (0, 0), (0.01, 0), (1e-9, 1), (0, 1):
        weights = np.r_[np.ones(FREE.shape[0]), np.full(20, side)]
        solver = solver.with_weights(weights).with_nu(nu)
        assert check(solver.solve(b), HELD, b, nu, weights=weights) < 1e-4


def test_a_solver_follows_l(kind, rng):
    solver, b = RidgeSolver(SAMPLED, 1, L=FREE, rng=0), targets(SAMPLED)
    assert solver.solve(b).preconditioner_kind == kind
    for least in 0.9, 1e-2, 1:
        L = sp.diags_array(rng.uniform(least, 1.1, FREE.shape[0])) @ FREE
        solver = solver.with_L(L)
        check(solver.solve(b), SAMPLED, b, 1, L=L)
    check(pickle.loads(pickle.dumps(solver)).solve(b), SAMPLED, b, 1, L=L)


def test_a_path_with_a_matrix_penalty(kind):
    b, nus = targets(SAMPLED)[:, 0], [100, 10, 5]
    path = ridge_path(SAMPLED, b, nus, L=FREE, rng=0)
    assert set(path.preconditioner_kind) == {kind}
    for x, nu, estimate in zip(path.x, nus, path.error_estimate, strict=True):
        best, stacked = shortest_solution(SAMPLED, b, nu, FREE)
        assert norm(stacked @ (x - best)) <= estimate * norm(stacked @ best)


@pytest.mark.parametrize("alpha", [1e-4, 0])
def test_an_intercept(kind, alpha):
    y = targets(HELD)[:, 0] + 50
    model = SketchedRidge(alpha, random_state=0).fit(HELD, y)
    centred = sp.csr_array(HELD.toarray() - HELD.mean(axis=0))
    best, _ = shortest_solution(centred, y - y.mean(), alpha**0.5)
    assert model.n_iter_ < 60  # the diagonal takes about 150
    assert norm(model.coef_ - best) < 1e-7 * norm(best)


@pytest.mark.parametrize("name", ["plain", "long rows"])
@pytest.mark.parametrize("nu", [0.01, 0])
def test_a_determinant(kind, force, name, nu):
    force("sampled evidence", "sampled scores")
    A, _ = problems()[name]
    value, error = RidgeSolver(A, nu, rng=0).logdet(3)
    expected = np.linalg.slogdet((A.T @ A).toarray() + nu**2 * np.eye(D))[1]
    assert error <= 3
    assert abs(value - expected) < 4 * error + 1e-9


def test_a_tiny_nu_does_not_magnify_null_vectors(kind):
    nu, b = 1e-9, targets(FREE)[:, 0]
    M = SparseHessianInverse(FREE, nu, method=kind)
    x, info = cg(RidgeHessian(FREE, nu), g := FREE.T @ b, M=M, rtol=1e-10, maxiter=60)
    assert info == 0
    assert norm(x) < 1.2 * norm(shortest_solution(FREE, b)[0])
    moved = SparseHessianInverse(FREE, 1, method=kind).with_nu(nu)
    assert_allclose(moved @ np.abs(g), M @ np.abs(g), rtol=1e-4)
