"""BLAS on tiles of rows, on our own threads.

BLAS shares a product with a long inner dimension badly among its threads. Here each
thread weighs, centres and converts its own tiles while they are in cache. The tasks
use NumPy's BLAS, which releases the GIL, held to one thread.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._kernels.threads import (
    in_parallel_with_blas,
    slices,
    thread_count,
    with_serial_blas,
)
from .._types import Array

_TILE_ENTRIES, _MAX_TILE_ENTRIES = 1 << 17, 1 << 21
# Enough rows for BLAS to run at full speed.
_MIN_TILE_HEIGHT, _ROWS_PER_VECTOR = 768, 4


class Tiled(Protocol):
    """A matrix whose blocks of rows can be read."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def block(self, rows: slice) -> Any:
        """Return some rows, as an object with `toarray`."""


def sum_over_tiles(
    matrix: Tiled, task: Callable[[slice, Array], Any], dtype: Any, vectors: int
) -> Any:
    """Add up ``task(rows, entries)`` in float64. It does work for `vectors` vectors."""
    n, d = matrix.shape
    height = max(_MIN_TILE_HEIGHT, _TILE_ENTRIES // d)
    # Adding a share to the total takes time too.
    if dtype == matrix.dtype == np.float64:
        height = max(height, min(_ROWS_PER_VECTOR * vectors, _MAX_TILE_ENTRIES // d))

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
    if work < 1 << 20:  # or else the bits would depend on what other threads hold
        return with_serial_blas(lambda: add_up(slice(0, n)))
    # Each part has its own total, so there are no more parts than threads.
    parts = in_parallel_with_blas(add_up, n, work, thread_count())
    return sum(parts[1:], parts[0])
