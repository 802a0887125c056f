"""The exact sparse factor as a kind of preconditioner, and its prices."""

from dataclasses import dataclass

from ..._plan.costs import Need, Plan
from ..sparse.factor import SparseFactor
from ..sparse.hessian import SparseHessian
from .ordering import Dissection

# Tuned for speed. See `_plan.tuning`.
#: The set-up costs of the exact factor: for each unknown, for each squared width of a
#: level in a breadth-first search, and for the cube of the widest level.
ORDERED_UNKNOWN, LEVEL_SQUARE, SEPARATOR_CUBE = 2.5e4, 70.0, 0.3
#: In a solid, a squared width costs the root of the mean width, times the first number
#: plus the second for each entry of a row.
SOLID_SQUARE, SOLID_ROW_ENTRY = 8.0, 0.4
#: A connected piece of a level stays dense in any order. So even after a count, the
#: factor costs this much for the cube of the largest piece.
PIECE_CUBE = 0.15

# A *count* orders the unknowns and counts the entries of the factor. It gives up at
# this many times the entries of H, or the limit of the count before it.
_COUNT_GROWTH = 8
# The price of each entry that a count allows for.
_COUNTED_ENTRY = 250.0
# A count may be in vain, so it must promise to save this many times its price.
_COUNT_MARGIN = 1.5
# The steps with an exact factor that lower the error by a factor of e.
_EXACT_STEPS = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseCholesky(SparseFactor):
    """The exact supernodal Cholesky factor of a sparse H.

    Its size is first forecast from a search of H's graph. Where that forecast may be
    far too high, further surveys order the unknowns and count, up to a growing limit.
    The workspace's finding is the limit at which the last count gave up.
    """

    name = "cholesky"

    @property
    def is_complete(self) -> bool:
        return True

    @classmethod
    def priced(cls, need: Need, hessian: SparseHessian) -> list[Plan | None]:
        if hessian.analysis:
            counted = hessian.analysis[0]
            building, size = float(counted.work.sum()), float(counted.offsets[-1])
            return [cls.price(need, building, size, _EXACT_STEPS)]
        pattern, cut = hessian.pattern, hessian.dissection
        exceeded = need.work.findings.get(cls, 0.0)
        ordering = ORDERED_UNKNOWN * pattern.shape[0]
        building = ordering + _factoring_cost(cut)
        size = max(pattern.nnz / 2 + cut.fill, exceeded)
        forecast = cls.price(need, building, size, _EXACT_STEPS)
        if forecast and forecast.setup < (1 + _COUNT_MARGIN) * ordering:
            return [forecast]  # no count could repay itself
        if exceeded >= need.work.sparse_limit or not cut.may_overstate:
            return [forecast]
        size = max(pattern.nnz, exceeded)
        least_building = ordering + PIECE_CUBE * float(cut.largest_piece) ** 3
        if not (hoped := cls.price(need, least_building, size, _EXACT_STEPS)):
            return [forecast]
        limit = _COUNT_GROWTH * size
        if (
            cut.separator**2 / 2 > limit
            and not 0 < need.steps * need.costs.step < hoped.total
        ):
            limit = max(limit, cut.largest_piece**2 / 2)  # the factor holds this block
        limit = min(limit, need.work.sparse_limit)
        survey = ordering + _COUNTED_ENTRY * limit
        total = hoped.total + _COUNT_MARGIN * survey
        count = Plan(total, hoped.setup, survey, promise=hoped.promise, details=limit)
        return [forecast, count]

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        findings = need.work.findings
        if SparseFactor not in findings:
            super().survey(need, plan)
        elif not findings[SparseFactor].analysed(plan.details):
            findings[cls] = plan.details


def _factoring_cost(cut: Dissection) -> float:
    """Forecast the cost of the numerical factor from the levels of a search."""
    d, square = cut.pattern.shape[0], LEVEL_SQUARE
    if cut.is_solid:
        by_row = SOLID_SQUARE + SOLID_ROW_ENTRY * cut.pattern.nnz / d
        square = max(square, by_row * (cut.squared_widths / d) ** 0.5)
    return square * cut.squared_widths + SEPARATOR_CUBE * cut.separator**3
