"""One matrix and many right-hand sides, one after another."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dgemv, dsyrk
from scipy.sparse.linalg import LinearOperator, cg

from sketchprecond import RidgeSolver

from . import datasets
from .jobs import versus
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
        solver = RidgeSolver(A, nu)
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


def _total_variation(name: str, target: float, folder: Path) -> list[Row]:
    (A, b), L, nu = datasets.blur(folder, 128), datasets.differences(128, 128), 0.2
    moment, LT = A.rmatvec(b), sp.csr_array(L.T)

    def admm(solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        x, (z, u) = np.zeros(A.shape[1]), np.zeros((2, L.shape[0]))
        for _ in range(50):
            x = solve(moment + nu**2 * (LT @ (z - u)), x)
            v = L @ x + u
            z = v - (u := v.clip(-0.03, 0.03))
        return x

    def ours() -> np.ndarray:
        solver = RidgeSolver(A, nu, L=L)
        return admm(lambda g, x: solver.solve_normal(g, x0=x, rtol=1e-5).x)

    H = LinearOperator(A.shape, lambda x: A.rmatvec(A @ x) + nu**2 * (LT @ (L @ x)))

    def by_cg(rtol: float) -> np.ndarray:
        return admm(lambda g, x: cg(H, g, x, rtol=rtol)[0])

    def error(x: np.ndarray, best: np.ndarray = by_cg(1e-11)) -> float:  # noqa: B008
        return float(np.sqrt((x - best) @ (H @ (x - best)) / (best @ (H @ best))))

    return versus(name, target, ours, {"cg": partial(by_cg, 1e-6)}, error, rtol=1e-4)


_JOBS: dict[str, tuple[Any, float]] = {
    "small_sides": (partial(_sides, partial(polynomial, 4000, 300), 50), 0.4),
    "few_sides": (partial(_sides, exponential, 5), 2),
    "many_sides": (partial(_sides, polynomial, 100), 0.4),
    "tv_blur": (_total_variation, 0.9),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
