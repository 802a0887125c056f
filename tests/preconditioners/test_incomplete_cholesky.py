import gc
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse import csgraph

from benchmarks.meshes import mesh
from sketchprecond import preconditioner
from sketchprecond._preconditioners.incomplete_cholesky import factor
from sketchprecond._preconditioners.nodal import order
from tests.mesh_problems import (
    SMALL,
    cg_steps,
    check_explicitly,
    check_threads_agree,
    magnetic,
    poisson,
    rescaled,
    solid,
    submatrix,
)

incomplete = partial(preconditioner, method="incomplete_cholesky", rng=0)


def approximated(M):
    """Return the matrix whose inverse is M."""
    return np.linalg.inv(M @ np.eye(M.shape[0]))


@pytest.mark.parametrize("name", SMALL)
def test_it_is_positive_definite_with_a_root_and_a_determinant(name):
    M = incomplete(H := SMALL[name]())
    check_explicitly(H, M)
    expected = np.linalg.slogdet(approximated(M))[1]
    assert M.logdet() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("block", [1, 2, 3])
def test_it_is_exact_where_there_is_no_fill(rng, block):
    root = rng.standard_normal((block, block))
    H = sp.kron(poisson(31) + sp.eye_array(31), root @ root.T + np.eye(block), "csr")
    assert_allclose(incomplete(H) @ H.toarray(), np.eye(31 * block), atol=1e-5)


@pytest.mark.parametrize("H", [poisson(9, 11), magnetic(9, 9), solid(5, 4, 4)[0]])
def test_unrelaxed_it_matches_h_on_its_pattern(force, H):
    force(RELAXATION=0.0)
    difference = abs(approximated(incomplete(H)) - H.toarray()) / abs(H).max()
    assert difference[H.nonzero()].max() < 1e-6
    assert difference.max() > 1e-3


@pytest.mark.parametrize("split", [0, np.inf])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_fully_relaxed_it_is_exact_on_constants(force, rng, split, is_shuffled):
    force(RELAXATION=1.0, SPLIT_ENTRIES=split)
    edges = sp.triu(poisson(50, 50), 1).multiply(rng.uniform(1, 9, (2500, 1)))
    H = sp.csr_array(csgraph.laplacian(-edges - edges.T) + 0.1 * sp.eye_array(2500))
    H = submatrix(H, rng.permutation(2500)) if is_shuffled else H
    assert_allclose(incomplete(H) @ (H @ np.ones(2500)), 1, atol=1e-3)


def test_a_shuffled_mesh_is_ordered_as_well_as_by_reverse_cuthill_mckee():
    H = mesh("shuffled", 12).H
    ordered = submatrix(H, csgraph.reverse_cuthill_mckee(H))
    assert cg_steps(H, incomplete(H)) <= cg_steps(ordered, incomplete(ordered)) + 1


def test_sorting_the_first_half_of_a_shuffled_mesh_saves_steps(force, monkeypatch):
    force(SPLIT_ENTRIES=0)
    steps = cg_steps(H := mesh("shuffled", 12).H, incomplete(H))
    monkeypatch.setattr(order, "_by_last_neighbour", lambda A, nodes, places: nodes)
    assert steps < 0.8 * cg_steps(H, incomplete(H))


def test_relaxing_saves_steps_on_diffusion(force):
    relaxed = cg_steps(H := poisson(80, 80), incomplete(H))
    force(RELAXATION=0.0)
    assert relaxed < 0.7 * cg_steps(H, incomplete(H))


def test_it_survives_the_matrix_of_kershaw():
    kershaw = [[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]]
    # With an odd order, the unknowns are not grouped into blocks.
    H = sp.block_diag([sp.csr_array(kershaw)] * 3 + [sp.eye_array(1)], "csr")
    M = incomplete(H)
    check_explicitly(H, M)
    assert approximated(M)[0, 0] > 3.01  # it needed a shift


@pytest.mark.parametrize("seed", range(10))
def test_it_survives_barely_definite_matrices(seed):
    rng = np.random.default_rng(seed)
    A = sp.csr_array(rng.standard_normal((61, 61)) * (rng.random((61, 61)) < 0.06))
    H = sp.csr_array(A.T @ A + 1e-4 * sp.eye_array(61))
    check_explicitly(H, incomplete(H))


def test_a_factor_whose_solves_blow_up_is_shifted(rng):
    # All pivots of this plate are positive, but with no shift CG takes over 50 steps.
    plate = poisson(101, 101) @ poisson(101, 101) + 0.2 * sp.eye_array(101**2)
    H = rescaled(plate, rng.choice([-1.0, 1.0], 101**2))
    assert cg_steps(H, incomplete(H)) < 25


def test_a_hub_is_eliminated_last():
    # A star then has no fill.
    H = sp.lil_array((3001, 3001))
    H[0], H[:, 0] = -1, -1
    H.setdiag([4000] + [1] * 3000)
    g = np.cos(np.arange(3001))
    assert_allclose(incomplete(H) @ (H @ g), g, atol=1e-4)


def test_the_steps_do_not_depend_on_the_layout_or_the_units(rng):
    H = solid(8, 7, 7)[0]
    d, steps = H.shape[0], cg_steps(H, incomplete(H))
    for other in (
        submatrix(H, np.arange(d).reshape(-1, 3).T.ravel()),
        submatrix(H, rng.permutation(d)),
        rescaled(H, np.tile([1, 1e3, 1e-3], d // 3)),
    ):
        assert cg_steps(other, incomplete(other)) < 1.6 * steps


def test_with_matrix_takes_new_values_and_a_new_pattern(rng):
    M = incomplete(H := solid(6, 4, 4)[0])
    g = rng.standard_normal(d := H.shape[0])
    for new in H + sp.eye_array(d), submatrix(H, rng.permutation(d)), poisson(16, 15):
        assert_allclose(M.with_matrix(new) @ g, incomplete(new) @ g)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(ValueError, match="indefinite"):
        incomplete(poisson(20, 20) - sp.eye_array(400))


@pytest.mark.parametrize("H", [poisson(60, 60), solid(12, 4, 4)[0]])
def test_two_threads_agree_with_one(monkeypatch, H):
    check_threads_agree(H, "incomplete_cholesky", monkeypatch)


def test_ctrl_c_ends_the_factorization(monkeypatch):
    calls = []

    def interrupted(*arguments):
        calls.append(arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(factor, "_factor", interrupted)
    with pytest.raises(KeyboardInterrupt):
        incomplete(poisson(20, 20))
    assert len(calls) == 1


def test_it_keeps_less_memory_than_h_and_leaves_no_garbage():
    incomplete(H := poisson(25, 25, 25))
    gc.disable()
    tracemalloc.start()
    try:
        M = incomplete(H)
        kept, peak = np.divide(tracemalloc.get_traced_memory(), 12 * H.nnz)
    finally:
        tracemalloc.stop()
        gc.enable()
    assert M.kind == "incomplete_cholesky"
    assert kept < 0.7
    assert peak < 2.2
