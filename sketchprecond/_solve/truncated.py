"""Solves at a ν that is lost in the rounding errors of large, dependent columns.

A QR factor then says nothing about the dependent directions, and steps along them
only magnify noise. So they are dropped, as at ν = 0. If the dependence is exact, x*
has no part along them. Since it may not be, the error along them is measured in
double-double, and added to the estimate.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from .._backend import double_double
from .._backend.matrices.products import precise_product, stacked_r
from .._backend.threads import slices
from .._backend.vectors import row_dots, row_norms
from .._preconditioners.dense import DenseKind
from .._problem.problem import Batch, Problem
from .._types import Array
from .certificate import Solutions
from .forms.base import System
from .forms.primal import Primal

#: Returns the solutions of a system within the directions that are kept.
KeptSolve = Callable[[System], Array]

# Null vectors are corrected in blocks of this width, by this many rounds of refinement.
_WIDTH, _ROUNDS = 8, 3


class DroppedDirections:
    """The directions that a truncated factor drops, as rows Z.

    In H's inner product they are orthonormal, and orthogonal to the kept directions.
    So the error of x along them is ‖Zg‖.
    """

    def __init__(self, batch: Batch, kept: DenseKind, solve: KeptSolve) -> None:
        self._batch, self._matrix = batch, batch.problem.scaled.matrix
        self._kept = kept
        basis, penalty = kept.null_basis, batch.penalty
        parts = (self._corrected(basis[i], solve) for i in slices(len(basis), _WIDTH))
        Z, images = map(np.vstack, zip(*parts, strict=True))
        T = stacked_r(images.T, penalty.nu * Z.T)
        self._Z, self._images = (
            solve_triangular(T, rows, "T", check_finite=False) for rows in (Z, images)
        )
        products = self._matrix.apply_adjoint(self._images) + penalty.alpha * self._Z
        cosines = kept.error_bound(products, penalty[np.zeros(len(Z), int)])
        #: A bound on the cosine of the angle between Z and the kept directions, in H's
        #: inner product. Ideally it is zero.
        self._cosine = np.fmin(np.linalg.norm(cosines), 1.0)

    def _corrected(self, N: Array, solve: KeptSolve) -> tuple[Array, Array]:
        """Make the rough null vectors N orthogonal to the kept directions, in H.

        Return the corrected rows z, and Az for each.
        """
        design = self._batch.problem.design
        penalty = self._batch.penalty[np.zeros(len(N), int)]
        # The images cancel from round to round. In float64, the rounding errors of the
        # first ones would stay, and pass for a slope along z.
        Z, precise = N, precise_product(self._matrix, N)
        for _ in range(_ROUNDS):
            images = self._centred(precise[0])
            problem = Problem(design.unitless, images.T, np.dtype(np.float64))
            linear_terms = penalty.alpha * self._kept.without_null_part(Z)
            change = solve(Primal(Batch.of(problem, images, penalty, linear_terms)))
            Z, taken = Z - change, precise_product(self._matrix, change)
            precise = double_double.add(precise, taken, -1.0)
        images = self._centred(precise[0])
        # Columns that cancel in double-double count as exactly dependent.
        terms = row_norms(N * design.scaled.norms)
        images[row_norms(images) <= design.scaled.rank_rule.tolerance**2 * terms] = 0
        return Z, images

    def _centred(self, images: Array) -> Array:
        """Return a copy of the rows Az, with no part along the intercept."""
        images = np.array(images, order="C")
        if (ones := self._batch.problem.design.intercept_direction) is not None:
            images -= np.outer(images @ ones, ones)  # the means were rounded
        return images

    def _slopes(self, X: Array) -> tuple[Array, Array]:
        """Return Zg for each row x, and ‖Āx - b̄‖, which no error exceeds."""
        batch, penalty = self._batch, self._batch.penalty
        residuals = self._matrix.apply(X) - batch.B
        moved = X if batch.priors is None else X - batch.priors
        # In AZᵀ the large columns have cancelled, whereas g has their rounding errors.
        slopes = residuals @ self._images.T + penalty.alpha * moved @ self._Z.T
        if batch.linear_terms is not None:
            return slopes - batch.linear_terms @ self._Z.T, np.full(len(X), np.inf)
        return slopes, np.sqrt(row_dots(residuals, residuals) + penalty.squares(moved))

    def minimised(self, X: Array) -> Array:
        """Move each row x to the minimum along these directions."""
        return X - self._slopes(X)[0] @ self._Z

    def add_to_estimates(self, found: Solutions) -> None:
        """Add the error along these directions to the error estimates of `found`."""
        slopes, most = self._slopes(found.x)
        hidden = self._cosine * found.estimate * found.size
        errors = np.fmin((row_norms(slopes) + hidden) / (1 - self._cosine), most)
        shares = np.where(errors == 0, 0.0, errors * (1 + found.estimate) / found.size)
        at_most = np.where(found.gain >= 0, 1.0, np.inf)  # x = 0 has an error of 1
        found.estimate = np.fmin(np.hypot(found.estimate, shares), at_most)
