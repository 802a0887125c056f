"""The smoothed prolongator P of one level, and the coarse matrix PᵀAP.

The *tentative* prolongator cuts the near-null vectors B into one piece for each
aggregate, and orthonormalises the pieces. One step of damped block Jacobi then smooths
it. A weak edge adds no entry to P: its term goes to the node's own aggregate, which
keeps the smoothed B in the range of P.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy import uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import (
    Size,
    add_product,
    clear,
    move,
    order_of,
    size_of,
)
from ..._backend.loops.sparse import Compressed
from ..._types import Array
from ..nodal.blocks import Blocks, RowFiller, row_starts
from .aggregation import ALONE

# The most aggregates that a node interpolates from. It keeps the row of a hub short.
_LONGEST_ROW = 16
# On an aggregate, a vector with at most this share of its squared norm outside the span
# of the earlier ones is dropped.
_DEPENDENT = 1e-10


def orthonormalisers(B: Array, masses: Array, aggregates: Array) -> tuple[Array, Array]:
    """Return W and R for each aggregate, such that BWᵀ is orthonormal and BWᵀR = B.

    R is the aggregate's part of the coarse near-null vectors. The inner product weighs
    each unknown by its entry of `masses`.
    """
    count, (_, b, k) = int(aggregates.max()) + 1, B.shape
    grams = np.zeros(count * k * k)
    flat = frozen(B.ravel())
    _add_grams(size_of(b), size_of(k), flat, frozen(masses), aggregates, grams)
    steps = np.arange(count + 1, dtype=np.int32)
    W = Blocks(steps, steps[:-1], grams, k, k).diagonal_roots(_DEPENDENT)[0]
    return W, W.reshape(-1, k, k) @ grams.reshape(-1, k, k)


def smoothed_prolongator(
    A: Blocks,
    roots: Array,
    weight: float,
    graph: tuple[Array, Array],
    B: Array,
    orthonormalising: Array,
) -> Blocks:
    """Return (I - weight D⁻¹A) times the tentative prolongator.

    `roots` are the `diagonal_roots` of A, and `orthonormalising` is the W of
    `orthonormalisers`. `graph` has the mask of strong edges, and the aggregates.
    """
    k = B.shape[2]
    vectors = frozen(roots), frozen(B.ravel()), frozen(orthonormalising)
    graph = frozen(graph[0]), frozen(graph[1])
    fill = partial(_smooth, A.arrays, A.size, size_of(k), weight, graph, vectors)
    shape = A.rows, A.height, k
    P = Blocks.by_rows(lambda _: fill, shape, _LONGEST_ROW, len(A.data))
    assert P is not None
    return P


def galerkin_product(A: Blocks, P: Blocks, count: int, limit: float) -> Blocks | None:
    """Return PᵀAP for `count` aggregates, or None if it has over `limit` blocks.

    Each row of PᵀA is formed and used at once, so neither it nor AP is stored.
    """
    positions = np.arange(len(P.indices), dtype=np.int32)
    columns = sp.csr_array((positions, P.indices, P.indptr), (P.rows, count)).tocsc()
    transposed = tuple(
        frozen(each.astype(np.int32, copy=False))
        for each in (columns.indptr, columns.indices, columns.data)
    )
    b, k = P.height, P.width

    def filler(_: slice) -> RowFiller:
        fine, coarse = _accumulator(A.rows, k * b), _accumulator(count, k * k)
        sizes = A.size, size_of(k)
        return partial(_galerkin, A.arrays, P.arrays, transposed, *sizes, fine, coarse)

    return Blocks.by_rows(filler, (count, k, k), count, 4 * len(A.data), limit)


def for_sweeps(P: Blocks, roots: Array, order: Array) -> Blocks:
    """Return W⁻ᵀP in float32 with its rows in `order`, where `roots` holds the W."""
    indptr = row_starts(np.diff(P.indptr)[order])
    out = indptr, np.empty_like(P.indices), np.empty(len(P.data), np.float32)
    P.on_threads(_rescale, size_of(P.width), frozen(roots), frozen(order), out)
    return Blocks(*out, P.height, P.width)


def _accumulator(length: int, block: int) -> Compressed:
    """Return room for a sparse row: a list of its columns, a mask, and dense values."""
    return (
        np.empty(length + 1, np.int32),
        np.zeros(length, bool),
        np.zeros(length * block),
    )


@strict_kernel
def _add_grams(
    size: Size, width: Size, B: Array, masses: Array, aggregates: Array, grams: Array
) -> None:
    b, k = order_of(size), order_of(width)
    for i in range(len(aggregates)):
        for r in range(i * b, (i + 1) * b if aggregates[i] != ALONE else 0):
            row, at = (B, r * k, 1, 1), aggregates[i] * k * k
            add_product(grams, at, masses[r], row, row, (k, 1, k))


@strict_kernel
def _smooth(
    A: Compressed,
    size: Size,
    width: Size,
    weight: float,
    graph: tuple[Array, Array],
    vectors: tuple[Array, Array, Array],
    first: int,
    out: Compressed,
) -> int:
    """Fill rows of the smoothed prolongator. See `RowFiller`."""
    (indptr, indices, data), b, k = A, order_of(size), order_of(width)
    (is_strong, aggregates), (W, B, Z), (ends, columns, values) = graph, vectors, out
    bk, end = b * k, 0
    # `slots` has the position of each aggregate in the row, and its last entry is for
    # `ALONE`. Position 0 is the node's own aggregate.
    slots, sums = np.zeros(len(Z) // (k * k) + 1, np.uint8), np.zeros(_LONGEST_ROW * bk)
    half, whole = np.zeros(bk), np.zeros(bk)
    for row in range(len(ends)):
        i, start = first + row, end
        if start + _LONGEST_ROW > len(columns):
            return row
        own = aggregates[uintp(i)]
        if own != ALONE:
            columns[uintp(start)], end = own, end + 1
            edges = range(indptr[uintp(i)], indptr[uintp(i + 1)])
            for e in edges:
                other = aggregates[uintp(indices[uintp(e)])]
                is_new = (other != own) & (other != ALONE) & (slots[other] == 0)
                if is_strong[uintp(e)] & is_new & (end - start < _LONGEST_ROW):
                    columns[uintp(end)], slots[other], end = other, end - start, end + 1
            for e in edges:
                j = indices[uintp(e)]
                at, block = slots[aggregates[uintp(j)]] * bk, (data, e * b * b, b, 1)
                add_product(sums, at, 1.0, block, (B, j * bk, k, 1), (b, b, k))
        for at in range(start, end):
            other, total = columns[uintp(at)], (sums, (at - start) * bk, k, 1)
            for c in range(bk):
                whole[c] = B[uintp(i * bk + c)] if at == start else 0.0
            add_product(half, 0, 1.0, (W, i * b * b, b, 1), total, (b, b, k))
            add_product(
                whole, 0, -weight, (W, i * b * b, 1, b), (half, 0, k, 1), (b, b, k)
            )
            clear(values, at * bk, bk)
            basis = Z, other * k * k, 1, k
            add_product(values, at * bk, 1.0, (whole, 0, k, 1), basis, (b, k, k))
            clear(half, 0, bk)
            clear(sums, (at - start) * bk, bk)
            slots[other] = 0
        ends[row] = end
    return len(ends)


@strict_kernel
def _galerkin(
    A: Compressed,
    P: Compressed,
    transposed: Compressed,
    size: Size,
    width: Size,
    fine: Compressed,
    coarse: Compressed,
    first: int,
    out: Compressed,
) -> int:
    """Fill rows of PᵀAP. See `RowFiller`.

    `transposed` lists, for each column of P, its rows and the positions of its blocks.
    `fine` and `coarse` accumulate a row of PᵀA and of the result.
    """
    (indptr, indices, data), (p_starts, p_columns, p_data) = A, P
    (t_starts, t_rows, t_positions), b, k = transposed, order_of(size), order_of(width)
    (nodes, has_node, left), (targets, has_target, sums) = fine, coarse
    (ends, columns, values), end, bk = out, 0, b * k
    for row in range(len(ends)):
        if end + len(has_target) > len(columns):
            return row
        found = count = 0
        for t in range(t_starts[first + row], t_starts[first + row + 1]):
            i, turned = t_rows[uintp(t)], (p_data, t_positions[uintp(t)] * bk, 1, k)
            for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
                nodes[uintp(found)] = j = indices[uintp(e)]
                found += not has_node[uintp(j)]  # a branch here would be mispredicted
                has_node[uintp(j)] = True
                add_product(
                    left, j * bk, 1.0, turned, (data, e * b * b, b, 1), (k, b, b)
                )
        for t in range(found):
            j = nodes[uintp(t)]
            for e in range(p_starts[uintp(j)], p_starts[uintp(j + 1)]):
                targets[uintp(count)] = other = p_columns[uintp(e)]
                count += not has_target[uintp(other)]
                has_target[uintp(other)] = True
                factors = (left, j * bk, b, 1), (p_data, e * bk, k, 1)
                add_product(sums, other * k * k, 1.0, factors[0], factors[1], (k, b, k))
            has_node[uintp(j)] = False
            clear(left, j * bk, bk)
        for t in range(count):
            columns[uintp(end)] = other = targets[uintp(t)]
            move(values, end * k * k, sums, other * k * k, k * k)
            has_target[uintp(other)], end = False, end + 1
        ends[row] = end
    return len(ends)


@strict_kernel
def _rescale(
    P: Compressed,
    size: Size,
    first: int,
    stop: int,
    width: Size,
    W: Array,
    order: Array,
    out: Compressed,
) -> None:
    (indptr, indices, data), b, k = P, order_of(size), order_of(width)
    (starts, columns, values), solved = out, np.empty(b)
    for step in range(first, stop):
        i = order[step]
        for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
            at = starts[step] + e - indptr[uintp(i)]
            columns[uintp(at)] = indices[uintp(e)]
            for v in range(k):
                for r in range(b - 1, -1, -1):
                    total = data[uintp((e * b + r) * k + v)]
                    for s in range(r + 1, b):
                        total -= W[uintp((i * b + s) * b + r)] * solved[s]
                    solved[r] = total / W[uintp((i * b + r) * b + r)]
                    values[uintp((at * b + r) * k + v)] = solved[r]
