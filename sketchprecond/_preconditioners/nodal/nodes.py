"""Finding the *nodes* of a mesh in H: the few unknowns that belong to one point.

A node of a solid has three displacements. They are coupled to the same other unknowns,
wherever they stand in H. With its unknowns grouped by node, H is a matrix of `Blocks`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy import uint64, uintp

from ..._backend.jit import frozen, strict_helper, strict_kernel
from ..._backend.loops.small_blocks import Size, clear, order_of, size_of
from ..._backend.loops.sparse import Compressed
from ..._backend.threads import in_parallel, thread_count
from ..._types import Array
from .blocks import Blocks, row_starts

#: Marks a place in a node that has no unknown, as where a support fixes one direction.
ABSENT = -1

# The most real or complex unknowns of a node. A shell has six.
_MAX_ORDER = 6
# The number of nodes, or unknowns, on which a guess is tested.
_SAMPLES = 48
# A regular layout is right if H fills this share of its blocks. Neighbouring points of
# a scalar problem fill about half, and a solid with its exact zeros dropped over 0.6.
_LEAST_FILL = 0.6
# Of two layouts, the one with larger blocks wins unless it has less than this share of
# the other's fill.
_SIMILAR_FILL = 0.9


@dataclass(frozen=True, eq=False)
class Nodes:
    """The unknowns of each node, as a row. A column holds like components."""

    unknowns: Array

    @classmethod
    def of(cls, H: sp.csr_array, parts: int = 1) -> Self:
        """Find the nodes of H. If `parts` is 2, H is the real form of a complex one."""
        entries = _arrays(_by_complex_unknown(H) if parts > 1 else H)
        order, is_interleaved = _guess_layout(entries)
        if is_interleaved is None:
            unknowns = _grouped_by_pattern(entries, order)
        elif is_interleaved:
            unknowns = np.arange(H.shape[0] // parts, dtype=np.int32).reshape(-1, order)
        else:
            runs = np.arange(H.shape[0] // parts, dtype=np.int32).reshape(order, -1)
            unknowns = np.ascontiguousarray(runs.T)
        if parts > 1:
            pairs = 2 * unknowns[..., None] + np.arange(2, dtype=np.int32)
            unknowns = np.maximum(pairs, ABSENT).reshape(len(pairs), -1)
        return cls(unknowns)

    @staticmethod
    def likely_order(H: sp.csr_array, parts: int = 1) -> int:
        """Guess the `order` from a sample of H's rows."""
        return max(_guess_layout(_arrays(H))[0], parts)

    @property
    def order(self) -> int:
        """The number of places in a node."""
        return self.unknowns.shape[1]

    @cached_property
    def _places(self) -> Array:
        """For each unknown, its position in the flattened `unknowns`."""
        flat = self.unknowns.ravel()
        places = np.empty(flat.max() + 2, np.int32)
        places[flat] = np.arange(len(flat), dtype=np.int32)
        return places[:-1]

    def blocks(self, H: sp.csr_array) -> Blocks:
        """Return H with a block for each pair of coupled nodes.

        An absent unknown has a row of zeros. With scalar nodes the result shares the
        arrays of H.
        """
        entries, (n, b) = _arrays(H), self.unknowns.shape
        if b == 1:
            return Blocks(*entries, 1, 1)
        layout = frozen(self.unknowns.ravel()), frozen(self._places)

        def run(out: Compressed) -> None:
            in_parallel(
                lambda part: _gather_blocks(
                    entries, size_of(b), part.start, part.stop, layout, out
                ),
                n,
                H.nnz,
                2 * thread_count(),
            )

        lengths = np.empty(n, np.int32)
        run((lengths, np.empty(0, np.int32), np.empty(0)))
        indptr = row_starts(lengths)
        count = int(indptr[-1])
        run(out := (indptr, np.empty(count, np.int32), np.empty(count * b * b)))
        return Blocks(*out, b, b)

    def by_node(self, V: Array) -> Array:
        """Rearrange the rows of V, one for each unknown, as (node, place, column).

        With scalar nodes the result may be a view of V.
        """
        if self.order == 1:
            return np.ascontiguousarray(V)[:, None]
        found = V.take(self.unknowns, axis=0)
        found[np.nonzero(self.unknowns == ABSENT)] = 0
        return found


