"""All that `converged=True` rests on.

With H = ĀᵀĀ and the gradient g at x, the error is ‖Ā(x - x*)‖ = √(gᵀH⁻¹g). The
*size* of x is ‖Āx‖. A solve converges when

    (bound on the error + rounding noise) / (lower bound on the size of x*) ≤ rtol

for the x that the user gets, on a gradient computed afresh from A and b.

=============================  ==================================================
`Preconditioner.error_bound`   Bounds √(gᵀH⁻¹g), by the penalty or a `Distortion`.
`System.examine`               Computes g, and bounds the noise in it.
`StoppingTest`                 Draws the conclusion, and asks for more precision.
=============================  ==================================================

An exact factor R can be certified once instead, by `CertifiedFactor`: ‖I - R⁻ᴴHR⁻¹‖
bounds the relative error of every solve with it.

They use the constants below and none from `_tuning`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._types import Array

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)

#: Squares of smaller numbers underflow, so no error is known to be below this.
UNDERFLOW = 1e-150
#: A smaller ν, beside entries near 1, counts as zero: ν² times an entry underflows.
LEAST_NU = 1e-140

#: A Gram matrix can be factored while ν, or the least singular value, is at least
#: this share of the Frobenius norm. Its errors, about ε‖A‖², are then far below
#: ν². Beyond it Cholesky succeeds and is wrong.
GRAM_LIMIT = {np.dtype(np.float64): 1.5e-6, np.dtype(np.float32): 1.5e-3}
#: The same for a singular value decomposition, whose errors are about ε‖A‖.
SVD_LIMIT = 1e-13
#: The same for QR, as a limit on ε times the equilibrated condition number.
QR_LIMIT = 0.02
#: Within those limits, rounding makes a factored matrix at most this much larger.
FACTOR_SLACK = 1.5

#: Standard normal vectors behind an estimate of a Frobenius norm. With four, it
#: falls short by the margin with a probability of at most 1%.
NORM_PROBES, NORM_MARGIN = 4, 4.0
#: An operator's rounding is measured by repeating a product at these scales, which
#: changes every rounding. The largest change counts, times `NORM_MARGIN`.
RESCALINGS = 0.7, 0.9, 1.1
#: A single such trial, on one target, serves for all with this far larger margin.
TRIAL_MARGIN = 1000.0

#: An exact factor is certified once, by this many standard normal vectors. They fall
#: short of the Frobenius norm of its error by the margin with a probability of at most
#: P(χ²₈ < 8/100) = 1e-7.
FACTOR_PROBES, FACTOR_MARGIN = 8, 10.0
#: A standard normal vector holds at least this much of any one eigenvector, but for a
#: probability of 0.8 times as much. See `_preconditioners.probe`.
PROBE_SHARE = 1e-3
#: A float32 Gram matrix within `GRAM_LIMIT` may be this much too large: that limit
#: allows errors of 19ε, and sums of 512 terms that line up make 128ε.
SINGLE_GRAM_STRETCH = 8.0

#: LᵀL is shifted by the larger of these shares: of the diagonal of AᵀA over ν², which
#: keeps a whitened sketch within `SVD_LIMIT`, and of its own, above its rounding.
SHIFT_BY_DATA, SHIFT_BY_PENALTY = 1e-11, 1e-14

#: A sparse H is factored with its diagonal raised by the first of these shares of the
#: median entry, or if that hides too much by the second. The raise stays within a range
#: of shares of each entry. A probe measures what it has done.
SHIFTS, SHIFT_RANGE = (1e-10, 1e-13), (1e-13, 1e-8)
#: Below this share of the largest column's norm, a ν may be too small to certify by.
FLOOR_SHARE = 1e-6

#: K is indefinite, or unsymmetric, beyond this share of its Frobenius norm. Kernels of
#: distances lose about half of their digits, so it is near √ε.
INDEFINITE_SHARE = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 3e-5}

#: Data that went through a few operations is off by this many units of ε.
DATA_ULPS = 4


#: A large, easy part of the fit must not hide the rest. At the default rtol, steps go
#: on until the error is also below this share of the residual, or that share of the fit
#: without the largest tenth of its terms.
RESIDUAL_SHARE, REST_SHARE = 1e-3, 1e-7


def default_rtol(dtype: np.dtype[Any]) -> float:
    """Return the tolerance for an A of this type."""
    return 1e-4 if dtype == np.float32 else 1e-8


def rank_tolerance(shape: tuple[int, int], epsilon: float) -> float:
    """Return the relative singular value below which QR shows only its rounding."""
    n, d = shape
    return epsilon * max(8 * d**0.5, n**0.5)


def lined_up(additions: float) -> float:
    """Return the error of a sum, in units of ε times the sum of the terms' sizes.

    Each of L additions errs by at most ε/2 times a partial sum, which on average
    holds half of the terms. For sorted terms these errors do not cancel.
    """
    return additions / 4


def sketch_stretch(rank: int, rows: int) -> float:
    """Bound the eigenvalues of H⁻¹H_S for one of our sketches.

    This is the Marchenko-Pastur edge for the largest possible effective dimension.
    The 4 is a margin for few rows, and for sparse and Hadamard sketches, which
    exceed the edge by up to 1.8 times.
    """
    return 4 * (1 + math.sqrt(rank / rows)) ** 2


@dataclass(frozen=True)
class Distortion:
    """How much larger than H an approximation H_S may be."""

    #: A bound on the eigenvalues of H⁻¹H_S, but for rounding. By default, none.
    stretch: float = math.inf
    #: The norm of the errors E that low precision left in a sketch.
    rounding: float = 0.0
    #: Whether H has a null space that H_S does not show. The bound then holds for its
    #: pseudo-inverse, and x is the shortest only if it started at zero.
    hides_null_space: bool = False

    def at(self, floor: Array | float) -> Array | float:
        """Return γ with gᵀH⁻¹g ≤ γ gᵀH_S⁻¹g, given that ‖Āv‖ ≥ floor·‖v‖.

        E adds at most a share ‖E‖/floor to any length. So a rounded sketch
        certifies less as ν falls, and nothing at ν = 0.
        """
        if not self.rounding:
            return self.stretch
        with np.errstate(divide="ignore", over="ignore"):
            return self.stretch * (1 + np.divide(self.rounding, floor)) ** 2
