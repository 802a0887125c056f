"""Vecchia's approximation as a kind of preconditioner, and its prices."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..._backend.matrices.base import Matrix
from ..._guarantees import EPS, INDEFINITE_SHARE
from ..._hessian import INDEFINITE, NOT_DEFINITE, GivenHessian, Hessian
from ..._plan import tuning
from ..._plan.costs import CostModel, Need, Plan
from ..._plan.workspace import Workspace
from ..._problem.penalty import Penalty
from ..._types import Array
from ..base import Preconditioner
from ..factorizations import Separate
from ..rounding import SINGULAR_SHIFT
from ..sparse.triangular import plain
from .factor import InverseFactor, inverse_factors
from .neighbours import Groups, Points
from .survey import SURVEYED_NEIGHBOURS, SURVEYED_POINTS, USUAL_NEIGHBOURS, Screening

# Tuned for speed. See `_plan.tuning`.
#: The numbers of neighbours to choose from.
NEIGHBOUR_COUNTS = 8, 16, 24, 32, 48, 64, 96
#: The set-up costs: Python's share, the search for each entry of H and for each
#: neighbour of a point, and the factor for each squared number of neighbours.
VECCHIA_OVERHEAD, SEARCH_ENTRY, SEARCH_NEIGHBOUR, POOL_SQUARE = 4e8, 30.0, 4e3, 200.0
#: The factor has about this many entries for each neighbour, and a product with one
#: costs the second number, or the third for each vector of a block.
POOLED_ENTRIES, VECCHIA_ENTRY, VECCHIA_BLOCK_ENTRY = 2.5, 100.0, 50.0
#: The kind is not offered if the survey's `persistence` is above the first number, or
#: its `whole_fall` below the second. The neighbours then hide too little, or nothing.
MAX_PERSISTENCE, LEAST_FALL = 0.65, 0.1
#: Nyström's approximation would take this many rows for each eigenvalue above the
#: floor, and then this many steps.
RIVAL_ROWS, RIVAL_STEPS = 2.0, 12.0

# A pivot is lost in rounding below this many times the precision of the entries.
_LEAST_PIVOT = 30.0
# A shift that proves too small grows by this factor.
_SHIFT_GROWTH = 10.0


class _Finding(NamedTuple):
    """The random order of the points, and what a survey in that order has shown."""

    points: Points
    screening: Screening


@dataclass(frozen=True, eq=False, kw_only=True)
class Vecchia(Preconditioner):
    """A sparse inverse Cholesky factor of a dense covariance. It never certifies."""

    name = "vecchia"
    needs_given_hessian = True

    groups: Groups
    #: The factor at the least ν.
    factor: InverseFactor

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        matrix = hessian.matrix
        is_stored = matrix.is_dense and matrix.is_local and not matrix.is_complex
        if isinstance(hessian, GivenHessian) and is_stored:
            return None
        return "a real, dense array. Use method='auto'"

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, costs, current = need.work, need.costs, need.current
        if current and (current.is_complete or isinstance(current, cls)):
            return []
        if (found := work.findings.get(cls)) is None:
            setup = _setup(work, USUAL_NEIGHBOURS, 0.0)
            survey = 2 * SURVEYED_POINTS * POOL_SQUARE * SURVEYED_NEIGHBOURS**2
            return [Plan(survey + setup + 5 * costs.step, setup, survey)]
        screening = found.screening
        is_screened = screening.persistence <= MAX_PERSISTENCE
        if not (is_screened and screening.whole_fall >= LEAST_FALL):
            return []
        plan = _cheapest_plan(need, screening)
        return [plan] if plan and plan.total < _nystrom_total(costs, screening) else []

    @classmethod
    def survey(cls, need: Need, plan: Plan | None = None) -> None:
        hessian = need.work.hessian
        variances = _variances(hessian)[0]
        points = Points.of(_by_rows(hessian), variances, need.work.rng)
        shift = _first_shift(hessian) / _SHIFT_GROWTH
        findings = [
            _Finding(each, Screening.of(each, variances, shift))
            for each in (points, points.without_trend())
            if each is not None
        ]
        # Clusters look like a trend, so keep the neighbours that predict best.
        need.work.findings[cls] = min(
            findings, key=lambda found: found.screening.logs[USUAL_NEIGHBOURS]
        )

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self:
        work = need.work
        if plan is None:
            cls.survey(need)
            need = need._replace(gap=tuning.PROBE_GAP)
            if (plan := _cheapest_plan(need, work.findings[cls].screening)) is None:
                raise MemoryError("The factor for method='vecchia' would not fit.")
        if (key := (cls, plan.details)) not in work.caches:
            work.caches[key] = Groups.of(work.findings[cls].points, plan.details)
        return cls.of(work.hessian, work.caches[key])

    @classmethod
    def of(cls, hessian: Hessian, groups: Groups) -> Self:
        """Factor H for each of its ν. A singular H has its diagonal raised a little.

        Raise a `ValueError` if H is indefinite by more than rounding.
        """
        matrix, variances, shift = _by_rows(hessian), _variances(hessian), 0.0
        least = _LEAST_PIVOT * _precision(hessian)
        most = 10 * max(_first_shift(hessian), INDEFINITE_SHARE[matrix.dtype])
        while not (
            each := inverse_factors(matrix, groups, (1 + shift) * variances, least)
        ):
            if (shift := _SHIFT_GROWTH * shift or _first_shift(hessian)) > 10 * most:
                raise ValueError(INDEFINITE if hessian.has_penalty else NOT_DEFINITE)
        by_nu = Separate(dict(zip(hessian.penalty.nus, each, strict=True)))
        return cls(
            penalty=hessian.penalty,
            factorization=by_nu if len(each) > 1 else each[0],
            groups=groups,
            factor=each[0],
        )

    def rebuilt(self, work: Workspace) -> Preconditioner:
        return self.of(work.hessian, self.groups)

    def cost_to_apply(self, costs: CostModel) -> float:
        return _cost_to_apply(costs, self.factor.G.nnz)

    def state(self, hessian: Hessian) -> dict[str, Any]:
        factor = plain(self.factor.G)
        return {"groups": tuple(self.groups), "factor": factor, "nu": self.penalty.nu}

    @classmethod
    def restored(cls, state: dict[str, Any], penalty: Penalty) -> Self:
        factor = InverseFactor(sp.csr_array(*state["factor"]))
        if not np.isclose(penalty.nu, state["nu"], 1e-12, 0):
            factor = factor.shifted(penalty.alpha - state["nu"] ** 2)
        groups = Groups(*state["groups"])
        return cls(penalty=penalty, factorization=factor, groups=groups, factor=factor)


def _by_rows(hessian: Hessian) -> Matrix:
    """Return the matrix of a Hessian, or its transpose if that is in C order."""
    return hessian.matrix if hessian.matrix.is_read_once else hessian.matrix.T


def _variances(hessian: Hessian) -> Array:
    """Return the diagonal of H for each ν. The largest entry replaces any zero."""
    variances = hessian.diagonal + hessian.penalty.alphas[:, None]
    return np.where(variances > 0, variances, variances.max() or 1.0)


def _precision(hessian: Hessian) -> float:
    """Return the relative error of the entries of H."""
    assert isinstance(hessian, GivenHessian)
    by_type = float(np.finfo(hessian.matrix.dtype).eps) if hessian.has_penalty else EPS
    return max(hessian.precision, by_type)


def _first_shift(hessian: Hessian) -> float:
    """Return the share by which the diagonal of a singular H is first raised."""
    return max(SINGULAR_SHIFT, 3 * _LEAST_PIVOT * _precision(hessian))


def _setup(work: Workspace, count: int, persistence: float) -> float:
    """Return the cost of the search and the factors, with `count` neighbours."""
    hessian, n = work.hessian, work.hessian.size
    # The entries of a kernel in tiles are computed again, a pool at a time.
    entry = hessian.costs.computed_entry
    search = (SEARCH_ENTRY + entry / 2) * n * n + SEARCH_NEIGHBOUR * count * n
    if (Vecchia, count) in work.caches:
        search = 0
    # The pools are larger in more dimensions, where neighbours go on helping.
    squares = n * count**2 * (1 + 4 * min(persistence, 1))
    return (
        VECCHIA_OVERHEAD + search + squares * (POOL_SQUARE * len(work.penalty) + entry)
    )


def _cost_to_apply(costs: CostModel, entries: float) -> float:
    return entries * (
        costs.batches * VECCHIA_ENTRY + costs.columns * VECCHIA_BLOCK_ENTRY
    )


def _cheapest_plan(need: Need, screening: Screening) -> Plan | None:
    """Return the plan with the best number of neighbours, or None if none fits."""
    work, costs, plans = need.work, need.costs, []
    for count in NEIGHBOUR_COUNTS:
        entries = POOLED_ENTRIES * count * work.hessian.size
        if entries * (8 * len(work.penalty) + 4) <= work.room:
            setup = _setup(work, count, screening.persistence)
            steps = screening.steps(count) * need.gap / tuning.PROBE_GAP
            total = setup + steps * (costs.step + _cost_to_apply(costs, entries))
            plans.append(Plan(total, setup, is_sure=True, details=count))
    return min(plans, key=lambda plan: plan.total, default=None)


def _nystrom_total(costs: CostModel, screening: Screening) -> float:
    """Forecast the cost of Nyström's approximation from the survey."""
    n = costs.work.hessian.size
    rank = int(RIVAL_ROWS * screening.signal_share * n) + 1
    setup = 4.0 * rank**2 * n + costs.factoring(rank)
    return setup + RIVAL_STEPS * (costs.step + costs.dense_solve(rank))
