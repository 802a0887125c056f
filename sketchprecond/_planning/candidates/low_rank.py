"""The diagonal with the heaviest rows of F, where a few hold much of its weight."""

import numpy as np

from ... import _tuning as tuning
from ..._preconditioners import Preconditioner
from ..._types import Array
from ..choice import Plan
from .base import Candidate


class LowRankCandidate(Candidate):
    """Its survey ranks the rows. It needs the diagonal's steps to go by."""

    #: The share of the squared norm that the first so many rows hold.
    finding: Array | None

    def cost(self) -> Plan | None:
        ladder, costs, need = self.ladder, self.costs, self.need
        is_plain = need.current and need.current.origin.label == "diagonal"
        if not (ladder.allows_sparse and ladder.is_benign and is_plain and need.steps):
            return None
        if self.finding is None:
            total = tuning.LEAST_LOW_RANK_STEPS * need.steps * costs.step
            survey, promise = costs.single_step, tuning.LOW_RANK_PROMISE
            return Plan(total, 0, survey, is_guess=True, promise=promise)
        return self.plan(need.steps)

    def plan(self, plain_steps: float) -> Plan | None:
        """Return the plan for the best rank, if the rows are uneven enough for any."""
        assert self.finding is not None
        ladder, costs, plans = self.ladder, self.costs, []
        promise = tuning.LOW_RANK_PROMISE
        entries, count = ladder.matrix.costs.entries, len(ladder.penalty)
        for rank in tuning.LOW_RANKS:
            if (
                10 * rank > min(ladder.matrix.shape)
                or count * rank**2 > ladder.sparse_limit
            ):
                break
            if (share := self.finding[rank - 1]) < tuning.LEAST_HEAVY_SHARE:
                continue
            size = 1.5 * share * entries + 0.15 * rank**2
            setup = count * (tuning.HEAVY_ENTRY * size + 2 * tuning.CHOLESKY * rank**3)
            steps = plain_steps * max((1 - share) ** 2, tuning.LEAST_LOW_RANK_STEPS)
            # They are multiplied as A is, which is about half of a step.
            total = setup + steps * costs.step * (1 + 0.7 * size / entries)
            plans.append(Plan(total, setup, promise=promise, details=rank))
        return min(plans, key=lambda plan: plan.total, default=None)

    def survey(self, plan: Plan | None) -> Array:
        squares = self.ladder.scaled.T.squared_norms
        return np.cumsum(np.sort(squares)[::-1][: tuning.LOW_RANKS[-1]]) / squares.sum()

    def build(self, plan: Plan) -> Preconditioner | None:
        return self.ladder.low_rank(plan.details)
