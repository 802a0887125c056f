"""Compiling every kernel ahead of its first use.

Numba compiles a kernel for each combination of argument types. To meet them all, this
module runs the package's own code on small inputs of each type. Kernels that only large
problems reach are called through the adapter of a matrix, and the others through public
functions.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ._backend import blas, double_double
from ._backend.loops.narrow import BYTES, narrow_gram, normal_by_strips
from ._backend.loops.sparse_sign import BANDS
from ._backend.matrices.dense import BLAS_VECTORS, Dense
from ._backend.matrices.sparse import Sparse
from ._backend.matrices.stored import Stored
from ._backend.matrices.symmetric import TILE, SymmetricTiles
from ._backend.matrices.working_copy import Integers, WorkingCopy
from ._fwht import fwht
from ._ihs import adaptive_ihs, ridge_path
from ._inference.variance import posterior_variance
from ._preconditioners.automatic import preconditioner
from ._preconditioners.constructors import SparseHessianInverse
from ._preconditioners.nodal.order import has_narrow_band
from ._preconditioners.sparse_cholesky.supernodal import Pattern
from ._random import private_rng
from ._sketches.sparse_sign import SharedSignSketch, SparseSignSketch
from ._types import Array

_FLOATS = np.float64, np.float32
_SPARSE_METHODS = (
    "auto",
    "cholesky",
    "approximate_cholesky",
    "incomplete_cholesky",
    "multigrid",
)
# The unknowns at a node of a mesh, and how many rotations `near_null` may add to them.
_NODES = (1, 0), (2, 1), (3, 3), (6, 0)


def precompile() -> None:
    """Compile the package's Numba loops, and store them in the cache on disk.

    Otherwise each loop is compiled when a solve first needs it, which delays that
    solve by some seconds. Call this once, for example while building a container. It
    takes a few minutes, or a few seconds if the cache is already full.

    It covers float64 and float32, dense arrays in C and Fortran order, CSR and CSC
    arrays, and every kind of preconditioner. Meshes are covered with 1, 2, 3 or 6
    unknowns at a node, and with a solid's rigid motions as `near_null`. Other meshes,
    and some calls on complex data, still compile on first use.

    Notes
    -----
    The cache is in the package's ``__pycache__`` folders, or in the folder that the
    environment variable ``NUMBA_CACHE_DIR`` names. It serves only the same model of
    processor, and the same versions of this package, Numba and NumPy.

    Examples
    --------
    >>> import sketchprecond
    >>> sketchprecond.precompile()  # doctest: +SKIP
    """
    rng = private_rng()
    for dtype in _FLOATS:
        _run_dense_kernels(rng.standard_normal((BYTES, 16)).astype(dtype))
    for matrix in _adapters(rng):
        _run_products(matrix)
    for A in _each_storage(_differences(70)):
        _run_sparse_solves(A)
    for order, rotations in _NODES:
        _run_mesh_kinds(order, rotations)
    _run_irregular_graph(rng)
    _run_vecchia(rng)
    _run_tiles()


class _Compiled(Dense):
    """A dense array that goes to the kernels, however small it is."""


def _each_storage(A: Any) -> Iterator[Any]:
    """Yield a sparse array as CSR, with each type of entries and of indices."""
    A = sp.csr_array(A)
    for dtype, index in product(_FLOATS, (np.int32, np.int64)):
        arrays = A.data.astype(dtype), A.indices.astype(index), A.indptr.astype(index)
        yield sp.csr_array(arrays, shape=A.shape)


def _differences(side: int) -> Any:
    """Return the differences between neighbours on a square grid."""
    line = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    identity = sp.eye_array(side)
    return sp.vstack([sp.kron(line, identity, "csr"), sp.kron(identity, line, "csr")])


def _adapters(rng: np.random.Generator) -> Iterator[Stored]:
    """Yield a small matrix in each storage that has kernels of its own."""
    entries = rng.standard_normal((64, 64))
    yield from (_Compiled(entries.astype(dtype)) for dtype in _FLOATS)
    yield Integers(entries.astype(np.int16))
    yield from map(Sparse, _each_storage(entries))


def _run_products(stored: Stored) -> None:
    """Run each product of a square matrix and its transpose, for each block size."""
    n = stored.shape[0]
    for matrix in stored, stored.T:
        for dtype in _FLOATS:
            for count in range(1, BLAS_VECTORS):
                X = np.ones((count, n), dtype)
                matrix.apply(X)
                matrix.normal(X, X[0], X.copy())
                matrix.gram_product(X)
            for sketch in SparseSignSketch, SharedSignSketch:
                matrix.premultiply(sketch(8 * BANDS, n, rng=0)._columns(0, n, dtype))
        matrix.squared_norms(np.ones(n))
        if not isinstance(matrix, Integers):
            matrix.gram(np.ones(n))
            matrix.precise_adjoint(double_double.widen(np.ones((1, n))))


def _run_dense_kernels(array: Array) -> None:
    """Run the kernels that otherwise only a large dense array would reach."""
    n, d = array.shape
    WorkingCopy.of(_Compiled(array))
    for dtype in _FLOATS:
        narrow_gram(array, np.zeros(n), np.zeros(d), np.ones(n), dtype)
        for stored in array, array.astype(np.int16):
            if stored.itemsize <= np.dtype(dtype).itemsize:
                x, y = np.ones(d, dtype), np.ones(n, dtype)
                normal_by_strips(np.asfortranarray(stored), x, y, y.copy())
    factor = np.eye(blas._LARGE_FACTOR, dtype=array.dtype, order="F")
    for transposed in False, True:
        blas.back_substitute(factor, factor[:2], transposed=transposed)
    double_double.scale(double_double.widen(np.ones((d, n))), 2.0)
    for length in 2 ** np.arange(22):
        fwht(np.ones(length, array.dtype))


def _run_sparse_solves(A: Any) -> None:
    """Solve a problem on a grid with each kind, along a path, and with error bars."""
    b = np.cos(np.arange(A.shape[0]), dtype=A.dtype)
    adaptive_ihs(A, b, 1e-2, rng=0)
    ridge_path(A, b, np.geomspace(30, 3, 10), rng=0)
    posterior_variance(A, 1.0, A[:9], rng=0)
    posterior_variance(A, 1.0, rng=0)
    for method in _SPARSE_METHODS:
        M = SparseHessianInverse(A, 0.1, method=method, rng=0)
        adaptive_ihs(A, b, 0.1, M=M, rng=0)


def _run_mesh_kinds(order: int, rotations: int) -> None:
    """Build and apply each sparse kind, for a mesh with `order` unknowns at a node."""
    D = _differences(50)
    laplacian = D.T @ D + 1e-6 * sp.eye_array(D.shape[1])
    H = sp.kron(laplacian, np.eye(order) + 1)
    d = H.shape[0]
    bends = np.linspace(0, 1, d)[:, None] ** np.arange(1, rotations + 1)
    for stored in _each_storage(H):
        for method in _SPARSE_METHODS:
            if order == 1 or method != "approximate_cholesky":
                _apply(preconditioner(stored, method=method, rng=0))
        if rotations:
            _apply(preconditioner(stored, method="multigrid", near_null=bends, rng=0))


def _run_irregular_graph(rng: np.random.Generator) -> None:
    """Run what a random graph needs: a search for its nodes, and nested dissection."""
    n = 3000
    edges = sp.random_array((n, n), density=4 / n, random_state=rng)
    laplacian = csgraph.laplacian(edges + edges.T) + sp.eye_array(n)
    if pattern := Pattern.of(sp.csr_array(laplacian)):
        _ = pattern._phases  # which a factorization needs only if it has threads
    shuffled = rng.permutation(2 * n)
    H = sp.kron(laplacian, np.eye(2) + 1, "csr")[shuffled][:, shuffled]
    for stored in _each_storage(H):
        has_narrow_band(stored.indptr, stored.indices)
        preconditioner(stored, method="incomplete_cholesky", rng=0)


def _run_vecchia(rng: np.random.Generator) -> None:
    """Build and apply Vecchia's factor, for a covariance of points on a line."""
    points = rng.random(600)
    covariance = np.exp(-abs(points[:, None] - points)) + 1e-2 * np.eye(len(points))
    for dtype in _FLOATS:
        _apply(preconditioner(covariance.astype(dtype), method="vecchia", rng=0))


def _run_tiles() -> None:
    """Read entries of a kernel matrix from its stored tiles, in either precision."""
    for dtype in _FLOATS:
        budget = np.dtype(dtype).itemsize * 3 * TILE**2  # a triangle of three tiles
        exact, rounded = SymmetricTiles.within(
            budget, lambda *_: np.eye(TILE), 2 * TILE, may_round=True
        )
        (rounded or exact).submatrix(np.arange(2), np.arange(2))


def _apply(M: Any) -> None:
    """Apply a preconditioner and its square root, to one vector and to several."""
    for operator, count in product((M, M.sqrt()), (1, 8)):
        operator.matmat(np.ones((operator.shape[1], count)))
