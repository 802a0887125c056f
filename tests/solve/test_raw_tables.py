"""Tables whose largest columns dwarf ν, against exact arithmetic and a scaled SVD."""

from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.preprocessing import PolynomialFeatures

from sketchprecond import ConvergenceWarning, Status, adaptive_ihs, ridge_path
from sketchprecond._backend.matrices.normalised import RankRule
from sketchprecond._guarantees import EPS
from sketchprecond._preconditioners.dense_forms import Root
from sketchprecond._preconditioners.rank import Split
from sketchprecond._problem.penalty import Penalty
from sketchprecond.estimators import SketchedRidge
from tests.helpers import decaying_problem
from tests.tables import exact, solved

stores = pytest.mark.parametrize("store", [np.asarray, sp.csr_array])


def housing(n, cities, extra=None):
    """Return one-hot cities beside the products of some raw features, and prices."""
    rng = np.random.default_rng(5)
    city, year, month = rng.integers([0, 2000, 1], [cities, 2016, 13], (n, 3)).T
    sales = np.ceil(rng.lognormal(6, 1.2, cities)[city] * rng.lognormal(0, 0.2, n))
    price = rng.lognormal(12, 0.3, cities)[city] * rng.lognormal(0, 0.07, n)
    volume = np.round(sales * price)
    more = {
        None: [],
        "copy": [volume],
        "months": [12.0 * year + month],
        "date": [year + (month - 1) / 12],  # dependent only up to rounding
        "total": [volume + sales],  # and so is its square
    }
    features = [year, month, sales, volume, *more[extra]]
    products = [1.0 * a * b for a, b in combinations_with_replacement(features, 2)]
    return np.column_stack([np.eye(cities)[city], *features, *products]), price


def excess(A, b, nu, x):
    """Return f(x) less the minimum at the numerical rank, as a share of f(0)."""
    stack, target = np.vstack([A, nu * np.eye(len(x))]), np.r_[b, 0 * x]
    scaled = stack / np.linalg.norm(stack, axis=0).clip(1e-300)
    least = target - scaled @ np.linalg.lstsq(scaled, target, 1e-13)[0]
    return (np.sum((stack @ x - target) ** 2) - least @ least) / (b @ b)


def exact_error(A, b, nu, x, prior):
    """Return ‖Ā(x - x*)‖ / ‖Āx*‖ in exact arithmetic."""
    A, alpha = exact(A), Fraction(nu) ** 2
    H = A.T @ A + alpha * exact(np.eye(len(x)))
    best = solved(H, (A.T @ exact(b) + alpha * exact(prior))[:, None])[:, 0]
    error = exact(x) - best
    return float(error @ H @ error / (best @ H @ best)) ** 0.5


@stores
@pytest.mark.parametrize("extra", [None, "copy", "months"])
@pytest.mark.parametrize("alpha", [1e-7, 1e-5, 1e-3])
def test_the_estimator_fits_a_raw_table(store, extra, alpha):
    X, y = housing(2000, 46, extra)
    model = SketchedRidge(alpha, random_state=0).fit(store(X), y)
    assert model.score(X, y) > 0.9
    assert excess(X - X.mean(axis=0), y - y.mean(), alpha**0.5, model.coef_) < 1e-9


@stores
@pytest.mark.parametrize("sketch", ["auto", "sparse_sign"])
def test_a_path_with_weights_and_targets_drops_repeated_columns(store, sketch, rng):
    (A, b), nus = housing(600, 10, "copy"), np.array([10, 1e-2, 1e-4])
    B, roots = np.c_[b, rng.permutation(b)], rng.choice([0, 0.7, 2], len(b))
    path = ridge_path(store(A), B, nus, weights=roots**2, sketch=sketch, rng=0)
    for nu, X in zip(nus, path.x, strict=True):
        for x, y in zip(X.T, B.T, strict=True):
            assert excess(A * roots[:, None], y * roots, nu, x) < 1e-9


@pytest.mark.filterwarnings("ignore::sketchprecond.ConvergenceWarning")
@pytest.mark.parametrize("extra", ["copy", "months", "date", "total"])
@pytest.mark.parametrize(("nu", "pull"), [(2.0**-10, 0), (2.0**-20, 1e-12)])
def test_the_error_along_dropped_directions_counts(extra, nu, pull):
    A, b = housing(30, 2, extra)
    prior = np.full(A.shape[1], pull)
    result = adaptive_ihs(A, b, nu, prior=prior if pull else None)
    assert result.converged == (extra in ("copy", "months"))
    assert exact_error(A, b, nu, result.x, prior) <= result.error_estimate


