"""Newton's method with a line search."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._guarantees import EPS, lined_up
from .._matrices.base import weigh
from .._matrices.products import precise_product, row_norms
from .._solvers.monitor import Monitor
from .._solvers.results import Status
from .._systems import Batch
from .._types import Array
from .curvature import Curvature
from .direction import Directions
from .losses import Derivatives, Loss

# The decrement tells the error only where a step barely changes the curvature.
_SMALL_CHANGE = 0.1
# So many steps in a row without progress, or that only run off to infinity, end it.
_PATIENCE = 3
# A gain below this share of one sample's loss is none. No solve takes more steps.
_NO_GAIN, _MAX_STEPS = 1e-7, 1000
# The line search ends once the slope has fallen to this share.
_FLAT = 0.1
# A direction that only has to bound the error is solved to this tolerance.
_LAST_FORCING = 0.2


class Minimum(NamedTuple):
    """How a minimisation ended, in the solver's units."""

    x: Array
    intercept: Array
    estimate: float
    status: Status
    is_separable: bool = False


@dataclass(frozen=True)
class Objective:
    """Σw·ℓ(Ax + intercept + offset) plus the penalty of a batch of one column."""

    batch: Batch
    loss: Loss
    weights: Array
    offset: Array
    has_intercept: bool

    @cached_property
    def unit(self) -> float:
        """The scale of one sample's loss: less than its weight, if all y are small."""
        return float(self.weights.mean() * min(1.0, np.abs(self.loss.y).max() or 1.0))

    def scores(self, x: Array, intercept: Array) -> Array:
        """Return the scores. Rows of weight zero get zeros, whatever they hold."""
        fitted = self.batch.problem.scaled.matrix.apply(x) + intercept + self.offset
        return weigh(fitted, np.sign(self.weights))

    def derivatives(self, scores: Array) -> Derivatives:
        """Return those of the loss, which must be finite here."""
        found = self.loss(scores)
        if not all(np.isfinite(part).all() for part in found[1:]):
            raise ValueError("loss returned NaN or infinity.")
        return found

    def value(self, x: Array, scores: Array) -> float:
        """Return the objective."""
        values = weigh(self.loss(scores).values, self.weights)
        return float(values.sum() + 0.5 * self.batch.penalty.squares(x).sum())

    def is_local(self, scores: Array, change: Array, curvatures: Array) -> bool:
        """Say whether a step leaves the curvature of every sample much as it is."""
        after = self.loss(scores + change).curvatures
        counts = (self.weights > 0) & (np.maximum(after, curvatures) > 1e-300)
        is_alike = np.abs(after - curvatures) <= _SMALL_CHANGE * curvatures
        return bool(np.all(is_alike | ~counts))

    def step_length(self, x: Array, v: Array, scores: Array, change: Array) -> float:
        """Search along the line by its slope, which, unlike f, does not cancel."""
        penalty = self.batch.penalty
        pull = np.sum(x * penalty.add_product(v, np.zeros(v.shape)))
        stiffness, weighted = penalty.squares(v).sum(), self.weights * change

        def slope(t: float) -> float:
            return float(
                np.sum(weighted * self.loss(scores + t * change).slopes)
                + pull
                + t * stiffness
            )

        low, high, first = 0.0, math.inf, slope(0)
        t = min(1.0, 30 * (1 + np.abs(scores).max()) / (np.abs(change).max() or 1))
        for _ in range(60 if first < 0 else 0):
            found = slope(t)
            if _FLAT * first <= found <= (0 if t != 1 else -_FLAT * first):
                return t
            low, high = (t, high) if found < 0 else (low, t)
            if low and (high < 1.1 * low or low >= 8):
                break
            t = 2 * t if high == math.inf else math.sqrt(low * high) if low else t / 4
        return low


