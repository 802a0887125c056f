"""Step rules: conjugate gradients, the direct step, and multi-shift CG.

A CG step costs one product with FᵀF, for all its columns together. F is A in the primal
form and Aᵀ in the dual. As usual α is the step size, and β the momentum in the search
direction p. The paper's step rule is in `_algorithm1.py`.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._backend.matrices.products import Arithmetic
from .._backend.vectors import (
    add_multiples,
    multishift_step,
    row_dots,
    update_directions,
)
from .._preconditioners.base import Preconditioner
from .._types import Array
from .forms.base import Iterate, Move, System


class StepRule(ABC):
    """A method that advances an iterate in place. A new rule starts with no momentum.

    For each column, `directions` holds the preconditioned gradient H_S⁻¹g, and
    `decrements` the Newton decrement ½gᵀH_S⁻¹g.
    """

    #: The attributes that have a row for each column.
    _per_column: tuple[str, ...] = ("iterate", "penalty", "directions", "decrements")

    def __init__(
        self,
        system: System,
        iterate: Iterate,
        preconditioner: Preconditioner,
        arithmetic: Arithmetic,
    ) -> None:
        self.system, self.iterate = system, iterate
        self.penalty = system.penalty(iterate)
        self.preconditioner, self.arithmetic = preconditioner, arithmetic
        self.directions, self.decrements = self._precondition(iterate.gradient)

    @property
    def may_end_with_unit_step(self) -> bool:
        """Whether -H_S⁻¹g may serve as a last step, which takes no product."""
        return False

    def step_kind(self, row: int) -> str:
        """Name the last step of the column in `row`, if the rule has several kinds."""
        return ""

    def _precondition(self, G: Array) -> tuple[Array, Array]:
        """Return H_S⁻¹g and the decrement ½gᵀH_S⁻¹g for each column."""
        directions = self.preconditioner.solve(G, self.penalty)
        return directions, 0.5 * row_dots(G, directions)

    def _advance(self, move: Move, step_sizes: Array, descents: Array) -> Array:
        """Take a step, precondition the new gradient, and return `descents`."""
        self.iterate.advance(move, step_sizes, descents)
        self.directions, self.decrements = self._precondition(self.iterate.gradient)
        return descents

    def keep(self, rows: Array) -> None:
        """Drop the columns for which the mask `rows` is False."""
        for name in self._per_column:
            setattr(self, name, getattr(self, name)[rows])

    @abstractmethod
    def step(self) -> Array | None:
        """Take a step, and return twice the decrease of each column's objective.

        Return None to refuse the step, which asks the planner for another plan.
        """


class ConjugateGradient(StepRule):
    """Preconditioned CG, with a separate α and β for each column.

    This is the IHS update with the best step size and momentum. See Hestenes and
    Stiefel, "Methods of conjugate gradients for solving linear systems", 1952.
    """

    _per_column = (*StepRule._per_column, "_search", "_beta")

    def __init__(
        self,
        system: System,
        iterate: Iterate,
        preconditioner: Preconditioner,
        arithmetic: Arithmetic,
    ) -> None:
        super().__init__(system, iterate, preconditioner, arithmetic)
        self._search = np.zeros(iterate.point.shape)
        self._beta = np.zeros(len(iterate))

    @property
    def may_end_with_unit_step(self) -> bool:
        return bool(self.preconditioner.drawn_rows)

    def _update_search(self) -> None:
        update_directions(self._search, self._beta, self.directions)

    def step(self) -> Array:
        self._update_search()
        move, curvatures = self.system.move(self._search, self.penalty, self.arithmetic)
        reciprocals = np.where(curvatures > 0, 1 / curvatures, 0.0)
        slopes = row_dots(self.iterate.gradient, move.v)
        alpha = -slopes * reciprocals  # -gᵀp / pᵀHp
        descents = self._advance(move, alpha, slopes**2 * reciprocals)
        # β = (H_S⁻¹g)ᵀHp / pᵀHp makes the next direction conjugate to p even if the
        # preconditioner is applied inexactly. The usual ratio of decrements does not.
        self._beta = row_dots(self.directions, move.change) * reciprocals
        self._search = move.v
        return descents


class DirectStep(StepRule):
    """Newton's step with the exact Hessian. The gradient after it is taken as zero."""

    def _precondition(self, G: Array) -> tuple[Array, Array]:
        return super()._precondition(G) if G.any() else (G, np.zeros(len(G)))

    def step(self) -> Array:
        move = Move(self.directions, self.iterate.gradient.copy())
        return self._advance(move, np.full(len(move.v), -1.0), 2 * self.decrements)


