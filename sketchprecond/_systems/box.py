"""Bounds on the coefficients."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._types import Array
from .._validation import real_array


class Box(NamedTuple):
    """Lower and upper bounds, which broadcast against rows of coefficients."""

    lower: Array
    upper: Array

    @classmethod
    def checked(cls, bounds: Any, d: int, dtype: np.dtype[Any]) -> Self | None:
        """Return the user's bounds, if any is finite, rounded inwards to a type."""
        if bounds is None:
            return None
        if hasattr(bounds, "lb"):  # its numbers have become arrays
            bounds = [np.squeeze(side) for side in (bounds.lb, bounds.ub)]
        if np.isscalar(bounds) or len(bounds) != 2:
            raise ValueError(
                "bounds must be (lower, upper), or a scipy.optimize.Bounds."
            )
        lower, upper = _side(bounds[0], -np.inf, d), _side(bounds[1], np.inf, d)
        if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            j = is_empty.argmax()
            raise ValueError(
                f"bounds leave no room for x[{j}]: its lower bound is {lower[j]}, and "
                f"its upper bound {upper[j]}."
            )
        if np.isinf([lower, upper]).all():
            return None
        with np.errstate(over="ignore"):
            low, high = lower.astype(dtype), upper.astype(dtype)
        inner_low = np.where(low < lower, np.nextafter(low, np.inf), low)
        inner_high = np.where(high > upper, np.nextafter(high, -np.inf), high)
        has_room = inner_low <= inner_high
        sides = (np.where(has_room, side, low) for side in (inner_low, inner_high))
        return cls(*(side.astype(np.float64) for side in sides))

    def clip(self, X: Array) -> Array:
        """Return the nearest feasible point."""
        return np.minimum(np.maximum(X, self.lower), self.upper).astype(
            X.dtype, copy=False
        )

    def holds(self, X: Array) -> Array:
        """Say which entries are feasible."""
        return (self.lower <= X) & (self.upper >= X)

    def touches(self, X: Array) -> Array:
        """Say which entries are at a bound, or beyond one."""
        return (self.lower >= X) | (self.upper <= X)

    def blocks(self, X: Array, G: Array) -> Array:
        """Say which entries rest on a bound that -g does not lead away from."""
        return ((self.lower >= X) & (G >= 0)) | ((self.upper <= X) & (G <= 0))

    def projected(self, X: Array, G: Array) -> Array:
        """Return the gradient without what the bounds hold."""
        return G * ~self.blocks(X, G)


def _side(value: Any, default: float, d: int) -> Array:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.object_:
        value = [default if entry is None else entry for entry in value]
    side = real_array(default if value is None else value, "bounds").astype(np.float64)
    if side.shape not in ((), (d,)):
        raise ValueError(
            f"bounds must be numbers or have shape ({d},), not {side.shape}."
        )
    if np.isnan(side).any():
        raise ValueError("bounds contain NaN. Use infinity or None for no bound.")
    return np.broadcast_to(side, d)
