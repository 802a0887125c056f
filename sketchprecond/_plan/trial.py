"""Trial steps of CG on a random right-hand side, and what they predict of a solve."""

import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from .._backend.vectors import row_dots
from .._guarantees import INDEFINITE_SHARE
from .._hessian import NOT_DEFINITE, Hessian
from .._preconditioners.factorizations import Factorization, Scaling
from .._preconditioners.krylov_basis import KrylovBasis, affordable_vectors
from .._preconditioners.lanczos import Lanczos, whitened
from .._preconditioners.nystrom import (
    LEAST_LOWERING,
    Nystrom,
    ritz_floor,
    ritz_rounding,
)
from .._problem.penalty import Penalty
from .._types import Array, Product
from . import tuning
from .workspace import Workspace

#: A trial may cost this share of the solves that it predicts.
TRIAL_SHARE = 0.07
#: A Krylov basis is worth learning from once it has lowered the largest eigenvalue by
#: this factor. It is dropped if that takes more steps than the second number.
CLEAR_FALL, MAX_WAIT = 1.1, 256
#: It may then grow to this share of the steps of a solve, even if it seems not to pay.
PATIENCE = 0.2
#: A solve takes this number over the digits that each step of a short trial gains.
DIGITS_OF_SOLVE = 11.0
#: A trial is on a plateau if its later half has gained fewer digits than this. Only a
#: cluster of tiny eigenvalues is then left, and CG ends abruptly on it.
PLATEAU_DIGITS = 0.025


# A trial ends once its residual has fallen by this many digits. The part of a random
# vector that lies in a null space, and so never falls, is usually smaller.
_DIGITS = 2.0
# A diagonal whose entries are within this factor does no more than a constant.
_EVEN_DIAGONAL = 4.0
# This many steps expose the large eigenvalues that a Krylov basis has missed.
_CHECK_STEPS = 3
# A residual this small is scaled up, so that a long trial does not underflow.
_TINY_RESIDUAL = 2.0**-200


