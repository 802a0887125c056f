"""Solves with an exact factor that is certified once, and not for each target.

With H ≈ RᵀR and η = ‖I - R⁻ᵀHR⁻¹‖, the error of R⁻¹R⁻ᵀg is at most η/(1 - η) of its
size, plus the rounding of g. Whatever that cannot certify is left to the loop.
"""

import math
from typing import NamedTuple

import numpy as np

from .._guarantees import EPS, FACTOR_MARGIN, FACTOR_PROBES, FACTOR_SLACK, lined_up
from .._matrices import Normalised
from .._matrices.products import fixed_probes
from .._matrices.rows import row_dots, row_norms
from .._planning import batching
from .._preconditioners import Preconditioner
from .._types import Array
from .monitor import Monitor
from .outcome import Columns, Solved
from .results import Status

# Squares of vectors within so many decades of unit length neither overflow nor
# underflow.
_SAFE = 50
# Beyond this η, a factor says too little about H.
_MAX_ERROR = 0.01
# Users of least squares read single coefficients. With no ν to hold those, a solution
# must be this accurate, and its columns this well conditioned, or else the loop
# polishes it.
_POLISHED, _MAX_CONDITION = 1e-11, 50.0
# A residual's norm is found by subtraction if that is sure to give it to this share.
_RESIDUAL_RTOL = 1e-6
_LONG_EPS = float(np.finfo(np.longdouble).eps)


class Certified(NamedTuple):
    """Solutions as rows, with a number for each."""

    x: Array
    bound: Array  # on the error
    size: Array
    residual_norm: Array

    @property
    def estimate(self) -> Array:
        """The bounds on the relative errors."""
        return self.bound / (self.size - self.bound)


