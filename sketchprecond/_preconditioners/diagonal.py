"""The diagonal of H."""

from typing import Self

import numpy as np

from .._matrices import Normalised
from .._systems import Penalty
from .base import Origin, Preconditioner
from .dimension import plain_dimension
from .factorizations import Scaling

# An effective dimension is reported if it is known to within this factor.
_KNOWN_WITHIN = 1.05


class Diagonal(Preconditioner):
    """Holds the squared column norms of F. It certifies nothing."""

    form = "diagonal"

    @classmethod
    def of(
        cls, scaled: Normalised, penalty: Penalty, *, is_constant: bool = False
    ) -> Self:
        """Return the factored diagonal, or a multiple of the identity."""
        squares = scaled.squared_norms
        if is_constant:
            squares = np.full_like(squares, squares.mean())
        factored = cls(squares, Origin("diagonal"), scaled.rank_rule).factored(penalty)
        assert factored is not None
        return factored

    def _factor(self, penalty: Penalty) -> Scaling:
        return Scaling(self.array, penalty)

    def effective_dimension(self) -> float:
        # Orthogonal columns would give the most, and parallel ones the least.
        alpha = self.penalty.alpha
        most, least = (
            plain_dimension(s, alpha) for s in (self.array, self.array.sum()[None])
        )
        return float(most) if alpha > 0 and most <= _KNOWN_WITHIN * least else np.nan
