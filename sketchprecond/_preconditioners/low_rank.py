"""The diagonal of H, plus the *heavy* rows or columns of F: those of largest norm.

In a document-term matrix, the commonest words are heavy columns of A, and so heavy rows
of F in the dual.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import gram
from .._backend.matrices.sparse import Sparse
from .._hessian import Hessian
from .._plan import tuning
from .._plan.costs import Need, Plan
from .._plan.workspace import Workspace
from .._types import Array
from .base import NEEDS_ROOT, Change, NewMatrix, Preconditioner
from .sparse.factor import SparseFactor
from .sparse.gram import SparseGram
from .sparse.hessian import SparseHessian

# Tuned for speed. See `_plan.tuning`.
#: The numbers of heavy rows to choose from, and the least share of ‖F‖² that they must
#: hold.
LOW_RANKS, LEAST_HEAVY_SHARE = (16, 64, 128, 256, 512, 1024), 0.1
#: The set-up cost of an entry of those rows. They are never expected to cut the steps
#: below this share.
HEAVY_ENTRY, LEAST_LOW_RANK_STEPS = 3000.0, 0.25
#: The `promise` of this kind's plans. See `Plan`.
LOW_RANK_PROMISE = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRank(SparseFactor):
    """The diagonal plus a few heavy rows. It never certifies.

    Its survey finds the share of ‖F‖² that the heaviest k rows hold, for each k.
    """

    name = "low_rank"

    @classmethod
    def family(cls) -> type[Preconditioner]:
        return cls

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        return super().objection(hessian) if hessian.root else NEEDS_ROOT

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, costs, promise = need.work, need.costs, LOW_RANK_PROMISE
        hessian, shares = work.hessian, work.findings.get(cls)
        is_plain = need.current and need.current.is_plain and work.settings.cap is None
        if not (is_plain and hessian.allows_gram and need.steps):
            return []
        if shares is None:
            total = LEAST_LOW_RANK_STEPS * need.steps * costs.step
            return [Plan(total, 0, costs.single_step, promise=promise)]
        plans, entries, count = [], hessian.costs.entries, len(work.penalty)
        for rank in LOW_RANKS:
            if 10 * rank > min(hessian.matrix.shape):
                break
            share, fits = shares[rank - 1], count * rank**2 <= work.sparse_limit
            if share < LEAST_HEAVY_SHARE or not fits:
                continue
            size = 1.5 * share * entries + 0.15 * rank**2
            setup = count * (HEAVY_ENTRY * size + 2 * tuning.CHOLESKY * rank**3)
            steps = need.steps * max((1 - share) ** 2, LEAST_LOW_RANK_STEPS)
            # A product with the heavy rows costs as much for each entry as one with A.
            total = setup + steps * costs.step * (1 + 0.7 * size / entries)
            plans.append(Plan(total, setup, promise=promise, details=rank))
        return plans

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        assert need.work.hessian.root is not None
        squares = need.work.hessian.root.T.squared_norms
        largest = np.sort(squares)[::-1][: LOW_RANKS[-1]]
        need.work.findings[cls] = np.cumsum(largest) / squares.sum()

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self | None:
        work, scaled = need.work, need.work.hessian.root
        assert scaled is not None
        if plan is not None:
            return cls.of(
                work, approximated(work.hessian, rows=plan.details), probing=False
            )
        rank = min(-(-min(scaled.matrix.shape) // 10), LOW_RANKS[-1])
        columns, rows = (
            np.sort(s.squared_norms)[-rank:].sum() for s in (scaled, scaled.T)
        )
        if rows >= columns:
            return cls.surely(work, approximated(work.hessian, rows=rank))
        return cls.surely(work, approximated(work.hessian, columns=rank))

    def rebuilt(self, work: Workspace) -> Preconditioner:
        return self.by_name(work)  # H is never formed, and other rows may now be heavy

    def follow(self, change: Change) -> Preconditioner | None:
        if not isinstance(change, NewMatrix):
            return super().follow(change)
        work, rows = change.work, self.hessian.data.heavy.shape[0]
        if not work.hessian.allows_gram:
            return None
        return self.of(work, approximated(work.hessian, rows=rows), probing=False)


def approximated(hessian: Hessian, *, rows: int = 0, columns: int = 0) -> SparseHessian:
    """Approximate FᵀF by its rows or columns of largest norm, plus a diagonal."""
    scaled, penalty = hessian.root, hessian.penalty
    assert scaled is not None
    squares = scaled.typical_squares
    L = penalty.L and SparseGram.of_diagonal(penalty.L.typical_squares)
    if rows:
        heavy = _rows(scaled, _heaviest(scaled.T, rows))
        # Scaling the whole diagonal by one factor preconditions better than subtracting
        # the heavy rows from each column.
        tail = max(1 - np.sum(heavy.data**2) / (squares.sum() or 1), 0)
        return SparseHessian(SparseGram.of_diagonal(tail * squares, heavy), L)
    if not columns:
        return SparseHessian(SparseGram.of_diagonal(squares), L)
    kept = _heaviest(scaled, columns)
    block = sp.coo_array(np.triu(gram(Sparse(_rows(scaled.T, kept)).T), 1))
    block = sp.csr_array(
        (block.data, (kept[block.row], kept[block.col])), 2 * squares.shape
    )
    data = SparseGram.of_diagonal(squares)
    return SparseHessian(SparseGram(data.light + block + block.T, data.heavy), L)


def _heaviest(scaled: Normalised, count: int) -> Array:
    """Return the indices of the `count` columns of largest norm.

    The real and imaginary parts of a complex column are kept together.
    """
    parts = scaled.matrix.parts
    order = np.argsort(-scaled.squared_norms[::parts], kind="stable")
    kept = order[: -(-count // parts)]
    return (parts * np.sort(kept)[:, None] + np.arange(parts)).ravel()


def _rows(scaled: Normalised, rows: Array) -> sp.csr_array:
    return scaled.matrix.block(rows).sparse_entries().scaled_rows(np.arange(len(rows)))
