"""The planner of the kernel form: a Nyström approximation that grows, or K itself."""

import math

import numpy as np

from .. import _tuning as tuning
from .._guarantees import Distortion
from .._matrices import Normalised
from .._preconditioners import Gram, Origin, Preconditioner, Root
from .._preconditioners.nystrom import Nystrom
from .._preconditioners.symmetric import cholesky
from .._systems import Arithmetic, Penalty
from .._systems.kernel import INDEFINITE, indefinite_level
from .base import Planner, StepRate, expected_gain
from .budget import Budget


def _memory(scaled: Normalised, budget: Budget) -> float:
    """Return the bytes that a preconditioner of K may take."""
    half = max(4.0 * scaled.matrix.shape[0] ** 2, tuning.KERNEL_MEMORY_FLOOR)
    return min(budget.free, half if budget.is_low else math.inf)


def affordable_rank(scaled: Normalised, budget: Budget) -> int:
    """Return the largest rank that fits while it grows."""
    n, memory = scaled.matrix.shape[0], _memory(scaled, budget)
    return max(1, int(min(n, tuning.NYSTROM_MEMORY_SHARE * memory / (8 * n))))


def nystrom_rung(nystrom: Nystrom, scaled: Normalised) -> Root:
    """Return the preconditioner of the rows so far, not yet factored."""
    rows = nystrom.rows if nystrom.rank else np.zeros((1, scaled.matrix.shape[0]))
    return Root(rows, Origin("nystrom", nystrom.rank), scaled.rank_rule)


class KernelPlanner(Planner):
    """Doubles the rank when the steps saved cost more than that."""

    def __init__(
        self,
        scaled: Normalised,
        penalty: Penalty,
        nystrom: Nystrom,
        columns: int,
        rough: Arithmetic | None,
        first: Preconditioner | None,
        budget: Budget,
    ) -> None:
        self._scaled, self._penalty, self._nystrom = scaled, penalty.distinct(), nystrom
        self._rough, self._n = rough, scaled.matrix.shape[0]
        costs = self.arithmetic.matrix.costs
        self._step = costs.latency + costs.read + columns * costs.vector
        self._largest = affordable_rank(scaled, budget)
        self._exact_cost = math.inf
        if 24.0 * self._n**2 < 0.75 * _memory(scaled, budget):
            forming = 0 if scaled.matrix.has_entries else self._n * costs.read
            count = len(self._penalty)
            each = count <= tuning.MAX_SEPARATE_NUS
            factoring = count * tuning.CHOLESKY if each else tuning.EIGENVECTORS
            self._exact_cost = forming + factoring * self._n**3
        if first is None and self._exact_cost < tuning.KERNEL_DIRECT_STEPS * self._step:
            first = self._exact()
        rank = 1
        while (
            rank < self._largest
            and self._cost(2 * rank) < tuning.NYSTROM_STEPS * self._step
        ):
            rank *= 2
        self.preconditioner = first or self._grown(
            max(rank, tuning.MIN_PIVOT_BLOCK), tuning.NYSTROM_LEVEL
        )

    @property
    def arithmetic(self) -> Arithmetic:
        return self._rough or Arithmetic(
            self._scaled.matrix, np.dtype(float), 10 * np.finfo(float).eps
        )

    def _cost(self, rank: int) -> float:
        matrix = self._scaled.matrix
        return 2.0 * rank**2 * self._n + (
            0 if matrix.has_entries else rank * matrix.costs.read
        )

    def _grown(self, rank: int, level: float) -> Preconditioner:
        self._nystrom.grow(min(rank, self._largest), level * self._penalty.alpha)
        return nystrom_rung(self._nystrom, self._scaled).surely_factored(self._penalty)

    def _exact(self) -> Preconditioner:
        scaled = self._scaled
        # A read-only array is a view of the user's K, which may change.
        upper = np.require(scaled.matrix.toarray().T, requirements=["F", "W"])
        gram = Gram(
            upper, Origin("exact", is_exact=True), scaled.rank_rule, Distortion()
        )
        if factored := gram.factored(self._penalty):
            return factored
        least = Penalty.of((indefinite_level(scaled) + self._penalty.alpha) ** 0.5)
        if cholesky(upper.copy("F"), least) is None:
            raise ValueError(INDEFINITE)
        return gram.surely_factored(self._penalty)

    def drop_copy(self) -> bool:
        had_one, self._rough = self._rough is not None, None
        return had_one

    def _stronger(self, budget: float) -> bool:
        rank = max(2 * self._nystrom.rank, tuning.MIN_PIVOT_BLOCK)
        nystrom = self._nystrom
        if self.preconditioner.origin.is_exact:
            return False
        can_grow = nystrom.rank < self._largest and nystrom.level > 0
        growing = self._cost(rank) if can_grow else math.inf
        if self._exact_cost < math.inf and self._exact_cost <= min(budget, 4 * growing):
            return self._move_to(self._exact())
        return can_grow and growing <= budget and self._move_to(self._grown(rank, 0))

    def climb(self) -> bool:
        return self.drop_copy() or self._stronger(math.inf)

    def review(self, rates: list[StepRate], gap: float) -> bool:
        if len(rates) % (2 * tuning.SKETCH_TRIAL_STEPS):
            return False
        # Twice the rank is taken to halve the steps.
        saving = 0.5 * tuning.CLIMB_MARGIN * gap / expected_gain(rates)
        return self._stronger(min(saving, tuning.OUTLAY * len(rates)) * self._step)
