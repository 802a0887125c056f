"""Vecchia's factor, against explicit matrices and a brute-force search."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, cg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from sketchprecond import preconditioner
from sketchprecond._backend.matrices.dense import Dense
from sketchprecond._backend.matrices.symmetric import SymmetricTiles
from sketchprecond._preconditioners.vecchia.factor import inverse_factors
from sketchprecond._preconditioners.vecchia.neighbours import Groups, Points
from tests.helpers import as_array

N = 400
RNG = np.random.default_rng(0)
X = RNG.random((N, 2))
DEVIATIONS, SIGNS = 10 ** RNG.uniform(-2.5, 2.5, N), RNG.choice([-1, 1], N)
CLUSTERS = X[RNG.integers(0, 10, N)] + 1e-3 * RNG.standard_normal((N, 2))
CROWDED = np.r_[X[:200], X[:1].repeat(200, axis=0)]
DISTANCES = cdist(X, X)


def matern(points=X, length=0.1, noise=1e-4):
    r = 3**0.5 / length * cdist(points, points)
    return (1 + r) * np.exp(-r) + noise * np.eye(len(points))


COVARIANCES = {
    "uniform": matern,
    "sorted": lambda: matern(X[np.argsort(X[:, 0])]),
    "grid": lambda: matern(np.indices((20, 20)).reshape(2, -1).T / 20),
    "twice": lambda: matern(np.r_[X[:200], X[:200]]),
    "crowded": lambda: matern(CROWDED),
    "clusters": lambda: matern(CLUSTERS),
    "variances": lambda: matern() * np.outer(DEVIATIONS, DEVIATIONS),
    "signs": lambda: matern() * np.outer(SIGNS, SIGNS),
    "hole": lambda: np.sinc(10 * DISTANCES) * np.exp(-3 * DISTANCES),
    "constant": lambda: matern() + 1e6,
    "linear": lambda: matern() + 1e4 * X @ X.T,
    "quadratic": lambda: matern() + 1e4 * (1 + X @ X.T) ** 2,
    "float32": lambda: matern().astype(np.float32),
    "tiny noise": lambda: matern(noise=1e-10),
    "no noise": lambda: matern(noise=0),
    "integers": lambda: np.minimum.outer(*[np.arange(1, N + 1)] * 2),
    "diagonal": lambda: np.diag(DEVIATIONS),
}


def vecchia(H, **options):
    return preconditioner(H, method="vecchia", rng=0, **options)


def shuffled(matrix, H):
    return Points.of(matrix, np.diag(H).astype(float), np.random.default_rng(1))


def solves(H, M, steps):
    """Say whether CG reaches a true residual of 1e-8 within so many steps."""
    b = H @ np.cos(np.arange(len(H)))
    x, _ = cg(H, b, M=M, rtol=1e-9, maxiter=steps)
    return np.linalg.norm(H @ x - b) <= 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("name", COVARIANCES)
def test_products_root_and_determinant(name):
    M = vecchia(H := COVARIANCES[name]())
    H, inverse, root = H.astype(float), as_array(M), as_array(M.sqrt())
    assert solves(H, M, 35)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-13 * inverse.max())
    # Each whitened point has unit variance, so Hadamard's inequality bounds log det H.
    np.testing.assert_allclose(np.diag(root.T @ H @ root), 1, rtol=1e-4)
    assert M.logdet() == pytest.approx(-2 * np.linalg.slogdet(root)[1], abs=1e-6)
    assert -1e-6 <= M.logdet() - np.linalg.slogdet(H)[1] < 0.1 * N


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_neighbours_are_those_of_a_brute_force_search(name, is_stored):
    H = COVARIANCES[name]()[:391, :391].copy()
    tiles = SymmetricTiles(lambda i, j: H[i][:, j].astype(float, order="C"), len(H))
    points = shuffled(Dense(H) if is_stored else tiles, H)
    scaled = abs(H) * np.outer(points.scales, points.scales)
    earlier = np.tril(scaled[np.ix_(points.order, points.order)], -1)
    for first, stop, count in (0, 391, 7), (0, 9, 4), (50, 391, 24), (300, 330, 160):
        places, correlations = points.nearest(first, stop, count)
        expected = np.sort(earlier[first:stop])[:, -count:]
        np.testing.assert_allclose(np.sort(correlations), expected, rtol=1e-14)
        for row, near, found in zip(
            earlier[first:stop], places, correlations, strict=True
        ):
            near, found = near[found > 0], found[found > 0]
            assert len(set(near)) == len(near)
            np.testing.assert_allclose(row[near], found, rtol=1e-14)


@pytest.mark.parametrize("size", [1e4, 1e7])
def test_a_linear_trend_does_not_hide_the_near_points(size):
    H = matern() + size * X @ X.T
    points = shuffled(Dense(H), H).without_trend()
    places, _ = points.nearest(N - 50, N, 8)
    assert DISTANCES[points.order[-50:, None], points.order[places]].mean() < 0.07
    assert shuffled(Dense(matern()), matern()).without_trend() is None


def explicit_inverse(H, points, count):
    groups = Groups.of(points, count)
    G = inverse_factors(points.matrix, groups, np.diag(H)[None].copy(), 0.0)[0].G
    return (G.T @ G).toarray()


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 17, 70])
def test_it_is_exact_if_every_earlier_point_is_a_neighbour(n):
    H = matern(X[:n], length=0.5)
    inverse = explicit_inverse(H, shuffled(Dense(H), H), n)
    np.testing.assert_allclose(inverse @ H, np.eye(n), atol=1e-9)


def test_it_is_exact_for_a_markov_process():
    t = np.sort(X[:, :1], axis=0)
    H = np.exp(-10 * cdist(t, t))
    in_time = Points(Dense(H), np.ones(N), np.arange(N), np.arange(N))
    # One neighbour serves in the order of time. Any other order needs one on each side.
    for inverse in (
        explicit_inverse(H, in_time, 1),
        explicit_inverse(H, shuffled(Dense(H), H), 16),
    ):
        np.testing.assert_allclose(inverse @ H, np.eye(N), atol=1e-8)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 15, 16, 17, 33, 161, 200])
def test_small_orders(n):
    H = matern(X[:n])
    assert solves(H, vecchia(H), 25)


@pytest.mark.parametrize("points", [X, CROWDED], ids=["zero rows", "and repeats"])
def test_a_singular_covariance_gets_a_definite_factor(points):
    H = matern(points, noise=0)
    H[::7] = H[:, ::7] = 0
    M = vecchia(H)
    assert np.linalg.eigvalsh(as_array(M))[0] > 0
    assert solves(H, M, 35)


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, pd.DataFrame, lambda H: H.repeat(2, axis=1)[:, ::2]],
    ids=["Fortran", "frame", "view"],
)
def test_the_layout_does_not_matter(convert):
    H = matern()
    expected = vecchia(H) @ SIGNS
    np.testing.assert_allclose(vecchia(convert(H)) @ SIGNS, expected, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_units_do_not_matter(scale):
    M, scaled = vecchia(matern()), vecchia(scale * matern())
    np.testing.assert_allclose(scale * (scaled @ SIGNS), M @ SIGNS, rtol=1e-7)
    assert scaled.logdet() == pytest.approx(M.logdet() + N * np.log(scale))


def test_threads_do_not_change_the_factor():
    H, products = matern(np.random.default_rng(2).random((1500, 2))), []
    for threads in 1, 2:
        with threadpool_limits(threads):
            products.append(vecchia(H) @ H[0])
    np.testing.assert_array_equal(*products)


@pytest.mark.parametrize("duplicate", [False, True], ids=["new", "unpickled"])
def test_with_matrix_keeps_the_neighbours(duplicate):
    M = vecchia(matern())
    M = pickle.loads(pickle.dumps(M)) if duplicate else M
    pattern = as_array(M.sqrt()) != 0
    # A new search would find other neighbours for the stretched points.
    for H in matern(length=0.2, noise=0.01), matern(X * [1, 1.5]):
        tuned = M.with_matrix(H)
        assert "kind='vecchia'" in repr(tuned)
        np.testing.assert_array_equal(as_array(tuned.sqrt()) != 0, pattern)
        assert solves(H, tuned, 35)


def test_an_indefinite_matrix_is_refused():
    H = matern(noise=-0.05)
    for build in vecchia, vecchia(matern()).with_matrix:
        with pytest.raises(ValueError, match="indefinite"):
            build(H)


@pytest.mark.parametrize(
    "convert", [lambda H: H * (1 + 0j), sp.csr_array, aslinearoperator]
)
def test_only_a_real_dense_array_suits(convert):
    H = matern(X[:30])
    for build in vecchia, vecchia(H).with_matrix:
        with pytest.raises(ValueError, match="needs a real, dense array"):
            build(convert(H))
