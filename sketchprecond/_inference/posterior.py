"""Facts about the inverse and the determinant of the Hessian of one design, at one ν.

`Posterior` evaluates the quadratic forms vᵀH⁻¹v behind variances, standard errors and
leverages, and log det H. Before it stand the accurate factorization that it relies on,
and the records that it takes and returns.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._backend.matrices.base import TILE_ENTRIES, Matrix
from .._backend.matrices.convert import as_matrix
from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import fixed_probes, gram_root, precise_product
from .._backend.matrices.views import Centred, Scaled
from .._backend.threads import slices
from .._backend.vectors import row_dots
from .._guarantees import EPS
from .._hessian import GramHessian
from .._plan import tuning
from .._plan.choice import Allowance, Chooser
from .._plan.costs import CostModel, Need
from .._plan.workspace import Workspace
from .._preconditioners.approximate_cholesky.kind import ApproximateCholesky
from .._preconditioners.base import Preconditioner
from .._preconditioners.dense_forms import Root, Whitened
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.exact import Exact
from .._preconditioners.factorizations import Factorization, Triangular, amplification
from .._preconditioners.incomplete_cholesky.kind import IncompleteCholesky
from .._preconditioners.nodal.kind import NodalFactor
from .._preconditioners.sparse_cholesky.kind import SparseCholesky
from .._problem.penalty import Penalty
from .._problem.problem import Problem
from .._results import ConvergenceWarning
from .._solve.solver import Solver
from .._types import Array
from .._validation import warn
from .determinant import BLOCK, SampledTrace
from .rebasing import Rebased, precise_images
from .sampler import SINGULAR, Sampler
from .selected_inverse import SelectedInverse

# Cholesky gives six digits up to this condition number of Ā, with equilibrated columns.
_CHOLESKY_CONDITION = 2e4
# A factor with a larger relative error than the first gives a warning. Beyond the
# second, H counts as singular.
_EXACT_ERROR, _HOPELESS_ERROR = 1e-6, 0.1

#: The tolerances of the solves for a form that counts as exact, and for a sample.
EXACT_RTOL, _SAMPLE_RTOL = 1e-7, 1e-5
# A combination vᵀx is undetermined if a null vector changes it by this fraction of the
# size of its terms. The null vectors are computed to the second tolerance.
_NULL_SHARE, _NULL_RTOL = 1e-6, 1e-10
# With an exact factor, a sampled trace counts as exact below this standard error.
_CONSTANT_TRACE = 1e-4
# Samples are drawn at least this many at a time, to share the passes over A.
_LEAST_BATCH = 32


def accurate_factor(scaled: Normalised, penalty: Penalty) -> Factorization:
    """Factor H by Cholesky, or by QR if that loses digits. H must be invertible."""
    n, d = scaled.matrix.shape
    norms = np.sqrt(scaled.squared_norms + penalty.diagonal()[0])
    factorization = Exact.of_root(scaled, penalty).factorization
    if not isinstance(factorization, Triangular):  # only it ignores column scales
        norms = np.full(d, np.linalg.norm(norms) / d**0.5)
    is_shifted = isinstance(factorization, Whitened)
    if is_shifted or amplification(factorization, norms) > _CHOLESKY_CONDITION:
        root = Root(gram_root(scaled.matrix), scaled.rank_rule)
        is_wide = max(n, tuning.MAX_WIDE_SINGULAR) < d and penalty.floor > 0
        factor = root.by_singular_vectors if is_wide else root.by_qr
        error = _weakest_error(factorization := factor(penalty), scaled, penalty, norms)
        if is_wide:  # its solves suffer cancellation
            error += EPS * scaled.frobenius_norm / penalty.floor
        if not error < _HOPELESS_ERROR:
            raise np.linalg.LinAlgError(SINGULAR)
        if error > _EXACT_ERROR and not factorization.nullity:
            warn(
                f"H is so nearly singular that variances may be off by {error:.0e} of "
                "their size. Raise nu.",
                ConvergenceWarning,
            )
    if factorization.nullity:
        raise np.linalg.LinAlgError(SINGULAR)
    return factorization


def _weakest_error(
    factorization: Factorization, scaled: Normalised, penalty: Penalty, norms: Array
) -> float:
    """Return the relative error of a factor of H, along its nearly singular directions.

    Round-off matters most there. `norms` are the norms of the columns of Ā.
    """
    W = factorization.root_adjoint(fixed_probes(len(norms)) * norms)
    weakest = np.ascontiguousarray(factorization.root(W))
    fitted = precise_product(scaled.matrix, weakest)[0]
    with np.errstate(all="ignore"):
        ratios = (row_dots(fitted, fitted) + penalty.squares(weakest)) / row_dots(W, W)
    return float(np.abs(ratios - 1).max())


class Sandwich(NamedTuple):
    """The covariance H⁻¹(J + penalty)H⁻¹, for weights that are not precisions."""

    samples: Matrix  # the user's rows of A
    #: Returns vᵀJv for each v, given the rows Av.
    squares: Callable[[Array], Array]


class SplitRoot(NamedTuple):
    """A square root of H⁻¹ in the variables of `rebasing`, kept in two parts.

    Adding the parts for the strong and the weak columns in advance would lose digits.
    """

    means: Array
    units: Array
    strong: Array
    weak: Array
    vectors: Array  # the combinations that replace the weak columns
    offsets: Array  # the means of those combinations, which round-off leaves

    def scaled(self, rows: Matrix) -> Matrix:
        """Return the user's rows, centred and scaled like those of the design."""
        ones = np.ones(rows.shape[0])
        return Scaled(Centred(rows, ones, self.means), ones, self.units)

    def variances(self, rows: Matrix) -> Array:
        """Return vᵀH⁻¹v for each of the user's rows."""
        V, found = self.scaled(rows), np.zeros(rows.shape[0])
        images = precise_images(V, self.vectors) - self.offsets
        for part in slices(len(self.strong), TILE_ENTRIES // len(found)):
            W = V.apply(np.ascontiguousarray(self.strong[part]))
            found += np.sum((W + self.weak[part] @ images) ** 2, axis=0)
        return found


class Posterior:
    """N(x*, H⁻¹), the distribution of the coefficients for noise of unit variance.

    Each quantity comes from an exact factor if that is cheaper, and otherwise from
    iterative solves. Rows v, and results, are in the user's units.

    `samples` are the user's rows of A. With an intercept, they are needed to rebase
    large columns that cancel. `inverse` is the sparse factorization for `leverages`,
    which the caller plans once for all of its ν.
    """

    def __init__(
        self,
        solver: Solver,
        nu: float,
        rng: np.random.Generator | None = None,
        samples: Matrix | None = None,
        inverse: SelectedInverse | None = None,
    ) -> None:
        self._samples, self._inverse = samples, inverse
        self._solver, self._nu, self.design = solver, nu, solver.design
        self._scaled, self._penalty = solver.scaled, solver.design.penalty(nu)
        self._rng = rng or solver.options.settings.rng
        self._product = GramHessian.of(self._scaled, self._penalty).product

    @cached_property
    def _work(self) -> Workspace:
        settings = self._solver.options.settings
        settings = replace(settings, may_round=False, is_for_one_solve=False)
        return Workspace(GramHessian.of(self._scaled, self._penalty), settings)

    # Variances and leverages, which are forms vᵀH⁻¹v

    def variances(
        self,
        rows: Matrix,
        rtol: float = EXACT_RTOL,
        *,
        every: int = 1,
        may_be_singular: bool = False,
    ) -> Array:
        """Return vᵀH⁻¹v, plus the variance of any intercept, for the rows v.

        Only rows 0, `every`, 2·`every` and so on are evaluated. A singular H raises an
        error unless it `may_be_singular`, and then the rows must lie in its range.
        """
        picked = np.arange(0, rows.shape[0], every)
        if self._suits_factor(len(picked)) and (split := self._split_root):
            return split.variances(rows)[picked] + self.design.variance_of_mean
        must_invert = not (may_be_singular and self._is_singular)
        forms = self._forms(self.design.new_rows(rows), picked, rtol, must_invert)
        return forms + self.design.variance_of_mean

    def coefficient_variances(self, sandwich: Sandwich | None = None) -> Array:
        """Return the diagonal of H⁻¹, or of the `sandwich` covariance if one is given.

        Any intercept comes first. A coefficient that a singular H leaves undetermined
        has infinite variance.
        """
        design, (null, sizes) = self.design, self._null_vectors
        rows = design.coefficient_rows()
        is_known = abs(rows @ null.T).max(axis=1) <= _NULL_SHARE * (abs(rows) @ sizes)
        found, picked = np.full(len(is_known), np.inf), np.flatnonzero(is_known)
        intercept = design.variance_of_mean * (picked == 0)
        forms = partial(
            self._forms, as_matrix(rows), picked, EXACT_RTOL, must_invert=is_known.all()
        )
        if sandwich is None:
            found[picked] = forms() + intercept
            return found
        samples = design.new_rows(sandwich.samples)

        def spread(part: slice, U: Array) -> Array:
            influences = samples.apply(U) + intercept[part, None]
            return sandwich.squares(influences) + self._penalty.squares(U)

        found[picked] = forms(of_solutions=spread)
        return found

    def leverages(self) -> Array:
        """Return the leverages h of the design's own rows, from the sparse `inverse`.

        They exclude the part that is due to an intercept. An entry is NaN if round-off
        hides it. The caller then needs 1 - h, and takes it from `smoother.near_one`.
        """
        assert self._inverse is not None
        return self._inverse.forms(self._scaled.matrix, self._penalty, EXACT_RTOL)

    # Estimates of the same forms, from random samples

    def sampled_variances(self, rows: Matrix, samples: int) -> Array:
        """Estimate `variances` without bias, to a relative error of √(2/samples)."""
        V, total = self.design.new_rows(rows), np.zeros(rows.shape[0])
        for _, U in self._draws(samples, _SAMPLE_RTOL, must_invert=True):
            total += np.sum(V.apply(U) ** 2, axis=0)
        return total / samples + self.design.variance_of_mean

    def sampled_leverages(self, samples: int, rtol: float) -> Array:
        """Return two rows, which estimate `samples` times h and times 1 - h.

        They are the summed squares of the fitted values and of the residuals, for
        standard normal targets. The leverages h include the part due to an intercept.
        """
        sums = np.zeros((2, self.design.shape[0]))
        intercept = self.design.intercept_direction
        for G, U in self._draws(samples, rtol, must_invert=False):
            fitted = self._scaled.matrix.apply(U)
            if intercept is not None:
                fitted = fitted + np.outer(G @ intercept, intercept)
            sums[0] += np.sum(fitted**2, axis=0)
            sums[1] += np.sum((G - fitted) ** 2, axis=0)
        return sums

    def _draws(
        self, count: int, rtol: float, *, must_invert: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield batches of g and u = H⁻¹Āᵀ[g; g'], for standard normal g and g'.

        The covariance of u is H⁻¹. There are `count` draws in all.
        """
        (n, d), nus = self.design.shape, np.array([self._nu])
        sampler = Sampler(self._solver, rtol, must_invert=must_invert)
        for part in slices(count, max(_LEAST_BATCH, tuning.BATCH_ENTRIES // (n + d))):
            size = part.stop - part.start
            G = self._rng.standard_normal((size, n))
            linear_terms = self._penalty.random_linear_terms(self._rng, size, d)
            yield G, sampler.solutions(G, nus, linear_terms)[0]

    # Dense roots of H⁻¹

    @property
    def _root_fits(self) -> bool:
        """Whether a d by d root is no larger than a dense A, or is small anyway."""
        n, d = self.design.shape
        return d <= n or 8.0 * d * d <= tuning.MEMORY_FLOOR

    @cached_property
    def _rebased(self) -> tuple[Rebased, Factorization] | None:
        """New variables and their factor, if round-off in large columns hides ν."""
        if self._root_fits and (found := Rebased.if_needed(self.design, self._penalty)):
            scaled, penalty = found.design.scaled, found.design.penalty(self._nu)
            with suppress(np.linalg.LinAlgError):  # H is singular in any variables
                return found, accurate_factor(scaled, penalty)
        return None

    @cached_property
    def _split_root(self) -> SplitRoot | None:
        """The root of H⁻¹ in two parts, if a single array would lose its digits."""
        design, d = self.design, self.design.shape[1]
        if (design.means is not None and not self._samples) or not self._rebased:
            return None
        rebased, factor = self._rebased
        W, vectors = factor.root(np.eye(d)), rebased.vectors
        units = design.to_user(np.ones(d) if design.mask is None else design.mask)
        means = np.zeros(d) if design.means is None else design.means
        split = SplitRoot(
            means=means,
            units=units,
            strong=rebased.without_weak(W),
            weak=W[:, rebased.weak],
            vectors=vectors,
            offsets=np.zeros((len(vectors), 1)),
        )
        if self._samples and design.means is not None:
            shares = design.root_weights**2 * design.variance_of_mean
            offsets = precise_images(split.scaled(self._samples), vectors) @ shares
            return split._replace(offsets=offsets[:, None])
        return split

    def covariance_root(self) -> Array | SplitRoot | None:
        """Return rows W with WᵀW = H⁻¹, or H⁺, if a dense factor is affordable."""
        if not (self._root_fits and self._suits_factor(d := self.design.shape[1])):
            return None
        if self._split_root:
            return self._split_root
        return self.design.to_user(self._factor(must_invert=False).root(np.eye(d)))

    # The null space

    @property
    def nullity(self) -> int:
        """The dimension of the null space of H, as far as a factor has revealed it."""
        return self._solver.nullity if self._is_singular else 0

    @property
    def _is_singular(self) -> bool:
        null, sizes = self._null_vectors
        return bool(np.any(np.abs(null) > _NULL_SHARE * sizes))

    @cached_property
    def _null_vectors(self) -> tuple[Array, Array]:
        """Projections of random vectors on the null space of H, and their scales.

        The scales are the typical sizes of the entries before the projection.
        """
        diagonal = self._scaled.squared_norms + self._penalty.diagonal()[0]
        sizes = np.where(diagonal > 0, diagonal, 1) ** -0.5
        if self._penalty.floor:
            return np.zeros((1, len(sizes))), sizes
        Z = fixed_probes(len(sizes)) * sizes
        sampler = Sampler(self._solver, _NULL_RTOL)
        return Z - sampler.inverse_times(self._product(Z), self._nu), sizes

    # Choosing a route to vᵀH⁻¹v

    def _forms(
        self,
        rows: Matrix,
        picked: Array,
        rtol: float,
        must_invert: bool,
        of_solutions: Callable[[slice, Array], Array] | None = None,
    ) -> Array:
        """Return vᵀH⁻¹v for the `picked` rows v, which are in the design's variables.

        Sparse rows are read off a sparse factor where that is cheap and accurate. The
        rest take solves. If `of_solutions` is given, it is passed a slice of `picked`
        and the rows H⁻¹v, and its values are returned in place of the forms.
        """
        found = np.full(len(picked), np.nan)
        if rows.is_sparse and rows.is_readable and not of_solutions:
            solving, factoring = self._prices(len(picked))
            if inverse := SelectedInverse.within(self._work, min(solving, factoring)):
                found = inverse.forms(rows, self._penalty, rtol)[picked]
        if (is_left := np.isnan(found)).any():
            found[is_left] = self._forms_by_solves(
                rows, picked[is_left], rtol, must_invert, of_solutions
            )
        return found

    def _forms_by_solves(
        self,
        rows: Matrix,
        picked: Array,
        rtol: float,
        must_invert: bool,
        of_solutions: Callable[[slice, Array], Array] | None,
    ) -> Array:
        """Do the work of `_forms` with a dense factor, or else by iteration."""
        (n, d), found = self.design.shape, np.empty(len(picked))
        factor = self._factor(must_invert) if self._suits_factor(len(picked)) else None
        sampler = Sampler(self._solver, rtol, must_invert=must_invert)
        needs_only_root = factor and not of_solutions
        longest = d if needs_only_root else max(n, d)
        for part in slices(len(picked), TILE_ENTRIES // longest):
            V = rows.rows(picked[part])
            if factor and needs_only_root:
                W = factor.root_adjoint(V)
                found[part] = row_dots(W, W)
                continue
            U = factor.solve(V) if factor else sampler.inverse_times(V, self._nu)
            U = np.ascontiguousarray(U)
            found[part] = of_solutions(part, U) if of_solutions else row_dots(V, U)
        return found

    def _prices(self, count: int) -> tuple[float, float]:
        """Return the cost of `count` forms by iteration, and by a dense factor."""
        (n, d), count = self.design.shape, max(count, 1)
        costs = CostModel(self._work, count, min(count, 64))
        size = 32.0 * d * min(n, d) + self._scaled.matrix.bytes_to_read
        fits = self._work.settings.budget.fits(size)
        return (
            tuning.SPARSE_FOLD_STEPS * costs.exact_step,
            Exact.price(costs).total if fits else math.inf,
        )

    def _suits_factor(self, count: int) -> bool:
        """Say whether a dense factor of H fits in memory, and beats `count` solves."""
        solving, factoring = self._prices(count)
        return factoring < max(tuning.SMALL_COST, solving)

    def _factor(self, must_invert: bool) -> Factorization:
        if must_invert:
            return accurate_factor(self._scaled, self._penalty)
        return Exact.of_root(self._scaled, self._penalty).factorization

    # The determinant

    def log_determinant(self, atol: float) -> tuple[float, float]:
        """Return log det H, and its standard error, which is at most `atol`."""
        (n, d), parts = self.design.shape, self._scaled.matrix.parts
        if n < d and not self._penalty.nu:
            return -math.inf, 0.0
        with np.errstate(all="ignore"):
            exact = self._by_dual() or self._by_rebasing()
            value, error = exact or self._by_trace(atol * parts)
        return float(value + self.design.log_scale(d)) / parts, float(error) / parts

    def _by_dual(self) -> tuple[float, float] | None:
        """Return log det H for a wide F, if the dual Hessian is cheap to factor.

        H has the n eigenvalues of the dual Hessian, and d - n more that equal ν².
        """
        work, (n, d) = self._work, self.design.shape
        if not (n < d and self._penalty.floor and work.hessian.allows_gram):
            return None
        dual = Workspace(GramHessian.of(self._scaled.T, self._penalty), work.settings)
        if dual.allows_exact and Exact.price(CostModel(dual)).setup < tuning.SMALL_COST:
            rest = (d - n) * math.log(self._penalty.alpha)
            return Exact.within(dual).factorization.log_determinant() + rest, 0.0
        return None

    def _by_rebasing(self) -> tuple[float, float] | None:
        """Return log det H from the rebased factor, if rebasing is needed and cheap."""
        if self._suits_factor(BLOCK) and self._rebased:
            return self._rebased[1].log_determinant(), 0.0
        return None

    def _by_trace(self, atol: float) -> tuple[float, float]:
        """Return log det H as log det H_S plus a sampled trace, and its standard error.

        H_S is an exact factor if that is cheaper than enough samples. The trace then
        corrects only for a shift or for round-off, and hardly varies.
        """
        work, costs = self._work, CostModel(self._work, BLOCK, BLOCK)
        dense_cost = Exact.price(costs).setup if work.allows_exact else math.inf
        trace, sampling = None, tuning.SMALL_COST / 10
        exact = self._exact(dense_cost, sampling)
        if exact is None:
            if (trace := self._trace(self._stand_in(), atol)) is None:
                return -math.inf, 0.0
            if atol < math.inf:
                sampling = trace.needed(atol) / BLOCK * trace.steps * costs.exact_step
                limit = max(tuning.EXACT_PREMIUM * sampling, tuning.SMALL_COST)
                exact = self._exact(dense_cost, limit)
        if exact and (trace := self._trace(exact, atol)) is None:
            return -math.inf, 0.0
        assert trace is not None
        if exact and trace.error < _CONSTANT_TRACE:
            return trace.log_determinant(math.inf)[0], 0.0
        return trace.log_determinant(atol)

    def _trace(self, stand_in: Preconditioner, atol: float) -> SampledTrace | None:
        """Draw the first samples of the trace. Return None if H_S is singular."""
        if stand_in.is_singular:
            return None
        d = self.design.shape[1]
        trace = SampledTrace(self._product, stand_in.factorization, d, self._rng)
        trace.draw(atol)
        return trace

    def _exact(self, dense_cost: float, limit: float) -> Preconditioner | None:
        """Return the cheaper exact factor, sparse or dense, if it is within `limit`.

        `limit` is a cost, and `dense_cost` is the cost of the dense factor.
        """
        # Where ν does not bound H from below, only a probe can show it invertible.
        need = Need(CostModel(self._work), must_certify=not self._penalty.floor)
        if sparse := self._chooser.stronger(need, Allowance(min(dense_cost, limit))):
            return sparse
        return (
            Exact.of_root(self._scaled, self._penalty) if dense_cost <= limit else None
        )

    @cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self._work, [SparseCholesky])

    def _stand_in(self) -> Preconditioner:
        """Return the preconditioner that the solver upgrades to on a random problem."""
        solver, (n, d) = self._solver, self.design.shape
        if solver.has_foreign:  # the user's M has no known determinant
            solver = Solver(self.design, replace(solver.options, M=None))
        linear_terms = self._scaled.matrix.apply_adjoint(
            self._rng.standard_normal((1, n))
        )
        linear_terms += self._penalty.random_linear_terms(self._rng, 1, d)
        problem = Problem(
            self.design.unitless, np.zeros((n, 1)), np.dtype(float), None, linear_terms
        )
        nus = self._penalty.nus
        found = solver.solve(
            problem, np.zeros(1, int), nus, id, rtol=1e-6
        ).preconditioner
        # Multigrid has no determinant, and incomplete Cholesky may suit only one solve.
        return (
            self._triangular() if isinstance(found, NodalFactor) else found.in_double()
        )

    def _triangular(self) -> Preconditioner:
        """Return the sparse triangular factor that suits many samples of the trace.

        H must be known to be invertible.
        """
        work = self._work
        kinds = SparseCholesky, ApproximateCholesky, IncompleteCholesky
        need = Need(CostModel(work, BLOCK**2, BLOCK), must_certify=False)
        return Chooser(work, kinds).stronger(need) or Diagonal.of(work.hessian)
