"""log det H: from an exact factor, or from any H_S and Lanczos quadrature.

With PPᵀ = H_S⁻¹, log det H = log det H_S + tr log(PᵀHP). The trace is sampled, and the
better the preconditioner, the smaller its variance (Wenger and others, 2022).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .. import _tuning as tuning
from .._matrices.products import fit, row_dots
from .._planning import CostModel, Ladder
from .._planning.candidates import Need, SparseCandidate
from .._preconditioners import ArrayForm, Preconditioner, exact_hessian
from .._preconditioners.factorizations import Factorization
from .._types import Array
from .solver import Solver

Product = Callable[[Array], Array]

# The spread of so many samples is believed, and the first so many say what all cost.
_LEAST_SAMPLES, _BLOCK = 24, 8
# The quadrature's error is about the squared residual of CG, which is to be this share
# of the standard error.
_BIAS = 1e-3
_MAX_STEPS = 20_000


class SampledTrace:
    """Samples of tr log(PᵀHP), from CG's own coefficients on random signs."""

    def __init__(
        self,
        product: Product,
        stand_in: Factorization,
        d: int,
        rng: np.random.Generator,
    ) -> None:
        self._product, self._stand_in, self._d, self._rng = product, stand_in, d, rng
        self._samples, self.steps = np.empty(0), 0

    @property
    def error(self) -> float:
        """The standard error of their mean."""
        return float(self._samples.std(ddof=1)) / len(self._samples) ** 0.5

    def needed(self, atol: float) -> int:
        """Return how many more samples that standard error should take."""
        if atol == math.inf:
            return 0
        taken = len(self._samples)
        wanted = 1.2 * taken * (self.error / atol) ** 2 if self.error > atol else 0
        return max(math.ceil(max(wanted, _LEAST_SAMPLES)) - taken, 0)

    def draw(self, atol: float, count: int = _BLOCK) -> None:
        """Add so many samples."""
        R = self._rng.choice([-1.0, 1.0], (count, self._d))
        search, squares = R.copy(), row_dots(R, R)
        lengths, momenta = list[Array](), list[Array]()
        enough = min(_BIAS * min(atol, 10), 1e-6 * self._d)
        while (is_open := squares > enough).any():
            if len(lengths) == _MAX_STEPS:
                raise np.linalg.LinAlgError(
                    "H is too nearly singular for its determinant."
                )
            root = np.ascontiguousarray(self._stand_in.root(search))
            image = np.ascontiguousarray(
                self._stand_in.root_adjoint(self._product(root))
            )
            length = np.where(is_open, squares / row_dots(search, image), 0)
            R -= length[:, None] * image
            squares, before = row_dots(R, R), squares
            momentum = np.where(is_open, squares / before, 0)
            search = R + momentum[:, None] * search
            lengths.append(length)
            momenta.append(momentum)
        found = map(_quadrature, np.transpose(lengths), np.transpose(momenta))
        self._samples = np.append(self._samples, self._d * np.array(list(found)))
        self.steps = len(lengths)

    def log_determinant(self, atol: float) -> tuple[float, float]:
        """Draw on until the standard error is at most `atol`; return both."""
        while count := self.needed(atol):
            self.draw(atol, min(count, max(_BLOCK, min(64, (1 << 20) // self._d))))
        return self._stand_in.log_determinant() + float(
            self._samples.mean()
        ), self.error


def _quadrature(lengths: Array, momenta: Array) -> float:
    """Return e₁ᵀlog(T)e₁, for the Lanczos matrix T of a run of CG."""
    lengths = lengths[lengths > 0]
    ratios = momenta[: len(lengths) - 1] / lengths[:-1]
    diagonal = 1 / lengths + np.append(0, ratios)
    nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios / lengths[:-1]))
    return float(vectors[0] ** 2 @ np.log(nodes.clip(np.finfo(float).tiny)))


def log_determinant(
    solver: Solver, nu: float, atol: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return log det H in the user's units, and its standard error."""
    scaled, regulariser, (n, d) = (
        solver.scaled,
        solver.regulariser,
        solver.scaled.matrix.shape,
    )
    penalty = regulariser.penalty(np.array([nu]), scaled.exponent)
    settings = replace(solver.options.sketch, may_round=False, is_for_one_solve=False)
    ladder = Ladder(scaled, penalty, settings)
    if n < d and not penalty.nu:
        return -math.inf, 0.0
    with np.errstate(all="ignore"):
        value, error = _of_scaled(solver, nu, ladder, atol * scaled.matrix.parts, rng)
    value += 2 * d * scaled.exponent * math.log(2)
    if regulariser.units is not None:
        value -= 2 * float(np.log(regulariser.units).sum())
    return value / scaled.matrix.parts, error / scaled.matrix.parts


def _of_scaled(
    solver: Solver, nu: float, ladder: Ladder, atol: float, rng: np.random.Generator
) -> tuple[float, float]:
    costs, penalty, (n, d) = (
        CostModel(ladder, _BLOCK, _BLOCK),
        ladder.penalty,
        ladder.matrix.shape,
    )
    dense = costs.exact_plan().setup if ladder.allows_exact else math.inf
    if n < d and penalty.floor and ladder.is_benign:  # H has the spectrum of the dual's
        dual = Ladder(ladder.scaled.T, penalty, ladder.settings)
        if dual.allows_exact and CostModel(dual).exact_plan().setup < tuning.SMALL_COST:
            rest = (d - n) * math.log(penalty.alpha)
            return dual.exact().factorization.log_determinant() + rest, 0.0

    def product(V: Array) -> Array:
        return penalty.add_product(
            V, np.ascontiguousarray(fit(ladder.matrix, V).gradient)
        )

    def by(rung: Preconditioner) -> SampledTrace | None:
        if rung.is_singular:
            return None
        trace = SampledTrace(product, rung.factorization, d, rng)
        trace.draw(atol)
        return trace

    trace, sampling = None, tuning.SMALL_COST / 10
    if dense > sampling:
        if (trace := by(_stand_in(solver, nu, ladder, rng))) is None:
            return -math.inf, 0.0
        sampling = trace.needed(atol) / _BLOCK * trace.steps * costs.exact_step
        if atol < math.inf:
            sampling = max(tuning.EXACT_PREMIUM * sampling, tuning.SMALL_COST)
    rung = _sparse_factor(ladder, min(dense, sampling))
    if rung is None and dense <= sampling:
        rung = exact_hessian(ladder.scaled, penalty)
    if rung and (trace := by(rung)) is None:
        return -math.inf, 0.0
    assert trace is not None
    # What a shift, or rounding, leaves of an exact factor's trace is all but constant.
    is_exact = rung is not None and trace.error < 1e-4
    value, error = trace.log_determinant(math.inf if is_exact else atol)
    return value, 0.0 if is_exact else error


def _stand_in(
    solver: Solver, nu: float, ladder: Ladder, rng: np.random.Generator
) -> Preconditioner:
    """Return the preconditioner that the solver climbs to on a random problem."""
    (n, d), own = ladder.matrix.shape, solver
    if solver.options.M is not None:  # it has no determinant
        own = Solver(
            solver.checked,
            solver.weights,
            solver.regulariser,
            replace(solver.options, M=None),
        )
    B = rng.standard_normal((1, n))
    forces = ladder.matrix.apply_adjoint(B) + ladder.penalty.random_forces(rng, 1, d)
    problem = own.problem(
        np.zeros((n, 1)), float, None, solver.regulariser.over_units(forces)
    )
    outcome = own.solve(problem, np.zeros(1, int), np.array([nu]), id, rtol=1e-6)
    rung = outcome.preconditioner
    is_single = isinstance(rung, ArrayForm) and rung.dtype != np.float64
    return rung.surely_factored(ladder.penalty) if is_single else rung  # type: ignore[attr-defined]


def _sparse_factor(ladder: Ladder, limit: float) -> Preconditioner | None:
    """Return the exact sparse factor, if it costs less than `limit`."""
    candidate = SparseCandidate(ladder, CostModel(ladder), Need(0))
    if not ((guess := candidate.cost()) and guess.total < limit):
        return None
    candidate = replace(candidate, finding=candidate.survey(guess))
    plans = [
        p for p in candidate.plans() if p.details == "cholesky" and p.total < limit
    ]
    return ladder.sparse("cholesky", candidate.finding) if plans else None  # type: ignore[arg-type]
