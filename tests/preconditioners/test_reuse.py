"""`HessianInverse.with_matrix` and `HessianInverse.logdet`."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError, slogdet
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from sketchprecond import (
    GridHessianInverse,
    HessianInverse,
    RidgeHessian,
    SketchedHessianInverse,
    SparseHessianInverse,
    adaptive_ihs,
    preconditioner,
)
from sketchprecond._preconditioners.sparse_cholesky.supernodal import Pattern
from tests.stored_operators import make_operators

SIDE = 9
D = SIDE**2
NODAL = ["incomplete_cholesky", "multigrid"]
OF_SPARSE_H = [
    "diagonal",
    "cholesky",
    "approximate_cholesky",
    "nystrom",
    "grid",
    *NODAL,
]
METHODS = [*OF_SPARSE_H, "sketch", "low_rank"]


def differences(seed=0, side=SIDE):
    """Return the weighted incidence matrix of a square grid."""
    line = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    eye = sp.eye_array(side)
    edges = sp.vstack([sp.kron(line, eye, "csr"), sp.kron(eye, line, "csr")])
    weights = np.random.default_rng(seed).uniform(0.5, 2, edges.shape[0])
    return sp.csr_array(sp.diags_array(weights) @ edges)


def mesh(seed=0, shift=0.1, side=SIDE):
    A = differences(seed, side)
    return sp.csr_array(A.T @ A + shift * sp.eye_array(side**2))


def twisted(H):
    """Return a complex matrix with the eigenvalues and the pattern of H."""
    phases = sp.diags_array(np.exp(1j * np.arange(H.shape[0])))
    return sp.csr_array(phases @ H @ phases.conj())


def linked(H, pairs, weight=0.03):
    """Return H with more edges."""
    upper = sp.coo_array((np.full(len(pairs), -weight), np.transpose(pairs)), H.shape)
    return sp.csr_array(H + upper + upper.T)


def unlinked(H, pairs):
    """Return H with fewer edges."""
    array = H.toarray()
    for i, j in pairs:
        array[i, j] = array[j, i] = 0
    return sp.csr_array(array)


def unsorted(H):
    rows = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
    order = np.lexsort((-H.indices, rows))
    return sp.csr_array((H.data[order], H.indices[order], H.indptr), H.shape)


def explicit(operator):
    return operator @ np.eye(operator.shape[0])


def given_to(method, seed=0, scale=1.0):
    if method in OF_SPARSE_H:
        return scale * mesh(seed)
    return RidgeHessian(scale**0.5 * differences(seed), (0.1 * scale) ** 0.5)


def assert_inverts(M, H):
    H = explicit(H)
    assert_allclose(explicit(M) @ H, np.eye(len(H)), atol=1e-10)
    assert_allclose(M.logdet(), slogdet(H)[1], rtol=1e-13, atol=1e-10)


def assert_logdet_is_that_of_the_operator(M, atol=1e-8):
    if M.kind == "multigrid":
        with pytest.raises(NotImplementedError, match="no log determinant"):
            M.logdet()
        return
    assert_allclose(M.logdet(), -slogdet(explicit(M))[1], rtol=1e-12, atol=atol)


def condition(M, H):
    values = np.linalg.eigvals(explicit(M) @ explicit(H)).real
    return values.max() / values.min()


@pytest.fixture
def analyses(monkeypatch):
    """Return a list that gains an item for each symbolic analysis."""
    calls, analyse = [], Pattern.of

    def counted(*arguments, **options):
        calls.append(arguments)
        return analyse(*arguments, **options)

    monkeypatch.setattr(Pattern, "of", counted)
    return calls


@pytest.mark.parametrize("method", METHODS)
def test_the_same_kind_comes_back_and_the_old_one_is_unchanged(method):
    old = preconditioner(given_to(method), method=method, rng=0)
    before, H = explicit(old), given_to(method, seed=1, scale=1e9)
    new, fresh = old.with_matrix(H), preconditioner(H, method=method, rng=0)
    assert (new.kind, type(new)) == (method, type(old))
    assert condition(new, H) < 1.5 * condition(fresh, H)
    if method != "multigrid":  # it has no determinant
        assert abs(new.logdet() - fresh.logdet()) < 0.1 * D
    assert_array_equal(explicit(old), before)


CHANGES = {
    "values": (lambda H: H, 0),
    "CSC": (sp.csc_array, 0),
    "COO": (sp.coo_matrix, 0),
    "unsorted": (unsorted, 0),
    "huge": (lambda H: 1e150 * H, 0),
    "fewer entries": (lambda H: unlinked(H, [(0, 1), (40, 41)]), 0),
    "more entries": (lambda H: linked(H, [(0, D - 1)]), 1),
    "moved entries": (
        lambda H: linked(unlinked(H, [(0, 1), (79, 80)]), [(0, 80), (1, 79)]),
        1,
    ),
    "diagonal": (lambda H: sp.diags_array(H.diagonal()), 0),
    "complex": (twisted, 1),
    "dense": (lambda H: H.toarray(), 0),
    "ridge": (lambda H: RidgeHessian(differences(1), 0.5), 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_exact_factor_is_analysed_anew_only_if_it_must_be(change, analyses):
    changed, count = CHANGES[change]
    old, H = preconditioner(mesh(), method="cholesky"), changed(mesh(1))
    new = old.with_matrix(H)
    assert len(analyses) == 1 + count
    assert new.kind == "cholesky"
    assert_inverts(new, H)
    assert_inverts(new.with_matrix(mesh(2)), mesh(2))
    assert_inverts(old, mesh())


def test_any_one_new_edge_is_noticed():
    old = preconditioner(mesh(side=5), method="cholesky")
    for pair in zip(*np.triu_indices(25, 1), strict=True):
        H = linked(mesh(side=5), [pair])
        assert_allclose(old.with_matrix(H).logdet(), slogdet(H.toarray())[1], 1e-13)


def test_a_far_sparser_matrix_gets_a_smaller_factor():
    old = preconditioner(sp.csr_array(np.eye(D) + 1), method="cholesky")
    assert old.with_matrix(mesh()).nnz < old.nnz / 2


def test_arrays_that_are_changed_in_place_are_noticed():
    H, other = (linked(mesh(), [pair]) for pair in [(0, 80), (8, 72)])
    old, first = preconditioner(H, method="cholesky"), H.copy()
    H.data[:], H.indices[:], H.indptr[:] = other.data, other.indices, other.indptr
    new = old.with_matrix(H)
    newest = new.with_matrix(H)
    H.data[:], H.indices[:], H.indptr[:] = first.data, first.indices, first.indptr
    assert_inverts(newest.with_matrix(H), first)
    for M, expected in (old, first), (new, other), (newest, other):
        assert_inverts(M, expected)


def test_float32_is_followed():
    H = mesh(1).astype(np.float32)
    new = preconditioner(mesh(), method="cholesky").with_matrix(H)
    assert new.dtype == np.float32
    assert_allclose(new.logdet(), slogdet(H.toarray().astype(float))[1], 1e-13)


def test_a_dense_factor_takes_any_form_of_matrix():
    old = preconditioner(mesh().toarray(), method="cholesky")
    for H in mesh(1), twisted(mesh(1)).toarray(), aslinearoperator(mesh(1)):
        assert_inverts(old.with_matrix(H), H)


@pytest.mark.parametrize("method", OF_SPARSE_H)
def test_a_new_matrix_is_checked(method):
    M = preconditioner(mesh(), method=method, rng=0)
    with pytest.raises(ValueError, match=r"shape \(81, 81\), not \(25, 25\)"):
        M.with_matrix(mesh(side=5))
    with pytest.raises(ValueError, match="symmetric"):
        M.with_matrix(sp.triu(mesh()))
    with pytest.raises(ValueError, match=r"finite|NaN"):
        M.with_matrix(linked(mesh(), [(0, 1)], np.nan))
    with pytest.raises(ValueError, match="indefinite"):
        M.with_matrix(linked(mesh(), [(0, 1)], 50.0))


@pytest.mark.parametrize(
    ("method", "H", "cause"),
    [
        ("approximate_cholesky", mesh().toarray(), "a sparse array"),
        ("approximate_cholesky", twisted(mesh()), "a real graph Laplacian"),
        ("cholesky", aslinearoperator(mesh()), "the entries of H"),
        ("sketch", mesh(), "Pass a RidgeHessian"),
        ("low_rank", mesh(), "Pass a RidgeHessian"),
    ],
)
def test_a_matrix_that_does_not_suit_the_kind_is_refused(method, H, cause):
    M = preconditioner(given_to(method), method=method, rng=0)
    with pytest.raises(ValueError, match=cause):
        M.with_matrix(H)


@pytest.mark.parametrize("method", ["approximate_cholesky", "nystrom", "grid"])
def test_the_seed_carries_over(method):
    def after_two_changes(M):
        return explicit(M.with_matrix(mesh(1)).with_matrix(mesh(2)))

    M, same, other = (preconditioner(mesh(), method=method, rng=s) for s in (0, 0, 1))
    expected = after_two_changes(M)
    for each in M, same, pickle.loads(pickle.dumps(M)):
        assert_array_equal(after_two_changes(each), expected)
    assert not np.array_equal(after_two_changes(other), expected)


def test_low_memory_carries_over():
    # The factor of a random graph fills in, and that of a line does not.
    d, rng = 12_000, np.random.default_rng(0)
    edges = sp.random_array((d, d), density=4 / d, random_state=rng)
    line = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(d, d))
    M = preconditioner(line, method="cholesky", low_memory=True).with_matrix(line)
    with pytest.raises(MemoryError, match="fill in"):
        M.with_matrix(30 * sp.eye_array(d) + edges + edges.T)


def test_a_grid_keeps_its_shape():
    M = GridHessianInverse(differences(), 0.1, (27, 3), rng=0)
    assert M.with_matrix(mesh(1)).grid == (27, 3)


def operators_in(stored):
    if isinstance(stored, HessianInverse):
        yield stored
    elif isinstance(stored, dict | list | tuple):
        for item in stored.values() if isinstance(stored, dict) else stored:
            yield from operators_in(item)
    elif isinstance(getattr(stored, "preconditioner", None), HessianInverse):
        yield stored.preconditioner


def assert_has_both_methods(M):
    d = M.shape[0]
    if np.linalg.cond(explicit(M)) > 1e15:
        with pytest.raises(LinAlgError, match="H is singular"):
            M.logdet()
    elif M.dtype.itemsize > 4:
        assert_logdet_is_that_of_the_operator(M, atol=1e-6)
    H = RidgeHessian(sp.eye_array(d - 1, d, k=1) - sp.eye_array(d - 1, d), 0.5)
    H = explicit(H) if M.kind == "vecchia" else H  # it needs a dense array
    new = M.with_matrix(H)
    assert (new.kind, new.shape) == (M.kind, M.shape)
    assert condition(new, H) < 30
    assert_logdet_is_that_of_the_operator(new)


def test_operators_from_every_call_have_both_methods():
    for M in make_operators().values():
        assert_has_both_methods(M)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_operators_from_old_pickles_have_both_methods(number):
    paths = (Path(__file__).parents[1] / "data").glob(f"format-{number}*.pickle")
    operators = list(operators_in([pickle.loads(p.read_bytes()) for p in paths]))
    assert operators
    for M in operators:
        assert_has_both_methods(M)


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("method", METHODS)
def test_logdet_is_that_of_the_operator(method, scale):
    M = preconditioner(given_to(method, scale=scale), method=method, rng=0)
    assert_logdet_is_that_of_the_operator(M)


@pytest.mark.parametrize(
    "method", ["diagonal", "nystrom", "grid", "sketch", "low_rank"]
)
@pytest.mark.parametrize("dual", [False, True])
def test_logdet_counts_a_complex_unknown_once(method, dual):
    H = RidgeHessian(1e40 * twisted(mesh())[:60], 3e39, dual=dual)
    assert_logdet_is_that_of_the_operator(preconditioner(H, method=method, rng=0))


def test_logdet_includes_the_damping_of_outliers():
    M = preconditioner(mesh(shift=1e-9), method="approximate_cholesky", rng=0)
    assert M._description["damping"] is not None
    assert_logdet_is_that_of_the_operator(M, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-150, 1e-9, 1.0, 1e9, 1e150])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_exact_logdet_is_that_of_H(scale, form, is_complex):
    units = sp.diags_array(np.geomspace(1e-3, 1e4, D))
    H = units @ (twisted(mesh()) if is_complex else mesh()) @ units
    M = preconditioner(form(sp.csr_array(scale * H)), method="cholesky")
    expected = (
        slogdet(mesh().toarray())[1] + np.log(scale * units.diagonal() ** 2).sum()
    )
    assert_allclose(M.logdet(), expected, rtol=1e-13)


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("nu", [0, 0.3])
def test_an_exact_logdet_includes_long_rows(dual, nu):
    A = sp.vstack([differences(side=20), np.ones((1, 400))], "csr")
    M = SparseHessianInverse(A.T if dual else A, nu, dual=dual, method="cholesky")
    assert M._inner.hessian.data.heavy.nnz
    assert_inverts(M, RidgeHessian(A, nu))


def test_one_long_row_leaves_two_components_singular():
    graph = sp.block_diag([differences(side=15)] * 2)
    A = sp.vstack([graph, np.ones((1, 450))], "csr")
    M = SparseHessianInverse(A, 0, method="cholesky")
    assert M._inner.hessian.data.heavy.nnz
    with pytest.raises(LinAlgError, match="H is singular"):
        M.logdet()


def test_an_exact_logdet_of_a_wide_matrix_has_no_shift_of_the_penalty():
    A, L = np.random.default_rng(0).standard_normal((20, D)), differences()
    H = RidgeHessian(A, 0.01, L=L)
    M = preconditioner(H, method="cholesky")
    assert_allclose(M.logdet(), slogdet(explicit(H))[1], rtol=1e-11)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_a_factor_that_was_chosen_and_damped_gives_the_exact_logdet(form):
    H = mesh(shift=1e-8)
    M = preconditioner(form(H), solves=1000, rng=0)
    assert M.kind == "cholesky"
    assert M._description["damping"] is not None
    assert_allclose(M.logdet(), slogdet(H.toarray())[1], atol=1e-6)


def test_a_stiff_factor_that_was_chosen_and_shifted_gives_the_exact_logdet():
    d = 6000  # a beam, whose condition number is about d⁴
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(d, d))
    M = preconditioner(K @ K, rng=0)
    assert M.kind == "cholesky"
    assert_allclose(M.logdet(), 2 * np.log(d + 1), atol=0.01)


def test_the_factor_of_a_solve_gives_the_exact_logdet():
    side = 60
    A = sp.vstack([differences(side=side), 0.01 * sp.eye_array(1, side**2)], "csr")
    M = adaptive_ihs(A, np.ones(A.shape[0]), 0, rng=0).preconditioner
    assert M.kind == "cholesky"
    expected = preconditioner(A.T @ A, method="cholesky").logdet()
    assert_allclose(M.logdet(), expected, atol=1e-7)


def gaussian_kernel():
    points = np.linspace(0, 1, 60)
    return np.exp(-(np.subtract.outer(points, points) ** 2))


SINGULAR = {
    "Laplacian": mesh(shift=0).toarray(),
    "complex": twisted(mesh(shift=0)).toarray(),
    "empty row": np.diag([1.0, 0, 2]),
    "no gap": gaussian_kernel(),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("method", ["cholesky", "auto"])
def test_a_singular_H_has_no_exact_logdet(name, form, method):
    M = preconditioner(form(SINGULAR[name]), method=method, solves=1000, rng=0)
    if M.kind != "cholesky":
        assert (name, method) == ("empty row", "auto")
        return
    for each in M, pickle.loads(pickle.dumps(M)):
        with pytest.raises(LinAlgError, match="H is singular"):
            each.logdet()


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize("nu", [0, 1e-30])
def test_a_singular_ridge_problem_has_no_exact_logdet(form, nu):
    M = preconditioner(RidgeHessian(form(differences()), nu), method="cholesky")
    with pytest.raises(LinAlgError, match="H is singular"):
        M.logdet()
    assert_inverts(M.with_nu(0.5), RidgeHessian(differences(), 0.5))


@pytest.mark.parametrize("method", ["approximate_cholesky", "sketch"])
def test_logdet_includes_a_filled_null_space(method):
    A = sp.block_diag([differences(side=side) for side in (3, 5, 6)], "csr")
    M = preconditioner(RidgeHessian(1e20 * A, 0), method=method, rng=0)
    assert_logdet_is_that_of_the_operator(M)


def test_a_sketch_keeps_the_size_and_the_seed_that_the_user_gave():
    H = RidgeHessian(differences(1), 0.5)
    new, same, other = (
        SketchedHessianInverse(differences(), 0.5, sketch_size=30, rng=s).with_matrix(H)
        for s in (0, 0, 1)
    )
    assert new.sketch_size == 30
    assert new.logdet() == same.logdet() != other.logdet()
