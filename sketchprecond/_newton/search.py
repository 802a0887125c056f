"""The line search. It goes by the slope, which, unlike f, does not cancel."""

import math

import numpy as np

from .losses import Derivatives
from .objective import Objective, Point

# It ends once the slope has fallen to this share, or at this many Newton steps.
_FLAT, _LONGEST = 0.1, 8
# Where losses are straight, as Huber's is, the next step learns of a sample's curvature
# only if this one ends right on it.
_FLAT_IF_STRAIGHT = 1e-6
_MAX_TRIALS = 100


def step_length(f: Objective, point: Point, step: Point, here: Derivatives) -> float:
    """Return a length at which f has fallen, or else 0. It takes no product with A."""
    penalty, weighted = f.penalty, f.weights * step.scores
    pull = np.sum(point.x * penalty.add_product(step.x, np.zeros(step.x.shape)))
    stiffness = penalty.squares(step.x).sum()

    def slope(t: float) -> float:
        slopes = (f.loss(point.scores + t * step.scores) if t else here).slopes
        return float(np.sum(weighted * slopes) + pull + t * stiffness)

    flat = _FLAT_IF_STRAIGHT if here.slopes[here.curvatures == 0].any() else _FLAT
    low, high, first = 0.0, math.inf, slope(0)
    reach = 30 * (1 + np.abs(point.scores).max())
    t = min(1.0, reach / (np.abs(step.scores).max() or 1))
    for _ in range(_MAX_TRIALS if first < 0 else 0):
        found = slope(t)
        if flat * first <= found <= 0 or (t == 1 and abs(found) <= -_FLAT * first):
            return t
        low, high = (t, high) if found < 0 else (low, t)
        if low >= _LONGEST or high - low < 1e-12 * low:
            break
        t = 2 * t if high == math.inf else math.sqrt(low * high) if low else t / 4
    return low