class CertifiedFactor:
    """The exact factor, for one ν, of FᵀF plus the penalty. In the dual, F is Aᵀ."""

    def __init__(
        self, scaled: Normalised, factor: Preconditioner, is_dual: bool
    ) -> None:
        self.factor, self.is_dual, self._scaled = factor, is_dual, scaled
        F, penalty, R = scaled.matrix, factor.penalty, factor.factorization
        self._norms = np.sqrt(scaled.squared_norms + penalty.diagonal()[0])
        Z = fixed_probes(F.shape[1], FACTOR_PROBES)
        V = np.ascontiguousarray(R.root(Z))
        HV = penalty.add_product(V, np.ascontiguousarray(F.gram_product(V)[0]))
        errors, images = (R.root_adjoint(HV) - Z).ravel(), (V * self._norms).ravel()
        #: How much H⁻¹ magnifies an error of ‖āⱼ‖ in each entry of g.
        self._gain = math.sqrt(FACTOR_SLACK * (images @ images) / FACTOR_PROBES)
        measured = FACTOR_MARGIN * math.sqrt(errors @ errors / FACTOR_PROBES)
        #: η, with the rounding of the triangular solves.
        self._error = measured + EPS * (2 + lined_up(F.shape[1])) * self._gain
        self._error /= 1 - self._error if self._error < _MAX_ERROR else math.nan
        self._adjoint = F.T

    def solved(self, columns: Columns, rtol: float, monitor: Monitor) -> Solved | None:
        """Do `solve` in the user's units, unless A is seen to have changed."""
        problem = columns.problem
        if problem.design.seems_changed():
            return None
        if (found := self.solve(*problem.rows(columns.targets), rtol)) is None:
            return None
        x, estimates = problem.design.to_user(found.x), found.estimate
        if x is not found.x and not np.allclose(
            problem.design.from_user(x), found.x, 1e-15, 0
        ):
            return None  # x has left the range of float64
        worst = estimates.argmax()
        monitor.note(float(estimates[worst]), 0.5 * float(found.bound[worst]) ** 2, 0)
        ending = monitor.steps, Status.CONVERGED, self.factor, self.is_dual
        return Solved(
            columns.indices, x, estimates, found.size, found.residual_norm, *ending
        )

    @staticmethod
    def suits(scaled: Normalised, factor: Preconditioner) -> bool:
        """Say whether a preconditioner is of the sort that can be certified so."""
        is_exact = factor.origin.is_exact and factor.dtype == np.float64
        is_readable = scaled.matrix.is_readable and factor.penalty.has_entries
        return (
            is_exact
            and is_readable
            and len(factor.penalty) == 1
            and not factor.is_singular
        )

    def solve(
        self, B: Array | None, forces: Array | None, priors: Array | None, rtol: float
    ) -> Certified | None:
        """Solve for weighted targets and forces as rows, if all then meet `rtol`."""
        penalty, is_small = self.factor.penalty, batching.is_small(self._scaled.matrix)
        if priors is not None:
            if self.is_dual or penalty.L:
                return None
            forces = penalty.alpha * priors
        n, d = self._scaled.matrix.shape
        is_polished = not penalty.floor and (not penalty.nu or n <= 2 * d)
        if is_polished and self._gain > _MAX_CONDITION * d**0.5:
            return None
        tolerance = min(rtol, _POLISHED) if is_polished else rtol
        solve = self._dual if self.is_dual else self._primal
        # On a small matrix, a refinement costs far less than the loop.
        for refines in [False] * (not (is_polished and is_small)) + [True] * is_small:
            found = solve(B, forces, refines)
            wanted = found.size - found.bound
            if priors is not None:  # the user wants x - prior
                wanted = np.minimum(wanted, penalty.nu * row_norms(found.x - priors))
            is_met = (found.bound <= tolerance * wanted) & (
                abs(np.log10(wanted)) < _SAFE
            )
            if is_met.all():
                return found
        return None

    def _step(
        self, B: Array | None, forces: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return x = H⁻¹(Fᵀb + g), xᵀHx, and a bound on the error."""
        F, G, noise = self._scaled.matrix, forces, np.zeros(1)
        if B is not None:
            G = F.apply_adjoint(B) if forces is None else F.apply_adjoint(B) + forces
            repeats = 1 + lined_up(self._adjoint.additions(len(B)))
            noise = F.epsilon * (repeats * self._gain + 2) * row_norms(B)
        assert G is not None
        if forces is not None:  # a change of units may have rounded them
            noise = noise + EPS * self._gain * np.abs(forces / self._norms).max(axis=1)
        X = np.ascontiguousarray(self.factor.factorization.solve(G))
        squares = row_dots(X, G)
        return X, squares, self._error * np.sqrt(squares) + noise

    def _solved(
        self, B: Array | None, forces: Array | None, refines: bool
    ) -> tuple[Array, Array, Array]:
        """Do `_step`, and another on residuals in extended precision."""
        X, squares, bound = self._step(B, forces)
        if not refines or self.factor.penalty.L:
            return X, squares, bound
        entries, long = self._scaled.matrix.toarray(), np.longdouble
        R = (
            (0 if B is None else B) - X.astype(long).dot(entries.T.astype(long))
        ).astype(float)
        pulls = -self.factor.penalty.alpha * X
        change, _, bound = self._step(R, pulls if forces is None else pulls + forces)
        # The rounding of x, of the residuals, and of weights and units.
        inexact = 2 * self._scaled.matrix.epsilon + _LONG_EPS * X.shape[1]
        bound += inexact * (
            np.abs(X) @ self._norms + (0 if B is None else row_norms(B))
        )
        if forces is not None:
            bound += EPS * self._gain * np.abs(forces / self._norms).max(axis=1)
        return X + change, squares, bound

    def _primal(
        self, B: Array | None, forces: Array | None, refines: bool
    ) -> Certified:
        X, squares, bound = self._solved(B, forces, refines)
        # ‖Fx - b‖² = ‖b‖² - xᵀHx + 2gᵀx - ν²‖Lx‖², with errors of the size of x's.
        total = 0.0 if B is None else row_dots(B, B)
        left = total - squares - self.factor.penalty.squares(X)
        if forces is not None:
            left += 2 * row_dots(X, forces)
        if not (_RESIDUAL_RTOL * left > self._error * squares + 1e-14 * total).all():
            R = self._scaled.matrix.apply(X) - (0 if B is None else B)
            left = row_dots(R, R)
        return Certified(
            X, bound, np.sqrt(squares / (1 + 2 * self._error)), np.sqrt(left)
        )

    def _dual(self, B: Array | None, forces: Array | None, refines: bool) -> Certified:
        assert B is not None
        F, penalty = self._scaled.matrix, self.factor.penalty
        Z, _, bound = self._solved(None, B, refines)
        X, residuals = F.apply(Z), penalty.alpha * Z
        bound += (
            F.epsilon * (2 + lined_up(F.additions(len(Z)))) * (np.abs(Z) @ self._norms)
        )
        bound *= math.hypot(self._scaled.frobenius_norm, penalty.nu)
        fitted = B - residuals  # to within the bound
        size = np.sqrt(row_dots(fitted, fitted) + penalty.squares(X)) - bound
        return Certified(X, bound, size, row_norms(residuals))
