"""The products of `dense`, for 16-bit integers and several float32 vectors.

Entries are converted a register at a time, along a row, and each conversion serves
three vectors. Twelve sums and their operands fill the registers of AVX2.
"""

import numpy as np

from .._types import Array
from .dense import clipped
from .jit import helper, kernel
from .simd import (
    broadcast,
    lane_sum,
    load,
    load_as,
    prefetch,
    register_lanes,
    store,
)

_W = 2 * register_lanes()
_WIDTH = (0,) * _W
_GROUP = 16


@helper
def _three(c: int, k: int) -> tuple[int, int, int]:
    return c, min(c + 1, k - 1), min(c + 2, k - 1)


@helper
def _multiply_group(a: Array, top: int, x: Array, sums: Array) -> None:
    """Set `sums`, by vector and row, to the products of the group from `top`."""
    (k, d), zero = x.shape, broadcast(0, load(sums, 0, _WIDTH))
    body, ahead, pace = d - d % _W, (top + _GROUP) * d, 4 * _W // ((k + 2) // 3)
    for i in range(top, min(top + _GROUP, len(a)), 4):
        rows = i0, i1, i2, i3 = clipped(a, (i, i + 1, i + 2, i + 3))
        for c in range(0, k, 3):
            vectors = c0, c1, c2 = _three(c, k)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = zero
            for j in range(0, body, _W):
                prefetch(a, ahead)
                ahead += pace
                p, q = load(x, c0 * d + j, _WIDTH), load(x, c1 * d + j, _WIDTH)
                r = load(x, c2 * d + j, _WIDTH)
                e = load_as(a, i0 * d + j, _WIDTH, x)
                p0, q0, r0 = p0 + e * p, q0 + e * q, r0 + e * r
                e = load_as(a, i1 * d + j, _WIDTH, x)
                p1, q1, r1 = p1 + e * p, q1 + e * q, r1 + e * r
                e = load_as(a, i2 * d + j, _WIDTH, x)
                p2, q2, r2 = p2 + e * p, q2 + e * q, r2 + e * r
                e = load_as(a, i3 * d + j, _WIDTH, x)
                p3, q3, r3 = p3 + e * p, q3 + e * q, r3 + e * r
            totals = (
                (lane_sum(p0), lane_sum(p1), lane_sum(p2), lane_sum(p3)),
                (lane_sum(q0), lane_sum(q1), lane_sum(q2), lane_sum(q3)),
                (lane_sum(r0), lane_sum(r1), lane_sum(r2), lane_sum(r3)),
            )
            for v in range(3):
                for row in range(4):
                    total = totals[v][row]
                    for j in range(body, d):
                        total += a[rows[row], j] * x[vectors[v], j]
                    sums[c + v, i - top + row] = total


@helper
def _add_group(a: Array, top: int, factors: Array, out: Array) -> None:
    """Add the group from `top`, transposed, times `factors`, by vector and row."""
    (k, d), zero = out.shape, broadcast(0, load(factors, 0, _WIDTH))
    count, body = min(_GROUP, len(a) - top), d - d % (4 * _W)
    factors[k:] = 0
    # The rows of a tile may share one set of the cache, so they are read just once.
    tile = np.empty(_GROUP * 4 * _W, np.float32)
    for j in range(0, body, 4 * _W):
        for i in range(count):
            prefetch(a, (top + i) * d + j + 8 * _W)
            for at in range(0, 4 * _W, _W):
                store(
                    tile,
                    i * 4 * _W + at,
                    load_as(a, (top + i) * d + j + at, _WIDTH, out),
                )
        for c in range(0, k, 3):
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = zero
            for i in range(count):
                p, q = (
                    broadcast(factors[c, i], zero),
                    broadcast(factors[c + 1, i], zero),
                )
                r, at = broadcast(factors[c + 2, i], zero), i * 4 * _W
                e = load(tile, at, _WIDTH)
                p0, q0, r0 = p0 + e * p, q0 + e * q, r0 + e * r
                e = load(tile, at + _W, _WIDTH)
                p1, q1, r1 = p1 + e * p, q1 + e * q, r1 + e * r
                e = load(tile, at + 2 * _W, _WIDTH)
                p2, q2, r2 = p2 + e * p, q2 + e * q, r2 + e * r
                e = load(tile, at + 3 * _W, _WIDTH)
                p3, q3, r3 = p3 + e * p, q3 + e * q, r3 + e * r
            c0, c1, c2 = _three(c, k)
            for at, s0, s1, s2, s3 in (
                (c0 * d + j, p0, p1, p2, p3),
                (c1 * d + j, q0, q1, q2, q3),
                (c2 * d + j, r0, r1, r2, r3),
            ):
                store(out, at, load(out, at, _WIDTH) + s0)
                store(out, at + _W, load(out, at + _W, _WIDTH) + s1)
                store(out, at + 2 * _W, load(out, at + 2 * _W, _WIDTH) + s2)
                store(out, at + 3 * _W, load(out, at + 3 * _W, _WIDTH) + s3)
    for c in range(k if body < d else 0):
        tail = out[c, body:]
        for i in range(count):
            row, factor = a[top + i, body:], factors[c, i]
            for j in range(len(tail)):
                tail[j] += factor * row[j]


