"""The order in which sweeps visit the nodes, so that two threads can share a sweep.

The nodes of a large matrix are ordered as two halves that share no edge, and then the
separator between them. The second half runs backwards, so both move towards the
separator. That drops little more fill than the plain order. See van der Vorst, "Large
Tridiagonal and Block Tridiagonal Linear Systems on Vector and Parallel Computers",
1987.

*Hubs*, the nodes with very many neighbours, come last of all. An incomplete factor
would otherwise read a hub's whole row once for each of its neighbours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy import uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import Size
from ..._backend.loops.sparse import Compressed
from ..._backend.threads import in_parallel
from ..._types import Array
from ..sparse_cholesky.ordering import Lists, breadth_first, places_in
from .blocks import Blocks, row_starts

# Tuned for speed. See `_plan.tuning`.
#: A matrix with fewer entries is not split. That would add up to a tenth to its steps,
#: and its sweeps are too short for threads.
SPLIT_ENTRIES = 4e6

# An order is poor if over this share of the nodes lie in its separator.
_WIDE_SEPARATOR = 0.15
# Up to this many nodes, no order is poor.
_FEW_NODES = 2000
# A hub has over this many times the mean number of neighbours.
_HUB_LENGTH = 20

_NONE = np.empty(0, np.int32)


class Halves(NamedTuple):
    """The steps at which the second half and the separator begin, and all steps."""

    second: int
    separator: int
    steps: int

    def run(self, task: Callable[[int, int], Any], work: float, turn: int = 1) -> None:
        """Call ``task(first, stop)`` on both halves at once, and on the separator.

        The separator comes last, or first if `turn` is -1. `work` is as in
        `in_parallel`.
        """
        bounds = 0, *self
        for is_separator in (False, True)[::turn]:
            if is_separator:
                task(self.separator, self.steps)
            else:
                in_parallel(lambda at: task(bounds[at.start], bounds[at.stop]), 2, work)


class Order(NamedTuple):
    """The node of each step of a sweep, and the step of each node."""

    nodes: Array
    steps: Array
    halves: Halves
    #: Whether a narrow separator parts the nodes, as in a mesh.
    is_narrow: bool

    @classmethod
    def of(cls, A: Blocks, banded: Array | None) -> Self:
        """Follow the `banded_order` of A, in two halves if A is large and narrow."""
        n, lengths = A.rows, np.diff(A.indptr)
        nodes, hubs = np.arange(n, dtype=np.int32) if banded is None else banded, _NONE
        if lengths.max() > (longest := _HUB_LENGTH * len(A.indices) / n):
            is_hub = lengths[nodes] > longest
            nodes, hubs = nodes[~is_hub], nodes[is_hub]
        middle = len(nodes) // 2
        first, later = nodes[:middle], nodes[middle:][::-1].copy()
        is_first = np.zeros(n, np.int32)
        is_first[first] = 1
        is_coupled = _largest_nearby(*A.arrays[:2], later, is_first) > 0
        width = int(is_coupled.sum()) + len(hubs)
        is_narrow = width <= 2 * _WIDE_SEPARATOR * n
        if is_narrow and len(A.data) >= SPLIT_ENTRIES:
            if banded is not None:
                first = _by_last_neighbour(A, first, places_in(banded))
            parts = [first, later[~is_coupled], later[is_coupled]]
            halves = Halves(middle, n - width, n)
        else:  # backwards, as in reverse Cuthill-McKee
            parts, halves = [nodes if banded is None else nodes[::-1]], Halves(n, n, n)
        nodes = np.concatenate([*parts, hubs])
        return cls(frozen(nodes), frozen(places_in(nodes)), halves, is_narrow)

    def triangle(self, A: Blocks, *, is_lower: bool) -> Blocks:
        """Return room in float32 for a strict triangle of A in this order."""
        lengths, b = np.empty(A.rows, np.int32), A.height
        A.on_threads(_count, self.steps, 1 if is_lower else -1, lengths)
        count = int((indptr := row_starts(lengths))[-1])
        data = np.empty(count * b * b, np.float32)
        return Blocks(indptr, np.empty(count, np.int32), data, b, b)

    def permuted(self, array: Array) -> Array:
        """Put a flat array, with a run of entries for each node, into this order."""
        return array.reshape(len(self.nodes), -1).take(self.nodes, axis=0).ravel()


def has_narrow_band(indptr: Array, indices: Array) -> bool:
    """Say whether a graph's own order gives a narrow separator, judging by a sample."""
    if (n := len(indptr) - 1) <= _FEW_NODES:
        return True
    sample = np.linspace(n // 2, n - 1, 200, dtype=np.int32)
    is_first = (np.arange(n) < n // 2).astype(np.int32)
    is_coupled = _largest_nearby(frozen(indptr), frozen(indices), sample, is_first)
    return bool(is_coupled.mean() / 2 <= _WIDE_SEPARATOR)


def banded_order(A: Blocks) -> Array | None:
    """Return the nodes in breadth-first order, or None if their own order is good."""
    if has_narrow_band(A.indptr, A.indices):
        return None
    graph = sp.csr_array(
        (np.ones(len(A.indices), bool), A.indices, A.indptr), 2 * (A.rows,)
    )
    return breadth_first(Lists.of(graph), np.zeros(A.rows, bool))[1]


def _by_last_neighbour(A: Blocks, nodes: Array, places: Array) -> Array:
    """Sort nodes by the last of their neighbours' `places` in a breadth-first order.

    That order has the nodes sorted by their first neighbours, so it is only good
    backwards, as in reverse Cuthill-McKee. This one is as good forwards. On quadratic
    elements it saves a third of the steps.
    """
    lasts = _largest_nearby(*A.arrays[:2], nodes.copy(), places)
    return nodes[lasts.argsort(kind="stable")]


@strict_kernel
def _largest_nearby(indptr: Array, indices: Array, nodes: Array, keys: Array) -> Array:
    """For each of some nodes, return the largest of its neighbours' `keys`, or 0."""
    out = np.empty(len(nodes), np.int32)
    for k in range(len(nodes)):
        found = 0
        for e in range(uintp(indptr[nodes[k]]), uintp(indptr[nodes[k] + 1])):
            found = max(found, keys[uintp(indices[e])])
        out[k] = found
    return out


@strict_kernel
def _count(
    A: Compressed, _: Size, first: int, stop: int, steps: Array, sign: int, out: Array
) -> None:
    """For each step, count the node's earlier neighbours, or its later ones."""
    indptr, indices, _values = A
    for i in range(first, stop):
        own, count = steps[i], 0
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            count += sign * (own - steps[uintp(indices[e])]) > 0
        out[own] = count
