"""The default growth policy: climb when the steps saved cost more than the climb."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._matrices.costs import READ
from .._operators.dimension import DimensionCurve
from .._operators.supply import divisors
from .calibration import calibration_cost, calibration_rank
from .growth import GrowthPolicy, Pace
from .ladder import Ladder
from .options import Options
from .preconditioners import MAX_SEPARATE_NUS, Preconditioner

# Steps on a rung before their rate is believed.
_TRIAL_STEPS = 2
# No sketch is expected to do better than this share of the error squared per step.
_BEST_RATE = 0.003
# A direct solve that costs fewer steps than this is not worth a second thought.
_DIRECT_STEPS = 12
# At this gain, eight digits take a hundred steps.
_SLOW_GAIN = 0.18
_EXACT = 0


class Plan(NamedTuple):
    """A rung and its predicted costs."""

    total: float
    setup: float
    size: int  # _EXACT for the exact Hessian
    rank: int = 0  # of the calibration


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
        self._width, self._batches = width, columns / width
        self._step_cost = self._batches * self._supply.costs.step(width)
        self._curve: DimensionCurve | None = None
        self._next_review = _TRIAL_STEPS
        self._gap = 2 + math.log(1 / min(max(options.rtol, 1e-16), 0.1))
        if options.dual and ladder.is_benign:  # z starts far larger than the residual
            self._gap += math.log(1 + ladder.scaled.frobenius_norm / ladder.nu)

    def _default_first(self, bottom: Preconditioner) -> Preconditioner | None:
        ladder = self._ladder
        if self._options.must_sketch or ladder.is_singular:
            return self.climb(bottom)
        if (
            self._supply.allows_exact
            and self._exact_plan().setup < _DIRECT_STEPS * self._step_cost
        ):
            return ladder.exact()
        return bottom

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
        is_last_sketch = 2 * current.size > self._supply.max_size and current.size
        if self._options.must_sketch and is_last_sketch and gain > _SLOW_GAIN:
            return None  # the user asked for this kind, and it is doing its job
        step_cost = self._step_cost + self._solve_cost(current.size)
        remaining = (gap / gain + steps * (1 - 1 / self._batches)) * step_cost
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
        while plans := self._plans(size, dimension):
            best = min(plans)
            if best.total > remaining:
                return None
            pilot = None if size else self._next_pilot(best, outlay)
            if pilot is None:
                return self._build(best) if best.setup <= outlay else None
            if self._supply.pilot_cost(pilot) > min(outlay / 3, remaining - best.total):
                return None
            self._curve = self._supply.pilot(pilot, self._ladder.nu, self._reserve)
        return None

    def _build(self, plan: Plan) -> Preconditioner | None:
        if plan.size == _EXACT:
            return self._ladder.exact()
        if plan.rank:
            return self._ladder.sketched(plan.size, rank=plan.rank)
        return self._grow_from(plan.size)

    @cached_property
    def _reserve(self) -> int:
        """The size of the first sketch, from which the pilot and the rung are cut."""
        return self._supply.generous_size(17 * self._step_cost)

    def _next_pilot(self, best: Plan, outlay: float) -> int | None:
        """Return the size of a pilot sketch that is worth its cost, if there is one."""
        curve, supply = self._curve, self._supply
        if self._ladder.is_singular or supply.max_size < 1:
            return None
        sizes = divisors(self._reserve)
        if curve is None:
            if best.size == _EXACT:
                return None
            cheap = 0.7 * supply.costs.step(1)
            affordable = (
                m for m in sizes if supply.pilot_cost(m) - supply.cost(m) < cheap
            )
            return max(max(affordable, default=1), min(sizes[-1], 24))
        m = min((m for m in sizes if m >= 1.9 * curve.m), default=2 * curve.m)
        is_worth_it = supply.pilot_cost(m) < min(0.05 * best.total, outlay / 4)
        return (
            m
            if is_worth_it and not curve.is_resolved and m <= supply.max_size
            else None
        )

    def _plans(self, current_size: int, dimension: float) -> list[Plan]:
        """Return the rungs above a sketch of `current_size` rows."""
        supply, d = self._supply, self._ladder.matrix.shape[1]
        largest = supply.max_size
        sizes = {largest}
        if largest >= 1:
            reserve = self._reserve
            sizes.update(
                divisors(reserve), (int(reserve * 1.5**k) for k in range(1, 24))
            )
        least = 2 * d if self._ladder.is_singular else max(2 * current_size, 16)
        sizes = {
            m for m in sizes if min(least, largest) <= m <= largest and m > current_size
        }
        is_near_top = 2 * current_size > largest or least > largest
        if is_near_top and supply.allows_exact and current_size:
            sizes = set()

        plans = [self._sketch_plan(m, dimension) for m in sizes]
        if not current_size:
            plans += self._calibrated_plans(sizes)
        if supply.allows_exact and (not self._options.must_sketch or not plans):
            plans.append(self._exact_plan())
        return plans

    def _factoring_cost(self, m: int) -> float:
        ladder = self._ladder
        cost = self._supply.factoring_cost(m)
        if len(ladder.nus) <= MAX_SEPARATE_NUS:
            return len(ladder.nus) * cost * (1 if ladder.is_benign else 3)
        d = ladder.matrix.shape[1]
        return cost + 12.0 * min(m, d) ** 3 + (2.0 * m * m * d if m < d else 0.0)

    def _solve_cost(self, m: int) -> float:
        d = self._ladder.matrix.shape[1]
        entries = d * d if m >= d else 2 * m * d + m * m
        return (
            self._batches
            * entries
            * (1.4 * READ + 4 * self._width)
            * self._supply.speed
        )

    def _plan(
        self, setup: float, steps: float, m: int, size: int, rank: int = 0
    ) -> Plan:
        return Plan(
            setup + steps * (self._step_cost + self._solve_cost(m)), setup, size, rank
        )

    def _exact_plan(self) -> Plan:
        n, d = self._ladder.matrix.shape
        if n < d:
            setup = 4.0 * n * n * d + self._factoring_cost(n)
        else:
            setup = self._supply.costs.gram + self._factoring_cost(d) - 0.5 * d**3
        # A tie goes to this plan: it needs no pilot, and its one step is certain.
        return self._plan(
            self._supply.costs.latency + 0.8 * setup, 1, min(n, d), _EXACT
        )

    def _sketch_plan(self, m: int, dimension: float) -> Plan:
        if self._ladder.is_singular:
            dimension = min(self._ladder.matrix.shape)
        ratios, dimensions = np.ones(1), np.zeros(1)
        if self._curve is not None:
            ratios, dimensions = self._curve.ratios, self._curve.rate_dimensions
        # A sketch that suits a larger λ loses the factor λ / ν² in condition number.
        spread = np.sqrt(
            np.clip(np.maximum(dimensions, dimension / ratios) / m, _BEST_RATE, 0.999)
        )
        root_condition = np.min(np.sqrt(ratios) * (1 + spread) / (1 - spread))
        steps = self._gap / math.log1p(2 / (root_condition - 1))
        return self._plan(self._supply.cost(m) + self._factoring_cost(m), steps, m, m)

    def _calibrated_plans(self, sizes: set[int]) -> list[Plan]:
        ladder = self._ladder
        matrix = ladder.matrix
        if self._curve is None or not matrix.has_entries or not ladder.is_benign:
            return []
        k = calibration_rank(self._curve, ladder.nu)
        # AΩ is dense, and must stay small beside A.
        if k is None or matrix.is_sparse or k > matrix.shape[1] / 6:
            return []
        return [
            self._plan(
                self._supply.cost(m)
                + calibration_cost(matrix, m, k)
                + self._factoring_cost(m),
                self._gap / (0.5 * math.log(m)),
                m,
                m,
                k,
            )
            for m in sizes
            if m >= 2.2 * k
        ]
