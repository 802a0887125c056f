"""Dense covariances of scattered points, as in kriging, beside Cholesky."""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import cg
from sklearn.gaussian_process.kernels import RBF, Kernel, Matern
from sklearn.kernel_ridge import KernelRidge

from sketchprecond import kernel_ridge, preconditioner
from sketchprecond.estimators import SketchedKernelRidge

from .jobs import versus
from .measure import RTOL, Timing, time_call
from .report import Row

POINTS = 10_000
# The large job: its points, its limit in bytes, and the rows at which it is checked.
LARGE_POINTS, LARGE_MEMORY, CHECKED_ROWS = 50_000, 8 * 10**9, 500


class Field(NamedTuple):
    """A kernel and a noise variance, on points in the unit cube or on normal points."""

    kernel: Kernel
    noise: float
    dimension: int = 2
    is_normal: bool = False

    def sample(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return n points, and a Gaussian right-hand side."""
        rng = np.random.default_rng(0)
        draw = rng.standard_normal if self.is_normal else rng.random
        return draw((n, self.dimension)), rng.standard_normal(n)

    def covariance(self, X: np.ndarray) -> np.ndarray:
        """Return the kernel matrix of the points, with the noise on its diagonal."""
        H = self.kernel(X)
        H[np.diag_indices_from(H)] += self.noise
        return H


_SHORT_RBF, _NOISY_MATERN = Field(RBF(0.02), 1e-2), Field(Matern(0.1, nu=1.5), 1e-2)


def _cholesky(H: np.ndarray, b: np.ndarray) -> np.ndarray:
    return cho_solve(cho_factor(H), b)


def _error(found: np.ndarray, best: np.ndarray) -> float:
    return float(np.linalg.norm(found - best) / np.linalg.norm(best))


def _one_line(field: Field, name: str, target: float, _: Path) -> list[Row]:
    X, b = field.sample(POINTS)
    H = field.covariance(X)

    def ours() -> np.ndarray:
        return cg(H, b, M=preconditioner(H), rtol=RTOL)[0]

    peers = {"Cholesky": partial(_cholesky, H, b)}
    return versus(name, target, ours, peers, lambda x: _error(H @ x, b))


def _fit_error(field: Field, X: np.ndarray, b: np.ndarray) -> Callable[[Any], float]:
    """Return a check of dual coefficients, in the norm of the ridge problem."""
    K, best = field.kernel(X), _cholesky(field.covariance(X), b)

    def size(x: np.ndarray) -> float:
        fitted = K @ x
        return float(np.sqrt(fitted @ (fitted + field.noise * x)))

    return lambda x: size(x - best) / size(best)


def _kernel_ridge(field: Field, name: str, target: float, _: Path) -> list[Row]:
    X, b = field.sample(POINTS)
    error, K = _fit_error(field, X, b), field.kernel(X)
    peers = {"Cholesky": partial(_cholesky, field.covariance(X), b)}
    nu = field.noise**0.5
    return versus(name, target, lambda: kernel_ridge(K, b, nu).x, peers, error)


def _estimator(field: Field, name: str, target: float, _: Path) -> list[Row]:
    X, y = field.sample(POINTS)
    gamma = 0.5 / field.kernel.length_scale**2
    ours, theirs = (
        model(alpha=field.noise, kernel="rbf", gamma=gamma)
        for model in (SketchedKernelRidge, KernelRidge)
    )
    peers, error = {"KernelRidge": partial(theirs.fit, X, y)}, _fit_error(field, X, y)
    return versus(name, target, lambda: ours.fit(X, y).dual_coef_, peers, error)


def _fit_within_limit(field: Field, n: int) -> tuple[Timing, int]:
    """Time a fit under the limit on memory. Also return this process's peak bytes."""
    import resource  # Windows has no such module

    resource.setrlimit(resource.RLIMIT_DATA, (LARGE_MEMORY, LARGE_MEMORY))
    X, y = field.sample(n)
    model = SketchedKernelRidge(field.noise, kernel=field.kernel)
    model.fit(X[: n // 5], y[: n // 5])  # compiles

    def residual(_: Any) -> float:
        rows, x = slice(CHECKED_ROWS), model.dual_coef_
        return _error(field.kernel(X[rows], X) @ x + field.noise * x[rows], y[rows])

    timing = time_call(partial(model.fit, X, y), residual)
    return timing, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _large(_: Path) -> list[Row]:
    """Fit many points in the plane, in a process of its own. The limit needs Linux."""
    if sys.platform != "linux":
        return []
    # A fork server's child does not inherit the peak memory of earlier benchmarks.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        job = pool.submit(_fit_within_limit, _NOISY_MATERN, LARGE_POINTS)
        timing, peak = job.result()
    # A certified fit bounds the error of Kx, and leaves a larger residual than that.
    if not timing.error <= 100 * RTOL:
        raise SystemExit(f"kriging_large: the residual is {timing.error:.1e}.")
    note = f"residual {timing.error:.0e}"
    return [
        Row("kriging_large", "seconds", timing.seconds, None, note=note),
        Row("kriging_large, peak memory", "GB", peak / 1e9, LARGE_MEMORY / 1e9, True),
    ]


# Each job's function and field, and how many times faster than its peer it should be.
_JOBS = {
    "exponential": (_one_line, Field(Matern(0.1, nu=0.5), 1e-4), 7),
    "matern": (_one_line, Field(Matern(0.1, nu=1.5), 1e-4), 7),
    "short_rbf": (_one_line, _SHORT_RBF, 5),
    "matern_3d": (_one_line, Field(Matern(0.2, nu=2.5), 1e-3, 3), 3.5),
    "rbf_8d": (_one_line, Field(RBF(2), 1e-2, 8, is_normal=True), 1),
    "kernel_ridge": (_kernel_ridge, _NOISY_MATERN, 5),
    "kernel_estimator": (_estimator, _SHORT_RBF, 4),
}
JOBS = {
    name: partial(run, field, name, target)
    for name, (run, field, target) in _JOBS.items()
} | {"kriging_large": _large}
