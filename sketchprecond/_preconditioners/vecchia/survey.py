"""`Screening`, a survey of how well a few neighbours predict a point of a covariance.

Where near points hide the far ones, the conditional variance of a point soon stops
falling as neighbours are added. That is the *screening effect* (Stein, "The Screening
Effect in Kriging", 2002), and Vecchia's approximation rests on it. In many dimensions
the variance goes on falling, and Nyström's approximation or the exact factor is better.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh, lapack

from ..._backend.threads import with_serial_blas
from ..._types import Array
from .neighbours import Points

# Tuned for speed. See `_plan.tuning`.
#: The points that are surveyed, and the most neighbours that each gets.
SURVEYED_POINTS, SURVEYED_NEIGHBOURS = 32, 160
#: The random points whose block of H shows a small effective dimension.
SPREAD_POINTS = 400
#: With this many neighbours, CG takes the second number of steps, plus the third times
#: a power of the fall in the log variance that twice the neighbours would bring.
USUAL_NEIGHBOURS, LEAST_STEPS, STEPS_OF_FALL = 32, 5.0, 95.0
#: That power, and the power of the neighbours by which the steps fall.
FALL_POWER, NEIGHBOUR_POWER = 0.6, 0.65
#: Where noise swamps most eigenvalues, the variance stops falling only since it is near
#: the floor. The steps then grow by this times `whole_fall` over `signal_share`.
NOISY_GROWTH = 0.012

# Smaller falls in the log variance are noise.
_NOISE = 2e-3


class Screening(NamedTuple):
    """The mean log conditional variance of some points, given 0, 1, ... neighbours."""

    logs: Array
    #: The share of the eigenvalues of H that stand above its floor, the noise variance.
    #: This is an estimate from above.
    signal_share: float

    @classmethod
    def of(cls, points: Points, variances: Array, shift: float) -> "Screening":
        """Survey the last points of the order. `variances` is the diagonal of H.

        That diagonal is raised by the share `shift`, so that H may be singular.
        """
        n, count = len(variances), SURVEYED_NEIGHBOURS
        first = max(n - SURVEYED_POINTS, 0)
        places, correlations = points.nearest(first, n, count)

        def survey() -> "Screening":
            logs, block = [], np.ones((1, 1))
            for place, near, strengths in zip(
                range(first, n), places, correlations, strict=True
            ):
                near = near[np.argsort(-strengths)[: np.count_nonzero(strengths)]]
                if not len(near):  # as at a weight of zero, which shows no floor
                    continue
                block = _correlations(points, np.append(near, place), shift)
                R, info = lapack.dpotrf(block)
                if not info:
                    left = np.cumsum(R[::-1, -1] ** 2)[::-1]
                    logs.append(np.pad(np.log(left), (0, count - len(near)), "edge"))
            if not logs:  # H is indefinite, or needs a larger shift
                return cls(-np.arange(count + 1.0), 1.0)
            # For a point of leverage h, the variance is the floor divided by 1 - h.
            floor = max(eigvalsh(block, subset_by_index=(0, 0))[0], 0.0)
            mean = np.mean(logs, axis=0)
            leverage = max(1 - floor / float(np.exp(mean[-1])), 0.0)
            return cls(mean, min(leverage, _sampled_share(points, shift, floor)))

        return with_serial_blas(survey)

    def _fall(self, first: float, last: float) -> float:
        """Return the fall between two shares of the most neighbours."""
        count = len(self.logs) - 1
        return float(self.logs[int(first * count)] - self.logs[int(last * count)])

    @property
    def whole_fall(self) -> float:
        """The fall in the log variance that all the neighbours bring."""
        return self._fall(0, 1)

    @property
    def persistence(self) -> float:
        """How much the last fourfold of neighbours helps, beside the one before it."""
        return self._fall(1 / 4, 1) / (self._fall(1 / 16, 1 / 4) + _NOISE)

    def steps(self, neighbours: int) -> float:
        """Forecast the steps of CG to eight digits."""
        steps = LEAST_STEPS + STEPS_OF_FALL * self._fall(1 / 4, 1 / 2) ** FALL_POWER
        steps *= 1 + min(self.persistence, 1)
        share = max(self.signal_share, 1 / len(self.logs))  # a constant has that much
        steps *= 1 + NOISY_GROWTH * self.whole_fall / share
        return max(steps * (USUAL_NEIGHBOURS / neighbours) ** NEIGHBOUR_POWER, 3.0)


def _correlations(points: Points, places: Array, shift: float) -> Array:
    """Return the block of H at some places of the order, scaled to a unit diagonal."""
    chosen = points.order[places]
    block = points.matrix.submatrix(chosen, chosen)
    block *= np.outer(points.scales[chosen], points.scales[chosen])
    np.fill_diagonal(block, 1 + shift)
    return block


def _sampled_share(points: Points, shift: float, floor: float) -> float:
    """Estimate `Screening.signal_share` from random points, or return 1 if it is large.

    Near neighbours overstate the share if the kernel reaches far beyond them. A random
    block has the large eigenvalues of H - `floor`, times its share of the points.
    """
    n = len(points.order)
    m = min(SPREAD_POINTS, n)
    block, level = _correlations(points, np.arange(m), shift), floor * m / n
    block[np.diag_indices(m)] -= floor - level
    R, info = lapack.dpotrf(block)
    if info:
        return 1.0
    dimension = m - level * float(np.sum(lapack.dtrtri(R)[0] ** 2))
    return dimension / n if 0 < dimension < m / 2 else 1.0