@kernel
def multiply(a: Array, first: int, x: Array, y: Array) -> None:
    """Set y = a x."""
    sums = np.zeros((len(x) + 2, _GROUP), np.float32)
    for top in range(0, len(a), _GROUP):
        _multiply_group(a, top, x, sums)
        for c in range(len(x)):
            for i in range(min(_GROUP, len(a) - top)):
                y[c, first + top + i] = sums[c, i]


@kernel
def add_adjoint(a: Array, first: int, y: Array, out: Array) -> None:
    """Add aᵀy to `out`."""
    factors = np.zeros((len(y) + 2, _GROUP), np.float32)
    for top in range(0, len(a), _GROUP):
        for c in range(len(y)):
            for i in range(min(_GROUP, len(a) - top)):
                factors[c, i] = y[c, first + top + i]
        _add_group(a, top, factors, out)


@kernel
def add_normal(
    a: Array, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """With B = diag(scale) a: replace y by B x - y, and add Bᵀy to `out`."""
    sums = np.zeros((len(x) + 2, _GROUP), np.float32)
    for top in range(0, len(a), _GROUP):
        _multiply_group(a, top, x, sums)
        for c in range(len(x)):
            for i in range(min(_GROUP, len(a) - top)):
                row = first + top + i
                y[c, row] = scale[row] * sums[c, i] - y[c, row]
                sums[c, i] = scale[row] * y[c, row]
        _add_group(a, top, sums, out)


@kernel
def add_single_normal(
    a: Array, first: int, x: Array, scale: Array, y: Array, out: Array
) -> None:
    """Do `add_normal` for one vector, with the streams of `dense.add_normal`."""
    (n, d), zero = a.shape, broadcast(0, load(np.zeros(_W, np.float32), 0, _WIDTH))
    body, height = d - d % _W, (n + 3) // 4
    factors, held = np.zeros(4, np.float32), (0, 0, 0, 0)
    for i in range(height + 1):  # the last turn only adds the rows that are held
        rows = clipped(a, (i, i + height, i + 2 * height, i + 3 * height))
        i0, i1, i2, i3 = rows[0] * d, rows[1] * d, rows[2] * d, rows[3] * d
        h0, h1, h2, h3 = held[0] * d, held[1] * d, held[2] * d, held[3] * d
        f0, f1 = broadcast(factors[0], zero), broadcast(factors[1], zero)
        f2, f3 = broadcast(factors[2], zero), broadcast(factors[3], zero)
        s0 = s1 = s2 = s3 = zero
        for j in range(0, body, _W):
            p = load(x, j, _WIDTH)
            s0 = s0 + load_as(a, i0 + j, _WIDTH, x) * p
            s1 = s1 + load_as(a, i1 + j, _WIDTH, x) * p
            s2 = s2 + load_as(a, i2 + j, _WIDTH, x) * p
            s3 = s3 + load_as(a, i3 + j, _WIDTH, x) * p
            total = load(out, j, _WIDTH) + load_as(a, h0 + j, _WIDTH, x) * f0
            total = total + load_as(a, h1 + j, _WIDTH, x) * f1
            total = total + load_as(a, h2 + j, _WIDTH, x) * f2
            store(out, j, total + load_as(a, h3 + j, _WIDTH, x) * f3)
        dots = lane_sum(s0), lane_sum(s1), lane_sum(s2), lane_sum(s3)
        for r in range(4):
            dot, row = dots[r], first + rows[r]
            for j in range(body, d):
                dot += a[rows[r], j] * x[0, j]
                out[0, j] += factors[r] * a[held[r], j]
            factors[r] = 0
            if i < height and i + r * height < n:
                y[0, row] = scale[row] * dot - y[0, row]
                factors[r] = scale[row] * y[0, row]
        held = rows
