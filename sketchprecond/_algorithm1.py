"""Algorithm 1 of Lacotte and Pilanci: the adaptive Polyak-IHS method.

The source is Lacotte and Pilanci, "Effective Dimension Adaptive Sketching Methods for
Faster Regularized Least-Squares Optimization", 2020. `adaptive_ihs` runs this method
with ``method="polyak"``. With ``method="gradient"`` it skips lines 4 to 7.

The method minimises f(x) = ½‖Ax - b‖² + ½ν²‖x‖². A random sketch S with m rows gives
the approximation H_S = (SA)ᵀSA + ν²I of the Hessian H. At each point x, write

    g = ∇f(x)       the gradient,
    g̃ = H_S⁻¹g      the preconditioned gradient,
    r = ½gᵀg̃        the sketched Newton decrement (Lemma 1).

The decrement stands in for the unknown error. A step is accepted if r falls at the
target rate, and otherwise m is doubled. With the paper's line numbers:

     1      Sample S, and compute SA.
     2      Compute g₁, g̃₁ and r₁.
     3      For t = 1, 2, ...
     4          Try the Polyak step x⁺ = xₜ - μ_p g̃ₜ + β_p (xₜ - xₜ₋₁).
     5-7        If (r⁺ / r₁)^(1/t) ≤ c_p, accept x⁺ as xₜ₊₁.
     8-9        Otherwise try the gradient step x⁺ = xₜ - μ_gd g̃ₜ.
    10-12       If r⁺ / rₜ ≤ c_gd, accept x⁺ as xₜ₊₁.
    13-15       Otherwise set m = 2m, sample a new S, update g̃ₜ, and go to line 4.

Many runs never take the Polyak step, as section 5 of the paper also reports. The
sketch stops growing as soon as it sustains the rate c_gd, but line 6 asks for the much
better rate c_p, on average since the first step. For the default SRHT these are 0.25
and 0.072. Once r is above r₁c_pᵗ, steps at the rate c_gd only widen the gap.

The parts of this file are:

- `PaperConstants`: the inputs μ_gd, c_gd, μ_p and c_p = β_p (Theorems 1 and 2).
- `paper_constants`: their values for each kind of sketch (Definitions 3.1 and 3.2).
- `PaperRule`: line 2 in its constructor, and lines 4 to 12 in `step`.
- `DoublingPlanner`: line 1 in its constructor, and lines 14 and 15 in `upgrade` and
  `rule`.

Line 3 is `_solve/loop.py`, which all methods share. The Woodbury solve with H_S is in
`_preconditioners/factorizations.py`.

The code departs from the printed algorithm in these ways:

- The loop ends when the error is certified to meet `rtol`, not after T steps.
- A new sketch resets r₁, t and the momentum, since decrements of different sketches
  cannot be compared. So does each restart from a freshly computed gradient.
- One pass over A draws a large sketch, and the next sizes are cut out of it. So
  successive sketches are not always independent.
- Both trial gradients follow from one product Hg̃ₜ, because ∇f is affine.
- Past the largest sketch, H_S is H itself. If that is not allowed, CG takes over
  with the last sketch.
- Several columns share S, and a step that fails for one of them is rejected for all.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ._backend.matrices.products import Arithmetic
from ._backend.vectors import row_dots
from ._plan.costs import CostModel
from ._plan.planner import Planner
from ._plan.tuning import DOUBLING_RESERVE_STEPS
from ._plan.workspace import Workspace
from ._preconditioners.base import Preconditioner
from ._preconditioners.diagonal import Diagonal
from ._preconditioners.sketch.drawing import SketchPrices
from ._preconditioners.sketch.kind import Sketch
from ._solve.forms.base import Iterate, Move, System
from ._solve.krylov import StepRule
from ._types import Array
from ._validation import check_number

_MAX_GAUSSIAN_RHO, _MAX_ETA = 0.18, 0.01
# A smaller ρ means fewer steps and a larger sketch. The size of a sparse sign sketch
# costs least, so that kind gets the smallest ρ.
_DEFAULT_RHO = {"srht": 0.25, "gaussian": 0.18, "sparse_sign": 0.1}


@dataclass(frozen=True)
class PaperConstants:
    """The step sizes and target rates of Theorems 1 and 2."""

    gradient_step: float  # μ_gd
    gradient_rate: float  # c_gd
    polyak_step: float  # μ_p
    polyak_rate: float  # c_p, which equals the momentum β_p

    @classmethod
    def for_eigenvalues(cls, low: float, high: float) -> Self:
        """Return the best constants for eigenvalues of H⁻¹H_S in [low, high].

        The paper calls these bounds λ and Λ.
        """
        return cls(
            gradient_step=2 / (1 / low + 1 / high),
            gradient_rate=((high - low) / (high + low)) ** 2,
            polyak_step=4 / (low**-0.5 + high**-0.5) ** 2,
            polyak_rate=((high**0.5 - low**0.5) / (high**0.5 + low**0.5)) ** 2,
        )


def paper_constants(kind: str, rho: Any, eta: Any) -> PaperConstants:
    """Check `rho` and `eta`, and return the constants for a kind of sketch.

    Definition 3.1 gives λ and Λ for a Gaussian sketch, and Definition 3.2 for the SRHT.
    The paper has no sparse sign sketch, which takes the Gaussian values here.
    """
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


class PaperRule(StepRule):
    """The steps of Algorithm 1 with one sketch: lines 2 and 4 to 12.

    `directions` holds g̃ₜ and `decrements` holds rₜ, for each column. Without
    `has_momentum`, only the gradient step is tried.
    """

    _per_column = (*StepRule._per_column, "_polyak_target", "_took_polyak")

    def __init__(
        self,
        system: System,
        iterate: Iterate,
        preconditioner: Preconditioner,
        arithmetic: Arithmetic,
        *,
        constants: PaperConstants,
        has_momentum: bool,
    ) -> None:
        super().__init__(system, iterate, preconditioner, arithmetic)
        self._constants, self._has_momentum = constants, has_momentum
        self._polyak_target = self.decrements  # r₁ c_pᵗ
        self._took_polyak = np.zeros(len(iterate), bool)  # in the last step
        # The last step xₜ - xₜ₋₁, and the change that it made in the gradient.
        self._previous = Move(
            np.zeros_like(iterate.point), np.zeros_like(iterate.gradient)
        )

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        self._previous = Move(self._previous.v[rows], self._previous.change[rows])

    def step_kind(self, row: int) -> str:
        return "polyak" if self._took_polyak[row] else "gradient"

    def step(self) -> Array | None:
        constants, gradient = self._constants, self.iterate.gradient
        # The vector -g̃ₜ with its product by H, from which both trial steps are made.
        descent, _ = self.system.move(-self.directions, self.penalty, self.arithmetic)

        # Lines 4 to 7: the Polyak step.
        mu, beta = constants.polyak_step, constants.polyak_rate
        move = Move(
            v=mu * descent.v + beta * self._previous.v,
            change=mu * descent.change + beta * self._previous.change,
        )
        self._polyak_target = self._polyak_target * constants.polyak_rate
        is_too_slow = np.ones(len(gradient), bool)
        if self._has_momentum:
            directions, decrements = self._precondition(gradient + move.change)
            is_too_slow = ~(decrements <= self._polyak_target)

        # Lines 9 to 12: the gradient step, for the columns that still need a step.
        if is_too_slow.any():
            for part, new in zip(move, descent, strict=True):
                part[is_too_slow] = constants.gradient_step * new[is_too_slow]
            directions, decrements = self._precondition(gradient + move.change)
            is_accepted = decrements <= constants.gradient_rate * self.decrements
            if not is_accepted[is_too_slow].all():
                return None  # line 13: the loop calls `DoublingPlanner.reject`

        # Lines 7 and 12: accept the step.
        descents = -row_dots(2 * gradient + move.change, move.v)
        self.iterate.advance(move, np.ones(len(gradient)), descents)
        self._previous, self.directions, self.decrements = move, directions, decrements
        self._took_polyak = ~is_too_slow
        return descents


def redrawn(last: Preconditioner, work: Workspace) -> Preconditioner | None:
    """Return a new sketch at least as large as `last`, or None if that was the user's.

    Along a path the sketch never shrinks, even where `last` cannot serve the next ν,
    as when its float32 entries have become too coarse.
    """
    rows = work.rows if last.is_exact and not last.is_foreign else last.drawn_rows
    return Sketch.at_least(work, rows) if rows else None


class DoublingPlanner(Planner):
    """The sketches of Algorithm 1: lines 1, 14 and 15.

    The first preconditioner is `first` if that is given. Otherwise it is a sketch of
    the user's `sketch_size`, or of one row. If H may be singular, the default sketch
    has as many rows as H, so that it can keep the rank.
    """

    def __init__(
        self,
        work: Workspace,
        first: Preconditioner | None,
        *,
        constants: PaperConstants,
        has_momentum: bool,
    ) -> None:
        self._work, self._costs = work, CostModel(work)
        self._rule = partial(PaperRule, constants=constants, has_momentum=has_momentum)
        if first is None and (size := work.settings.first_size):
            first = self._with_reserve(size)
        self.preconditioner = (
            first or self._doubled(0) or Diagonal.for_steps(work.hessian)
        )

    @property
    def arithmetic(self) -> Arithmetic:
        return self._work.arithmetic

    def rule(self, system: System, iterate: Iterate) -> StepRule:
        return self._rule(system, iterate, self.preconditioner, self.arithmetic)

    def _doubled(self, m: int) -> Preconditioner | None:
        """Return a sketch of 2m rows, or None if nothing larger is allowed."""
        work, hessian = self._work, self._work.hessian
        if m >= work.max_size and not work.allows_exact:
            return None
        return self._with_reserve(
            max(2 * m, hessian.size if hessian.may_be_singular else 1)
        )

    def _with_reserve(self, m: int) -> Preconditioner | None:
        """Return a sketch of at least m rows, with a reserve for later doublings.

        Reading A is the main cost of a sketch, so one pass draws several sizes.
        """
        allowed = DOUBLING_RESERVE_STEPS * self._costs.single_step
        generous = SketchPrices(self._costs).reserve(allowed)
        doublings = (generous // m).bit_length() - 1
        reserve = m << doublings if m <= generous else 1
        return Sketch.at_least(self._work, m, reserve=reserve)

    def upgrade(self) -> bool:
        """Double the sketch (line 14), and say whether that was possible."""
        current = self.preconditioner
        return not current.is_exact and self._move_to(self._doubled(current.drawn_rows))

    reject = upgrade
