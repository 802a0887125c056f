"""CG on a block of vectors, for what its coefficients show of a spectrum."""

from collections.abc import Callable

import numpy as np

from .._kernels.vectors import add_multiples
from .._matrices import Matrix
from .._matrices.products import fit
from .._matrices.rows import row_dots
from .._systems import Penalty
from .._types import Array
from .factorizations import Factorization

Product = Callable[[Array], Array]


def hessian_product(matrix: Matrix, penalty: Penalty) -> Product:
    """Return the product with FᵀF plus the penalty."""
    return lambda V: penalty.add_product(
        V, np.ascontiguousarray(fit(matrix, V).gradient)
    )


def whitened(product: Product, stand_in: Factorization) -> Product:
    """Return the product with PᵀHP, for the root P of a stand-in's inverse."""

    def apply(V: Array) -> Array:
        image = product(np.ascontiguousarray(stand_in.root(V), np.float64))
        return np.ascontiguousarray(stand_in.root_adjoint(image), np.float64)

    return apply


class Lanczos:
    """Runs CG on each row of R, which it overwrites with the residuals."""

    def __init__(self, product: Product, R: Array) -> None:
        self._product, self._R, self._search = product, R, R.copy()
        #: The squared norms of the residuals.
        self.squares = row_dots(R, R)
        #: For each step so far, its length for each row. It is 0 once a row is done.
        self.lengths, self._momenta = list[Array](), list[Array]()

    def step(self, enough: Array | float = 0.0) -> bool:
        """Step in the rows whose `squares` exceed `enough`, if there are any."""
        if not (is_open := self.squares > enough).any():
            return False
        image, before = self._product(self._search), self.squares
        length = np.where(is_open, before / row_dots(self._search, image), 0)
        add_multiples(self._R, image, -length)
        self.squares = row_dots(self._R, self._R)
        momentum = np.where(is_open, self.squares / before, 0)
        self._search *= momentum[:, None]
        self._search += self._R
        self.lengths.append(length)
        self._momenta.append(momentum)
        return True

    def tridiagonal(self, row: int) -> tuple[Array, Array]:
        """Return the diagonal of a row's Lanczos matrix, and the one beside it."""
        lengths, momenta = (
            np.array(part)[:, row] for part in (self.lengths, self._momenta)
        )
        lengths = lengths[lengths > 0]
        ratios = momenta[: len(lengths) - 1] / lengths[:-1]
        return 1 / lengths + np.append(0, ratios), np.sqrt(ratios / lengths[:-1])
