"""H as sparse arrays, and its exact or approximate factor."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse as sp

from ..._backend.matrices.census import Census
from ..._backend.matrices.normalised import RankRule
from ..._backend.matrices.products import gram
from ..._backend.matrices.sparse import Sparse
from ..._backend.vectors import row_dots
from ..._guarantees import EPS, SHIFT_RANGE, SHIFTS
from ..._hessian import NOT_DEFINITE, GivenHessian, Hessian
from ..._problem.penalty import Penalty
from ..._types import Array
from ..dense_forms import Root
from ..factorizations import Factorization, Nested, Woodbury, cholesky
from ..rounding import Rounding, error_shares, negative_margin
from ..sparse_cholesky.ordering import Dissection, graph_of
from ..sparse_cholesky.supernodal import Pattern, Supernodal
from .gram import SparseGram
from .grounding import checked_factor, links
from .null_space import Downdated, Factor, Shift, deflated, has_grounded, released
from .triangular import Elimination

# This share of the mean's term is not subtracted from H, and counts as part of the
# shift.
_KEPT = SHIFTS[0]
# This many entries of dense panels fit in the memory allowed for one entry of a sparse
# factor.
_PANEL_ENTRIES = 4
# No pivot is in doubt if the eigenvalues exceed the rounding errors by this factor.
_CLEAR = 100.0


def restored_triangle(state: dict[str, Any]) -> Factor:
    """Undo the `state` of either form of factor."""
    return (Supernodal if "panels" in state else Elimination).restored(state)


class Approximation(Protocol):
    """A way to factor the sparse part of H approximately, in place of exactly."""

    @property
    def is_unshifted(self) -> Array:
        """The unknowns whose diagonal entries must not be raised."""

    @property
    def holds_mean(self) -> bool:
        """Whether it is exact enough along the mean for that term to be subtracted."""

    def factor(
        self, H: sp.csr_array, shift: Array, limit: float, seed: int
    ) -> Factor | None:
        """Factor an H that includes `shift`, if `limit` entries hold the factor."""

    def grounded_factor(
        self, H: sp.csr_array, rounding: Rounding, limit: float, seed: int
    ) -> Factor | None:
        """Factor an H that may be singular, with no shift."""


@dataclass(frozen=True, eq=False)
class SparseHessian:
    """The Gram matrices of F and of L, or stand-ins for them. It serves any ν."""

    data: SparseGram
    #: None stands for the identity.
    penalty: SparseGram | None = None
    #: None stands for the exact factor.
    approximation: Approximation | None = None
    #: Whether `data` is FᵀF itself.
    is_exact: bool = False
    #: 2 if the unknowns are the parts of complex ones.
    parts: int = 1
    #: The precision of the entries of the user's own H. None for a Gram matrix.
    epsilon: float | None = None
    #: Whether the user has named the kind, and so prefers an exact M to a safe one.
    exactly: bool = False
    #: Holds the pattern of the exact factor once it is known. It serves every ν.
    analysis: list[Pattern] = field(default_factory=list)

    @classmethod
    def of(cls, hessian: Hessian, limit: float) -> Self | None:
        """Form H; return None if a Gram matrix has over `limit` entries."""
        matrix, L = hessian.matrix, hessian.penalty.L
        if isinstance(hessian, GivenHessian):
            whole = SparseGram.of_given(matrix.sparse_entries(), hessian.census)
            return cls(whole, parts=matrix.parts, epsilon=hessian.precision)
        rows = matrix.sparse_entries()
        data = SparseGram.of(rows, limit)
        penalty = SparseGram.of(L.matrix.sparse_entries(), limit) if L else None
        if data is None or (L and penalty is None):
            return None
        is_exact = rows.shift is None or data.mean is not None
        return cls(data, penalty, is_exact=is_exact, parts=matrix.parts)

    def analysed(self, limit: float) -> Pattern | None:
        """Order the unknowns, and return the factor's pattern if `limit` holds it.

        The limit counts the entries of the panels.
        """
        if not self.analysis:
            is_given = self.epsilon is not None
            if found := Pattern.of(
                self.pattern, self.parts, limit, is_symmetric=is_given
            ):
                self.analysis.append(found)
        return next((p for p in self.analysis if p.offsets[-1] <= limit), None)

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle."""
        return {
            "data": self.data.state(),
            "penalty": self.penalty and self.penalty.state(),
            "parts": self.parts,
            "epsilon": self.epsilon,
            "exactly": self.exactly,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`. Formats before 4 may lack some keys."""
        return cls(
            SparseGram.restored(state["data"]),
            state["penalty"] and SparseGram.restored(state["penalty"]),
            parts=state.get("parts", 1),
            epsilon=state.get("epsilon"),
            exactly=state.get("exactly", False),
        )

    @cached_property
    def pattern(self) -> sp.csr_array:
        """The pattern of the sparse part of H, for any ν."""
        light = self.data.light
        if self.penalty is None:
            return light
        return graph_of(light) + graph_of(self.penalty.light)

    @cached_property
    def dissection(self) -> Dissection:
        """A quick forecast of the size of the exact factor of H."""
        return Dissection.of(self.pattern)

    def _exact(
        self, H: sp.csr_array, limit: float, rounding: Rounding | None = None
    ) -> Factor | None:
        """Factor H, if its panels have at most `limit` entries."""
        if H.nnz == H.shape[0]:
            return Elimination.of_diagonal(H.data)
        if not (found := self.analysed(limit)):
            return None
        if rounding is None:
            return found.factor(H)
        return checked_factor(found, H, rounding, exactly=self.exactly)

    def sparse_part(self, nu: float) -> tuple[sp.csr_array, float]:
        """Return an array B and a number c such that the sparse part is B + cI."""
        if self.penalty is None:
            return self.data.light, nu**2
        return self.data.light + nu**2 * self.penalty.light, 0.0

    def _with_diagonal(self, nu: float, level: float) -> tuple[sp.csr_array, Array]:
        """Return the sparse part of H + Δ, and the diagonal of a tiny shift Δ.

        Δ keeps the pivots above their rounding errors. It is about `level` times the
        median diagonal entry. Where ν²I is larger than Δ, nothing more is added.
        """
        H, floor = self.sparse_part(nu)
        diagonal = H.diagonal()
        is_filled, typical = diagonal > 0, _typical(diagonal)
        diagonal = np.where(is_filled, diagonal, typical)
        least, most = SHIFT_RANGE
        least += 30 * EPS * np.diff(H.indptr)  # the roundings of a long sum can line up
        shift = np.clip(level * typical, least * diagonal, most * diagonal)
        if self.approximation:
            shift[is_filled & self.approximation.is_unshifted] = 0
        return H + sp.diags_array(np.maximum(shift, floor), format="csr"), shift

    def eliminated(
        self, nu: float, limit: float, seed: int, level: float = SHIFTS[0]
    ) -> tuple[Factor, Shift] | None:
        """Factor the sparse part of H + Δ, and return the factor and the shift Δ.

        Return None if the factor has over `limit` entries, or breaks down.
        """
        H, shift = self._with_diagonal(nu, level)
        if self.approximation:
            factor: Factor | None = self.approximation.factor(H, shift, limit, seed)
        else:
            factor = self._exact(H, _PANEL_ENTRIES * limit)
        mean = self.data.mean
        return factor and (
            factor,
            Shift(shift, None if mean is None else _KEPT**0.5 * mean),
        )

    def _rounding(self, H: sp.csr_array, diagonal: Array, nu: float) -> Rounding:
        """Describe the errors in the sparse part of H at this ν."""
        errors = diagonal * error_shares(np.diff(H.indptr), self.epsilon or EPS)
        for part, weight in (self.data, 1.0), (self.penalty, nu**2):
            if part is not None and np.any(part.error_shares):
                errors += weight * part.error_shares * part.census.diagonal
        margin = negative_margin(self.epsilon or EPS)
        return Rounding(diagonal, errors, margin, self.parts)

    def unshifted(self, nu: float, limit: float, seed: int) -> Factor | None:
        """Return a factor of the sparse part itself, if `limit` entries hold it.

        A singular H is grounded, or shifted if it has no gap above its null space. An
        indefinite one raises a `ValueError`.
        """
        H, floor = self.sparse_part(nu)
        census = self.data.census if H is self.data.light else Census.of(H)
        diagonal, is_empty = census.diagonal, census.diagonal <= 0
        if self.epsilon and (census.absolute_sums[is_empty] + diagonal[is_empty]).any():
            raise ValueError(NOT_DEFINITE)
        if floor or is_empty.any():
            added = np.full(len(diagonal), floor)
            if is_empty.any() and floor <= EPS * diagonal.max():
                added[is_empty] = _typical(diagonal)
            H, diagonal = H + sp.diags_array(added, format="csr"), diagonal + added
        rounding = self._rounding(H, diagonal, nu)
        if self.approximation:
            return self.approximation.grounded_factor(H, rounding, limit, seed)
        # Diagonal dominance and ν² each bound the eigenvalues from below. If that bound
        # is clear of rounding, the pivots need no checks.
        dominance = diagonal - (census.absolute_sums - abs(census.diagonal))
        least = dominance if self.epsilon else np.maximum(dominance, floor)
        is_regular = np.all(least > _CLEAR * rounding.errors)
        return self._exact(H, _PANEL_ENTRIES * limit, None if is_regular else rounding)

    def deflated(self, factor: Factor, nu: float) -> Factorization:
        """Do `completed`, and set apart the null space that grounding has shown."""
        whole = self.completed(factor, nu)
        if whole is not factor or not has_grounded(factor):
            return whole
        return deflated(factor, links(self.sparse_part(nu)[0]))

    def completed(self, factor: Factor, nu: float) -> Factorization:
        """Extend a factor of the sparse part to all of H, by low-rank corrections.

        The heavy rows are added, and the term of the mean is subtracted.
        """
        heavy = self.data.heavy
        if self.penalty is not None:
            heavy = sp.vstack([heavy, nu * self.penalty.heavy], "csr")
        found: Factorization = factor
        if heavy.shape[0]:
            long_rows = _identity_plus(heavy, factor)
            found = Nested(factor, released(factor, long_rows, heavy.shape[1]))
        # An approximate factor may be smaller than H along the mean, and the
        # subtraction would then make it indefinite.
        is_held = not self.approximation or self.approximation.holds_mean
        if self.data.mean is not None and is_held:
            w = found.root_adjoint((1 - _KEPT) ** 0.5 * self.data.mean[None])
            if 0 < (share := float(row_dots(w, w, 128)[0])) < 1:
                return Nested(found, Downdated(w, np.array([share])))
        return found


def _typical(diagonal: Array) -> float:
    """Return the median of the positive entries."""
    positive = diagonal[diagonal > 0]
    return float(np.median(positive)) if len(positive) else 1.0


def _identity_plus(heavy: sp.csr_array, factor: Factor) -> Factorization:
    """Factor I + WᵀW, where W is `heavy` times the root P of `factor`."""
    one = Penalty.of(1.0)
    if isinstance(factor, Elimination) and not factor.rows.nnz:  # W stays sparse
        places = np.argsort(factor.order).astype(heavy.indices.dtype)[heavy.indices]
        data = heavy.data * factor.scales[places]
        W = Sparse(sp.csr_array((data, places, heavy.indptr), heavy.shape))
        allows_gram = EPS * np.sum(data * data) < 1e-4
        if allows_gram and (R := cholesky(gram(W.T), one)) is not None:
            return Woodbury(W, R, one)
    return Root(factor.root_adjoint(heavy.toarray()), RankRule(EPS)).sure_factor(one)[1]