def probe_gain(digits: list[float]) -> float:
    """Predict the fall in log(error) of each coming step of CG on a random vector.

    `digits` has the decimal digits that were gained up to each step so far.
    """
    marks = [len(digits) // 4, len(digits) // 2, len(digits) - 1]
    earlier, later = np.diff(np.take(digits, marks)) / np.diff(marks)
    # If convergence has slowed, assume that it will slow further.
    slowing = np.clip(later / earlier, 0.5, 1) if earlier > 0 else 1
    return max(float(math.log(10) * later * slowing**2), 1e-3)


def _checked_product(
    product: Product, diagonal: Array, rounding: float, V: Array
) -> Array:
    """Return Hv, unless vᵀHv is more negative than `rounding` can explain.

    The sign of CG's step size would not do: for a singular H, the search direction
    grows without bound in the null space, and its rounding errors with it.
    """
    image = product(V)
    form = row_dots(V, image)
    if form < 0 and -form > rounding * row_dots(V, diagonal * V):
        raise ValueError(NOT_DEFINITE)
    return image


class Trial:
    """Preconditioned CG on a random vector. It raises if H is indefinite."""

    def __init__(
        self,
        work: Workspace,
        factorization: Factorization,
        *,
        is_singular: bool = False,
    ) -> None:
        hessian = work.hessian
        diagonal = hessian.diagonal + hessian.penalty.diagonal()
        self._rounding = 100 * INDEFINITE_SHARE[hessian.matrix.dtype]
        start = work.rng.standard_normal((1, hessian.size))
        # A bound method would make a cycle, which keeps the vectors after the trial.
        checked = partial(_checked_product, hessian.product, diagonal, self._rounding)
        product = whitened(checked, factorization)
        if factorization.extra_columns:
            # No step could remove a null vector of the root, or one of H, which
            # multigrid magnifies until it is much of the start.
            start = factorization.root_adjoint(start * np.sqrt(diagonal))
            start = product(start) if is_singular else start
        self._run = Lanczos(product, start)
        self._first, self._digits = float(self._run.squares[0]), [0.0]
        self._is_exhausted = False
        # The sums of 1/‖r‖² so far. Their inverses are MINRES's squared residuals.
        self._inverse_squares = [1.0]

    @property
    def steps(self) -> int:
        """The steps taken so far."""
        return len(self._digits) - 1

    @property
    def is_done(self) -> bool:
        """Whether the residual has fallen far enough to predict a whole solve."""
        return self._digits[-1] >= _DIGITS

    def _smoothed_digits(self) -> tuple[float, float]:
        """Return the digits that MINRES would gain, in all and in the later half."""
        sums = self._inverse_squares
        whole = max(0.5 * math.log10(sums[-1]), self._digits[-1])
        return whole, whole - 0.5 * math.log10(sums[self.steps // 2])

    @property
    def likely_steps(self) -> float:
        """The steps of a whole solve, from the mean rate and the later half's rate."""
        (whole, later), steps = self._smoothed_digits(), max(self.steps, 1)
        rate = (whole / steps * later / (steps - steps // 2)) ** 0.5
        return max(DIGITS_OF_SOLVE / max(rate, 1e-4), steps)

    @property
    def is_on_plateau(self) -> bool:
        """Whether the residual has stopped falling."""
        return self._smoothed_digits()[1] < PLATEAU_DIGITS

    @property
    def largest_eigenvalue(self) -> float:
        """The largest Ritz value of the preconditioned H, or 0 if there is none."""
        if not self.steps:
            return 0.0
        values = eigvalsh_tridiagonal(*self._tridiagonal(), lapack_driver="sterf")
        return float(values[-1])

    @property
    def dimension(self) -> float:
        """The least rank that could lower the spectrum much, or 0 if not known."""
        return 0.0

    def _tridiagonal(self) -> tuple[Array, Array]:
        """Return the Lanczos matrix, without a last step that broke down."""
        diagonal, beside = self._run.tridiagonal(0)
        return diagonal[: self.steps], beside[: self.steps - 1]

    @np.errstate(all="ignore")
    def _step(self) -> bool:
        """Take a step. Return False if only zero or a null vector is left."""
        run, digits = self._run, self._digits
        if run.squares[0] < _TINY_RESIDUAL**2:
            run.gradient /= _TINY_RESIDUAL
            run.search /= _TINY_RESIDUAL
            run.squares /= _TINY_RESIDUAL**2
        if self._is_exhausted or not 0 < run.descend()[0] < self._rounding**-2:
            digits[-1], self._is_exhausted = max(digits[-1], _DIGITS), True
            return False
        self._record()
        run.update_search()
        self._inverse_squares.append(
            self._inverse_squares[-1] + float(self._first / run.squares[0])
        )
        gained = 0.5 * np.log10(self._first / run.squares[0])
        digits.append(float(np.clip(gained, digits[-1], 16)))
        return True

    def _record(self) -> None:
        """Let a subclass store and correct the new residual, before it is used."""

    def advance(self, count: float) -> None:
        """Go on to `count` steps in all, or until the trial is done."""
        while self.steps + 1 <= count and not self.is_done:
            self._step()

    def steps_after(self, count: float) -> float:
        """Do `advance`, and predict the steps of a whole solve."""
        digits = self._digits
        self.advance(count)
        if self.is_done:
            return tuning.PROBE_GAP / math.log(10) * max(self.steps, 1) / digits[-1]
        return tuning.PROBE_GAP / probe_gain(digits)


class KrylovTrial(Trial):
    """Plain CG on an operator, which keeps its Krylov basis to learn from.

    With the basis kept orthogonal, CG removes the large eigenvalues for good. The last
    rows of its tridiagonal matrix then show the *level*, the largest eigenvalue that is
    left. The Nyström approximation from the basis lowers the spectrum to that level.
    """

    def __init__(self, work: Workspace) -> None:
        self._work, self._hessian = work, (hessian := work.hessian)
        self._scale = float(np.mean(hessian.diagonal + hessian.penalty.diagonal()))
        constant = np.full(hessian.size, self._scale)
        super().__init__(work, Scaling(constant, Penalty.of(0)))
        limit = affordable_vectors(work.settings.budget, hessian.size)
        self._basis: KrylovBasis | None = KrylovBasis(
            self._run.gradient[0],
            limit // hessian.matrix.parts,
            is_complex=hessian.matrix.is_complex_linear,
        )

    @staticmethod
    def suits(hessian: Hessian) -> bool:
        """Say whether H is an operator whose diagonal is about constant."""
        if hessian.matrix.has_entries:
            return False
        diagonal = hessian.diagonal + hessian.penalty.diagonal()
        return bool(0 < diagonal.max() <= _EVEN_DIAGONAL * diagonal.min())

    def _record(self) -> None:
        run, basis = self._run, self._basis
        if not (basis and basis.can_grow):
            return
        basis.orthogonalise(residual := run.gradient[0])
        # The Lanczos vectors are the normalised residuals, with alternating signs.
        sign, step_size = (-1) ** (basis.steps + 1), run.step_sizes[-1][0]
        remainder = sign / (step_size * run.squares[0] ** 0.5) * residual
        basis.append(self._scale * run.tridiagonal(0)[0][-1], self._scale * remainder)

    @property
    def dimension(self) -> float:
        if not self.steps:
            return 0.0
        values, vectors = eigh_tridiagonal(*self._tridiagonal())
        # By Gauss quadrature, each Ritz value stands for this many eigenvalues.
        counts = self._hessian.size * vectors[0] ** 2
        return float(counts[values > values[-1] / LEAST_LOWERING].sum())

    def _may_wait(self, count: int, solves: float, rival: float) -> bool:
        """Say whether to go on to `count` steps, though the level has not fallen."""
        if self.is_done:
            return self._may_finish(solves, rival)
        steps = min(self.steps_after(self.steps), rival)
        return count <= min(TRIAL_SHARE * solves * steps, MAX_WAIT)

    def _may_finish(self, solves: float, rival: float) -> bool:
        """Say whether the solves surely pay for finding all the large eigenvalues."""
        if not self.is_done:  # the steps of a solve are not known yet
            return False
        steps = min(self.steps_after(self.steps), rival)
        return self.steps < 2 * self.dimension <= 0.25 * solves * steps

    def learn(self, solves: float, rival: float) -> Nystrom | None:
        """Step on while the level falls fast enough, and return the approximation.

        `rival` is the steps of a solve with the best preconditioner so far, or infinity
        if that is the diagonal. Return None if the approximation would be no better.
        The basis is freed either way.
        """
        basis, count = self._basis, tuning.STANDALONE_TRIAL_STEPS
        assert basis is not None
        outlook = _Outlook(fall=1.0, steps=math.inf, rate=0.0)
        while basis.steps:
            outlook = _Outlook.of(basis, self._hessian)
            if outlook.fall > CLEAR_FALL:
                # The level may rest for a while, or gather speed only slowly.
                is_early = self.steps < PATIENCE * min(outlook.steps, rival)
                pays = is_early or outlook.is_worth_a_step(solves, rival)
                if not (pays or (outlook.steps and self._may_finish(solves, rival))):
                    break
            elif not outlook.steps:
                break
            elif self.steps >= count:
                count *= 2
                if not self._may_wait(count, solves, rival):
                    break
            if not (basis.can_grow and self._step()):
                break
        self._basis = None
        if outlook.fall < LEAST_LOWERING or outlook.steps >= rival:
            return None
        found = Nystrom.of_basis(basis, self._hessian)
        # A Krylov space holds only one eigenvector of a multiple eigenvalue.
        check = Trial(self._work, found.factorization)
        check.steps_after(_CHECK_STEPS)
        is_lower = found.may_beat_diagonal(
            self._hessian,
            own_largest=check.largest_eigenvalue,
            plain_largest=self.largest_eigenvalue,
        )
        return found if is_lower else None


class _Outlook(NamedTuple):
    """What a Krylov basis predicts for the Nyström approximation that it would give."""

    #: The largest eigenvalue, as a multiple of the level.
    fall: float
    #: The steps of a solve with the approximation.
    steps: float
    #: The fall in log(`steps`) that each further vector should bring.
    rate: float

    @classmethod
    def of(cls, basis: KrylovBasis, hessian: Hessian) -> Self:
        """Read the outlook from the tridiagonal matrix of a basis of H."""
        diagonal, beside = basis.tridiagonal()
        values = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
        floor = ritz_floor(values, hessian)
        if basis.coupling <= ritz_rounding(values, hessian):  # nothing is left to find
            return cls(fall=values[-1] / floor, steps=0.0, rate=0.0)
        # On an interval of eigenvalues, the row sums tend to its upper end.
        sums = diagonal + np.append(0, beside) + np.append(beside, basis.coupling)
        window, lag = max(3, len(sums) // 16), len(sums) // 3
        level = sums[-window:].max()
        earlier = sums[: len(sums) - lag][-window:].max()
        condition = max(level / floor, 1.0)
        return cls(
            fall=values[-1] / level,
            steps=tuning.PROBE_GAP / 2 * (condition - 1) ** 0.5,
            rate=0.5 * math.log(earlier / level) / max(lag, 1),
        )

    def is_worth_a_step(self, solves: float, rival: float) -> bool:
        """Say whether a step saves more than itself, on the way to beating `rival`."""
        saving = solves * self.steps * self.rate
        if saving <= 1:
            return False
        # The best place to stop is log(saving) / rate steps away.
        return (math.log(saving) + 1) / self.rate < solves * rival
