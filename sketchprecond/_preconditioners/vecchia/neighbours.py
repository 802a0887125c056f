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

from ..._backend.jit import bare_helper, bare_kernel, frozen, strict_kernel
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
# A stored array is read in place, so its strips may be higher.
_STORED_ROWS = 256
# The search first finds the largest of each run of this many entries.
_RUN = 16
# The remainders of this prime serve as random positions of pivots.
_PIVOT_SEED = 2**31 - 1
# A smaller correlation makes no neighbour.
_NEGLIGIBLE = 1e-9
# A trend is sought among this many points, as a gap of this ratio between eigenvalues.
_TREND_POINTS, _TREND_GAP = 32, 20.0


class Points(NamedTuple):
    """A covariance matrix, with its points in a random order."""

    matrix: Matrix
    #: One over the standard deviation of each point, or 0 if it has no variance.
    scales: Array
    #: The point at each place of the order, and the place of each point.
    order: Array
    ranks: Array
    #: If this is an array T, the neighbours are sought in the matrix less TTᵀ.
    trend: Array | None = None

    @classmethod
    def of(cls, matrix: Matrix, variances: Array, rng: np.random.Generator) -> Self:
        """Shuffle the points of a symmetric matrix."""
        order = rng.permutation(len(variances))
        scales = np.where(variances > 0, variances, np.inf) ** -0.5
        return cls(matrix, scales, order, np.argsort(order))

    def without_trend(self) -> Self | None:
        """Return the points with any dominant term of low rank set aside, or None.

        Such a term, as for a linear trend, correlates points that are far apart. It
        shows as a gap in the eigenvalues of the correlations of a few points.
        """
        few = self.order[:_TREND_POINTS]
        rows = self.matrix.submatrix(few, np.arange(len(self.order)))
        rows *= self.scales[few, None]
        block = rows[:, few] * self.scales[few]
        np.fill_diagonal(block, 1)
        values, vectors = np.linalg.eigh(block)
        # A gap counts if half of the eigenvalues lie below it, and are not rounding.
        half = len(values) // 2
        below, above = values[half:-1], values[half + 1 :]
        gaps = np.flatnonzero((above > _TREND_GAP * below) & (below > _NEGLIGIBLE))
        if not len(gaps):
            return None
        top = slice(half + 1 + gaps[0], None)
        return self._replace(trend=rows.T @ (vectors[:, top] / values[top] ** 0.5))

    @property
    def stored(self) -> Array | None:
        """The entries among which neighbours are sought, if they lie in an array."""
        return self.matrix.row_major if self.trend is None else None

    def nearest(self, first: int, stop: int, count: int) -> tuple[Array, Array]:
        """Find `count` neighbours for each point at the places from `first` to `stop`.

        Return their places, and the absolute correlations, which are 0 for a filler.
        """
        points = self.order[first:stop]
        # Whole rows of a stored array are read faster than their earlier entries alone.
        if (entries := self.stored) is not None:
            rows, columns = points, np.arange(len(self.order))
        else:
            rows, columns = np.arange(len(points)), np.flatnonzero(self.ranks < stop)
            entries = self.matrix.submatrix(points, columns)
        ranks, scales = self.ranks[columns], self.scales[columns]
        if self.trend is not None:
            trend = self.trend[columns]
            entries -= self.trend[points] @ trend.T
            left = 1 - np.square(trend * scales[:, None]).sum(axis=1)
            scales /= np.sqrt(left.clip(_NEGLIGIBLE))
        best = np.zeros((len(points), count), np.intp)
        correlations = np.zeros(best.shape)
        own_columns, weights = (
            np.searchsorted(columns, points),
            scales * (ranks < first),
        )
        given = frozen(entries), rows, own_columns, scales, weights
        shape = 3, len(columns)
        _search(*given, best, correlations, np.empty(shape), np.empty(shape, np.intp))
        return ranks[best], correlations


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


