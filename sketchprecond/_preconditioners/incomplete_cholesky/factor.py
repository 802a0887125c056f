"""The incomplete Cholesky factor that keeps the pattern of H's blocks.

See Meijerink and van der Vorst, "An Iterative Solution Method for Linear Systems of
Which the Coefficient Matrix is a Symmetric M-Matrix", 1977.

For diffusion, a *relaxed* factor moves most of the dropped fill to the diagonal, so
that it is nearly exact on constants. That halves the steps. See Axelsson and Lindskog,
"On the Eigenvalue Distribution of a Class of Preconditioning Methods", 1986.

If a pivot fails, or the triangular solves blow up, the factorization starts again on H
plus a multiple of its block diagonal. A large enough multiple makes H diagonally
dominant, so this always ends. See Manteuffel, "An Incomplete Factorization Technique
for Positive Definite Linear Systems", 1980.
"""

from threading import Event
from typing import NamedTuple

import numpy as np
from numpy import int32, uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import (
    Size,
    add_product,
    clear,
    invert_cholesky,
    move,
    order_of,
)
from ..._backend.loops.sparse import Compressed, count_indices
from ..._types import Array
from ..nodal.blocks import Blocks, row_starts
from ..nodal.order import Order
from ..nodal.sweeps import Sweeps

# A pivot is zero if it is within this share of its diagonal entry, which replaces it.
# A pivot below that fails.
_ZERO_PIVOT = 1e-6
# The kernel returns after about this many operations, so that Ctrl-C is heard.
_STINT = 1 << 27
_FAILED = -1


class Upper(NamedTuple):
    """The factor of SASᵀ, as its strict upper triangle and its inverted pivots.

    S holds the `diagonal_roots` of A. All are in the order of the sweep.
    """

    triangle: Blocks
    roots: Array

    def sweeps(self, unknowns: Array, scaling: Array, order: Order) -> Sweeps:
        """Return the sweeps that apply the factor. `scaling` is S."""
        U = self.triangle
        indptr = row_starts(count_indices(frozen(U.indices), U.rows))
        lower = U._replace(
            indptr=indptr, indices=np.empty_like(U.indices), data=np.empty_like(U.data)
        )
        _transpose(
            U.arrays, U.size, order.nodes, frozen(scaling), self.roots, lower[:3]
        )
        return Sweeps(lower, order.permuted(unknowns), self.roots, order.halves)


def incomplete_factor(
    A: Blocks, scaling: Array, order: Order, *, shift: float, relaxation: float
) -> Upper | None:
    """Factor A, with the share `shift` added to its diagonal. Return None on failure.

    `scaling` holds the `diagonal_roots` of A. The share `relaxation` of the dropped
    fill moves to the diagonal, which needs scalar blocks.
    """
    found = Upper(order.triangle(A, is_lower=False), np.empty_like(scaling))
    given, has_failed = (A.arrays, A.size, order[:2], frozen(scaling)), Event()
    # In the scaled variables, a constant is the root of the diagonal.
    constant = scaling.min() / order.permuted(scaling) if relaxation else np.empty(0)
    settings, out = (shift, relaxation, frozen(constant)), found.triangle[:3]
    progress = found.triangle.indptr.copy(), np.empty(len(constant))

    def run(first: int, stop: int) -> None:
        try:
            while _FAILED < first < stop and not has_failed.is_set():
                first = _factor(
                    *given, settings, first, stop, progress, out, found.roots
                )
        finally:
            if first != stop:  # stop the other half, also after Ctrl-C
                has_failed.set()

    order.halves.run(run, 4 * len(A.data))
    return None if has_failed.is_set() else found


