"""Whether to write a working copy of A, judged by a few of its rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._kernels.threads import with_serial_blas
from .._matrices import Dense, Matrix, Normalised
from .._matrices.memory import free_memory
from .._matrices.products import gram
from .._matrices.working_copy import WorkingCopy, can_copy, sample_rows
from .._preconditioners.symmetric import sound_cholesky
from .._systems import Penalty


class _Outlook(NamedTuple):
    """What a few rows foretell."""

    suits_copy: bool = False
    plain_steps: float = 0.0


def checked(
    matrix: Matrix,
    nu: float,
    vectors: int,
    may_copy: bool,
    name: str = "A",
    squares: np.ndarray | None = None,
) -> Normalised:
    """Check a matrix. If it looks hard to solve with, copy it in the same pass."""
    copy, outlook = None, _Outlook()
    with np.errstate(all="ignore"):
        if _is_large(matrix):
            outlook = _outlook(matrix, Penalty.of(nu), vectors)
        if outlook.suits_copy and may_copy and _is_allowed(matrix):
            copy = _written(matrix)
    if copy and 1e-150 < copy.squares[0].max() < 1e150 and copy.error < np.inf:
        scaled = Normalised.of(matrix, nu, name, copy.squares[0])
        scaled = replace(scaled, copy=copy.times(2.0**-scaled.exponent))
    else:
        scaled = Normalised.of(matrix, nu, name, squares)
    return replace(scaled, plain_steps=outlook.plain_steps)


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


def has_even_rows(scaled: Normalised, penalty: Penalty) -> bool:
    """Say whether a typical row holds its share of the equilibrated columns."""
    diagonal = scaled.squared_norms + penalty.alpha
    sample = sample_rows(scaled.matrix, tuning.EVENNESS_ROWS)
    typical = np.median(np.sum(sample**2 / diagonal, axis=1))
    mean = np.sum(scaled.squared_norms / diagonal) / scaled.matrix.shape[0]
    return bool(typical >= tuning.EVEN_SHARE * mean)


def suits_single(scaled: Normalised, penalty: Penalty) -> bool:
    """Say whether the Gram matrix of a few rows can be factored in float32."""
    n, rows = scaled.matrix.shape[0], tuning.TRIAL_ROWS * scaled.matrix.shape[1]
    if n < tuning.TRIAL_FRACTION * rows:
        return False
    sample = Dense(sample_rows(scaled.matrix, rows) * (n / rows) ** 0.5)
    upper = gram(sample, np.float32)
    return sound_cholesky(upper, penalty, scaled.rank_rule) is not None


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


def _outlook(matrix: Matrix, penalty: Penalty, vectors: int) -> _Outlook:
    """Judge by a few rows whether the solve will take many steps, or a sketch."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    n, d = tall.shape
    direct = tuning.EXACT_DISCOUNT * (tall.costs.gram + tuning.CHOLESKY * d**3)
    if direct < tuning.DIRECT_STEPS * tall.costs.step(vectors):
        return _Outlook()
    sample = sample_rows(tall, tuning.SAMPLE_ROWS)
    s = len(sample)
    squares = n / s * np.sum(sample**2, axis=0)
    if not (penalty.nu > 0 and np.isfinite(squares + penalty.alpha).all()):
        return _Outlook()
    # The spectrum that CG would meet on the diagonal. Were it flat, the sample's
    # would end at the Marchenko-Pastur edge.
    diagonal = squares + penalty.alpha
    rows = sample / np.sqrt(diagonal + np.finfo(float).tiny)
    values = n / s * with_serial_blas(lambda: np.linalg.eigvalsh(rows @ rows.T))
    bulk = np.median(values) * (1 + (s / d) ** 0.5) ** 2
    heights = values[::-1].clip(0) / (bulk + np.mean(penalty.alpha / diagonal))
    is_hard = np.sum(heights > tuning.OUTLIER_FACTOR) > tuning.MAX_OUTLIERS
    is_fine = _is_fine(matrix, np.sqrt(squares.sum()), penalty.nu)
    # CG takes two steps for an outlier, and about 10√κ for the rest.
    steps = np.min(2 * np.arange(s) + 10 * np.sqrt(heights))
    return _Outlook(bool(is_hard and is_fine), float(steps))
