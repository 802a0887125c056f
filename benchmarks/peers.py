"""What a user could run instead, each written to be as fast as it can be.

The iterative peers are generators of iterates. The runner stops each at the first
one whose true error is small enough, and keeps that check off the clock. All
peers work on the smaller side of A, and all large products use NumPy's BLAS.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

Apply = Callable[[np.ndarray], np.ndarray]


def dense(matrix: Any) -> np.ndarray:
    """Return a product as an ndarray."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def adjoint(F: Any, Y: np.ndarray) -> np.ndarray:
    """Return FᵀY, in the order of operands that BLAS does faster."""
    return (Y.T @ F).T if isinstance(F, np.ndarray) else F.T @ Y


def cholesky_solver(gram: np.ndarray, nu: float) -> Apply:
    """Return a solver for the Gram matrix plus ν²I."""
    shifted = gram.copy()
    shifted.flat[:: len(gram) + 1] += nu**2
    R = la.cho_factor(shifted.T, overwrite_a=True, check_finite=False)[0]
    trsv = la.blas.dtrsv

    def solve(g: np.ndarray) -> np.ndarray:
        if g.ndim == 1:  # several times faster than cho_solve
            return trsv(R, trsv(R, g, trans=1))
        return la.cho_solve((R, False), g, check_finite=False)

    return solve


class SmallSide:
    """The system (FᵀF + ν²I) u = c, where F is A if that is tall, and else Aᵀ."""

    def __init__(self, A: Any, b: np.ndarray) -> None:
        self.is_dual = A.shape[0] < A.shape[1]
        self.F = A.T if self.is_dual else A
        self.c = b if self.is_dual else adjoint(A, b)

    def solution(self, u: np.ndarray) -> np.ndarray:
        """Return x."""
        return self.F @ u if self.is_dual else u

    def conjugate_gradients(
        self, nu: float, precondition: Apply, start: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield u and x. Several targets advance together, in block products."""
        F = self.F
        u, residual = np.zeros_like(self.c), self.c
        x = np.zeros(F.shape[:1] + self.c.shape[1:]) if self.is_dual else u
        if start is not None:
            u, image = start, F @ start
            x, residual = image, self.c - adjoint(F, image) - nu**2 * u
        p, previous = 0.0, 1.0
        while True:
            z = precondition(residual)
            current = np.sum(residual * z, axis=0)
            p = z + current / previous * p
            image = F @ p
            Hp = adjoint(F, image) + nu**2 * p
            step = current / np.sum(p * Hp, axis=0)
            u, residual, previous = u + step * p, residual - step * Hp, current
            x = x + step * image if self.is_dual else u
            self.residual = residual
            yield u, x

    def by_residual(self, nu: float, rtol: float) -> Iterator[np.ndarray]:
        """Yield x from plain CG, until the residual shows an error below `rtol`."""
        for u, x in self.conjugate_gradients(nu, lambda g: g):
            yield x
            error = np.linalg.norm(self.residual, axis=0)
            if self.is_dual:  # then ‖Āx*‖² = bᵀ(b - ν²u)
                squares = np.sum(self.c * (self.c - nu**2 * u), axis=0)
            else:
                error, squares = error / nu, np.sum(self.c * u, axis=0)
            if np.all(error**2 <= rtol**2 * squares):
                return


def cholesky(A: Any, b: np.ndarray, nu: Any) -> np.ndarray:
    """Solve directly. A path takes one Gram matrix and one eigendecomposition."""
    system = SmallSide(A, b)
    gram = dense(system.F.T @ system.F)
    if np.ndim(nu) == 0:
        return system.solution(cholesky_solver(gram, nu)(system.c))
    squares, V = np.linalg.eigh(gram)
    return system.solution(V @ ((system.c @ V) / (squares + nu[:, None] ** 2)).T).T


def scikit_learn(A: Any, b: np.ndarray, nu: float) -> np.ndarray:
    """Run `Ridge` with its default solver, at a tolerance that can reach 1e-8."""
    from sklearn.linear_model import Ridge

    model = Ridge(alpha=nu**2, fit_intercept=False, tol=1e-11, copy_X=False)
    return model.fit(A, b).coef_.T


# A preconditioner's set-up takes F, and returns a function from ν to a solver.
Setup = Callable[[Any], Callable[[float], Apply]]


def _identity(F: Any) -> Callable[[float], Apply]:
    return lambda nu: lambda g: g


def _fixed_sketch(F: Any) -> Callable[[float], Apply]:
    SF = dense(la.clarkson_woodruff_transform(F, 4 * F.shape[1], 0))
    return partial(cholesky_solver, SF.T @ SF)


def _nystrom(rank: int, F: Any) -> Callable[[float], Apply]:
    """Build the preconditioner of Frangella, Tropp and Udell."""
    test = np.linalg.qr(np.random.default_rng(0).standard_normal((F.shape[1], rank)))[0]
    Y = adjoint(F, F @ test)
    shift = np.finfo(float).eps * np.sqrt(len(Y)) * np.linalg.norm(Y)
    Y = Y + shift * test
    L = np.linalg.cholesky(test.T @ Y)
    U, values, _ = np.linalg.svd(Y @ np.linalg.inv(L).T, full_matrices=False)
    eigenvalues = np.maximum(values**2 - shift, 0)

    def for_nu(nu: float) -> Apply:
        factors = (eigenvalues[-1] + nu**2) / (eigenvalues + nu**2) - 1
        return lambda g: g + U @ (factors * (g.T @ U)).T

    return for_nu


ITERATIVE: dict[str, Setup] = {
    "CG": _identity,
    "pCG": _fixed_sketch,
    "Nyström 200": partial(_nystrom, 200),
    "Nyström 400": partial(_nystrom, 400),
}
