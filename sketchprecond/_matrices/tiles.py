"""BLAS on tiles of rows, on our own threads.

BLAS shares a product with a long inner dimension badly among its threads. Here each
thread weighs, centres and converts its own tiles while they are in cache. The tasks
use NumPy's BLAS, which releases the GIL, held to one thread.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels.threads import (
    in_parallel_with_blas,
    slices,
    thread_count,
)
from .._types import Array

if TYPE_CHECKING:
    from .base import Matrix

_TILE_ENTRIES, _MIN_TILE_HEIGHT = 1 << 17, 768


def tile_height(matrix: "Matrix") -> int:
    """Return the rows of a tile: enough for BLAS to run at full speed."""
    return max(_MIN_TILE_HEIGHT, _TILE_ENTRIES // matrix.shape[1])


def sum_over_tiles(
    matrix: "Matrix", task: Callable[[slice, Array], Any], dtype: Any, vectors: int
) -> Any:
    """Add up ``task(rows, entries)`` in float64. It does work for `vectors` vectors."""
    n, d = matrix.shape
    height = tile_height(matrix)

    def add_up(part: slice) -> Any:
        total = None
        for rows in slices(part.stop, height, part.start):
            share = task(rows, matrix.block(rows).toarray(dtype))
            if total is None:
                total = np.array(share, np.float64)
            else:
                total += share
        return total

    work = n * d * (1 + vectors / 8)
    if work < 1 << 20:
        return add_up(slice(0, n))
    # Each part has its own total, so there are no more parts than threads.
    parts = in_parallel_with_blas(add_up, n, work, thread_count())
    return sum(parts[1:], parts[0])
