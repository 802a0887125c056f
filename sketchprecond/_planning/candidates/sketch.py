"""Sketches, plain or calibrated. Their survey is a small sketch, the pilot."""

import math
from typing import Any, NamedTuple

from ... import _tuning as tuning
from ..._kernels.integers import divisors
from ..._preconditioners import Preconditioner
from ..choice import Plan
from ..cost_model import twice
from ..pilot import DimensionCurve
from .base import Candidate


class _Size(NamedTuple):
    rows: int
    rank: int = 0  # of the calibration


class SketchCandidate(Candidate):
    """Offers the size that costs the least."""

    finding: DimensionCurve | None

    @property
    def _drawn(self) -> int:
        """The most rows of any sketch so far, which the next must exceed."""
        current = self.need.current
        return max(self.ladder.most_rows, current.drawn_rows if current else 0)

    def _sizes(self) -> set[int]:
        """Return the sizes above the present one: by preference, cheap ones to cut."""
        ladder, drawn = self.ladder, self._drawn
        largest, reserve = ladder.max_size, self.costs.reserve_size
        least = max(2 * drawn, tuning.MIN_SKETCH)
        if ladder.is_singular:
            least = 2 * ladder.matrix.shape[1]
        is_near_top = drawn and ladder.allows_exact and max(least, 2 * drawn) > largest
        # Fewer rows than the rank cannot make up for the lack of a ν.
        is_useless = ladder.is_singular and largest < min(ladder.matrix.shape)
        if is_near_top or (is_useless and not drawn):
            return set()
        grown = (int(reserve * 1.5**k) for k in range(1, 24))
        least = max(min(least, largest), drawn + 1)
        return {
            m for m in (largest, *divisors(reserve), *grown) if least <= m <= largest
        }

    def plans(self) -> list[Plan]:
        if self.need.current and self.need.current.origin.is_exact:
            return []
        ladder, costs, curve, gap = self.ladder, self.costs, self.finding, self.need.gap
        rank, is_dense = min(ladder.matrix.shape), ladder.matrix.is_dense
        dimension = rank if ladder.is_singular else min(self.need.dimension, rank)
        if curve and not is_dense:
            # There a sketch below the effective dimension does no better than CG alone.
            dimension = max(dimension, curve.rate_dimensions[0])
        sizes = self._sizes()
        plans = {
            _Size(m): costs.sketch_plan(m, gap, dimension, curve if is_dense else None)
            for m in sizes
        }
        if not self._drawn and (rank := ladder.calibration_rank(curve)):
            deep = (m for m in sizes if m >= tuning.ROWS_PER_RANK * rank)
            plans |= {_Size(m, rank): costs.calibrated_plan(m, gap, rank) for m in deep}
        pilot = self._next_pilot()
        facts: dict[str, Any] = {
            "survey": costs.drawing(pilot) + costs.pilot(pilot) if pilot else math.inf,
            "is_guess": bool(pilot) and curve is None,
            "is_proven": is_dense or bool(curve and curve.is_resolved),
        }
        return [plan._replace(details=size, **facts) for size, plan in plans.items()]

    def _next_pilot(self) -> int:
        """Return the size of a pilot that could show more, or 0."""
        costs, curve, reserve = self.costs, self.finding, self.costs.reserve_size
        if self._drawn or self.ladder.is_singular or (curve and curve.is_resolved):
            return 0
        if curve is not None:
            return m if (m := twice(curve.m, reserve)) <= self.ladder.max_size else 0
        cheap = tuning.PILOT_STEPS * costs.single_step
        affordable = (m for m in divisors(reserve) if costs.pilot(m) < cheap)
        return max(max(affordable, default=1), min(reserve, tuning.MIN_PILOT))

    def survey(self, plan: Plan) -> DimensionCurve:
        return self.ladder.pilot(self._next_pilot(), self.costs.reserve_size)

    def build(self, plan: Plan) -> Preconditioner | None:
        return self.ladder.at_least(plan.details.rows, rank=plan.details.rank)
