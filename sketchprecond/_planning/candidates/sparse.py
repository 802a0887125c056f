"""Exact and approximate sparse Cholesky. Their survey forms H, and searches it."""

from ... import _tuning as tuning
from ..._matrices import Matrix
from ..._preconditioners import Preconditioner
from ..._preconditioners.sparse import SparseFactor, SparseHessian, bands, needs_probe
from ..choice import Plan
from .base import Candidate


class SparseCandidate(Candidate):
    """Offers the cheaper of the two."""

    #: False if H is not sparse.
    finding: SparseHessian | bool | None

    def plans(self) -> list[Plan]:
        current = self.need.current
        if not self.ladder.allows_sparse or (current and current.is_complete):
            return []
        if self.finding is None:
            return [self._guess()]
        in_use = isinstance(current, SparseFactor) and current.method
        return [plan for plan in self._priced() if plan.details != in_use]

    @property
    def _parts(self) -> list[Matrix]:
        L = self.ladder.penalty.L
        return [self.ladder.matrix, *([L.matrix] if L else [])]

    def _guess(self) -> Plan:
        parts = self._parts
        survey = tuning.SPARSE_OVERHEAD + sum(
            tuning.SURVEY_ENTRY * part.costs.entries
            + tuning.SURVEY_PAIR * part.costs.pairs
            for part in parts
        )
        total = 2 * survey + tuning.GUESSED_STEPS * self.costs.step
        return Plan(total, survey, survey, promise=tuning.SPARSE_PROMISE)

    def _priced(self) -> list[Plan]:
        """Return a plan for each method that suits H, and should fit."""
        if not isinstance(hessian := self.finding, SparseHessian):
            return []
        entries, cut, plans = hessian.pattern.nnz, hessian.dissection, []
        building = (
            tuning.ORDERED_UNKNOWN * hessian.pattern.shape[0]
            + tuning.LEVEL_SQUARE * cut.squared_widths
            + tuning.SEPARATOR_CUBE * cut.separator**3
        )
        plans.append(self._plan("cholesky", building, entries / 2 + cut.fill, 0.1))
        if hessian.laplacian is not None:
            building = tuning.ELIMINATED_ENTRY * entries
            steps = tuning.APPROXIMATE_STEPS
            plans.append(self._plan("approximate_cholesky", building, entries, steps))
        return [plan for plan in plans if plan]

    def _plan(
        self, method: str, building: float, size: float, rate: float
    ) -> Plan | None:
        """Price a factor of this size, which takes `rate` steps to gain a factor e."""
        ladder, costs = self.ladder, self.costs
        count = len(set(bands(ladder.penalty.nus)))
        if count * size > ladder.sparse_limit:
            return None
        setup = tuning.SPARSE_OVERHEAD + building + tuning.FACTOR_ENTRY * size
        if self.need.must_certify and needs_probe(ladder.scaled, ladder.penalty):
            step = costs.single_step + tuning.SPARSE_SOLVE_ENTRY * size
            setup += rate * tuning.PROBE_GAP * step
        rate = max(rate, tuning.SHARED_STEPS * (count < len(ladder.penalty)))
        steps = rate * self.need.gap * (costs.step + costs.sparse_solve(size))
        setup *= count
        return Plan(
            setup + steps,
            setup,
            is_sure=True,
            promise=tuning.SPARSE_PROMISE,
            details=method,
        )

    def survey(self, plan: Plan) -> SparseHessian | bool:
        entries = sum(part.costs.entries for part in self._parts)
        limit = tuning.MAX_GRAM_GROWTH * entries
        if self.ladder.allows_exact:  # a fuller H is better factored as a dense one
            limit = min(limit, self.ladder.matrix.shape[1] ** 2 / 4)
        limit += tuning.SMALL_ENTRIES
        return self.ladder.sparse_hessian("auto", limit) or False

    def build(self, plan: Plan) -> Preconditioner | None:
        assert isinstance(self.finding, SparseHessian)
        probing = self.need.must_certify
        return self.ladder.sparse(plan.details, self.finding, probing=probing)
