"""Checks that a user's matrix or operator is symmetric, by a few products.

If a check fails, the error names the likely cause.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import norm

from .._backend.matrices.base import Matrix
from .._backend.matrices.census import Census
from .._backend.matrices.convert import as_matrix
from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import fixed_probes
from .._backend.matrices.sparse import Sparse
from .._backend.tensors import declared_dtype, on_numpy
from .._backend.vectors import row_norms
from .._guarantees import INDEFINITE_SHARE
from .._types import Array, Product
from .._validation import check_shape, is_sparse

# A row is heavy if it is this many times the size of an ordinary one.
_HEAVY = 100.0
# Cancellation may have cost the other, light rows many digits. Relative to those rows,
# an asymmetry below _SLIGHT always passes, and one above _GROSS is never round-off.
_SLIGHT, _GROSS = 1e-3, 1e-2
# The number of diagonal entries, or of off-diagonal blocks, that a test samples.
_SAMPLES = 12


def as_symmetric(K: Any, name: str = "K", may_be_complex: bool = False) -> Matrix:
    """Return the adapter of a symmetric matrix. An operator needs no adjoint."""
    if hasattr(K, "matvec") and not is_sparse(K):
        return _as_symmetric_operator(K, name, may_be_complex)
    matrix = _as_square(K, name, may_be_complex)
    _require_symmetry(matrix, name)
    return matrix


def as_symmetric_sparse(H: Any, name: str) -> tuple[Matrix, Census]:
    """Do `as_symmetric` for a real or complex sparse H, and take its census too.

    The census shows most matrices to be symmetric, and they need no products.
    """
    matrix = _as_square(H, name, True)
    is_by_columns = isinstance(matrix, Sparse) and not matrix.is_read_once
    by_rows = matrix.T if is_by_columns else matrix
    census = Census.of(by_rows.sparse_entries().array)
    negligible = _SLIGHT * INDEFINITE_SHARE[matrix.dtype] * census.absolute_sums.min()
    if not (census.asymmetry <= negligible and census.absolute_sums.max() < np.inf):
        _require_symmetry(matrix, name)
    return by_rows, census


def _as_square(K: Any, name: str, may_be_complex: bool) -> Matrix:
    matrix = as_matrix(K, name, may_be_complex)
    _require_square(tuple(size // matrix.parts for size in matrix.shape), name)
    return matrix


def _require_symmetry(matrix: Matrix, name: str) -> None:
    """Raise a `ValueError` unless a matrix with entries is finite and symmetric."""
    n, tolerance = matrix.shape[0], 100 * INDEFINITE_SHARE[matrix.dtype]
    probe = fixed_probes(n, 1)
    with np.errstate(all="ignore"):
        image = matrix.apply(probe)
        unit = np.abs(image).max()
        if not np.isfinite(unit):
            Normalised.of(matrix, name=name)  # raises on NaN
        mismatch, size = (
            row_norms(v / unit)[0] for v in (image - matrix.apply_adjoint(probe), image)
        )
        if mismatch > tolerance * size or hides_asymmetry(matrix, image, tolerance):
            raise asymmetry_error(matrix.apply, n, name)


def _as_symmetric_operator(K: Any, name: str, may_be_complex: bool) -> Matrix:
    """Return the adapter of an operator, with `matvec` as its own adjoint.

    The adapter's test of the adjoint is then a test of symmetry.
    """
    _require_square(shape := check_shape(tuple(K.shape), name), name)
    K = on_numpy(K, name)
    dtype, dims = declared_dtype(K), getattr(K, "dims", ())
    products = {"matvec": K.matvec, "rmatvec": K.matvec}
    operator = SimpleNamespace(shape=shape, dtype=dtype, dims=dims, **products)

    def product(X: Array) -> Array:
        X = X.astype(np.result_type(dtype, float))
        return np.array([np.array(K.matvec(x)).ravel() for x in X])

    try:
        matrix = as_matrix(operator, name, may_be_complex)
    except ValueError as error:
        if "adjoint" in str(error):
            raise asymmetry_error(product, shape[0], name) from None
        raise
    tolerance = 1e3 * INDEFINITE_SHARE[matrix.dtype]
    image = matrix.apply(fixed_probes(matrix.shape[0], 1))
    if matrix.epsilon > tolerance or hides_asymmetry(matrix, image, tolerance):
        raise asymmetry_error(product, shape[0], name)
    return matrix


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, but has shape {shape}.")


def hides_asymmetry(matrix: Matrix, image: Array, tolerance: float) -> bool:
    """Say whether a matrix is unsymmetric in the rows that are not heavy.

    A few rows with a huge penalty make any asymmetry look small beside the norm.
    `image` is the product with the first of the `fixed_probes`.
    """
    sizes, n = np.abs(image[0]), matrix.shape[0]
    if np.count_nonzero(sizes < sizes.max() / (10 * _HEAVY)) <= n // 10:
        return False  # random probes alone can explain this spread of sizes
    epsilon, probes = float(np.finfo(matrix.dtype).eps), fixed_probes(n, 3)
    images = np.vstack([image, matrix.apply(probes[1:2])])
    # A penalty sits on the diagonal, so off-diagonal entries give the ordinary size.
    couplings = _off_diagonal_sizes(probes[:2], images, epsilon)
    if not couplings.any():
        return False
    ordinary = max(np.quantile(sizes, 0.1), np.quantile(couplings[couplings > 0], 0.75))
    is_light = np.abs(images).max(axis=0) <= _HEAVY * ordinary
    if is_light.all():
        return False

    # Three probes on the light rows, and one on the heavy rows.
    tests = np.vstack([probes * is_light, probes[0] * ~is_light])
    images = matrix.apply(tests)
    forms = tests @ images.T
    mismatches = np.abs(forms - forms.T)
    within, across = mismatches[:3, :3].max(), mismatches[3].max()
    size, size_across = (norm(images[k, is_light], check_finite=False) for k in (0, 3))
    # The light rows may have errors as large as those of the heavy rows. A penalty on
    # the diagonal alone adds far less to them than heavy couplings can.
    rounding = 10 * epsilon * norm(sizes + 1e3 * couplings, check_finite=False)
    limit = max(max(tolerance, _SLIGHT) * size, min(rounding, _GROSS * size))
    if not (within > limit or across > max(rounding, _GROSS * size_across)):
        return False

    # Light rows that hold only round-off are excused. A negative diagonal entry shows
    # that, since a positive semi-definite matrix has none.
    rows = np.flatnonzero(is_light)
    units = 1.0 * (rows[:: len(rows) // _SAMPLES + 1, None] == np.arange(n))
    return bool(np.all(matrix.apply(units)[units > 0] >= 0))


def asymmetry_error(product: Product, n: int, name: str) -> ValueError:
    """Return the error for an unsymmetric matrix, with its cause if that is common."""
    if triangle := _stored_triangle(product, n):
        return ValueError(
            f"{name} is unsymmetric: it holds only its {triangle} triangle. Pass the "
            f"whole matrix: {name} plus its conjugate transpose, minus its diagonal."
        )
    if _has_overwritten_rows(product, n):
        return ValueError(
            f"{name} is unsymmetric: some rows are zero off the diagonal, but their "
            "columns are not, as when boundary conditions overwrite rows. Subtract "
            "those columns times the known values from the other rows' right-hand "
            "side, then zero the columns off the diagonal too."
        )
    return ValueError(f"{name} is unsymmetric beyond rounding; it must be symmetric.")


def _off_diagonal_sizes(probes: Array, images: Array, epsilon: float) -> Array:
    """Estimate each row's norm without its diagonal entry, from two products.

    For the probes x and y, the diagonal entry cancels in yᵢ(Hx)ᵢ - xᵢ(Hy)ᵢ. A
    difference within round-off is set to zero.
    """
    first, second = probes[::-1] * images
    sizes = np.abs(first - second)
    return np.where(sizes > 8 * epsilon * np.abs(first), sizes, 0)


def _stored_triangle(product: Product, n: int) -> str | None:
    """Return "lower" or "upper" if sampled blocks show a triangular H, or else None."""
    # Even splits keep the two parts of a complex entry together.
    splits = 2 * np.linspace(1, (n - 1) // 2, _SAMPLES).astype(int) if n > 2 else [1]
    is_before, probe = np.arange(n) < np.c_[splits], fixed_probes(n, 1)
    below, above = (
        product(probe * columns)[~columns].any() for columns in (is_before, ~is_before)
    )
    if below == above:
        return None
    return "lower" if below else "upper"


def _has_overwritten_rows(product: Product, n: int) -> bool:
    """Say whether some rows are zero off the diagonal, while their columns are not."""
    images = product(probes := fixed_probes(n, 2))
    is_coupled = _off_diagonal_sizes(probes, images, np.finfo(images.dtype).eps) > 0
    # A huge diagonal entry can hide the rest of its row in round-off, so confirm with a
    # probe that is zero at the rows in question.
    is_bare = ~is_coupled & (product(probes[:1] * is_coupled)[0] == 0)
    return bool(product(probes[:1] * is_bare)[0, is_coupled].any())
