"""The Gram matrix of a sparse F, with its long rows and its mean kept separate.

Either would make FᵀF dense. The long rows are called *heavy*, and the others *light*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..._backend.jit import frozen
from ..._backend.matrices.base import SparseEntries, long_rows
from ..._backend.matrices.census import Census
from ..._backend.matrices.sparse import Sparse, weighted_gram
from ..._backend.vectors import row_dots
from ..._guarantees import EPS, SINGLE_EPS, lined_up
from ..._types import Array
from .triangular import plain

# Stored zeros show which unknowns belong to one node, and keep a pattern the same from
# one H to the next. They are dropped only if they are over this share of the entries.
_MAX_ZEROS = 0.5


def light_weights(entries: SparseEntries) -> tuple[Array, Array]:
    """Return the squared scale of each row, and the indices of the few long rows.

    The long rows get a weight of 0.
    """
    weights, long = entries.rows**2, long_rows(np.diff(entries.array.indptr))
    long = long[weights[long] > 0]
    weights[long] = 0
    return weights, long


@dataclass(frozen=True, eq=False)
class SparseGram:
    """FᵀF, or a stand-in for it, as `light` + `heavy`ᵀ`heavy` - `mean` `mean`ᵀ."""

    light: sp.csr_array
    heavy: sp.csr_array
    mean: Array | None = None
    #: The errors that forming `light` has left in each row, as a share of its diagonal.
    error_shares: Array | float = 0.0
    #: Whether `light` reads the user's own arrays. They may be unsorted, so `abs` and
    #: SciPy's other methods that sort in place need the `tidy` matrix.
    is_borrowed: bool = False
    #: The `census`, if it has been taken already.
    known_census: Census | None = None

    @classmethod
    def of_given(cls, entries: SparseEntries, census: Census | None) -> Self:
        """Hold the user's H in float64, with a symmetric pattern, uncopied if it can.

        `census` is that of H, or None if the `entries` have been scaled.
        """
        H, heavy = entries.array, sp.csr_array((0, len(entries.rows)))
        if is_borrowed := census is not None and H.dtype == np.float64:
            H.data = frozen(H.data)
        else:
            H = entries.scaled_rows()
        census = census or Census.of(H)
        if not census.has_symmetric_pattern:  # rounding left one of a pair
            return cls(sp.csr_array(H + H.T) / 2, heavy)
        whole = cls(H, heavy, is_borrowed=is_borrowed, known_census=census)
        return whole.tidy if census.zeros > _MAX_ZEROS * H.nnz else whole

    @classmethod
    def of(cls, entries: SparseEntries, limit: float) -> Self | None:
        """Form FᵀF, or return None if its light part has over `limit` entries.

        If F has a shift that is not the mean of its columns, the shift is ignored.
        """
        (weights, long), scales = light_weights(entries), entries.columns
        if (light := weighted_gram(entries.array, weights, limit)) is None:
            return None
        if (scales != 1).any():
            light.data *= scales[light.indices] * scales.repeat(np.diff(light.indptr))
        terms = np.bincount(entries.array.indices, minlength=len(scales))
        shares = EPS * lined_up(1) * terms
        if entries.array.dtype == np.float32:  # rounding blurs any dependence
            shares += SINGLE_EPS**2
        return cls(light, entries.scaled_rows(long), entries.mean, shares)

    @classmethod
    def of_diagonal(cls, squares: Array, heavy: sp.csr_array | None = None) -> Self:
        """Return a diagonal matrix, plus the Gram matrix of any `heavy` rows."""
        heavy = sp.csr_array((0, len(squares))) if heavy is None else heavy
        return cls(sp.diags_array(squares, format="csr"), heavy)

    @cached_property
    def census(self) -> Census:
        """The diagonal, the row sums and the signs of `light`."""
        return self.known_census or Census.of(self.light)

    @cached_property
    def tidy(self) -> Self:
        """The same matrix with sorted rows and no stored zeros, copied if need be."""
        if self.light.has_sorted_indices and not self.census.zeros:
            return replace(self, known_census=self.census)
        light = self.light.copy()
        light.eliminate_zeros()
        light.sort_indices()
        return replace(self, light=light, is_borrowed=False, known_census=None)

    @cached_property
    def _matrices(self) -> tuple[Sparse, Sparse]:
        return Sparse(self.light), Sparse(self.heavy)

    def product(self, V: Array) -> Array:
        """Multiply each row of V by the Gram matrix."""
        light, heavy = self._matrices
        out = np.ascontiguousarray(light.apply(V))
        if heavy.shape[0]:
            out += heavy.image_and_gram_product(V)[1]
        if self.mean is not None:
            out -= row_dots(V, self.mean[None])[:, None] * self.mean
        return out

    def state(self) -> dict[str, Any]:
        """Return plain arrays, for a pickle. None of them is the user's."""
        return {
            "light": plain(self.light.copy() if self.is_borrowed else self.light),
            "heavy": plain(self.heavy),
            "mean": self.mean,
            "error_shares": self.error_shares,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        light, heavy = (sp.csr_array(*state[key]) for key in ("light", "heavy"))
        return cls(light, heavy, state["mean"], state.get("error_shares", 0.0))
