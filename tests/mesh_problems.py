"""Small Hessians of meshes, and checks of a preconditioner on them."""

import pickle
from functools import reduce
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import cg
from threadpoolctl import threadpool_limits

from sketchprecond import preconditioner
from sketchprecond._backend import threads
from tests.routes import ROUTES, set_constants
from tests.sparse_problems import grid


def poisson(*shape):
    """The Laplacian of a grid that is fixed on its boundary."""
    lines = [
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape
    ]
    return sp.csr_array(reduce(sp.kronsum, lines))


def neumann(*shape):
    """The singular Laplacian of a free grid."""
    return sp.csr_array(grid(*shape).T @ grid(*shape))


def magnetic(*shape, spread=0.1):
    """The Laplacian of a grid with a random phase on each edge."""
    H = poisson(*shape)
    upper = sp.triu(H, 1, "csr").astype(complex)
    upper.data *= np.exp(1j * np.random.default_rng(0).normal(0, spread, upper.nnz))
    return sp.csr_array(upper + upper.conj().T + sp.diags_array(H.diagonal()))


def solid(*shape, is_clamped=True):
    """Return the stiffness of springs between near points, and the rigid motions.

    The points are those of a perturbed grid. Their unknowns are interleaved.
    """
    axes, cells = len(shape), np.indices(shape).reshape(len(shape), -1).T
    points = cells + np.random.default_rng(0).uniform(-0.1, 0.1, cells.shape)
    bands = [sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    near = sp.triu(reduce(lambda a, b: sp.kron(a, b, "csr"), bands), 1, "coo")
    ends = np.column_stack([near.row, near.col])
    along = points[near.row] - points[near.col]
    columns = (axes * ends[:, :, None] + np.arange(axes)).ravel()
    rows = np.arange(len(ends)).repeat(2 * axes)
    strains = sp.csr_array((np.hstack([along, -along]).ravel(), (rows, columns)))

    motions = [np.tile(axis, len(points)) for axis in np.eye(axes)]
    for a, b in combinations(range(axes), 2):
        rotation = np.zeros_like(points)
        rotation[:, a], rotation[:, b] = -points[:, b], points[:, a]
        motions.append(rotation.ravel())
    free = np.flatnonzero((cells[:, 0] >= is_clamped).repeat(axes))
    return submatrix(strains.T @ strains, free), np.column_stack(motions)[free]


def submatrix(H, unknowns):
    return sp.csr_array(H)[unknowns][:, unknowns]


def rescaled(H, scales):
    return sp.csr_array(sp.diags_array(scales) @ H @ sp.diags_array(scales))


#: Builders of the matrices on which both kinds are compared with explicit ones.
SMALL = {
    "poisson": lambda: poisson(15, 15),
    "float32": lambda: poisson(15, 15).astype(np.float32),
    "tiny": lambda: 1e-150 * poisson(12, 12),
    "huge": lambda: 1e150 * poisson(12, 12),
    "magnetic": lambda: magnetic(12, 12),
    "complex64": lambda: magnetic(12, 12).astype(np.complex64),
    "sheet": lambda: solid(12, 9)[0],
    "solid": lambda: solid(6, 4, 4)[0],
    "roller": lambda: submatrix(solid(6, 4, 4)[0], np.arange(1, 240)),
    "floating": lambda: solid(5, 4, 4, is_clamped=False)[0],
    "neumann": lambda: neumann(15, 15),
    "pieces": lambda: sp.block_diag([neumann(k, 5) for k in range(2, 9)], "csr"),
    "empty rows": lambda: sp.block_diag([poisson(9, 9), sp.csr_array((9, 9))], "csr"),
    "diagonal": lambda: sp.diags_array(np.arange(1.0, 50), format="csr"),
    "order 1": lambda: sp.csr_array([[3.0]]),
}


def cg_steps(H, M):
    """Count the steps that lower the residual by 1e-8, and check that they do."""
    H, steps = H.astype(np.result_type(H.dtype, float)), []
    g = H @ np.random.default_rng(1).standard_normal(H.shape[0])
    x, _ = cg(H, g, M=M, rtol=1e-8, maxiter=500, callback=steps.append)
    assert np.linalg.norm(H @ x - g) < 2e-8 * np.linalg.norm(g)
    return len(steps)


def check_explicitly(H, M):
    """Check that M is one positive definite matrix, by all routes to it."""
    identity = np.eye(H.shape[0])
    explicit = M @ identity
    atol = 1e3 * np.finfo(H.dtype).eps * abs(explicit).max()
    assert_allclose(explicit, explicit.conj().T, atol=atol)
    assert np.linalg.eigvalsh(explicit)[0] > 0
    assert_allclose(M @ (1j * identity), 1j * explicit, atol=atol)
    assert_allclose(M.sqrt() @ (M.sqrt().H @ identity), explicit, atol=atol)
    assert_array_equal(pickle.loads(pickle.dumps(M)) @ identity, explicit)

    root = np.linalg.cholesky(explicit)
    values = np.linalg.eigvalsh(root.conj().T @ (H @ root))
    low, high = M.eigenvalue_bounds(H)
    assert 0.7 * values[0] - 1e-6 < low <= values[0] + 1e-6
    assert values[-1] <= high <= 2.01 * values[-1]


def check_threads_agree(H, method, monkeypatch):
    """Check that two threads, however little the work, give the M of one."""
    g, results = np.random.default_rng(0).standard_normal(H.shape[0]), []
    monkeypatch.setattr(threads, "_MIN_WORK_PER_PART", 10)
    set_constants(monkeypatch, ROUTES["split sweeps"])
    for count in 1, 2:
        with threadpool_limits(count):
            if threads.thread_count() != count:
                pytest.skip("this BLAS has no thread limit to set")
            results.append(preconditioner(H, method=method) @ g)
    assert_allclose(*results, atol=1e-12 * abs(results[0]).max())
