"""The CG recurrence that all probes share, and what its coefficients show of H.

CG's step sizes α and momenta β determine the tridiagonal matrix of the Lanczos
process. Its eigenvalues, the Ritz values, approximate those of H. See Hestenes and
Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems", 1952, and Saad,
"Iterative Methods for Sparse Linear Systems", 2003.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._backend.vectors import add_multiples, row_dots, update_directions
from .._guarantees import PROBE_SHARE
from .._hessian import NOT_DEFINITE
from .._types import Array, Product
from .factorizations import Factorization

_MAX_STEPS = 20_000


def lanczos_matrix(step_sizes: Array, momenta: Array) -> tuple[Array, Array]:
    """Return the diagonal and off-diagonal of the Lanczos matrix of CG's α and β."""
    ratios = momenta[1:] / step_sizes[:-1]
    return 1 / step_sizes + np.append(0, ratios), np.sqrt(ratios / step_sizes[:-1])


class ConjugateGradients:
    """The recurrence of CG, run independently on each row of `gradient`, in place.

    `product` maps rows p to Hp and the curvatures pᵀHp. The caller alternates
    `update_search` and `descend`, and decides when to stop. A caller that needs the
    iterate adds α times `search` to it after each `descend`.
    """

    def __init__(
        self, product: Callable[[Array], tuple[Array, Array]], gradient: Array
    ) -> None:
        self._product, self.gradient = product, gradient
        self.search = np.zeros(gradient.shape)
        #: gᵀMg for each gradient g and the preconditioner M, as of `update_search`.
        self.squares = np.full(len(gradient), np.nan)
        #: For each step so far, α for each row. It is 0 where a row did not move.
        self.step_sizes = list[Array]()
        self._momenta = list[Array]()

    def update_search(
        self, preconditioned: Array | None = None, is_active: Array | bool = True
    ) -> None:
        """Replace the search direction p by βp - Mg. By default, Mg is g itself."""
        if preconditioned is None:
            preconditioned = self.gradient
        before, self.squares = self.squares, row_dots(self.gradient, preconditioned)
        momentum = np.where(is_active & bool(self._momenta), self.squares / before, 0)
        update_directions(self.search, momentum, preconditioned)
        self._momenta.append(momentum)

    def descend(self, is_active: Array | bool = True) -> Array:
        """Update the gradients for an exact line search, and return the step sizes."""
        image, curvature = self._product(self.search)
        step_size = np.where(is_active, self.squares / curvature, 0)
        add_multiples(self.gradient, image, step_size)
        self.step_sizes.append(step_size)
        return step_size

    def coefficients(self, row: int = 0) -> tuple[Array, Array]:
        """Return α and β for the steps of one row with α > 0. The first β is 0."""
        step_sizes, momenta = (
            np.array([values[row] for values in history])
            for history in (self.step_sizes, self._momenta)
        )
        step_sizes = step_sizes[step_sizes > 0]
        return step_sizes, momenta[: len(step_sizes)]

    def tridiagonal(self, row: int) -> tuple[Array, Array]:
        """Return the diagonal and the off-diagonal of one row's Lanczos matrix."""
        return lanczos_matrix(*self.coefficients(row))


class Lanczos(ConjugateGradients):
    """Plain CG on each row of R, which is overwritten by the residuals.

    `product` maps rows v to Hv. `squares` holds the squared norms of the residuals.
    """

    def __init__(self, product: Product, R: Array) -> None:
        def with_curvature(V: Array) -> tuple[Array, Array]:
            image = product(V)
            return image, row_dots(V, image)

        super().__init__(with_curvature, R)
        self.update_search()

    def step(self, enough: Array | float = 0.0) -> bool:
        """Step in the rows whose `squares` exceed `enough`. Say if there were any."""
        if not (is_active := self.squares > enough).any():
            return False
        self.descend(is_active)
        self.update_search(is_active=is_active)
        return True


def whitened(product: Product, stand_in: Factorization) -> Product:
    """Turn a product with H into one with PᵀHP, where PPᵀ is `stand_in`'s inverse."""

    def apply(V: Array) -> Array:
        image = product(np.ascontiguousarray(stand_in.root(V), np.float64))
        return np.ascontiguousarray(stand_in.root_adjoint(image), np.float64)

    return apply


def spectrum_bounds(
    product: Product, start: Array, rounding: float
) -> tuple[float, float]:
    """Return bounds on the eigenvalues of a semi-definite H, with high probability.

    From a random start t, CG leaves the residual p(H)t, where the roots of p are the
    Ritz values. The component of t along each eigenvector is at least `PROBE_SHARE`,
    so |p(λ)| ≤ ‖p(H)t‖ / `PROBE_SHARE` at every eigenvalue λ. The bounds are points
    beyond the extreme Ritz values at which |p| is larger than that.

    `start` is the one row t, with a variance of at least 1 along each eigenvector. The
    bounds keep a relative gap of at least `rounding` from the Ritz values.
    """
    run, count = Lanczos(product, start), 4
    gaps = np.geomspace(rounding, 1, 200)
    while True:
        is_done = not all(
            run.step(1e-24) and run.step_sizes[-1] > 0 for _ in range(count)
        )
        if not run.step_sizes[0] > 0:
            raise ValueError(NOT_DEFINITE)
        ritz = eigvalsh_tridiagonal(*run.tridiagonal(0), lapack_driver="sterf")
        ritz = ritz.clip(np.finfo(float).tiny)
        log_limit = np.log((run.squares[0] ** 0.5 + 1e-14) / PROBE_SHARE)
        ends = []
        for points, default in (
            (ritz[0] * (1 - gaps), 0.0),
            (ritz[-1] * (1 + gaps), np.inf),
        ):
            is_clear = (
                np.log(np.abs(1 - points[:, None] / ritz)).sum(axis=1) > log_limit
            )
            ends.append(float(points[is_clear][0]) if is_clear.any() else default)
        is_singular = ritz[0] < 1e-12 * ritz[-1] or not 0 < run.step_sizes[-1] < np.inf
        if is_singular:
            return 0.0, min(ends[1], 2 * float(ritz[-1]))
        if (
            is_done
            or len(ritz) > _MAX_STEPS
            or (ends[0] > 0.8 * ritz[0] and ends[1] < 1.1 * ritz[-1])
        ):
            return ends[0], ends[1]
        count = max(count, len(ritz) // 4)
