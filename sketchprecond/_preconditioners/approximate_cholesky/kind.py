"""Approximate Cholesky as a kind of preconditioner, and its prices."""

from dataclasses import dataclass, replace
from typing import Any

from ..._backend.matrices.census import Census
from ..._hessian import Hessian
from ..._plan.costs import Need, Plan
from ..._plan.workspace import Workspace
from ..sparse.factor import SparseFactor
from ..sparse.hessian import SparseHessian
from .laplacian import Laplacian

# Tuned for speed. See `_plan.tuning`.
#: The set-up cost for each entry of H, and the steps that lower the error by a factor
#: of e.
ELIMINATED_ENTRY, APPROXIMATE_STEPS = 7200.0, 1.6
#: The cost of looking for the signs and scales, for each entry of H.
SCALES_ENTRY = 600.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ApproximateCholesky(SparseFactor):
    """A randomised factor of an H that is a graph Laplacian, up to signs and scales.

    The workspace's finding is those signs and scales, or None if H has none.
    """

    name = "approximate_cholesky"

    @classmethod
    def priced(cls, need: Need, hessian: SparseHessian) -> list[Plan | None]:
        entries, findings = hessian.pattern.nnz, need.work.findings
        plan = cls.price(need, ELIMINATED_ENTRY * entries, entries, APPROXIMATE_STEPS)
        if cls in findings or not plan:
            return [plan] if findings.get(cls) else []
        # The exact factor of a thin graph costs less than looking for the scales.
        if hessian.dissection.fill < entries:
            return []
        if not need.work.hessian.root and _is_far_from_dominant(hessian.data.census):
            return []
        return [plan._replace(survey=SCALES_ENTRY * entries)]

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        findings = need.work.findings
        if SparseFactor not in findings:
            super().survey(need, plan)
        else:
            formed = findings[SparseFactor]
            findings[cls] = _laplacian(need.work, formed, may_search=False)

    @classmethod
    def prepared(cls, work: Workspace, hessian: SparseHessian) -> SparseHessian | None:
        found = work.findings.get(cls) or _laplacian(work, hessian, may_search=True)
        if not found:
            return None
        data = hessian.data if work.hessian.root else hessian.data.tidy
        return replace(hessian, data=data, approximation=found)

    @classmethod
    def unsuited(cls, hessian: Hessian) -> ValueError:
        rule = (
            "the rows of A and L must be differences, or one-hot factors side by side"
            if hessian.root
            else "H must be diagonally dominant, and negative off its diagonal"
        )
        return ValueError(
            "method='approximate_cholesky' needs a real graph Laplacian, up to signs "
            f"and scales: {rule}. Use method='auto'."
        )

    def state(self, hessian: Hessian) -> dict[str, Any]:
        return {**super().state(hessian), "laplacian": vars(self.hessian.approximation)}

    @classmethod
    def restored_hessian(cls, state: dict[str, Any]) -> SparseHessian:
        laplacian = Laplacian(**state["laplacian"])
        return replace(super().restored_hessian(state), approximation=laplacian)


def _laplacian(
    work: Workspace, formed: SparseHessian, *, may_search: bool
) -> Laplacian | None:
    """Find the signs and scales that make H a Laplacian, if there are any."""
    hessian, L = work.hessian, work.penalty.L
    if hessian.matrix.is_complex:  # a sampled factor would not commute with i
        return None
    if hessian.root is None:
        return Laplacian.of_gram(formed.data.tidy.light, may_search=may_search)
    matrices = [hessian.matrix, L.matrix] if L else [hessian.matrix]
    return Laplacian.of([each.sparse_entries() for each in matrices], formed.pattern)


def _is_far_from_dominant(census: Census) -> bool:
    """Say whether H would need both signs and scales, which only a search can find."""
    is_weak = census.absolute_sums > 2.01 * census.diagonal
    return bool(census.positives and is_weak.mean() > 0.1)
