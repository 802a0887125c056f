"""The diagonal of H."""

from dataclasses import replace
from typing import Self

import numpy as np

from .._matrices import Normalised
from .._systems import Penalty
from .._tuning import SCALED_SHARE
from .._types import Array
from .base import Origin, Preconditioner
from .dimension import plain_dimension
from .factorizations import Scaling
from .probe import probe

# An effective dimension is reported if it is known to within this factor.
_KNOWN_WITHIN = 1.05


class Diagonal(Preconditioner):
    """Holds the squared column norms of F. It certifies only once it is probed."""

    form = "diagonal"

    @classmethod
    def of(
        cls, scaled: Normalised, penalty: Penalty, *, is_constant: bool = False
    ) -> Self:
        """Return the factored diagonal, or a multiple of the identity."""
        squares = scaled.squared_norms
        n, d = scaled.matrix.shape
        if is_constant:
            squares = np.full_like(squares, squares.mean())
        elif n < d and scaled.matrix.is_sparse and penalty.floor > 0:
            # H has d - n eigenvalues at ν², which scaling small columns would spread.
            rank = d - 1 - int(SCALED_SHARE * n)
            if (least := np.partition(squares, rank)[rank]) > penalty.alpha:
                squares = np.maximum(squares, least)
        factored = cls(squares, Origin("diagonal"), scaled.rank_rule).factored(penalty)
        assert factored is not None
        return factored

    @classmethod
    def probed(
        cls,
        scaled: Normalised,
        penalty: Penalty,
        steps: float,
        rng: np.random.Generator,
    ) -> Self | None:
        """Return a diagonal that certifies at one ν, if so many steps can show that."""
        rung = cls.of(scaled, penalty, is_constant=not scaled.matrix.has_entries)
        diagonal = (rung.array + penalty.diagonal())[0]
        distortion = probe(scaled.matrix, penalty, diagonal, steps, rng)
        if distortion is not None and distortion.hides_null_space and diagonal.any():
            # Scaled steps would leave the range of Āᵀ, where the shortest x lies.
            rung = cls.of(scaled, penalty, is_constant=True)
            growth = (rung.array + penalty.diagonal()).max() / diagonal[
                diagonal > 0
            ].min()
            distortion = replace(distortion, stretch=growth * distortion.stretch)
        return None if distortion is None else replace(rung, distortion=distortion)

    def _factor(self, penalty: Penalty) -> Scaling:
        return Scaling(self.array, penalty)

    def _rescaled(self, scales: Array) -> Array:
        return self.array * scales**2

    def effective_dimension(self) -> float:
        # Orthogonal columns would give the most, and parallel ones the least.
        alpha = self.penalty.alpha
        most, least = (
            plain_dimension(s, alpha) for s in (self.array, self.array.sum()[None])
        )
        return (
            float(most)
            if self.penalty.floor > 0 and most <= _KNOWN_WITHIN * least
            else np.nan
        )
