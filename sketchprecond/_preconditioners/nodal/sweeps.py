"""`Sweeps`: a forward and a backward triangular solve, each on two threads.

Symmetric Gauss-Seidel and incomplete Cholesky both approximate a block matrix A by
W⁻¹(I + L)(I + L)ᵀW⁻ᵀ, for a block diagonal W and a strictly lower triangular L. They
differ only in the values. L is stored in float32, and all vectors in float64.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import uintp

from ..._backend.jit import frozen, inlined, strict_kernel
from ..._backend.loops.small_blocks import Size, add_product, clear, move, order_of
from ..._backend.loops.sparse import Compressed
from ..._types import Array
from .blocks import Blocks
from .nodes import ABSENT
from .order import Halves, Order

# Tuned for speed. See `_plan.tuning`.
#: In deciding on threads, a cycle's work counts at this share. Between SciPy's steps
#: the threads of OpenBLAS keep spinning, and a short sweep gains nothing beside them.
THREADED_SHARE = 0.25

#: The unknown at each place of each node, in the order of the sweep, and each node's W.
Scaling = tuple[Array, Array]

_ONE, _TWO = uintp(1), uintp(2)


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The triangle L and the scaling W, with the nodes in the order of the sweep."""

    lower: Blocks
    #: The unknowns of the nodes, flat. See `Nodes`.
    unknowns: Array
    roots: Array
    halves: Halves

    @classmethod
    def gauss_seidel(
        cls, A: Blocks, unknowns: Array, roots: Array, order: Order
    ) -> Self:
        """Return the sweeps of symmetric Gauss-Seidel, given the `diagonal_roots`."""
        lower = order.triangle(A, is_lower=True)
        A.on_threads(_gather_lower, order.nodes, order.steps, frozen(roots), lower[:3])
        return cls(lower, order.permuted(unknowns), order.permuted(roots), order.halves)

    @property
    def entries(self) -> int:
        """The stored entries of L and W."""
        return len(self.lower.data) + len(self.roots)

    @property
    def _work(self) -> float:
        return THREADED_SHARE * self.entries

    @cached_property
    def _operands(self) -> tuple[Compressed, Size, Scaling]:
        scaling = frozen(self.unknowns), frozen(self.roots)
        return self.lower.arrays, self.lower.size, scaling

    def forward(self, g: Array, u: Array, residual: Array) -> None:
        """Set u = (I + L)⁻¹Wg. Set `residual` to -Lᵀu, unless it is empty."""
        operands, g = self._operands, frozen(g)
        self.halves.run(
            lambda *steps: _forward(*operands, *steps, g, u, residual), self._work
        )

    def backward(self, u: Array, correction: Array, x: Array) -> None:
        """Set x = Wᵀ(I + L)⁻ᵀ(u - Le) for the `correction` e, which may be empty.

        This overwrites u.
        """
        operands, e = self._operands, frozen(correction)
        self.halves.run(
            lambda *steps: _backward(*operands, *steps, u, e, x), self._work, -1
        )

    def random_vector(self, rng: np.random.Generator) -> Array:
        """Return a random g that `forward` turns into standard normal numbers."""
        n, b, is_present = self.lower.rows, self.lower.height, self.unknowns != ABSENT
        u = rng.standard_normal(n * b)
        scaled = (u + self.lower.to_scipy(n) @ u).reshape(n, b, 1)
        by_node = np.linalg.solve(self.roots.reshape(n, b, b), scaled).ravel()
        return np.bincount(self.unknowns[is_present], by_node[is_present])

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle."""
        return {
            "lower": tuple(self.lower),
            "unknowns": self.unknowns,
            "roots": self.roots,
            "halves": tuple(self.halves),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        lower, halves = Blocks(*state["lower"]), Halves(*state["halves"])
        return cls(lower, state["unknowns"], state["roots"], halves)


@strict_kernel
def _gather_lower(
    A: Compressed,
    size: Size,
    first: int,
    stop: int,
    nodes: Array,
    steps: Array,
    W: Array,
    out: Compressed,
) -> None:
    """Write rows of the strict lower triangle of WAWᵀ, in the order of the sweep."""
    (indptr, indices, data), (starts, columns, values), b = A, out, order_of(size)
    earlier, bb, cube = np.empty(len(nodes) + 1, np.int32), b * b, (b, b, b)
    half, whole = np.zeros(bb), np.zeros(bb)
    for step in range(first, stop):
        i, count = nodes[step], 0
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            earlier[uintp(count)] = e
            count += steps[uintp(indices[e])] < step
        # The sweep waits least if the latest neighbour comes last.
        is_reversed = step > 0 and nodes[step - 1] > i
        for k in range(count):
            entry = earlier[uintp(count - 1 - k if is_reversed else k)]
            at, j = starts[step] + k, indices[uintp(entry)]
            columns[uintp(at)], block = steps[uintp(j)], (data, entry * bb, b, 1)
            add_product(half, 0, 1.0, (W, i * bb, b, 1), block, cube)
            add_product(whole, 0, 1.0, (half, 0, b, 1), (W, j * bb, 1, b), cube)
            move(values, at * bb, whole, 0, bb)
            clear(half, 0, bb)


@inlined
def _less_product(
    total: float, L: Compressed, b: int, i: int, r: int, x: Array
) -> float:
    """Return `total` less the product of x with row r of the blocks in row i of L."""
    indptr, indices, data = L
    if b == 1:
        at, end, other = uintp(indptr[uintp(i)]), uintp(indptr[uintp(i + 1)]), 0.0
        while at + _ONE < end:
            other -= data[at] * x[uintp(indices[at])]
            total -= data[at + _ONE] * x[uintp(indices[at + _ONE])]
            at += _TWO
        if at < end:
            total -= data[at] * x[uintp(indices[at])]
        return total + other
    for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
        row, j = (e * b + r) * b, indices[uintp(e)] * b
        term = data[uintp(row)] * x[uintp(j)]
        for c in range(1, b):
            term += data[uintp(row + c)] * x[uintp(j + c)]
        total -= term
    return total


@inlined
def _scatter(out: Array, L: Compressed, b: int, i: int, u: Array) -> None:
    """Subtract from `out` the transpose of row i of L, times node i's part of u."""
    indptr, indices, data = L
    if b == 1:
        value = u[uintp(i)]
        for at in range(uintp(indptr[uintp(i)]), uintp(indptr[uintp(i + 1)])):
            out[uintp(indices[at])] -= data[at] * value
        return
    for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
        block, j = (data, e * b * b, 1, b), indices[uintp(e)]
        add_product(out, j * b, -1.0, block, (u, i * b, 1, 1), (b, b, 1))


