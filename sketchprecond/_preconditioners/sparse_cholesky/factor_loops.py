"""The kernels of the supernodal Cholesky factorization H = LLᵀ.

The factorization is left-looking, as in Ng and Peyton, "Block Sparse Cholesky
Algorithms on Advanced Uniprocessor Computers", 1993.

A *supernode* is a run of columns of L that are stored with the same rows, as one dense
*panel* in C order. Unknown ``order[k]`` is eliminated in step k, and `places` is the
inverse of `order`.

A *layout* is four arrays: `firsts` has the first column of each supernode, `rows` has
the sorted rows of all supernodes, `starts` says where in `rows` each supernode begins,
and `offsets` says where its panel begins.

A panel is computed in *strips* of eight columns, so that a row of a strip is one SIMD
vector. Each product is subtracted straight from its place in a strip. That is faster
than BLAS even on large panels, since BLAS would leave its result to be scattered.
"""

from typing import NamedTuple, Self

import numpy as np
from numba import int64, uintp

from ..._backend.jit import bare_helper, bare_kernel
from ..._backend.loops.simd import (
    EIGHT,
    LANES,
    broadcast,
    lane_sum,
    load,
    load_as,
    store,
)
from ..._backend.loops.sparse import Compressed, prefetch_rows
from ..._types import Array

#: The number of random vectors from which `factor` estimates each pivot's rounding
#: error.
PROBES = LANES
# The entries of an earlier panel that stay in cache while they update all strips.
_BAND_ENTRIES = 1 << 16
# Row j is 1 in every lane but j.
_OTHERS = 1 - np.eye(LANES)

Layout = tuple[Array, Array, Array, Array]