class MultiShift(StepRule):
    """Unpreconditioned CG from zero, for all ν of a target at one product a step.

    Shifting H by a multiple of I leaves its Krylov spaces unchanged. So each column's
    gradient is a multiple ζ of the gradient of its *seed*, the column of the same
    target with the smallest ν. Only the seeds need products, and scalar recurrences
    give ζ, α and β for the other columns. See Jegerlehner, "Krylov space solvers for
    shifted linear systems", 1996.
    """

    _per_column = ("iterate", "penalty", "decrements", "_seed", "_search", "_zetas")

    def __init__(
        self,
        system: System,
        iterate: Iterate,
        preconditioner: Preconditioner,
        arithmetic: Arithmetic,
    ) -> None:
        super().__init__(system, iterate, preconditioner, arithmetic)
        targets = system.batch.targets[iterate.columns]
        order = np.lexsort((self.penalty.nus, targets))
        _, firsts = np.unique(targets[order], return_index=True)
        self._seed = np.unique(targets, return_inverse=True)[1]
        self._seed_penalty = self.penalty[order[firsts]]
        self._gradient = iterate.gradient[order[firsts]]
        self._seed_search, self._search = -self._gradient, -iterate.gradient
        self._squares = row_dots(self._gradient, self._gradient)
        self._alpha, self._beta = np.ones(len(firsts)), np.zeros(len(firsts))
        self._zetas = np.ones((len(iterate), 2))  # now, and a step ago
        del self.directions

    def _advance_seeds(self, move: Move, step_sizes: Array, curvatures: Array) -> None:
        """Update the gradients of the seeds, for a step along each row of `move`."""
        add_multiples(self._gradient, move.change, step_sizes)

    def step(self) -> Array:
        iterate, seed, squares = self.iterate, self._seed, self._squares
        # One step of plain CG for each seed.
        move, curvatures = self.system.move(
            self._seed_search, self._seed_penalty, self.arithmetic
        )
        alpha = np.where(curvatures > 0, squares / curvatures, 0.0)
        self._advance_seeds(move, alpha, curvatures)
        self._squares = row_dots(self._gradient, self._gradient)
        beta = np.where(squares > 0, self._squares / squares, 0.0)
        update_directions(self._seed_search, beta, self._gradient)

        # The same step for each shifted system. `ratio` is the new ζ over the old, and
        # `Penalty.alphas` holds ν², not step sizes.
        zeta, earlier = self._zetas.T
        shifts = self.penalty.alphas - self._seed_penalty.alphas[seed]
        coupling = (alpha * self._beta / self._alpha)[seed]
        ratio = 1 / (1 + shifts * alpha[seed] + coupling * (1 - zeta / earlier))
        descents = ratio * zeta**2 * (alpha * squares)[seed]
        shifted_betas = ratio**2 * beta[seed]
        coefficients = np.column_stack(
            [ratio * alpha[seed], ratio * zeta, shifted_betas]
        )
        multishift_step(
            iterate.point,
            self._search,
            iterate.gradient,
            self._gradient,
            seed,
            coefficients,
        )
        iterate.descent += descents
        self.decrements = self.decrements * shifted_betas
        self._zetas = np.column_stack([ratio * zeta, zeta])
        self._alpha, self._beta = alpha, beta
        return descents