@strict_kernel
def _forward(
    L: Compressed,
    size: Size,
    scaling: Scaling,
    first: int,
    stop: int,
    g: Array,
    u: Array,
    residual: Array,
) -> None:
    (unknowns, W), b = scaling, order_of(size)
    for i in range(first, stop):
        for r in range(b):
            total = 0.0
            for c in range(r + 1):
                unknown = unknowns[uintp(i * b + c)]
                if unknown != ABSENT:
                    total += W[uintp((i * b + r) * b + c)] * g[uintp(unknown)]
            u[uintp(i * b + r)] = _less_product(total, L, b, i, r, u)
        if len(residual):
            clear(residual, i * b, b)
            _scatter(residual, L, b, i, u)


@strict_kernel
def _backward(
    L: Compressed,
    size: Size,
    scaling: Scaling,
    first: int,
    stop: int,
    u: Array,
    correction: Array,
    x: Array,
) -> None:
    (unknowns, W), b = scaling, order_of(size)
    for i in range(stop - 1, first - 1, -1):
        for r in range(b if len(correction) else 0):
            u[uintp(i * b + r)] += _less_product(0.0, L, b, i, r, correction)
        _scatter(u, L, b, i, u)
        for c in range(b):
            total = 0.0
            for r in range(c, b):
                total += W[uintp((i * b + r) * b + c)] * u[uintp(i * b + r)]
            unknown = unknowns[uintp(i * b + c)]
            if unknown != ABSENT:
                x[uintp(unknown)] = total
