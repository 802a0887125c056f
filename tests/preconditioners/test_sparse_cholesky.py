"""The supernodal factor, and what is read off it, against dense algebra."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu
from sklearn.linear_model import RidgeCV

from benchmarks.datasets import differences
from sketchprecond import (
    RidgeSolver,
    SparseHessianInverse,
    adaptive_ihs,
    choose_nu,
    posterior_variance,
    preconditioner,
)
from sketchprecond._backend import threads
from sketchprecond._plan import memory
from sketchprecond._preconditioners.rounding import Rounding
from sketchprecond._preconditioners.sparse_cholesky import supernodal, symbolic
from sketchprecond._preconditioners.sparse_cholesky.ordering import Dissection, Graph
from sketchprecond._preconditioners.sparse_cholesky.supernodal import Pattern
from sketchprecond.estimators import SketchedRidgeCV
from tests.sparse_problems import one_hot

pytestmark = pytest.mark.filterwarnings("error")


def crossed(rng, n=1500):
    return sp.csr_array(one_hot(rng.integers(400, size=n), rng.integers(60, size=n)))


def with_dense_parts(rng):
    A = sp.hstack([crossed(rng), rng.standard_normal((1500, 2))])
    return sp.vstack([A, rng.standard_normal((2, A.shape[1]))], "csr")


MATRICES = {
    "one": lambda _: sp.csr_array([[2.0]]),
    "chain": lambda _: differences(700),
    "plane": lambda _: differences(25, 31, order=2),
    "cube": lambda _: differences(11, 11, 11),
    "islands": lambda _: sp.block_diag(
        [differences(7, 5), sp.eye_array(9), differences(30)]
    ),
    "twins": lambda _: sp.kron(differences(12, 12), np.arange(9.0).reshape(3, 3)),
    "full": lambda rng: sp.csr_array(rng.standard_normal((40, 600))),
    "random": lambda rng: sp.random_array((1500, 1100), density=0.004, rng=rng),
    "crossed": crossed,
    "dense parts": with_dense_parts,
}


@pytest.mark.parametrize("name", MATRICES)
def test_solves_determinants_and_entries_of_the_inverse(name, rng):
    A = sp.csr_array(MATRICES[name](rng))
    H = sp.csr_array(A.T @ A + sp.eye_array(d := A.shape[1]))
    factor, inverse = Pattern.of(H).factor(H), np.linalg.inv(H.toarray())
    root = factor.root(np.eye(d))
    assert_allclose(root.T @ root, inverse, atol=1e-11)
    assert_allclose(factor.root_adjoint(np.eye(d)), root.T, atol=1e-12)
    assert factor.log_determinant() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert_allclose(factor.sparse_forms(A)[0], (A * (A @ inverse)).sum(axis=1), 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_any_small_graph_is_factored(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 90)
    edges = sp.random_array((d, d), density=rng.uniform(0, 0.5) ** 2, rng=rng)
    H, g = sp.csr_array(edges + edges.T + 2 * d * sp.eye_array(d)), rng.random((1, d))
    assert_allclose(Pattern.of(H).factor(H).solve(g) @ H, g, atol=1e-13)


def test_unknowns_with_the_same_neighbours_are_one_vertex(rng):
    D, order = differences(7, 6), rng.permutation(126)
    H = sp.kron(D.T @ D, np.ones((3, 3)) + np.eye(3), "csr")[order][:, order]
    graph, nodes = Graph.of(H), order // 3
    assert_array_equal(graph.labels[:, None] == graph.labels, nodes[:, None] == nodes)
    assert len(graph.lists.indices) == (D.T @ D).nnz


def test_threads_share_subtrees_and_wide_panels(monkeypatch, rng):
    D = differences(15, 15, 15)
    H = sp.csr_array(D.T @ D)
    rounding = Rounding(H.diagonal(), 1e-15 * H.diagonal(), 30.0, 1)
    for module in supernodal, threads:
        monkeypatch.setattr(
            module, "thread_count", lambda: 1 if threads._thread.is_serial else 3
        )
    monkeypatch.setattr(supernodal, "_MIN_SHARED_WORK", 0)
    monkeypatch.setattr(supernodal, "_SHARED_PANEL_WORK", 0)
    factor = Pattern.of(H).factor(H, rounding)
    g = H @ rng.standard_normal(H.shape[0])
    assert len(factor.grounded) == 1
    assert_allclose(H @ factor.solve(g[None])[0], g, atol=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_parallel_stints_need_nothing_of_each_other(seed, monkeypatch):
    monkeypatch.setattr(symbolic, "_MAX_WIDTH", 4)
    edges = sp.random_array((600, 600), density=0.002, rng=seed)
    pattern = Pattern.of(sp.csr_array(edges + edges.T + sp.eye_array(600)))
    (heads, sources, _), done = pattern.updates, set()
    for stints in pattern._phases[:2]:
        for stint in stints:
            needed = {t for s in stint for t in sources[heads[s] : heads[s + 1]]}
            assert needed <= done | set(stint)
        done.update(np.concatenate(stints))


def test_the_fill_is_near_that_of_nested_dissection():
    # George's bound for a square of side k is 31/4 k² log₂k; a band holds k³.
    D = differences(200, 200)
    assert Pattern.of(H := sp.csr_array(D.T @ D)).offsets[
        -1
    ] < 31 / 4 * 200**2 * np.log2(200)
    assert Pattern.of(H, limit=200**2 * 10) is None


@pytest.mark.parametrize("is_regular", [False, True])
def test_a_dense_border_fills_in_as_with_minimum_degree(is_regular, rng):
    d, m = 4000, 100
    if is_regular:
        is_coupled = np.add.outer(np.arange(d), np.arange(m)) % 5 == 0
    else:
        is_coupled = rng.random((d, m)) < 0.2
    border, chain = sp.csr_array(1e-7 * is_coupled), differences(d)
    chain = chain.T @ chain + 1e-6 * sp.eye_array(d)
    H = sp.block_array([[chain, border], [border.T, sp.eye_array(m)]], format="csr")

    def fill(H, ordering):
        return splu(H.tocsc(), ordering, 0, options={"SymmetricMode": True}).L.nnz

    order = Pattern.of(H).order
    assert fill(H[order][:, order], "NATURAL") < 1.2 * fill(H, "MMD_AT_PLUS_A")


def along_edges(heads, tails, rng):
    """Return a row for each edge. No scaling of the columns makes them differences."""
    rows, shape = np.arange(len(heads)), (len(heads), heads.max() + 1)
    weights = np.exp(rng.standard_normal(len(rows)))
    data = np.r_[weights, -weights * np.exp(0.1 * rng.standard_normal(len(rows)))]
    return sp.csr_array((data, (np.r_[rows, rows], np.r_[heads, tails])), shape)


def tree(rng, d=20_000, shortcuts=0):
    nodes, (more_heads, more_tails) = np.arange(1, d), rng.choice(d, (2, shortcuts))
    heads, tails = np.r_[nodes, more_heads], np.r_[rng.integers(nodes), more_tails]
    return along_edges(heads, tails, rng)


def small_world(rng, d=20_000):
    nodes, (more_heads, more_tails) = np.arange(2, d), rng.choice(d, (2, d // 25))
    heads = np.r_[nodes, nodes, more_heads]
    return along_edges(heads, np.r_[nodes - 1, nodes - 2, more_tails], rng)


UNLIKE_MESHES = {
    "tree of blocks": lambda rng: sp.kron(tree(rng, 10_000), [[2, 1], [1, 1]], "csr"),
    "tree with shortcuts": lambda rng: tree(rng, shortcuts=200),
    "small world": small_world,
}


@pytest.mark.parametrize("name", UNLIKE_MESHES)
def test_a_count_overrules_a_forecast_that_is_too_high(name, monkeypatch, rng):
    monkeypatch.setattr("sketchprecond._plan.memory.free_memory", lambda: 1.2e8)
    A, nu = UNLIKE_MESHES[name](rng), 1e-3
    H = sp.csr_array(A.T @ A + nu**2 * sp.eye_array(A.shape[1]))
    assert Dissection.of(H).fill > memory.Budget(False).factor_entries()
    b = rng.standard_normal(A.shape[0])
    x = splu(H.tocsc(), "MMD_AT_PLUS_A", 0).solve(A.T @ b)
    M = preconditioner(H, rng=0)
    assert M.kind == "cholesky"
    assert np.linalg.norm(A @ (M @ (A.T @ b) - x)) < 1e-3 * np.linalg.norm(A @ x)
    assert preconditioner(H, method="cholesky").kind == "cholesky"
    result = adaptive_ihs(A, b, nu, rng=0)
    assert result.preconditioner_kind == "cholesky"
    assert np.linalg.norm(A @ (result.x - x)) < 1e-8 * np.linalg.norm(A @ x)


@pytest.mark.parametrize("name", ["chain", "plane", "cube", "twins"])
def test_the_forecast_is_trusted_on_a_mesh(name, rng):
    A = MATRICES[name](rng)
    assert not Dissection.of(sp.csr_array(A.T @ A)).may_overstate


@pytest.mark.parametrize("side", [3, 20])
def test_an_indefinite_matrix_has_no_factor(side):
    D = differences(side, side, side)
    H = sp.csr_array(D.T @ D - 1e-3 * sp.eye_array(side**3))
    assert Pattern.of(H).factor(H) is None


def test_a_complex_factor_has_a_complex_root(rng):
    A = sp.csr_array(differences(9, 8), dtype=complex)
    A.data *= np.exp(1j * rng.random(A.nnz))
    P = SparseHessianInverse(A, 1, method="cholesky").with_nu(0.1).sqrt() @ np.eye(72)
    H = (A.conj().T @ A).toarray() + 0.01 * np.eye(72)
    assert_allclose(P.conj().T @ H @ P, np.eye(72), atol=1e-10)


@pytest.fixture
def no_solves(force, caplog):
    """Make the dense factor and iteration dear, and see that neither is used."""
    force("no exact factor", SPARSE_FOLD_STEPS=1e6)
    caplog.set_level(logging.DEBUG, "sketchprecond")
    yield
    assert any("cholesky" in record.message for record in caplog.get_records("call"))


@pytest.mark.parametrize("make", [crossed, with_dense_parts])
@pytest.mark.parametrize("has_l", [False, True])
def test_variances_come_from_the_sparse_factor(make, has_l, no_solves, rng):
    A = make(rng)
    d, weights = A.shape[1], rng.exponential(size=A.shape[0])
    L = sp.vstack([differences(d), sp.eye_array(d)]) if has_l else sp.eye_array(d)
    inverse = np.linalg.inv(
        (A.T @ sp.diags_array(weights) @ A + 0.25 * L.T @ L).toarray()
    )
    X = sp.vstack([A, sp.random_array((5, d), density=0.01, rng=rng)], "csr")
    settings = {"weights": weights, "L": L if has_l else None, "rng": 0}
    assert_allclose(posterior_variance(A, 0.5, **settings), inverse.diagonal(), 1e-7)
    expected = (X * (X @ inverse)).sum(axis=1)
    assert_allclose(posterior_variance(A, 0.5, X, **settings), expected, 1e-6)
    value, error = RidgeSolver(A, 0.5, **settings).logdet(1e-3)
    assert (value, error) == (pytest.approx(-np.linalg.slogdet(inverse)[1]), 0)


def test_leave_one_out_is_exact_on_a_sparse_factor(no_solves, rng):
    A, alphas = with_dense_parts(rng), [0.01, 1, 100]
    b, weights = (
        A @ rng.random(A.shape[1]) + rng.random(A.shape[0]),
        rng.random(A.shape[0]),
    )
    for has_intercept in False, True:
        settings = {"fit_intercept": has_intercept, "store_cv_results": True}
        theirs = RidgeCV(alphas, **settings).fit(A.toarray(), b, weights)
        ours = SketchedRidgeCV(alphas, cv=None, fit_intercept=has_intercept).fit(
            A, b, weights
        )
        assert ours.alpha_ == theirs.alpha_
        assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-4)
    choice = choose_nu(A, b, np.sqrt(alphas), criterion="gcv")
    squares = np.linalg.svd(A.toarray(), compute_uv=False)[:, None] ** 2
    assert choice.is_exact
    assert_allclose(choice.effective_dimension, np.sum(squares / (squares + alphas), 0))