def _arrays(H: sp.csr_array) -> Compressed:
    """Return the read-only arrays of H, with 32-bit indices."""
    indptr, indices = (a.astype(np.int32, copy=False) for a in (H.indptr, H.indices))
    return frozen(indptr), frozen(indices), frozen(H.data)


def _by_complex_unknown(H: sp.csr_array) -> sp.csr_array:
    """Return the real parts of the complex matrix whose real form is H."""
    rows = H[::2].tocoo()
    real_parts = np.where(rows.col % 2, 0.0, rows.data)
    return sp.csr_array((real_parts, (rows.row, rows.col // 2)), 2 * rows.shape[:1])


def _guess_layout(H: Compressed) -> tuple[int, bool | None]:
    """Return the unknowns of a node, and whether they are consecutive.

    False means that H holds one component after another, and None that no rule holds.
    """
    d, most = len(H[0]) - 1, 0.0
    found: tuple[int, bool | None] = 1, True
    sample = (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    for order in range(2, _MAX_ORDER + 1):
        for is_interleaved in (True, False) if d % order == 0 else ():
            nodes = (sample * (d // order)).astype(np.int64)
            fill = _fill(H, nodes, order, is_interleaved)
            if fill >= max(_LEAST_FILL, _SIMILAR_FILL * most):
                found, most = (order, is_interleaved), max(most, fill)
    if most < _SIMILAR_FILL:
        twins = _count_twins(H, (sample * d).astype(np.int64))
        if 1 < (order := int(np.median(twins))) <= _MAX_ORDER:
            return order, None
    return found


@strict_kernel
def _fill(H: Compressed, sample: Array, order: int, is_interleaved: bool) -> float:
    """Return the share of their blocks that some nodes of a regular layout fill."""
    indptr, indices, _ = H
    n = (len(indptr) - 1) // order
    seen_by, entries, blocks = np.zeros(n, np.uint8), 0, 0
    for turn in range(len(sample)):
        for r in range(order):
            i = sample[turn] * order + r if is_interleaved else sample[turn] + r * n
            for e in range(indptr[i], indptr[i + 1]):
                node = indices[e] // order if is_interleaved else indices[e] % n
                blocks += seen_by[node] != turn + 1
                seen_by[node] = turn + 1
                entries += 1
    return entries / (blocks * order * order + 1e-9)


@strict_helper
def _pattern_hash(H: Compressed, i: int) -> uint64:
    """Return a number that two rows share only if they have the same columns."""
    (indptr, indices, _), total = H, uint64(0)
    for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
        mixed = uint64(indices[e] + 1) * uint64(0x9E3779B97F4A7C15)
        total += (mixed ^ (mixed >> uint64(29))) * mixed
    return total


@strict_kernel
def _count_twins(H: Compressed, sample: Array) -> Array:
    """For some unknowns, count those with the same pattern, themselves included."""
    (indptr, indices, _), counts = H, np.zeros(len(sample), np.int32)
    for turn in range(len(sample)):
        i = sample[turn]
        own = _pattern_hash(H, i)
        for e in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[e])
            if indptr[j + 1] - indptr[j] == indptr[i + 1] - indptr[i]:
                counts[turn] += _pattern_hash(H, j) == own
                if counts[turn] > _MAX_ORDER:
                    break
    return counts


def _grouped_by_pattern(H: Compressed, order: int) -> Array:
    """Group the unknowns with equal patterns, and put like components in one column."""
    d = len(H[0]) - 1
    unknowns, nodes = np.empty((d, order), np.int32), np.full(d, ABSENT, np.int32)
    unknowns = unknowns[: _group(H, unknowns, nodes)].copy()
    _align(H, unknowns, nodes)
    return unknowns


@strict_kernel
def _group(H: Compressed, unknowns: Array, nodes: Array) -> int:
    """Fill in the unknowns of each node, and the node of each unknown. Count nodes."""
    (indptr, indices, _), (d, order), count = H, unknowns.shape, 0
    hashes = np.empty(d, np.uint64)
    for i in range(d):
        hashes[i] = _pattern_hash(H, i)
    for i in range(d):
        if nodes[i] != ABSENT:
            continue
        nodes[i], unknowns[count, 0], filled = count, i, 1
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            if filled < order and nodes[j] == ABSENT and hashes[j] == hashes[i]:
                nodes[j], unknowns[count, filled] = count, j
                filled += 1
        for r in range(filled, order):
            unknowns[count, r] = ABSENT
        count += 1
    return count


@strict_kernel
def _align(H: Compressed, unknowns: Array, nodes: Array) -> None:
    """Permute each node's unknowns so that a column holds like components.

    Like components of neighbours have the most negative couplings. The nodes are
    visited breadth first, and each follows the neighbours that came before it.
    """
    (indptr, indices, data), (n, order) = H, unknowns.shape
    places, is_queued = np.full(len(nodes), ABSENT), np.zeros(n, np.bool_)
    queue, votes, own = np.empty(n, np.int32), np.empty((order, order)), np.empty(order)
    end = seed = 0
    for turn in range(n):
        if turn == end:
            while is_queued[seed]:
                seed += 1
            queue[end], is_queued[seed], end = seed, True, end + 1
        node = queue[turn]
        for r in range(order):
            own[r] = i = unknowns[node, r]
            unknowns[node, r] = ABSENT
            for c in range(order):
                votes[r, c] = -np.inf if i == ABSENT else 0.0
            for e in range(indptr[i], indptr[i + 1] if i != ABSENT else 0):
                j = indices[e]
                if places[j] != ABSENT:
                    votes[r, places[j]] -= data[e]
                elif not is_queued[nodes[j]]:
                    queue[end], is_queued[nodes[j]], end = nodes[j], True, end + 1
        for _ in range(order):
            most, row, column = -np.inf, 0, 0
            for r in range(order):
                for c in range(order):
                    is_free = own[r] != ABSENT and unknowns[node, c] == ABSENT
                    if is_free and votes[r, c] > most:
                        most, row, column = votes[r, c], r, c
            if most > -np.inf:
                unknowns[node, column], own[row] = own[row], ABSENT
                places[unknowns[node, column]] = column


@strict_kernel
def _gather_blocks(
    H: Compressed,
    size: Size,
    first: int,
    stop: int,
    layout: tuple[Array, Array],
    out: Compressed,
) -> None:
    """Write some rows of blocks. If `out` has no room, only count each row's blocks."""
    (indptr, indices, data), (unknowns, places), b = H, layout, order_of(size)
    starts, columns, values = out
    is_counting = len(values) == 0
    slots, end = np.full(len(unknowns) // b, -1, np.int32), 0
    for node in range(first, stop):
        start = end = end if is_counting else starts[node]
        for r in range(b):
            i = unknowns[node * b + r]
            for e in range(indptr[i], indptr[i + 1] if i != ABSENT else 0):
                place = uintp(places[uintp(indices[uintp(e)])])
                other = place // uintp(b)
                if slots[other] < start:
                    if not is_counting:
                        columns[uintp(end)] = other
                        clear(values, end * b * b, b * b)
                    slots[other], end = end, end + 1
                if not is_counting:
                    row = uintp((slots[other] * b + r) * b)
                    values[row + place % uintp(b)] = data[uintp(e)]
        if is_counting:
            starts[node] = end - start
