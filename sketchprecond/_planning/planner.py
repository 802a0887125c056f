"""The default planner: climb when the steps saved cost more than the climb."""

import math
from functools import cached_property

import numpy as np

from .. import _tuning as tuning
from .._preconditioners import Diagonal, Preconditioner, exact_hessian
from .._systems import Arithmetic, Iterate
from . import samples
from .base import Demand, Planner, StepRate, Steps, expected_gain
from .cost_model import CostModel, Plan, divisors, twice
from .ladder import Ladder
from .pilot import DimensionCurve


class CostPlanner(Planner):
    """Plans with a cost model, a pilot sketch, and the rate that the steps show."""

    def __init__(self, ladder: Ladder, demand: Demand) -> None:
        self._ladder, self._demand = ladder, demand
        self._costs = CostModel(ladder, demand.columns, demand.width)
        self._curve: DimensionCurve | None = None
        self._steps = Steps.CONJUGATE_GRADIENT
        self._next_review = self._rounds = 0
        self._may_shift = self._may_scout = False
        self._is_calibrated = False

    @property
    def arithmetic(self) -> Arithmetic:
        return self._ladder.arithmetic

    def _repriced(self, has_changed: bool) -> bool:
        """Take note that the working copy may have come or gone."""
        if has_changed:
            self._costs = CostModel(
                self._ladder, self._demand.columns, self._demand.width
            )
        return has_changed

    def begin(self, first: Preconditioner | None) -> "CostPlanner":
        """Start a solve: from `first`, if there is one."""
        ladder, costs = self._ladder, self._costs
        is_given = first is not None and first.origin.label == "user"
        if is_given and not ladder.penalty.floor:
            first = self._probed(first) or self._stronger(0)
        elif first is None and ladder.settings.is_required:
            first = self._stronger(0)
        elif first is None and (ladder.is_singular or not ladder.penalty.floor):
            first = self._probed() or self._stronger(0)
        elif first is None and ladder.allows_exact:
            first = self._exact() if costs.is_direct_cheap else None
        steps = ladder.scaled.plain_steps(ladder.penalty.nu)
        if first is None and steps > tuning.HARD_STEPS:
            trial = tuning.TRIAL_STEPS * costs.step  # it would only confirm the sample
            first = self._stronger(0, 0, steps * costs.step, trial)
        if first is None:
            self._may_shift = self._shifting_pays()
            self._may_scout = not self._may_shift and self._demand.width > 2
        self.preconditioner = first or ladder.diagonal(is_constant=self._may_shift)
        return self

    def _exact(self) -> Preconditioner:
        """Build the top rung: in float32, if that pays and looks sound."""
        ladder = self._ladder
        in_single = self._costs.single_saving > 0 and ladder.is_benign
        if in_single and ladder.sketches.dtype != np.float32:
            in_single = samples.suits_single(ladder.scaled, ladder.penalty)
        return ladder.exact(in_single=in_single)

    def _probed(self, given: Preconditioner | None = None) -> Preconditioner | None:
        """Try to do without a factorization: one would cost many steps, or is given."""
        ladder = self._ladder
        if ladder.penalty.floor > 0 or (ladder.matrix.is_dense and not given):
            return None
        # Without a pilot, only the plans that need all of the rank can be priced.
        plans = [self._costs.exact_plan()] if ladder.allows_exact else []
        if ladder.is_singular:
            plans = self._plans(0, 0)
        factoring = min(plans).total / self._costs.step if plans else math.inf
        if factoring < tuning.PROBE_STEPS and not given:
            return None
        limit = min(tuning.MAX_PROBE_STEPS, 3 * self._demand.maxiter)
        if ladder.matrix.is_dense:  # a sketch may cost far less
            limit = tuning.DIRECT_STEPS
        steps = max(tuning.PROBE_OUTLAY * factoring, tuning.TRIAL_STEPS)
        return ladder.probed(min(steps, limit), given)

    def _shifting_pays(self) -> bool:
        """Say whether one product for all ν saves more than the diagonal could."""
        demand, ladder = self._demand, self._ladder
        if demand.columns == demand.targets or not demand.may_shift:
            return False
        diagonal = ladder.scaled.squared_norms + ladder.penalty.alpha
        spread = (
            diagonal.max() / np.median(diagonal) if ladder.matrix.has_entries else 1
        )
        shifted = self._costs.shifted_step(demand.targets, demand.columns)
        # On average a column takes part in half of the steps.
        saving = 0.5 * self._costs.step / shifted
        return bool(spread < max(saving**2, 2))

    def steps(self, iterate: Iterate) -> Steps:
        is_fresh = not iterate.descent.any()
        self._rounds = 1 if is_fresh else self._rounds + 1
        self._steps = Steps.CONJUGATE_GRADIENT
        if self._rounds > tuning.MAX_COPY_ROUNDS or self.preconditioner.origin.is_exact:
            self._repriced(self._ladder.drop_copy())
        if self.preconditioner.origin.is_exact:
            is_rough = self.preconditioner.dtype != self._ladder.matrix.dtype
            most = tuning.DIRECT_ROUNDS + is_rough * tuning.SINGLE_ROUNDS
            if self._ladder.is_benign and self._rounds <= most:
                self._steps = Steps.DIRECT
        elif self._may_shift and is_fresh and not self.climbs:
            self._steps = Steps.MULTI_SHIFT
        elif self._may_scout and len(iterate) > 1:
            self._steps = Steps.SCOUT
        elif (
            len(iterate) > 1 and not self._is_calibrated and self._sharing_pays(iterate)
        ):
            self._steps = Steps.SHARED_SPACE
        return self._steps

    def _sharing_pays(self, iterate: Iterate) -> bool:
        """Say whether a stored search space costs little beside the products."""
        demand, costs = self._demand, self._costs
        entries = 2 * tuning.MAX_SHARED_DIMENSION * iterate.point.shape[1]
        step = costs.single_step
        targets = demand.targets * len(iterate) / demand.columns
        is_cheap = tuning.READ * entries < tuning.SHARED_SPACE_STEPS * step
        return (
            is_cheap and self._ladder.is_benign and targets <= tuning.MAX_SHARED_TARGETS
        )

    def _move_to(self, stronger: Preconditioner | None) -> bool:
        if stronger is not None:
            self._may_scout, self._rounds = False, 0
        return super()._move_to(stronger)

    def climb(self) -> bool:
        current = self.preconditioner
        if self._repriced(self._ladder.drop_copy()):  # it may have been too rough
            return True
        if current.origin.is_exact:
            is_rough = current.dtype != np.float64
            return is_rough and self._move_to(
                exact_hessian(self._ladder.scaled, self._ladder.penalty)
            )
        return self._move_to(self._stronger(current.drawn_rows, current.drawn_rows))

    def review(self, rates: list[StepRate], gap: float) -> bool:
        current, ladder, costs = self.preconditioner, self._ladder, self._costs
        size, steps = current.origin.sketch_size or 0, len(rates)
        if steps == 1:
            self._next_review = (
                tuning.SKETCH_TRIAL_STEPS if size else tuning.TRIAL_STEPS
            )
        if steps < self._next_review or current.origin.is_exact:
            return False
        # A review costs as much as a few cheap steps.
        wait = min(steps, tuning.REVIEW_SPACING / costs.step)
        self._next_review = int(max(tuning.REVIEW_GROWTH * steps, steps + wait)) + 1
        self._may_scout, gain = False, expected_gain(rates)
        is_last_resort = ladder.settings.is_required and size > ladder.max_size / 2
        if is_last_resort and gain > tuning.SLOW_GAIN:
            return False  # the user asked for this kind, and it is doing its job
        step = costs.step + costs.solve(size)
        if self._steps is Steps.MULTI_SHIFT:
            step = costs.shifted_step(self._demand.targets, self._demand.columns)
        repeats = self._demand.repeats
        remaining = (gap / gain + steps * (1 - 1 / costs.batches)) * step * repeats
        # A pilot of sparse data seldom finds anything, so only real steps pay for it.
        spent = steps * step * (repeats if ladder.matrix.is_dense else 1)
        # A sketch of m rows cuts the squared error by about d_e / m in a step.
        dimension = current.drawn_rows * math.exp(-2 * gain)
        if isinstance(current, Diagonal) and not ladder.matrix.is_dense:
            dimension = self._stable_rank(rates)
        budget = tuning.CLIMB_MARGIN * remaining
        stronger = self._stronger(current.drawn_rows, dimension, budget, spent)
        has_climbed = self._move_to(stronger)
        is_sure = steps >= tuning.SKETCH_TRIAL_STEPS
        is_long = is_sure and gap / gain > tuning.LATE_COPY_STEPS
        has_copied = is_long and not has_climbed and self._repriced(ladder.make_copy())
        return has_climbed or has_copied or self._steps is Steps.SCOUT

    def _stable_rank(self, rates: list[StepRate]) -> float:
        """Bound d_e from below. The shortest step shows the largest eigenvalue."""
        return 0.5 * self._trace * min(1.0, *(rate.length for rate in rates))

    @cached_property
    def _trace(self) -> float:
        """The trace of FᵀF, preconditioned by the diagonal."""
        diagonal = self.preconditioner.array + self._ladder.penalty.alpha
        shares = self._ladder.scaled.squared_norms / diagonal
        return float(np.sum(shares, where=diagonal > 0))

    def _stronger(
        self,
        size: int,
        dimension: float = 0.0,
        remaining: float = math.inf,
        spent: float = math.inf,
    ) -> Preconditioner | None:
        """Build the best rung above `size` rows, if it costs less than `remaining`."""
        ladder = self._ladder
        costs = self._costs
        is_dense = self._ladder.matrix.is_dense
        has_entries = ladder.matrix.has_entries
        outlay = spent * (tuning.OUTLAY if has_entries else tuning.OPERATOR_OUTLAY)
        pilot_outlay = outlay / 3 if is_dense else tuning.PILOT_OUTLAY * spent
        while True:  # each pilot sharpens the plans
            best = min(self._plans(size, dimension), default=None)
            if best is None or best.total > remaining:
                return None
            m = None if size else self._next_pilot(best, pilot_outlay)
            allowance = min(pilot_outlay, remaining - best.total)
            if not m or costs.drawing(m) + costs.pilot(m) > allowance:
                break
            self._curve = ladder.pilot(m, self._reserve)

        is_proven = is_dense or (self._curve and self._curve.is_resolved)
        allowance = outlay if is_proven else tuning.UNPROVEN_OUTLAY * spent
        if not m and best.setup <= allowance:
            if best.size >= ladder.rows and ladder.allows_exact:
                return self._exact()
            stronger = ladder.at_least(best.size, rank=best.rank)
            self._is_calibrated = best.rank > 0
            if ladder.round_error < 1 and not best.steps_on_copy:
                self._repriced(ladder.drop_copy())
            return stronger
        exact = costs.exact_plan()  # it needs no proof
        is_allowed = ladder.allows_exact and not ladder.settings.is_required
        is_affordable = exact.setup <= (outlay if exact == best else spent)
        if is_allowed and is_affordable and exact.total <= remaining:
            return self._exact()
        return None

    @cached_property
    def _reserve(self) -> int:
        """The size of the stock, from which the pilot and the rung are cut."""
        return self._costs.reserve(
            tuning.RESERVE_STEPS * self._costs.step**0.5 * self._costs.exact_step**0.5
        )

    def _plans(self, size: int, dimension: float) -> list[Plan]:
        """Return the plans for the rungs above a sketch of `size` rows."""
        ladder, costs, largest = self._ladder, self._costs, self._ladder.max_size
        rank = min(ladder.matrix.shape)
        dimension = rank if ladder.is_singular else min(dimension, rank)
        least = max(2 * size, tuning.MIN_SKETCH)
        if ladder.is_singular:
            least = 2 * ladder.matrix.shape[1]
        sizes = set()
        is_near_top = size and ladder.allows_exact and max(least, 2 * size) > largest
        # Fewer rows than the rank cannot make up for the lack of a ν.
        is_useless = ladder.is_singular and largest < rank and not size
        if largest > size and not is_near_top and not is_useless:
            grown = (int(self._reserve * 1.5**k) for k in range(1, 24))
            offered = largest, *divisors(self._reserve), *grown
            sizes = {
                m for m in offered if max(min(least, largest), size + 1) <= m <= largest
            }
        curve = self._curve
        if curve and not ladder.matrix.is_dense:
            # There a sketch below the effective dimension does no better than CG alone.
            dimension, curve = max(dimension, curve.rate_dimensions[0]), None
        plans = [
            costs.sketch_plan(m, self._demand.gap, dimension, curve) for m in sizes
        ]
        if not size and (rank := ladder.calibration_rank(self._curve)):
            plans += [
                costs.calibrated_plan(m, self._demand.gap, rank)
                for m in sizes
                if m >= tuning.ROWS_PER_RANK * rank
            ]
        if ladder.allows_exact and not (ladder.settings.is_required and plans):
            plans.append(costs.exact_plan())
        return plans

    def _next_pilot(self, best: Plan, outlay: float) -> int | None:
        """Return the size of a pilot sketch that is worth its cost, if there is one."""
        ladder, costs, curve = self._ladder, self._costs, self._curve
        if ladder.is_singular or ladder.max_size < 1:
            return None
        if curve is None:
            if best.size > ladder.max_size:
                return None
            cheap = tuning.PILOT_STEPS * costs.single_step
            affordable = (m for m in divisors(self._reserve) if costs.pilot(m) < cheap)
            return max(max(affordable, default=1), min(self._reserve, tuning.MIN_PILOT))
        m = twice(curve.m, self._reserve)
        price = costs.drawing(m) + costs.pilot(m)
        is_cheap = price < min(tuning.PILOT_SHARE * best.total, 0.75 * outlay)
        return (
            m if is_cheap and m <= ladder.max_size and not curve.is_resolved else None
        )
