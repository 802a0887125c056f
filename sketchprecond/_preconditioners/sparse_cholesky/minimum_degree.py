"""The approximate minimum degree ordering.

See Amestoy, Davis and Duff, "An Approximate Minimum Degree Ordering Algorithm", 1996.

A vertex is a *variable* until it is eliminated. It then lives on as an *element*, the
clique of its neighbours, until a later clique holds all of that. The lists are short,
so the inner loops avoid branches, which the processor could not predict.
"""

import numpy as np
from numba import int64, uintp

from ..._backend.jit import strict_helper, strict_kernel
from ..._backend.loops.simd import prefetch
from ..._types import Array

# All that is known of a vertex, in one cache line.
_VERTEX = np.dtype(
    (
        np.record,
        [
            # The unknowns in a variable, or in an element's clique. 0 if it is gone.
            ("weight", "i4"),
            # The last pivot that met it, and its weight outside that pivot's clique.
            ("mark", "i4"),
            ("outside", "i4"),
            # Its list of neighbours, in which the elements come first.
            ("length", "i4"),
            ("start", "i8"),
            ("elements", "i4"),
            ("degree", "i4"),
            ("stage", "i4"),
            # A bound on the border in an element, or in the one that a variable would
            # become. It adds to the degree, or one long path would carry it all.
            ("reach", "i4"),
            # A hash of its list, and the next variable in its bucket.
            ("key", "u4"),
            ("rival", "u4"),
            # The chain of variables that are eliminated with it.
            ("follower", "u4"),
            ("tail", "u4"),
        ],
    )
)
_BUCKETS = 4096


@strict_helper
def _enter(links: Array, j: int, head: int) -> None:
    """Put j first in the circular list that starts at `head`."""
    after = links[uintp(head), 0]
    links[j, 0], links[j, 1] = after, head
    links[after, 1] = links[uintp(head), 0] = j


@strict_helper
def _leave(links: Array, j: int) -> None:
    """Take j out of its circular list, if it is in one."""
    after, before = links[j, 0], links[j, 1]
    links[before, 0], links[after, 1] = after, before
    links[j, 0] = links[j, 1] = j


@strict_helper
def _join(vertices: Array, j: int, follower: int) -> None:
    """Remove `follower`, to be eliminated with its own followers after those of j."""
    leader, other = vertices[j], vertices[follower]
    vertices[leader.tail].follower = follower
    leader.tail, other.weight = other.tail, 0


