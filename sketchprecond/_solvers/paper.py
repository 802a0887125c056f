"""The step sizes and thresholds of Lacotte and Pilanci's Definitions 3.1 and 3.2."""

from dataclasses import dataclass
from typing import Any, Self

from .._validation import check_number

_MAX_GAUSSIAN_RHO, _MAX_ETA = 0.18, 0.01
# The dearer a row of the sketch, the more steps it pays to take instead.
_DEFAULT_RHO = {"srht": 0.25, "gaussian": 0.18, "sparse_sign": 0.1}


@dataclass(frozen=True)
class PaperConstants:
    """The constants of Theorems 1 and 2."""

    gradient_step: float
    gradient_rate: float
    polyak_step: float
    polyak_rate: float  # also the momentum

    @classmethod
    def for_eigenvalues(cls, low: float, high: float) -> Self:
        """Return the best constants for H⁻¹H_S with its spectrum in this range."""
        return cls(
            gradient_step=2 / (1 / low + 1 / high),
            gradient_rate=((high - low) / (high + low)) ** 2,
            polyak_step=4 / (low**-0.5 + high**-0.5) ** 2,
            polyak_rate=((high**0.5 - low**0.5) / (high**0.5 + low**0.5)) ** 2,
        )


def paper_constants(kind: str, rho: Any, eta: Any) -> PaperConstants:
    """Check `rho` and `eta`. Sparse sign sketches take the Gaussian constants."""
    eta = _MAX_ETA if eta is None else check_number(eta, "eta")
    if not 0 < eta <= _MAX_ETA:
        raise ValueError(f"eta must be in (0, {_MAX_ETA}], not {eta}.")
    rho = _DEFAULT_RHO[kind] if rho is None else check_number(rho, "rho")
    if kind == "srht":
        if not 0 < rho < 1:
            raise ValueError(f"rho must be in (0, 1) for the SRHT, not {rho}.")
        return PaperConstants.for_eigenvalues(1 - rho**0.5, 1 + rho**0.5)

    if not 0 < rho <= _MAX_GAUSSIAN_RHO:
        raise ValueError(
            f"rho must be in (0, {_MAX_GAUSSIAN_RHO}] for a {kind} sketch, not {rho}."
        )
    spread = (1 + 3 * eta**0.5) * rho**0.5
    return PaperConstants.for_eigenvalues((1 - spread) ** 2, (1 + spread) ** 2)