class Scratch(NamedTuple):
    """The work arrays of one thread."""

    #: The strips of the panel in hand, and eight rows of another, transposed.
    strips: Array
    packed: Array
    #: Where each row of L lies in a strip, and the same for the rows of one update.
    positions: Array
    targets: Array

    @classmethod
    def of(cls, d: int, height: int, room: int) -> Self:
        """Make room for panels of this `height`, and of `room` entries in strips."""
        both = np.empty(room + LANES * (height + 1))
        aligned = both[-both.ctypes.data // both.itemsize % LANES :]
        positions, targets = np.empty(d, np.uint32), np.empty(height, np.int64)
        return cls(aligned[:room], aligned[room:], positions, targets)


class Grounding(NamedTuple):
    """What tells a zero pivot from a small one. The first four arrays may be empty.

    Forward substitution turns `Rounding.packed_probes` into `samples`, whose mean
    square is the rounding error of each pivot. A pivot below that is replaced by its
    `diagonal` entry, and marked in `is_grounded`. One that is negative by `margin`
    times as much is a failure.
    """

    draws: Array
    scales: Array
    samples: Array
    diagonal: Array
    is_grounded: Array
    margin: float


@bare_helper
def _update_strip(
    strips: Array,
    strip: int,
    targets: Array,
    span: tuple[int, int],
    L: Array,
    source: int,
    stride: int,
    depth: int,
    packed: Array,
) -> None:
    """Subtract from a strip the product of some rows of L with a `packed` block.

    For each i in the `span`, the row of `depth` entries at ``source + i * stride`` goes
    to ``strip + targets[i]``.
    """
    (i, stop), like = span, load(packed, 0, EIGHT)
    while i + 6 <= stop:
        s0 = s1 = s2 = s3 = s4 = s5 = broadcast(0.0, like)
        for k in range(depth):
            line, at = load(packed, k * LANES, EIGHT), source + i * stride + k
            s0 = s0 + broadcast(L[uintp(at)], like) * line
            s1 = s1 + broadcast(L[uintp(at + stride)], like) * line
            s2 = s2 + broadcast(L[uintp(at + 2 * stride)], like) * line
            s3 = s3 + broadcast(L[uintp(at + 3 * stride)], like) * line
            s4 = s4 + broadcast(L[uintp(at + 4 * stride)], like) * line
            s5 = s5 + broadcast(L[uintp(at + 5 * stride)], like) * line
        for total in s0, s1, s2, s3, s4, s5:
            at = strip + targets[uintp(i)]
            store(strips, at, load(strips, at, EIGHT) - total)
            i += 1
    while i < stop:
        at = strip + targets[uintp(i)]
        total = load(strips, at, EIGHT)
        for k in range(depth):
            entry = L[uintp(source + i * stride + k)]
            total = total - broadcast(entry, like) * load(packed, k * LANES, EIGHT)
        store(strips, at, total)
        i += 1


@bare_helper
def _eliminate_probes(
    Y: Array, row: int, L: Array, at: int, first: int, count: int
) -> None:
    """Subtract from a `row` of Y a combination of its `count` rows from `first` on.

    The multipliers start at ``L[at]``.
    """
    total = load(Y, row * PROBES, EIGHT)
    for k in range(count):
        earlier = load(Y, (first + k) * PROBES, EIGHT)
        total = total - broadcast(L[uintp(at + k)], total) * earlier
    store(Y, row * PROBES, total)


@bare_helper
def _subtract_update(
    scratch: Scratch,
    size: int,
    columns: tuple[int, int],
    L: Array,
    source: int,
    length: int,
    depth: int,
) -> None:
    """Subtract some `columns` of SSᵀ from strips of this `size`, below the diagonal.

    S is the `length` rows of `depth` entries from ``L[source]``. Row i goes to
    ``targets[i]`` in each strip, and column i to the column of that row.
    """
    strips, packed, _, targets = scratch
    zero, (left, right) = broadcast(0.0, load(packed, 0, EIGHT)), columns
    stop = left
    while stop < length:
        j, start, stop = left, stop, length
        if (stop - start) * depth > 2 * _BAND_ENTRIES:
            stop = start + _BAND_ENTRIES // depth
        while j < right:  # the columns in one strip at a time
            span, strip = (max(j, start), stop), targets[uintp(j)] // LANES**2
            for k in range(depth):
                store(packed, k * LANES, zero)
            while j < right and targets[uintp(j)] // LANES**2 == strip:
                lane, at = targets[uintp(j)] // LANES % LANES, source + j * depth
                for k in range(depth):
                    packed[uintp(k * LANES + lane)] = L[uintp(at + k)]
                j += 1
            _update_strip(
                strips, strip * size, targets, span, L, source, depth, depth, packed
            )


@bare_helper
def _factor_panel(
    scratch: Scratch,
    grounding: Grounding,
    first: int,
    width: int,
    height: int,
    L: Array,
    top: int,
) -> bool:
    """Factor strips that have had all their updates, into the panel at ``L[top]``.

    Its columns start at `first`. Say whether all pivots were acceptable.
    """
    (strips, packed, _, targets), Y = scratch, grounding.samples
    zero = broadcast(0.0, load(packed, 0, EIGHT))
    for i in range(height if width > LANES else 0):
        targets[i] = i * LANES
    for left in range(0, width, LANES):
        strip, count = left * height, min(LANES, width - left)
        if left:  # the update from the panel's own earlier strips
            for k in range(left):
                store(packed, k * LANES, zero)
            for j in range(count):
                at = top + (left + j) * width
                for k in range(left):
                    packed[uintp(k * LANES + j)] = L[uintp(at + k)]
                if len(Y):
                    _eliminate_probes(Y, first + left + j, L, at, first, left)
            span = left, height
            _update_strip(strips, strip, targets, span, L, top, width, left, packed)
        for j in range(count):
            step, corner = first + left + j, strip + (left + j) * LANES
            pivot, error = strips[uintp(corner + j)], 0.0
            if len(Y):
                _eliminate_probes(Y, step, strips, corner, first + left, j)
                samples = load(Y, step * PROBES, EIGHT)
                error = lane_sum(samples * samples) / PROBES
            if not pivot > error:
                if not (len(Y) and pivot > -grounding.margin * error):
                    return False
                pivot, grounding.is_grounded[step] = grounding.diagonal[step], True
            root = np.sqrt(pivot)
            scale = 1 / root
            if len(Y):
                samples = load(Y, step * PROBES, EIGHT)
                store(Y, step * PROBES, samples * broadcast(scale, zero))
            # Scale column j, and subtract its multiples from the later ones.
            store(packed, 0, zero)
            for k in range(1, count - j):
                packed[uintp(j + k)] = strips[uintp(corner + k * LANES + j)] * scale
            packed[uintp(j)] = -1.0
            line, others = load(packed, 0, EIGHT), load(_OTHERS, j * LANES, EIGHT)
            for at in range(corner + LANES, strip + height * LANES, LANES):
                entry = broadcast(strips[uintp(at + j)] * scale, zero)
                store(strips, at, load(strips, at, EIGHT) * others - entry * line)
            strips[uintp(corner + j)] = root
        for i in range(left, height):
            at, to = strip + i * LANES, top + i * width + left
            if count == LANES and i >= left + LANES:
                store(L, to, load(strips, at, EIGHT))
                continue
            for j in range(min(count, i + 1 - left)):
                L[uintp(to + j)] = strips[uintp(at + j)]
    return True


@bare_kernel
def factor(
    layout: Layout,
    updates: tuple[Array, Array, Array],
    H: Compressed,
    order: Array,
    places: Array,
    grounding: Grounding,
    L: Array,
    scratch: Scratch,
    todo: Array,
    columns: tuple[int, int],
    finishes: bool,
) -> bool:
    """Compute the panels `todo` of a zeroed L, each after those that update it.

    Say whether H is positive definite so far, or with a `grounding` semi-definite.
    `updates` is the result of `symbolic.updates`.

    Only the strips within a panel's `columns` are gathered from H and the updates. So
    threads can each gather a part of one panel, before a last call `finishes` it.
    """
    (firsts, starts, rows, offsets), (heads, sources, tops) = layout, updates
    (indptr, indices, data), (strips, packed, positions, targets) = H, scratch
    Y, zero = grounding.samples, broadcast(0.0, load(packed, 0, EIGHT))
    for s in todo:
        first, width = int64(firsts[s]), int64(firsts[s + 1] - firsts[s])
        height, left, right = (
            starts[s + 1] - starts[s],
            columns[0],
            min(columns[1], width),
        )
        size = height * LANES  # of a strip
        for at in range(left * height, (right + LANES - 1) // LANES * size, LANES):
            store(strips, at, zero)
        for i in range(height):
            positions[uintp(rows[uintp(starts[s] + i)])] = i * LANES
        for j in range(left, right):
            step, column = first + j, j // LANES * size + j % LANES
            unknown = uintp(order[uintp(step)])
            prefetch_rows(H, order, step)
            # An entry above the diagonal adds zero to the pivot, which needs no branch.
            for e in range(uintp(indptr[unknown]), uintp(indptr[unknown + uintp(1)])):
                row = places[uintp(indices[e])]
                at = column + positions[uintp(max(row, step))]
                strips[uintp(at)] += data[e] * (row >= step)
            if len(Y):
                draws = load_as(grounding.draws, step * PROBES, EIGHT, Y)
                scale = broadcast(grounding.scales[unknown], zero)
                store(Y, step * PROBES, (draws + broadcast(0.5, zero)) * scale)
        for u in range(heads[s], heads[s + (left < right)]):
            t = uintp(sources[u])
            depth, own = int64(firsts[t + uintp(1)] - firsts[t]), starts[t] + tops[u]
            source, length = offsets[t] + tops[u] * depth, starts[t + uintp(1)] - own
            before = inside = 0
            for i in range(length):
                row = rows[uintp(own + i)]
                targets[i] = positions[uintp(row)]
                before += row < first + left
                inside += row < first + right
            for i in range(before, inside if len(Y) else 0):
                row, at = int64(rows[uintp(own + i)]), source + i * depth
                _eliminate_probes(Y, row, L, at, int64(firsts[t]), depth)
            _subtract_update(scratch, size, (before, inside), L, source, length, depth)
        if finishes and not _factor_panel(
            scratch, grounding, first, width, height, L, offsets[s]
        ):
            return False
    return True
