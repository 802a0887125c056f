"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from .._types import Array

Kernel = Callable[..., Any]


def _compile(function: Kernel, **options: Any) -> Kernel:
    # Kernels are serial and release the GIL. Numba's own threading layers can
    # abort when called from several threads, or hang after a fork.
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(function)


def kernel(function: Kernel) -> Kernel:
    """Compile a loop whose sums may be reordered. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


def strict_kernel(function: Kernel) -> Kernel:
    """Compile a loop that must round exactly as it is written."""
    return _compile(function)


def frozen(array: Array) -> Array:
    """Return a read-only view, so that one compilation serves all inputs."""
    view = array.view()
    view.flags.writeable = False
    return view
