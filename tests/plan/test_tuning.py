"""A wrong tuned constant may cost time or a warning, but never a false certificate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import cg
from sklearn.linear_model import LogisticRegression

from sketchprecond import (
    RidgeSolver,
    SketchedHessianInverse,
    adaptive_ihs,
    kernel_ridge,
    newton_sketch,
    posterior_variance,
)
from tests.helpers import STORAGES, decaying_problem, hessian, true_error
from tests.routes import TUNED
from tests.sparse_problems import grid

pytestmark = pytest.mark.filterwarnings("ignore::sketchprecond.ConvergenceWarning")


@pytest.fixture
def detune(force):
    """Return a function that multiplies each constant by up to 30 or 1/30."""

    def apply(rng):
        assert len(TUNED) > 150
        for name, module in sorted(TUNED.items()):
            if np.isscalar(value := getattr(module, name)):
                wrong = value * 30 ** rng.uniform(-1, 1)
                wrong = max(round(wrong), 2) if isinstance(value, int) else wrong
                force(**{name: min(wrong, 0.99) if value < 1 else wrong})

    return apply


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_a_solve_keeps_its_certificate(detune, seed):
    rng = np.random.default_rng(seed)
    A, b = decaying_problem(900, 90, rng.choice([0.7, 0.9]), wide=seed % 4 == 0)
    nu, storage = rng.choice([1, 1e-2, 1e-5]), rng.choice(list(STORAGES))
    detune(rng)
    options = {"sketch": rng.choice(["auto", "sparse_sign"]).item(), "rng": seed}
    options["method"] = "polyak" if seed % 10 == 9 else "cg"
    result = adaptive_ihs(STORAGES[storage](A), b, nu, maxiter=300, **options)
    assert true_error(A, b, nu, result.x) <= max(result.error_estimate, 1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_sparse_factors_and_determinants_stay_right(detune, seed):
    rng, A = np.random.default_rng(seed), grid(20, 20)
    b, H = rng.standard_normal(A.shape[0]), hessian(A.toarray(), 0.01)
    detune(rng)
    solver = RidgeSolver(A, 0.01, rng=seed)
    result, (value, error) = solver.solve(b), solver.logdet(3)
    assert true_error(A.toarray(), b, 0.01, result.x) <= result.error_estimate + 1e-11
    assert abs(value - np.linalg.slogdet(H)[1]) <= 4 * error + 1e-4
    assert_allclose(
        posterior_variance(A, 0.01, A[:3]),
        np.diag(A[:3] @ np.linalg.inv(H) @ A[:3].T),
        1e-5,
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["incomplete_cholesky", "multigrid"])
def test_nodal_kinds_keep_their_certificates(detune, force, kind, seed):
    rng, A = np.random.default_rng(seed), grid(20, 20, spread=0.5)[:, 1:]
    b, nu = rng.standard_normal(A.shape[0]), [0.01, 1e-9, 0][seed % 3]
    detune(rng)
    force(kind)
    result = adaptive_ihs(A, b, nu, rng=seed)
    assert true_error(A.toarray(), b, nu, result.x) <= result.error_estimate + 1e-11


@pytest.mark.parametrize("seed", range(10))
def test_bounded_and_kernel_solves_keep_their_certificates(detune, seed):
    rng, (A, b) = np.random.default_rng(seed), decaying_problem(300, 80, 0.9, seed=seed)
    stack = np.vstack([A, 0.1 * np.eye(80)])
    best = lsq_linear(stack, np.pad(b, (0, 80)), (0, np.inf), "bvls", 1e-15).x
    detune(rng)
    boxed = adaptive_ihs(A, b, 0.1, bounds=(0, None), maxiter=500, rng=seed)
    wrong, size = (np.linalg.norm(stack @ v) for v in (boxed.x - best, best))
    assert wrong <= (boxed.error_estimate + 1e-11) * size
    dual = kernel_ridge(A @ A.T, b, 0.1, maxiter=500, rng=seed)
    assert true_error(A, b, 0.1, dual.x @ A) <= dual.error_estimate + 1e-11


@pytest.mark.parametrize("seed", range(10))
def test_newtons_method_and_operators_stay_right(detune, seed):
    rng, (A, b) = np.random.default_rng(seed), decaying_problem(600, 60, 0.9, seed=seed)
    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    expected = peer.fit(A, b > 0, sample_weight=0.1**-2).coef_[0]
    inverse = np.linalg.inv(hessian(A, 0.1))
    detune(rng)
    result = newton_sketch(A, b > 0, 0.1, rng=seed)
    assert result.converged
    assert_allclose(result.x, expected, rtol=1e-5, atol=1e-5)
    M = SketchedHessianInverse(A, 0.1, rng=seed)
    assert_allclose(
        cg(hessian(A, 0.1), b @ A, M=M, rtol=1e-12)[0], inverse @ (b @ A), atol=1e-8
    )