@pytest.mark.filterwarnings("ignore::sketchprecond.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_pass_for_a_slope_along_dropped_directions(seed):
    (A, b), nu = housing(30, 2, "months"), 2.0**-26
    order = np.random.default_rng(seed).permutation(30)
    result = adaptive_ihs(A[order], b[order], nu)
    assert result.converged
    assert exact_error(A, b, nu, result.x, 0 * result.x) <= result.error_estimate


@stores
@pytest.mark.parametrize("extra", ["date", "total"])
@pytest.mark.parametrize("n", [60, 1000])
def test_dependence_up_to_rounding_still_gets_its_fit(store, extra, n):
    A, b = housing(n, 46, extra)
    with pytest.warns(ConvergenceWarning):
        result = adaptive_ihs(store(A), b, 1e-4, rng=0)
    assert result.status is Status.STALLED
    assert excess(A, b, 1e-4, result.x) < 1e-6


@pytest.mark.parametrize("n", [60, 1000])
def test_least_squares_gives_up_a_shortest_solution_that_cancels(n):
    A, b = housing(n, 46, "total")
    assert excess(A, b, 0, adaptive_ihs(A, b, 0).x) < 1e-9


@stores
@pytest.mark.parametrize("extra", [None, "copy"])
def test_a_few_huge_columns_do_not_keep_a_wide_table_from_the_primal(store, extra):
    A, b = housing(80, 2500, extra)
    x, is_used = adaptive_ihs(store(A), b, 0.01, rng=0).x, A.any(axis=0)
    assert excess(A[:, is_used], b, 0.01, x[is_used]) < 1e-13


def test_a_split_factor_is_that_of_the_hessian(rng):
    R, scales = rng.standard_normal((6, 40)), np.ones(40)
    scales[[3, 17]] = 1e18, 1e15
    root = Root(R * scales, RankRule(100 * EPS), is_exact=True)
    factor = root.factor(Penalty.of(0.5))
    assert isinstance(factor, Split)
    balanced = R.T @ R + np.diag(0.25 / scales**2)
    assert_allclose(factor.solve(balanced * scales) * scales, np.eye(40), atol=1e-11)
    expected = np.linalg.slogdet(balanced)[1] + 2 * np.log(scales).sum()
    assert_allclose(factor.log_determinant(), expected)


@pytest.mark.filterwarnings("ignore::sketchprecond.ConvergenceWarning")
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("nu", [0, 1e-6])
@pytest.mark.parametrize("maxiter", [0, 2])
@pytest.mark.parametrize("name", ["x0", "prior"])
def test_no_solve_ends_above_its_start(store, wide, nu, maxiter, name):
    A, b = decaying_problem(300, 60, 0.9, wide=wide)
    A = np.c_[A, A[:, 0]]
    start = 0.99 * np.linalg.lstsq(A, b)[0]
    prior = start * (name == "prior")
    result = adaptive_ihs(store(A), b, nu, maxiter=maxiter, rng=0, **{name: start})
    ours, theirs = (
        np.sum((A @ x - b) ** 2) + nu**2 * np.sum((x - prior) ** 2)
        for x in (result.x, start)
    )
    assert ours <= theirs * (1 + 1e-9)
    assert_allclose(result.residual_norm, np.linalg.norm(A @ result.x - b), atol=1e-9)


@stores
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alpha", [1e-5, 1e-3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wide_table_gets_no_junk_in_its_null_space(store, alpha, dtype, rng):
    means, spreads = [-120, 36, 30, 2600, 540, 1400, 500, 4], [0.02, 0.06] + [0.6] * 6
    features = means * rng.lognormal(0, spreads, (100, 8))
    X = PolynomialFeatures(3).fit_transform(features).astype(np.float32)
    y = rng.lognormal(12, 0.5, 100)
    stack = np.vstack([X - X.mean(axis=0, dtype=float), alpha**0.5 * np.eye(165)])
    norms = np.linalg.norm(stack, axis=0)
    Q, R = np.linalg.qr(stack / norms)
    expected = np.linalg.solve(R, Q[:100].T @ (y - y.mean())) / norms
    model = SketchedRidge(alpha, tol=1e-4, random_state=0).fit(
        store(X.astype(dtype)), y
    )
    assert np.linalg.norm(model.coef_ - expected) < 1e-2 * np.linalg.norm(expected)
