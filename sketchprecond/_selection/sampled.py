"""Smoothers from solves with random right-hand sides, the same ones for every ν."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._kernels.threads import slices
from .._matrices.products import row_dots
from .._planning import Ladder
from .._preconditioners import Root
from .._preconditioners.dimension import sketched_dimension
from .._solvers.options import Options
from .._solvers.outcome import Solved
from .._solvers.solve import solve_columns
from .._systems import Problem, Roughness
from .._types import Array
from .base import Smoother
from .exact import is_wide

# The standard deviations that are allowed in d_e and in n - d_e, relative to each.
_DIMENSION_DEVIATION, _FREEDOM_DEVIATION = 0.015, 0.003
# Samples for the trace, beyond which a sketch of so many rows gives d_e instead.
_MIN_SAMPLES, _MAX_SAMPLES, _SKETCH_ROWS = 2, 64, 2048
# These give the leave-one-out score to about 1% while d_e is at most this share of n.
# Beyond that they are repeated, up to a limit.
_LEVERAGE_SAMPLES, _MODERATE_SHARE, _MAX_REPEATS = 32, 0.16, 16
# Tolerances for random solves, whose errors enter squared, and for residuals.
_PROBE_RTOL, _RESIDUAL_RTOL = 3e-3, 1e-6


def sampling_cost(problem: Problem, levels: int, with_leverages: bool) -> float:
    """Return the cost of estimates at so many ν."""
    matrix, targets = problem.scaled.matrix, len(problem.targets)
    steps = tuning.SAMPLING_STEPS if matrix.is_dense else tuning.SPARSE_FOLD_STEPS
    # Residuals and traces share their steps among the ν. Leverages do not.
    step = matrix.costs.step((targets + _MIN_SAMPLES) * min(levels, 4))
    if with_leverages:  # in a wide problem, d_e may well come near n
        samples = _LEVERAGE_SAMPLES * (_MAX_REPEATS if is_wide(problem) else 1)
        step += levels * matrix.costs.step(samples)
    return steps * step


def plain_sketch(problem: Problem, options: Options, nus: Array, rows: int) -> Root:
    """Return a sketch of A itself in float64, with at most so many rows."""
    settings = replace(options.sketch, may_round=False, may_copy=False)
    ladder = Ladder(problem.scaled, problem.penalty(nus), settings)
    return ladder.root(max(min(rows, ladder.max_size), 1))


def solved_rows(
    problem: Problem,
    options: Options,
    B: Array,
    nus: Array,
    forces: Array | None = None,
) -> Array:
    """Return the results of `solve_samples`, by ν and row."""
    X = np.empty((len(nus), len(B), problem.shape[1]))

    def store(levels: Array, rows: Array, solutions: Array) -> None:
        X[levels, rows] = solutions

    solve_samples(problem, options, B, nus, store, forces)
    return X


def solve_samples(
    problem: Problem,
    options: Options,
    B: Array,
    nus: Array,
    use: Callable[[Array, Array, Array], object],
    forces: Array | None = None,
) -> None:
    """Solve for the weighted rows of B at each ν, in the solver's own variables.

    `use` takes the indices of some ν and rows, and their solutions.
    """
    roughness = Roughness(general=problem.roughness.general)
    plain = Problem(
        problem.scaled, B.T, None, np.dtype(float), roughness, forces=forces
    )
    rows, levels = np.divmod(np.arange(len(B) * len(nus)), len(nus))

    def deliver(solved: Solved) -> None:
        use(
            levels[solved.indices],
            rows[solved.indices],
            np.ldexp(solved.x, problem.scaled.exponent),
        )

    options = replace(options, dual=options.dual and forces is None)
    solve_columns(plain, options, rows, nus[levels], deliver).warn(depth=4)


def covariance_samples(
    problem: Problem, options: Options, nu: float, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield batches of g and u = H⁻¹Āᵀ[g; g'] for standard normal g and g'.

    The covariance of u is H⁻¹, in the solver's variables.
    """
    (n, d), nus = problem.shape, np.array([nu])
    for part in slices(count, max(_LEVERAGE_SAMPLES, tuning.BATCH_ENTRIES // (n + d))):
        k = part.stop - part.start
        G = rng.standard_normal((k, n))
        forces = problem.penalty(nus).random_forces(rng, k, d)
        yield G, solved_rows(problem, options, G, nus, forces)[0]


class SampledSmoother(Smoother):
    """Takes residuals from the solver, and leverages and their sum from samples."""

    is_exact = False

    def __init__(
        self, problem: Problem, options: Options, intercept: Array | None
    ) -> None:
        super().__init__(problem, intercept)
        self._options, self._seed = options, options.sketch.rng.integers(1 << 63)
        self._probing = replace(options, rtol=_PROBE_RTOL)
        weights = problem.weights
        self._counts = (
            np.ones(problem.shape[0], bool) if weights is None else weights > 0
        )

    def _scaled_solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        d = self.problem.shape[1]
        options = replace(
            self._options, rtol=max(_RESIDUAL_RTOL, self._options.rtol**1.5)
        )
        for part in slices(len(nus), tuning.BATCH_ENTRIES // (len(B) * d)):
            yield from solved_rows(self.problem, options, B, nus[part])

    def solutions(self, B: Array, nus: Array) -> Iterator[Array]:
        return map(self._to_user, self._scaled_solutions(B, nus))

    def residuals(self, B: Array, nus: Array) -> Iterator[Array]:
        return (B - self._matrix.apply(X) for X in self._scaled_solutions(B, nus))

    def dimensions(self, nus: Array) -> Array:
        """Average gᵀA H⁻¹Aᵀg over signs g. Its variance is below 2min(d_e, n-d_e)."""
        rng, n = np.random.default_rng(self._seed), self._counts.sum()
        sums, samples, estimates = np.zeros((3, len(nus)))
        may_sketch = self.problem.penalty(nus).has_entries and n > 2 * _SKETCH_ROWS
        limit = _MAX_SAMPLES if may_sketch else 16 * _MAX_SAMPLES
        needed = np.full(len(nus), float(_MIN_SAMPLES))
        while len(wanting := np.flatnonzero((samples < needed) & (needed <= limit))):
            count = int(max(min(samples[wanting].max(), _MAX_SAMPLES), _MIN_SAMPLES))
            sums[wanting] += self._traces(
                rng.choice([-1.0, 1.0], (count, len(self._counts))) * self._counts,
                nus[wanting],
            )
            samples[wanting] += count
            estimates = (sums / samples).clip(1e-300, n * (1 - 1e-12))
            variances = 2 * np.minimum(estimates, n - estimates)
            allowed = np.minimum(
                _DIMENSION_DEVIATION * estimates, _FREEDOM_DEVIATION * (n - estimates)
            )
            with np.errstate(divide="ignore", over="ignore"):
                needed = variances / allowed**2
            is_sketchable = may_sketch & (estimates < _SKETCH_ROWS / 4)
            needed = np.where(is_sketchable, needed, np.minimum(needed, limit))
        if (is_small := needed > limit).any():
            estimates[is_small] = self._sketched_dimensions(nus[is_small])
        return estimates

    def _traces(self, G: Array, nus: Array) -> Array:
        sums, images = np.zeros(len(nus)), self._matrix.apply_adjoint(G)

        def add(levels: Array, rows: Array, X: Array) -> None:
            np.add.at(sums, levels, row_dots(images[rows], X))

        solve_samples(self.problem, self._probing, G, nus, add)
        return sums

    def _sketched_dimensions(self, nus: Array) -> list[float]:
        penalty = self.problem.penalty(nus)
        sketch = plain_sketch(self.problem, self._options, nus, _SKETCH_ROWS)
        eigenvalues = sketch.eigenvalues(penalty[[np.argmin(nus)]])
        return [
            sketched_dimension(eigenvalues, len(sketch.array), alpha)
            for alpha in penalty.alphas
        ]

    def complements(self, nus: Array) -> Array:
        return np.array([self._complements(nu) for nu in nus.tolist()])

    def _complements(self, nu: float) -> Array:
        """Compare the mean squares of aᵀu and g - aᵀu, which are h and 1 - h."""
        rng, u = np.random.default_rng(self._seed), self._intercept
        inside, outside = np.zeros((2, len(u)))
        s, needed = 0, _LEVERAGE_SAMPLES
        while s < needed:
            for G, U in covariance_samples(
                self.problem, self._probing, nu, needed - s, rng
            ):
                fitted = self._matrix.apply(U) + np.outer(G @ u, u)
                inside += np.sum(fitted**2, axis=0)
                outside += np.sum((G - fitted) ** 2, axis=0)
            s = needed
            share = np.mean((inside / (inside + outside))[self._counts])
            repeats = math.ceil((share / _MODERATE_SHARE) ** 2)
            needed = _LEVERAGE_SAMPLES * min(repeats, _MAX_REPEATS)
        # The odds are a ratio of two χ², so these factors make 1 / (1 - h)² unbiased.
        odds = inside / outside * (s - 2) / s
        return (1 + 2 * odds + odds**2 * s * (s - 4) / ((s + 2) * (s - 2))) ** -0.5
