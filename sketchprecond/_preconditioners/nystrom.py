"""Nyström approximations RᵀR ≤ K, which grow a block of rows at a time.

With entries at hand this is the method of Chen, Epperly, Tropp and Webber, "Randomly
pivoted Cholesky", 2022, which reads only the rows that it picks. An operator gets a
random test matrix, as in Frangella, Tropp and Udell, "Randomized Nyström
Preconditioning", 2021.

`Approximation` grows R, and `Nystrom` is the preconditioner RᵀR + ν²I. The user's own H
has no ν, so its *floor*, the level at which its eigenvalues flatten out, is estimated
and stands for ν². `Nystrom.of_basis` takes R from the Krylov basis of trial steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigvalsh, qr

from .._backend.blas import matmul
from .._backend.hutchinson import estimate_trace, random_signs
from .._backend.matrices.base import Matrix
from .._backend.matrices.complex import complex_linear
from .._backend.matrices.products import fixed_probes
from .._backend.memory import require_memory
from .._backend.vectors import row_dots
from .._guarantees import EPS
from .._hessian import INDEFINITE, NOT_DEFINITE, GivenHessian, Hessian
from .._plan import tuning
from .._plan.costs import CostModel, Need, Plan
from .._plan.tuning import MAX_PIVOT_BLOCK, MIN_PIVOT_BLOCK
from .._plan.workspace import Workspace
from .._problem.penalty import Penalty
from .._types import Array
from .dense import DenseKind
from .dense_forms import Root
from .factorizations import Factorization
from .krylov_basis import KrylovBasis
from .rounding import SINGULAR_SHIFT

# Tuned for speed. See `_plan.tuning`.
#: With no ν, R stops growing once the eigenvalues that its last block removed are at
#: most this many times the mean of those left.
FLAT_LEVEL = 5.0
#: The first approximation of a solve costs at most this many steps. Its rank is doubled
#: if CG is slow.
NYSTROM_STEPS = 15
#: A solve that has stalled is priced as if it had this many steps to go.
UNKNOWN_STEPS = 95
#: Until it is measured, the eigenvalues are taken to fall by this power of their index.
ASSUMED_DECAY = 2.0
#: The steps that lower the error by a factor of e are at most this many times the root
#: of the level over ν².
LEVEL_STEPS = 0.55


_KRYLOV_STEPS = 24
# The floor is set below the least Ritz value of the test vectors, by the spread of the
# lowest quarter of the Ritz values. That margin stays between these shares of the least
# one.
_FLOOR_DOUBT = 0.003, 0.1
# If K - RᵀR is zero but for rounding, the floor is this share of the least squared norm
# of a row of R.
_GAP_SHARE = 1e-3
# H counts as singular if the mean eigenvalue of H - RᵀR is below this share of its
# norm.
_SINGULAR_TAIL = 4 * EPS
# A larger rank is not trusted to lower the remaining eigenvalues by more than this
# factor.
_MAX_FALL = 100.0
# To beat the diagonal, R must lower the largest eigenvalue by this factor.
LEAST_LOWERING = 4.0
# A Ritz vector gives a row of R if it exceeds the floor by this share of the floor.
_LEAST_HEIGHT = 0.2
# The floor of a singular H is at least this many times the error of its Ritz values.
_ABOVE_ROUNDING = 100.0


def ritz_rounding(values: Array, hessian: Hessian) -> float:
    """Return the rounding error in the Ritz values of H, which are in rising order."""
    matrix = hessian.matrix
    share = max(matrix.epsilon, float(np.finfo(matrix.dtype).eps), 100 * EPS)
    return share * float(values[-1])


def ritz_floor(values: Array, hessian: Hessian) -> float:
    """Return the least Ritz value of H, or if H is singular a safe one above zero."""
    rounding = ritz_rounding(values, hessian)
    if values[0] > rounding:
        return float(values[0])
    safe = max(SINGULAR_SHIFT * values[-1], _ABOVE_ROUNDING * rounding)
    return float(max(values[values > rounding][0], safe))


def _least_ritz_value(K: Matrix) -> float:
    """Return the least Ritz value of K in a small Krylov space.

    It is an upper bound on the least eigenvalue.
    """
    basis, images = np.empty((2, 0, K.shape[0]))
    v = fixed_probes(K.shape[0])[:1]
    for _ in range(min(_KRYLOV_STEPS, K.shape[0])):
        for _ in range(2):
            v = v - (v @ basis.T) @ basis
            v /= np.linalg.norm(v) or 1.0
        basis, images = np.vstack([basis, v]), np.vstack([images, v := K.apply(v)])
    return float(eigvalsh(basis @ images.T)[0])


class Approximation:
    """A growing Nyström approximation RᵀR of K, the matrix of a `GivenHessian`.

    Errors in the entries may have made K indefinite, by less than the penalty.
    """

    def __init__(self, hessian: GivenHessian, rng: np.random.Generator) -> None:
        scaled, alpha = hessian.scaled, hessian.penalty.alpha
        diagonal = hessian.diagonal if scaled.matrix.is_readable else None
        self._alpha, self._complaint = alpha, INDEFINITE if alpha else NOT_DEFINITE
        #: False once RᵀR is seen to exceed K. The trace of K - RᵀR then bounds nothing.
        self.is_below = True
        self._matrix = scaled.matrix
        self._rng, self._rank_rule = rng, scaled.rank_rule
        self._level = hessian.indefinite_level
        self._noise = 8 * max(
            scaled.matrix.epsilon, float(np.finfo(scaled.matrix.dtype).eps)
        )
        self._norm = scaled.frobenius_norm
        self._residual = None if diagonal is None else diagonal.astype(float)
        # Rounding errors in a row are relative to its diagonal entry. Those far below
        # the penalty do not matter, and cancellation may have left them in any row.
        self._scales = (
            np.empty(0)
            if diagonal is None
            else diagonal.clip(min(alpha / self._noise or np.inf, diagonal.max()))
        )
        self._rows, self.rank = np.empty((0, scaled.matrix.shape[0])), 0
        self._tests: list[Array] = []  # each block's pivots, or its random rows
        #: The mean eigenvalue that the latest block of rows removed from K - RᵀR.
        self.level = np.inf
        self._levels: list[tuple[int, float]] = []  # each rank so far, with its level

    @property
    def rows(self) -> Array:
        """The rows of R so far, as a view of a larger buffer."""
        return self._rows[: self.rank]

    def root(self) -> Root:
        """Return the rows so far, as a form that can be factored."""
        rows = self.rows if self.rank else np.zeros((1, self._rows.shape[1]))
        return Root(rows, self._rank_rule)

    @property
    def tail(self) -> float:
        """The mean of the n - rank eigenvalues that remain in K - RᵀR."""
        return self.remaining_trace() / max(self._rows.shape[1] - self.rank, 1)

    def fall(self, rank: int) -> float:
        """Estimate the least factor by which growing to `rank` would lower `level`."""
        next_level = self.remaining_trace() / (rank - self.rank)
        return self.level / next_level if next_level else np.inf

    @property
    def decay(self) -> float:
        """The power of the rank by which `level` has fallen since half that rank."""
        earlier = [each for each in self._levels if 0 < each[0] <= self.rank / 2]
        if not (earlier and self.level):
            return ASSUMED_DECAY
        rank, level = earlier[-1]
        return float(np.log(level / self.level) / np.log(self.rank / rank))

    def above_floor(self) -> tuple[Root, float]:
        """Return a new R and a floor μ with K ≈ RᵀR + μI.

        The new R approximates K - μI from the same test vectors, so that none of its
        rows is spent on the floor.
        """
        if not self.rank:
            return self.root(), self.tail or 1.0
        R, tail, tests = self.rows, self.tail, self._independent_tests()
        T, overlaps = tests @ R.T, tests @ tests.T
        values, V = eigh(
            matmul(T, T.T), overlaps.toarray() if sp.issparse(overlaps) else overlaps
        )
        least, spread = np.clip(values[0], 0, tail), values[len(T) // 4] - values[0]
        doubt = np.clip(spread, *np.multiply(_FLOOR_DOUBT, least))
        floor = least - doubt
        is_kept = values > 1e-12 * values[-1]
        # Near the floor, an error in it would be magnified.
        shifts = floor * (values[is_kept] > floor + 5 * doubt)
        W = (V[:, is_kept] / np.sqrt(values[is_kept] - shifts)).T
        rows = matmul(matmul(W, T), R) - (shifts[:, None] * W) @ tests
        rows = complex_linear(rows) if self._matrix.is_complex_linear else rows
        root = replace(self.root(), array=np.ascontiguousarray(rows))
        return root, self._resolved_floor(rows)

    def _independent_tests(self) -> Any:
        """Return the test vectors so far, as linearly independent rows.

        A test that added no row to R is made up for later. So pivots can repeat, and
        random vectors can outnumber the dimension.
        """
        tests, n = np.concatenate(self._tests), self._rows.shape[1]
        if tests.ndim == 1:
            return sp.eye_array(n, format="csr")[np.unique(tests)]
        return tests[:n]

    def _resolved_floor(self, rows: Array) -> float:
        """Return the floor: `tail`, or a larger value if `tail` is mere rounding.

        The inverse magnifies the null space of a singular K by one over the floor, and
        with it the rounding errors of every residual.
        """
        squares = row_dots(rows, rows)
        rounding = max(1e-12 * self._norm, self._noise * squares.max())
        if self.tail > rounding:
            return self.tail
        return max(rounding, _GAP_SHARE * squares[squares > 0].min())

    def _clipped(self, values: Array) -> Array:
        """Clip Rayleigh quotients of K - RᵀR at zero.

        The first that is clearly negative prompts a check of K, which raises a
        `ValueError` if K is indefinite.
        """
        if self.is_below and values.min() < -self._level:
            self.is_below = False
            if _least_ritz_value(self._matrix) < -self._level - self._alpha:
                raise ValueError(self._complaint)
        return values.clip(0)

    def remaining_trace(self) -> float:
        """Return the trace of K - RᵀR, or for an operator an estimate."""
        if self._residual is not None:
            return float(self._residual.sum())
        # With the same signs for K and for RᵀR, most of the sampling error cancels.
        signs, whole_trace = self._trace_probes
        images = matmul(signs, self.rows.T)
        return max(whole_trace - estimate_trace(images, images), 0.0)

    @cached_property
    def _trace_probes(self) -> tuple[Array, float]:
        signs = random_signs(self._rng, (8, self._rows.shape[1]))
        return signs, estimate_trace(signs, self._matrix.apply(signs))

    def grow(self, rank: int, level: float = 0.0) -> None:
        """Add rows up to `rank`, or until the eigenvalues left are about `level`."""
        n = self._rows.shape[1]
        while self.rank < min(rank, n) and self.level > level:
            count = min(
                max(MIN_PIVOT_BLOCK, self.rank // 3),
                MAX_PIVOT_BLOCK,
                rank - self.rank,
                n - self.rank,
            )
            block = (
                self._pivoted(count)
                if self._residual is not None
                else self._projected(count)
            )
            self.level = float(np.sum(block**2)) / count
            if self.rank + len(block) > len(self._rows):
                size = min(max(2 * len(self._rows), self.rank + len(block)), rank)
                require_memory(
                    8.0 * size * n, f"A Nyström approximation of rank {size}"
                )
                self._rows, before = np.empty((size, n)), self.rows
                self._rows[: self.rank] = before
            self._rows[self.rank : self.rank + len(block)] = block
            self.rank += len(block)
            self._levels.append((self.rank, self.level))

    def _whitened(self, core: Array, images: Array, scale: float) -> Array:
        """Return core^(-1/2) times `images`, which is a new block of R.

        `images` are the products of K - RᵀR with the test vectors, and `core` is their
        projection on those vectors. Repeated points make `core` singular, so
        eigenvalues at the rounding level of `scale` are dropped.
        """
        values, vectors = eigh((core + core.T) / 2, check_finite=False)
        # What is left of a direction at rounding level would be amplified.
        is_kept = self._clipped(values) > max(
            self._noise * len(core) * scale, 1e-9 * values[-1], -4 * values[0]
        )
        return matmul((vectors[:, is_kept] / np.sqrt(values[is_kept])).T, images)

    def _pivoted(self, count: int) -> Array:
        """Return a new block from up to `count` rows of K.

        The rows are drawn with probabilities proportional to the diagonal of K - RᵀR.
        """
        assert self._residual is not None
        odds = np.where(self._residual > self._noise * self._scales, self._residual, 0)
        if not odds.any():
            return self._rows[:0]
        pivots = np.sort(
            self._rng.choice(
                len(odds),
                min(count, int(np.count_nonzero(odds))),
                False,
                odds / odds.sum(),
            )
        )
        self._tests.append(pivots)
        rows = self._matrix.block(pivots).toarray()
        images = rows - matmul(self.rows[:, pivots].T, self.rows)
        block = self._whitened(images[:, pivots], images, self._scales[pivots].max())
        self._residual = self._clipped(
            self._residual - np.einsum("kn,kn->n", block, block)
        )
        return block

    def _projected(self, count: int) -> Array:
        """Return a new block from the products with `count` random test vectors."""
        tests = self._rng.standard_normal((self._rows.shape[1], count))
        tests = np.ascontiguousarray(qr(tests, mode="economic")[0].T)
        self._tests.append(tests)
        images = self._matrix.apply(tests)
        images -= matmul(matmul(tests, self.rows.T), self.rows)
        return self._whitened(
            matmul(images, tests.T), images, self._norm / len(tests.T) ** 0.5
        )


def affordable_rank(work: Workspace) -> int:
    """Return the largest rank that fits in memory while the approximation grows."""
    n = work.hessian.size
    return max(1, int(min(n, tuning.NYSTROM_MEMORY_SHARE * work.room / (8 * n))))


class Growth(NamedTuple):
    """How far an approximation is to grow."""

    rank: int
    #: Growth stops sooner if the remaining eigenvalues fall to this multiple of ν².
    level: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Nystrom(DenseKind):
    """RᵀR + ν²I for a kernel. For the user's own H, an estimated floor stands for ν².

    Its prices assume that the eigenvalues go on falling as they have so far.
    """

    name = "nystrom"
    needs_given_hessian = must_race = True

    #: The trace of K - RᵀR, and a typical eigenvalue of the last block of R.
    tail: tuple[float, float] = 0.0, 0.0

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        return None if isinstance(hessian, GivenHessian) else "H itself, and not A"

    @classmethod
    def approximation(cls, work: Workspace) -> Approximation:
        """Return the approximation that a workspace keeps, which only ever grows."""
        if cls not in work.caches:
            assert isinstance(work.hessian, GivenHessian)
            work.caches[cls] = Approximation(work.hessian, work.rng)
        return work.caches[cls]

    @staticmethod
    def _price(hessian: Hessian, rank: int) -> float:
        """Return the cost of growing to a rank, and of the factor."""
        products = 0 if hessian.matrix.has_entries else rank
        return 2.0 * rank**2 * hessian.size + products * hessian.costs.read

    @classmethod
    def first_rank(cls, costs: CostModel) -> int:
        """Return the largest rank that costs no more than a few steps."""
        hessian, limit = costs.work.hessian, NYSTROM_STEPS * costs.step
        rank = MIN_PIVOT_BLOCK
        while 2 * rank <= hessian.size and cls._price(hessian, 2 * rank) < limit:
            rank *= 2
        return rank

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, costs, so_far = need.work, need.costs, cls.approximation(need.work)
        current = need.current
        is_local = current and not (
            current.is_plain or current.is_foreign or isinstance(current, DenseKind)
        )
        if is_local and work.hessian.matrix.has_entries:
            return []  # a sparse factor's steps say nothing of the spectrum
        is_flat = not work.hessian.has_penalty and _has_met_floor(so_far)
        can_grow = so_far.rank < affordable_rank(work) and so_far.level > 0
        if (need.current and need.current.is_complete) or is_flat or not can_grow:
            return []
        rank = max(2 * so_far.rank, cls.first_rank(costs))
        if not work.hessian.has_penalty:  # no smaller rank would reach the floor
            rank = max(rank, int(need.dimension))
        if so_far.rank and work.hessian.matrix.is_dense:
            ranks = {min(each, affordable_rank(work)) for each in (rank, 2 * rank)}
            # The steps go with the root of the largest eigenvalue that is left.
            power = max(so_far.decay, 0) / 2
            return [
                cls._plan(need, r, (r / so_far.rank) ** min(power, 8))
                for r in sorted(ranks)
            ]
        fall = rank / max(so_far.rank, MIN_PIVOT_BLOCK)
        if so_far.rank and not work.hessian.matrix.has_entries:
            # An operator's products are priced so low that halving the steps would
            # never pay for twice the rank. So predict the gain from the remaining
            # trace.
            fall = max(fall, min(so_far.fall(rank), _MAX_FALL))
        return [cls._plan(need, rank, max(2, fall**0.5))]

    @classmethod
    def _plan(cls, need: Need, rank: int, saving: float) -> Plan:
        """Return the plan for a rank that divides the steps by `saving`."""
        costs, setup = need.costs, cls._price(need.work.hessian, rank)
        steps = (need.steps or UNKNOWN_STEPS) / saving
        total = setup + steps * (costs.step + costs.dense_solve(rank))
        return Plan(total, setup, details=Growth(rank))

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self | None:
        work = need.work
        if plan is None:
            rank = min(work.hessian.size // 2 + 1, tuning.MAX_PILOT)
            return cls._above_floor(work, rank)
        if work.hessian.has_penalty:
            return cls.grown(work, plan.details)
        found = cls._above_floor(work, plan.details.rank)
        # Over a floor that was estimated, only large outliers are worth taking out.
        R = found.form.array
        height = row_dots(R, R).max() / found.penalty.alpha
        return found if height > FLAT_LEVEL else None

    @classmethod
    def grown(cls, work: Workspace, growth: Growth) -> Self:
        """Grow the approximation of a kernel, and factor it for the workspace's ν."""
        so_far = cls.approximation(work)
        rank = min(growth.rank, affordable_rank(work))
        so_far.grow(rank, growth.level * work.penalty.alpha)
        return cls.of_approximation(so_far, work.penalty)

    @classmethod
    def of_approximation(cls, so_far: Approximation, penalty: Penalty) -> Self:
        """Factor an approximation as it stands."""
        tail = so_far.remaining_trace(), so_far.level
        return cls.of(so_far.root(), penalty, sketch_size=so_far.rank, tail=tail)

    @classmethod
    def of_basis(cls, basis: KrylovBasis, hessian: Hessian) -> Self:
        """Approximate an operator H from its Krylov basis, with no further product.

        The floor is the least Ritz value. Only the Ritz vectors well above it are kept,
        since an error in the floor is magnified near it.
        """
        floor, penalty = ritz_floor(basis.ritz_pairs()[0], hessian), hessian.penalty
        rows = basis.nystrom_rows(floor, _LEAST_HEIGHT * floor)
        if penalty.floor and not hessian.may_be_singular:
            # Keep the true ν. The scale of a preconditioner does not matter to CG.
            rows *= min(penalty.nu / floor**0.5, 1.0)
        else:
            penalty = Penalty.of(floor**0.5)
        return cls.of(Root(rows, hessian.rank_rule), penalty, sketch_size=len(rows))

    @classmethod
    def _above_floor(cls, work: Workspace, rank: int) -> Self:
        """Grow the approximation of the user's H to a rank, or down to its floor."""
        assert isinstance(work.hessian, GivenHessian)
        so_far, rank = cls.approximation(work), min(rank, affordable_rank(work))
        while so_far.rank < rank and so_far.level > 0 and not _has_met_floor(so_far):
            so_far.grow(min(rank, max(3 * so_far.rank // 2, MIN_PIVOT_BLOCK)))
        root, floor = so_far.above_floor()
        norm = work.hessian.scaled.frobenius_norm
        if so_far.tail < _SINGULAR_TAIL * norm:
            floor = max(floor, SINGULAR_SHIFT * norm)
        return cls.of(root, Penalty.of(floor**0.5), sketch_size=so_far.rank)

    def cost_to_apply(self, costs: CostModel) -> float:
        return costs.dense_solve(self.sketch_size)

    @property
    def least_gain(self) -> float:
        level, alpha = self.tail[1], self.penalty.alpha
        return 1 / (LEVEL_STEPS * (1 + level / alpha) ** 0.5) if level else 0.0

    def may_beat_diagonal(
        self, hessian: Hessian, *, own_largest: float, plain_largest: float
    ) -> bool:
        # R helps only by lowering the largest eigenvalues, and the steps fall only with
        # the square root of the condition number.
        before = plain_largest * np.median(hessian.diagonal)
        after = own_largest * self.penalty.alpha
        return not 0 < before < LEAST_LOWERING * after

    def definite(self, dtype: Any) -> Factorization:
        return self.factorization  # its ν or its floor is positive

    def state(self, hessian: Hessian) -> dict[str, Any]:
        # The rows of a growing approximation are a view of a larger buffer.
        array = np.require(self.form.array, requirements="O")
        return {**super().state(hessian), "array": array, "tail": self.tail}

    def is_as_restored(self, hessian: Hessian) -> bool:
        return self.form.array.flags.owndata and super().is_as_restored(hessian)


def _has_met_floor(so_far: Approximation) -> bool:
    """Say whether the latest eigenvalues were little above the mean of those left."""
    return bool(so_far.rank) and so_far.level <= FLAT_LEVEL * so_far.tail
