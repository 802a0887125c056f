"""The costs that all kinds share, and the `Need` and `Plan` that kinds are priced by.

Costs are in floating-point operations of a BLAS 3 routine.
"""

import math
from typing import Any, NamedTuple

from .._backend.matrices.base import Matrix
from . import tuning
from .workspace import Workspace

# Tuned for speed. See `_plan.tuning`.
#: The cost of a step's vector arithmetic, for each entry of a vector.
VECTOR_ENTRY = 100.0
#: The cost of the sparse factor of LᵀL on a grid, in units of d^1.5.
WHITENING = 3000.0
#: The cost of QR, as a multiple of forming the Gram matrix and factoring it.
STABLE_FACTORING = 3.0
#: The cost of an entry of a dense factor in a solve: to read it, and for each vector.
SOLVE_ENTRY, SOLVE_VECTOR = 25.0, 4.0


class Plan(NamedTuple):
    """What a preconditioner would cost."""

    total: float  # its set-up, and the steps from here to the end of the solve
    setup: float
    #: The cost of the survey that must come first, if `total` and `setup` are only an
    #: optimistic guess. None if they are real estimates.
    survey: float | None = None
    #: Whether the predicted steps can be relied on with no trial.
    is_sure: bool = False
    #: A factor on the `Allowance` for a survey, or for a plan that is not the cheapest.
    #: It is above 1 for kinds that often pay.
    promise: float = 1.0
    #: What the kind needs to know to carry out the plan, such as a sketch size.
    details: Any = None


def set_up_steps(matrix: Matrix, maxiter: float) -> float:
    """Return the cost, in steps, of all the set-up that `maxiter` allows."""
    # Only for an operator do users read `maxiter` as a count of products.
    return 2 * max(maxiter, tuning.DIRECT_STEPS) if matrix.has_entries else maxiter


class CostModel:
    """The prices that all kinds share, for `columns` solves in batches of `width`."""

    def __init__(self, work: Workspace, columns: float = 1, width: int = 1) -> None:
        self.work, self.columns, self.width = work, columns, width
        self.batches = columns / width
        own = work.hessian.costs
        #: The costs of the matrix that steps read, which is the working copy if any.
        self.source = work.copy.matrix.costs if work.copy else own
        self._size = work.hessian.size
        vectors = VECTOR_ENTRY * columns * self._size
        #: `step` is the cost of one step for all columns, and `exact_step` is the same
        #: without the working copy. `single_step` is that for one column.
        self.step = self.batches * self.source.step(width) + vectors
        self.exact_step = self.batches * own.step(width) + vectors
        self.single_step = own.step(1)

    def shifted_step(self, targets: int, columns: int) -> float:
        """Return the cost of a step that takes one product for all ν of a target."""
        # Most values of ν are done long before the last.
        vectors = VECTOR_ENTRY * (targets + columns / 8) * self._size
        return self.source.step(targets) + vectors

    def speed(self, m: int) -> float:
        """Return the cost of arithmetic on a sketch of m rows, relative to A's type."""
        return self.work.dtype_at(m).itemsize / self.work.hessian.matrix.dtype.itemsize

    def cholesky(self, m: int) -> float:
        """Return the cost of the Gram matrix of m dense rows, and of its factor."""
        side = min(m, self._size)
        return (m * self._size * side + tuning.CHOLESKY * side**3) * self.speed(m)

    def whitening(self, m: int) -> float:
        """Return the cost of the factor of LᵀL, which fills in unless L is a chain."""
        L, d = self.work.penalty.L, self._size
        fills_in = L is not None and m < d < 0.7 * L.matrix.shape[0]
        return WHITENING * d**1.5 * fills_in

    def factoring(self, m: int) -> float:
        """Return the cost of factoring m dense rows for each ν."""
        hessian, d = self.work.hessian, self._size
        cost = self.cholesky(m) + self.whitening(m)
        if len(hessian.penalty) <= tuning.MAX_SEPARATE_NUS:
            each = cost if hessian.allows_gram else STABLE_FACTORING * cost
            return len(hessian.penalty) * each
        rotation = 2.0 * m * m * d if m < d else 0.0
        return cost + tuning.EIGENVECTORS * min(m, d) ** 3 + rotation

    def dense_solve(self, m: int) -> float:
        """Return the cost of applying the factor of m dense rows, in each step."""
        d = self._size
        entries = d * d if m >= d else 2 * m * d + m * m
        each = SOLVE_ENTRY + SOLVE_VECTOR * self.width
        return self.batches * entries * each * self.speed(m)

    def sparse_solve(self, entries: float) -> float:
        """Return the cost of applying a sparse factor, in each step."""
        return self.columns * tuning.SPARSE_SOLVE_ENTRY * entries


class Need(NamedTuple):
    """What a new preconditioner is wanted for."""

    costs: CostModel
    #: How far the error must still fall, as log(error / target).
    gap: float = 0.0
    #: The preconditioner in use, which the new one must beat.
    current: Any = None
    #: A lower bound on the effective dimension, from the steps so far.
    dimension: float = 0.0
    #: The steps that the current preconditioner would still take, or 0 if not known.
    steps: float = 0.0
    #: Whether the new preconditioner must certify. One that goes straight to the user
    #: need not.
    must_certify: bool = True
    #: False while the steps themselves find the large eigenvalues, in no more products
    #: than a sketch or a dense factor would take.
    wants_dense: bool = True
    #: The total of the best plan so far in the kind's `family`. A kind that cannot beat
    #: it need not work out its prices.
    to_beat: float = math.inf

    @property
    def work(self) -> Workspace:
        """The workspace that the prices are for."""
        return self.costs.work
