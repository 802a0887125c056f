"""The default planner: climb when the steps saved cost more than the climb."""

import math
from functools import cached_property

import numpy as np

from .. import _tuning as tuning
from .._matrices import Dense
from .._matrices.products import row_dots
from .._preconditioners import Diagonal, Preconditioner
from .._systems import Iterate
from .base import Pace, Planner, Steps
from .cost_model import CostModel, Plan, divisors
from .ladder import Ladder
from .pilot import DimensionCurve


class CostPlanner(Planner):
    """Plans with a cost model, a pilot sketch, and the rate that the steps show.

    The solve has `columns` columns in batches of `width`, and must gain `gap` in the
    logarithm of the error.
    """

    def __init__(
        self, ladder: Ladder, columns: int = 1, width: int = 1, gap: float = 20.0
    ) -> None:
        self._ladder, self._costs = ladder, CostModel(ladder, columns, width)
        self._width, self._gap, self.arithmetic = width, gap, ladder.arithmetic
        self._curve: DimensionCurve | None = None
        self._next_review, self._has_scouted = 0, False

    def begin(self, first: Preconditioner | None) -> "CostPlanner":
        """Start a solve: from `first`, if there is one."""
        ladder, costs = self._ladder, self._costs
        if first is None and (ladder.settings.is_required or ladder.is_singular):
            first = self._stronger(0)
        elif first is None and ladder.allows_exact:
            is_cheap = costs.exact_plan().setup < tuning.DIRECT_STEPS * costs.step
            first = ladder.exact() if is_cheap else None
        self.preconditioner = first or ladder.diagonal()
        return self

    def steps(self, iterate: Iterate) -> Steps:
        if self._is_scouting and len(iterate) > 1:
            return Steps.SCOUT
        is_worth_sharing = (
            1 < len(iterate) <= tuning.MAX_SHARED_COLUMNS
            and self._ladder.is_benign
            and not self.preconditioner.origin.is_exact
        )
        return Steps.SHARED_SPACE if is_worth_sharing else Steps.CONJUGATE_GRADIENT

    @property
    def _is_scouting(self) -> bool:
        """Whether one column tries the diagonal before the others join in."""
        is_diagonal = isinstance(self.preconditioner, Diagonal)
        return is_diagonal and self._width > 2 and not self._has_scouted

    def climb(self) -> bool:
        current = self.preconditioner
        return not current.origin.is_exact and self._move_to(
            self._stronger(current.drawn_rows, current.drawn_rows)
        )

    def review(self, paces: list[Pace], gap: float) -> bool:
        current, costs, steps = self.preconditioner, self._costs, len(paces)
        size = current.origin.sketch_size or 0
        if steps == 1:
            self._next_review = (
                tuning.SKETCH_TRIAL_STEPS if size else tuning.TRIAL_STEPS
            )
        if steps < self._next_review or current.origin.is_exact:
            return False
        self._next_review = int(tuning.REVIEW_GROWTH * steps) + 1
        was_scouting, self._has_scouted = self._is_scouting, True
        gain = _expected_gain(paces)
        is_last_sketch = 2 * size > self._ladder.max_size
        if (
            self._ladder.settings.is_required
            and size
            and is_last_sketch
            and gain > tuning.SLOW_GAIN
        ):
            return False  # the user asked for this kind, and it is doing its job
        step = costs.step + costs.solve(size)
        remaining = (gap / gain + steps * (1 - 1 / costs.batches)) * step
        has_entries = self._ladder.matrix.has_entries
        outlay = (
            steps * step * (tuning.OUTLAY if has_entries else tuning.OPERATOR_OUTLAY)
        )
        # A sketch of m rows cuts the squared error by about d_e / m in a step.
        dimension = current.drawn_rows * math.exp(-2 * gain)
        stronger = self._stronger(
            current.drawn_rows, dimension, tuning.CLIMB_MARGIN * remaining, outlay
        )
        return self._move_to(stronger) or was_scouting

    def _stronger(
        self,
        size: int,
        dimension: float = 0.0,
        remaining: float = math.inf,
        outlay: float = math.inf,
    ) -> Preconditioner | None:
        """Build the best rung above `size` rows, if it costs less than `remaining`."""
        costs = self._costs
        while plans := self._plans(size, dimension):
            best = min(plans)
            if best.total > remaining:
                return None
            m = None if size else self._next_pilot(best, outlay)
            if m is None:
                is_affordable = best.setup <= outlay
                return (
                    self._ladder.at_least(best.size, rank=best.rank)
                    if is_affordable
                    else None
                )
            if costs.drawing(m) + costs.pilot(m) > min(
                outlay / 3, remaining - best.total
            ):
                return None
            self._curve = self._ladder.pilot(m, self._reserve)
        return None

    @cached_property
    def _reserve(self) -> int:
        """The size of the stock, from which the pilot and the rung are cut."""
        return self._costs.reserve(tuning.RESERVE_STEPS * self._costs.step)

    def _plans(self, size: int, dimension: float) -> list[Plan]:
        """Return the plans for the rungs above a sketch of `size` rows."""
        ladder, costs, largest = self._ladder, self._costs, self._ladder.max_size
        rank = min(ladder.matrix.shape)
        dimension = rank if ladder.is_singular else min(dimension, rank)
        least = (
            2 * ladder.matrix.shape[1]
            if ladder.is_singular
            else max(2 * size, tuning.MIN_SKETCH)
        )
        sizes = set()
        if largest > size and not (
            size and ladder.allows_exact and max(least, 2 * size) > largest
        ):
            grown = (int(self._reserve * 1.5**k) for k in range(1, 24))
            offered = largest, *divisors(self._reserve), *grown
            sizes = {
                m for m in offered if max(min(least, largest), size + 1) <= m <= largest
            }
        plans = [costs.sketch_plan(m, self._gap, dimension, self._curve) for m in sizes]
        if not size and (rank := self._calibration_rank()):
            plans += [
                costs.calibrated_plan(m, self._gap, rank)
                for m in sizes
                if m >= tuning.ROWS_PER_RANK * rank
            ]
        if ladder.allows_exact and not (ladder.settings.is_required and plans):
            plans.append(costs.exact_plan())
        return plans

    def _calibration_rank(self) -> int:
        matrix = self._ladder.matrix
        is_dense = matrix.has_entries and not matrix.is_sparse
        if not (self._curve and is_dense and self._ladder.is_benign):
            return 0
        return self._curve.calibration_rank(matrix.shape[1]) or 0

    def _next_pilot(self, best: Plan, outlay: float) -> int | None:
        """Return the size of a pilot sketch that is worth its cost, if there is one."""
        ladder, costs = self._ladder, self._costs
        if ladder.is_singular or ladder.max_size < 1:
            return None
        if self._curve is None:
            if best.size > ladder.max_size:
                return None
            sizes, cheap = (
                divisors(self._reserve),
                tuning.PILOT_STEPS * costs.single_step,
            )
            affordable = (m for m in sizes if costs.pilot(m) < cheap)
            return max(max(affordable, default=1), min(sizes[-1], tuning.MIN_PILOT))
        m = _twice(self._curve.m, self._reserve)
        price = costs.drawing(m) + costs.pilot(m)
        is_worth_it = price < min(tuning.PILOT_SHARE * best.total, outlay / 4)
        return (
            m
            if is_worth_it and m <= ladder.max_size and not self._curve.is_resolved
            else None
        )

    def standalone(self) -> Preconditioner:
        """Return a rung that suits any solver, with no steps to judge it by."""
        ladder, costs = self._ladder, self._costs
        dimension, sizes = float(ladder.matrix.shape[1]), []
        if ladder.max_size >= 1 and not ladder.is_singular:
            reserve = costs.reserve(tuning.STANDALONE_RESERVE_STEPS * costs.step)
            sizes = divisors(reserve)
            m = min(
                (size for size in sizes if size >= tuning.MIN_PILOT), default=reserve
            )
            while True:
                self._curve = curve = ladder.pilot(m, reserve)
                dimension = curve.effective_dimension
                is_accurate = curve.is_resolved and dimension <= tuning.PILOT_FILL * m
                if is_accurate or 2 * m > min(tuning.MAX_PILOT, ladder.max_size):
                    break
                m = _twice(m, reserve)
        wanted = int(tuning.ROWS_PER_DIMENSION * dimension) + tuning.EXTRA_ROWS
        m = min(
            (size for size in sizes if wanted <= size <= 1.7 * wanted), default=wanted
        )
        while True:
            rank = self._calibration_rank()
            pays = costs.calibration(m, rank) < tuning.CALIBRATION_STEPS * costs.step
            is_deep = min(m, ladder.max_size) >= tuning.ROWS_PER_RANK * rank
            rung = ladder.at_least(m, rank=rank if pays and is_deep else 0)
            if rung is None:  # it lost rank at the cap, which the caller reports
                return (
                    ladder.sketched(ladder.max_size)
                    if ladder.max_size
                    else ladder.exact()
                )
            m, is_last = (
                rung.drawn_rows,
                rung.drawn_rows == ladder.max_size and not ladder.allows_exact,
            )
            # The pilot's estimate may have been an extrapolation.
            if (
                not m
                or is_last
                or tuning.MIN_ROWS_PER_DIMENSION * _own_dimension(rung) <= m
            ):
                return rung
            m *= 2


def _twice(m: int, reserve: int) -> int:
    """Return about 2m: if possible, a size that can be cut out of the stock."""
    return min((size for size in divisors(reserve) if size >= 1.9 * m), default=2 * m)


def _own_dimension(sketch: Preconditioner) -> float:
    """Estimate tr(SA H_S⁻¹ SAᵀ) from a few random vectors."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(sketch.array)))
    probes = Dense(sketch.array).apply_adjoint(signs)
    return float(row_dots(probes, sketch.solve(probes, sketch.penalty)).mean())


def _expected_gain(paces: list[Pace]) -> float:
    """Predict the gain of the coming steps from the later half of those so far."""
    gains, lengths = np.transpose(paces)
    first = min(len(paces) // 2, len(paces) - 2)
    # Records are steadier: an outlying eigenvalue throws CG back for a step at a time.
    records = np.maximum.accumulate(np.cumsum([0, *gains]))
    observed = (records[-1] - records[first]) / (len(paces) - first)
    # The first steps flatter a poor preconditioner. If all are as short as α, the
    # condition number is at least 1/α, at which CG gains 2√α in a step.
    return max(min(float(observed), 2 * math.sqrt(lengths[first:].max())), 1e-3)
