"""The kernels of approximate Gaussian elimination on a weighted graph.

Eliminating a vertex would join its neighbours in a clique. A random tree with the same
expectation takes the clique's place, so the graph never gains edges. See Gao, Kyng and
Spielman, "Robust and Practical Solution of Laplacian Equations by Approximate
Elimination", 2023. The factor is stored as in `sparse.triangular.Elimination`.

The last two kernels find the scales that make a matrix a Laplacian.
"""

import numpy as np
from numpy import uintp

from ..._backend.jit import strict_helper, strict_kernel
from ..._backend.loops.sparse import Compressed
from ..._types import Array

_SHORT = 48


#: The two ends of each edge side by side, the weight of each edge, and the excess of
#: each vertex, which is its row sum in the matrix.
Graph = tuple[Array, Array, Array]


@strict_kernel
def renumber(order: Array, rows: Compressed, scales: Array, places: Array) -> None:
    """Undo the scaling in the rows from `eliminate`, and renumber them by `places`."""
    indptr, indices, data = rows
    for step in range(len(order)):
        own = scales[order[step]]
        for e in range(uintp(indptr[step]), uintp(indptr[step + 1])):
            k = uintp(indices[e])
            data[e], indices[e] = data[e] * own / scales[k], places[k]


@strict_helper
def _sort(keys: Array, values: Array, count: int) -> None:
    """Sort the first `count` keys, with their values, by Shell's method."""
    gap = 1
    while _SHORT * gap < 3 * count:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            key, value = keys[i], values[i]
            while i >= gap and keys[i - gap] > key:
                keys[i], values[i] = keys[i - gap], values[i - gap]
                i -= gap
            keys[i], values[i] = key, value
        gap //= 3


@strict_helper
def _sample_tree(
    weights: Array, count: int, pivot: float, state: Array, tree: tuple[Array, Array]
) -> None:
    """Draw a tree whose expectation is the clique left by eliminating a vertex.

    `weights` are the sorted weights of the vertex's `count` edges. Each neighbour but
    the last is joined to a later one, its partner. `tree` receives the partners and the
    weights of the new edges. `state` is that of the random generator.
    """
    (partners, strengths), total = tree, 0.0
    for i in range(count - 1, -1, -1):
        strengths[i] = total  # of the later ones
        total += weights[i]
    for i in range(count - 1):
        state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1)
        drawn = (state[0] >> np.uint64(11)) * 2.0**-53 * strengths[i]
        low, high = i + 1, count - 1
        while low < high:
            middle = (low + high) >> 1
            if strengths[middle] <= drawn:
                high = middle
            else:
                low = middle + 1
        partners[i] = low
        strengths[i] *= weights[i] / pivot


def reduced_graph(
    H: Compressed, scales: Array, labels: Array, main: int, state: Array
) -> Graph:
    """Return the graph of diag(scales) H diag(scales), with label `main` eliminated.

    No edge may join two vertices of that label. Only edges within one label are kept.
    """
    capacity = len(H[1]) // 2 + 1
    ends, strengths = np.empty(2 * capacity, np.int32), np.empty(capacity)
    excess = np.zeros(len(labels))
    count = _reduce(H, scales, labels, main, state, (ends, strengths, excess))
    return ends[: 2 * count], strengths[:count], excess


@strict_kernel
def _reduce(
    H: Compressed, scales: Array, labels: Array, main: int, state: Array, graph: Graph
) -> int:
    """Fill the arrays of `reduced_graph`, and return the number of edges."""
    (indptr, indices, data), (ends, strengths, excess) = H, graph
    d, count = len(labels), 0
    weights, members = np.empty(d), np.empty(d, np.int32)
    star, neighbours = np.empty(d), np.empty(d, np.int32)
    tree = np.empty(d, np.int32), np.empty(d)
    for j in range(d):
        pivot, size = 0.0, 0
        for e in range(indptr[j], indptr[j + 1]):
            k = indices[e]
            entry = data[e] * scales[j] * scales[k]
            if k == j:
                pivot = entry
                excess[j] += entry
            elif labels[j] == main:
                weights[size], members[size] = -entry, k
                size += 1
            elif labels[k] == labels[j] and entry < 0:
                excess[j] += entry
                if k > j:
                    ends[2 * count], ends[2 * count + 1] = j, k
                    strengths[count], count = -entry, count + 1
        while size:  # the neighbours of one label at a time
            label, taken, left, total = labels[members[0]], 0, 0, 0.0
            for i in range(size):
                weight, k = weights[i], members[i]
                if labels[k] != label:
                    weights[left], members[left] = weight, k
                    left += 1
                elif weight > 0:
                    star[taken], neighbours[taken] = weight, k
                    taken, total = taken + 1, total + weight
                else:
                    excess[k] -= weight * weight / pivot
            size = left
            for i in range(taken):
                excess[neighbours[i]] -= star[i] * total / pivot
            if taken > 1:
                _sort(star, neighbours, taken)
                _sample_tree(star, taken, pivot, state, tree)
            for i in range(taken - 1):
                ends[2 * count] = neighbours[i]
                ends[2 * count + 1] = neighbours[tree[0][i]]
                strengths[count], count = tree[1][i], count + 1
    return count


