"""A sketch that the user supplies as an operator."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._kernels.threads import slices
from .._matrices import Matrix
from .._matrices.base import TILE_ENTRIES
from .._matrices.memory import require_memory
from .._sketches import Sketch
from .._types import Array
from .._validation import check_sparse, is_sparse, real_array, require_finite


def as_operator(value: Any, name: str) -> LinearOperator:
    """Return a matrix or an operator as a `LinearOperator`; it needs no adjoint."""
    if is_sparse(value):
        value = check_sparse(value, name)
    elif isinstance(value, list | tuple | np.ndarray):
        value = real_array(value, name)
    try:
        return aslinearoperator(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a matrix or a linear operator, not {type(value).__name__}."
        ) from error


def apply_custom_sketch(
    sketch: Any, matrix: Matrix, size: int | None, cap: int | None
) -> Array:
    """Return SA in float64."""
    S = as_operator(sketch, "sketch")
    (n, d), m = matrix.shape, S.shape[0]
    if S.shape[1] != n or m < 1:
        raise ValueError(f"sketch must have shape (m, {n}), not {S.shape}.")
    if size not in (None, m) or m > (cap or m):
        raise ValueError(
            f"sketch has {m} rows, against sketch_size or max_sketch_size."
        )
    if isinstance(S, Sketch):
        return S._sketch(matrix, np.dtype(np.float64))

    require_memory(8.0 * m * d, f"A sketch of shape ({m}, {d})")
    SA = np.empty((m, d))
    for columns in slices(d, TILE_ENTRIES // n):
        SA[:, columns] = real_array(S @ matrix.columns(columns), "sketch")
    require_finite(SA, "sketch")
    return SA
