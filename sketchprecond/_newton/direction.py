"""Newton directions, with a preconditioner that is kept for as long as it serves."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._guarantees import EPS, SINGLE_EPS
from .._matrices import Matrix, Normalised, centre
from .._matrices.convert import weighted
from .._matrices.memory import free_memory
from .._matrices.products import squared_norms
from .._planning import CostModel, CostPlanner, Demand, Ladder, Planner, copying
from .._preconditioners import Preconditioner
from .._solvers import loop
from .._solvers.monitor import Monitor
from .._solvers.options import Options
from .._solvers.solve import step_rule
from .._solvers.stopping import Solutions, StoppingTest
from .._systems import Arithmetic, Batch, Penalty, Primal, Problem, System
from .._types import Array
from .coupled import Coupled, EachClass, FixedPlanner, by_class
from .curvature import Curvature

# Where nothing can certify a direction, it is solved to this tolerance instead.
_UNCERTIFIED_RTOL = 1e-7


class Direction(NamedTuple):
    """A solution of H v = -g."""

    v: Array
    #: The Newton decrement √(gᵀH⁻¹g): from above, if a bound was asked for.
    decrement: float


class Directions:
    """Solves the Newton systems of one checked A, on its working copy if it has one."""

    def __init__(
        self, scaled: Normalised, penalty: Penalty, options: Options, means: Array
    ) -> None:
        self._scaled, self.penalty, self._options = scaled, penalty, options
        self._means = means  # that have come off its columns
        self._copy = scaled.copy
        self._settings = replace(options.sketch, may_copy=False, is_for_one_solve=False)
        #: The rung of each class, and the weights that they were built for.
        self.rungs: list[Preconditioner] = []
        self._built_for = np.empty(0)
        self.climbs = self._last_steps = 0

    @property
    def sketch_size(self) -> int:
        """The rows of the present sketch, or 0."""
        return (self.rungs[0].origin.sketch_size or 0) if self.rungs else 0

    def for_null_spaces(self) -> "Directions":
        """Return a solver on A itself, whose penalty has the size of A."""
        penalty, scaled = self.penalty, replace(self._scaled, copy=None)
        if penalty.nu:
            ratio = (scaled.frobenius_norm or 1.0) / np.sqrt(
                penalty.diagonal().sum() or 1
            )
            penalty = replace(penalty, nus=ratio * penalty.nus)
        return Directions(scaled, penalty, self._options, self._means)

    def drop_copy(self) -> bool:
        """Go on with A itself; say whether that is a change."""
        had_one, self._copy = self._copy is not None, None
        self.rungs = [] if had_one else self.rungs
        return had_one

    def _stretch_by_copy(self, curvature: Curvature) -> float:
        """Bound how much longer a vector can be in the copy's Hessian than in A's."""
        if self._copy is None:
            return 1.0
        error = self._copy.error * np.sqrt(2 * curvature.diagonal.max())
        floor = self.penalty.floor
        if (
            not copying.round_error(error, self._copy.spread[0], floor)
            < tuning.MAX_NEWTON_ERROR
        ):
            self.drop_copy()
            return 1.0
        return 1 + error / floor

    @property
    def _matrix(self) -> Matrix:
        return self._copy.matrix if self._copy else self._scaled.matrix

    def weighted(self, weights: Array, has_intercept: bool) -> Normalised:
        """Return the root of one class's Hessian, with its intercept eliminated."""
        matrix, means = self._matrix, None
        if has_intercept and weights.any():
            matrix, means, squares = centre(matrix, weights)
        else:
            squares = None
        matrix = weighted(matrix, weights)
        scaled = Normalised(
            matrix, 0, squared_norms(matrix) if squares is None else squares
        )
        if means is None:
            return scaled
        return scaled.after_centring(means + self._means, weights)

    def _is_stale(self, weights: Array) -> bool:
        if not self.rungs:
            return True
        moved = np.abs(weights - self._built_for).sum() / self._built_for.sum()
        is_dear = self.rungs[0].origin.sketch_size or self.rungs[0].origin.is_exact
        return (
            not is_dear or self.rungs[0].is_singular or not moved < tuning.STALE_WEIGHTS
        )

    def _planner(self, ladder: Ladder, like: Preconditioner | None) -> CostPlanner:
        """Begin on the same kind of rung as before, with no second pilot."""
        first = None
        if like and like.drawn_rows:
            first = ladder.at_least(like.drawn_rows)
        elif like and like.origin.is_exact:
            first = ladder.exact()
        return CostPlanner(ladder, Demand(repeats=tuning.NEWTON_REPEATS)).begin(first)

    def _block(
        self, ladder: Ladder, like: Preconditioner | None, classes: int
    ) -> Preconditioner:
        """Return the rung of one class, which cannot change during the steps."""
        planner = self._planner(ladder, like)
        if planner.preconditioner.certifies:
            return planner.preconditioner
        if ladder.matrix.is_dense:
            planner.climb()
        elif ladder.allows_exact:
            costs, (n, d) = CostModel(ladder, 1, 1), ladder.matrix.shape
            fits = 16.0 * classes * min(n, d) * d < free_memory() / 2
            if fits and costs.exact_plan().setup < self._last_steps * costs.step:
                return ladder.exact()
        return planner.preconditioner

    def solve(
        self, curvature: Curvature, G: Array, rtol: float, *, bounding: bool = False
    ) -> Direction:
        """Solve to about `rtol`. With `bounding`, the decrement is an upper bound."""
        stretch, weights = self._stretch_by_copy(curvature), curvature.diagonal
        G = curvature.without_common_part(G)
        scale = 2.0 ** np.frexp(np.abs(G).max())[1]
        force = -G.reshape(1, -1) / scale
        is_stale = self._is_stale(weights) or (bounding and not self.penalty.floor)
        build = self._coupled if curvature.is_coupled else self._single
        system, planner = build(curvature, force, is_stale)
        true = planner.preconditioner
        if is_stale:
            self._built_for = weights
        elif bounding:  # the weights have fallen by at most this factor
            fall = np.nanmax(self._built_for / weights, initial=1)
            true = replace(
                true,
                distortion=replace(
                    true.distortion, stretch=fall * true.distortion.stretch
                ),
            )
        is_certified = bounding and (true.certifies or self.penalty.floor > 0)
        # For a step, the preconditioner's own measure of the error will do.
        nominal = replace(true.distortion, stretch=1.0, rounding=0.0)
        planner.preconditioner = (
            true if is_certified else replace(true, distortion=nominal)
        )

        best = self._run(
            system, planner, rtol if is_certified or not bounding else _UNCERTIFIED_RTOL
        )
        if planner.climbs:
            self.rungs, self._built_for = [planner.preconditioner], weights
            self.climbs += planner.climbs
        decrement = scale * best.size[0]
        if bounding:
            decrement = (
                stretch * decrement / (1 - best.estimate[0])
                if best.estimate[0] < 1
                else np.inf
            )
        v = curvature.without_common_part(scale * best.x.reshape(G.shape))
        return Direction(v, float(decrement))

    def _run(self, system: System, planner: Planner, rtol: float) -> Solutions:
        assert system.batch.forces is not None
        best = Solutions(
            np.zeros_like(system.batch.forces), np.ones(1), np.zeros(1), np.zeros(1)
        )
        rules = partial(step_rule, self._options, system, planner)
        monitor = Monitor(rtol, tuning.MAX_INNER_STEPS)
        loop.run(StoppingTest(system, best, rtol), planner, rules, monitor, None)
        self._last_steps = monitor.steps
        return best

    def _batch(self, scaled: Normalised, penalty: Penalty, force: Array) -> Batch:
        B = np.zeros((1, scaled.matrix.shape[0]))
        return Batch.of(Problem(scaled, B.T, None, np.dtype(float)), B, penalty, force)

    def _single(
        self, curvature: Curvature, force: Array, is_stale: bool
    ) -> tuple[System, Planner]:
        scaled = self.weighted(curvature.diagonal[0], curvature.has_intercept)
        ladder = Ladder(scaled, self.penalty, self._settings)
        like = next(iter(self.rungs), None)
        if is_stale:
            planner = self._planner(ladder, like)
            self.rungs = [planner.preconditioner]
        else:
            assert like is not None
            # It was exact for other weights.
            like = replace(like, origin=replace(like.origin, is_exact=False))
            planner = CostPlanner(ladder, Demand(repeats=tuning.NEWTON_REPEATS)).begin(
                like
            )
        return Primal(self._batch(scaled, self.penalty, force)), planner

    def _coupled(
        self, curvature: Curvature, force: Array, is_stale: bool
    ) -> tuple[System, Planner]:
        if is_stale:
            like, self.rungs = next(iter(self.rungs), None), []
            for weights in curvature.diagonal:
                ladder = Ladder(
                    self.weighted(weights, curvature.has_intercept),
                    self.penalty,
                    self._settings,
                )
                like = self._block(ladder, like, len(curvature.diagonal))
                self.rungs.append(like)
        penalty = EachClass(
            self.penalty.nus, inner=self.penalty, classes=len(self.rungs)
        )
        matrix = self._matrix
        dtype = matrix.dtype if self._copy else np.dtype(float)
        arithmetic = Arithmetic(matrix, dtype, 10 * (SINGLE_EPS if self._copy else EPS))
        system = Coupled(
            self._batch(self._scaled, penalty, force), arithmetic, curvature
        )
        return system, FixedPlanner(by_class(self.rungs, penalty), arithmetic)
