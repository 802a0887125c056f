"""The supernodal Cholesky factor of a sparse H.

`Pattern` is the symbolic analysis, which gives the size of the factor before any
arithmetic. `Supernodal` is the numerical factor. The kernels are in `symbolic`,
`factor_loops`, `solve_loops` and `inverse_loops`.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, Self, final

import numpy as np
import scipy.sparse as sp

from ..._backend.jit import frozen
from ..._backend.loops.simd import LANES
from ..._backend.loops.sparse import compressed
from ..._backend.threads import (
    in_parallel,
    in_parallel_with_blas,
    thread_count,
)
from ..._types import Array
from ..factorizations import Factorization
from ..rounding import Rounding
from . import factor_loops, inverse_loops, solve_loops, symbolic
from .factor_loops import Scratch
from .ordering import Graph, fill_reducing_order, places_in, symmetric_pattern

# A kernel returns after a *stint* of about this many operations, so that Ctrl-C is
# heard.
_STINT = 3e9
# Threads take subtrees of at most this share of the work, and share the panels above.
_SUBTREE_SHARE = 1 / 8
# The overhead of an entry of a panel, in operations, besides its arithmetic.
_ENTRY_COST = 300.0
# Fewer operations than this are done on one thread.
_MIN_SHARED_WORK = 1e8
# Threads share a panel of at least this width, if its updates take so many operations.
_SHARED_WIDTH, _SHARED_PANEL_WORK = 32, 1.5e7


@final
@dataclass(frozen=True, eq=False)
class Pattern:
    """The order of elimination and the supernodes of a factor. See `factor_loops`."""

    order: Array
    firsts: Array
    starts: Array
    rows: Array

    @classmethod
    def of(
        cls,
        H: sp.csr_array,
        parts: int = 1,
        limit: float = np.inf,
        *,
        is_symmetric: bool = False,
    ) -> Self | None:
        """Analyse the pattern of H, unless the factor has over `limit` entries.

        Each `parts` unknowns stay together, so that a complex H has a complex root.
        `is_symmetric` promises that the pattern is, which spares a check.
        """
        graph = Graph.of(H if is_symmetric else symmetric_pattern(H), parts)
        limit = float(limit)  # so that the kernels compile once
        ordering = fill_reducing_order(graph, limit)
        found = ordering and symbolic.supernodes(graph, ordering, limit)
        return cls(*found) if found else None

    @cached_property
    def places(self) -> Array:
        """The step in which each unknown is eliminated."""
        return places_in(self.order)

    @cached_property
    def shuffles(self) -> tuple[Array, Array]:
        """`order` and `places`, in the type that NumPy indexes by."""
        return self.order.astype(np.intp), self.places.astype(np.intp)

    @cached_property
    def widths(self) -> Array:
        """The columns of each panel."""
        return np.diff(self.firsts)

    @cached_property
    def heights(self) -> Array:
        """The rows of each panel."""
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> Array:
        """The supernode of each column."""
        return np.arange(len(self.firsts) - 1, dtype=np.int32).repeat(self.widths)

    @cached_property
    def offsets(self) -> Array:
        """Where each panel starts."""
        return np.append(0, np.cumsum(self.widths * self.heights))

    @cached_property
    def layout(self) -> factor_loops.Layout:
        """The form that the kernels take."""
        return (
            frozen(self.firsts),
            frozen(self.starts),
            frozen(self.rows),
            frozen(self.offsets),
        )

    @cached_property
    def updates(self) -> tuple[Array, Array, Array]:
        """The earlier supernodes that update each one. See `symbolic.updates`."""
        return symbolic.updates(*self.layout[:3], self.owners)

    @cached_property
    def largest(self) -> tuple[int, int]:
        """The most rows of a panel, and the most entries of its strips."""
        strips = -(-self.widths // LANES)
        return int(self.heights.max()), LANES * int((strips * self.heights).max())

    @cached_property
    def work(self) -> Array:
        """An estimate of the operations that factoring each supernode takes."""
        return self.widths * self.heights * (self.heights + _ENTRY_COST)

    @cached_property
    def is_worth_threads(self) -> bool:
        """Whether factoring takes so long that it pays to wake other threads."""
        return bool(self.work.sum() > _MIN_SHARED_WORK)

    @cached_property
    def _phases(self) -> list[list[Array]]:
        """The supernodes in three phases, each a list of stints.

        The phases are the leading leaves, the small subtrees, and the top of the tree.
        Within each of the first two, stints are independent and can run in parallel.
        """
        count, below = len(self.work), self.starts[:-1] + self.widths
        parents = self.owners[self.rows[below.clip(max=len(self.rows) - 1)]]
        parents[below == self.starts[1:]] = count
        symbolic.subtree_sums(parents, sums := np.append(self.work, 0))
        size = min(_SUBTREE_SHARE * sums[-1], _STINT)
        phases = np.where(sums <= size, 1, 2)
        phases[: parents.min()], phases[-1], found = 0, 2, []
        for phase, share in enumerate([size / 2, size / 2, _STINT]):
            nodes = np.flatnonzero(phases[:-1] == phase)
            is_root = phases[parents[nodes]] > phase % 2
            # The panels of a wide supernode come after the subtrees of all of them.
            awaited = np.maximum.accumulate(parents[nodes] * ~is_root)
            ends = np.flatnonzero(is_root & (awaited <= nodes))
            batches = np.cumsum(self.work[nodes])[ends] // share
            found.append(np.split(nodes, ends[:-1][np.diff(batches) > 0] + 1))
        return found

    def traverse(self, task: Callable[[Array], bool], step: int = 1) -> bool:
        """Run `task` on each stint of supernodes, and say whether all calls succeeded.

        Children come before their parents, or after them if `step` is -1.
        """
        total = self.work.sum()
        if not self.is_worth_threads or (total < _STINT and thread_count() == 1):
            return task(np.arange(len(self.work))[::step].copy())

        def run(stints: list[Array]) -> bool:
            return all(task(todo[::step].copy()) for todo in stints[::step])

        def shared(stints: list[Array]) -> bool:
            work = total / 100  # a subtree also pays for its leaves' updates
            return all(
                in_parallel_with_blas(lambda part: run(stints[part]), len(stints), work)
            )

        turns = list(zip((shared, shared, run), self._phases, strict=True))
        return all(way(stints) for way, stints in turns[::step])

    def factor(
        self, H: sp.csr_array, rounding: Rounding | None = None
    ) -> "Supernodal | None":
        """Factor an H within this pattern, if it is positive definite.

        With its `rounding`, H may be singular. Each pivot that is zero but for
        rounding is then *grounded*: the diagonal entry of H takes its place.
        """
        work = _Factoring(self, H, rounding)
        if not self.traverse(work.compute):
            return None
        grounded = self.order[work.grounding.is_grounded]
        return Supernodal(self, work.panels, np.sort(grounded))


class _Factoring:
    """One numerical factorization, while it is under way."""

    def __init__(
        self, pattern: Pattern, H: sp.csr_array, rounding: Rounding | None
    ) -> None:
        order, self._pattern = pattern.order, pattern
        draws, scales, diagonal = np.empty((0, 0), np.int8), np.empty(0), np.empty(0)
        if rounding is not None:
            (draws, scales), diagonal = (
                rounding.packed_probes(),
                rounding.diagonal[order],
            )
        self.grounding = factor_loops.Grounding(
            draws,
            scales,
            samples=np.empty(draws.size),
            diagonal=diagonal,
            is_grounded=np.zeros(len(order), bool),
            margin=rounding.margin if rounding else 0.0,
        )
        self.panels = np.zeros(pattern.offsets[-1])
        self._kernel = partial(
            factor_loops.factor,
            pattern.layout,
            pattern.updates,
            compressed(H),
            frozen(order),
            frozen(pattern.places),
            self.grounding,
            self.panels,
        )
        # Fresh memory is slow to touch, so work arrays pass from one stint to the next.
        self._idle: deque[Scratch] = deque()

    @contextmanager
    def _scratch(self) -> Iterator[Scratch]:
        try:
            scratch = self._idle.pop()
        except IndexError:
            scratch = Scratch.of(len(self._pattern.order), *self._pattern.largest)
        yield scratch
        self._idle.append(scratch)

    def compute(self, todo: Array) -> bool:
        """Compute some panels in turn, and say whether all their pivots were sound."""
        start, whole = 0, (0, len(self._pattern.order))
        with self._scratch() as scratch:
            for stop in self._heavy(todo):
                if not self._kernel(scratch, todo[start:stop], whole, True):
                    return False
                if not self._share(todo[stop : stop + 1], scratch):
                    return False
                start = stop + 1
            return self._kernel(scratch, todo[start:], whole, True)

    def _heavy(self, todo: Array) -> Iterator[int]:
        """Yield the positions in `todo` of the panels that threads should share."""
        pattern = self._pattern
        if not pattern.is_worth_threads or thread_count() == 1:
            return
        widths, (heads, sources, _) = pattern.widths, pattern.updates
        for position in np.flatnonzero(widths[todo] >= _SHARED_WIDTH):
            s = todo[position]
            depth = widths[sources[heads[s] : heads[s + 1]]].sum()
            if (
                depth * (pattern.offsets[s + 1] - pattern.offsets[s])
                > _SHARED_PANEL_WORK
            ):
                yield int(position)

    def _share(self, panel: Array, scratch: Scratch) -> bool:
        """Compute one panel, whose strips are gathered on several threads."""

        def gather(part: slice) -> None:
            with self._scratch() as own:
                columns = LANES * part.start, LANES * part.stop
                self._kernel(own._replace(strips=scratch.strips), panel, columns, False)

        strips = -(-int(self._pattern.widths[panel[0]]) // LANES)
        in_parallel(gather, strips, _STINT, thread_count())
        return self._kernel(scratch, panel, (0, 0), True)


@final
@dataclass(frozen=True, eq=False)
class Supernodal(Factorization):
    """H = LLᵀ, with the rows and columns of L in the order of the pattern."""

    pattern: Pattern
    panels: Array
    #: The unknowns whose pivots were replaced, in increasing order.
    grounded: Array = field(default_factory=lambda: np.empty(0, np.int32))

    def coordinates(self, unknowns: Array) -> Array:
        """Return the positions of some unknowns in the vectors that `root` takes."""
        return unknowns

    @property
    def entries(self) -> int:
        """The stored entries of L."""
        widths = self.pattern.widths.astype(int)
        return len(self.panels) - int(widths @ (widths - 1)) // 2

    def log_determinant(self) -> float:
        pattern, owners = self.pattern, self.pattern.owners
        columns = np.arange(len(owners)) - pattern.firsts[owners]
        pivots = pattern.offsets[owners] + columns * (pattern.widths[owners] + 1)
        return 2 * float(np.log(self.panels[pivots]).sum())

    def _run(self, X: Array, *sweeps: Any) -> Array:
        pattern, out = self.pattern, np.empty(X.shape)
        factor, (there, back) = (pattern.layout, frozen(self.panels)), pattern.shuffles

        def run(part: slice) -> None:
            for x, result in zip(X[part], out[part], strict=True):
                y = x.take(there).astype(np.float64, copy=False)
                for sweep in sweeps:
                    sweep(*factor, y)
                y.take(back, out=result, mode="clip")

        in_parallel(run, len(X), 2 * len(X) * len(self.panels))
        return out

    def root(self, X: Array) -> Array:
        return self._run(X, solve_loops.backward)

    def root_adjoint(self, G: Array) -> Array:
        return self._run(G, solve_loops.forward)

    def solve(self, G: Array) -> Array:
        return self._run(G, solve_loops.forward, solve_loops.backward)

    @cached_property
    def _selected_inverse(self) -> Array:
        """The entries of H⁻¹ in the pattern of L, stored like the panels."""
        Z = np.zeros(len(self.panels))
        layout, owners = self.pattern.layout, self.pattern.owners

        def compute(todo: Array) -> bool:
            inverse_loops.invert(
                inverse_loops.blas(), layout, owners, todo, frozen(self.panels), Z
            )
            return True

        self.pattern.traverse(compute, -1)
        return Z

    def sparse_forms(self, V: sp.csr_array) -> tuple[Array, Array]:
        """Return vᵀH⁻¹v for each row v, and the sum of the magnitudes of its terms.

        This takes no solve. Both are NaN unless the unknowns of v are all coupled in L,
        as those of a row of F are.
        """
        pattern, out = self.pattern, np.empty((V.shape[0], 2))
        layout, owners, Z = pattern.layout, pattern.owners, self._selected_inverse

        def run(part: slice) -> None:
            rows = compressed(V, part)
            inverse_loops.forms(layout, owners, Z, rows, pattern.places, out[part])

        in_parallel(run, len(out), 50 * V.nnz)
        return out[:, 0], out[:, 1]

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle."""
        parts = {
            each.name: getattr(self.pattern, each.name) for each in fields(Pattern)
        }
        return {**parts, "panels": self.panels, "grounded": self.grounded}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        others = dict(state)
        pattern = Pattern(*(others.pop(each.name) for each in fields(Pattern)))
        return cls(pattern, **others)
