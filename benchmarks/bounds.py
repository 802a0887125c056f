"""Non-negative and box-constrained problems."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import Bounds, lsq_linear, minimize, nnls
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import Ridge

from sketchprecond import adaptive_ihs

from . import datasets
from .idx import load_images
from .jobs import relative_error, versus
from .report import Row
from .workloads import exponential, polynomial


def _fashion(folder: Path) -> tuple[np.ndarray, np.ndarray, float]:
    X, labels = load_images(folder)
    return X, 1.0 * (labels == 0), 1.0


def _exp(_: Path) -> tuple[np.ndarray, np.ndarray, float]:
    problem = exponential()
    return problem.A, problem.b, problem.nu


def _mixture(_: Path) -> tuple[np.ndarray, np.ndarray, float]:
    problem, rng = polynomial(), np.random.default_rng(0)
    A, (n, d) = problem.A, problem.A.shape
    signal = A @ np.maximum(rng.standard_normal(d), 0)
    return A, signal + 0.1 * rng.standard_normal(n) / n**0.5, problem.nu


def _dense(
    make: Callable[..., Any], name: str, target: float, folder: Path
) -> list[Row]:
    (A, b, nu), found = make(folder), []

    def by_nnls() -> None:
        R = cholesky(A.T @ A + nu**2 * np.eye(A.shape[1]))
        found.append(nnls(R, solve_triangular(R, A.T @ b, "T"), maxiter=10**6)[0])

    def error(x: np.ndarray) -> float:
        if not found:
            by_nnls()
        return relative_error(A, nu, x, found[0])

    peers: dict[str, Callable[[], Any]] = {"nnls": by_nnls}
    if make is _fashion:
        model = Ridge(nu**2, fit_intercept=False, positive=True, tol=1e-8)
        peers["Ridge(positive=True)"] = partial(model.fit, A, b)
    ours = partial(adaptive_ihs, A, b, nu, bounds=(0, None))
    return versus(name, target, lambda: ours().x, peers, error)


def _iterative(
    make: Callable[..., Any], name: str, target: float, folder: Path
) -> list[Row]:
    A, b, nu, L, upper = make(folder)
    (n, d), AT = A.shape, A.T
    root = nu * (sp.eye_array(d, format="csr") if L is None else L)
    stacked = LinearOperator(
        (n + root.shape[0], d),
        lambda x: np.r_[A @ x.ravel(), root @ x.ravel()],
        lambda y: AT @ y[:n] + root.T @ y[n:],
    )
    padded = np.pad(b, (0, root.shape[0]))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = stacked @ x - padded
        return 0.5 * np.sum(residual**2), stacked.rmatvec(residual)

    stops = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    options = {"method": "L-BFGS-B", "bounds": Bounds(0, upper), "options": stops}
    peers = {"L-BFGS-B": partial(minimize, objective, np.zeros(d), jac=True, **options)}
    if L is not None:
        peers["lsq_linear"] = partial(
            lsq_linear, stacked, padded, (0, upper), max_iter=30
        )
    ours = partial(adaptive_ihs, A, b, nu, L=L, bounds=(0, upper))
    best = ours(rtol=1e-11).x  # no peer comes near it

    def error(x: np.ndarray) -> float:
        return float(
            np.linalg.norm(stacked @ (x - best)) / np.linalg.norm(stacked @ best)
        )

    return versus(name, target, lambda: ours().x, peers, error)


def _tomography(_: Path) -> tuple[Any, ...]:
    return *datasets.tomography(), 0.02, datasets.differences(128, 128), np.inf


_JOBS: dict[str, tuple[Any, float]] = {
    "fashion_positive": (partial(_dense, _fashion), 1.2),
    "exp_positive": (partial(_dense, _exp), 3),
    "mixture": (partial(_dense, _mixture), 8),
    "tomography": (partial(_iterative, _tomography), 1.5),
    "blur_box": (
        partial(_iterative, lambda f: (*datasets.blur(f), 0.02, None, 1)),
        1.5,
    ),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
