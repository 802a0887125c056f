import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg, lsqr, minres

from sketchprecond import (
    AugmentedMatrix,
    RidgeHessian,
    SparseHessianInverse,
    adaptive_ihs,
)
from sketchprecond._preconditioners.sparse_cholesky.supernodal import Pattern
from tests.helpers import as_array, matrix_free
from tests.sparse_problems import grid, one_hot, panel, shortest_solution, words

METHODS = ["diagonal", "cholesky", "approximate_cholesky", "low_rank"]
METHODS += ["incomplete_cholesky", "multigrid"]


def steps(A, nu, M, **model):
    H, seen = RidgeHessian(A, nu, **model), []
    g = H @ np.random.default_rng(0).standard_normal(H.shape[0])
    assert cg(H, g, M=M, rtol=1e-9, maxiter=5000, callback=seen.append)[1] == 0
    return len(seen)


def models():
    A, rng = grid(9, 8, spread=1), np.random.default_rng(0)
    weights = rng.random(A.shape[0]) * (rng.random(A.shape[0]) < 0.9)
    return {
        "plain": (A, {}),
        "csc, float32": (A.tocsc().astype("f4"), {}),
        "integers": (panel(60, dated=True).astype(int), {}),
        "huge": (A * 1e40, {"L": np.full(72, 1e40)}),
        "weights": (A, {"weights": weights}),
        "scales": (A, {"L": rng.random(72) + 0.5}),
        "matrix L": (sp.eye_array(72, format="csr")[::5], {"L": 300 * A}),
        "dual": (A.T, {"dual": True}),
    }


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("name", models())
def test_it_is_positive_definite_with_a_root_and_pickles(name, method):
    A, model = models()[name]
    M = SparseHessianInverse(A, 0.3, method=method, rng=0, **model)
    dense, P = as_array(M), as_array(M.sqrt())
    close = {"rtol": 0, "atol": 1e-6 * np.abs(dense).max()}
    assert M.method in METHODS
    assert M.nnz >= len(dense)
    assert np.linalg.eigvalsh(dense)[0] > 0
    np.testing.assert_allclose(dense, dense.T, **close)
    np.testing.assert_allclose(P @ P.T, dense, **close)
    np.testing.assert_allclose(
        as_array(M.sqrt().T), P.T, rtol=0, atol=1e-6 * abs(P).max()
    )
    np.testing.assert_array_equal(as_array(pickle.loads(pickle.dumps(M))), dense)
    g = np.arange(len(dense))
    assert M.newton_decrement(g) == pytest.approx(0.5 * g @ dense @ g, rel=1e-5)
    if method != "auto":
        other = SparseHessianInverse(A, 2, method=method, rng=0, **model).with_nu(0.3)
        np.testing.assert_allclose(as_array(other), dense, **close)


@pytest.mark.parametrize("name", models())
def test_cholesky_is_the_inverse_and_the_diagonal_is_jacobis(name):
    A, model = models()[name]
    H = as_array(RidgeHessian(A.astype(float), 0.3, **model))
    exact, diagonal = (
        as_array(SparseHessianInverse(A, 0.3, method=method, **model))
        for method in ("cholesky", "diagonal")
    )
    np.testing.assert_allclose(exact @ H, np.eye(len(H)), atol=1e-4)
    np.testing.assert_allclose(diagonal * H, np.eye(len(H)), atol=1e-6)


def test_with_nu_from_zero_knows_the_penalty():
    A, L = panel(60), grid(72, order=2)
    M = SparseHessianInverse(A, 0, L=L, method="cholesky").with_nu(2)
    H = (A.T @ A + 4 * L.T @ L).toarray()
    np.testing.assert_allclose(as_array(M) @ H, np.eye(72), atol=1e-6)


def test_cholesky_of_complex_data():
    A = grid(7, 6) + 1j * grid(7, 6, spread=1)
    M = SparseHessianInverse(A, 0.5, method="cholesky")
    H = (A.T.conj() @ A).toarray() + 0.25 * np.eye(42)
    np.testing.assert_allclose(M @ (1j * H), 1j * np.eye(42), atol=1e-8)


def test_the_mean_of_approximate_factors_is_the_matrix():
    A = grid(4, 4, spread=0.5)
    draws = [
        SparseHessianInverse(A, 0.1, method="approximate_cholesky", rng=seed)
        for seed in range(300)
    ]
    factored = np.linalg.inv([as_array(M) for M in draws])
    H = (A.T @ A).toarray() + 0.01 * np.eye(16)
    np.testing.assert_allclose(factored.sum(axis=2), 0.01, rtol=1e-6)
    deviation = factored.std(axis=0) / 300**0.5
    assert deviation.max() > 1e-3
    assert np.all(abs(factored.mean(axis=0) - H) < 5 * deviation + 0.01)


