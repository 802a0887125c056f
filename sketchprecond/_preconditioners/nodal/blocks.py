"""`Blocks`, a sparse matrix of small dense blocks in the form that kernels take."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy import uintp

from ..._backend.jit import frozen, strict_kernel
from ..._backend.loops.small_blocks import (
    Size,
    clear,
    invert_cholesky,
    order_of,
    size_of,
)
from ..._backend.loops.sparse import Compressed
from ..._backend.threads import in_parallel, thread_count
from ..._types import Array

# A block is singular where a pivot is below this share of its diagonal entry.
_SINGULAR_BLOCK = 1e-6
# `Blocks.by_rows` collects about this many numbers in each call of its kernel.
_PIECE = 1 << 18

#: Fills rows from a given one on into empty arrays, and returns how many rows fit.
RowFiller = Callable[[int, Compressed], int]


class Blocks(NamedTuple):
    """A CSR matrix whose entries are dense blocks. `data` is flat, row by row."""

    indptr: Array
    indices: Array
    data: Array
    #: The rows and the columns of one block.
    height: int
    width: int

    @classmethod
    def by_rows(
        cls,
        filler: Callable[[slice], RowFiller],
        shape: tuple[int, int, int],
        longest: int,
        work: float,
        limit: float = np.inf,
    ) -> Self | None:
        """Assemble, on threads, a matrix whose row lengths are not known beforehand.

        `shape` is the number of rows, and the height and width of a block. `filler`
        prepares the work on a range of rows, none of which has over `longest` blocks.
        Return None if the matrix has over `limit` blocks.
        """
        rows, height, width = shape
        room, taken = longest + _PIECE // (height * width), list[int]()

        def run(part: slice) -> list[Compressed]:
            fill, first, pieces = filler(part), part.start, []
            while first < part.stop and sum(taken) <= limit:
                ends = np.empty(min(part.stop - first, room), np.int32)
                indices, data = (
                    np.empty(room, np.int32),
                    np.empty(room * height * width),
                )
                count = fill(first, (ends, indices, data))
                taken.append(used := int(ends[count - 1]))
                indices.resize(used, refcheck=False)
                data.resize(used * height * width, refcheck=False)
                pieces.append((np.diff(ends[:count], prepend=0), indices, data))
                first += count
            return pieces

        pieces = list(chain(*in_parallel(run, rows, work, 2 * thread_count())))
        if sum(taken) > limit:
            return None
        lengths, indices, data = map(np.concatenate, zip(*pieces, strict=True))
        return cls(row_starts(lengths), indices, data, height, width)

    @property
    def rows(self) -> int:
        """The number of rows of blocks."""
        return len(self.indptr) - 1

    @property
    def arrays(self) -> Compressed:
        """The read-only arrays, for a kernel."""
        return frozen(self.indptr), frozen(self.indices), frozen(self.data)

    @property
    def size(self) -> Size:
        """The height of a block, for a kernel."""
        return size_of(self.height)

    def on_threads(
        self, loop: Callable[..., Any], *arguments: Any, share: float = 1.0
    ) -> list[Any]:
        """Call ``loop(arrays, size, first, stop, *arguments)`` on ranges of rows.

        The work counts at this `share` in deciding whether threads pay.
        """
        arrays, size = self.arrays, self.size
        return in_parallel(
            lambda part: loop(arrays, size, part.start, part.stop, *arguments),
            self.rows,
            share * len(self.data),
            2 * thread_count(),
        )

    def to_scipy(self, columns: int) -> Any:
        """Return a SciPy array of `columns` block columns that shares the entries."""
        shape = self.rows * self.height, columns * self.width
        if self.height == self.width == 1:
            return sp.csr_array((self.data, self.indices, self.indptr), shape)
        data = self.data.reshape(-1, self.height, self.width)
        return sp.bsr_array((data, self.indices, self.indptr), shape)

    def diagonal_roots(
        self, tolerance: float = _SINGULAR_BLOCK, null_level: float = 0.0
    ) -> tuple[Array, float]:
        """Return a lower triangular W for each diagonal block D, with WDWᵀ = I.

        A pivot of at most `tolerance` times its diagonal entry is replaced by that
        entry, or by 1 if the entry is at most `null_level`. The least ratio of a pivot
        to its replacement is returned too.
        """
        W = np.empty(self.rows * self.height**2)
        return W, min(self.on_threads(_diagonal_roots, tolerance, null_level, W))


def row_starts(lengths: Array) -> Array:
    """Return the `indptr` of rows with these lengths."""
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    return starts


@strict_kernel
def _diagonal_roots(
    A: Compressed,
    size: Size,
    first: int,
    stop: int,
    tolerance: float,
    null_level: float,
    W: Array,
) -> float:
    (indptr, indices, data), b = A, order_of(size)
    block, reference, least = np.empty(b * b), np.empty(b), 1.0
    for i in range(first, stop):
        clear(block, 0, b * b)
        for e in range(indptr[i], indptr[i + 1]):
            if indices[uintp(e)] == i:
                for k in range(b * b):
                    block[k] = data[uintp(e * b * b + k)]
                break
        for r in range(b):
            entry = block[r * b + r]
            reference[r] = entry if entry > null_level else 1.0
        least = min(least, invert_cholesky(block, b, reference, tolerance))
        for k in range(b * b):
            W[uintp(i * b * b + k)] = block[k]
    return least
