"""Making a sketch exact on the leading directions of A.

With a random Ω of k columns, the range of Y = AΩ holds nearly all that matters
when the spectrum decays fast. The sketch distorts lengths in that range by a
k by k matrix, which one more pass over A measures, and which is then undone.
"""

from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, qr, svdvals

from .._kernels.jit import Array
from .._matrices import Dense, Matrix
from .._operators.dimension import DimensionCurve
from .._sketches import SparseSignSketch

_NNZ_PER_COLUMN = 2
_MAX_STRETCH = 3.0


def calibration_rank(curve: DimensionCurve, nu: float) -> int | None:
    """Return a k that leaves an effective dimension of about 1, if the pilot shows one."""
    shares = curve.eigenvalues / (curve.eigenvalues + nu**2)
    needed = int(np.sum(np.cumsum(shares[::-1]) > 1))
    if not curve.is_resolved or needed > 0.75 * curve.m:
        return None
    return int(1.15 * needed) + 16


def calibration_cost(matrix: Matrix, m: int, k: int) -> float:
    """Return the cost of `calibrate`."""
    (n, d), costs = matrix.shape, matrix.costs
    return (
        costs.latency
        + 0.7 * costs.sparse_sign
        + 3.0 * n * k * k
        + 5.0 * m * k * (d + 4 * k)
    )


def _whitened_gram(mixer: SparseSignSketch, R: Array, block: Matrix, _: int) -> Array:
    """Return the Gram matrix of Y R⁻¹, whose columns the sketch sees as orthonormal."""
    Y = mixer._sketch(block.T, R.dtype).T
    trsm, syrk = get_blas_funcs(("trsm", "syrk"), (Y,))
    if Y.flags.f_contiguous:
        return syrk(1.0, trsm(1.0, R, Y, side=1, overwrite_b=True), trans=1)
    return syrk(1.0, trsm(1.0, R, Y.T, trans_a=1, overwrite_b=True))


def calibrate(matrix: Matrix, SA: Array, k: int, rng: np.random.Generator) -> float:
    """Correct `SA` in place; return the factor by which its eigenvalues may have grown."""
    mixer = SparseSignSketch(k, SA.shape[1], nnz_per_column=_NNZ_PER_COLUMN, rng=rng)
    Q, R = qr(
        mixer._sketch(Dense(SA.T), SA.dtype).T, mode="economic", check_finite=False
    )
    # Where A has a rank below k, R ends in rounding errors: leave those out.
    floor = np.finfo(SA.dtype).eps ** 0.7 * np.abs(R).max()
    is_noise = np.flatnonzero(np.abs(R.diagonal()) <= floor)
    kept = int(is_noise[0]) if len(is_noise) else k
    if kept == 0:
        return 1.0
    R[kept:] = 0
    R[range(kept, k), range(kept, k)] = 1

    gram = matrix.map_blocks(partial(_whitened_gram, mixer, R))[:kept, :kept]
    C, failed = get_lapack_funcs("potrf", (gram,))(gram)
    stretches = np.zeros(1) if failed else svdvals(C, check_finite=False)
    if not 1 / _MAX_STRETCH < stretches[-1] <= stretches[0] < _MAX_STRETCH:
        return 1.0
    Q = Q[:, :kept]
    SA += Q @ (C - np.eye(kept, dtype=C.dtype)) @ (Q.T @ SA)
    return max(1.0, float(stretches[0])) ** 2
