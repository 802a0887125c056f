"""The exact sparse factor. Its size is predicted, and then counted, before the work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from ..._kernels.graphs import factor_entries, level_widths
from ..._types import Array
from .factorizations import Elimination, FirstSteps
from .gram import weighted_gram

# SuperLU then factors a positive definite matrix as LDLᵀ.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
# A level of a one-hot factor with so few neighbours is eliminated before the ordering.
_FEW_NEIGHBOURS = 32


@dataclass(frozen=True, eq=False)
class Dissection:
    """Which unknowns go first and last, and what separates the others."""

    first: Array
    last: Array
    #: The levels of a breadth-first search. Each is a separator.
    widths: Array

    @classmethod
    def of(cls, pattern: sp.csr_array, is_main: Array) -> Self:
        """Survey a symmetric pattern, whose main vertices have no common edge."""
        degrees = np.diff(pattern.indptr)
        is_last = degrees > max(10 * len(degrees) ** 0.5, 100)
        is_first = is_main & ~is_last & (degrees <= _FEW_NEIGHBOURS + is_last.sum())
        sizes = 1.0 - is_first - 2 * is_last
        widths = level_widths(pattern.indptr, pattern.indices, sizes)
        return cls(np.flatnonzero(is_first), np.flatnonzero(is_last), widths)

    @cached_property
    def squared_widths(self) -> float:
        """The sum of the squares of the widths."""
        return float(np.sum(self.widths**2))

    @cached_property
    def separator(self) -> float:
        """About the size of the factor's largest dense block."""
        return float(self.widths.max(initial=0)) + len(self.last)

    @cached_property
    def fill(self) -> float:
        """About the entries that elimination adds."""
        each = 4 * np.log2(1 + self.widths).clip(max=self.widths / 4) + len(self.last)
        return float(np.sum(self.widths * each)) + self.separator**2 / 2

    def factor(self, H: sp.csr_array, limit: float) -> Elimination | None:
        """Return the factor; None if it has over `limit` entries, or does not exist."""
        if H.shape[0] > 1.1e7 or H.nnz > 7e7:  # SuperLU counts in 32 bits
            return None
        head, d = FirstSteps.of(H, self.first), H.shape[0]
        is_middle = np.ones(d, bool)
        is_middle[self.first] = is_middle[self.last] = False
        middle = np.flatnonzero(is_middle)
        if not len(order := np.concatenate([middle, self.last])):
            return head.then(order, (np.zeros(1, int), order, np.zeros(0)), np.zeros(0))
        rest = H[order]
        if len(self.first):
            if (fill := weighted_gram(head.rows, head.pivots, limit)) is None:
                return None
            rest -= fill[order]
        try:
            places = np.arange(len(order))
            places[: len(middle)] = _minimum_degree(rest[: len(middle)][:, middle])
            order = order[places]
            ordered = rest[places][:, order]
            if factor_entries(ordered.indptr, ordered.indices, limit) > limit:
                return None
            lu = splu(ordered.T, "NATURAL", relax=4, panel_size=8, **_SYMMETRIC)
        except (RuntimeError, MemoryError):  # a pivot is zero, or addresses ran out
            return None
        pivots, L, steps = lu.U.diagonal(), lu.L, lu.perm_c
        if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, steps)):
            return None
        L.setdiag(0)
        return head.then(
            order[np.argsort(steps)], (L.indptr, L.indices, L.data), pivots
        )


def _minimum_degree(S: sp.csr_array) -> Array:
    """Return an ordering. SciPy gives it with a factor, so that one drops all."""
    if not S.shape[0]:
        return np.zeros(0, int)
    dominant = sp.csc_array((np.ones(S.nnz), S.indices, S.indptr), S.shape)
    dominant += S.shape[0] * sp.eye_array(S.shape[0], format="csc")
    return np.argsort(
        spilu(dominant, 1e30, 1, None, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
    )
