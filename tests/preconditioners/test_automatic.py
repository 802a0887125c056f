"""`preconditioner(H)`, against explicit inverses, eigenvalues and plain CG."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import aslinearoperator, cg, gmres, lobpcg, minres
from scipy.spatial.distance import cdist

from benchmarks.datasets import differences
from benchmarks.grids import gaussian
from benchmarks.meshes import mesh
from sketchprecond import RidgeHessian, adaptive_ihs, preconditioner
from tests.helpers import decaying_problem
from tests.sparse_problems import words

pytestmark = pytest.mark.filterwarnings("error")


def laplacian(*shape, contrast=1.0, shift=0.0):
    D = sp.csr_array(differences(*shape))
    weights = np.random.default_rng(0).lognormal(0, contrast, D.shape[0])
    H = D.T @ sp.diags_array(weights) @ D
    return sp.csr_array(H + shift * sp.eye_array(H.shape[0]))


def covariance(n, floor=1e-3):
    points = np.random.default_rng(0).standard_normal((n, 2))
    return np.exp(-0.1 * cdist(points, points, "sqeuclidean")) + floor * np.eye(n)


def twisted(H):
    """Return a complex Hermitian matrix with the same eigenvalues."""
    phases = sp.diags_array(np.exp(1j * np.arange(H.shape[0])))
    return phases.conj() @ H @ phases


def blur_hessian():
    A = gaussian((24, 24))
    return A.T @ A + 1e-4 * aslinearoperator(sp.eye_array(576))


def steps(H, M=None):
    seen, g = [], H @ np.random.default_rng(1).standard_normal(H.shape[0])
    x, info = cg(H, g, M=M, rtol=1e-8, maxiter=3000, callback=lambda _: seen.append(1))
    assert info or np.linalg.norm(H @ x - g) < 1e-6 * np.linalg.norm(g)
    return len(seen)


def explicit(H):
    return H @ np.eye(H.shape[0])


CASES = {
    "diagonal": (
        "diagonal",
        lambda: laplacian(12, 12, shift=3) + sp.diags_array(1.1 ** np.arange(144)),
    ),
    "dense cholesky": ("cholesky", lambda: covariance(150)),
    "sparse cholesky": ("cholesky", lambda: laplacian(15, 15, shift=1e-3)),
    "complex cholesky": ("cholesky", lambda: twisted(laplacian(9, 9, shift=1e-3))),
    "approximate": ("approximate_cholesky", lambda: laplacian(15, 15, shift=1e-3)),
    "nystrom": ("nystrom", lambda: covariance(300)),
    "complex nystrom": ("nystrom", lambda: twisted(covariance(200))),
    "operator nystrom": ("nystrom", lambda: aslinearoperator(covariance(300))),
    "grid": ("grid", blur_hessian),
    "ridge grid": ("grid", lambda: RidgeHessian(gaussian((24, 24)), 0.01)),
    "sketch": ("sketch", lambda: RidgeHessian(decaying_problem(2000, 120)[0], 0.01)),
    "dual sketch": (
        "sketch",
        lambda: RidgeHessian(decaying_problem(2000, 120)[0].T, 0.01, dual=True),
    ),
    "low rank": ("low_rank", lambda: RidgeHessian(words(), 0.03, dual=True)),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    method, make = CASES[request.param]
    H = make()
    return method, H, preconditioner(H, method=method, rng=0)


def test_a_named_kind_is_built_and_saves_steps(case):
    method, H, M = case
    assert M.kind == method
    assert f"kind='{method}'" in repr(M)
    assert "MB" in repr(M)
    assert steps(H, M) < 0.75 * steps(H)


def test_the_members_of_every_kind_agree_with_its_matrix(case):
    _, H, M = case
    dense, P = explicit(M), explicit(M.sqrt())
    g = np.random.default_rng(0).standard_normal(len(dense))
    close = {"atol": 1e-5 * abs(dense).max(), "rtol": 1e-4}
    assert_allclose(P @ P.conj().T, dense, **close)
    assert_allclose(M.solve(g), dense @ g, **close)
    assert M.newton_decrement(g) == pytest.approx((g @ dense @ g).real / 2, rel=1e-4)
    assert_array_equal(pickle.loads(pickle.dumps(M)) @ g, M @ g)
    values = eigvalsh(P.conj().T @ explicit(H) @ P)
    low, high = M.eigenvalue_bounds(H)
    assert 0.3 * values[0] <= low <= values[0] <= values[-1] <= high <= 1.5 * values[-1]


def test_every_kind_serves_the_methods_of_scipy(case):
    _, H, M = case
    dense = explicit(H)
    x = np.random.default_rng(0).standard_normal(len(dense))
    for method in (gmres, minres)[: 1 if np.iscomplexobj(dense) else 2]:
        found = method(H, dense @ x, M=M, rtol=1e-12)[0]
        assert np.linalg.norm(found - x) < 1e-3 * np.linalg.norm(x)
    start = x[:, None].astype(dense.dtype)
    with warnings.catch_warnings(action="ignore"):  # it may stop short of `tol`
        least = lobpcg(H, start, M=M, largest=False, tol=1e-9, maxiter=150)[0]
    assert least[0] == pytest.approx(eigvalsh(dense)[0], rel=0.05)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: laplacian(150, 150, shift=1e-6), 0.15),
        (lambda: laplacian(150, 150), 0.15),
        (lambda: laplacian(150, 150, shift=1e-6).astype("f4"), 0.15),
        (lambda: 1e-40 * laplacian(150, 150, shift=1e-6), 0.15),
        (lambda: twisted(laplacian(120, 120, shift=1e-6)), 0.15),
        (lambda: covariance(2500), 0.15),
        (lambda: covariance(300, 0.0), 1),
        (lambda: covariance(1500, 0.1).astype("f4"), 0.5),
        (lambda: aslinearoperator(covariance(1500, 1e-6)), 0.5),
        (blur_hessian, 0.5),
        (lambda: RidgeHessian(decaying_problem(3000, 400)[0], 1e-3), 0.3),
        (lambda: RidgeHessian(sp.csr_array(differences(100, 100)), 0), 0.3),
    ],
)
def test_the_default_cuts_the_steps_of_a_hard_problem(make, most):
    H = make()
    M = preconditioner(H, rng=0)
    H = H.astype(float) if H.dtype == np.float32 else H
    assert steps(H, M) <= most * steps(H)


def test_an_easy_problem_gets_the_diagonal_or_the_identity():
    H = laplacian(30, 30, 30, shift=3)
    assert_allclose(preconditioner(H, rng=0) @ H.diagonal(), 1, rtol=1e-12)
    values = np.random.default_rng(0).uniform(100, 300, 5000)
    M = preconditioner(aslinearoperator(sp.diags_array(values)), rng=0)
    assert_array_equal(M @ values, values)


def test_a_plate_gets_its_exact_factor_though_the_first_steps_go_well():
    assert preconditioner(mesh("plate").H, rng=0).kind == "cholesky"


def test_a_long_range_covariance_is_left_to_nystrom():
    # Vecchia's factor would take over 100 steps.
    points = np.random.default_rng(0).standard_normal((6000, 3))
    H = np.exp(-0.1 * cdist(points, points, "sqeuclidean"))
    H[np.diag_indices(6000)] += 1e-3
    assert {preconditioner(H, rng=seed).kind for seed in range(3)} == {"nystrom"}


def test_more_solves_pay_for_a_stronger_kind():
    H = laplacian(120, 120, contrast=0, shift=0.3)
    once, often = (preconditioner(H, solves=k, rng=0) for k in (1, 1000))
    assert (once.kind, often.kind) == ("diagonal", "cholesky")


def test_columns_in_mixed_units_cost_no_steps():
    H, units = covariance(1500), np.random.default_rng(0).lognormal(0, 4, 1500)
    H *= np.outer(units, units)
    assert steps(H, preconditioner(H, method="nystrom", rng=0)) < 30


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_array, sp.csc_matrix])
def test_rounding_may_spoil_the_symmetry_and_h_is_left_alone(form):
    dense = laplacian(12, 12, shift=1e-3).toarray()
    dense *= 1 + 1e-15 * np.random.default_rng(0).standard_normal(dense.shape)
    dense[3, 70] = 1e-18
    H = form(dense)
    assert steps(H, preconditioner(H, method="cholesky")) <= 2
    assert_array_equal(H.toarray() if sp.issparse(H) else H, dense)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda H: H[:-1], "square"),
        (np.triu, "symmetric"),
        (lambda H: -H, "indefinite"),
        (lambda H: H - 0.9 * np.diag(H.diagonal()), "indefinite"),
        (
            lambda H: np.where(np.eye(len(H), k=3) + np.eye(len(H), k=-3), np.nan, H),
            "NaN",
        ),
    ],
)
def test_a_bad_h_is_refused_with_its_cause(form, spoil, cause):
    with pytest.raises(ValueError, match=cause):
        preconditioner(form(spoil(laplacian(20, 20, shift=0.1).toarray())), rng=0)


@pytest.mark.parametrize(
    ("H", "method", "cause"),
    [
        (covariance(30), "sketch", "rows of A"),
        (covariance(30), "approximate_cholesky", "sparse array"),
        (aslinearoperator(covariance(30)), "cholesky", "entries"),
        (sp.csr_array(covariance(30)), "approximate_cholesky", "Laplacian"),
        (covariance(30), "ilu", "method"),
    ],
)
def test_a_kind_that_does_not_suit_h_is_refused(H, method, cause):
    with pytest.raises(ValueError, match=cause):
        preconditioner(H, method=method)


def test_the_result_serves_a_certified_solve(capsys):
    A, b = decaying_problem(1500, 200)[:2]
    H = A.T @ A + 1e-4 * np.eye(200)
    x = adaptive_ihs(A, b, 0.01, M=preconditioner(H, progress=True), rng=0).x
    assert_allclose(x, np.linalg.solve(H, A.T @ b), rtol=1e-5, atol=1e-7)
    assert "Preconditioner" in capsys.readouterr().err


def test_a_laplacian_with_other_signs_is_approximated_as_well(rng):
    H = laplacian(40, 40, shift=1e-6)
    signs = sp.diags_array(rng.choice([-1.0, 1], 1600))
    plain, signed = (
        steps(each, preconditioner(each, method="approximate_cholesky", rng=0))
        for each in (H, sp.csr_array(signs @ H @ signs))
    )
    assert signed < 1.5 * plain < steps(H) / 3


def test_a_singular_ridge_hessian_gets_a_definite_preconditioner(rng):
    A = rng.standard_normal((200, 10)) @ rng.standard_normal((10, 30))
    H = RidgeHessian(A, 0)
    M = preconditioner(H, rng=0)
    assert eigvalsh(explicit(M))[0] > 0
    assert steps(H, M) < 5
