"""Whether to write a working copy of A."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._kernels.threads import with_serial_blas
from .._matrices import Matrix, Normalised
from .._matrices.memory import free_memory
from .._matrices.working_copy import WorkingCopy, can_copy, sample_rows
from .._systems import Penalty


def checked(
    matrix: Matrix,
    nu: float,
    vectors: int,
    may_copy: bool,
    name: str = "A",
    squares: np.ndarray | None = None,
) -> Normalised:
    """Check a matrix. If it looks hard to solve with, copy it in the same pass."""
    with np.errstate(all="ignore"):
        copy = (
            _written(matrix)
            if may_copy and _looks_worth_it(matrix, Penalty.of(nu), vectors)
            else None
        )
    if copy is None or not (
        1e-150 < copy.squares[0].max() < 1e150 and copy.error < np.inf
    ):
        return Normalised.of(matrix, nu, name, squares)
    scaled = Normalised.of(matrix, nu, name, copy.squares[0])
    return replace(scaled, copy=copy.times(2.0**-scaled.exponent))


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


def _is_allowed(matrix: Matrix) -> bool:
    n, d = matrix.shape
    # A copy of float32 would save too little for its memory.
    return (
        n * d >= tuning.MIN_COPY_ENTRIES
        and matrix.dtype == np.float64
        and can_copy(matrix)
        and 2 * n * d < tuning.COPY_MEMORY_SHARE * free_memory()
    )


def _is_fine(matrix: Matrix, norm: float, nu: float) -> bool:
    error = round_error(tuning.COPY_ERROR * norm, max(matrix.shape), nu)
    return error < tuning.MAX_ROUND_ERROR


def _written(matrix: Matrix) -> WorkingCopy | None:
    try:
        return WorkingCopy.of(matrix)
    except MemoryError:
        return None


def _looks_worth_it(matrix: Matrix, penalty: Penalty, vectors: int) -> bool:
    """Judge by a few rows whether the solve will take many steps, or a sketch."""
    if not _is_allowed(matrix):
        return False
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    n, d = tall.shape
    direct = tuning.EXACT_DISCOUNT * (tall.costs.gram + tuning.CHOLESKY * d**3)
    if direct < tuning.DIRECT_STEPS * tall.costs.step(vectors):
        return False
    sample = sample_rows(tall, tuning.SAMPLE_ROWS)
    s = len(sample)
    squares = n / s * np.sum(sample**2, axis=0)
    if not _is_fine(matrix, np.sqrt(squares.sum()), penalty.nu):
        return False
    # The spectrum that CG would meet on the diagonal. Were it flat, the sample's
    # would end at the Marchenko-Pastur edge.
    diagonal = squares + penalty.alpha
    rows = sample / np.sqrt(diagonal)
    values = n / s * with_serial_blas(lambda: np.linalg.eigvalsh(rows @ rows.T))
    edge = np.median(values) * (1 + (s / d) ** 0.5) ** 2 + np.mean(
        penalty.alpha / diagonal
    )
    return bool(np.sum(values > tuning.OUTLIER_FACTOR * edge) > tuning.MAX_OUTLIERS)
