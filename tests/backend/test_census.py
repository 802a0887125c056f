"""The one pass over a sparse H, against dense algebra, and the arrays that H lends."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.datasets import differences
from sketchprecond import preconditioner
from sketchprecond._backend.matrices.census import Census
from sketchprecond._hessian import GivenHessian
from sketchprecond._preconditioners.sparse.hessian import SparseHessian


def laplacian(side=9):
    D = differences(side, side)
    return sp.csr_array(D.T @ D + sp.eye_array(side**2)).sorted_indices()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_census_agrees_with_the_dense_matrix(dtype, rng):
    H = sp.random_array((50, 50), density=0.2, format="csr", dtype=dtype, rng=rng)
    H.data -= 0.5
    H.data[::7] = 0
    census, dense = Census.of(H), H.toarray().astype(float)
    assert_array_equal(census.diagonal, dense.diagonal())
    assert_allclose(census.sums, dense.sum(axis=1), atol=1e-14)
    assert_allclose(census.absolute_sums, abs(dense).sum(axis=1))
    assert census.positives == np.sum(dense > 0) - np.sum(dense.diagonal() > 0)
    assert census.zeros == len(H.data[::7])
    assert not census.has_symmetric_pattern
    assert 0.01 < census.asymmetry / np.linalg.norm(dense - dense.T) < 10


@pytest.mark.parametrize("changed", [[1], [1, 2], [1, 5]])
def test_a_few_changed_signs_are_an_asymmetry(changed):
    H = laplacian()
    assert Census.of(H)[-2:] == (True, 0)
    H.data[changed] *= -1
    assert Census.of(H).has_symmetric_pattern
    with pytest.raises(ValueError, match="unsymmetric"):
        preconditioner(H)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_given_matrix_is_not_copied_until_it_is_published(form):
    H = 1e9 * laplacian().asformat(form)
    light = SparseHessian.of(GivenHessian.checked(H), np.inf).data.light
    assert np.shares_memory(light.data, H.data)
    M, shifted = preconditioner(H, method="cholesky"), H.toarray() + 1e8 * np.eye(81)
    H.data[:], H.indices[:] = np.nan, 0
    assert_allclose(M.with_nu(1e4) @ shifted, np.eye(81), atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "cholesky", "approximate_cholesky"])
@pytest.mark.parametrize("shift", [0, 1])
def test_unsorted_rows_and_stored_zeros_are_left_alone(method, shift, rng):
    D, order = differences(9, 9), rng.permutation(162)
    block = sp.kron(D.T @ D + shift * sp.eye_array(81), np.eye(2), "bsr")
    H = sp.csr_array(block)[order][:, order]
    assert not (H.has_sorted_indices)
    assert not (H.data.all())
    before, x = H.copy(), H @ rng.standard_normal(162)
    M = preconditioner(H, method=method, rng=0)
    found, info = sp.linalg.cg(H, H @ x, M=M, rtol=1e-10, maxiter=100)
    assert info == 0
    assert_allclose(H @ found, H @ x, atol=1e-7)
    assert_array_equal(H.indices, before.indices)
    assert_array_equal(H.data, before.data)
