"""`Workspace` and `Settings`: all that a preconditioner is built from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend.matrices.base import Matrix
from .._backend.matrices.products import Arithmetic
from .._backend.matrices.working_copy import WorkingCopy
from .._backend.memory import GIB
from .._guarantees import GRAM_LIMIT, SINGLE_EPS
from .._hessian import Hessian
from .._problem.penalty import Penalty
from .._types import Array
from . import tuning
from .copying import round_error
from .memory import Budget

# Tuned for speed. See `_plan.tuning`.
#: A round of steps on the working copy goes on until the gradient has fallen by this
#: factor times `Workspace.round_error`.
ROUND_DEPTH = 0.3
#: With `low_memory`, a dense preconditioner of K may take a quarter of the size of K,
#: or this many bytes if that is more.
KERNEL_MEMORY_FLOOR = 1 << 23


SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the user has said about the preconditioner, and what it is wanted for."""

    rng: np.random.Generator
    budget: Budget = field(default_factory=Budget)
    #: The kind of sketch, the size to start from, and the largest size to allow.
    sketch: str = "sparse_sign"
    first_size: int | None = None
    cap: int | None = None
    #: Whether the user insists on a sketch, so that no other kind may take its place.
    must_sketch: bool = False
    #: False if the user gets the preconditioner itself, which is then all in float64.
    may_round: bool = True
    #: Whether the preconditioner serves only one solve, and so may be less accurate.
    is_for_one_solve: bool = False
    #: Columns that H nearly annihilates, if the user knows any.
    near_null: Array | None = None


class Workspace:
    """A Hessian, the limits on its preconditioners, and what work on it has shown.

    Parameters
    ----------
    hessian, settings
        What to precondition, and how.
    copy
        The solver's 16-bit working copy of F. It is dropped if it is too rough for ν.
    max_steps
        The most steps that a probe may take.
    """

    def __init__(
        self,
        hessian: Hessian,
        settings: Settings,
        copy: WorkingCopy | None = None,
        max_steps: float = math.inf,
    ) -> None:
        self.hessian, self.settings, self.rng = hessian, settings, settings.rng
        self.max_steps = min(max_steps, tuning.MAX_PROBE_STEPS)
        #: Whether the planner probes a new preconditioner, so that its kind must not.
        self.defers_probes = False
        self.copy = copy
        if not self.round_error < tuning.MAX_ROUND_ERROR:
            self.copy = None
        #: What each kind's surveys have found, or False if it does not apply after all.
        #: A solver keeps these for its next solve at the same ν.
        self.findings: dict[Any, Any] = {}
        #: What each kind keeps from one of its builds to the next, in this solve.
        self.caches: dict[Any, Any] = {}
        #: Large arrays that only save time. A large factorization frees them.
        self.scratch: dict[Any, Array] = {}

        matrix, floor = hessian.matrix, hessian.penalty.floor
        # A sketch is rough anyway, so even that of a float64 F can be in float32.
        may_round = settings.may_round and matrix.has_entries
        is_in_range = abs(hessian.exponent) < 50
        share = floor / (hessian.root_norm or 1.0) if may_round and is_in_range else 0
        #: The type of a dense preconditioner that certifies.
        self.dtype = SINGLE if share > 1.5 * GRAM_LIMIT[SINGLE] else DOUBLE
        #: The type of a sketch with fewer rows than columns, which need not certify.
        self.wide_dtype = self.dtype
        is_alone = settings.is_for_one_solve and len(hessian.penalty) == 1
        if is_alone and share > tuning.ROUGH_LIMIT:
            self.wide_dtype = SINGLE

        (n, d), cap = matrix.shape, settings.cap
        #: The rows of the user's own matrix. A complex row counts once.
        self.rows = n // matrix.parts
        exact = 8.0 * d * (2 * min(n, d) if matrix.has_entries else n + d)
        #: The most bytes of a dense preconditioner.
        self.room = room = self._room(exact)
        #: Whether H may be factored densely, and the most rows of a sketch.
        self.allows_exact = exact <= room if cap is None else cap >= self.rows
        self.max_size = min(cap or self.rows_within(room), self.rows - 1)
        if not hessian.penalty.has_entries and 32.0 * d * d > room:
            self.allows_exact, self.max_size = False, 0  # LᵀL cannot be formed

    def _room(self, exact: float) -> float:
        """Return the most bytes of a dense preconditioner, given the exact factor's."""
        hessian, budget = self.hessian, self.settings.budget
        if hessian.root is None:
            return budget.room(max(2.0 * hessian.size**2, KERNEL_MEMORY_FLOOR))
        limit = max(hessian.costs.storage, GIB)
        if budget.fits(exact):
            return limit
        return min(limit, max(budget.room(), tuning.MEMORY_FLOOR))

    @property
    def penalty(self) -> Penalty:
        """The penalty of the Hessian."""
        return self.hessian.penalty

    @property
    def sparse_limit(self) -> float:
        """The most entries of a sparse H, or of its factors."""
        return self.settings.budget.factor_entries(self.hessian.costs.storage)

    def rows_within(self, size: float) -> int:
        """Return the most rows of a sketch that, with its factor, fits `size` bytes."""
        d = self.hessian.size
        entries = size / (self.dtype.itemsize * self.hessian.matrix.parts)
        if entries >= 2 * d * d:
            return int(entries / d - d)
        return max(1, int(((d * d + 4 * entries) ** 0.5 - d) / 2))

    def dtype_at(self, m: int) -> np.dtype[Any]:
        """Return the type of a sketch of m rows."""
        is_wide = m < self.hessian.size // self.hessian.matrix.parts
        return self.wide_dtype if is_wide else self.dtype

    @property
    def round_error(self) -> float:
        """The share of the error that a round of steps on the working copy leaves."""
        if self.copy is None:
            return np.inf
        return round_error(self.copy.error, self.copy.spread[0], self.penalty.floor)

    @property
    def source(self) -> Matrix:
        """The matrix that sketches and steps read: F, or its working copy."""
        return self.copy.matrix if self.copy else self.hessian.matrix

    @property
    def arithmetic(self) -> Arithmetic:
        """The matrix and the precision of the steps."""
        if self.copy:
            depth = ROUND_DEPTH * self.round_error
            return Arithmetic(self.source, SINGLE, max(depth, 10 * SINGLE_EPS))
        dtype = np.result_type(self.source.dtype, self.dtype)
        return Arithmetic(self.source, dtype, 10 * float(np.finfo(dtype).eps))

    def adjusted(self, build: Callable[["Workspace"], Any]) -> Any:
        """Return ``build(self)``. A subclass may have it built for a nearby Hessian."""
        return build(self)
