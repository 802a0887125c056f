"""The public Walsh-Hadamard transform."""

import math
from typing import Any, Literal

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._kernels import hadamard
from .._types import Array
from .._validation import check_option, float_type, in_memory, real_array

_NORM_POWERS = {"backward": 0.0, "ortho": -0.5, "forward": -1.0}


def fwht(
    x: Any,
    axis: int = -1,
    *,
    norm: Literal["backward", "ortho", "forward"] = "backward",
    overwrite_x: bool = False,
) -> Array:
    """Compute the fast Walsh-Hadamard transform along one axis.

    The order is the natural one, that of `scipy.linalg.hadamard`.

    Parameters
    ----------
    x : array_like
        Real or complex input. Its length along `axis` is a power of two.
    axis : int, optional
        The axis to transform.
    norm : {"backward", "ortho", "forward"}, optional
        ``"backward"`` is unscaled, ``"ortho"`` is its own inverse, and
        ``"forward"`` divides by the length.
    overwrite_x : bool, optional
        Allow the transform to work in place. It does so for a writable,
        contiguous array in single or double precision.

    Returns
    -------
    ndarray
        The transform: in single precision if `x` is, and otherwise in double.

    Examples
    --------
    >>> from sketchprecond import fwht
    >>> fwht([1, 0, 1, 0])
    array([2., 2., 0., 0.])
    """
    power = _NORM_POWERS[check_option(norm, _NORM_POWERS, "norm")]
    x = in_memory(x, "x")
    if np.iscomplexobj(x):
        real_array(np.real(x), "x")
        x = np.asarray(x)
        dtype = np.result_type(float_type(x.real.dtype), np.complex64)
    else:
        x = real_array(x, "x")
        dtype = float_type(x.dtype)
    axis = normalize_axis_index(axis, x.ndim)
    length = x.shape[axis]
    if length.bit_count() != 1:
        raise ValueError(
            f"x must have a power-of-two length along axis {axis}, not {length}."
        )

    is_usable = x.dtype == dtype and x.flags.forc and x.flags.behaved
    out = x if overwrite_x and is_usable else x.astype(dtype, order="A")
    if out.size:
        inner = out.shape[axis + 1 :] if out.flags.c_contiguous else out.shape[:axis]
        flat = out.reshape(-1, order="A").view(out.real.dtype)
        hadamard.transform(flat, length, math.prod(inner) * (len(flat) // out.size))
    if power:
        out *= length**power
    return out
