"""Sparse matrices with structure, small enough for a dense reference."""

import numpy as np
import scipy.sparse as sp


def one_hot(*factors):
    rows = np.arange(len(factors[0]))
    blocks = [sp.csr_array((np.ones(len(rows)), (rows, codes))) for codes in factors]
    return sp.hstack(blocks, "csr")


def panel(workers=1200, reach=2, *, dated=False, seed=0):
    """Workers who seldom move between firms on a ring: H has many null vectors."""
    rng, firms = np.random.default_rng(seed), workers // 5
    moves = rng.integers(-reach, reach + 1, (workers, 5))
    moves *= rng.random(moves.shape) < 0.15
    moves[:, 0] = rng.integers(firms, size=workers)
    worker, year = np.indices(moves.shape)
    factors = worker, moves.cumsum(axis=1) % firms, year
    return one_hot(*(factor.ravel() for factor in factors[: 2 + dated]))


def grid(*shape, order=1, spread=0.0):
    """Differences along each axis, with lognormal factors."""
    blocks = []
    for axis, length in enumerate(shape):
        step = sp.csr_array(np.diff(np.eye(length), order, axis=0))
        before, after = (
            int(np.prod(part)) for part in (shape[:axis], shape[axis + 1 :])
        )
        blocks.append(sp.kron(sp.kron(sp.eye_array(before), step), sp.eye_array(after)))
    A = sp.vstack(blocks, "csr")
    A.eliminate_zeros()
    factors = np.random.default_rng(0).lognormal(0, spread, A.shape[0])
    return sp.csr_array(sp.diags_array(factors) @ A)


def words(n=1500, d=6000, length=30):
    """Counts with Zipf's law."""
    odds = 1 / np.arange(1, d + 1)
    drawn = np.random.default_rng(0).choice(d, n * length, p=odds / odds.sum())
    places = np.arange(n).repeat(length), drawn
    return sp.csr_array((np.full(n * length, length**-0.5), places), (n, d))


def shortest_solution(A, b, nu=0.0, L=None, weights=None):
    """Solve by a dense eigendecomposition and refinement; also return [A; νL]."""
    roots = np.ones(A.shape[0]) if weights is None else np.sqrt(weights)
    L = sp.eye_array(A.shape[1]) if L is None else L
    stacked = sp.vstack([sp.diags_array(roots) @ A, nu * L], "csr")
    target = np.concatenate([(roots * b.T).T, np.zeros((L.shape[0], *b.shape[1:]))])
    entries = stacked.toarray() if stacked.nnz > 1e6 else stacked
    gram = sp.csr_array(entries.T.conj() @ entries).toarray()
    values, vectors = np.linalg.eigh(gram)
    is_kept = values > 1e-13 * values[-1]
    root, x = vectors[:, is_kept] / np.sqrt(values[is_kept]), 0
    for residual in [target, None, None]:
        residual = target - stacked @ x if residual is None else residual
        x = x + root @ (root.T.conj() @ (stacked.T.conj() @ residual))
    return x, stacked