def _all_neighbours(points: Points, count: int) -> Array:
    """Return the places of the neighbours at each place, with -1 for none."""
    n, bounds = len(points.order), [0]
    least_rows = _LEAST_ROWS if points.stored is None else _STORED_ROWS
    while bounds[-1] < n:
        rows = _STRIP_ENTRIES // max(bounds[-1], _RUN * count)
        bounds.append(min(bounds[-1] + max(rows, least_rows), n))
    neighbours = np.empty((n, count), np.int32)

    def search(part: slice) -> None:
        for strip in range(part.start, part.stop):
            first, stop = bounds[strip : strip + 2]
            places, correlations = points.nearest(first, stop, count)
            neighbours[first:stop] = np.where(correlations > _NEGLIGIBLE, places, -1)

    in_parallel_with_blas(search, len(bounds) - 1, n * n)
    return neighbours


@bare_kernel
def _search(
    entries: Array,
    rows: Array,
    own_columns: Array,
    scales: Array,
    weights: Array,
    best: Array,
    correlations: Array,
    spare_floats: Array,
    spare_integers: Array,
) -> None:
    """Fill in the `best` columns of each of the `rows`, and their `correlations`.

    The score of an entry is its size times the weight of its column. The weight is 0
    until the row of that column's point has been searched, and its scale from then on.
    """
    width, count = len(weights), best.shape[1]
    # A run's entries are spread evenly over the row, so sorted points fill many runs.
    runs = width // _RUN
    end = runs * _RUN
    maxima, scores, spare = spare_floats[0], spare_floats[1], spare_floats[2]
    best_runs, columns, chosen = spare_integers[0], spare_integers[1], spare_integers[2]
    for r in range(len(rows)):
        row, own = entries[rows[r]], own_columns[r]
        for run in range(runs):
            most = 0.0
            for k in range(_RUN):
                at = np.uintp(run + k * runs)
                most = max(most, abs(row[at]) * weights[at])
            maxima[run] = most
        # The best scores lie in the runs with the best maxima, or after the last run.
        taken, least = _select(maxima, runs, count, spare, best_runs)
        least, found = least * (taken == count), np.intp(0)
        for k in range(taken + 1):
            span = (best_runs[k], end, runs) if k < taken else (end, width, 1)
            for column in range(span[0], span[1], span[2]):
                at, to = np.uintp(column), np.uintp(found)
                scores[to], columns[to] = abs(row[at]) * weights[at], column
                found += scores[to] >= least
        for k in range(_select(scores, found, count, spare, chosen)[0]):
            best[r, k] = columns[chosen[k]]
            correlations[r, k] = scores[chosen[k]] * scales[own]
        weights[own] = scales[own]


@bare_helper
def _select(
    values: Array, size: int, count: int, spare: Array, positions: Array
) -> tuple[int, float]:
    """Write the `positions` of the `count` largest of the first `size` values.

    Zeros are left out. Return how many were written, and the value at the cut. This is
    Hoare's selection, with no branch on a single value, which would be mispredicted.
    """
    for i in range(size):
        spare[i] = values[i]
    cut, left, ties = 0.0, size, min(count, size)
    while left:
        cut, above, below = spare[_PIVOT_SEED % left], 0, 0
        for i in range(left):
            above += spare[i] > cut
            below += spare[i] < cut
        if above < ties <= left - below:
            ties -= above
            break
        side = 1.0 if above >= ties else -1.0
        ties -= 0 if above >= ties else left - below
        kept = 0
        for i in range(left):
            spare[np.uintp(kept)] = value = spare[i]
            kept += side * value > side * cut
        left = kept
    taken = 0
    for i in range(size):
        positions[np.uintp(taken)] = i
        taken += values[i] > cut
        if values[i] == cut and ties and cut > 0:
            taken, ties = taken + 1, ties - 1
    return taken, cut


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