@strict_kernel
def minimum_degree(
    indptr: Array,
    indices: Array,
    weights: Array,
    stages: Array,
    border: tuple[int, Array],
    limit: float,
    order: Array,
    is_pivot: Array,
) -> float:
    """Order the vertices by least degree, with those of lower `stages` first.

    Fill `order`, and set `is_pivot` at the start of each run in it whose columns of the
    factor have the same rows. Return the operations of the factorization: infinity, if
    the factor would have over `limit` entries.

    A vertex stands for `weights` unknowns. The *border* is the dense unknowns that were
    left out of the graph, to go last. `border` gives their number, and how many of them
    each vertex is joined to.
    """
    d, (border_size, own_border) = len(stages), border
    vertices = np.empty(d, _VERTEX)
    # The lists of the variables, and after them those of the elements.
    lists, used, left = np.empty(2 * len(indices) + d + 1, np.uint32), 0, 0
    for j in range(d):
        v, degree = vertices[j], 0
        v.start = used
        for e in range(indptr[j], indptr[j + 1]):
            k = lists[uintp(used)] = indices[e]
            used, degree = used + (k != j), degree + weights[k] * (k != j)
        v.length, v.elements, v.degree, v.mark = used - v.start, 0, degree, -1
        v.weight, v.stage, v.reach = weights[j], stages[j], own_border[j]
        v.tail, left = j, left + weights[j]
    # Row d + k heads the list of degree k.
    links = np.empty((d + left + border_size + 1, 2), np.uint32)
    for j in range(len(links)):
        links[j, 0] = links[j, 1] = j
    none, buckets = np.uint32(d), np.empty(_BUCKETS, np.uint32)
    for j in range(_BUCKETS):
        buckets[j] = none
    seen, comparisons = np.zeros(d, np.int64), 0
    done, stage, least, entries, operations = 0, -1, 0, 0.0, 0.0
    waiting = 0  # the weight of this stage's variables
    while left:
        while not waiting:
            stage, least = stage + 1, 0
            for j in range(d):
                v = vertices[j]
                if v.stage == stage and v.weight:
                    _enter(links, np.uint32(j), d + v.degree + v.reach)
                    waiting += v.weight
        while links[uintp(d + least), 0] == d + least:
            least += 1
        pivot = links[uintp(d + least), 0]
        _leave(links, pivot)
        if used + d >= len(lists):
            longer = np.empty(2 * len(lists), np.uint32)
            for e in range(used):
                longer[e] = lists[e]
            lists = longer

        # The clique: the variables of the pivot's elements, and its own.
        p, mark, first, size = vertices[pivot], done, used, 0
        width, p.weight = int64(p.weight), 0
        for place in range(p.elements + 1):
            start, stop = p.start + p.elements, p.start + p.length
            if place < p.elements:
                element = vertices[lists[uintp(p.start + place)]]
                start, stop = element.start, element.start + element.length
                element.weight = 0
            for e in range(uintp(start), uintp(stop)):
                j = lists[uintp(used)] = lists[e]
                v = vertices[j]
                new = v.weight * (v.mark != mark)
                v.mark = mark
                prefetch(lists, v.start)
                used, size = used + (new > 0), size + new

        # The weight of each other element outside the clique.
        for place in range(uintp(first), uintp(used)):
            v = vertices[lists[place]]
            _leave(links, lists[place])
            for e in range(uintp(v.start), uintp(v.start + v.elements)):
                element = vertices[lists[e]]
                whole, rest = element.weight, element.outside
                element.outside = (rest if element.mark == mark else whole) - v.weight
                element.mark = mark

        # Prune the list of each of its variables, and bound the degree beyond it. A
        # clique that lacks a part of the border may not absorb other elements.
        lacks_border = int64(p.reach < border_size)
        for place in range(uintp(first), uintp(used)):
            j = lists[place]
            v, degree, key = vertices[j], 0, 0
            kept, middle = v.start, v.start + v.elements
            for e in range(uintp(v.start), uintp(middle)):
                k = lists[uintp(kept)] = lists[e]
                element = vertices[k]
                share = max(element.outside, min(element.weight, lacks_border))
                kept, degree = kept + (share > 0), degree + share
                key += int64(k) * (share > 0)
            slot = kept
            for e in range(uintp(middle), uintp(v.start + v.length)):
                k = lists[uintp(kept)] = lists[e]
                share = vertices[k].weight * (vertices[k].mark != mark)
                kept, degree = kept + (share > 0), degree + share
                key += int64(k) * (share > 0)
            if not degree and v.stage == stage:  # it costs no more fill
                size, width = size - v.weight, width + v.weight
                _join(vertices, pivot, j)
                continue
            lists[uintp(kept)] = lists[uintp(slot)]
            lists[uintp(slot)] = pivot
            v.elements, v.length = slot + 1 - v.start, kept + 1 - v.start
            v.degree, v.key = min(v.degree, degree), key & 0xFFFFFFFF

            # Merge it into an earlier variable with the same neighbours, if any.
            rival = v.rival = buckets[uintp(key) % uintp(_BUCKETS)]
            while rival != none:
                twin = vertices[rival]
                if twin.key == v.key and twin.length == v.length:
                    comparisons, is_same = comparisons + 1, twin.stage == v.stage
                    for e in range(uintp(v.start), uintp(v.start + v.length)):
                        seen[lists[e]] = comparisons
                    for e in range(uintp(twin.start), uintp(twin.start + v.length)):
                        is_same &= seen[lists[e]] == comparisons
                    if is_same:
                        twin.weight += v.weight
                        _join(vertices, rival, j)
                        break
                rival = twin.rival
            if rival == none:
                buckets[uintp(key) % uintp(_BUCKETS)] = j

        j, order[done], is_pivot[done] = pivot, pivot, True
        while j != p.tail:
            j, done = vertices[j].follower, done + 1
            order[done] = j
        done, left, waiting = done + 1, left - width, waiting - width
        last, used = used, first
        for place in range(uintp(first), uintp(last)):
            j = lists[place]
            v = vertices[j]
            if not v.weight:
                continue
            buckets[v.key % uintp(_BUCKETS)] = none
            lists[uintp(used)], used = j, used + 1
            v.degree = min(v.degree + size, left) - v.weight
            if v.reach < border_size:
                reach = int64(own_border[j])
                for e in range(uintp(v.start), uintp(v.start + v.elements)):
                    reach += vertices[lists[e]].reach
                v.reach = min(reach, border_size)
            if v.stage == stage:
                _enter(links, j, d + v.degree + v.reach)
                least = min(least, v.degree + v.reach)
        p.weight, p.start, p.length = size, first, used - first
        entries += width * (size + (width + 1) / 2)
        operations += width * ((size + width / 2) ** 2 + width**2 / 12)
        if entries > limit:
            return np.inf
    return operations
