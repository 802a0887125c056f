"""General penalties, priors and complex data, against explicit matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, cg, lsqr
from sklearn.linear_model import Ridge

import sketchprecond as skp
from sketchprecond._backend.matrices import complex as complex_adapter
from sketchprecond._backend.matrices.convert import as_matrix
from sketchprecond._backend.matrices.products import gram, precise_product
from sketchprecond.estimators import SketchedRidge, SketchedRidgeCV
from tests.hard_problems import Reference, hard_cases
from tests.helpers import SKETCH_KINDS, as_array, decaying_problem

STORES = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "operator": aslinearoperator,
}


def difference(d, order=1):
    return np.diff(np.eye(d), order, axis=0)


PENALTIES = {
    "none": lambda d: None,
    "scales": lambda d: np.geomspace(0.1, 10, d),
    "zeros": lambda d: 1.0 * (np.arange(d) > 2),
    "dense": difference,
    "sparse": lambda d: sp.csr_array(1e9 * difference(d, 2)) / 1e9,
    "operator": lambda d: aslinearoperator(difference(d)),
}


def explicit(L, d):
    return np.eye(d) if L is None else np.diag(L) if L.ndim == 1 else L @ np.eye(d)


def error(A, b, nu, x, L=None, prior=None, weights=None):
    d, root = A.shape[1], np.sqrt(np.ones(len(A)) if weights is None else weights)
    lower, B = nu * explicit(L, d), b.reshape(len(b), -1)
    anchor = lower @ np.broadcast_to(0 if prior is None else prior.T, (B.shape[1], d)).T
    stacked = np.vstack([root[:, None] * A, lower])
    target = np.vstack([root[:, None] * B, anchor])
    best = np.linalg.lstsq(stacked, target)[0]
    best += np.linalg.lstsq(stacked, target - stacked @ best)[0]  # or it errs by 1e-13
    wrong, size = (
        np.linalg.norm(stacked @ v, axis=0) for v in (x.reshape(d, -1) - best, best)
    )
    return np.max(wrong / size)


def complex_problem(wide, rng):
    A, b = decaying_problem(120, 30, wide=wide, targets=(2,))
    return A * np.exp(6j * rng.random(A.shape[1])) + 0.3j * A[::-1], b + 1j * b[::-1]


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("store", "sketch"), [("C", "auto"), ("csr", "sparse_sign"), ("operator", "auto")]
)
def test_penalties_with_priors_weights_and_paths(kind, wide, store, sketch, rng):
    A, B = decaying_problem(200, 40, wide=wide, targets=(2,))
    d = A.shape[1]
    model = {
        "L": PENALTIES[kind](d),
        "prior": rng.standard_normal(d),
        "weights": rng.random(len(A)),
    }
    result = skp.adaptive_ihs(STORES[store](A), B, 0.1, sketch=sketch, rng=0, **model)
    assert error(A, B, 0.1, result.x, **model) - 1e-12 <= result.error_estimate <= 1e-8
    again = skp.adaptive_ihs(
        A, 0 * B, 0.1, M=result.preconditioner, dual=result.dual, **model
    )
    assert error(A, 0 * B, 0.1, again.x, **model) <= 1e-8
    path = skp.ridge_path(
        STORES[store](A), B, [3, 0.01, 0.3, 1], sketch=sketch, rng=0, **model
    )
    for nu, x, bound in zip(path.nus, path.x, path.error_estimate, strict=True):
        assert error(A, B, nu, x, **model) - 1e-12 <= bound <= 1e-8


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [10, 60, 1000])
def test_the_operators(kind, is_complex, size, rng):
    A = complex_problem(False, rng)[0] if is_complex else decaying_problem(120, 30)[0]
    L = PENALTIES[kind](30)
    lower = 0.3 * explicit(L, 30)
    stacked = np.vstack([A, lower])
    H = stacked.conj().T @ stacked
    np.testing.assert_allclose(as_array(skp.RidgeHessian(A, 0.3, L=L)), H, atol=1e-13)
    np.testing.assert_allclose(
        as_array(skp.AugmentedMatrix(A, 0.3, L=L).H), stacked.conj().T, atol=1e-13
    )
    S = rng.standard_normal((min(size, 120), 120))
    given = skp.SketchedHessianInverse(A, 0.3, L=L, sketch=S)
    expected = np.linalg.inv((S @ A).conj().T @ (S @ A) + lower.T @ lower)
    np.testing.assert_allclose(
        as_array(given), expected, atol=1e-5 * np.abs(expected).max()
    )
    M = pickle.loads(
        pickle.dumps(skp.SketchedHessianInverse(A, 0.3, L=L, sketch_size=size, rng=0))
    )
    v, P, dense = (
        rng.standard_normal(30) + 1j * rng.standard_normal(30),
        M.sqrt(),
        as_array(M),
    )
    for actual in M @ v, P @ (P.H @ v), as_array(P) @ (as_array(P).conj().T @ v):
        np.testing.assert_allclose(
            actual, dense.conj().T @ v, atol=1e-6 * np.abs(dense).max()
        )


@pytest.mark.parametrize("order", [1, 2])
def test_a_sparse_penalty_keeps_the_sketch_small(order):
    A, b = decaying_problem(3000, 600, 0.8)
    L, nu = sp.csr_array(difference(600, order)), 0.05
    H = A.T @ A + nu**2 * (L.T @ L)
    dimension = np.trace(np.linalg.solve(H, A.T @ A))
    M = skp.SketchedHessianInverse(A, nu, L=L, rng=0)
    assert M.sketch_size <= 16 * dimension
    assert M.effective_dimension == pytest.approx(dimension, rel=0.05)
    x, info = cg(skp.RidgeHessian(A, nu, L=L), A.T @ b, M=M, rtol=1e-11, maxiter=50)
    assert (info, error(A, b, nu, x, L) < 1e-8) == (0, True)
    P, stacked = M.sqrt(), skp.AugmentedMatrix(A, nu, L=L)
    y = lsqr(
        stacked @ P, np.r_[b, np.zeros(L.shape[0])], atol=1e-12, btol=1e-12, iter_lim=50
    )[0]
    assert error(A, b, nu, P @ y, L) < 1e-8
    result = skp.adaptive_ihs(A, b, nu, L=L, sketch="sparse_sign", rng=0)
    assert error(A, b, nu, result.x, L) <= result.error_estimate <= 1e-8
    assert result.sketch_size < 2000


def test_a_large_blur_with_a_gradient_penalty_is_certified_by_the_probe(rng):
    n, nu = 20_000, 0.05
    taps = [np.full(n, tap) for tap in (0.25, 0.5, 0.25, 0.25, 0.25)]
    A = sp.diags_array(taps, offsets=[-1, 0, 1, n - 1, 1 - n], shape=(n, n))
    L = sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    b, angles = rng.standard_normal(n), np.pi * np.fft.fftfreq(n)
    result = skp.adaptive_ihs(aslinearoperator(A), b, nu, L=aslinearoperator(L), rng=0)
    response = np.cos(angles) ** 2
    root = np.hypot(response, 2 * nu * np.sin(angles))
    best = response * np.fft.fft(b) / root
    wrong = np.linalg.norm(root * np.fft.fft(result.x) - best) / np.linalg.norm(best)
    assert wrong <= result.error_estimate <= 1e-8


@pytest.mark.parametrize("wide", [False, True])
def test_a_shared_null_vector_gives_a_finite_minimiser(wide):
    A, b = decaying_problem(100, 20, wide=wide)
    A -= A.mean(axis=1, keepdims=True)
    L = difference(A.shape[1])
    x = skp.adaptive_ihs(A, b, 0.1, L=L).x
    assert error(A, b, 0.1, x, L) <= 1e-8
    assert np.abs(x).max() < 100


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("sketch", ["auto", *SKETCH_KINDS])
def test_complex_data(store, wide, sketch, rng):
    A, B = complex_problem(wide, rng)
    weights, stored = rng.random(len(A)), STORES[store](A)
    result = skp.adaptive_ihs(stored, B, 0.05, weights=weights, sketch=sketch, rng=0)
    assert (
        error(A, B, 0.05, result.x, weights=weights) - 1e-13
        <= result.error_estimate
        <= 1e-8
    )
    assert (
        error(A, B[:, 0], 0, skp.adaptive_ihs(stored, B[:, 0], 0, sketch=sketch).x)
        <= 1e-8
    )
    S = skp.SRHT(9, len(A), rng=0)
    np.testing.assert_allclose(S @ stored, as_array(S) @ A, atol=1e-13)


@pytest.mark.parametrize("tiny", [1e-155, 1e-300])
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("kind", ["scales", "matrix", "complex", "none"])
def test_a_column_whose_squares_underflow_keeps_its_fit(kind, store, tiny, rng):
    A, b, weights = rng.standard_normal((20, 4)), rng.random(20), rng.random(20)
    A = A + 1j * A[::-1] ** 2 if kind == "complex" else A
    L = {"matrix": np.triu(np.ones((3, 4))), "none": None}.get(kind, np.ones(4))
    units, nu = np.array([1, tiny, 1, 1]), 0 if L is None else 2
    held, scaled_L = STORES[store](A * units), None if L is None else L * units
    result = skp.adaptive_ihs(held, b, nu, L=scaled_L, rng=0)
    assert error(A, b, nu, result.x * units, L) - 1e-12 <= result.error_estimate <= 1e-8
    solver = skp.RidgeSolver(held, 5, rng=0).with_L(scaled_L).with_nu(nu)
    x = solver.with_weights(weights).solve(b).x
    assert error(A, b, nu, x * units, L, weights=weights) <= 1e-8
    x = solver.with_L(None).with_nu(1).solve(b).x
    assert error(A * units, b, 1, x) <= 1e-8


def test_tiny_columns_in_a_path_and_in_wide_data():
    A = np.diag([1, 1e-170])
    np.testing.assert_allclose(A @ skp.adaptive_ihs(A, [1, 1], 1, L=A[0] + A[1]).x, 0.5)
    fits = skp.ridge_path(A, [1, 1], [1, 0]).x @ A
    np.testing.assert_allclose(fits, [[0.5, 0], [1, 1]], atol=1e-8)
    shortest = skp.adaptive_ihs([[1, 1e-300]], [2], 0).x
    np.testing.assert_allclose(shortest, [2, 0], atol=1e-8)


def test_complex_parts_in_any_argument(rng):
    A, B = complex_problem(False, rng)
    L, prior = difference(30) * np.exp(1j * np.arange(30)), 1j * rng.standard_normal(30)
    for X, model in (
        (A.real, {}),
        (A.real, {"prior": prior}),
        (A.real, {"L": L}),
        (A, {"L": L, "prior": prior}),
    ):
        path = skp.ridge_path(X, B, [0.1, 1], **model)
        assert error(X, B, 0.1, path.x[0], **model) <= 1e-8
        np.testing.assert_allclose(
            path.residual_norm[1], np.linalg.norm(X @ path.x[1] - B, axis=0)
        )
    single = skp.adaptive_ihs(A.astype("c8"), B.astype("c8"), 0.1).x
    assert (single.dtype, error(A, B, 0.1, single) <= 1e-4) == ("c8", True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sketchprecond.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["difference", "complex"])
def test_the_hard_set(kind):
    solved = []
    for name, A, b, nu, reference in hard_cases(np.float64)[::3]:
        if kind == "complex":  # a factor of i changes no digit
            result = skp.adaptive_ihs(1j * A, -b, nu, rng=0)
            wrong = reference.error(result.x.imag)
        elif A.shape[1] != 16:
            continue
        else:
            nu = nu and 2.0 ** np.round(np.log2(nu))  # so that nu L is exact
            result = skp.adaptive_ihs(A, b, nu, L=difference(16), rng=0)
            stacked = np.vstack([A, nu * difference(16)])
            wrong = Reference(stacked, np.r_[b, np.zeros(15)], 0).error(result.x)
        assert wrong <= 1.001 * result.error_estimate + 1e-25, name
        solved.append(result.converged)
    assert np.mean(solved) >= 0.8


@pytest.mark.parametrize("free", [0, 2])
def test_penalty_factors_in_the_estimators(free, rng):
    X, y = decaying_problem(80, 12)
    factors = rng.uniform(0.1, 10, 12) * (np.arange(12) >= free)
    scales = np.sqrt(np.maximum(factors, 1e-14))
    expected = Ridge(0.1, solver="svd").fit(X / scales, y).coef_ / scales
    for model in (
        SketchedRidge(0.1),
        SketchedRidgeCV([0.1]),
        SketchedRidgeCV([0.1], cv=None),
    ):
        model.set_params(penalty_factor=factors).fit(X, y)
        np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"L": [1, 1, 1]}, "L must have shape"),
        ({"L": [1, -1]}, "L must not be negative"),
        ({"L": [[1, np.nan]]}, "L contains NaN"),
        ({"L": [1, 0], "dual": True}, "dual=True needs L"),
        ({"prior": [1]}, "prior must have shape"),
        ({"prior": [1, np.inf]}, "prior contains NaN"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        skp.adaptive_ihs(np.ones((3, 2)), [1, 2, 3], 1, **options)


@pytest.mark.parametrize("store", [sp.csr_array, sp.csc_array])
def test_a_sparse_complex_matrix_is_made_real_a_slice_at_a_time(store, monkeypatch):
    monkeypatch.setattr(complex_adapter, "_SLICE_BYTES", 10_000)
    A, B = complex_problem(False, np.random.default_rng(0))
    matrix = as_matrix(store(A), may_be_complex=True)
    real = matrix.toarray()
    assert len(list(matrix._sparse_slices())) > 4
    np.testing.assert_allclose(gram(matrix), np.triu(real.T @ real), atol=1e-13)
    y = B[:, 0].copy().view(float)[None]
    image = precise_product(matrix.T, y)[0]
    np.testing.assert_allclose(image, y @ real, atol=1e-13)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("nu", [0, 1])
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize(("b", "weights"), [([3, -1], None), ([3, -2], [6, 3])])
def test_a_fit_of_zero_is_no_stall(store, nu, columns, b, weights):
    A = STORES[store](np.outer([1.0, 3], np.ones(columns)))
    result = skp.adaptive_ihs(A, b, nu, weights=weights)
    assert result.converged
    assert not result.x.any()
