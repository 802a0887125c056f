"""What each rung of the ladder would cost, from here to the end of the solve."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._matrices.costs import READ
from .._operators.calibration import ROWS_PER_RANK, calibration_cost, calibration_rank
from .._operators.dimension import DimensionCurve
from .._operators.supply import divisors
from .ladder import Ladder
from .options import Options
from .preconditioners import MAX_SEPARATE_NUS

#: The size of a plan for the exact Hessian.
EXACT = 0
# No sketch is expected to do better than this share of the error squared per step.
_BEST_RATE = 0.003


class Plan(NamedTuple):
    """A rung and its predicted costs."""

    total: float
    setup: float
    size: int  # EXACT for the exact Hessian
    rank: int = 0  # of the calibration


class Planner:
    """Prices the rungs for `columns` columns, solved in batches of `width`."""

    def __init__(
        self, ladder: Ladder, options: Options, columns: int, width: int
    ) -> None:
        self._ladder, self._supply = ladder, ladder.supply
        self._must_sketch = options.must_sketch
        self._width, self.batches = width, columns / width
        self.step_cost = self.batches * self._supply.costs.step(width)
        #: What a pilot sketch has shown. Without one, sketch plans are optimistic.
        self.curve: DimensionCurve | None = None
        self._gap = 2 + math.log(1 / min(max(options.rtol, 1e-16), 0.1))
        if options.dual and ladder.is_benign:  # z starts far larger than the residual
            self._gap += math.log(1 + ladder.scaled.frobenius_norm / ladder.nu)

    @cached_property
    def reserve(self) -> int:
        """The size of the first sketch, from which the pilot and the rung are cut."""
        return self._supply.generous_size(17 * self.step_cost)

    def above(self, current_size: int, dimension: float) -> list[Plan]:
        """Return the rungs above a sketch of `current_size` rows."""
        supply, d = self._supply, self._ladder.matrix.shape[1]
        largest = supply.max_size
        sizes = {largest}
        if largest >= 1:
            reserve = self.reserve
            sizes.update(
                divisors(reserve), (int(reserve * 1.5**k) for k in range(1, 24))
            )
        least = 2 * d if self._ladder.is_singular else max(2 * current_size, 16)
        sizes = {
            m for m in sizes if min(least, largest) <= m <= largest and m > current_size
        }
        is_near_top = not supply.can_double(current_size) or least > largest
        if is_near_top and supply.allows_exact and current_size:
            sizes = set()

        plans = [self._sketch_plan(m, dimension) for m in sizes]
        if not current_size:
            plans += self._calibrated_plans(sizes)
        if supply.allows_exact and (not self._must_sketch or not plans):
            plans.append(self.exact())
        return plans

    def _factoring_cost(self, m: int) -> float:
        ladder = self._ladder
        cost = self._supply.factoring_cost(m)
        if len(ladder.nus) <= MAX_SEPARATE_NUS:
            return len(ladder.nus) * cost * (1 if ladder.is_benign else 3)
        d = ladder.matrix.shape[1]
        return cost + 12.0 * min(m, d) ** 3 + (2.0 * m * m * d if m < d else 0.0)

    def solve_cost(self, m: int) -> float:
        """Return the cost of applying a rung of m rows, in each step."""
        d = self._ladder.matrix.shape[1]
        entries = d * d if m >= d else 2 * m * d + m * m
        return (
            self.batches * entries * (1.4 * READ + 4 * self._width) * self._supply.speed
        )

    def _plan(
        self, setup: float, steps: float, m: int, size: int, rank: int = 0
    ) -> Plan:
        return Plan(
            setup + steps * (self.step_cost + self.solve_cost(m)), setup, size, rank
        )

    def exact(self) -> Plan:
        """Return the plan for the exact Hessian."""
        n, d = self._ladder.matrix.shape
        if n < d:
            setup = 4.0 * n * n * d + self._factoring_cost(n)
        else:
            setup = self._supply.costs.gram + self._factoring_cost(d) - 0.5 * d**3
        # A tie goes to this plan: it needs no pilot, and its one step is certain.
        return self._plan(self._supply.costs.latency + 0.8 * setup, 1, min(n, d), EXACT)

    def _sketch_plan(self, m: int, dimension: float) -> Plan:
        if self._ladder.is_singular:
            dimension = min(self._ladder.matrix.shape)
        ratios, dimensions = np.ones(1), np.zeros(1)
        if self.curve is not None:
            ratios, dimensions = self.curve.ratios, self.curve.rate_dimensions
        # A sketch that suits a larger λ loses the factor λ / ν² in condition number.
        spread = np.sqrt(
            np.clip(np.maximum(dimensions, dimension / ratios) / m, _BEST_RATE, 0.999)
        )
        root_condition = np.min(np.sqrt(ratios) * (1 + spread) / (1 - spread))
        steps = self._gap / math.log1p(2 / (root_condition - 1))
        return self._plan(self._supply.cost(m) + self._factoring_cost(m), steps, m, m)

    def _calibrated_plans(self, sizes: set[int]) -> list[Plan]:
        ladder = self._ladder
        k = calibration_rank(ladder.scaled, ladder.nu, self.curve)
        if k is None:
            return []

        def plan(m: int) -> Plan:
            drawing = self._supply.cost(m) + calibration_cost(ladder.matrix, m, k)
            steps = self._gap / (0.5 * math.log(m))
            return self._plan(drawing + self._factoring_cost(m), steps, m, m, k)

        return [plan(m) for m in sizes if m >= ROWS_PER_RANK * k]
