"""Step rules. Each step costs one product with FᵀF, for all its columns together."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .._kernels.blas import matmul
from .._matrices import Dense
from .._matrices.products import row_dots, row_norms
from .._types import Array
from .forms import Form
from .paper import PaperConstants
from .preconditioners import Preconditioner


class Step(NamedTuple):
    """The moves to make, and H_S⁻¹g after them if the rule computed it."""

    moves: Array
    directions: Array | None = None


class StepRule(ABC):
    """Turns preconditioned gradients into steps. A new object has no momentum."""

    def __init__(self, form: Form, rung: Preconditioner) -> None:
        self._form, self._rung = form, rung

    @abstractmethod
    def propose(self, columns: Array, directions: Array) -> Step | None:
        """Return a step, given H_S⁻¹g for each column, or None to reject it."""


class ConjugateGradient(StepRule):
    """The IHS update with the best step and momentum, for each column by itself."""

    def __init__(self, form: Form, rung: Preconditioner) -> None:
        super().__init__(form, rung)
        self._previous = np.zeros_like(form.point)
        self._conjugator = np.zeros_like(form.point)  # Hp / pᵀHp

    def propose(self, columns: Array, directions: Array) -> Step:
        form = self._form
        # Conjugating explicitly tolerates an inexact preconditioner.
        momentum = row_dots(directions, self._conjugator[columns])
        moves, squares = form.moves(
            momentum[:, None] * self._previous[columns] - directions
        )
        p = self._previous[columns] = moves[:, : form.length]
        curvature = squares + form.nus[columns] ** 2 * row_dots(p, p)
        inverse = np.where(curvature > 0, 1 / curvature, 0.0)[:, None]
        self._conjugator[columns] = inverse * form.gradient_change(columns, moves)
        return Step(-inverse * row_dots(form.gradient[columns], p)[:, None] * moves)


class SharedSpace(StepRule):
    """Gives each column its best point in the span of all directions so far.

    The space does not depend on ν, so each ν of a path gains from the others'
    directions. With one ν this is block CG. It rejects a step once it is full.
    """

    MAX_COLUMNS = 64
    _MAX_DIMENSION = 400
    # A direction must add this share of its length to the space.
    _NOVELTY = 1e-2

    def __init__(self, form: Form, rung: Preconditioner) -> None:
        super().__init__(form, rung)
        self._blocks: list[Array] = []
        self._basis = np.empty((0, form.length))
        self._gram = np.empty((0, 0))  # FᵀF in that basis: the lower triangle

    def _new_directions(self, directions: Array) -> Array:
        fresh = directions / row_norms(directions)[:, None]
        for threshold in self._NOVELTY**2, 0.25:  # twice, to be orthonormal
            if len(self._basis) and len(fresh):
                basis = Dense(self._basis)
                fresh -= basis.apply_adjoint(basis.apply(fresh))
            squares, mixtures = np.linalg.eigh(np.einsum("id,jd->ij", fresh, fresh))
            kept = squares > threshold
            fresh = np.einsum(
                "ij,id->jd", mixtures[:, kept] / np.sqrt(squares[kept]), fresh
            )
        return fresh

    def propose(self, columns: Array, directions: Array) -> Step | None:
        form, d = self._form, self._form.length
        fresh = self._new_directions(directions)
        if not 0 < len(fresh) <= self._MAX_DIMENSION - len(self._basis):
            return None
        moves, _ = form.moves(fresh)
        self._blocks.append(moves)
        self._basis = np.vstack([self._basis, moves[:, :d]])
        basis = Dense(self._basis)
        self._gram = np.pad(self._gram, (0, len(fresh)))
        self._gram[-len(fresh) :] = basis.apply(moves[:, d : 2 * d])

        squares, vectors = eigh(self._gram, driver="evd", check_finite=False)
        slopes = matmul(basis.apply(form.gradient[columns]), vectors)
        weights = matmul(
            -slopes / (squares.clip(0) + form.nus[columns, None] ** 2), vectors.T
        )
        edges = np.cumsum([len(block) for block in self._blocks])[:-1]
        parts = zip(np.split(weights, edges, axis=1), self._blocks, strict=True)
        return Step(
            reduce(np.add, (Dense(block).apply_adjoint(part) for part, block in parts))
        )


class PaperRule(StepRule):
    """Algorithm 1, or its variant without momentum.

    The printed algorithm carries r₁, t and the momentum over a change of sketch,
    where they mean nothing. Here each sketch gets a new rule.
    """

    def __init__(
        self,
        form: Form,
        rung: Preconditioner,
        constants: PaperConstants,
        *,
        polyak: bool,
    ) -> None:
        super().__init__(form, rung)
        self._constants, self._polyak = constants, polyak
        self._allowed = np.full(len(form.nus), np.nan)  # r₁ c_p^t
        self._previous: Array | None = None

    def _try(self, columns: Array, moves: Array) -> tuple[Array, Array]:
        """Return H_S⁻¹g, and twice the decrement, after the moves."""
        form = self._form
        gradient = form.gradient[columns] + form.gradient_change(columns, moves)
        directions = self._rung.solve(gradient, form.nus[columns])
        return directions, row_dots(gradient, directions)

    def propose(self, columns: Array, directions: Array) -> Step | None:
        form, constants = self._form, self._constants
        descent, _ = form.moves(-directions)
        current = row_dots(form.gradient[columns], directions)
        if self._previous is None:
            self._previous = np.zeros((len(form.nus), descent.shape[1]))
            self._allowed[columns] = current
        self._allowed[columns] *= constants.polyak_rate

        moves = (
            constants.polyak_step * descent
            + constants.polyak_rate * self._previous[columns]
        )
        following, fell_short = np.empty_like(directions), np.ones(len(columns), bool)
        if self._polyak:
            following, reached = self._try(columns, moves)
            fell_short = ~(reached <= self._allowed[columns])
        if fell_short.any():
            moves[fell_short] = constants.gradient_step * descent[fell_short]
            following[fell_short], reached = self._try(
                columns[fell_short], moves[fell_short]
            )
            if not np.all(reached <= constants.gradient_rate * current[fell_short]):
                return None
        self._previous[columns] = moves
        return Step(moves, following)
