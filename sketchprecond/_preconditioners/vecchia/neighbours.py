"""The neighbours of each point of a covariance matrix, from its entries alone.

The points are put in a random order, and a point's *neighbours* are the earlier ones
with which it has the largest absolute correlations. Points that are close, both in
space and in the order, then form a *group* and pool their neighbours. One Cholesky
factor serves a whole group, and each member gets about twice the neighbours. See
Guinness, "Permutation and Grouping Methods for Sharpening Gaussian Process
Approximations", 2018, and Schäfer, Katzfuss and Owhadi, "Sparse Cholesky Factorization
by Kullback-Leibler Minimization", 2021.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..._backend.jit import strict_kernel
from ..._backend.matrices.base import Matrix
from ..._backend.threads import in_parallel_with_blas
from ..._types import Array

# Tuned for speed. See `_plan.tuning`.
#: A point joins the group of a later neighbour that is at most this many times as far
#: along the order.
GROUP_SPAN = 2.0
#: A group pools at most this many times the neighbours of one point.
MAX_POOLING = 3.5

# The search reads strips of about this many entries, and at least this many rows.
_STRIP_ENTRIES, _LEAST_ROWS = 1 << 18, 16
# It first finds the largest of each run of this many entries.
_RUN = 16
# A smaller correlation makes no neighbour.
_NEGLIGIBLE = 1e-9


class Points(NamedTuple):
    """A covariance matrix, with its points in a random order."""

    matrix: Matrix
    #: One over the standard deviation of each point, or 0 if it has no variance.
    scales: Array
    #: The point at each place of the order, and the place of each point.
    order: Array
    ranks: Array

    @classmethod
    def of(cls, matrix: Matrix, variances: Array, rng: np.random.Generator) -> Self:
        """Shuffle the points of a symmetric matrix."""
        order = rng.permutation(len(variances))
        scales = np.where(variances > 0, variances, np.inf) ** -0.5
        return cls(matrix, scales, order, np.argsort(order))

    def nearest(self, first: int, stop: int, count: int) -> tuple[Array, Array]:
        """Find `count` neighbours for each point at the places from `first` to `stop`.

        Return their places, and the absolute correlations, which are 0 for a filler.
        """
        rows, earlier = self.order[first:stop], np.flatnonzero(self.ranks < stop)
        runs = max(-(-len(earlier) // _RUN), count)
        columns = np.resize(earlier, _RUN * runs)
        ranks = self.ranks[columns]
        ranks[len(earlier) :] = stop
        scores = self.matrix.submatrix(rows, columns)
        largest = np.empty((len(rows), runs))
        _score(scores, self.scales[columns], ranks, first, largest)
        # The largest entries lie in the runs with the largest maxima.
        best_runs = _largest(largest, count)
        candidates = (best_runs[:, None] + runs * np.c_[:_RUN]).reshape(len(rows), -1)
        scores = np.take_along_axis(scores, candidates, 1)
        best = _largest(scores, count)
        correlations = np.take_along_axis(scores, best, 1) * self.scales[rows, None]
        return ranks[np.take_along_axis(candidates, best, 1)], correlations


class Groups(NamedTuple):
    """The points on which each point is conditioned.

    A member of a group is conditioned on all the points before it in the group's pool.
    """

    #: Where each pool starts in `points`.
    starts: Array
    #: The points of each pool, in the random order.
    points: Array
    is_member: Array

    @classmethod
    def of(cls, points: Points, count: int) -> Self:
        """Find `count` neighbours for every point, and group the points."""
        neighbours = _all_neighbours(points, count)
        n = len(neighbours)
        groups, places = np.full(n, -1), np.empty(n * (count + 1), np.int32)
        starts = _pool(neighbours, GROUP_SPAN, MAX_POOLING * count, groups, places)
        pools = sp.csr_array((np.ones(starts[-1], bool), places[: starts[-1]], starts))
        pools.sort_indices()
        owners = np.arange(len(starts) - 1).repeat(np.diff(starts))
        return cls(starts, points.order[pools.indices], groups[pools.indices] == owners)

    def pool(self, group: int) -> slice:
        """Return where a group's pool lies in `points` and `is_member`."""
        return slice(self.starts[group], self.starts[group + 1])


def _largest(scores: Array, count: int) -> Array:
    """Return the positions of the `count` largest entries of each row."""
    return np.argpartition(scores, -count, axis=1)[:, -count:]


def _all_neighbours(points: Points, count: int) -> Array:
    """Return the places of the neighbours at each place, with -1 for none."""
    n, bounds = len(points.order), [0]
    while bounds[-1] < n:
        rows = _STRIP_ENTRIES // max(bounds[-1], _RUN * count)
        bounds.append(min(bounds[-1] + max(rows, _LEAST_ROWS), n))
    neighbours = np.empty((n, count), np.int32)

    def search(part: slice) -> None:
        for strip in range(part.start, part.stop):
            first, stop = bounds[strip : strip + 2]
            places, correlations = points.nearest(first, stop, count)
            neighbours[first:stop] = np.where(correlations > _NEGLIGIBLE, places, -1)

    in_parallel_with_blas(search, len(bounds) - 1, n * n)
    return neighbours


@strict_kernel
def _score(
    entries: Array, scales: Array, ranks: Array, first: int, largest: Array
) -> None:
    """Replace entries by their scaled sizes, or by 0 where the column is not earlier.

    `largest` gets the maximum of each run, whose entries are spread evenly over a row.
    """
    runs = largest.shape[1]
    for r in range(len(entries)):
        most = largest[r]
        for c in range(runs):
            most[c] = 0
        for start in range(0, entries.shape[1], runs):
            row, factors, places = entries[r, start:], scales[start:], ranks[start:]
            for c in range(runs):
                row[c] = score = abs(row[c]) * factors[c] * (places[c] < first + r)
                most[c] = max(most[c], score)


@strict_kernel
def _pool(
    neighbours: Array, span: float, most: float, groups: Array, places: Array
) -> Array:
    """Fill in each place's group and each pool's `places`. Return where pools start.

    The last point without a group starts one, and draws its free neighbours in.
    """
    n = len(neighbours)
    starts, pooled_in, group, end = np.zeros(n + 1, np.int32), np.full(n, -1), 0, 0
    for leader in range(n - 1, -1, -1):
        if groups[leader] >= 0:
            continue
        for turn in range(-1, neighbours.shape[1]):
            member = leader if turn < 0 else neighbours[leader, turn]
            is_free = member >= 0 and groups[member] < 0 and span * member >= leader
            if not is_free or end - starts[group] > most:
                continue
            groups[member] = group
            for k in range(-1, neighbours.shape[1]):
                place = member if k < 0 else neighbours[member, k]
                if place >= 0 and pooled_in[place] != group:
                    pooled_in[place], places[end], end = group, place, end + 1
        group += 1
        starts[group] = end
    return starts[: group + 1]
