"""Approximate Cholesky as a kind of preconditioner, and its prices."""

from dataclasses import dataclass, replace
from typing import Any

from ..._hessian import Hessian
from ..._plan.costs import Need, Plan
from ..._plan.workspace import Workspace
from ..sparse.factor import SparseFactor
from ..sparse.hessian import SparseHessian
from .laplacian import Laplacian

# Tuned for speed. See `_plan.tuning`.
#: The set-up cost for each entry of H, and the steps that lower the error by a factor
#: of e.
ELIMINATED_ENTRY, APPROXIMATE_STEPS = 6000.0, 1.6


@dataclass(frozen=True, eq=False, kw_only=True)
class ApproximateCholesky(SparseFactor):
    """A randomised factor of an H that is a graph Laplacian, up to signs and scales.

    The workspace's finding is those signs and scales, or None if H has none.
    """

    name = "approximate_cholesky"

    @classmethod
    def priced(cls, need: Need, hessian: SparseHessian) -> list[Plan | None]:
        entries, findings = hessian.pattern.nnz, need.work.findings
        if cls not in findings:
            # The exact factor of a thin graph costs less than looking for the scales.
            is_thin = hessian.dissection.fill < entries
            findings[cls] = (
                None if is_thin else _laplacian(need.work, hessian, may_search=False)
            )
        if findings[cls] is None:
            return []
        building = ELIMINATED_ENTRY * entries
        return [cls.price(need, building, entries, APPROXIMATE_STEPS)]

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
