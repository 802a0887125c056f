"""Newton's method in log ν, with the average information of Gilmour and others."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg import svd

from ... import _tuning as tuning
from ..._matrices import Normalised
from ..._sketches import SparseSignSketch
from ..._solvers.monitor import monitored
from ..._solvers.options import Options
from ..._types import Array
from .base import Likelihood, State
from .exact import ExactLikelihood, ProjectedLikelihood
from .groups import FREE, Groups
from .sampled import SampledLikelihood

Result = TypeVar("Result")

#: A group with a smaller dimension, which would shrink further, explains nothing.
NO_DIMENSION = 1e-5
# A step changes log ν² by at most this much, and the search by at most that.
_MAX_STEP, _MAX_FALL = 4.0, 62.0
_MAX_ITERATIONS = 100
# The search ends at steps below these: with exact traces, and with sampled ones.
_EXACT_STEP, _SAMPLED_STEP = 5e-5, 2e-2


def with_likelihood(
    use: Callable[[Likelihood], tuple[Result, Array]],
    scaled: Normalised,
    B: Array,
    groups: Groups,
    count: float,
    options: Options,
) -> Result:
    """Use the cheapest form that holds at the least ν which `use` says it needed."""
    for likelihood in _forms(scaled, B, groups, count, options):
        if likelihood.freedom <= 0:
            raise ValueError(
                f"The noise cannot be estimated from {B.shape[1]} sample(s): those "
                "that count must be more than the unpenalised coefficients."
            )
        result, nus = use(likelihood)
        if likelihood.holds_at(nus):
            break
    return result


def _forms(
    scaled: Normalised, B: Array, groups: Groups, count: float, options: Options
) -> Iterator[Likelihood]:
    matrix, (n, d), facts = (
        scaled.matrix,
        scaled.matrix.shape,
        (scaled, B, groups, count),
    )
    costs, free = matrix.costs, options.sketch.budget.free
    sampling = max(
        tuning.SMALL_COST,
        tuning.EVIDENCE_SOLVES
        * costs.step(8)
        * (tuning.SAMPLING_STEPS if matrix.is_dense else tuning.FOLD_STEPS),
    )

    def is_affordable(forming: float, size: int, more: float = 0) -> bool:
        cost = forming + tuning.EVIDENCE_FACTORS * tuning.CHOLESKY * size**3
        return cost < sampling and 8.0 * (5 * size**2 + more) < 0.75 * free

    is_identity = groups.scales is not None and bool(np.all(groups.scales == 1))
    cut = int(
        np.minimum(groups.totals(np.ones(d)), n).sum() + np.sum(groups.labels == FREE)
    )
    if is_identity and d > max(2 * cut, 1000):
        forming = groups.count * (matrix.T.costs.gram + tuning.EIGENVECTORS * n**3)
        if is_affordable(forming, cut, (not matrix.has_entries) * n * d):
            yield ProjectedLikelihood(*facts, None)
    is_large = (
        costs.gram + tuning.EVIDENCE_FACTORS * tuning.CHOLESKY * d**3
        > tuning.SMALL_COST
    )
    if (
        is_identity
        and is_large
        and matrix.is_dense
        and (bases := _bases(scaled, groups, options))
    ):
        yield ProjectedLikelihood(*facts, bases)
    if None not in groups.spectra and is_affordable(
        costs.gram, d, (not matrix.has_entries) * n * d
    ):
        yield ExactLikelihood(*facts)
    yield SampledLikelihood(*facts, options)


def _bases(scaled: Normalised, groups: Groups, options: Options) -> list[Array] | None:
    """Return a basis of each group's rows, if a sketch shows a low numerical rank."""
    n, d = scaled.matrix.shape
    m, bases = max(min(tuning.PROJECTION_ROWS, min(n, d) // 4), 1), []
    SA = SparseSignSketch(m, n, rng=options.sketch.rng)._sketch(
        scaled.matrix, np.dtype(float)
    )
    for k in range(groups.count):
        _, values, rows = svd(SA[:, groups.labels == k], False, check_finite=False)
        if (rank := max(int(np.sum(values > 1e-7 * values[0])), 1)) > 0.75 * m:
            return None
        bases.append(np.zeros((rank, d)))
        bases[-1][:, groups.labels == k] = rows[:rank]
    return bases


def _newton_step(state: State, freedom: float, is_moving: Array) -> Array:
    """Aim at log(q / σ²γ) = 0, which is nearly linear far from the maximum."""
    q, dimensions = state.penalties / state.variances[:, None], state.dimensions
    information = np.diag(q.sum(axis=0)) - q.T @ q / freedom
    information -= np.einsum("tkl,t->kl", state.couplings, 1 / state.variances)
    fitted = np.maximum(q.sum(axis=0), 1e-300)
    ratios = np.log(fitted / (len(q) * dimensions.clip(1e-300)))
    # Over those penalties the eigenvalues are between 0 and 1. With all at 1, the step
    # would be MacKay's.
    roots, step = np.sqrt(fitted[is_moving]), np.zeros(len(fitted))
    block = information[np.ix_(is_moving, is_moving)] / roots / roots[:, None]
    values, vectors = np.linalg.eigh((block + block.T) / 2)
    inverse = vectors / values.clip(1e-4, 1) @ vectors.T
    step[is_moving] = -(inverse @ (roots * ratios[is_moving])) / roots
    return step


def maximise(
    likelihood: Likelihood, start: Array, progress: bool
) -> tuple[State, Array, bool]:
    """Return the best fit, the groups that explain nothing, and whether it settled."""
    tolerance = _EXACT_STEP if likelihood.is_exact else _SAMPLED_STEP
    logs, limits, last = np.zeros(len(start)), np.full(len(start), _MAX_STEP), 0 * start
    with monitored(progress, tolerance, np.inf) as monitor:
        for _ in range(_MAX_ITERATIONS):
            state = likelihood.at(start * np.exp(logs / 2))
            fitted = np.mean(state.penalties / state.variances[:, None], axis=0)
            rises = fitted <= state.dimensions * (1 + 1e-9) + 1e-12
            is_idle = rises & (state.dimensions < NO_DIMENSION)
            is_floored = ~rises & ((logs <= -_MAX_FALL) | (not state.may_fall))
            step = _newton_step(state, likelihood.freedom, ~(is_idle | is_floored))
            # No value of the likelihood guards a step, so one that turns back is cut.
            limits = np.where(
                step * last < 0, abs(last) / 2, np.minimum(1.3 * limits, _MAX_STEP)
            )
            step = step.clip(-limits, limits)
            monitor.note(float(abs(step).max()), 0.0, 0)
            if np.all(abs(step) < tolerance):
                return state, is_idle, True
            logs, last = logs + step, step
    return state, is_idle, False
