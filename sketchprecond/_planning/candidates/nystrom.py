"""A Nyström approximation of a given H or K, whose rank doubles."""

from ... import _tuning as tuning
from ..._preconditioners import Preconditioner
from ..choice import Plan
from ..gram_ladder import GramLadder
from .base import Candidate


class NystromCandidate(Candidate):
    """Twice the rank is taken to halve the steps."""

    def cost_at(self, rank: int) -> float:
        """Return the cost of growing to a rank, and of the factor."""
        matrix = self.ladder.matrix
        return 2.0 * rank**2 * matrix.shape[0] + rank * matrix.costs.read * (
            not matrix.has_entries
        )

    def first_rank(self) -> int:
        """Return the rank that costs no more than a few steps."""
        rank, limit = tuning.MIN_PIVOT_BLOCK, tuning.NYSTROM_STEPS * self.costs.step
        while (
            2 * rank <= self.ladder.matrix.shape[0] and self.cost_at(2 * rank) < limit
        ):
            rank *= 2
        return rank

    def plans(self) -> list[Plan]:
        ladder, need = self.ladder, self.need
        if not isinstance(ladder, GramLadder) or (
            need.current and need.current.is_complete
        ):
            return []
        if ladder.nystrom.rank >= ladder.max_rank or not ladder.nystrom.level:
            return []
        rank = max(2 * ladder.nystrom.rank, self.first_rank())
        steps = (need.steps or tuning.KERNEL_DIRECT_STEPS) / 2
        setup, step = self.cost_at(rank), self.costs.step + self.costs.solve(rank)
        return [Plan(setup + steps * step, setup, details=rank)]

    def build(self, plan: Plan) -> Preconditioner:
        assert isinstance(self.ladder, GramLadder)
        return self.ladder.low_rank_part(plan.details)
