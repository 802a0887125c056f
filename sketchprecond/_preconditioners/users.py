"""A preconditioner or a sketch that the user supplies. Neither certifies anything."""

from typing import Any

import numpy as np

from .._kernels.threads import slices
from .._matrices import Matrix, Normalised
from .._matrices.base import TILE_ENTRIES
from .._matrices.memory import require_memory
from .._sketches import Sketch
from .._systems import Penalty
from .._types import Array
from .._validation import as_operator, real_array, require_finite
from .base import Origin, Preconditioner
from .factorizations import Factorization


class _Applied(Factorization):
    def __init__(self, M: Any, exponent: int) -> None:
        self._operator, self._exponent = as_operator(M, "M"), exponent

    def solve(self, G: Array) -> Array:
        images = [self._operator.matvec(g) for g in np.ldexp(G, self._exponent)]
        return np.ldexp(real_array(images, "M").astype(np.float64), self._exponent)


class UsersOperator(Preconditioner):
    """Any operator, taken as the inverse for every ν. Its array is empty."""

    @classmethod
    def of(cls, M: Any, scaled: Normalised, penalty: Penalty) -> "UsersOperator":
        """Adapt an M for the user's own matrix to the scaled one."""
        return cls(
            np.empty(0),
            Origin("user", given=M),
            scaled.rank_rule,
            penalty=penalty.distinct(),
            factorization=_Applied(M, scaled.exponent),
        )

    def _factor(self, penalty: Penalty) -> Factorization:
        return self.factorization


def apply_users_sketch(
    sketch: Any, matrix: Matrix, size: int | None, cap: int | None
) -> Array:
    """Return SA in float64."""
    S = as_operator(sketch, "sketch")
    (n, d), m = matrix.shape, S.shape[0]
    if S.shape[1] != n or m < 1:
        raise ValueError(f"sketch must have shape (m, {n}), not {S.shape}.")
    if size not in (None, m) or m > (cap or m):
        raise ValueError(
            f"sketch has {m} rows, against sketch_size or max_sketch_size."
        )
    if isinstance(S, Sketch):
        return S._sketch(matrix, np.dtype(np.float64))

    require_memory(8.0 * m * d, f"A sketch of shape ({m}, {d})")
    SA = np.empty((m, d))
    for columns in slices(d, TILE_ENTRIES // n):
        SA[:, columns] = real_array(S @ matrix.columns(columns), "sketch")
    require_finite(SA, "sketch")
    return SA
