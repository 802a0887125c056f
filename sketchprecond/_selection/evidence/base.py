"""What the search asks of the likelihood.

With noise σ²/wᵢ, priors L_k x ~ N(0, σ²/ν_k²), r_k = rank L_k and n′ = n - d + Σr_k,

    -2 log p(b) = n′ log(2πσ²) + 2f(x*)/σ² + log det H - Σr_k log ν_k² - Σ log wᵢ.

The best σ² is 2f(x*)/n′. Then the slope in log ν_k² is q_k/σ² - γ_k, with the penalty
q_k = ν_k²‖L_k x*‖² and the dimension γ_k = r_k - ν_k² tr(H⁻¹L_kᵀL_k).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._guarantees import EPS
from ..._matrices import Normalised
from ..._matrices.products import row_dots
from ..._types import Array
from .groups import Groups

#: Where a covariance is too large to keep, so many draws stand for it.
DRAWS = 64


class State(NamedTuple):
    """The fit at some ν. The variances, penalties and couplings are by target."""

    nus: Array
    variances: Array  # the best σ²
    penalties: Array  # q
    dimensions: Array  # γ
    #: uₖᵀH⁻¹uₗ, for the gradient uₖ of each penalty.
    couplings: Array
    #: False if a smaller ν would be lost to rounding.
    may_fall: bool = True


class Likelihood(ABC):
    """For a weighted A and targets in the rows of B, with `count` rows that count."""

    is_exact = True
    #: n′
    freedom: float

    def __init__(
        self, scaled: Normalised, B: Array, groups: Groups, count: float
    ) -> None:
        self.scaled, self.B, self.groups = scaled, B, groups
        self.freedom = count - len(groups.labels) + float(groups.ranks.sum())

    @abstractmethod
    def at(self, nus: Array) -> State:
        """Fit at these ν, in the units of the scaled matrix."""

    @abstractmethod
    def log_volume(self, nus: Array) -> float:
        """Return log det H - Σr_k log ν_k²."""

    def covariance_root(self, nus: Array, rng: np.random.Generator) -> Array | None:
        """Return rows W with WᵀW = H⁻¹, at least on average, if they are at hand."""
        return None

    def holds_at(self, nus: Array) -> bool:
        """Say whether what it has left out of A is negligible at these ν."""
        return True

    def _variances(self, residual_squares: Array, penalties: Array) -> Array:
        least = EPS**2 * row_dots(self.B, self.B) + np.finfo(float).tiny ** 0.5
        return (
            np.maximum(residual_squares + penalties.sum(axis=1), least) / self.freedom
        )

    def log_evidence(self, state: State) -> Array:
        """Return it for each target, but for the terms of the weights and the units."""
        fit = self.freedom * (np.log(2 * np.pi * state.variances) + 1)
        return -0.5 * (fit + self.log_volume(state.nus))
