"""Rough kernels in the plane, against dense Cholesky and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from sketchprecond import kernel_path, kernel_ridge
from sketchprecond._backend.matrices.symmetric import SymmetricTiles
from sketchprecond._inference import pools
from sketchprecond._inference.gaussian_process import Process
from sketchprecond._preconditioners.nystrom import Approximation
from sketchprecond.estimators import SketchedKernelRidge, SketchedKernelRidgeCV

N = 1200
ROUGH, SMOOTHER = Matern(0.2, nu=0.5), Matern(0.1, nu=1.5)
MAP = np.dstack(np.meshgrid(*[np.linspace(-0.1, 1.1, 15)] * 2)).reshape(-1, 2)


@pytest.fixture
def data(rng):
    X = rng.random((N, 2))
    return X, np.sin(9 * X) + 0.1 * rng.standard_normal(X.shape)


@pytest.fixture
def as_if_large(force):
    """Price small problems like large ones, where Vecchia's factor pays."""
    force(CHOLESKY=1e3, SOLVE_STEPS=1e3, VECCHIA_OVERHEAD=0.0)


def record(monkeypatch, owner, name):
    """Return a list that gets the arguments of each call of a method."""
    calls, method = [], getattr(owner, name)

    def recorded(self, *arguments):
        calls.append(arguments)
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def assert_like_peer(model, X, y, weights, new):
    kept = weights > 0
    peer = GaussianProcessRegressor(
        model.kernel, alpha=model.alpha / weights[kept], optimizer=None
    ).fit(X[kept].astype(float), y[kept])
    model.fit(X, y, weights)
    (mean, std), expected = (m.predict(new, return_std=True) for m in (model, peer))
    assert_allclose(mean, expected[0], atol=1e-4)
    assert_allclose(std, expected[1], rtol=1e-3)
    likelihood = model.log_marginal_likelihood()
    assert likelihood == pytest.approx(peer.log_marginal_likelihood(), abs=1.5)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    ("case", "kernel", "alpha"),
    [
        ("low_memory", ROUGH, 1e-2),
        ("weights", SMOOTHER, 1e-2),
        ("repeats", ROUGH, 1e-3),
        ("float32", SMOOTHER + WhiteKernel(0.05), 1e-3),
        ("at the data", ROUGH, 1e-10),
        ("large units", 1e12 * ROUGH, 1e10),
    ],
)
def test_pools_give_the_deviations(case, kernel, alpha, data, rng, monkeypatch):
    (X, Y), weights, new = data, np.ones(N), MAP
    if case == "weights":
        weights = rng.uniform(0.1, 10, N) * (rng.random(N) > 0.2)
    elif case == "repeats":
        X[::3] = X[1::3]
    elif case == "float32":
        X = X.astype(np.float32)
    elif case == "at the data":
        new = np.vstack([MAP, X[:20], X[20:40] + 1e-6, [[1e4, 1e4]]])
    monkeypatch.setattr(Process, "_solved", None)
    monkeypatch.setattr(Process, "_exact_factor", None)
    model = SketchedKernelRidge(
        alpha, kernel=kernel, low_memory=case == "low_memory", random_state=0
    )
    assert_like_peer(model, X, Y, weights, new)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("largest", [0, 4096])
def test_too_small_a_pool_is_not_trusted(largest, data, force, monkeypatch):
    force(FIRST_NEIGHBOURS=2, FIRST_POOL=40, MAX_POOL=largest)
    solves = record(monkeypatch, Process, "_solved")
    model = SketchedKernelRidge(0.1, kernel=SMOOTHER, random_state=0)
    assert_like_peer(model, *data, np.ones(N), MAP[::5])
    assert bool(solves) == (not largest)


@pytest.mark.parametrize("alpha", [1e-2, 1e-10])
def test_many_points_of_a_small_problem_take_the_exact_factor(alpha, data, monkeypatch):
    monkeypatch.setattr(Process, "_solved", None)
    monkeypatch.setattr(pools.Pools, "variances", None)
    model = SketchedKernelRidge(alpha, kernel=ROUGH, random_state=0)
    assert_like_peer(model, *data, np.ones(N), MAP)


@pytest.mark.usefixtures("as_if_large")
def test_a_rough_kernel_takes_few_passes_and_a_low_rank(data, monkeypatch):
    X, Y = data
    model = SketchedKernelRidge([0.01, 0.1], kernel=ROUGH, random_state=0)
    blocks = record(monkeypatch, SketchedKernelRidge, "_kernel")
    model.fit(X, Y)
    assert sum(len(u) * len(v) for u, v in blocks) < N * N  # each tile once
    for alpha, y, coef in zip(model.alpha, Y.T, model.dual_coef_.T, strict=True):
        assert_allclose(coef, solve(ROUGH(X) + alpha * np.eye(N), y), atol=1e-5)
    ranks = record(monkeypatch, Approximation, "grow")
    model.log_marginal_likelihood()
    assert max(ranks)[0] < N / 8


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_the_functions_reuse_vecchias_factor(dtype, rtol, data, rng):
    (X, Y), weights = data, rng.uniform(0.5, 2, N)
    K, Y, nus = ROUGH(X).astype(dtype), Y.astype(dtype), [0.03, 0.1, 0.3]
    first = kernel_ridge(K, Y, 0.1, weights=weights, rng=0)
    assert first.preconditioner.kind == "vecchia"
    path = kernel_path(K, Y, nus, weights=weights, rng=0)
    for nu, on_path in zip(nus, path.x, strict=True):
        fitted = K @ solve(K + np.diag(nu**2 / weights), Y)
        given = first.preconditioner, first.preconditioner.with_nu(nu)
        results = [kernel_ridge(K, Y, nu, weights=weights, M=M, rng=0) for M in given]
        assert len(results[1].history) < 40
        for x in on_path, *(result.x for result in results):
            assert np.linalg.norm(K @ x - fitted) < 2 * rtol * np.linalg.norm(fitted)


@pytest.mark.usefixtures("as_if_large")
def test_cross_validation_scores_a_rough_kernel(data):
    (X, Y), alphas, train, test = data, [0.01, 1], np.r_[300:N], np.r_[:300]
    model = SketchedKernelRidgeCV(
        alphas, kernel=ROUGH, cv=[(train, test)], tol=1e-8, random_state=0
    ).fit(X, Y)
    for alpha, score in zip(alphas, model.scores_[0], strict=True):
        peer = GaussianProcessRegressor(ROUGH, alpha=alpha, optimizer=None)
        errors = peer.fit(X[train], Y[train]).predict(X[test]) - Y[test]
        assert score == pytest.approx(-np.mean(errors**2), 1e-5)


@pytest.mark.parametrize("budget", [0, 5e6, np.inf])
def test_tiles_give_any_entries_whether_stored_or_not(budget, data, rng):
    X, kernel = data[0], ROUGH + WhiteKernel(0.5)
    model = SketchedKernelRidge(kernel=kernel)
    tiles, _ = SymmetricTiles.within(
        budget, lambda *where: model._entries(X, *where), N, False
    )
    K, (rows, columns) = kernel(X), rng.integers(N, size=(2, 400))  # with repeats
    assert_array_equal(tiles.submatrix(rows, columns), K[np.ix_(rows, columns)])
    assert_array_equal(tiles.block(rows, slice(500, N)).toarray(), K[rows, 500:])
