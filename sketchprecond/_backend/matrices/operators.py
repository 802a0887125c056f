"""Adapters between linear operators and `Matrix`, in both directions.

`MatrixFree` presents the user's operator as a `Matrix`. `RowOperator` is the base of
the SciPy `LinearOperator`s that the package returns.
"""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from ..._guarantees import EPS, RESCALINGS, SINGLE_EPS
from ..._random import private_rng
from ..._types import Array
from ..._validation import (
    check_shape,
    float_type,
    in_memory,
    is_complex,
    numeric_array,
    require_finite,
    require_real,
)
from .. import double_double
from ..tensors import declared_dtype, on_numpy
from .base import Costs, Matrix, operator_costs

_NORM_PROBES = 2
# Rounding a vector to float32 changes it by about 2.5e-8 of its norm.
_LEAST_SINGLE_ROUNDING = 1e-8


class ComplexValuesError(TypeError):
    """An operator that declares a real type has returned complex values."""


def _declared_dims(operator: Any, name: str, size: int) -> tuple[int, ...] | None:
    """Return the attribute `dims` or `dimsd`, if it has several axes of this `size`."""
    dims = getattr(operator, name, ())
    shape = tuple(map(int, dims)) if isinstance(dims, tuple | list) else ()
    return shape if len(shape) > 1 and math.prod(shape) == size else None


