"""One matrix and many right-hand sides, one after another."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dgemv, dsyrk

from sketchprecond import RidgeSolver

from .jobs import relative_error, versus
from .measure import Reference
from .report import Row
from .workloads import Workload, exponential, polynomial


def _sides(
    make: Callable[[], Workload], count: int, name: str, target: float, _: Path
) -> list[Row]:
    A, nu, rng = make().A, 1e-3, np.random.default_rng(2)
    n, d = A.shape
    B = rng.standard_normal((count, d)) @ A.T / d**0.5
    B += rng.standard_normal(B.shape) / n**0.5
    reference = Reference(Workload(A, B.T, nu))

    def ours() -> list[np.ndarray]:
        solver = RidgeSolver(A, nu, solves=count)
        return [solver.solve(b).x for b in B]

    def cholesky() -> list[np.ndarray]:
        # All in SciPy's BLAS, whose threads would otherwise fight those of NumPy's.
        factor = cho_factor(dsyrk(1, A.T) + nu**2 * np.eye(d), check_finite=False)
        return [cho_solve(factor, dgemv(1, A.T, b), check_finite=False) for b in B]

    return versus(
        name,
        target,
        ours,
        {"Cholesky": cholesky},
        lambda X: reference.error(np.transpose(X), nu),
    )


def _normal_sides(name: str, target: float, _: Path) -> list[Row]:
    A, nu = polynomial(20_000, 1000).A, 0.01
    G = np.random.default_rng(2).standard_normal((1000, 1000))

    def ours() -> np.ndarray:
        solver = RidgeSolver(A, nu, solves=len(G))
        return np.transpose([solver.solve_normal(g).x for g in G])

    def cholesky() -> np.ndarray:
        factor = cho_factor(dsyrk(1, A.T) + nu**2 * np.eye(1000), check_finite=False)
        return np.transpose([cho_solve(factor, g, check_finite=False) for g in G])

    error = partial(relative_error, A, nu, best=cholesky())
    return versus(name, target, ours, {"Cholesky": cholesky}, error)


_JOBS: dict[str, tuple[Any, float]] = {
    "small_sides": (partial(_sides, partial(polynomial, 4000, 300), 50), 0.7),
    "few_sides": (partial(_sides, exponential, 5), 2),
    "many_sides": (partial(_sides, polynomial, 100), 0.8),
    "normal_sides": (_normal_sides, 0.7),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
