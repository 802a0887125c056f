"""Forecasting the size of a sparse Cholesky factor, and ordering its unknowns.

Both use only the graph of H. A *one-hot factor* is a categorical variable, coded as a
run of columns of which no two share a row. Its columns are its *levels*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._backend.jit import frozen
from ..._backend.matrices.census import Census
from ..._backend.matrices.sparse import weighted_gram
from ..._random import fixed_words
from ..._types import Array
from .minimum_degree import minimum_degree
from .ordering_loops import (
    first_twins,
    search_levels,
    separator_depths,
    twin_labels,
    unconnected_runs,
)

#: The label of the largest one-hot factor.
MAIN = -1
# Columns count as one-hot factors if they fall into at most this many runs.
_MAX_FACTORS = 200

# Nested dissection is tried if minimum degree leaves so many operations for each edge.
_DEAR_EDGE = 1e4
# Nested dissection is skipped if the limit allows fewer entries for each edge, since it
# could not meet that limit.
_LEAST_FILL = 10
# Nested dissection cuts until the parts have about this many vertices.
_LEAF = 200
# A level of a one-hot factor with at most this many neighbours is eliminated before the
# ordering.
_FEW_NEIGHBOURS = 32
# No level of a mesh of d unknowns is wider than this times d^(2/3).
_MESH_WIDTH = 4
# The widest level of a mesh has a connected piece of at least this share of it.
_MESH_PIECE = 0.1
# When its radius doubles, a ball grows by 4 on a surface, and by over this in a solid.
_SOLID_GROWTH = 5.5
# A row of a finite-element matrix has at least this many entries on average.
_ELEMENT_DEGREE = 8.5
# The mean entries of a row are at least the first number in a solid. From the second
# on, the graph is not searched for the pieces of a tree.
_SOLID_DEGREE, _TREE_DEGREE = 6.3, 13.0


class Lists(NamedTuple):
    """The neighbours of each vertex, as the unsigned CSR arrays that kernels take."""

    indptr: Array
    indices: Array

    @classmethod
    def of(cls, pattern: sp.csr_array) -> Self:
        """Return the lists of a pattern, which share its indices if they can."""
        indices = pattern.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(frozen(pattern.indptr.astype(np.uintp)), frozen(indices))

    @property
    def degrees(self) -> Array:
        """The length of each list."""
        return np.diff(self.indptr).view(np.intp)

    def pattern(self) -> sp.csr_array:
        """Return a matrix of ones with these lists as its rows."""
        indptr, d = self.indptr.astype(np.intp), len(self.indptr) - 1
        if indptr[-1] < 2**31:
            indptr = indptr.astype(np.int32)
        ones = np.ones(len(self.indices))
        return sp.csr_array((ones, self.indices.view(np.int32), indptr), (d, d))


class Graph(NamedTuple):
    """The graph of H, in which unknowns with the same neighbours are one vertex."""

    lists: Lists
    #: The number of unknowns in each vertex.
    weights: Array
    #: The vertex of each unknown, and its position among the unknowns of that vertex.
    labels: Array
    ranks: Array

    @classmethod
    def of(cls, pattern: sp.csr_array, parts: int = 1) -> Self:
        """Merge the unknowns of a symmetric pattern, and each `parts` in a row."""
        if parts > 1:
            rows, columns = graph_of(pattern).nonzero()
            entries = np.ones(len(rows), bool), (rows // parts, columns // parts)
            half = cls.of(sp.csr_array(entries, (pattern.shape[0] // parts,) * 2))
            ranks = np.add.outer(parts * half.ranks, range(parts)).ravel()
            return cls(
                half.lists, parts * half.weights, half.labels.repeat(parts), ranks
            )
        lists, d = Lists.of(pattern), pattern.shape[0]
        keys, ranks = fixed_words(d), np.empty(d, np.int32)
        labels = twin_labels(*lists, keys, ranks)
        weights = np.bincount(labels).astype(np.int32)
        if len(weights) < d:
            indptr = np.empty(len(weights) + 1, np.uintp)
            indices = first_twins(*lists, labels, ranks, indptr)
            lists = Lists(frozen(indptr), frozen(indices))
        return cls(lists, weights, labels, ranks)


class Ordering(NamedTuple):
    """An order in which to eliminate the vertices of a graph."""

    order: Array
    #: The bounds of runs in `order` whose columns of the factor have the same rows.
    bounds: Array
    #: The number of levels of a one-hot factor that come first, each as a run.
    leaves: int


def factor_labels(pattern: sp.csr_array, most: int = _MAX_FACTORS) -> Array:
    """Label each column by its one-hot factor, with `MAIN` for the largest.

    If there are no such factors, all share a label but for the nearly dense ones.
    """
    if (labels := _one_hot_labels(Lists.of(pattern), most)) is not None:
        return labels
    is_dense = np.diff(pattern.indptr) > max(pattern.shape[0] / 3, 100)
    return (np.cumsum(is_dense) * is_dense).astype(np.int32)


def _one_hot_labels(lists: Lists, most: int = _MAX_FACTORS) -> Array | None:
    """Do `factor_labels` if there are at most `most` factors, one of them large."""
    labels = unconnected_runs(*lists, most)
    sizes = np.bincount(labels)
    if sizes.max(initial=0) < max(len(labels) / 10, 2):
        return None
    return np.where(labels == sizes.argmax(), MAIN, labels).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Dissection:
    """A quick forecast of the factor, from the separators of a breadth-first search.

    The forecast suits meshes. For trees and small-world graphs it can be hundreds of
    times too high, which `may_overstate` detects.
    """

    pattern: sp.csr_array
    #: The number of dense unknowns, which have so many neighbours that they go last.
    dense: int
    #: The level of each other unknown in a breadth-first search. Each is a separator.
    levels: Array
    #: The size of each level, without the unknowns that go first.
    widths: Array

    @classmethod
    def of(cls, pattern: sp.csr_array) -> Self:
        """Survey a symmetric pattern."""
        is_first, is_last = _extremes(lists := Lists.of(pattern))
        levels = breadth_first(lists, is_last)[0]
        widths = np.bincount(levels + 1, ~is_first)[1:]
        return cls(pattern, int(is_last.sum()), levels, widths)

    @cached_property
    def squared_widths(self) -> float:
        """The sum of the squares of the widths."""
        return float(np.sum(self.widths**2))

    @cached_property
    def separator(self) -> float:
        """About the size of the factor's largest dense block."""
        return float(self.widths.max(initial=0)) + self.dense

    @cached_property
    def fill(self) -> float:
        """An estimate of the entries that elimination adds."""
        each = 4 * np.log2(1 + self.widths).clip(max=self.widths / 4) + self.dense
        return float(np.sum(self.widths * each)) + self.separator**2 / 2

    @cached_property
    def largest_piece(self) -> float:
        """The size of the largest connected piece of the widest level.

        Paths through the next level count. In a mesh the piece is about the whole
        level, and in a tree it is one unknown.
        """
        if not self.widths.any():
            return 0.0
        level = self.widths.argmax()
        slab = np.flatnonzero((self.levels == level) | (self.levels == level + 1))
        graph = graph_of(self.pattern[slab][:, slab])
        _, pieces = connected_components(graph, directed=False)
        sizes = np.bincount(pieces[self.levels[slab] == level])
        return float(self.widths[level] * sizes.max() / sizes.sum())

    @property
    def is_wide(self) -> bool:
        """Whether a level is wider than any of a mesh, as in a small-world graph."""
        d = self.pattern.shape[0]
        return self.separator - self.dense > _MESH_WIDTH * d ** (2 / 3)

    @property
    def is_solid(self) -> bool:
        """Whether a ball in the graph grows faster than a disc would on a surface."""
        sizes = np.cumsum(self.widths[:16])
        return bool(
            len(sizes) and sizes[-1] > _SOLID_GROWTH * sizes[(len(sizes) - 1) // 2]
        )

    @cached_property
    def may_overstate(self) -> bool:
        """Whether the graph is so unlike a mesh that its factor may be far smaller."""
        d, widest = self.pattern.shape[0], self.separator - self.dense
        degree = self.pattern.nnz / d
        return (
            self.is_wide
            or (self.is_solid and degree < _SOLID_DEGREE)
            or self.dense * d > 2 * self.pattern.nnz  # dense rows need not fill up
            or (degree < _TREE_DEGREE and self.largest_piece < _MESH_PIECE * widest)
        )


def breadth_first(lists: Lists, is_left_out: Array) -> tuple[Array, Array]:
    """Return the level of each unknown in a search from a far one, and their order.

    The order has no meaning if any unknown is left out.
    """
    degrees = lists.degrees
    corner, order = int(degrees.argmin()), np.empty(len(degrees), np.uint32)
    # In a mesh of finite elements, the unknown with the fewest neighbours is a corner.
    is_corner = 2 * degrees[corner] <= degrees.mean() >= _ELEMENT_DEGREE
    levels = search_levels(*lists, is_left_out, corner if is_corner else -1, order)
    return levels, order.view(np.int32)


def _extremes(lists: Lists) -> tuple[Array, Array]:
    """Return masks of the unknowns that are eliminated first and last.

    The first are levels of the main one-hot factor with few neighbours, and share no
    edge. The last are the dense unknowns.
    """
    degrees = lists.degrees
    is_last = degrees > max(10 * len(degrees) ** 0.5, 100)
    if (labels := _one_hot_labels(lists)) is None:
        return np.zeros_like(is_last), is_last
    is_light = ~is_last & (degrees <= _FEW_NEIGHBOURS + is_last.sum())
    return is_light & (labels == MAIN), is_last


def graph_of(H: sp.csr_array) -> sp.csr_array:
    """Return the pattern of a matrix. It shares the indices."""
    return sp.csr_array((np.ones(H.nnz, bool), H.indices, H.indptr), H.shape)


def symmetric_pattern(H: sp.csr_array) -> sp.csr_array:
    """Return the pattern of H + Hᵀ. Rounding may have left only one entry of a pair."""
    if Census.of(H).has_symmetric_pattern:
        return H
    return sp.csr_array(graph_of(H) + graph_of(H).T)


def fill_reducing_order(graph: Graph, limit: float) -> Ordering | None:
    """Order the vertices, or return None if the factor exceeds `limit` entries."""
    is_first, is_last = _extremes(lists := graph.lists)
    first, last = np.flatnonzero(is_first), np.flatnonzero(is_last)
    middle = np.flatnonzero(~(is_first | is_last))
    border = 0, np.zeros(len(middle), np.int32)
    if 0 < len(middle) < len(is_first):
        pattern = lists.pattern()
        border, few = _border(pattern, graph.weights, last, middle), pattern[middle]
        rest = few[:, middle]
        if len(first):
            stars = few[:, first].T.tocsr()
            if (fill := weighted_gram(stars, np.ones(len(first)), 2 * limit)) is None:
                return None
            rest = sp.csr_array(rest + fill)
        lists = Lists.of(rest)
    if (found := _cheapest_order(lists, graph.weights[middle], border, limit)) is None:
        return None
    # Sorting the columns by length helps the processor's branch prediction.
    lengths = graph.lists.degrees[first].clip(max=99).astype(np.uint8)
    first = first[lengths.argsort(kind="stable")]
    order = np.concatenate([first, middle[found[0]], last]).astype(np.uint32)
    is_bound = np.ones(len(order) + 1, bool)
    is_bound[len(first) : len(first) + len(middle)] = found[1]
    return Ordering(order, np.flatnonzero(is_bound), len(first))


def places_in(order: Array) -> Array:
    """Return the inverse of a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return places


def _border(
    pattern: sp.csr_array, weights: Array, last: Array, middle: Array
) -> tuple[int, Array]:
    """Count the dense unknowns, and those of them that each middle vertex is joined to.

    Those that are over half full are ignored, since no order saves much on them.
    """
    border = last[np.diff(pattern.indptr)[last] < len(weights) / 2]
    counts = weights[border] @ pattern[border]
    return int(weights[border].sum()), counts[middle].astype(np.int32)


def _cheapest_order(
    lists: Lists, weights: Array, border: tuple[int, Array], limit: float
) -> tuple[Array, Array] | None:
    """Order by minimum degree, or by nested dissection if that gives less work.

    Return the `order` and `is_pivot` of `minimum_degree`, or None if the factor would
    have over `limit` entries.
    """
    d, edges = len(weights), len(lists.indices)

    def ordered(stages: Array) -> tuple[float, tuple[Array, Array]]:
        found = np.empty(d, np.int32), np.zeros(d, bool)
        return minimum_degree(*lists, weights, stages, border, limit, *found), found

    cost, found = ordered(np.zeros(d, np.int32))
    if cost > _DEAR_EDGE * edges and limit > _LEAST_FILL * edges and d > _LEAF:
        depths = separator_depths(*lists, _LEAF, int(np.log2(d / _LEAF)) + 2)
        other_cost, other = ordered((depths.max() + 1 - depths) * (depths > 0))
        if other_cost < cost:
            cost, found = other_cost, other
    return found if cost < np.inf else None
