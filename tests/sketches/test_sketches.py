import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import hadamard
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_limits

from sketchprecond import SRHT, GaussianSketch, SparseSignSketch
from tests.helpers import STORAGES, as_array

each_kind = pytest.mark.parametrize("kind", [GaussianSketch, SRHT, SparseSignSketch])


@each_kind
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("m", "n", "d"), [(1, 1, 1), (3, 10, 1), (70, 5000, 19)])
def test_products_agree_with_the_adjoint(kind, storage, dtype, m, n, d, rng):
    S, A = kind(m, n, rng=0), rng.standard_normal((n, d)).astype(dtype)
    assert isinstance(S, LinearOperator)
    product = S @ STORAGES[storage](A)
    assert type(product) is np.ndarray
    assert product.dtype == dtype
    np.testing.assert_allclose(
        product, as_array(S.T).T @ A, atol=1e3 * np.finfo(dtype).eps
    )


@each_kind
def test_vectors(kind, rng):
    S, x, y = kind(9, 50, rng=0), rng.standard_normal(50), rng.standard_normal(9)
    assert (S @ x).shape == (9,)
    np.testing.assert_allclose(S.matvec(x), S @ x.tolist())
    np.testing.assert_allclose(y @ (S @ x), S.rmatvec(y) @ x)
    np.testing.assert_allclose(y @ S, S.H @ y)


@each_kind
def test_is_an_isometry_on_average(kind):
    # Each entry of the mean has a standard deviation below 0.02.
    sketches = [as_array(kind(6, 11, rng=seed)) for seed in range(1000)]
    np.testing.assert_allclose(
        np.mean([S.T @ S for S in sketches], axis=0), np.eye(11), atol=0.09
    )


@each_kind
@pytest.mark.parametrize("storage", ["C", "F", "csr", "csc"])
def test_does_not_depend_on_the_thread_count(kind, storage, rng):
    A = STORAGES[storage](rng.standard_normal((5000, 150)))
    products = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            products.append(kind(40, 5000, rng=1) @ A)
    # Only the Gaussian sketch goes through sums whose order may change.
    np.testing.assert_allclose(*products, rtol=0, atol=1e-12 * (kind is GaussianSketch))


def test_srht_rows_are_distinct_hadamard_rows_with_common_signs():
    S = as_array(SRHT(20, 50, rng=0)) * np.sqrt(20)
    quotients = {tuple(row) for row in np.round(S * S[0])}
    assert len(quotients) == 20
    assert quotients <= {tuple(row) for row in hadamard(64)[:, :50]}


@pytest.mark.parametrize("nnz", [1, 3, 7])
def test_sparse_sign_columns(nnz):
    S = SparseSignSketch(7, 200, nnz_per_column=nnz, rng=0) @ sp.eye_array(200)
    assert np.all(np.count_nonzero(S, axis=0) == nnz)
    np.testing.assert_allclose(np.abs(S[S != 0]), nnz**-0.5)
    assert S.any(axis=1).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: GaussianSketch(0, 5), ValueError, "m must be at least 1"),
        (lambda: GaussianSketch(2, 5.0), TypeError, "n must be an integer"),
        (lambda: GaussianSketch(2, 5, rng="seed"), TypeError, "rng"),
        (lambda: SRHT(9, 5), ValueError, "m must be at most 8"),
        (
            lambda: SparseSignSketch(2, 5, nnz_per_column=3),
            ValueError,
            "nnz_per_column",
        ),
        (lambda: SRHT(2, 5) @ np.ones((4, 2)), ValueError, "A has 4 rows"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


@each_kind
def test_a_sketch_of_complex_data(kind, rng):
    S, A = kind(9, 20, rng=0), rng.standard_normal((20, 6)).view(complex)
    for stored in A, sp.csr_array(A), aslinearoperator(A):
        np.testing.assert_allclose(S @ stored, S @ np.eye(20) @ A, atol=1e-12)