def laplacians():
    rng = np.random.default_rng(0)
    A, far = grid(14, 14, 14, spread=1), panel(5000, 500)
    scales = rng.choice([-1, 1], A.shape[1]) * rng.lognormal(0, 1, A.shape[1])
    return {
        "grid": A,
        "signs and scales": A @ sp.diags_array(scales),
        "two factors": far,
        "shuffled": far[:, rng.permutation(far.shape[1])],
        "three factors": panel(5000, 500, dated=True),
        "covariates": sp.hstack(
            [rng.standard_normal((far.shape[0], 2)) + 1, far], "csr"
        ),
        "a dense row": sp.vstack([A, np.ones((1, A.shape[1]))], "csr"),
        "one stray row": sp.vstack([A, A[[0]] + A[[500]]], "csr"),
    }


@pytest.mark.parametrize("name", laplacians())
def test_approximate_cholesky_takes_few_steps_and_little_room(name):
    A = laplacians()[name]
    M = SparseHessianInverse(A, 1e-3, method="approximate_cholesky", rng=0)
    assert steps(A, 1e-3, M) < 50
    assert M.nnz < 4 * A.nnz


def test_heavy_columns_save_steps():
    A = words()
    for dual, share in (True, 0.5), (False, 0.9):
        low_rank, diagonal = (
            steps(A, 0.1, SparseHessianInverse(A, 0.1, dual=dual, method=m), dual=dual)
            for m in ("low_rank", "diagonal")
        )
        assert low_rank < share * diagonal


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nu", [0.1, 0])
def test_it_serves_scipys_solvers_and_ours(method, nu):
    A = panel(300)
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    best, stacked = shortest_solution(A, b, nu)
    M, H = SparseHessianInverse(A, nu, method=method, rng=0), RidgeHessian(A, nu)
    P, padded = M.sqrt(), np.pad(b, (0, A.shape[1]))
    for x in (
        cg(H, A.T @ b, M=M, rtol=1e-9)[0],
        minres(H, A.T @ b, M=M, rtol=1e-11)[0],
        P @ lsqr(AugmentedMatrix(A, nu) @ P, padded, atol=1e-9, iter_lim=9999)[0],
        adaptive_ihs(A, b, nu, M=M).x,
    ):
        assert np.linalg.norm(stacked @ (x - best)) < 1e-5 * np.linalg.norm(
            stacked @ best
        )


def test_auto_suits_the_matrix():
    rng = np.random.default_rng(0)
    cases = {
        "cholesky": (panel(20000), {}),
        "approximate_cholesky": (grid(30, 30, 30, spread=1), {}),
        "low_rank": (words(8000, 30000), {"dual": True}),
        "diagonal": (sp.random_array((40000, 5000), density=0.002, rng=rng), {}),
    }
    for method, (A, model) in cases.items():
        assert SparseHessianInverse(A, 0.01, rng=0, **model).method == method
    for A in np.eye(3), matrix_free(np.eye(3)):
        assert SparseHessianInverse(A, 1).method == "diagonal"


def test_an_unsuited_method_says_why():
    with pytest.raises(ValueError, match="method must be"):
        SparseHessianInverse(grid(5), 1, method="ilu")
    with pytest.raises(TypeError, match="needs a SciPy sparse A"):
        SparseHessianInverse(np.eye(3), 1, method="cholesky")
    with pytest.raises(ValueError, match="graph Laplacian"):
        SparseHessianInverse(grid(9, 9, order=2), 1, method="approximate_cholesky")
    with pytest.raises(ValueError, match="NaN"):
        SparseHessianInverse(np.nan * grid(5), 1)


def test_a_factor_that_would_not_fit_is_never_started(monkeypatch):
    A = one_hot(*np.random.default_rng(0).integers(3000, size=(2, 30000)))
    monkeypatch.setattr("sketchprecond._plan.memory.free_memory", lambda: 5e7)
    monkeypatch.setattr(Pattern, "factor", None)
    with pytest.raises(MemoryError, match="would fill in"):
        SparseHessianInverse(A, 1, method="cholesky")
    monkeypatch.setattr("sketchprecond._plan.memory.free_memory", lambda: 1e6)
    with pytest.raises(MemoryError, match="H itself"):
        SparseHessianInverse(A, 1, method="approximate_cholesky")
    assert SparseHessianInverse(A, 1e-3).method == "diagonal"


def test_it_keeps_no_reference_to_the_matrix():
    A = grid(6, 6)
    M = SparseHessianInverse(A, 1, method="low_rank")
    before = as_array(M.with_nu(2))
    A.data *= 3
    np.testing.assert_array_equal(as_array(M.with_nu(2)), before)
