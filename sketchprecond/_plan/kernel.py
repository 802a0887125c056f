"""The planner of kernel ridge regression, for any ν, however small.

If ν² is below the rounding errors of K, the stored K + ν²I is singular or indefinite.
Its exact solution is then so large that rounding errors swamp the fit Kx. So the steps
use K + shift·I instead, with a shift of about the size of those errors. The stopping
test still uses K itself.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import Arithmetic
from .._guarantees import Distortion
from .._hessian import INDEFINITE, KernelHessian
from .._preconditioners.base import Preconditioner
from .._preconditioners.exact import Exact
from .._preconditioners.factorizations import Factorization
from .._preconditioners.nystrom import Growth, Nystrom
from .._preconditioners.vecchia.kind import Vecchia
from .._problem.penalty import Penalty
from .._solve.forms.base import Iterate, System
from .._solve.krylov import StepRule
from .._types import Array
from . import tuning
from .batching import Demand
from .choice import log_move
from .planner import CostPlanner, Planner, StepRate
from .workspace import Settings, Workspace

# The least shift, in units of ε times the typical norm of a row of K. With less, the
# rounding errors of the fit Kx are as large as its residual.
_ROUNDING_SHARE = 2.0
# A shift that proves too small grows by this factor.
_GROWTH = 4.0
# Steps on a shifted K solve a slightly different system, so a round ends once the
# residual has fallen to this share.
_SHIFTED_RESOLUTION = 1e-3


def rounding_level(kernel: Normalised, dtype: Any) -> float:
    """Return the ν² below which rounding to a type spoils a solution's fit."""
    row_norm = kernel.frobenius_norm / kernel.matrix.shape[0] ** 0.5
    return _ROUNDING_SHARE * float(np.finfo(dtype).eps) * row_norm


def _raised(penalty: Penalty, shift: float) -> Penalty:
    return Penalty(np.sqrt(penalty.alphas + shift)) if shift else penalty


class _ForLargerNu(Factorization):
    """A factorization for ν² + shift that serves in place of one for ν²."""

    def __init__(self, inner: Factorization, shift: float) -> None:
        self._inner, self.shift = inner, shift

    def at(self, penalty: Penalty) -> Factorization:
        return self._inner.at(_raised(penalty, self.shift))

    def log_determinant(self) -> float:
        return self._inner.log_determinant()

    def root(self, X: Array) -> Array:
        return self._inner.root(X)

    def root_adjoint(self, G: Array) -> Array:
        return self._inner.root_adjoint(G)


class KernelWorkspace(Workspace):
    """A workspace that shifts K if ν² is too small for the type of the solution."""

    hessian: KernelHessian

    def __init__(self, hessian: KernelHessian, settings: Settings, dtype: Any) -> None:
        super().__init__(hessian, settings)
        self.shift = max(
            rounding_level(hessian.scaled, dtype) - self.penalty.alpha, 0.0
        )

    def raise_shift(self) -> bool:
        """Raise the shift, unless it already exceeds what rounding can do to K."""
        if self.shift >= (limit := self.hessian.indefinite_level):
            return False
        shift = _GROWTH * (self.shift + self.penalty.alpha) - self.penalty.alpha
        self.shift = min(shift, limit)
        return True

    def adjusted(self, build: Callable[[Workspace], Any]) -> Any:
        """Build for K plus the least shift with which that succeeds."""
        while True:
            shifted = copy.copy(self)
            shifted.hessian = replace(
                self.hessian, penalty=_raised(self.penalty, self.shift)
            )
            if (built := build(shifted)) is not None:
                break
            if not self.raise_shift():
                raise ValueError(INDEFINITE)
        if not self.shift:
            return built
        return replace(
            built,
            penalty=self.penalty,
            factorization=_ForLargerNu(built.factorization, self.shift),
            # This makes the solve restart from zero, and so discard the large
            # components that a smaller shift has let into x.
            distortion=Distortion(hides_null_space=True),
        )


class KernelPlanner(CostPlanner):
    """A planner for kernels, whose diagonal is of no use as a preconditioner.

    It starts with Vecchia's factor if a survey favours that, with the exact factor if
    that is cheap, or else with a small Nyström approximation.
    """

    _work: KernelWorkspace

    def __init__(self, work: KernelWorkspace, demand: Demand) -> None:
        super().__init__(work, demand)
        self._rough = work.hessian.rough

    def begin(self, first: Preconditioner | None) -> Self:
        limit = tuning.KERNEL_DIRECT_STEPS * self._costs.step
        first = first or self._chooser.for_covariance(self._need())
        first = first or self._chooser.exact_within(limit, self._need())
        if first is None:
            first = self._grown(
                Growth(Nystrom.first_rank(self._costs), tuning.NYSTROM_LEVEL)
            )
            log_move(first, "it costs no more than a few steps")
        self.preconditioner = first
        return self

    def _grown(self, growth: Growth) -> Preconditioner:
        return self._work.adjusted(lambda work: Nystrom.grown(work, growth))

    @property
    def arithmetic(self) -> Arithmetic:
        K, factor = self._hessian.matrix, self.preconditioner.factorization
        if isinstance(factor, _ForLargerNu):
            return Arithmetic.exact(K)._replace(
                gram=lambda V: K.apply(V) + factor.shift * V,
                resolution=_SHIFTED_RESOLUTION,
            )
        return self._rough or Arithmetic.exact(K)

    def rule(self, system: System, iterate: Iterate) -> StepRule:
        return Planner.rule(self, system, iterate)

    @property
    def is_shifted(self) -> bool:
        """Whether steps use K plus a shift, because ν² is below the rounding of K."""
        return isinstance(self.preconditioner.factorization, _ForLargerNu)

    def shift_further(self) -> bool:
        """Go on with a larger shift of K, if rounding can justify one."""
        current = self.preconditioner
        if current.is_foreign or not self._work.raise_shift():
            return False
        if current.is_exact:
            return self._move_to(
                self._work.adjusted(lambda w: Exact.of_kernel(w.hessian))
            )
        if isinstance(current, Vecchia):
            return self._move_to(self._work.adjusted(current.rebuilt))
        return self._move_to(self._grown(Growth(current.sketch_size)))

    def review(self, rates: list[StepRate], gap: float) -> bool:
        # A step of size zero has met a direction in which K is indefinite.
        if not rates[-1].size and (self.drop_copy() or self.shift_further()):
            return True
        return super().review(rates, gap)

    def upgrade(self) -> bool:
        # A shifted solve is limited by rounding, which no upgrade can cure.
        return not self.is_shifted and super().upgrade()

    def drop_copy(self) -> bool:
        had_one, self._rough = self._rough is not None, None
        return had_one
