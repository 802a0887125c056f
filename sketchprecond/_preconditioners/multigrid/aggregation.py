"""Which couplings are strong, and the aggregates of nodes that follow from them.

The near-null vectors B of H turn it into a graph Laplacian, whose edge between the
nodes i and j weighs -tr(BᵢᵀHᵢⱼBⱼ). An edge is *strong* for a node if it is not far
lighter than that node's heaviest edge. The measure does not depend on the units of the
unknowns, and a positive coupling, as across an anisotropy, is never strong.
"""

import numpy as np
from numpy import uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import Size, order_of, size_of
from ..._backend.loops.sparse import Compressed
from ..._types import Array
from ..nodal.blocks import Blocks

# Tuned for speed. See `_plan.tuning`.
#: Nodes are graded by stiffness, in steps of about this factor. Within a grade they
#: keep their order, which gives more regular aggregates.
STIFFNESS_STEP = 30.0

# About this many nodes show whether the stiffness varies.
_SAMPLES = 500

#: The aggregate of a node with no strong edge. The sweeps alone remove its error.
ALONE = -1


def strong_edges(A: Blocks, B: Array, threshold: float) -> Array:
    """Return a mask of the blocks of A with at least `threshold` of the row's weight.

    B has the shape (node, place, vector).
    """
    is_strong = np.empty(len(A.indices), bool)
    A.on_threads(_mark, size_of(B.shape[2]), frozen(B.ravel()), threshold, is_strong)
    return is_strong


def stiffest_first(B: Array, roots: Array, banded: Array | None) -> Array:
    """Return the `banded_order` of the nodes, with far stiffer nodes moved ahead.

    A soft node between two stiff regions has strong edges to both. If it came first, it
    would tie them into one aggregate, though they move almost independently.
    """
    n, b, _ = B.shape
    nodes = np.arange(n, dtype=np.int32) if banded is None else banded
    inverse_scales = roots.reshape(n, b * b)[:, :: b + 1]

    def log_stiffness(some: slice) -> Array:
        scaled = B[some] / inverse_scales[some, :, None]
        return np.log(np.einsum("nbk,nbk->n", scaled, scaled) + np.finfo(float).tiny)

    sample = np.sort(log_stiffness(slice(None, None, n // _SAMPLES | 1)))
    typical, step = sample[len(sample) // 2], np.log1p(STIFFNESS_STEP)
    if sample[-1] - sample[len(sample) // 50] < step:
        return nodes
    grades = np.rint((typical - log_stiffness(slice(None))) / step).astype(np.int16)
    return nodes[np.argsort(grades[nodes], kind="stable")]


def aggregate(A: Blocks, is_strong: Array, order: Array) -> Array:
    """Return the aggregate of each node, visiting the nodes in `order`.

    A node whose strong neighbours are all free makes an aggregate with them. Each other
    node then joins a strong neighbour's aggregate.
    """
    return _aggregate(*A.arrays[:2], frozen(is_strong), frozen(order))


@strict_kernel
def _mark(
    A: Compressed,
    size: Size,
    first: int,
    stop: int,
    width: Size,
    B: Array,
    threshold: float,
    is_strong: Array,
) -> None:
    (indptr, indices, data), b, k = A, order_of(size), order_of(width)
    weights = np.empty(len(indptr))
    for i in range(first, stop):
        begin, end, heaviest = indptr[uintp(i)], indptr[uintp(i + 1)], 0.0
        for e in range(begin, end):
            j, weight = indices[uintp(e)], 0.0
            for r in range(b):
                for c in range(b):
                    overlap = 0.0
                    for v in range(k):
                        own = B[uintp((i * b + r) * k + v)]
                        overlap += own * B[uintp((j * b + c) * k + v)]
                    weight -= overlap * data[uintp((e * b + r) * b + c)]
            weights[uintp(e - begin)] = weight = weight if j != i else -np.inf
            heaviest = max(heaviest, weight)
        for e in range(begin, end):
            is_strong[uintp(e)] = weights[uintp(e - begin)] > threshold * heaviest


@strict_kernel
def _aggregate(indptr: Array, indices: Array, is_strong: Array, order: Array) -> Array:
    first, count = np.full(len(order), ALONE, np.int32), 0
    for i in order:
        if first[uintp(i)] != ALONE:
            continue
        edges, neighbours = range(uintp(indptr[i]), uintp(indptr[i + 1])), 0
        for e in edges:
            if is_strong[e]:
                neighbours += 1
                if first[uintp(indices[e])] != ALONE:
                    neighbours = 0
                    break
        if neighbours:
            for e in edges:
                if is_strong[e]:
                    first[uintp(indices[e])] = count
            first[uintp(i)], count = count, count + 1
    # Join the aggregate with the most strong edges to the node, as it first stood.
    final, votes = first.copy(), np.zeros(count + 1, np.int32)
    for i in range(len(order)):
        if first[i] != ALONE:
            continue
        edges, most = range(uintp(indptr[i]), uintp(indptr[i + 1])), 0
        for e in edges:
            other = first[uintp(indices[e])]
            if is_strong[e] and other != ALONE:
                votes[uintp(other)] += 1
                if votes[uintp(other)] > most:
                    most, final[i] = votes[uintp(other)], other
        for e in edges:
            votes[first[uintp(indices[e])]] = 0
    return final
