"""Several vectors side by side, so that a matrix entry multiplies a whole register."""

import numpy as np

from .._types import Array
from .simd import Width
from .threads import in_parallel, slices

# Transposing goes by runs of this many entries, which stay in cache.
_RUN = 4096


def pack(X: Array, register: int, registers: int) -> tuple[Array, Width]:
    """Return the rows of X as panels of at most so many registers, and their width."""
    k, length = X.shape
    count = -(-k // (registers * register))
    width = register * -(-k // (register * count))
    panels = np.empty((count, length, width), X.dtype)

    def fill(part: slice) -> None:
        for index, panel in enumerate(panels):
            vectors = X[index * width : (index + 1) * width]
            for run in slices(part.stop, _RUN, part.start):
                panel[run, : len(vectors)] = vectors[:, run].T
            panel[part, len(vectors) :] = 0

    in_parallel(fill, length, 2 * X.size)
    return panels, (0,) * width


def unpack(panels: Array, k: int, out: Array | None = None) -> Array:
    """Undo `pack`."""
    _, length, width = panels.shape
    out = np.empty((k, length), panels.dtype) if out is None else out

    def fill(part: slice) -> None:
        for index, panel in enumerate(panels):
            vectors = out[index * width : (index + 1) * width]
            for run in slices(part.stop, _RUN, part.start):
                vectors[:, run] = panel[run, : len(vectors)].T

    in_parallel(fill, length, 2 * out.size)
    return out
