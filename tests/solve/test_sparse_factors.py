"""The default call, where it upgrades to a sparse factor."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sketchprecond import (
    ConvergenceWarning,
    RidgeSolver,
    SparseHessianInverse,
    adaptive_ihs,
    choose_nu,
    newton_sketch,
    posterior_variance,
    ridge_path,
)
from sketchprecond._preconditioners import registry
from sketchprecond._preconditioners.approximate_cholesky.kind import ApproximateCholesky
from sketchprecond._preconditioners.low_rank import LowRank
from sketchprecond._preconditioners.sparse.factor import SparseFactor
from sketchprecond._preconditioners.sparse.hessian import SparseHessian
from sketchprecond._preconditioners.sparse_cholesky.kind import SparseCholesky
from sketchprecond.estimators import (
    SketchedLogisticRegression,
    SketchedPoissonRegressor,
    SketchedRidge,
)
from tests.sparse_problems import grid, panel, shortest_solution, words

pytestmark = pytest.mark.filterwarnings("error")


def survey_with_no_limit(need, plan):
    need.work.findings[SparseFactor] = SparseHessian.of(need.work.hessian, np.inf)


@pytest.fixture(params=["cholesky", "approximate_cholesky"])
def method(request, monkeypatch, force):
    """Make small problems take the route of large ones, and list what is built."""
    kind = SparseCholesky if request.param == "cholesky" else ApproximateCholesky
    monkeypatch.setattr(registry, "KINDS", [kind, LowRank])
    force(DIRECT_STEPS=0, SPARSE_OVERHEAD=0)
    priced = kind.priced

    def free(need, hessian):
        if kind is ApproximateCholesky:  # even for a graph that is too thin for it
            found = kind.prepared(need.work, hessian)
            need.work.findings[kind] = found and found.approximation
        return [plan and plan._replace(total=0) for plan in priced(need, hessian)]

    monkeypatch.setattr(kind, "priced", free)
    monkeypatch.setattr(SparseFactor, "survey", survey_with_no_limit)
    return request.param


def target(A, *shape):
    rng = np.random.default_rng(1)
    signal = A @ rng.standard_normal((A.shape[1], *shape))
    return signal + rng.standard_normal(signal.shape)


def check(x, best, stacked, estimate=1e-8, nu=0):
    norm = np.linalg.norm
    assert norm(stacked @ (x - best)) <= max(estimate, 1e-12) * norm(stacked @ best)
    if not nu:  # the fit does not show a part in the null space
        assert norm(x - best) <= 1e-6 * norm(best)


def problems():
    rng, A, G = np.random.default_rng(0), panel(600), grid(25, 25, spread=1.5)
    n = A.shape[0]
    return {
        "panel": (A, {}),
        "dated": (panel(600, dated=True), {}),
        "zero weights": (A, {"weights": rng.random(n) * (rng.random(n) < 0.8)}),
        "a constant": (sp.hstack([np.ones((n, 1)), A], "csc"), {}),
        "scaled columns": (A @ sp.diags_array(rng.lognormal(size=A.shape[1])), {}),
        "grid": (G, {}),
        "dense row": (sp.vstack([G, np.ones((1, 625))], "csr"), {}),
        "tiny": (1e-30 * G, {}),
    }


@pytest.mark.parametrize("nu", [0, 1e-2])
@pytest.mark.parametrize("name", problems())
def test_the_solution_is_certified_and_the_shortest(method, name, nu):
    A, model = problems()[name]
    nu, b = nu * (1e-30 if name == "tiny" else 1), target(A, 2)
    result = adaptive_ihs(A, b, nu, rng=0, **model)
    assert (result.converged, result.preconditioner_kind) == (True, method)
    check(result.x, *shortest_solution(A, b, nu, **model), result.error_estimate)
    M = pickle.loads(pickle.dumps(result)).preconditioner
    assert isinstance(M, SparseHessianInverse)
    assert (M.method, M.nu) == (method, nu)


def test_columns_of_very_different_sizes(method):
    numbers = np.random.default_rng(0).standard_normal((3000, 2)) * [1e5, 1e-3]
    A = sp.hstack([panel(600), numbers], "csr")
    scales = np.r_[np.ones(A.shape[1] - 2), 1e5, 1e-3]
    result = adaptive_ihs(A, b := target(A / scales), 0, rng=0)
    assert result.preconditioner_kind == method
    check(result.x * scales, *shortest_solution(sp.csr_array(A / scales), b))


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_a_weak_link_is_never_taken_for_none(method, gap):
    # Two grids that one faint row joins, whose residual the solution must remove.
    G = grid(15, 15)
    link = sp.csr_array(([gap, -gap], ([0, 0], [0, 449])), (1, 450))
    A = sp.vstack([sp.block_diag([G, G]), link], "csr")
    b = np.r_[target(A[:-1]), 1.0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = adaptive_ihs(A, b, 0, rng=0, maxiter=500)
    assert abs(link @ result.x - 1)[0] <= result.error_estimate * np.linalg.norm(b)
    assert result.converged or gap < 1e-4


@pytest.mark.parametrize("nu", [3, 1e-3])
def test_a_matrix_penalty_and_a_prior(method, nu):
    L, rng = grid(25, 25), np.random.default_rng(0)
    A, prior = sp.eye_array(625, format="csr")[::23], rng.standard_normal(625)
    result = adaptive_ihs(A, b := target(A), nu, L=L, prior=prior, rng=0)
    best, stacked = shortest_solution(A, b - A @ prior, nu, L)
    assert result.preconditioner_kind == method
    check(result.x, best + prior, stacked)


def test_scales_as_a_penalty_and_the_dual(method):
    A, scales = grid(25, 25, spread=1), np.random.default_rng(0).lognormal(size=625)
    result = adaptive_ihs(A, b := target(A), 0.01, L=scales, rng=0)
    assert result.preconditioner_kind == method
    check(result.x, *shortest_solution(A, b, 0.01, sp.diags_array(scales)))
    assert adaptive_ihs(A, b, 0.01, L=scales, M=result.preconditioner).iterations < 50
    result = adaptive_ihs(A.T, b := target(A.T), 0.01, rng=0)
    assert (result.dual, result.preconditioner_kind) == (True, method)
    check(result.x, *shortest_solution(A.T, b, 0.01))


def test_a_path(method):
    A, nus = panel(600), [*np.geomspace(1e-3, 10, 9), 0]
    path = ridge_path(A, b := target(A), nus, rng=0)
    assert path.preconditioner.method == method
    for x, nu in list(zip(path.x, nus, strict=True))[::3]:
        check(x, *shortest_solution(A, b, nu))


def test_a_solver_follows_nu_and_weights(method):
    A = panel(600)
    b, solver = target(A), RidgeSolver(A, 0.01, rng=0)
    near, far = (np.random.default_rng(0).uniform(low, 1.1, len(b)) for low in (0.9, 0))
    solver.solve(b)
    for nu, weights in (0, None), (0.01, near), (0.01, far), (0, far), (0.03, None):
        result = solver.with_weights(weights).with_nu(nu).solve(b)
        assert result.preconditioner_kind == method
        check(result.x, *shortest_solution(A, b, nu, weights=weights))


def test_normal_equations_outside_the_range(method):
    A = panel(600)
    best, stacked = shortest_solution(A, b := target(A))
    solver, null = RidgeSolver(A, 0, rng=0), np.where(np.arange(720) < 600, 1, -1)
    check(solver.solve_normal(A.T @ b).x, best, stacked)
    with pytest.warns(ConvergenceWarning, match="outside its range"):
        check(solver.solve_normal(A.T @ b + null).x, best, stacked)


@pytest.fixture
def built(monkeypatch):
    labels, sparse = [], SparseFactor.of.__func__

    def spy(*arguments, **keywords):
        found = sparse(*arguments, **keywords)
        labels.append(found and found.label)
        return found

    monkeypatch.setattr(SparseFactor, "of", classmethod(spy))
    return labels


@pytest.mark.parametrize("alpha", [0, 1e-4])
@pytest.mark.parametrize("dated", [False, True])
def test_an_intercept(method, built, alpha, dated):
    X = panel(600, dated=dated)
    y = target(X) + 50
    model = SketchedRidge(alpha, random_state=0).fit(X, y)
    centred = sp.csr_array(X.toarray() - X.mean(axis=0))
    assert built == [method]
    assert model.n_iter_ < 70
    check(model.coef_, *shortest_solution(centred, y - y.mean(), alpha**0.5), nu=alpha)


@pytest.mark.parametrize("alpha", [0, 1e-6])
def test_poisson_regression(method, built, alpha):
    X, rng = panel(600), np.random.default_rng(0)
    y = 1 + rng.poisson(np.exp(1 + 0.3 * X @ rng.standard_normal(720)))
    model = SketchedPoissonRegressor(alpha, random_state=0).fit(X, y)
    assert set(built) == {method}
    gradient = X.T @ (model.predict(X) - y) + alpha * len(y) * model.coef_
    assert np.abs(gradient).max() < 1e-5
    result = newton_sketch(X, y, alpha**0.5, loss="poisson", rng=0)
    assert (result.converged, result.preconditioner.method) == (True, method)


def test_multinomial_regression(method):
    X = panel(300)
    y = np.random.default_rng(0).integers(3, size=X.shape[0])
    model = SketchedLogisticRegression(30, random_state=0).fit(X, y)
    slopes = model.predict_proba(X) - np.eye(3)[y]
    assert np.abs(X.T @ slopes + model.coef_.T / 30).max() < 1e-6


def test_sampled_scores_and_variances(method, built, force):
    A = grid(25, 25, spread=1)
    b, nus = A @ np.cos(np.arange(625) / 9) + target(0 * A), [0.01, 0.7, 10]
    exact, variances = choose_nu(A, b, nus), posterior_variance(A, 0.01)
    force(SMALL_COST=0, EXACT_PREMIUM=0)
    built.clear()
    sampled = choose_nu(A, b, nus, rng=0)
    assert method in built
    np.testing.assert_allclose(sampled.scores, exact.scores, rtol=0.05)
    built.clear()
    found = posterior_variance(A, 0.01, samples=200, rng=0)
    assert built[-1] == method
    np.testing.assert_allclose(found, variances, rtol=0.4)


def test_thousands_of_components_by_default():
    A = panel(40000, reach=1)
    A = A[np.random.default_rng(0).random(A.shape[0]) < 0.6]
    result = adaptive_ihs(A, b := target(A), 0, rng=0)
    count, labels = connected_components(A.T @ A)
    assert count > 2000
    assert (result.converged, result.preconditioner_kind) == (True, "cholesky")
    signed = np.where(np.arange(A.shape[1]) < 40000, result.x, -result.x)
    assert np.abs(np.bincount(labels, signed) / np.bincount(labels)).max() < 1e-8
    assert np.abs(A.T @ (A @ result.x - b)).max() < 1e-7


def test_a_long_chain_at_zero():
    A = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(299_999, 300_000))
    result = adaptive_ihs(A.tocsr(), b := target(A), 0, rng=0)
    best = np.cumsum(np.r_[0, b])
    check(result.x, best - best.mean(), A)


@pytest.mark.parametrize(
    ("kind", "make", "nu"),
    [
        ("approximate_cholesky", lambda: grid(30, 30, 30, spread=1), 1e-3),
        ("low_rank", lambda: words(8000, 30000), 0.03),
        ("diagonal", lambda: panel(20000, 2000), 3),
    ],
)
def test_the_default_choice(kind, make, nu):
    A = make()
    result = adaptive_ihs(A, b := target(A), nu, rng=0)
    assert (result.converged, result.preconditioner_kind) == (True, kind)
    gradient = A.T @ (A @ result.x - b) + nu**2 * result.x
    assert np.linalg.norm(gradient) < 1e-7 * np.linalg.norm(A.T @ b)


def test_a_small_budget_falls_back(monkeypatch, force):
    A = grid(60, 60)
    for free, kind in (
        (1e9, "cholesky"),
        (3e6, "approximate_cholesky"),
        (1e5, "diagonal"),
    ):
        monkeypatch.setattr(
            "sketchprecond._plan.memory.free_memory", lambda free=free: free
        )
        force("no grid", "no nodal kinds", APPROXIMATE_STEPS=6)
        result = adaptive_ihs(A, target(A, 3), 1e-3, rng=0)
        assert (result.converged, result.preconditioner_kind) == (True, kind)


def test_low_memory_keeps_factors_near_the_size_of_a(force):
    force("no grid", MEMORY_FLOOR=0)
    A = grid(60, 60, order=2)
    for low_memory in False, True:
        result = adaptive_ihs(A, target(A), 0.01, low_memory=low_memory, rng=0)
        assert result.converged
        assert (result.preconditioner_kind == "cholesky") != low_memory
