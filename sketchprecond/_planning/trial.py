"""Choosing a preconditioner with no solve to go by, from steps on a random problem."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import _tuning as tuning
from .._guarantees import INDEFINITE_SHARE
from .._preconditioners import Diagonal, Preconditioner
from .._preconditioners.factorizations import Factorization
from .._preconditioners.lanczos import Lanczos, hessian_product, whitened
from .._systems.given_hessian import NOT_DEFINITE
from .base import probe_gain
from .candidates import Candidate, Need
from .choice import Allowance
from .chooser import Chooser
from .cost_model import CostModel
from .ladder import Ladder

# So many digits are enough to go by. The part of a random vector that lies in a null
# space, and so never falls, is smaller.
_DIGITS = 2.0


class Trial:
    """CG with a stand-in for H, on a random vector. It raises if H is indefinite."""

    def __init__(self, ladder: Ladder, stand_in: Factorization) -> None:
        product = whitened(hessian_product(ladder.matrix, ladder.penalty), stand_in)
        start = ladder.rng.standard_normal((1, ladder.matrix.shape[1]))
        self._run = Lanczos(product, start)
        self._first, self._digits = float(self._run.squares[0]), [0.0]
        self._rounding = 100 * INDEFINITE_SHARE[ladder.matrix.dtype]

    def steps_after(self, count: float) -> float:
        """Go on to so many steps, and predict those of a whole solve."""
        run, digits = self._run, self._digits
        with np.errstate(all="ignore"):
            while len(digits) <= count and digits[-1] < _DIGITS:
                run.step()
                if -1 / self._rounding < (length := run.lengths[-1][0]) < 0:
                    raise ValueError(NOT_DEFINITE)
                if not 0 < length < self._rounding**-2:  # only a null vector is left
                    digits[-1] = _DIGITS
                    break
                gained = 0.5 * np.log10(self._first / run.squares[0])
                digits.append(float(np.clip(gained, digits[-1], 16)))
        if digits[-1] >= _DIGITS:
            return (
                tuning.PROBE_GAP / math.log(10) * max(len(digits) - 1, 1) / digits[-1]
            )
        return tuning.PROBE_GAP / probe_gain(digits)


def fastest(
    ladder: Ladder,
    kinds: Sequence[type[Candidate]] | None,
    solves: float = 1,
    report: Callable[[str], object] = len,
) -> Preconditioner:
    """Return what makes set-up plus so many solves the fastest, or else the diagonal.

    Trial steps take the place of a solve's own. `report` hears of each stage.
    """
    costs, chooser = CostModel(ladder, solves), Chooser(ladder, kinds)
    current: Preconditioner = Diagonal.of(ladder.scaled, ladder.penalty)
    best, least = current, math.inf  # and the cost of the solves with it
    while not (current.is_complete or (chooser.plan and chooser.plan.is_sure)):
        report(f"trying {current.origin.label}")
        trial = Trial(ladder, current.factorization)
        count = tuning.STANDALONE_TRIAL_STEPS
        step, stronger = costs.step + costs.applying(current), None
        while not stronger:
            steps = trial.steps_after(count)
            # A residual that has yet to fall promises no more than this.
            going_on = min(steps, tuning.OUTLAY * count) * step
            need = Need(tuning.PROBE_GAP, current, 0, going_on / costs.step, False)
            spent = 2 * tuning.TRIAL_SHARE * going_on
            stronger = chooser.stronger(
                need, costs, Allowance.after(spent, going_on, ladder.matrix)
            )
            is_spent = 2 * count > min(tuning.TRIAL_SHARE * solves, 0.25) * steps
            is_hopeless = not any(
                plan.total < steps * step
                for plan in chooser.offers(need, costs).values()
            )
            if not stronger and (is_spent or is_hopeless):
                # A short trial flatters the diagonal.
                margin = 1.5 if best.is_plain else 1.0
                return best if steps * step > margin * least else current
            count *= 2
        if steps * step < least:
            best, least = current, steps * step
        current = stronger
    return current
