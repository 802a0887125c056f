"""Whether to write a working copy of A."""

import math
from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._matrices import Matrix, Normalised
from .._matrices.memory import free_memory
from .._matrices.normalised import scale_nu
from .._matrices.working_copy import WorkingCopy, can_copy
from .._systems import Penalty
from . import samples


def checked(
    matrix: Matrix,
    nu: float,
    vectors: int,
    may_copy: bool,
    name: str = "A",
    squares: np.ndarray | None = None,
) -> Normalised:
    """Check a matrix. If it looks hard to solve with, copy it in the same pass."""
    copy, forecast = None, samples.Forecast()
    with np.errstate(all="ignore"):
        if _is_large(matrix):
            forecast = samples.forecast(matrix, Penalty.of(nu), vectors)
        pays = forecast.is_hard and _is_fine(matrix, forecast.frobenius_norm, nu)
        if pays and may_copy and _is_allowed(matrix):
            copy = _written(matrix)
    if copy and 1e-150 < copy.squares[0].max() < 1e150 and copy.error < np.inf:
        scaled = Normalised.of(matrix, nu, name, copy.squares[0])
        scaled = replace(scaled, copy=copy.times(2.0**-scaled.exponent))
    else:
        scaled = Normalised.of(matrix, nu, name, squares)
    known = float(scale_nu(nu, scaled.exponent))
    return replace(scaled, foretold=(forecast.plain_steps, known))


def late_copy(scaled: Normalised, nu: float) -> WorkingCopy | None:
    """Return a new copy of a checked matrix, if it can have one that serves."""
    is_promising = _is_allowed(scaled.matrix) and _is_fine(
        scaled.matrix, scaled.frobenius_norm, nu
    )
    return _written(scaled.matrix) if is_promising else None


def round_error(error: float, rows: float, nu: float) -> float:
    """Return the share of the error that a round of steps on a copy leaves."""
    if not error < tuning.MAX_COPY_ERROR * nu:
        return np.inf
    return 2 * error / (nu * rows**0.5)


def _is_large(matrix: Matrix) -> bool:
    return math.prod(matrix.shape) >= tuning.MIN_COPY_ENTRIES and can_copy(matrix)


def _is_allowed(matrix: Matrix) -> bool:
    # A copy of float32 would save too little for its memory.
    return (
        _is_large(matrix)
        and matrix.dtype == np.float64
        and 2 * math.prod(matrix.shape) < tuning.COPY_MEMORY_SHARE * free_memory()
    )


def _is_fine(matrix: Matrix, norm: float, nu: float) -> bool:
    error = round_error(tuning.COPY_ERROR * norm, max(matrix.shape), nu)
    return error < tuning.MAX_ROUND_ERROR


def _written(matrix: Matrix) -> WorkingCopy | None:
    try:
        return WorkingCopy.of(matrix)
    except MemoryError:
        return None
