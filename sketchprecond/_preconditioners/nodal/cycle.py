"""`Cycle`, which applies sweeps with or without corrections from coarser levels.

On one level, let S = Wᵀ(I + L)⁻ᵀ be the backward sweep, P the prolongator, and M_c the
cycle of the next level. The V-cycle with one sweep before and one after is

    M = S (I + L P M_c Pᵀ Lᵀ) Sᵀ.

So M is positive definite whatever P is, and it has the root [S, -S L P P_c], for a root
P_c of M_c. The way down applies the adjoint of that root, and the way up the root. With
no coarser level M = SSᵀ, which is how an incomplete Cholesky factor is applied.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Self, final

import numpy as np
from numpy import uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import Size, add_product, clear, order_of, size_of
from ..._backend.loops.sparse import Compressed
from ..._backend.threads import in_parallel
from ..._types import Array
from ..factorizations import Factorization
from .blocks import Blocks
from .nodes import ABSENT
from .sweeps import THREADED_SHARE, Sweeps

_NOTHING = np.empty(0)


@final
@dataclass(frozen=True, eq=False)
class Cycle(Factorization):
    """The sweeps of each level, from the finest on, and the prolongators below them."""

    levels: tuple[Sweeps, ...]
    #: Each has a row for each step of its level's sweep, in W's scaled variables.
    prolongators: tuple[Blocks, ...] = ()
    #: A dense root of the coarsest inverse, if the last level has a prolongator.
    coarsest: Array | None = None

    @property
    def entries(self) -> int:
        """The stored entries of all levels."""
        dense = 0 if self.coarsest is None else self.coarsest.size
        transfers = sum(len(P.data) for P in self.prolongators)
        return sum(level.entries for level in self.levels) + transfers + dense

    @cached_property
    def _size(self) -> int:
        """The order of H."""
        return int(self.levels[0].unknowns.max()) + 1

    @cached_property
    def _starts(self) -> list[int]:
        """Where each level begins in the vectors that `root` takes, and the end."""
        sizes = [len(level.unknowns) for level in self.levels]
        sizes += [] if self.coarsest is None else [len(self.coarsest)]
        return np.cumsum([0, *sizes]).tolist()

    @cached_property
    def _used(self) -> Array | slice:
        """The coordinates that the root keeps. One level alone has a square root."""
        is_present = self.levels[0].unknowns != ABSENT
        if self.prolongators or is_present.all():
            return slice(None)
        return np.flatnonzero(is_present)

    @property
    def extra_columns(self) -> int:  # type: ignore[override]
        return self._starts[-1] - self._size if self.prolongators else 0

    def log_determinant(self) -> float:
        if self.prolongators:
            raise NotImplementedError
        level = self.levels[0]
        b = level.lower.height
        pivots = level.roots.reshape(-1, b * b)[:, :: b + 1].ravel()
        return -2 * float(np.log(pivots[self._used]).sum())

    def _down(self, g: Array) -> Array:
        """Return the adjoint of the root times g."""
        out = np.empty(self._starts[-1])
        parts = [out[first:stop] for first, stop in pairwise(self._starts)]
        for k, level in enumerate(self.levels):
            if k == len(self.prolongators):
                level.forward(g, parts[k], _NOTHING)
                return out
            level.forward(g, parts[k], residual := np.empty(len(parts[k])))
            g = _restricted(self.prolongators[k], residual, len(parts[k + 1]))
        parts[-1][:] = g @ self.coarsest
        return out

    def _up(self, u: Array, out: Array) -> None:
        """Set `out` to the root times u, which is overwritten."""
        parts = [u[first:stop] for first, stop in pairwise(self._starts)]
        x = _NOTHING if self.coarsest is None else self.coarsest @ parts[-1]
        for k, level in reversed(list(enumerate(self.levels))):
            correction = _prolonged(self.prolongators[k], x) if len(x) else _NOTHING
            x = np.empty(len(parts[k])) if k else out
            level.backward(parts[k], correction, x)

    def _by_rows(
        self, apply: Callable[[Array, Array], None], X: Array, width: int
    ) -> Array:
        """Call ``apply(x, result)`` for each row x, and return the results."""
        X, out = np.ascontiguousarray(X, np.float64), np.empty((len(X), width))

        def run(part: slice) -> None:
            for x, result in zip(X[part], out[part], strict=True):
                apply(x, result)

        in_parallel(run, len(X), 4 * len(X) * self.entries)
        return out

    def root(self, X: Array) -> Array:
        def apply(x: Array, result: Array) -> None:
            u = np.zeros(self._starts[-1])
            u[self._used] = x
            self._up(u, result)

        return self._by_rows(apply, X, self._size)

    def root_adjoint(self, G: Array) -> Array:
        def apply(g: Array, result: Array) -> None:
            result[:] = self._down(g)[self._used]

        return self._by_rows(apply, G, self._size + self.extra_columns)

    def solve(self, G: Array) -> Array:
        return self._by_rows(lambda g, x: self._up(self._down(g), x), G, self._size)

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle."""
        return {
            "levels": tuple(level.state() for level in self.levels),
            "prolongators": tuple(map(tuple, self.prolongators)),
            "coarsest": self.coarsest,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        return cls(
            tuple(map(Sweeps.restored, state["levels"])),
            tuple(map(Blocks._make, state["prolongators"])),
            state["coarsest"],
        )


def _restricted(P: Blocks, residual: Array, size: int) -> Array:
    """Return Pᵀ times `residual`, a vector of `size` entries."""
    operands = size_of(P.width), frozen(residual), size
    return reduce(np.add, P.on_threads(_restrict, *operands, share=THREADED_SHARE))


def _prolonged(P: Blocks, x: Array) -> Array:
    """Return P times x."""
    out = np.empty(P.rows * P.height)
    P.on_threads(_prolong, size_of(P.width), frozen(x), out, share=THREADED_SHARE)
    return out


@strict_kernel
def _restrict(
    P: Compressed, size: Size, first: int, stop: int, width: Size, r: Array, length: int
) -> Array:
    (indptr, indices, data), b, k = P, order_of(size), order_of(width)
    out = np.zeros(length)
    for i in range(first, stop):
        for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
            block, at = (data, e * b * k, 1, k), indices[uintp(e)] * k
            add_product(out, at, 1.0, block, (r, i * b, 1, 1), (k, b, 1))
    return out


@strict_kernel
def _prolong(
    P: Compressed, size: Size, first: int, stop: int, width: Size, x: Array, out: Array
) -> None:
    (indptr, indices, data), b, k = P, order_of(size), order_of(width)
    for i in range(first, stop):
        clear(out, i * b, b)
        for e in range(indptr[uintp(i)], indptr[uintp(i + 1)]):
            block, part = (data, e * b * k, k, 1), (x, indices[uintp(e)] * k, 1, 1)
            add_product(out, i * b, 1.0, block, part, (b, k, 1))
