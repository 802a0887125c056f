"""The planner of the kernel form: a Nyström approximation that grows, or K itself."""

from typing import Self

from .. import _tuning as tuning
from .._preconditioners import Preconditioner
from .._systems import Arithmetic, Iterate
from .base import Demand, Planner, Steps, log_move
from .candidates import ExactCandidate, Need, NystromCandidate
from .gram_ladder import GramLadder
from .planner import CostPlanner


class KernelPlanner(CostPlanner):
    """Starts from a small rank, since the diagonal of a kernel shows nothing."""

    _kinds = NystromCandidate, ExactCandidate

    def __init__(
        self, ladder: GramLadder, demand: Demand, rough: Arithmetic | None
    ) -> None:
        super().__init__(ladder, demand)
        self._gram_ladder, self._rough = ladder, rough

    def begin(self, first: Preconditioner | None) -> Self:
        ladder, costs, need = self._gram_ladder, self._costs, Need(self._demand.gap)
        is_cheap = costs.exact_plan().setup < tuning.KERNEL_DIRECT_STEPS * costs.step
        if first is None and ladder.allows_exact and is_cheap:
            first = self._direct(need)
        if first is None:
            rank = NystromCandidate(ladder, costs, need).first_rank()
            first = ladder.low_rank_part(rank, tuning.NYSTROM_LEVEL)
            log_move(first, "it costs no more than a few steps")
        self.preconditioner = first
        return self

    @property
    def arithmetic(self) -> Arithmetic:
        return self._rough or Arithmetic.exact(self._gram_ladder.given.matrix)

    def steps(self, iterate: Iterate) -> Steps:
        return Planner.steps(self, iterate)

    def drop_copy(self) -> bool:
        had_one, self._rough = self._rough is not None, None
        return had_one
