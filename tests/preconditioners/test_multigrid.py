import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import lobpcg

from sketchprecond import RidgeHessian, preconditioner
from tests.mesh_problems import (
    SMALL,
    cg_steps,
    check_explicitly,
    check_threads_agree,
    magnetic,
    neumann,
    poisson,
    rescaled,
    solid,
    submatrix,
)
from tests.sparse_problems import grid

multigrid = partial(preconditioner, method="multigrid", rng=0)


def steps(H, near_null=None):
    return cg_steps(H, multigrid(H, near_null=near_null))


@pytest.mark.parametrize("name", SMALL)
def test_it_is_positive_definite_with_a_root(force, name):
    force(DENSE_ORDER=12)  # for several levels
    check_explicitly(H := SMALL[name](), multigrid(H))


def test_its_eigenvalue_bounds_hold_for_another_type_and_a_ridge_hessian():
    H, A = poisson(15, 15), grid(15, 15) @ sp.diags_array(np.geomspace(1, 1e4, 225))
    ridge = RidgeHessian(A, 0.1)
    for M, other in (multigrid(H), magnetic(15, 15)), (multigrid(ridge), ridge):
        values = np.linalg.eigvals(M @ (other @ np.eye(225))).real
        low, high = M.eigenvalue_bounds(other)
        assert 0.7 * values.min() < low <= values.min()
        assert values.max() <= high < 1.2 * values.max()


@pytest.mark.parametrize("laplacian", [poisson, neumann, magnetic])
def test_the_steps_do_not_grow_with_the_mesh(laplacian):
    coarse, fine = (steps(laplacian(n, n)) for n in (30, 120))
    assert fine <= coarse + 2 <= 13


def test_with_rigid_motions_they_do_not_grow_on_a_beam():
    coarse, fine = (steps(*solid(10 * n, n)) for n in (8, 24))
    assert fine <= coarse + 4
    assert 2 * fine < steps(solid(240, 24)[0])


def test_a_contrast_of_nine_orders_takes_few_steps(rng):
    D = grid(70, 70)
    H = D.T @ sp.diags_array(10 ** rng.uniform(0, 9, D.shape[0])) @ D
    H = H + sp.diags_array(np.arange(4900) < 70, dtype=float)
    scales = H.diagonal() ** -0.5  # so that the residual shows the soft regions too
    assert steps(rescaled(H, scales), 1 / scales) < 45


def test_the_steps_do_not_depend_on_the_layout_or_the_units(rng):
    H = solid(20, 6, 6)[0]
    d, most = H.shape[0], 1.3 * steps(H)
    assert steps(submatrix(H, np.arange(d).reshape(-1, 3).T.ravel())) < most
    assert steps(submatrix(H, rng.permutation(d))) < most
    assert steps(rescaled(H, np.tile([1, 1e3, 1e-3], d // 3))) < most
    assert steps(rescaled(H, H.diagonal() ** -0.5)) < most


def test_supports_may_be_removed_or_be_rows_of_the_identity():
    K, motions = solid(80, 12, is_clamped=False)
    is_free = np.ones(K.shape[0], bool)
    is_free[:24:2] = is_free[1::24] = False  # rollers on two sides
    free = np.flatnonzero(is_free)
    assert steps(submatrix(K, free), motions[free]) < 20
    with_identity = rescaled(K, 1.0 * is_free) + sp.diags_array(1.0 - is_free)
    assert steps(with_identity, motions) < 20


def test_only_the_useful_span_of_a_hint_counts(rng):
    H, motions = solid(80, 8)
    hinted, plain = steps(H, motions), steps(H)
    far_away = motions + [0, 0, 1e7] * motions[:, :1]
    for hint in np.tile(motions, 2), far_away, 1e200 * motions, motions[:, 2]:
        assert abs(steps(H, hint) - hinted) <= 1
    for hint in 0 * motions, rng.standard_normal(motions.shape):
        assert steps(H, hint) == plain
    with pytest.raises(ValueError, match="near_null must have shape"):
        multigrid(H, near_null=motions.T)


def test_with_matrix_keeps_the_hint_even_after_a_pickle(rng):
    H, motions = solid(40, 8)
    M, g = multigrid(H, near_null=motions), rng.standard_normal(H.shape[0])
    for each in M, pickle.loads(pickle.dumps(M)):
        assert_allclose(each.with_matrix(4 * H) @ g, M @ g / 4)


def test_lobpcg_finds_the_rigid_motions_and_the_first_mode(rng):
    H, motions = solid(30, 8, is_clamped=False)
    X, M = rng.standard_normal((H.shape[0], 4)), multigrid(H, near_null=motions)
    values, _ = lobpcg(H, X, M=M, largest=False, tol=1e-5, maxiter=60)
    assert_allclose(values, np.linalg.eigvalsh(H.toarray())[:4], atol=1e-8)


def test_auto_does_not_take_a_null_space_for_slow_convergence(force):
    force(INCOMPLETE_ENTRY=1e9)
    H = neumann(34, 34, 34)
    assert preconditioner(H, rng=0).kind == "multigrid"


def test_it_has_no_determinant():
    with pytest.raises(NotImplementedError, match="cholesky"):
        multigrid(poisson(20, 20)).logdet()


@pytest.mark.parametrize("H", [poisson(60, 60), solid(12, 4, 4)[0]])
def test_two_threads_agree_with_one(monkeypatch, H):
    check_threads_agree(H, "multigrid", monkeypatch)


def test_threads_can_share_it(rng):
    M, G = multigrid(poisson(60, 60)), rng.standard_normal((12, 3600))
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(M.matvec, G)), [M @ g for g in G])