def eliminate(
    graph: Graph, vertices: Array, state: Array, capacity: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Eliminate vertices by least degree, with a sampled tree in place of each clique.

    Return the order, the pivots, and the factor's rows; no order if those exceed the
    `capacity`. Row sums are kept exactly, and the graph is overwritten.
    """
    steps = len(vertices)
    order, pivots = np.empty(steps, np.int32), np.empty(steps)
    indptr = np.zeros(steps + 1, np.int32)
    indices, data = np.empty(capacity, np.int32), np.empty(capacity)
    if not _eliminate(graph, vertices, state, order, pivots, (indptr, indices, data)):
        order = order[:0]
    return order, pivots, indptr, indices[: indptr[-1]], data[: indptr[-1]]


@strict_kernel
def _eliminate(
    graph: Graph,
    vertices: Array,
    state: Array,
    order: Array,
    pivots: Array,
    rows: Compressed,
) -> bool:
    """Fill the arrays of `eliminate`, and say whether the rows had room."""
    (ends, strengths, excess), d, steps = graph, len(graph[2]), len(vertices)
    # Half h of an edge lies in the list of vertex ends[h ^ 1], and points to ends[h].
    heads, links = np.full(d, -1, np.int32), np.empty(len(ends), np.int32)
    degrees = np.zeros(d, np.int32)
    for h in range(len(ends)):
        owner = ends[h ^ 1]
        links[h], heads[owner] = heads[owner], h
        degrees[owner] += 1
    # A circular list for each degree. Its head is entry d + degree.
    after, before = np.empty(2 * d + 1, np.int32), np.empty(2 * d + 1, np.int32)
    for j in range(len(after)):
        after[j] = before[j] = j
    for j in vertices[::-1]:
        head = d + min(degrees[j], d)
        after[j], before[j] = after[head], head
        before[after[j]] = after[head] = j

    (indptr, indices, data), least = rows, 0
    places = np.full(d, -1, np.int32)
    weights = np.empty(d)
    halves = np.empty(d, np.int32)
    tree = np.empty(d, np.int32), np.empty(d)
    for step in range(steps):
        while after[d + least] == d + least:
            least += 1
        j = order[step] = after[d + least]
        after[before[j]], before[after[j]] = after[j], before[j]
        h, count, pivot = heads[j], 0, excess[j]
        while h >= 0:
            weight = strengths[h >> 1]
            if weight > 0:
                k, pivot, strengths[h >> 1] = ends[h], pivot + weight, 0.0
                degrees[k] -= 1
                if places[k] < 0:
                    places[k], weights[count], halves[count] = count, weight, h
                    count += 1
                else:
                    weights[places[k]] += weight
            h = links[h]
        start = indptr[step]
        if start + count > len(data):
            return False
        pivots[step], indptr[step + 1] = pivot, start + count
        _sort(weights, halves, count)
        _sample_tree(weights, count, pivot, state, tree)
        for i in range(count):
            h = halves[i]
            k = indices[start + i] = ends[h]
            places[k], data[start + i] = -1, -weights[i] / pivot
            excess[k] += weights[i] * excess[j] / pivot
            if i < count - 1:  # the edge from k to j now leads to its partner
                partner = ends[h ^ 1] = ends[halves[tree[0][i]]]
                strengths[h >> 1] = tree[1][i]
                links[h] = heads[partner]
                heads[partner] = h
                degrees[k] += 1
                degrees[partner] += 1
            after[before[k]], before[after[k]] = after[k], before[k]
            head = d + min(degrees[k], d)
            after[k], before[k], least = after[head], head, min(least, head - d)
            before[after[k]] = after[head] = k
    return True


@strict_kernel
def balance(
    rows: Compressed,
    weights: Array,
    ranks: Array,
    most: int,
    forest: tuple[Array, Array],
) -> int:
    """Find scales v under which each row is a difference: aⱼvⱼ + aₖvₖ = 0.

    A row's leading entry, that of the highest rank, is paired with each of its others
    whose rank is positive. The forest holds a parent for each column, and the ratio of
    their scales. Return how many rows conflict, or have more than `most` such entries.
    """
    (indptr, indices, data), (parents, ratios), conflicts = rows, forest, 0
    for i in range(len(indptr) - 1):
        if weights[i] == 0:
            continue
        start, stop = uintp(indptr[i]), uintp(indptr[i + 1])
        lead, best, count = int(start), 0, 0
        for e in range(start, stop):
            rank = ranks[uintp(indices[e])] * (data[e] != 0)
            count += rank > 0
            if rank > best:
                lead, best = int(e), rank
        if count > most or best < ranks[-1]:
            conflicts += count > most
            continue
        is_sound = True
        for e in range(start, stop):
            j, k = uintp(indices[lead]), uintp(indices[e])
            if uintp(e) == uintp(lead) or not ranks[k] or data[e] == 0:
                continue
            a, b = float(data[lead]), float(data[e])
            while parents[j] != j:  # halve each path on the way to its root
                ratios[j] *= ratios[parents[j]]
                parents[j] = parents[parents[j]]
                a, j = a * ratios[j], uintp(parents[j])
            while parents[k] != k:
                ratios[k] *= ratios[parents[k]]
                parents[k] = parents[parents[k]]
                b, k = b * ratios[k], uintp(parents[k])
            if j == k:
                is_sound &= abs(a + b) <= 1e-6 * abs(a)
            elif j < k:
                parents[k], ratios[k] = j, -a / b
            else:
                parents[j], ratios[j] = k, -b / a
        conflicts += not is_sound
    return conflicts


@strict_kernel
def forest_scales(parents: Array, ratios: Array) -> Array:
    """Return the scales that `balance` has found. Parents come before children."""
    scales = np.ones(len(parents))
    for j in range(len(parents)):
        scales[j] = ratios[j] * scales[parents[j]]
    return scales
