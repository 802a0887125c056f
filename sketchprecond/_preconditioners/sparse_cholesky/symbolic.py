"""The symbolic analysis, which finds the supernodes of a factor and their rows.

It works on a `Graph`, whose vertices may each stand for several unknowns. A *front* is
a run of vertices in the order of elimination, with the later vertices that their
columns reach. The first of those belongs to the front's *parent*. A supernode is one
front, or a few that are merged, since tiny panels are slow.
"""

import numpy as np
from numpy import int64, uintp

from ..._backend.jit import strict_kernel
from ..._backend.loops.simd import prefetch
from ..._types import Array
from .ordering import Graph, Ordering, places_in

# No panel is wider. Its own triangle is factored on one thread, and wastes room.
_MAX_WIDTH = 128
# A front joins its parent if its columns then store at most this many zeros, plus this
# share of their entries.
_FREE_ZEROS, _ZERO_SHARE = 16, 0.1


def supernodes(
    graph: Graph, ordering: Ordering, limit: float
) -> tuple[Array, Array, Array, Array] | None:
    """Return the order of the unknowns, and the `firsts`, `starts` and `rows` of L.

    See `factor_loops` for those. After the leading leaves of the `ordering`, each
    subtree of supernodes is one run. Return None if L has over `limit` entries.
    """
    order, bounds, leaves = ordering
    weights, count = graph.weights[order], len(bounds) - 1
    parents, widths, depths, heads = np.empty((4, count + 1), int64)
    tree = parents, widths, depths
    reached = _find_fronts(
        *graph.lists, order, places_in(order), weights, bounds, limit, tree, heads
    )
    if not len(reached):
        return None
    columns, is_top = np.empty(count + 1, int64), np.empty(count, bool)
    _merge_fronts(tree, leaves, _FREE_ZEROS, _ZERO_SHARE, columns, is_top)

    # The first column of each vertex, and the supernodes from left to right.
    before = np.cumsum(weights, dtype=int64) - weights
    steps = before + (columns[:-1] - before[bounds[:-1]]).repeat(np.diff(bounds))
    tops = np.flatnonzero(is_top)
    tops = tops[np.argsort(columns[tops], kind="stable")]
    ends = np.cumsum(widths[tops])

    # Cut wide supernodes into equal panels.
    pieces = -(-widths[tops] // _MAX_WIDTH)
    lasts = np.cumsum(pieces) - 1
    owners = np.arange(len(tops)).repeat(pieces)
    shares = lasts[owners] + 1 - np.arange(len(owners))
    spans = widths[tops][owners] * shares // pieces[owners]
    firsts = np.append(ends[owners] - spans, ends[-1]).astype(np.int32)
    starts = np.append(0, np.cumsum(spans + depths[tops][owners]))
    if np.diff(firsts) @ np.diff(starts) > limit:
        return None
    layout = firsts, starts, np.zeros(starts[-1], np.int32)
    _list_rows(reached, heads, tops, lasts, steps.astype(np.uint32), weights, layout)
    steps[order] = steps.copy()
    return places_in((steps[graph.labels] + graph.ranks).astype(np.int32)), *layout


@strict_kernel
def _find_fronts(
    indptr: Array,
    indices: Array,
    order: Array,
    places: Array,
    weights: Array,
    bounds: Array,
    limit: float,
    tree: tuple[Array, Array, Array],
    heads: Array,
) -> Array:
    """Return the places of the later vertices of each front, from its `heads` on.

    The fronts lie between the `bounds`. `tree` receives the parent of each, its own
    weight, and that of its later vertices. The result is empty if the factor has over
    `limit` entries.
    """
    (parents, widths, depths), d, count = tree, len(order), len(bounds) - 1
    owners, marks = np.empty(d + 1, np.int32), np.zeros(d, np.int32)
    children, siblings = np.zeros(count + 1, np.int32), np.empty(count, np.int32)
    for f in range(count):
        for k in range(uintp(bounds[f]), uintp(bounds[f + 1])):
            owners[k] = f
    reached, used, entries = np.empty(len(indices) + d + 1, np.uint32), 0, 0.0
    owners[d], heads[0] = count, 0
    for f in range(count):
        if used + d >= len(reached):
            longer = np.empty(2 * len(reached), np.uint32)
            for e in range(used):
                longer[e] = reached[e]
            reached = longer
        # `marks`, `children` and `siblings` count the fronts from 1.
        stop, width, child = bounds[f + 1], 0, children[f]
        for k in range(bounds[f], stop):
            width += weights[k]
            prefetch(indptr, order[min(k + 8, d - 1)])
            prefetch(indices, indptr[order[min(k + 4, d - 1)]])
            for e in range(indptr[order[k]], indptr[order[k] + 1]):
                i = reached[uintp(used)] = places[indices[e]]
                used += (i >= stop) & (marks[i] <= f)
                marks[i] = f + 1
        while child:
            for e in range(uintp(heads[child - 1]), uintp(heads[child])):
                i = reached[uintp(used)] = reached[e]
                used += (i >= stop) & (marks[i] <= f)
                marks[i] = f + 1
            child = siblings[child - 1]
        nearest, depth = d, 0
        for e in range(uintp(heads[f]), uintp(used)):
            nearest, depth = min(nearest, reached[e]), depth + weights[reached[e]]
        parent = owners[nearest]
        siblings[f], children[parent] = children[parent], f + 1
        parents[f], widths[f], depths[f], heads[f + 1] = parent, width, depth, used
        entries += width * (depth + width / 2)
        if entries > limit:
            return reached[:0]
    return reached


@strict_kernel
def _merge_fronts(
    tree: tuple[Array, Array, Array],
    leaves: int,
    free_zeros: float,
    zero_share: float,
    columns: Array,
    is_top: Array,
) -> None:
    """Merge fronts into supernodes, and give each its first column, in postorder.

    The first fronts, the `leaves`, stay as and where they are. The *top* front of each
    supernode gets the width of all of it.
    """
    (parents, widths, depths), count = tree, len(is_top)
    zeros, sizes = np.zeros(count + 1, int64), np.zeros(count + 1, int64)
    own, total = np.empty(count, int64), 0
    for f in range(count):
        own[f], sizes[f], columns[f], is_top[f] = widths[f], widths[f], total, True
        total += widths[f]
    for f in range(leaves, count):
        p = parents[f]
        sizes[p] += sizes[f]  # the columns of the subtree
        if p < count:
            height = widths[p] + depths[p]
            padding = zeros[f] + widths[f] * (height - depths[f])
            if padding <= free_zeros + zero_share * widths[f] * (widths[f] + height):
                is_top[f] = False
                widths[p] += widths[f]
                zeros[p] += padding
    # From the root down, each supernode fills its columns from the right, and the
    # subtrees below it fill the columns before those.
    tops, subtree_ends = zeros, np.empty(count + 1, int64)
    own_ends = np.empty(count + 1, int64)
    tops[count], subtree_ends[count] = count, total
    for f in range(count - 1, leaves - 1, -1):
        top = tops[parents[f]]
        if is_top[f]:
            own_ends[f], subtree_ends[f] = (
                subtree_ends[top],
                subtree_ends[top] - widths[f],
            )
            subtree_ends[top] -= sizes[f]
            top = f
        own_ends[top] -= own[f]
        tops[f], columns[f] = top, own_ends[top]


@strict_kernel
def _list_rows(
    reached: Array,
    heads: Array,
    tops: Array,
    lasts: Array,
    steps: Array,
    weights: Array,
    layout: tuple[Array, Array, Array],
) -> None:
    """Fill in the sorted rows of each panel, by transposing the lists of the `tops`.

    The rows start as zeros. `lasts` has the last panel of each supernode, and `steps`
    the first column of each vertex.
    """
    firsts, starts, rows = layout
    d, count = firsts[-1], len(firsts) - 1
    ends, sizes = np.zeros(d + 1, int64), np.zeros(d, np.int32)
    for k in range(len(steps)):
        sizes[steps[k]] = weights[k]
    for f in tops:
        for e in range(uintp(heads[f]), uintp(heads[f + 1])):
            ends[steps[reached[e]] + 1] += 1
    for row in range(d):
        ends[row + 1] += ends[row]
    panels, filled = np.empty(ends[d], np.uint32), np.empty(count, int64)
    for t in range(len(tops)):
        for e in range(uintp(heads[tops[t]]), uintp(heads[tops[t] + 1])):
            row = steps[reached[e]]
            panels[uintp(ends[row])] = lasts[t]
            ends[row] += 1
    for s in range(count):
        filled[s] = starts[s] + firsts[s + 1] - firsts[s]
    start = 0
    for row in range(d):
        for e in range(uintp(start), uintp(ends[row])):
            rows[uintp(filled[panels[e]])] = row
            filled[panels[e]] += sizes[row]
        start = ends[row]
    # Only the first row of each vertex is there so far. The others follow from it.
    for s in range(count - 1, -1, -1):
        row = firsts[s] - 1
        for e in range(uintp(starts[s]), uintp(filled[s])):
            row = rows[e] = max(row + 1, rows[e])
        for e in range(filled[s], starts[s + 1]):  # the rows of the next panel
            rows[e] = rows[e + starts[s + 1] - filled[s]]


def updates(
    firsts: Array, starts: Array, rows: Array, owners: Array
) -> tuple[Array, Array, Array]:
    """List, for each supernode, the earlier ones that have rows among its columns.

    Return where each list starts, those supernodes, and the place of the first such
    row.
    """
    heads = np.zeros(len(firsts) + 1, int64)
    sources, tops = _list_updates(firsts, starts, rows, owners, heads)
    return heads[:-1], sources, tops


@strict_kernel
def _list_updates(
    firsts: Array, starts: Array, rows: Array, owners: Array, heads: Array
) -> Array:
    """Fill a zeroed `heads`, and return the sources and the tops as two rows."""
    count = len(firsts) - 1
    places, ends, used = np.empty(len(rows) + 1, np.uint32), np.empty(count, int64), 0
    for s in range(count):
        target = s
        for e in range(
            uintp(starts[s] + firsts[s + 1] - firsts[s]), uintp(starts[s + 1])
        ):
            owner, places[uintp(used)] = owners[uintp(rows[e])], int64(e) - starts[s]
            heads[uintp(owner + 2)] += owner != target
            used, target = used + (owner != target), owner
        ends[s] = used
    for s in range(count):
        heads[s + 2] += heads[s + 1]
    lists, s = np.empty((2, used), np.int32), 0
    for u in range(used):
        while u == ends[s]:
            s += 1
        slot = uintp(owners[uintp(rows[uintp(starts[s] + places[u])])] + 1)
        lists[0, uintp(heads[slot])], lists[1, uintp(heads[slot])] = s, places[u]
        heads[slot] += 1
    return lists


@strict_kernel
def subtree_sums(parents: Array, values: Array) -> None:
    """Add up values over each subtree. The last entry is the parent of all roots."""
    for s in range(len(parents)):
        values[parents[s]] += values[s]
