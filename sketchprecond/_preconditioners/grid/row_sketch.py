"""A sketch of a few rows of F and of L, which is all that a grid is estimated from."""

from typing import NamedTuple

import numpy as np

from ..._matrices import Matrix
from ..._types import Array
from .basis import Basis

# Eigenvalues are kept above this share of the largest.
_LEAST_SHARE = 1e-14


class RowSketch(NamedTuple):
    """Rows Fᴴz and Lᴴz for random signs z. The identity, as L, has none."""

    data: Array
    penalty: Array | None

    @classmethod
    def drawn(
        cls, matrix: Matrix, L: Matrix | None, count: int, rng: np.random.Generator
    ) -> "RowSketch":
        """Draw so many rows, in float32. Both matrices are near unit size."""

        def images(F: Matrix) -> Array:
            signs = (
                1.0 - 2.0 * rng.integers(2, size=(1, F.shape[0]), dtype=bool)
                for _ in range(count)
            )
            return np.vstack([F.apply_adjoint(z) for z in signs], dtype=np.float32)

        return cls(images(matrix), None if L is None else images(L))

    def joined(self, more: "RowSketch") -> "RowSketch":
        """Return the rows of both."""
        data = np.vstack([self.data, more.data])
        if self.penalty is None or more.penalty is None:
            return RowSketch(data, None)
        return RowSketch(data, np.vstack([self.penalty, more.penalty]))

    def first(self, count: int) -> "RowSketch":
        """Return so many of the rows."""
        return RowSketch(
            self.data[:count], None if self.penalty is None else self.penalty[:count]
        )

    def over(self, gains: Array) -> "RowSketch":
        """Return the rows of F and L with their columns divided by these gains."""
        gains = gains.astype(np.float32)
        return RowSketch(
            self.data / gains, None if self.penalty is None else self.penalty / gains
        )

    def spectra(self, basis: Basis) -> tuple[Array, Array | None]:
        """Return the diagonals of FᴴF and LᴴL in a basis."""
        return basis.spectrum(
            self.data
        ), None if self.penalty is None else basis.spectrum(self.penalty)

    def score(self, basis: Basis, alpha: float) -> float:
        """Return the mean logarithm of H's diagonal in a basis. Less is better."""
        total = basis.log_determinant(eigenvalues(*self.spectra(basis), alpha))
        return total / self.data.shape[1]


def eigenvalues(data: Array, penalty: Array | None, alpha: float) -> Array:
    """Add up two spectra, and keep the sum positive."""
    total = data.astype(float) + alpha * (
        1 if penalty is None else penalty.astype(float)
    )
    return np.maximum(total, _LEAST_SHARE * total.max() or 1.0)
