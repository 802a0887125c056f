"""X and y as the solver takes them: centred, weighted and checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._matrices import Matrix, centre
from .._matrices.convert import weighted
from .._planning import copying
from .._solvers.options import Options
from .._solvers.solver import Solver
from .._systems import Box, Problem, Regulariser
from .._types import Array


@dataclass(frozen=True)
class Design:
    """A problem without an intercept, and the means that give the intercept back."""

    solver: Solver
    problem: Problem
    x_means: Array
    y_means: Array
    has_intercept: bool

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        Y: Array,
        weights: Array | None,
        alphas: Array,
        has_intercept: bool,
        regulariser: Regulariser,
        options: Options,
    ) -> Self:
        """Centre X as a view, and a copy of the columns of Y."""
        x_means = np.zeros(matrix.shape[1])
        y_means = np.zeros(Y.shape[1])
        squares = None
        Y = Y.astype(np.float64, copy=has_intercept or weights is not None)
        if weights is not None:
            Y[weights == 0] = 0
        if has_intercept:
            shares = np.ones(len(Y)) if weights is None else weights
            matrix, x_means, squares = centre(matrix, shares)
            for _ in range(2):  # the second round takes off the first one's rounding
                means = np.einsum("n,nk->k", shares / shares.sum(), Y)
                Y -= means
                y_means += means
        nu, in_units = regulariser.floor(np.sqrt(alphas)), regulariser.times_units
        view = regulariser.folded_into(weighted(matrix, weights))
        squares = None if squares is None else in_units(in_units(squares))
        checked = copying.checked(
            view, nu, Y.shape[1], options.sketch.budget, "X", squares
        )
        scaled = checked.scaled.after_centring(in_units(x_means), weights)
        solver = Solver(replace(checked, scaled=scaled), weights, regulariser, options)
        problem = solver.problem(Y, matrix.dtype)
        return cls(solver, problem, x_means, y_means, has_intercept)

    def of_fold(self, matrix: Matrix, Y: Array, weights: Array, alphas: Array) -> Self:
        """Return the design of the same data under other weights."""
        solver, Y = self.solver, Y.reshape(len(Y), -1)
        facts = self.has_intercept, solver.regulariser, solver.options
        return self.of(matrix, Y, weights, alphas, *facts).within(self.problem.box)

    def within(self, box: Box | None) -> Self:
        """Return it with bounds on the coefficients."""
        return replace(self, problem=replace(self.problem, box=box))

    @cached_property
    def root_weights(self) -> Array:
        """The factor of each row."""
        weights = self.problem.weights
        return np.ones(self.problem.shape[0]) if weights is None else np.sqrt(weights)

    @cached_property
    def intercept_direction(self) -> Array | None:
        """The weighted column of ones, at unit length."""
        roots = self.root_weights
        return roots / np.linalg.norm(roots) if self.has_intercept else None

    def weighted_targets(self) -> Array:
        """Return the centred and weighted targets as rows."""
        return np.multiply(self.problem.targets, self.root_weights, order="C")

    def intercepts(self, coef: Array, targets: Any = slice(None)) -> Array:
        """Return the intercepts that go with the rows of `coef`, in float64."""
        return self.y_means[targets] - np.einsum("kd,d->k", coef, self.x_means)
