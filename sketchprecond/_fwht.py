"""The fast Walsh-Hadamard transform.

A *butterfly* replaces two entries (a, b) by (a + b, a - b). In a C-ordered array, a
transform along any axis is a series of stages on the flat data. The first stage applies
butterflies to entries that lie `stride` apart, and each further stage doubles that
distance. A *span* is a run of entries within which all stages so far have stayed.

See Fino and Algazi, "Unified Matrix Treatment of the Fast Walsh-Hadamard Transform"
(1976).
"""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ._backend.jit import helper, kernel
from ._backend.loops.simd import (
    EIGHT,
    LANES,
    butterfly_1,
    butterfly_2,
    butterfly_4,
    load,
    store,
)
from ._backend.threads import in_parallel
from ._types import Array
from ._validation import check_option, float_type, in_memory, real_array

# Entries that fit the first, second and third level of cache.
_CACHE_SIZES = (1 << 12, 1 << 15, 1 << 19)

_NORM_POWERS = {"backward": 0.0, "ortho": -0.5, "forward": -1.0}


@helper
def _within_lanes(x: Array, start: int, stop: int, stride: int) -> None:
    """Do the stages of strides from `stride` up to 4, within vectors of eight lanes."""
    for i in range(start, stop, LANES):
        vector = load(x, i, EIGHT)
        if stride == 1:
            vector = butterfly_1(vector)
        if stride <= 2:
            vector = butterfly_2(vector)
        store(x, i, butterfly_4(vector))


@kernel
def _radix_2(x: Array, start: int, stop: int, h: int, first: int, last: int) -> None:
    """Do the stage of stride `h` on ``x[start:stop]``.

    In each group of 2h entries, only the butterflies at offsets `first` to `last` are
    done, so that threads can share a group.
    """
    tail = last - (last - first) % LANES
    for group in range(start, stop, 2 * h):
        for i in range(group + first, group + tail, LANES):
            a, b = load(x, i, EIGHT), load(x, i + h, EIGHT)
            store(x, i, a + b)
            store(x, i + h, a - b)
        for i in range(group + tail, group + last):
            x[i], x[i + h] = x[i] + x[i + h], x[i] - x[i + h]


@kernel
def _radix_4(x: Array, start: int, stop: int, h: int, first: int, last: int) -> None:
    """Do the stages of strides `h` and `2 * h` in one sweep."""
    tail = last - (last - first) % LANES
    for group in range(start, stop, 4 * h):
        for i in range(group + first, group + tail, LANES):
            a, b = load(x, i, EIGHT), load(x, i + h, EIGHT)
            c, d = load(x, i + 2 * h, EIGHT), load(x, i + 3 * h, EIGHT)
            a, b, c, d = a + b, a - b, c + d, c - d
            store(x, i, a + c)
            store(x, i + h, b + d)
            store(x, i + 2 * h, a - c)
            store(x, i + 3 * h, b - d)
    if tail < last:
        _radix_2(x, start, stop, h, tail, last)
        _radix_2(x, start, stop, h * 2, tail, last)
        _radix_2(x, start, stop, h * 2, tail + h, last + h)


@kernel
def _transform_groups(x: Array, stride: int, spans: tuple[int, int, int]) -> None:
    """Do the stages within each group of ``spans[-1]`` entries.

    `spans` holds a span for each level of cache. The stages go depth first: a span is
    finished as soon as the smaller spans in it are, while it is still in cache.
    """
    zero = stride * 0  # a literal would compile the callees a second time
    for stop in range(spans[0], len(x) + 1, spans[0]):
        h = stride
        for span in spans:
            if stop % span:
                break
            if h < LANES and LANES % h == 0 and span >= LANES:
                _within_lanes(x, stop - span, stop, h)
                h = LANES
            while 4 * h <= span:
                _radix_4(x, stop - span, stop, h, zero, h)
                h *= 4
            if h < span:
                _radix_2(x, stop - span, stop, h, zero, h)
                h *= 2


def _sweep(x: Array, radix: int, stride: int, offsets: slice) -> None:
    """Do one radix-2 or radix-4 pass over all of `x`, at `offsets` in each group."""
    stage = _radix_4 if radix == 4 else _radix_2
    stage(x, 0, len(x), stride, offsets.start, offsets.stop)


def transform(x: Array, length: int, stride: int) -> None:
    """Transform the flat array `x` in place, without normalising it.

    `x` has the logical shape (-1, length, stride), and the middle axis is transformed.
    """
    total, span, spans = length * stride, stride, []
    for size in _CACHE_SIZES:
        while 2 * span <= min(total, size):
            span *= 2
        spans.append(span)

    def transform_part(part: slice) -> None:
        groups = x[part.start * span : part.stop * span]
        _transform_groups(groups, stride, tuple(spans))

    in_parallel(transform_part, len(x) // span, len(x))
    while span < total:
        radix = 4 if 4 * span <= total else 2
        in_parallel(partial(_sweep, x, radix, span), span, len(x))
        span *= radix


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
        transform(flat, length, math.prod(inner) * (len(flat) // out.size))
    if power:
        out *= length**power
    return out
