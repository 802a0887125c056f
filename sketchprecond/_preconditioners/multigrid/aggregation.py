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

#: The aggregate of a node with no strong edge. The sweeps alone remove its error.
ALONE = -1


def strong_edges(A: Blocks, B: Array, threshold: float) -> Array:
    """Return a mask of the blocks of A with at least `threshold` of the row's weight.

    B has the shape (node, place, vector).
    """
    is_strong = np.empty(len(A.indices), bool)
    A.on_threads(_mark, size_of(B.shape[2]), frozen(B.ravel()), threshold, is_strong)
    return is_strong


def aggregate(A: Blocks, is_strong: Array, order: Array | None) -> Array:
    """Return the aggregate of each node, visiting the nodes in `order` if one is given.

    A node whose strong neighbours are all free makes an aggregate with them. Each other
    node then joins a strong neighbour's aggregate.
    """
    order = np.arange(A.rows, dtype=np.int32) if order is None else order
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