def _grid(dims: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """Return `dims` without axes of length 1, if that leaves two or three axes."""
    shape = tuple(n for n in dims or () if n != 1)
    return shape if 2 <= len(shape) <= 3 else None


def _is_real_linear(operator: Any) -> bool:
    """Say whether a PyLops operator, or a part of it, is linear over the reals alone.

    `toreal` and `toimag` leave `clinear` True, and are known by their two flags. A
    product with a complex vector would not tell, since many real operators cast it.
    """
    if not hasattr(operator, "clinear"):
        return False
    if not operator.clinear or (hasattr(operator, "forw") and hasattr(operator, "adj")):
        return True
    parts = [getattr(operator, name, None) for name in ("Op", "A", "args", "ops")]
    lists = (part if isinstance(part, list | tuple) else [part] for part in parts)
    return any(map(_is_real_linear, chain.from_iterable(lists)))


class ProductsOnly(Matrix):
    """A matrix that offers products with vectors, but has no entries to read."""

    has_entries = is_read_once = False

    @property
    def costs(self) -> Costs:
        return operator_costs(*self.shape)

    def additions(self, vectors: int) -> float:
        return self.shape[1]

    def precise_adjoint(self, Y: Array) -> Array:
        """Return Aᵀy as the sum of two products: with y's leading bits, and the rest.

        The first product is exact if the entries of A have few bits too. That holds for
        indicators and counts, whose rounding errors accumulate the most.
        """
        bits = max(44 - self.shape[0].bit_length(), 1)
        unit = np.frexp(np.abs(Y[0]).max(axis=1, keepdims=True))[1] - bits
        leading = np.ldexp(np.round(np.ldexp(Y[0], -unit)), unit)
        parts = map(self.apply_adjoint, (leading, Y[0] - leading + Y[1]))
        return double_double.add(*map(double_double.widen, parts))

    def toarray(self, dtype: Any = np.float64) -> Array:
        n, d = self.shape
        units = np.eye(min(n, d), dtype=dtype)
        return self.apply(units).T if d <= n else self.apply_adjoint(units)

    def tiles(
        self, min_rows: int = 1, dtype: Any = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        yield slice(None), self.toarray(dtype)


class MatrixFree(ProductsOnly):
    """The user's operator, of which only `matvec` and `rmatvec` are called.

    Every result is checked. The constructor also checks that the two methods are
    adjoint to each other, and measures their precision.
    """

    #: The images of a standard normal vector under the operator, and its adjoint.
    _images: tuple[Array, ...] = ()

    def __init__(self, operator: Any, name: str) -> None:
        self._name = name
        self.shape = check_shape(tuple(operator.shape), name)
        self._operator = on_numpy(operator, name)
        declared = declared_dtype(self._operator)
        require_real(declared, name)
        self.dtype = float_type(declared)
        self.stand_for(operator)
        self.is_real_only = _is_real_linear(operator)
        self._methods = "matvec", "rmatvec"
        self._tally = threading.local()  # shared with the transpose
        rng = private_rng()
        x, y = (rng.standard_normal((1, size)) for size in self.shape[::-1])
        self._images = self.apply(x), self.apply_adjoint(y)
        self.epsilon = self._measure_rounding(x[0], y[0])
        # The adjoint may also be inexact by design, in which case nothing is rounded.
        self.rounds_to_single = self.epsilon > EPS and (
            self._has_single_rounding(x) or self.T._has_single_rounding(y)
        )

    def stand_for(self, operator: Any) -> None:
        """Record the operator that the user passed, and the shapes that it declares."""
        self.original, (n, d) = operator, operator.shape
        self.b_dims = _declared_dims(operator, "dimsd", n)
        self.x_dims = _declared_dims(operator, "dims", d)
        rows = None if self.has_real_unknowns else _grid(self.b_dims)
        self.grids = rows, _grid(self.x_dims)

    def _measure_rounding(self, x: Array, y: Array) -> float:
        """Estimate the relative error of a product, by comparing yᵀ(Ax) with (Aᵀy)ᵀx.

        The declared dtype does not tell in what precision an operator works inside.
        """
        Ax, ATy = (image[0] for image in self._images)
        size = norm(Ax) + norm(ATy)
        mismatch = abs(np.sum(y * Ax) - np.sum(ATy * x)) / size if size else 0.0
        if mismatch > 1e-2:
            raise ValueError(
                f"{self._name}.rmatvec is not the adjoint of {self._name}.matvec: "
                f"y @ matvec(x) and rmatvec(y) @ x differ by {mismatch:.0%}."
            )
        if mismatch < 1e-13:
            return EPS
        is_single = self.dtype == np.float32 or mismatch > 1e-10
        return max(2 * mismatch, SINGLE_EPS if is_single else EPS)

    def _has_single_rounding(self, x: Array) -> bool:
        """Say whether A(cx) / c and Ax differ as in float32, for the first probe x."""
        image, scale = self._images[0], RESCALINGS[0]
        change = norm(self.apply(scale * x) / scale - image)
        return bool(change > _LEAST_SINGLE_ROUNDING * norm(image))

    def commutes_with(self, function: Callable[[Array], Array]) -> bool:
        """Say whether ``A function(x)`` equals ``function(A x)``, for a random x."""
        x = private_rng().standard_normal((1, self.shape[1]))
        expected = function(self._images[0])  # the constructor drew the same x
        mismatch = norm(self.apply(function(x)) - expected)
        return bool(mismatch <= 1e3 * self.epsilon * norm(expected))

    @property
    def T(self) -> "MatrixFree":
        transpose = copy.copy(self)
        transpose.shape, transpose._methods = self.shape[::-1], self._methods[::-1]
        transpose._images, transpose.grids = self._images[::-1], self.grids[::-1]
        return transpose

    def apply(self, X: Array) -> Array:
        out = np.empty((len(X), self.shape[0]), X.dtype)
        for index, x in enumerate(X):
            out[index] = self._product(x) if x[0] or x.any() else 0
        return out

    def take_products(self) -> int:
        return vars(self._tally).pop("count", 0)

    def count_products(self, count: int) -> None:
        """Add to this thread's count of products with the user's operator."""
        self._tally.count = getattr(self._tally, "count", 0) + count

    def _product(self, x: Array) -> Array:
        self.count_products(1)
        label = f"{self._name}.{self._methods[0]}"
        try:
            # A copy, since some operators write to their argument.
            y = getattr(self._operator, self._methods[0])(x.astype(float))
        except NotImplementedError as error:
            raise TypeError(
                f"{label} is not implemented: an operator needs its adjoint too."
            ) from error
        if type(y) is not np.ndarray:
            y = np.asarray(in_memory(y, f"The result of {label}"))
        if y.size != self.shape[0]:
            raise ValueError(f"{label} returned {y.size} values, not {self.shape[0]}.")
        if not np.isfinite(y).all() and np.isfinite(x).all():
            require_finite(y, f"The result of {label}")
        # A real filter built on a complex FFT leaves an imaginary rounding error.
        if y.dtype.kind == "c":
            tolerance = 1e4 * np.finfo(y.dtype).eps
            if np.abs(y.imag).max() > tolerance * np.abs(y.real).max():
                raise ComplexValuesError(
                    f"{label} returned complex values, but {self._name} declares a "
                    "real dtype. For complex unknowns, declare a complex dtype and "
                    "drop any toreal. For real unknowns, rmatvec must return the real "
                    "part, as after toreal(forw=False), in both A and L."
                )
        return y.real.reshape(-1)

    def squared_norms(self, left: Array) -> Array:
        """Return a rough but unbiased estimate, from two random vectors."""
        largest = left.max() or 1.0  # applied last, so that A sees ordinary numbers
        known = [self._images[1]] if np.all(left == largest) else []
        shape = _NORM_PROBES - len(known), len(left)
        probes = private_rng(1).standard_normal(shape) * (left / largest)
        images = largest * np.vstack([*known, self.apply_adjoint(probes)])
        return np.mean(images**2, axis=0)


class RowOperator(LinearOperator):
    """A `LinearOperator` that is defined on vectors in the rows of a float64 array.

    Subclasses implement `_forward` for the operator and `_backward` for its adjoint. If
    the operator is complex, real and imaginary parts are interleaved in those rows.
    """

    def __init__(self, dtype: Any, shape: tuple[int, int]) -> None:
        super().__init__(np.dtype(dtype), shape)

    def _forward(self, X: Array) -> Array:
        raise NotImplementedError

    def _backward(self, Y: Array) -> Array:
        raise NotImplementedError

    def _on_columns(self, function: Callable[[Array], Array], operand: Any) -> Array:
        """Apply `function`, which maps rows, to the columns of the user's `operand`."""
        columns = numeric_array(operand, "The operand")
        rows = columns.swapaxes(-2, -1)  # SciPy may add leading batch axes
        dtype = np.result_type(self.dtype, float_type(columns.real.dtype))
        flat = rows.reshape(-1, rows.shape[-1])
        if is_complex(self):
            pairs = function(np.ascontiguousarray(flat, complex).view(float))
            result = (
                np.ascontiguousarray(pairs, float)
                .view(complex)
                .astype(dtype, copy=False)
            )
        else:
            result = function(np.ascontiguousarray(flat.real, float)).astype(
                dtype, copy=False
            )
            if is_complex(flat):
                result = result + 1j * function(
                    np.ascontiguousarray(flat.imag, float)
                ).astype(dtype)
        return result.reshape(*rows.shape[:-1], result.shape[1]).swapaxes(-2, -1)

    def dot(self, x: Any) -> Any:
        # SciPy would drop a mask, or trust the indices of a sparse array.
        return super().dot(in_memory(x, "The operand"))

    def matmat(self, X: Any) -> Any:
        return super().matmat(in_memory(X, "The operand"))

    def rmatmat(self, X: Any) -> Any:
        return super().rmatmat(in_memory(X, "The operand"))

    def _matmat(self, X: Any) -> Array:
        return self._on_columns(self._forward, X)

    def _rmatmat(self, X: Any) -> Array:
        return self._on_columns(self._backward, X)

    def _matvec(self, x: Any) -> Array:
        return self._matmat(_as_column(x, self.shape[1]))[..., 0]

    def _rmatvec(self, x: Any) -> Array:
        return self._rmatmat(_as_column(x, self.shape[0]))[..., 0]


class MatrixOperator(RowOperator):
    """A `Matrix` as a SciPy `LinearOperator`."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(np.float64, matrix.shape)
        self._matrix = matrix

    def _forward(self, X: Array) -> Array:
        return self._matrix.apply(X)

    def _backward(self, Y: Array) -> Array:
        return self._matrix.apply_adjoint(Y)


def _as_column(x: Any, length: int) -> Array:
    x = numeric_array(x, "The operand")
    return x if x.shape == (length, 1) else x[..., None]


class SymmetricOperator(RowOperator):
    """An operator that is its own adjoint."""

    def _backward(self, Y: Array) -> Array:
        return self._forward(Y)

    def _adjoint(self) -> LinearOperator:
        return self

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if is_complex(self) else self


def operator_type(matrix: Matrix) -> np.dtype[Any]:
    """Return the dtype of the user's matrix: complex if `matrix` represents one."""
    return np.result_type(matrix.dtype, 1j) if matrix.is_complex else matrix.dtype
