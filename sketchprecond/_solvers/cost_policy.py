"""The default growth policy: climb when the steps saved cost more than the climb."""

import math

import numpy as np

from .._operators.supply import divisors, next_pilot_size
from .growth import GrowthPolicy, Pace
from .ladder import Ladder
from .options import Options
from .plans import EXACT, Plan, Planner
from .preconditioners import Preconditioner

# Steps on a rung before their rate is believed.
_TRIAL_STEPS = 2
# A direct solve that costs fewer steps than this is not worth a second thought.
_DIRECT_STEPS = 12
# At this gain, eight digits take a hundred steps.
_SLOW_GAIN = 0.18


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


class CostPolicy(GrowthPolicy):
    """Plans with a cost model, a pilot sketch, and the rate that the steps show."""

    def __init__(
        self, ladder: Ladder, options: Options, columns: int, width: int
    ) -> None:
        super().__init__(ladder, options)
        self._planner = Planner(ladder, options, columns, width)
        self._width, self._next_review = width, _TRIAL_STEPS

    def _default_first(self) -> Preconditioner | None:
        ladder = self._ladder
        if self._options.must_sketch or ladder.is_singular:
            return super()._default_first()
        is_cheap = self._planner.exact().setup < _DIRECT_STEPS * self._planner.step_cost
        return ladder.exact() if is_cheap and self._supply.allows_exact else None

    def is_scouting(self, current: Preconditioner, steps: int) -> bool:
        return current.kind == "diagonal" and steps < _TRIAL_STEPS and self._width > 2

    def climb(self, current: Preconditioner) -> Preconditioner | None:
        return self._climb_if_cheaper(current, current.size, math.inf, math.inf)

    def review(
        self, current: Preconditioner, paces: list[Pace], gap: float
    ) -> Preconditioner | None:
        steps = len(paces)
        if steps < _TRIAL_STEPS:
            self._next_review = _TRIAL_STEPS
        if current.size and steps < 2 * _TRIAL_STEPS:
            return None
        if steps < self._next_review or current.kind == "exact":
            return None
        self._next_review = int(1.15 * steps) + 1
        gain = _expected_gain(paces)
        is_last_sketch = current.size and not self._supply.can_double(current.size)
        if self._options.must_sketch and is_last_sketch and gain > _SLOW_GAIN:
            return None  # the user asked for this kind, and it is doing its job
        step_cost = self._planner.step_cost + self._planner.solve_cost(current.size)
        remaining = (gap / gain + steps * (1 - 1 / self._planner.batches)) * step_cost
        # A sketch of m rows cuts the squared error by about d_e / m in a step.
        dimension = current.size * math.exp(-2 * gain)
        return self._climb_if_cheaper(
            current, dimension, 0.75 * remaining, steps * step_cost
        )

    def _climb_if_cheaper(
        self, current: Preconditioner, dimension: float, remaining: float, spent: float
    ) -> Preconditioner | None:
        """Build the best stronger rung, if it costs less than `remaining`."""
        if current.kind == "exact":
            return None
        size = 0 if current.kind == "user" else current.size
        dimension = min(dimension if size else 0, *self._ladder.matrix.shape)
        # Predictions can be wrong, so the outlay is tied to what was spent already.
        # An operator gives no hint of what its products cost, hence more caution.
        outlay = spent * (25 if self._ladder.matrix.has_entries else 1.5)
        while plans := self._planner.above(size, dimension):
            best = min(plans)
            if best.total > remaining:
                return None
            pilot = None if size else self._next_pilot(best, outlay)
            if pilot is None:
                return self._build(best) if best.setup <= outlay else None
            if self._supply.pilot_cost(pilot) > min(outlay / 3, remaining - best.total):
                return None
            self._planner.curve = self._supply.pilot(
                pilot, self._ladder.nu, self._planner.reserve
            )
        return None

    def _build(self, plan: Plan) -> Preconditioner | None:
        if plan.size == EXACT:
            return self._ladder.exact()
        if plan.rank:
            return self._ladder.sketched(plan.size, rank=plan.rank)
        return self._grow_from(plan.size)

    def _next_pilot(self, best: Plan, outlay: float) -> int | None:
        """Return the size of a pilot sketch that is worth its cost, if there is one."""
        curve, supply = self._planner.curve, self._supply
        if self._ladder.is_singular or supply.max_size < 1:
            return None
        if curve is None:
            if best.size == EXACT:
                return None
            sizes = divisors(self._planner.reserve)
            cheap = 0.7 * supply.costs.step(1)
            affordable = (
                m for m in sizes if supply.pilot_cost(m) - supply.cost(m) < cheap
            )
            return max(max(affordable, default=1), min(sizes[-1], 24))
        m = next_pilot_size(curve.m, self._planner.reserve)
        is_worth_it = supply.pilot_cost(m) < min(0.05 * best.total, outlay / 4)
        is_possible = m <= supply.max_size
        return m if is_worth_it and is_possible and not curve.is_resolved else None
