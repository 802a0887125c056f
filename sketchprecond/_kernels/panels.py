"""Several vectors side by side, so that a matrix entry multiplies a whole register."""

import numpy as np

from .._types import Array
from .simd import Width

# Transposing goes by runs of this many entries, which stay in cache.
_RUN = 2048


def pack(X: Array, register: int, registers: int) -> tuple[Array, Width]:
    """Return the rows of X as panels of at most so many registers, and their width."""
    k, length = X.shape
    count = -(-k // (registers * register))
    width = register * -(-k // (register * count))
    panels = np.zeros((count, length, width), X.dtype)
    for index, panel in enumerate(panels):
        vectors = X[index * width : (index + 1) * width]
        for top in range(0, length, _RUN):
            panel[top : top + _RUN, : len(vectors)] = vectors[:, top : top + _RUN].T
    return panels, (0,) * width


def unpack(panels: Array, k: int, out: Array | None = None) -> Array:
    """Undo `pack`."""
    _, length, width = panels.shape
    out = np.empty((k, length), panels.dtype) if out is None else out
    for index, panel in enumerate(panels):
        vectors = out[index * width : (index + 1) * width]
        for top in range(0, length, _RUN):
            vectors[:, top : top + _RUN] = panel[top : top + _RUN, : len(vectors)].T
    return out
