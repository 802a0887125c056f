"""Repairs that stop a public M from magnifying a few directions far beyond all others.

CG diverges if M magnifies the rounding errors along a null space, which `definite`
prevents. LOBPCG breaks down even on an exact inverse, if that makes the vectors of its
block parallel. `outliers` and `Damping` prevent that.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import svd

from .._backend.matrices.normalised import RankRule
from .._backend.matrices.products import fixed_probes
from .._backend.threads import with_serial_blas
from .._backend.vectors import row_dots
from .._problem.penalty import Penalty
from .._types import Array, Product
from .dense_forms import DenseForm, Root
from .factorizations import Factorization, Truncated, amplification


class _Limits(NamedTuple):
    #: A singular value of F below this share is lost in the rounding of H.
    null_share: float
    #: The largest ratio of consecutive eigenvalues of M that LOBPCG tolerates, for an
    #: approximate M and for an exact one.
    gap: float
    exact_gap: float


_LIMITS = {32: _Limits(1e-6, 300.0, 300.0), 64: _Limits(1e-8, 1e6, 3e4)}
# A null space counts as distinct if the other singular values exceed `null_share` by
# this factor.
_DISTINCT = 30.0
# With L, finding the null space takes a dense QR factorization. For a wide root, that
# is done up to this order.
_MAX_STACKED = 4000
# The number of random vectors that look for a gap. They find fewer outliers than this.
_BLOCK = 8


def _limits(dtype: Any) -> _Limits:
    return _LIMITS[np.finfo(dtype).bits]


class Filled(Factorization):
    """A pseudo-inverse whose zero eigenvalues are raised to about its largest one.

    Alone, a pseudo-inverse would hide a part of the residual from CG, and the null
    space from an eigensolver.
    """

    def __init__(self, inner: Truncated) -> None:
        self._inner, rows = inner, inner.rows
        self._value = row_dots(rows, rows).max() if len(rows) else 1.0

    def solve(self, G: Array) -> Array:
        null_part = G - self._inner.without_null_part(G)
        return self._inner.solve(G) + self._value * null_part

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return svd(self._inner.rows, full_matrices=False, check_finite=False)[1:]

    def log_determinant(self) -> float:
        by_null_space = self._inner.nullity * np.log(self._value)
        return -float(2 * np.log(self._spectrum[0]).sum() + by_null_space)

    def root(self, X: Array) -> Array:
        (values, vectors), rest = self._spectrum, self._value**0.5
        return rest * X + (X @ vectors.T * (values - rest)) @ vectors


def definite(
    form: DenseForm, penalty: Penalty, found: Factorization, dtype: Any
) -> Factorization:
    """Return a positive definite version of `found`, the factorization of a form.

    If H is singular at the precision of `dtype`, the result is `Filled`.
    """
    if isinstance(form, Root):
        share = _limits(dtype).null_share
        found = _coarsely_truncated(form, penalty, found, share) or found
    return Filled(found) if isinstance(found, Truncated) else found


def _coarsely_truncated(
    root: Root, penalty: Penalty, whole: Factorization, share: float
) -> Truncated | None:
    """Drop the singular values below `share`, if a gap parts them from the others.

    `whole` is the untruncated factorization. Return None if nothing is dropped.
    """
    m, d = root.array.shape
    norms = np.sqrt(np.einsum("md,md->d", root.array, root.array))
    if penalty.L is None:
        if penalty.nu > _DISTINCT * share * norms[norms > 0].min(initial=np.inf):
            return None
        penalty = Penalty.of(0)
    elif d > max(m, _MAX_STACKED):
        return None
    norms = np.sqrt(norms**2 + penalty.diagonal()[0])

    def is_resolved(factorization: Factorization) -> bool:
        return _DISTINCT * share * amplification(factorization, norms) < 1

    # An infinite slack means that a shift may dominate some direction.
    if is_resolved(whole) and np.isfinite(whole.slack):
        return None
    found = replace(root, rank_rule=RankRule(share)).by_qr(penalty)
    return found if isinstance(found, Truncated) and is_resolved(found) else None


class Damping(Factorization):
    """A root P that scales along each orthonormal row by its entry of `factors`.

    P is the identity on the orthogonal complement of the rows.
    """

    def __init__(self, rows: Array, factors: Array) -> None:
        self._rows, self._factors = rows, factors

    def root(self, X: Array) -> Array:
        return X + (X @ self._rows.T * (self._factors - 1)) @ self._rows


def outliers(
    factorization: Factorization, diagonal: Array, dtype: Any, *, is_exact: bool
) -> tuple[Array, Array] | None:
    """Find a few eigenvalues of M that stand far above the rest.

    Return the rows and factors of the `Damping` that lowers them, or None if there are
    none. The eigenvalues are those of M when H is scaled to a unit `diagonal`.
    """
    scales, limits = np.sqrt(diagonal), _limits(dtype)
    gap = limits.exact_gap if is_exact else limits.gap

    def product(Z: Array) -> Array:
        return scales * factorization.solve(scales * Z)

    if not _may_have_gap(product, len(scales), gap):
        return None
    count = _BLOCK * (1 + (np.dtype(dtype).kind == "c"))
    vectors, values, _ = _thin_svd(product(fixed_probes(len(scales), count)).T)
    if not (is_gap := values[:-1] > gap * values[1:]).any():
        return None
    found = int(is_gap.argmax()) + 1
    roots = factorization.root_adjoint(scales * vectors.T[:found])
    _, lengths, rows = _thin_svd(roots)
    wanted = gap * values[found] / _BLOCK
    return rows, np.minimum(np.sqrt(wanted) / lengths, 1)


def _may_have_gap(product: Product, size: int, gap: float) -> bool:
    """Rule out a gap below the largest eigenvalues of M by one or two solves, if any.

    For a random z, zᵀMz estimates the trace, and ‖Mz‖² / zᵀMz the largest eigenvalue.
    """
    # Below a gap, `outliers` sees the Frobenius norm of the rest of M. With a unit
    # diagonal, that is at least about √size.
    least_outlier = gap * max(size**0.5 / _BLOCK, 1.0)
    first, second = fixed_probes(size, 2)[:, None]
    image = product(first)
    squares, trace = row_dots(image, image), row_dots(image, first)
    length, largest = np.sqrt(squares), squares / trace
    # A few huge eigenvalues would make up most of the trace.
    if not (length > trace / _BLOCK and max(largest, length) > least_outlier):
        return False
    second = second - row_dots(second, image) / squares * image
    image = product(second)
    following = row_dots(image, image) / row_dots(image, second)
    return not largest / gap < following < least_outlier


def _thin_svd(array: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of a few vectors, with no BLAS threads left to spin afterwards."""
    return with_serial_blas(lambda: svd(array, full_matrices=False, check_finite=False))