@strict_kernel
def _factor(
    A: Compressed,
    size: Size,
    order: tuple[Array, Array],
    S: Array,
    settings: tuple[float, float, Array],
    first: int,
    stop: int,
    progress: tuple[Array, Array],
    out: Compressed,
    W: Array,
) -> int:
    """Compute rows of `Upper` by Crout's method. Return the next row, or `_FAILED`.

    Row i starts as that of SASᵀ, and loses UₖᵢᵀUₖⱼ for each earlier neighbour k. It is
    then multiplied by Wᵢ, the inverse Cholesky factor of its pivot.

    `progress` has the first entry of each row of U that no later row has used yet. With
    relaxation it also has the product of each row, pivot included, with `constant`.
    """
    (indptr, indices, data), (nodes, steps), b = A, order, order_of(size)
    (starts, columns, U), (shift, relaxation, constant) = out, settings
    (unused, sums), n, bb, cube, operations = progress, len(nodes), b * b, (b, b, b), 0
    # `owner` is i on the pattern of row i.
    row, owner = np.zeros(n * bb, np.float32), np.full(n, -1, np.int32)
    earlier, later = np.empty(n + 1, np.int32), np.empty(n + 1, np.int32)
    targets = np.empty(n + 1, np.int32)
    pivot, half, ones = np.zeros(bb), np.zeros(bb), np.ones(b)
    for i in range(first, stop):
        if operations > _STINT:
            return i
        node, before, after, row_sum = nodes[i], 0, 0, 0.0
        for e in range(uintp(indptr[node]), uintp(indptr[node + 1])):
            j = steps[uintp(indices[e])]
            earlier[uintp(before)], targets[uintp(after)], later[uintp(after)] = j, j, e
            before, after = before + (j < i), after + (j > i)
            row_sum += data[e]
        clear(row, i * bb, bb)
        owner[i] = i
        for k in range(after):
            j, entry, rank = targets[uintp(k)], later[uintp(k)], int32(0)
            for m in range(uintp(after)):  # this sorts the row with no branch
                rank = int32(rank + (targets[m] < j))
            columns[uintp(starts[i] + rank)], owner[uintp(j)] = j, i
            other = indices[uintp(entry)]
            add_product(
                half, 0, 1.0, (S, node * bb, b, 1), (data, entry * bb, b, 1), cube
            )
            clear(row, j * bb, bb)
            add_product(row, j * bb, 1.0, (half, 0, b, 1), (S, other * bb, 1, b), cube)
            clear(half, 0, bb)

        # How much more than A the finished factor gives in this row, on a constant.
        excess = 0.0
        for k in range(before):
            source = uintp(earlier[uintp(k)])
            own, end = unused[source], starts[source + uintp(1)]
            unused[source], operations = own + 1, operations + (end - own) * bb
            if b == 1:  # to update entries that are then ignored costs less than a test
                factor = U[uintp(own)]
                for f in range(uintp(own), uintp(end)):
                    row[uintp(columns[f])] -= factor * U[f]
                if relaxation:
                    excess += factor * sums[source]
                continue
            for entry in range(own, end):
                j = columns[uintp(entry)]
                if owner[uintp(j)] == i:
                    left, right = (U, own * bb, 1, b), (U, entry * bb, b, 1)
                    add_product(row, j * bb, -1.0, left, right, cube)

        move(pivot, 0, row, i * bb, bb)
        for r in range(b):
            pivot[r * b + r] += 1 + shift
        beyond = 0.0
        if relaxation:
            for f in range(uintp(starts[i]), uintp(starts[i + 1])):
                beyond += row[uintp(columns[f])] * constant[uintp(columns[f])]
            excess = (excess + beyond) / constant[i] + pivot[0] - row_sum * S[node] ** 2
            pivot[0] -= relaxation * excess
        if not invert_cholesky(pivot, b, ones, _ZERO_PIVOT) > -_ZERO_PIVOT:
            return _FAILED
        if relaxation:
            sums[i] = constant[i] / pivot[0] + pivot[0] * beyond
        for entry in range(starts[i], starts[i + 1]):
            j = columns[uintp(entry)]
            add_product(half, 0, 1.0, (pivot, 0, b, 1), (row, j * bb, b, 1), cube)
            move(U, entry * bb, half, 0, bb)
        move(W, i * bb, pivot, 0, bb)
    return stop


@strict_kernel
def _transpose(
    U: Compressed, size: Size, nodes: Array, S: Array, W: Array, out: Compressed
) -> None:
    """Write Lᵢₖ = WᵢUₖᵢᵀ into `out`, and multiply each W by its node's S."""
    (indptr, indices, data), (starts, columns, values), b = U, out, order_of(size)
    ends, block, bb, cube = starts.copy(), np.zeros(b * b), b * b, (b, b, b)
    for k in range(len(nodes)):
        for e in range(indptr[k], indptr[k + 1]):
            i = indices[uintp(e)]
            at = ends[uintp(i)]
            ends[uintp(i)], columns[uintp(at)] = at + 1, k
            add_product(block, 0, 1.0, (W, i * bb, b, 1), (data, e * bb, 1, b), cube)
            move(values, at * bb, block, 0, bb)
        add_product(block, 0, 1.0, (W, k * bb, b, 1), (S, nodes[k] * bb, b, 1), cube)
        move(W, k * bb, block, 0, bb)
