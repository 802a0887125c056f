"""Kernel ridge regression and its preconditioner, against explicit matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, minres
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from sketchprecond import NystromInverse, _tuning, kernel_ridge
from sketchprecond.estimators import SketchedKernelRidge, _kernel_ridge
from tests.helpers import as_array

X = np.random.default_rng(0).random((700, 3))
X[:100] = X[100:200]  # repeated points
Y = np.column_stack([np.sin(5 * X.sum(axis=1)), X[:, 0]]) + 0.1 * np.random.default_rng(
    1
).random((700, 2))
K = rbf_kernel(X, gamma=5)
STORES = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "operator": lambda K: LinearOperator(K.shape, K.dot, dtype=float),
}


def true_error(K, B, nu, x, weights):
    roots = np.sqrt(weights)[:, None]
    best = roots * np.linalg.solve(
        roots * K * roots.T + nu**2 * np.eye(len(K)), roots * B
    )
    wrong, size = (
        np.sum((roots * (K @ v)) ** 2 + nu**2 * v * (K @ v), axis=0)
        for v in (x - best, best)
    )
    return np.sqrt(np.max(wrong / size))


@pytest.mark.parametrize("store", ["dense", "operator"])
@pytest.mark.parametrize("scale", [1, 3e11])
def test_the_preconditioner_in_scipy(store, scale):
    nu, values = 0.1 * scale**0.5, np.linalg.eigvalsh(K)
    M = pickle.loads(pickle.dumps(NystromInverse(STORES[store](scale * K), nu, rng=0)))
    dimension, H = np.sum(values / (values + 0.01)), scale * K + nu**2 * np.eye(700)
    assert 0.7 * dimension <= M.rank <= 3 * dimension
    assert M.effective_dimension == pytest.approx(dimension, rel=0.1)
    for solver in cg, minres:
        x, info = solver(H, Y[:, 0], M=M, rtol=1e-12, maxiter=40)
        assert info == 0
        np.testing.assert_allclose(H @ x, Y[:, 0], atol=1e-5)
    np.testing.assert_allclose(
        as_array(M.sqrt() @ M.sqrt().T) * scale, as_array(M) * scale, atol=1e-8
    )


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("rank", [0, 3])
def test_an_exactly_low_rank(store, rank):
    low = X[:, :rank] @ X[:, :rank].T
    M = NystromInverse(STORES[store](low), 1e-3, rng=0)
    assert M.rank == rank
    np.testing.assert_allclose(
        as_array(M.with_nu(2)), np.linalg.inv(low + 4 * np.eye(700)), atol=1e-10
    )


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("is_direct", [False, True])
@pytest.mark.parametrize("nu", [1e-2, 1, 1e3])
def test_solves_are_certified(store, is_direct, nu, monkeypatch, rng):
    monkeypatch.setattr(_tuning, "KERNEL_DIRECT_STEPS", 1e9 * is_direct)
    weights = rng.integers(0, 3, 700)
    result = kernel_ridge(STORES[store](K), Y, nu, weights=weights, rng=0)
    assert (result.preconditioner_kind == "exact") == is_direct
    assert (
        true_error(K, Y, nu, result.x, weights) - 1e-11 <= result.error_estimate <= 1e-8
    )
    assert not result.x[weights == 0].any()
    again = kernel_ridge(K, Y[:, 0], nu, weights=weights, M=result.preconditioner)
    assert true_error(K, Y[:, :1], nu, again.x[:, None], weights) <= 1e-8


@pytest.mark.parametrize(
    "use",
    [lambda K: kernel_ridge(K, np.ones(K.shape[0]), 1), lambda K: NystromInverse(K, 1)],
)
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    ("bad", "word"),
    [
        (K[:, :5], "square"),
        (np.triu(K), "unsymmetric"),
        (K - 0.9 * rbf_kernel(X, gamma=20), "indefinite"),
    ],
)
def test_a_bad_kernel_says_what_is_wrong(use, store, bad, word):
    with pytest.raises(ValueError, match=word):
        use(STORES[store](bad))


@pytest.mark.parametrize(
    "kernel",
    ["linear", "rbf", "poly", "laplacian", "precomputed", lambda a, b: a @ b + 1],
)
def test_matches_kernel_ridge(kernel, rng):
    n = 40 if callable(kernel) else 700
    data, weights = K if kernel == "precomputed" else X[:n], rng.random(n)
    ours, theirs = (
        model(alpha=np.array([0.1, 2]), kernel=kernel).fit(data, Y[:n], weights)
        for model in (SketchedKernelRidge, KernelRidge)
    )
    np.testing.assert_allclose(ours.dual_coef_, theirs.dual_coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-6)


@pytest.mark.parametrize("memory", [0, 3e6, 7e6])
def test_a_kernel_that_does_not_fit_is_still_certified(memory, monkeypatch):
    monkeypatch.setattr(_kernel_ridge, "free_memory", lambda: memory)
    monkeypatch.setattr(_tuning, "KERNEL_DIRECT_STEPS", 0)
    model = SketchedKernelRidge(0.01, kernel="rbf", gamma=5, random_state=0).fit(
        sp.csr_array(X), Y
    )
    assert true_error(K, Y, 0.1, model.dual_coef_, np.ones(700)) <= 1e-8


@parametrize_with_checks([SketchedKernelRidge()])
def test_conformance(estimator, check):
    check(estimator)