def minimise(
    f: Objective,
    directions: Directions,
    start: tuple[Array, Array],
    rtol: float,
    monitor: Monitor,
) -> Minimum:
    """Step from `start`, or from zero if that is better, until the error is small."""
    batch, penalty, scaled = f.batch, f.batch.penalty, f.batch.problem.scaled
    x, intercept = np.zeros_like(start[0]), np.zeros_like(start[1])
    scores = f.scores(x, intercept)
    if any(part.any() for part in start):
        tried = f.scores(*start)
        if np.isfinite(tried).all() and f.value(start[0], tried) < f.value(x, scores):
            (x, intercept), scores = start, tried
    estimate, record, expected, contraction = 1.0, math.inf, 1.0, 1.0
    futile = escapes = 0
    is_careful = False
    while True:
        # Near the end, judge the x that the user would get, on scores computed afresh.
        is_spent = futile >= _PATIENCE or monitor.steps >= _MAX_STEPS
        is_last = is_spent or monitor.interruption is not None
        may_end = expected <= rtol or is_last or is_careful or escapes > 0
        if may_end:
            x = batch.rounded(x, np.zeros(1, int))
            intercept = intercept.astype(batch.problem.dtype).astype(float)
            scores = f.scores(x, intercept)
        _, slopes, curvatures = f.derivatives(scores)
        curvature = Curvature(curvatures, slopes, f.weights, f.has_intercept)
        R = f.weights * slopes
        shift = curvature.intercept_step(R)
        by_shift = math.sqrt(curvature.squares(shift + 0 * R))
        reduced = R + curvature.apply(shift + 0 * R)
        size = math.sqrt(
            curvature.squares(scores - f.offset) + penalty.squares(x).sum()
        )
        G, noise = _gradient(f, x, reduced, rtol * size if may_end else math.inf)
        noise += EPS * math.sqrt(
            np.sum(x**2 * scaled.squared_norms) * curvature.diagonal.max()
        )
        if not G.any() and not by_shift:
            return Minimum(x, intercept, size and noise / size, Status.CONVERGED)
        by_floor = np.linalg.norm(G) / penalty.floor if penalty.floor else math.inf
        bound = math.hypot(by_floor, by_shift) + noise
        if may_end and bound <= rtol * size:
            return Minimum(x, intercept, float(bound / size), Status.CONVERGED)

        # Digits beyond what the change in curvature will undo are wasted.
        wanted = max(expected, tuning.FORCING * contraction**2, 0.03 * rtol / expected)
        forcing = _LAST_FORCING if may_end else min(wanted, tuning.MAX_FORCING)
        v, decrement = G, 0.0
        if G.any():
            v, decrement = directions.solve(curvature, G, forcing, bounding=may_end)
        change = weigh(scaled.matrix.apply(v), np.sign(f.weights))
        shift = shift + curvature.intercept_step(curvature.apply(change))
        change += shift * np.sign(f.weights)
        decrement = math.hypot(min(decrement, by_floor), by_shift)
        before = estimate
        estimate = min((decrement + noise) / size, 1.0) if size else 1.0
        contraction = estimate / before if before else 1.0
        is_local = f.is_local(scores, change, curvatures)
        if may_end and estimate <= rtol and is_local:
            return Minimum(x, intercept, estimate, Status.CONVERGED)
        # Steps that stay long while they gain nothing are on their way to infinity.
        # Further along that way, the curvature is too small to give a step at all.
        is_escaping = decrement**2 < _NO_GAIN * f.unit and not is_local
        is_escaping |= escapes > 0 and decrement == math.inf
        escapes = escapes + 1 if is_escaping and not penalty.floor else 0
        if escapes >= _PATIENCE:
            return Minimum(x, intercept, 1.0, Status.STALLED, is_separable=True)
        if is_last and (monitor.interruption or not directions.drop_copy()):
            status = monitor.interruption or Status.STALLED
            return Minimum(x, intercept, estimate if is_local else 1.0, status)

        t = f.step_length(x, v, scores, change)
        x, intercept, scores = x + t * v, intercept + t * shift, scores + t * change
        is_progress = decrement < 0.7 * record or (t > 0 and not is_local)
        futile = 0 if is_progress or is_last else futile + 1
        record = min(record, decrement) if is_local else math.inf
        if futile and not is_careful:
            # A weak preconditioner misjudges how rough a direction is, so only
            # certified ones can show that rounding is to blame.
            is_careful, futile, record = True, 0, math.inf
        # What an inexact step leaves, or else what the change in curvature does.
        expected = estimate * max(0.5 * forcing, min(estimate, 1))
        rows = directions.rungs[0].origin.sketch_size if directions.rungs else None
        monitor.note(estimate, 0.5 * decrement**2, rows or 0)
        monitor.notify(batch.to_user(x, np.zeros(1, int)))


def _gradient(f: Objective, x: Array, R: Array, allowed: float) -> tuple[Array, float]:
    """Return the gradient for slopes R, and the error that its rounding can hide."""
    penalty, scaled = f.batch.penalty, f.batch.problem.scaled
    A = scaled.matrix
    repeats = 1 + lined_up(A.T.additions(len(R)))
    amplification = scaled.frobenius_norm / penalty.floor if penalty.floor else math.inf
    noise = A.epsilon * repeats * float(np.linalg.norm(row_norms(R))) * amplification
    if noise <= 0.1 * allowed:
        G = penalty.add_product(x, np.ascontiguousarray(A.apply_adjoint(R)))
        return G, noise if allowed < math.inf else 0.0
    return penalty.add_precise_gradient(x, precise_product(A.T, R))[0], 0.0
