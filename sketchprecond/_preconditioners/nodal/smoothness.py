"""`Roughness`, which measures how far H is from annihilating some vectors."""

import numpy as np
import scipy.sparse as sp

from ..._types import Array

#: Constants count as near-null vectors if their roughness is below this.
NEARLY_NULL = 0.05

# The number of rows that are sampled, and the step that spreads them evenly.
_SAMPLES, _GOLDEN_RATIO = 200, 0.6180339887


class Roughness:
    """A sample of the rows of H, on which the size of Hv is compared with that of Dv.

    D is the diagonal. The median over the rows ignores those on a boundary.
    """

    def __init__(self, H: sp.csr_array, floor: float = 0.0) -> None:
        """Sample the sum of H and `floor` times the identity."""
        self._sample = (np.arange(_SAMPLES) * _GOLDEN_RATIO % 1 * H.shape[0]).astype(
            int
        )
        self._rows, self._floor = H[self._sample], floor
        diagonal = self._rows[np.arange(_SAMPLES), self._sample] + floor
        self._scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))

    def __call__(self, V: Array) -> float:
        """Return the roughness of the rows of V, taken together."""
        products = (self._rows @ v + self._floor * v[self._sample] for v in V)
        images = sum(map(np.abs, products)) / self._scales
        sizes = np.abs(V[:, self._sample]).sum(axis=0) * self._scales
        return float(np.median(images) / (np.mean(sizes) or 1.0))

    def of_constant(self) -> float:
        """Return the roughness of a constant vector."""
        return self(np.ones((1, self._rows.shape[1])))
