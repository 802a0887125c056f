"""Judging a preconditioner with no solve to go by, from steps on a random problem."""

import math

import numpy as np

from .. import _tuning as tuning
from .._preconditioners.factorizations import Factorization
from .._preconditioners.lanczos import Lanczos, hessian_product, whitened
from .base import probe_gain
from .ladder import Ladder


class Trial:
    """CG with a stand-in for H, on a random right-hand side in the range of H."""

    def __init__(self, ladder: Ladder, stand_in: Factorization) -> None:
        product = whitened(hessian_product(ladder.matrix, ladder.penalty), stand_in)
        t = ladder.rng.standard_normal((1, ladder.matrix.shape[1]))
        self._run = Lanczos(product, product(t))
        self._first, self._digits = float(self._run.squares[0]), [0.0]

    @property
    def taken(self) -> int:
        """The steps so far."""
        return len(self._digits)

    def steps_after(self, count: float) -> float:
        """Go on to so many steps, and predict those of a whole solve."""
        enough = self._first * math.exp(-2 * tuning.PROBE_GAP)
        with np.errstate(all="ignore"):
            while self.taken < max(count, 4):
                if not self._run.step(enough):
                    return self.taken
                gained = 0.5 * np.log10(self._first / self._run.squares[0])
                self._digits.append(float(np.fmax(gained, self._digits[-1])))
        left = max(tuning.PROBE_GAP - math.log(10) * self._digits[-1], 0)
        return self.taken + left / probe_gain(self._digits)
