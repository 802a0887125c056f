"""The log-determinant and the predictive variances of a Gaussian process.

Let H_S be H with a Nyström approximation in place of K, and τ the trace of what that
approximation leaves out. Then H_S ≤ H ≤ H_S + τI. If a modest rank makes τ small, H_S
gives both results without any product with K. Otherwise they come from the exact factor
of H, if that is cheapest. A rough kernel has Vecchia's factor, which guides a sample of
the determinant and checks variances from `Pools`. What is left comes from solves.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._backend.matrices.base import Matrix
from .._backend.matrices.views import Scaled
from .._backend.threads import slices, with_serial_blas
from .._backend.vectors import row_dots
from .._guarantees import SINGLE_EPS
from .._hessian import KernelHessian, diagonal_of, with_bounded_norms
from .._kernel_ridge import KernelSolver
from .._plan import tuning
from .._plan.costs import CostModel, Need
from .._plan.kernel import KernelWorkspace
from .._plan.workspace import Settings, Workspace
from .._preconditioners.exact import Exact
from .._preconditioners.factorizations import Factorization
from .._preconditioners.lanczos import spectrum_bounds, whitened
from .._preconditioners.nystrom import Approximation, affordable_rank
from .._preconditioners.vecchia.kind import MAX_PERSISTENCE, Vecchia
from .._problem.penalty import Penalty
from .._types import Array
from .determinant import SampledTrace
from .pools import NewPoints, Pools

# Tuned for speed. See `_plan.tuning`.
#: A Nyström approximation is not given up before this share of its largest rank.
TRIAL_RANK_SHARE = 1 / 8
#: The samples of the determinant that are drawn at first, and the steps of each.
SAMPLES, SAMPLE_STEPS = 32, 8
#: The steps of a solve for a variance, and those that bound a spectrum.
SOLVE_STEPS, SPECTRUM_STEPS = 15, 20

# The relative error allowed in a variance. That of a standard deviation is half of it.
_RTOL = 1e-3
# A factor alone gives variances if the trace of K is at most this many times ν².
_MAX_TRACE = 1e10
# A float32 copy of K may bound a spectrum if it changes H by at most this share.
_MAX_COPY_ERROR = 0.2


class Process:
    """A Gaussian process with the kernel matrix K and the noise covariance ν²W⁻¹.

    W holds the `weights`, and H = √W K √W + ν²I. `solver` is called to make a solver
    only if the Nyström approximation does not suffice.
    """

    def __init__(
        self,
        K: Matrix,
        weights: Array | None,
        nu: float,
        settings: Settings,
        solver: Callable[[], KernelSolver],
    ) -> None:
        self._roots = np.ones(K.shape[0]) if weights is None else np.sqrt(weights)
        self._K, self._nu = Scaled(K, self._roots, self._roots), nu
        self._settings, self._make_solver = settings, solver
        self._diagonal = diagonal_of(self._K)

    @cached_property
    def _solver(self) -> KernelSolver:
        return self._make_solver()

    @cached_property
    def _work(self) -> KernelWorkspace:
        """The solver's workspace, in which H is divided by 2**`_exponent`."""
        return self._solver.workspace_at(self._nu)

    @property
    def _exponent(self) -> int:
        return self._solver.scaled.exponent

    def _is_screened(self, limit: float = math.inf) -> bool:
        """Say whether near points hide the far ones, by a survey of K.

        Say no without a survey if Vecchia's factor would cost more than `limit`.
        """
        work = self._work
        if work.shift or not limit > 0 or Vecchia.objection(work.hessian):
            return False
        plans = Vecchia.plans(need := Need(CostModel(work), tuning.PROBE_GAP))
        if any(plan.setup > limit for plan in plans):
            return False
        if Vecchia not in work.findings:
            Vecchia.survey(need)
        return work.findings[Vecchia].screening.persistence <= MAX_PERSISTENCE

    def _vecchia(self, columns: int = 1) -> Factorization:
        """Return Vecchia's factor, with the neighbours that suit this many solves."""
        need = Need(CostModel(self._work, columns, columns), tuning.PROBE_GAP)
        # There is no plan if Nyström's approximation is better for a mere solve.
        return Vecchia.build(need, *Vecchia.plans(need)[:1]).factorization

    def _exact_price(self, count: int) -> float:
        """Return the cost of the exact factor, and of `count` variances from it."""
        work = self._work
        if work.shift or not work.allows_exact:
            return math.inf
        n = work.hessian.size
        return work.hessian.costs.gram + (tuning.CHOLESKY * n + count) * n * n

    def _exact_factor(self) -> Factorization | None:
        """Return the exact factor, or None if H is indefinite or memory runs out."""
        try:
            exact = Exact.of_kernel(self._work.hessian)
        except MemoryError:
            return None
        return exact.factorization if exact else None

    def _step_price(self, count: int) -> float:
        """Return the cost of a step of CG for `count` vectors."""
        return CostModel(self._work, count, min(count, self._width)).step

    @property
    def _width(self) -> int:
        """The most points to solve for at once. Each needs about ten work vectors."""
        return max(len(self._roots) // 40, 64)

    def _bracket(
        self, relative_trace: float, products: int
    ) -> tuple[Factorization, float] | None:
        """Return the factored H_S and its τ, with τ ≤ `relative_trace`·ν².

        Return None if no such approximation is found within the memory budget, and for
        less than the cost of evaluating K and multiplying it by `products` vectors.
        """
        diagonal, n, alpha = self._diagonal, len(self._diagonal), self._nu**2
        if not 1e-100 < diagonal.sum() < _MAX_TRACE * alpha:
            return None
        hessian = KernelHessian(
            scaled=with_bounded_norms(self._K, diagonal),
            stored_diagonal=diagonal,
            penalty=Penalty.of(self._nu),
        )
        nystrom = Approximation(hessian, self._settings.rng)
        rank = tuning.MIN_PIVOT_BLOCK
        work = n * n * (tuning.KERNEL_ENTRY * tuning.READ + 2 * products)
        largest = min(
            affordable_rank(Workspace(hessian, self._settings)),
            n // 2,
            math.sqrt(work / n),
        )
        while (trace := nystrom.remaining_trace()) > relative_trace * alpha:
            if (before := nystrom.rank) >= int(largest) or not nystrom.level:
                return None
            # The threads of the kernel's BLAS and of the factors' BLAS would compete.
            with_serial_blas(
                partial(nystrom.grow, min(rank := 7 * rank // 5, int(largest)))
            )
            # Give up on a rough kernel, if τ would miss even at its present rate.
            blocks = (largest - before) / max(nystrom.rank - before, 1)
            final = trace * (nystrom.remaining_trace() / trace) ** blocks
            is_tried = nystrom.rank >= TRIAL_RANK_SHARE * largest
            is_slow = is_tried and final > relative_trace * alpha
            if is_slow and self._is_screened():
                return None
        if not nystrom.is_below:
            return None
        _, factorization = nystrom.root().sure_factor(hessian.penalty)
        return factorization, nystrom.remaining_trace()

    def log_determinant(self, atol: float) -> float:
        """Return log det(K + ν²W⁻¹) over the rows of positive weight.

        `atol` is the standard error to reach.
        """
        roots, alpha = self._roots, self._nu**2
        weight_term = -2 * np.log(np.where(roots > 0, roots, self._nu)).sum()
        # log det H exceeds log det H_S by at most τ/ν², so take the midpoint.
        if found := self._bracket(0.1 * atol, 200):
            return float(
                found[0].log_determinant() + 0.5 * found[1] / alpha + weight_term
            )
        scaling = len(roots) * self._exponent * math.log(2)
        return float(self._scaled_log_determinant(atol) + scaling + weight_term)

    def _scaled_log_determinant(self, atol: float) -> float:
        """Return log det of the workspace's H, by the exact factor or by sampling."""
        hessian, rng = self._work.hessian, self._settings.rng
        limit = self._exact_price(0) - SAMPLE_STEPS * self._step_price(SAMPLES)
        if limit <= 0 and (exact := self._exact_factor()):
            return exact.log_determinant()
        if self._is_screened(limit):
            stand_in = self._vecchia(SAMPLES)
        else:  # a solve finds a good preconditioner
            b, nus = rng.standard_normal(hessian.size), np.array([self._nu])
            last = self._solver.solve_targets(b, nus)[0].preconditioner
            if last.is_exact:
                return last.factorization.log_determinant()
            stand_in = last.factorization
        trace = SampledTrace(hessian.product, stand_in, hessian.size, rng)
        trace.draw(atol, SAMPLES)
        rest = trace.steps * self._step_price(SAMPLES) * trace.needed(atol) / SAMPLES
        if rest > self._exact_price(0) and (exact := self._exact_factor()):
            return exact.log_determinant()
        return trace.log_determinant(atol)[0]

    def variances(self, new: NewPoints) -> Array:
        """Return the predictive variances of new points, without the noise.

        Each is its prior less kᵀ(K + ν²W⁻¹)⁻¹k, where k holds its kernel values.
        """
        # With z = H⁻¹√W k, using H_S errs by about τ‖z‖². The predictive variance is at
        # least ν²‖z‖², so its relative error is at most about τ/ν².
        count = len(new.priors)
        variances = np.full(count, np.nan)
        factor: Factorization | None
        if found := self._bracket(_RTOL, 10 * count):
            factor, exponent = found[0], 0
        else:
            self._fill_from_pools(new, variances)
            if not (count := int(np.isnan(variances).sum())):
                return variances.clip(0)
            is_cheap = self._exact_price(count) < self._solves_price(count)
            factor = self._exact_factor() if is_cheap else None
            exponent = self._exponent
        waiting = np.flatnonzero(np.isnan(variances))
        for part in slices(count, self._width):
            points = waiting[part]
            rows, priors = new.with_training(points), new.priors[points]
            if factor is None:
                explained = self._explained(self._solved(rows, priors), rows)
            elif self._diagonal.sum() < _MAX_TRACE * self._nu**2:
                explained = np.ldexp(factor.inverse_form(rows * self._roots), -exponent)
            else:
                Z = np.ldexp(factor.solve(rows * self._roots), -exponent, order="C")
                explained = self._explained(Z, rows)
            variances[points] = priors - explained
        return variances.clip(0)

    def _solves_price(self, count: int) -> float:
        return SOLVE_STEPS * self._step_price(count)

    def _fill_from_pools(self, new: NewPoints, variances: Array) -> None:
        """Fill in variances from pools, for as long as that is the cheapest way."""

        def other_price(count: int) -> float:
            return min(self._exact_price(count), self._solves_price(count))

        hessian, waiting = self._work.hessian, np.arange(count := len(variances))
        price = Pools.price(hessian, count) + SPECTRUM_STEPS * self._step_price(1)
        if not self._is_screened(other_price(count) - price):
            return
        stand_in = self._vecchia()
        least, largest = self._spectrum(stand_in)
        if not least > 0:
            return
        pools, exponent = (
            Pools(hessian, stand_in, (least, largest), _RTOL),
            self._exponent,
        )
        while len(waiting):
            points = new.group(waiting)
            rows = np.ldexp(new.with_training(points) * self._roots, -exponent)
            found = pools.variances(rows, np.ldexp(new.priors[points], -exponent))
            variances[points] = np.ldexp(found, exponent)
            waiting = np.setdiff1d(waiting, points, assume_unique=True)
            # Forecast the rest from the cost and the failures so far.
            left = int(np.isnan(variances).sum())
            ratio, failed = len(waiting) / (count - len(waiting)), left - len(waiting)
            going_on = ratio * pools.spent
            if failed:
                going_on += other_price(math.ceil((1 + ratio) * failed))
            if left and going_on > other_price(left):
                return

    def _spectrum(self, stand_in: Factorization) -> tuple[float, float]:
        """Bound the eigenvalues of MH, where M is `stand_in`'s inverse."""
        hessian, K = self._work.hessian, self._work.hessian.matrix
        error = SINGLE_EPS * hessian.scaled.frobenius_norm / hessian.penalty.alpha
        if hessian.rough and error <= _MAX_COPY_ERROR:
            K = hessian.rough.matrix
        else:
            error = 0.0
        product = whitened(
            lambda V: hessian.penalty.add_product(V, K.apply(V)), stand_in
        )
        start = self._settings.rng.standard_normal((1, hessian.size))
        least, largest = spectrum_bounds(product, start, _RTOL)
        return least / (1 + error), largest / (1 - error)

    def _solved(self, rows: Array, priors: Array) -> Array:
        """Return z = H⁻¹√W k for each row k, accurately enough for its variance."""
        roots, alpha = self._roots, self._nu**2
        # A lower bound on the predictive variances.
        least = priors * alpha / (alpha + self._diagonal.sum())
        squares = row_dots(rows * roots, rows * roots)
        rtol = np.sqrt(_RTOL * alpha * least / np.where(squares > 0, squares, 1))
        tolerance = float(np.clip(rtol[squares > 0].min(initial=1), 1e-11, 1e-4))
        X = self._solver.solve_targets(rows.T, np.array([self._nu]), rtol=tolerance)[1]
        return np.divide(X.T, roots, np.zeros(rows.shape), where=roots > 0)

    def _explained(self, Z: Array, rows: Array) -> Array:
        """Return 2zᵀ√W k - zᵀHz, whose error is quadratic in the error of z."""
        KZ = np.ldexp(self._solver.scaled.matrix.apply(Z), self._exponent)
        return row_dots(Z, 2 * self._roots * rows - KZ - self._nu**2 * Z)
