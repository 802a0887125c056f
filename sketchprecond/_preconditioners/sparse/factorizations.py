"""A sparse triangular factor, and what is added to it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self, final

import numpy as np
import scipy.sparse as sp

from ..._kernels import elimination
from ..._kernels.jit import Kernel, frozen
from ..._kernels.threads import in_parallel
from ..._matrices.products import row_dots, row_norms
from ..._matrices.sparse import compressed
from ..._types import Array
from ..factorizations import Factorization
from .gram import plain

# The null part of a vector is found to this share of its length, in so many rounds.
_NULL_RTOL, _MAX_ROUNDS = 1e-11, 40


@final
@dataclass(frozen=True, eq=False)
class Elimination(Factorization):
    """H = RᵀR, in the form of `_kernels.elimination`."""

    order: Array
    rows: sp.csr_array
    scales: Array

    @property
    def entries(self) -> int:
        """Those of R."""
        return self.rows.nnz + len(self.order)

    def then(self, rest: "Elimination") -> "Elimination":
        """Return these steps followed by those of their Schur complement."""
        return Elimination(
            np.concatenate([self.order, rest.order], dtype=np.int32),
            sp.vstack([self.rows, rest.rows], "csr"),
            np.concatenate([self.scales, rest.scales]),
        )

    @classmethod
    def of_unconnected(cls, H: sp.csr_array, vertices: Array) -> Self:
        """Eliminate unknowns of which no two are coupled."""
        lengths = np.diff(H.indptr)[vertices]
        # Loops over rows of like length are foreseen by the processor.
        by_length = np.argsort(lengths.clip(max=99).astype(np.uint8), kind="stable")
        vertices, lengths = vertices[by_length], lengths[by_length]
        rows = H[vertices]
        is_pivot = rows.indices == vertices.repeat(lengths)
        scales, kept = rows.data[is_pivot] ** -0.5, ~is_pivot
        data = rows.data[kept] * scales.repeat(lengths - 1)
        indptr = rows.indptr - np.arange(len(vertices) + 1, dtype=rows.indptr.dtype)
        rows = sp.csr_array((data, rows.indices[kept], indptr), rows.shape)
        return cls(vertices.astype(np.int32), rows, scales)

    def _run(self, X: Array, *kernels: Kernel) -> Array:
        out = np.array(X, np.float64, order="C")
        factor = frozen(self.order), compressed(self.rows), frozen(self.scales)
        for kernel in kernels:
            in_parallel(
                lambda part, run=kernel: run(*factor, out[part]),  # type: ignore[misc]
                len(X),
                4 * len(X) * self.entries,
            )
        return out

    def root(self, X: Array) -> Array:
        return self._run(X, elimination.backward)

    def root_adjoint(self, G: Array) -> Array:
        return self._run(G, elimination.forward)

    def solve(self, G: Array) -> Array:
        return self._run(G, elimination.forward, elimination.backward)

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle."""
        return {**vars(self), "rows": plain(self.rows)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        return cls(**{**state, "rows": sp.csr_array(*state["rows"])})


class Nested(Factorization):
    """P is the root of `outer` times that of `inner`, which factors PᵀHP."""

    def __init__(self, outer: Factorization, inner: Factorization) -> None:
        self._outer, self._inner = outer, inner

    def root(self, X: Array) -> Array:
        return self._outer.root(self._inner.root(X))

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(self._outer.root_adjoint(G))

    def solve(self, G: Array) -> Array:
        return self._outer.root(self._inner.solve(self._outer.root_adjoint(G)))


class Downdated(Factorization):
    """H = I - wwᵀ, for a row w of squared length `share`, between 0 and 1."""

    def __init__(self, w: Array, share: float) -> None:
        self._w, self._factor = w, ((1 - share) ** -0.5 - 1) / share

    def root(self, X: Array) -> Array:
        return X + self._factor * row_dots(X, self._w)[:, None] * self._w


class Shift(NamedTuple):
    """Δ = diag(`diagonal`) + uuᵀ, which keeps H + Δ clear of its own rounding."""

    diagonal: Array
    u: Array | None

    def apply(self, X: Array) -> Array:
        """Multiply each row by it."""
        if self.u is None:
            return self.diagonal * X
        return self.diagonal * X + row_dots(X, self.u[None])[:, None] * self.u


class Shifted(Factorization):
    """A factor of H + Δ, for a tiny Δ and a singular H.

    (H + Δ)⁻¹Δ keeps null vectors, and all but removes the rest.
    """

    nullity = 1  # at least
    keeps_range = False

    def __init__(self, inner: Factorization, shift: Shift) -> None:
        self._inner, self._shift = inner, shift
        self._typical = np.median(shift.diagonal[shift.diagonal > 0])

    def root(self, X: Array) -> Array:
        return self._inner.root(X)

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(G)

    def solve(self, G: Array) -> Array:
        return self._inner.solve(G)

    def _into_null_space(self, X: Array, enough: Array) -> Array:
        """Apply a symmetric map whose range is the null space."""
        Z, last = self._typical * self.solve(X), np.full(len(X), np.inf)
        change = Z - X
        for _ in range(_MAX_ROUNDS):
            Z, before = self.solve(self._shift.apply(Z)), Z
            # Rounding changes null vectors by the same share in each round.
            size, change = row_norms(Z - before - change), Z - before
            rate = np.divide(
                size, last, np.ones(len(X)), where=(size < last) & (last < np.inf)
            )
            left = size * np.minimum(10 * rate, 1) ** 2  # `size` is two rounds behind
            if np.all((left <= enough) | (size > 0.7 * last)):
                break
            last = size
        return Z

    def _null_part(self, X: Array, enough: Array) -> Array:
        """Undo that map within the null space, by CG: one step for a constant Δ."""
        R, Z = self._into_null_space(X, enough), np.zeros(X.shape)
        search, squares = R.copy(), row_dots(R, R)
        for _ in range(_MAX_ROUNDS):
            if not (is_open := squares > enough**2).any():
                break
            image = self._into_null_space(search, enough)
            lengths = _ratios(squares, row_dots(search, image), is_open)
            Z, R, before = Z + lengths * search, R - lengths * image, squares
            squares = row_dots(R, R)
            search = R + _ratios(squares, before, is_open) * search
        return Z

    def without_null_part(self, X: Array, rtol: float = _NULL_RTOL) -> Array:
        lengths = row_norms(X := np.ascontiguousarray(X))
        for _ in range(4):  # each round leaves a small share of what it takes off
            X = X - (Z := self._null_part(X, rtol * lengths))
            if np.all(row_norms(Z) <= 1e4 * rtol * lengths):
                break
        return X

    def in_range(self, G: Array) -> Array:
        return self.without_null_part(G, 1e-15)


def _ratios(top: Array, bottom: Array, is_open: Array) -> Array:
    return np.divide(top, bottom, np.zeros(len(top)), where=is_open & (bottom > 0))[
        :, None
    ]
