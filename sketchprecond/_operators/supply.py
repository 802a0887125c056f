"""Sketches of growing size, with as few passes over A as possible."""

from bisect import bisect
from typing import Any

import numpy as np

from .._matrices import EPS, Normalised
from .._matrices.costs import READ
from .._matrices.memory import GIB, total_memory
from .._sketches import KINDS, Sketch
from .._types import Array
from .._validation import check_count
from .approximations import Root
from .dimension import DimensionCurve

# The default sketch and its factor take this share of A's storage, or 64 MiB.
_MEMORY_SHARE = 0.19
_SINGLE = np.dtype(np.float32)


def check_sizes(
    sketch_size: Any, max_sketch_size: Any
) -> tuple[int | None, int | None]:
    """Return the first size and the cap."""
    first = cap = None
    if sketch_size is not None:
        first = check_count(sketch_size, "sketch_size")
    if max_sketch_size is not None:
        cap = check_count(max_sketch_size, "max_sketch_size")
    if first is not None and cap is not None and first > cap:
        raise ValueError(
            f"sketch_size ({first}) must not exceed max_sketch_size ({cap})."
        )
    return first, cap


class SketchSupply:
    """Draws one large sketch, and cuts smaller ones out of it.

    They are handed out in `dtype`. The large one is kept in float32, which halves
    its memory and traffic, if the rounding errors have a norm below `allowed_error`.
    """

    def __init__(
        self,
        scaled: Normalised,
        kind: str,
        cap: int | None,
        rng: np.random.Generator,
        dtype: Any = np.float64,
        allowed_error: float = 0.0,
    ) -> None:
        self.matrix = matrix = scaled.matrix
        self.kind, self.dtype = kind, np.dtype(dtype)
        self._norm, self._allowed_error = scaled.frobenius_norm, allowed_error
        self.costs = matrix.costs
        self._type, self.rng = KINDS[kind], rng
        self._stock: Array | None = None
        #: The norm of the errors that float32 left in the latest sketch.
        self.rounding = 0.0
        #: The cost of an operation in `dtype`, against one in the type of A.
        self.speed = self.dtype.itemsize / matrix.dtype.itemsize

        n, d = matrix.shape
        budget = min(max(self.costs.storage, GIB), total_memory() / 2)
        exact_rows = 2 * min(n, d) if matrix.has_entries else n + d
        #: Whether S = I is allowed, and the largest size of any other sketch.
        self.allows_exact = 8.0 * exact_rows * d <= budget if cap is None else cap >= n
        self.max_size = min(cap or self._rows_within(budget), n - 1)

    def _rows_within(self, budget: float) -> int:
        """Return the largest m whose sketch and factor fit in `budget` bytes."""
        d, entries = self.matrix.shape[1], budget / self.dtype.itemsize
        if entries >= 2 * d * d:
            return int(entries / d - d)
        return max(1, int(((d * d + 4 * entries) ** 0.5 - d) / 2))

    def can_double(self, m: int) -> bool:
        """Say whether a sketch of 2m rows is allowed."""
        return 2 * m <= self.max_size

    def factoring_cost(self, m: float) -> float:
        """Return the cost of the Gram matrix and Cholesky factor of m rows."""
        d = self.matrix.shape[1]
        side = min(m, d)
        return (m * d * side + 0.45 * side**3 + 400.0 * side**2) * self.speed

    def reading_cost(self, m: int) -> float:
        """Return the cost of drawing a new sketch of m rows."""
        fixed = self._type._cost(self.matrix, m) if self.matrix.has_entries else 0.0
        return self.costs.latency + fixed + m * self.costs.sketch_row

    def cost(self, m: int) -> float:
        """Return the cost of `take`."""
        if self._stock is None or not self._is_stocked(m):
            return self.reading_cost(m)
        return (
            0.0 if m == len(self._stock) else 3 * READ * self.speed * self._stock.size
        )

    def generous_size(self, work: float) -> int:
        """Return a size that is cheap to draw and that `work` operations can factor."""
        n, d = self.matrix.shape
        memory = max(_MEMORY_SHARE * self.costs.storage, GIB / 16)
        limit = min(
            self.max_size, max(n // 2, 1), 16 * d + 100, self._rows_within(memory)
        )
        reading = 1.5 * self.reading_cost(1)
        affordable = bisect(
            range(1, limit + 1),
            False,
            key=lambda m: (
                self.factoring_cost(m) > work or self.reading_cost(m) > reading
            ),
        )
        m = min(limit, max(affordable, 24))
        # A size with many divisors can be folded to many others.
        return m - m % next(step for step in (96, 24, 1) if m >= 4 * step or step == 1)

    def _is_stocked(self, m: int) -> bool:
        return self._stock is not None and self._type._can_shrink(len(self._stock), m)

    def take(self, m: int, reserve: int = 0) -> Array:
        """Return SA with m rows. If A must be read, draw up to `reserve` for later."""
        if not self._is_stocked(m):
            self.release()
            n = self.matrix.shape[0]
            sketch = self._type(max(m, reserve - reserve % m), n, rng=self.rng)
            self._stock = self._draw(sketch, is_for_cutting=sketch.shape[0] > m)
        assert self._stock is not None
        SA = self._stock
        if m < len(SA):
            SA = self._type._shrink(SA, m)
        return SA.astype(self.dtype, copy=False)

    def _draw(self, sketch: Sketch, is_for_cutting: bool) -> Array:
        if self.dtype == _SINGLE or (is_for_cutting and self._may_round(sketch)):
            SA = sketch._sketch(self.matrix, _SINGLE)
            # Weights and entries can each lie outside float32 while their products
            # do not. A sketch keeps the norm of A, unless that has happened.
            if self._norm / 2 <= Root(SA).norm() < np.inf:
                self.rounding = self._single_error(sketch)
                return SA
        self.rounding = 0.0
        return sketch._sketch(self.matrix, np.dtype(np.float64))

    def _may_round(self, sketch: Sketch) -> bool:
        if self.kind != "sparse_sign" or not self.matrix.has_entries:
            return False
        return self._single_error(sketch) < self._allowed_error

    def _single_error(self, sketch: Sketch) -> float:
        m, n = sketch.shape
        # Each entry is rounded about n / m times, and centring magnifies that.
        roundings = (1 + n / m) ** 0.5 * self.matrix.epsilon / EPS
        return float(roundings * np.finfo(_SINGLE).eps * self._norm)

    def release(self) -> None:
        """Free the large sketch."""
        self._stock = None

    def pilot(self, m: int, nu: float, reserve: int) -> DimensionCurve:
        """Estimate the effective dimension from a sketch of m rows."""
        eigenvalues = Root(self.take(m, reserve)).eigenvalues(nu)
        return DimensionCurve(eigenvalues, m, min(self.matrix.shape), nu)

    def pilot_cost(self, m: int) -> float:
        """Return the cost of `pilot`."""
        side = min(m, self.matrix.shape[1])
        return self.cost(m) + self.factoring_cost(m) + 5.0 * side**3


def next_pilot_size(m: int, reserve: int) -> int:
    """Return about 2m: if possible, a size that can be cut out of the reserve."""
    return min((size for size in divisors(reserve) if size >= 1.9 * m), default=2 * m)


def divisors(number: int) -> list[int]:
    """Return the divisors of a positive number, in increasing order."""
    small = [k for k in range(1, int(number**0.5) + 1) if number % k == 0]
    return sorted({*small, *(number // k for k in small)})
