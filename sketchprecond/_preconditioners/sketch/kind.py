"""The sketched Hessian H_S = (SF)ᵀSF + ν²I, and the choice of its size.

With m rows, S keeps the spectrum of H to within a share of about √(d_e/m), where d_e is
the effective dimension. See Lacotte and Pilanci, "Effective Dimension Adaptive
Sketching Methods for Faster Regularized Least-Squares Optimization", 2020.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

from ..._backend.hutchinson import estimate_trace, random_signs
from ..._backend.matrices.dense import Dense
from ..._backend.threads import divisors, with_serial_blas
from ..._guarantees import Distortion, sketch_stretch
from ..._hessian import Hessian
from ..._plan import tuning
from ..._plan.costs import CostModel, Need, Plan
from ..._plan.workspace import DOUBLE, Workspace
from ..._problem.penalty import Penalty
from ..._random import private_rng
from ..base import NEEDS_ROOT, Change, NewMatrix, Preconditioner
from ..dense import DenseKind
from ..dense_forms import Root
from ..exact import Exact
from .calibration import calibrate
from .drawing import NestedSketches, Pilot, SketchPrices

# Tuned for speed. See `_plan.tuning`.
#: The pilot may cost this many steps.
PILOT_STEPS = 0.7
#: A sketch needs this many rows for each calibrated direction.
ROWS_PER_RANK = 2.2
#: The rest of a calibrated sketch is dropped if its squared norm is below this multiple
#: of ν².
NEGLIGIBLE_TAIL = 0.1
#: Calibration saves a solve at least this many steps.
CALIBRATION_STEPS = 10


class _Size(NamedTuple):
    rows: int
    #: The directions to calibrate the sketch on.
    rank: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Sketch(DenseKind):
    """A sketch SF, plain or calibrated. Its survey is a small sketch, the pilot."""

    name = "sketch"

    #: The kind of S.
    embedding: str = "sparse_sign"

    @property
    def label(self) -> str:
        return "user" if self.is_users else self.embedding

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        return None if hessian.root else NEEDS_ROOT

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, current, gap = need.work, need.current, need.gap
        if current and current.is_exact:
            return []
        hessian, prices = work.hessian, SketchPrices(need.costs)
        pilot: Pilot | None = work.findings.get(cls)
        drawn = max(
            NestedSketches.of(work).most_rows, current.drawn_rows if current else 0
        )
        dimension = max(need.dimension, pilot.rate_dimension if pilot else 0)
        if hessian.may_be_singular or dimension > min(hessian.matrix.shape):
            dimension = min(hessian.matrix.shape)
        sizes, survey = _larger_sizes(work, prices.reserve_size, drawn), None
        plans = {_Size(m): prices.plain_plan(m, gap, dimension) for m in sizes}
        if pilot and not drawn and (rank := pilot.calibration_rank(hessian)):
            deep = (m for m in sizes if m >= ROWS_PER_RANK * rank)
            plans |= {
                _Size(m, rank): prices.calibrated_plan(m, gap, rank) for m in deep
            }
        if not (pilot or drawn or hessian.may_be_singular):
            rows = _pilot_rows(need.costs, prices)
            survey = prices.drawing(rows) + prices.pilot(rows)
        return [p._replace(details=size, survey=survey) for size, p in plans.items()]

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        prices = SketchPrices(need.costs)
        rows = _pilot_rows(need.costs, prices)
        need.work.findings[cls] = Pilot.drawn(need.work, rows, prices.reserve_size)

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> DenseKind | None:
        if plan is None:
            return cls.well_sized(need.work)
        return cls.at_least(need.work, plan.details.rows, rank=plan.details.rank)

    @classmethod
    def drawn(cls, work: Workspace, m: int, *, reserve: int = 0, rank: int = 0) -> Self:
        """Return a sketch of m rows, calibrated on `rank` directions.

        If `reserve` is given, a sketch of that many rows is kept to cut later ones
        from.
        """
        sketches, settings = NestedSketches.of(work), work.settings
        SA = sketches.take(work, m, reserve)
        sketches.most_rows = max(sketches.most_rows, m)
        if not reserve:
            sketches.clear()
        stretch = sketch_stretch(min(work.hessian.matrix.shape), m)
        if rank:
            # A preconditioner that the user keeps may be factored for a smaller ν.
            share = settings.is_for_one_solve * NEGLIGIBLE_TAIL
            SA, negligible = SA.astype(DOUBLE, copy=False), share * work.penalty.alpha
            SA, growth = with_serial_blas(
                partial(calibrate, work.source, SA, rank, work.rng, negligible)
            )
            stretch *= growth
        return cls.factored(
            Root(SA, work.hessian.rank_rule),
            work.penalty,
            sketch_size=m,
            embedding=settings.sketch,
            distortion=Distortion(stretch, sketches.rounding),
        )

    @classmethod
    def factored(cls, root: Root, penalty: Penalty, **fields: Any) -> Self:
        """Factor a sketch in its own type, which may be float32."""
        factorization = root.factor(penalty)
        assert factorization is not None
        return cls(form=root, penalty=penalty, factorization=factorization, **fields)

    @classmethod
    def at_least(
        cls, work: Workspace, m: int, *, reserve: int = 0, rank: int = 0
    ) -> DenseKind | None:
        """Return the first sketch of m, 2m, 4m, ... rows that keeps the rank of F.

        Beyond the largest size comes the exact factor, if that is allowed.
        """
        # The size that the user starts from may exceed our own budget.
        is_given = m == work.settings.first_size
        if is_given and m >= work.rows:
            return Exact.within(work)
        limit = max(work.max_size, m * is_given)
        while m <= limit or not work.allows_exact:
            m = min(m, limit)
            if m < 1:
                return None
            sketch = cls.drawn(work, m, reserve=reserve, rank=rank)
            if sketch.keeps_rank(work.hessian):
                return sketch
            if m == limit and not work.allows_exact:
                return None
            m *= 2
        return Exact.within(work)

    @classmethod
    def well_sized(cls, work: Workspace) -> DenseKind:
        """Return a sketch with several rows for each effective dimension, or S = I.

        With no solve to watch, the size aims at a condition number below about 10.
        """
        costs, hessian, largest = CostModel(work), work.hessian, work.max_size
        prices, dimension, rank, sizes = SketchPrices(costs), float(hessian.size), 0, []
        if largest >= 1 and not hessian.may_be_singular:
            reserve = prices.reserve(tuning.STANDALONE_RESERVE_STEPS * costs.exact_step)
            pilot, sizes = _resolving_pilot(work, reserve), divisors(reserve)
            dimension, rank = pilot.effective_dimension, pilot.calibration_rank(hessian)
        wanted = int(tuning.ROWS_PER_DIMENSION * dimension) + tuning.EXTRA_ROWS
        m = min((m for m in sizes if wanted <= m <= 1.7 * wanted), default=wanted)
        while True:
            pays = prices.calibration(m, rank) < CALIBRATION_STEPS * costs.exact_step
            is_deep = min(m, largest) >= ROWS_PER_RANK * rank
            found = cls.at_least(work, m, rank=rank if pays and is_deep else 0)
            if found is None:  # it lost rank at the cap, which the caller reports
                return cls.drawn(work, largest) if largest else Exact.within(work)
            m = found.drawn_rows
            is_last = not m or (m == largest and not work.allows_exact)
            # The pilot may have extrapolated.
            if is_last or tuning.MIN_ROWS_PER_DIMENSION * _fill(found) <= 1:
                return found
            m *= 2

    def follow(self, change: Change) -> Preconditioner | None:
        if isinstance(change, NewMatrix) and self.drawn_rows:
            return self.at_least(change.work, self.drawn_rows)
        return super().follow(change)

    def rebuilt(self, work: Workspace) -> Preconditioner:
        # Only a size that the user chose is kept. Ours depends on the spectrum of H.
        size = work.settings.first_size
        return (self.at_least(work, size) if size else None) or self.by_name(work)

    def _suits(self, work: Workspace) -> bool:
        is_too_small = work.hessian.may_be_singular and self.sketch_size < 2 * self.size
        is_cut = len(self.form.array) < self.sketch_size  # by calibration, for its ν
        is_too_rough = (
            self.distortion.rounding > tuning.MAX_COPY_ERROR * work.penalty.floor
        )
        return not (is_too_small or is_cut or is_too_rough) and super()._suits(work)


def _larger_sizes(work: Workspace, reserve: int, drawn: int) -> set[int]:
    """Return the sizes to price, all above the `drawn` rows of any earlier sketch.

    They include the divisors of `reserve`, since such sketches need no pass over F.
    """
    hessian, largest = work.hessian, work.max_size
    least = max(2 * drawn, tuning.MIN_SKETCH)
    if hessian.may_be_singular:
        least = 2 * hessian.size
    is_near_top = drawn and work.allows_exact and max(least, 2 * drawn) > largest
    # Fewer rows than the rank cannot make up for the lack of a ν.
    is_useless = hessian.may_be_singular and largest < min(hessian.matrix.shape)
    if is_near_top or (is_useless and not drawn):
        return set()
    grown = (int(reserve * 1.5**k) for k in range(1, 24))
    least = max(min(least, largest), drawn + 1)
    return {m for m in (largest, *divisors(reserve), *grown) if least <= m <= largest}


def _pilot_rows(costs: CostModel, prices: SketchPrices) -> int:
    """Return the size of a pilot that costs less than a step."""
    reserve, cheap = prices.reserve_size, PILOT_STEPS * costs.single_step
    affordable = (m for m in divisors(reserve) if prices.pilot(m) < cheap)
    return max(max(affordable, default=1), min(reserve, tuning.MIN_PILOT))


def _resolving_pilot(work: Workspace, reserve: int) -> Pilot:
    """Double the pilot until it resolves the effective dimension, or hits its limit."""
    m = min((m for m in divisors(reserve) if m >= tuning.MIN_PILOT), default=reserve)
    while True:
        pilot = Pilot.drawn(work, m, reserve)
        has_room = pilot.effective_dimension <= tuning.PILOT_FILL * m
        is_last = 2 * m > min(tuning.MAX_PILOT, work.max_size)
        if is_last or (pilot.is_resolved and has_room):
            return pilot
        m = min((size for size in divisors(reserve) if size >= 1.9 * m), default=2 * m)


def _fill(sketch: DenseKind) -> float:
    """Estimate the sketch's own effective dimension, as a share of its rows."""
    signs = random_signs(private_rng(), (8, len(sketch.form.array)))
    probes = Dense(sketch.form.array).apply_adjoint(signs)
    dimension = estimate_trace(probes, sketch.solve(probes, sketch.penalty))
    return dimension / len(sketch.form.array)
