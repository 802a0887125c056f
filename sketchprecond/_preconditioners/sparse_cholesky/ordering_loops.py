"""The kernels that search the graph of H, to order its unknowns.

They find the unknowns of one node, the separators of nested dissection, and the levels
behind a forecast of the factor. Patterns are symmetric, in CSR form with unsigned
indices, and have no duplicates.
"""

import numpy as np
from numpy import uintp

from ..._backend.jit import strict_helper, strict_kernel
from ..._backend.loops.simd import prefetch
from ..._types import Array


@strict_kernel
def twin_labels(indptr: Array, indices: Array, keys: Array, ranks: Array) -> Array:
    """Give one label to neighbours whose other neighbours are all the same.

    Such *twins* are the unknowns of one node of a mesh. They are found by exact sums of
    random integer `keys`. `ranks` receives the number of earlier twins of each vertex.
    """
    d, bits, count = len(keys), 1, 0
    while 1 << bits < 3 * d:
        bits += 1
    slots, sums = np.zeros(1 << bits, np.uint32), np.empty(d + 1, np.uint64)
    labels, sizes = np.empty(d, np.uint32), np.zeros(d, np.int32)
    for j in range(d):
        total, has_diagonal = uintp(0), False
        for e in range(indptr[j], indptr[j + 1]):
            total += keys[indices[e]]
            has_diagonal |= indices[e] == j
        sums[j + 1] = total if has_diagonal else total + keys[j]
    for j in range(d):
        total = sums[j + 1]
        slot = np.int64(total >> uintp(64 - bits))
        while slots[slot] and sums[slots[slot]] != total:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot]:
            labels[j] = labels[slots[slot] - 1]
        else:
            slots[slot], labels[j], count = j + 1, count, count + 1
        ranks[j] = sizes[labels[j]]
        sizes[labels[j]] += 1
    return labels


@strict_kernel
def first_twins(
    indptr: Array, indices: Array, labels: Array, ranks: Array, starts: Array
) -> Array:
    """Return the indices of the graph among the first of each set of twins.

    `starts` receives its `indptr`.
    """
    kept, used = np.empty(len(indices) + 1, np.uint32), 0
    for j in range(len(labels)):
        if not ranks[j]:
            starts[labels[j]] = used
            for e in range(indptr[j], indptr[j + 1]):
                kept[uintp(used)] = labels[indices[e]]
                used += ranks[indices[e]] == 0
    starts[-1] = used
    return kept[:used]


@strict_helper
def _search(
    indptr: Array, indices: Array, levels: Array, queue: Array, root: int
) -> int:
    """Search from a root through vertices of level 0; return how many there are."""
    queue[0], levels[root], head, count = root, 1, 0, 1
    while head < count:
        j, head = queue[head], head + 1
        for e in range(indptr[j], indptr[j + 1]):
            k = indices[e]
            if not levels[k]:
                queue[count], levels[k], count = k, levels[j] + 1, count + 1
    return count


@strict_kernel
def separator_depths(indptr: Array, indices: Array, least: int, rounds: int) -> Array:
    """Find separators for nested dissection, in at most `rounds` rounds.

    Each round cuts every part of over `least` vertices at a level of a breadth-first
    search. Return for each vertex the round in which it joined a separator, or else 0.
    See George and Liu, "An Automatic Nested Dissection Algorithm for Irregular Finite
    Element Problems", 1978.
    """
    d = len(indptr) - 1
    depths, queue = np.zeros(d, np.int32), np.empty(d, np.int32)
    for depth in range(1, rounds + 1):
        levels = -depths
        for seed in range(d):
            count = 0 if levels[seed] else _search(indptr, indices, levels, queue, seed)
            if count <= least:
                continue
            for _ in range(2):  # towards a far vertex
                for j in queue[:count]:
                    levels[j] = 0
                _search(indptr, indices, levels, queue, queue[count - 1])
            start, cut, best = 0, 0, np.inf
            for stop in range(1, count):
                if levels[queue[stop]] > levels[queue[start]]:
                    score = (stop - start) / (start * (count - stop) + 1e-9)
                    if score < best and start:
                        cut, best = levels[queue[start]], score
                    start = stop
            for j in queue[:count]:
                for e in range(indptr[j], indptr[j + (levels[j] == cut)]):
                    if levels[indices[e]] > cut:
                        depths[j] = depth
    return depths


@strict_kernel
def unconnected_runs(indptr: Array, indices: Array, most: int) -> Array:
    """Label the longest runs of vertices with no edge inside: one-hot factors.

    The result is empty if there are over `most` runs.
    """
    labels, start, label = np.empty(len(indptr) - 1, np.int32), 0, 0
    for j in range(len(labels)):
        for e in range(indptr[j], indptr[j + 1]):
            if start <= indices[e] < j:
                start, label = j, label + 1
        if label >= most:
            return labels[:0]
        labels[j] = label
    return labels


@strict_kernel
def search_levels(
    indptr: Array, indices: Array, is_left_out: Array, corner: int, queue: Array
) -> Array:
    """Search each component breadth first, from a far vertex; return each one's level.

    Levels count on from one component to the next. Vertices that are left out get -1.
    The others are written to `queue`, in the order of the search. It takes a search to
    find a far vertex, except in the component of a known `corner`, which may be -1.
    """
    d = len(is_left_out)
    visits, levels = np.zeros(d, np.int8), np.full(d, -1, np.int32)
    count = first = 0
    for j in range(d):
        visits[j] = 2 if is_left_out[j] else 0
    for turn in range(-1, d):
        seed = corner if turn < 0 else turn
        if seed < 0 or visits[seed]:
            continue
        queue[first], stop = seed, first + 1
        for sweep in range(2 if turn < 0 else 1, 3):
            queue[first], head, stop = queue[stop - 1], first, first + 1
            visits[queue[first]] = sweep
            while head < stop:
                level = range(head, stop)
                head = stop
                for position in level:
                    j = queue[position]
                    levels[j] = count
                    prefetch(indptr, queue[min(position + 12, stop - 1)])
                    ahead = queue[min(position + 6, stop - 1)]
                    prefetch(indices, indptr[ahead])
                    prefetch(indices, indptr[ahead + 1])
                    for e in range(indptr[j], indptr[j + 1]):
                        if visits[indices[e]] < sweep:
                            visits[indices[e]], queue[stop] = sweep, indices[e]
                            stop += 1
                count += sweep - 1
        first = stop
    return levels
