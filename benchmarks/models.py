"""Penalties, the choice of ν, logistic regression and kernels, beside their peers."""

import warnings
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, RidgeCV
from threadpoolctl import threadpool_limits

from sketchprecond import RidgeHessian, adaptive_ihs, choose_nu, ridge_path
from sketchprecond.estimators import (
    SketchedKernelRidge,
    SketchedLogisticRegression,
    SketchedRidgeCV,
)

from . import datasets
from .estimators import time_at_most
from .idx import load_images
from .jobs import versus
from .measure import Timing, peak_bytes, race, time_call
from .report import Row, speedup
from .workloads import WORKLOADS, exponential


def _relative(x: np.ndarray, best: np.ndarray, *maps: Callable[..., Any]) -> float:
    error, size = (
        np.sqrt(sum(np.sum(f(v) ** 2) for f in maps)) for v in (x - best, best)
    )
    return float(error / size)


def difference(_: Path) -> list[Row]:
    """Solve `exp` with a first difference."""
    problem, nu = exponential(), 1e-3
    A, b, d = problem.A, problem.b, problem.A.shape[1]
    L = sp.eye_array(d - 1, d, k=1, format="csr") - sp.eye_array(d - 1, d)

    def factor() -> Any:
        return la.cho_factor(A.T @ A + nu**2 * (L.T @ L).toarray(), check_finite=False)

    R, best = factor(), np.zeros(d)
    for _round in range(3):
        best += la.cho_solve(R, (b - A @ best) @ A - nu**2 * L.T @ (L @ best))
    return versus(
        "exp with a first difference",
        3,
        lambda: adaptive_ihs(A, b, nu, L=L).x,
        {"Cholesky": lambda: la.cho_solve(factor(), b @ A)},
        lambda x: _relative(x, best, A.dot, lambda v: nu * L @ v),
    )


def gradient(folder: Path) -> list[Row]:
    """Deblur with PyLops's gradient."""
    import pylops

    (A, b), nu = datasets.blur(folder), 0.03
    L = pylops.Gradient((datasets.SIDE,) * 2, kind="forward")

    def peer(tolerance: float) -> np.ndarray:
        limits = {"atol": tolerance, "btol": tolerance, "iter_lim": 10**5}
        solve = pylops.optimization.leastsquares.regularized_inversion
        return solve(pylops.aslinearoperator(A), b, [L], epsRs=[nu], **limits)[0]

    best = peer(1e-14)
    return versus(
        "blur with a gradient penalty",
        0.5,
        lambda: adaptive_ihs(A, b, nu, L=L).x,
        {"regularized_inversion": partial(peer, 1e-10)},
        lambda x: _relative(x, best, A.matvec, lambda v: nu * L.matvec(v)),
    )


def complex_step(_: Path) -> list[Row]:
    """Time a product with the Hessian of a complex matrix, and of its real part."""
    rng, rows = np.random.default_rng(0), []
    dense = rng.standard_normal((16384, 4096)).view(complex)
    kinds = {
        "C order": dense,
        "Fortran order": np.asfortranarray(dense),
        "complex64": dense.astype(np.complex64),
        "sparse": datasets.scattered() * (1 + 1j),
    }
    for kind, A in kinds.items():
        real = A.real.copy("K") if isinstance(A, np.ndarray) else A.real.copy()
        timers = {}
        for name, matrix in {"complex": A, "real": real}.items():
            x = np.ones(A.shape[1], matrix.dtype)
            step = partial(RidgeHessian(matrix, 1).matvec, x)
            step()  # compiles
            timers[name] = partial(time_call, step)
        seconds = {name: timing.seconds for name, timing in race(timers, 7).items()}
        ratio = seconds["complex"] / seconds["real"]
        rows.append(Row(f"complex step, {kind}", "real steps", ratio, 5, True, seconds))
    return rows


def gcv(folder: Path) -> list[Row]:
    """Choose ν for the blur, against the path alone."""
    (A, b), nus = datasets.blur(folder), np.geomspace(1, 0.01, 15)
    calls = {
        "choose_nu": partial(choose_nu, A, b, nus),
        "ridge_path": partial(ridge_path, A, b, nus),
    }
    calls["ridge_path"]()  # compiles
    timings = race({name: partial(time_call, call) for name, call in calls.items()})
    seconds = {name: timing.seconds for name, timing in timings.items()}
    ratio = seconds["choose_nu"] / seconds["ridge_path"]
    return [Row("GCV on blur_path", "times the time", ratio, 5, True, seconds)]


def leave_one_out(_: Path) -> list[Row]:
    """Choose among ten alphas on `exp`. The peer is cut off."""
    problem, alphas = exponential(), np.geomspace(1e-8, 1, 10)
    fit = partial(SketchedRidgeCV(alphas, cv=None).fit, problem.A, problem.b)
    fit()  # compiles
    timings = race({"SketchedRidgeCV": partial(time_call, fit)})
    limit = 16 * timings["SketchedRidgeCV"].seconds
    timings["RidgeCV"] = time_at_most(
        partial(RidgeCV(alphas).fit, problem.A, problem.b), limit
    )
    return [speedup("leave-one-out on exp", timings, 15)]


def _glum(C: float, tol: float, X: Any, y: np.ndarray) -> Any:
    from glum import GeneralizedLinearRegressor

    options = {"alpha": 1 / (C * len(y)), "l1_ratio": 0, "gradient_tol": tol}
    return GeneralizedLinearRegressor(family="binomial", **options).fit(X, y)


def _scikit_learn(solver: str, C: float, tol: float, X: Any, y: np.ndarray) -> Any:
    return LogisticRegression(C=C, solver=solver, tol=tol, max_iter=10**4).fit(X, y)


def logistic_error(X: Any, y: np.ndarray, C: float) -> Callable[[Any], float]:
    """Return the error of a model in the Hessian's norm, against a tight solve."""
    best = SketchedLogisticRegression(C, tol=1e-11).fit(X, y)
    p = best.predict_proba(X)[:, -len(best.coef_) :]

    def error(model: Any) -> float:
        def root(v: np.ndarray) -> np.ndarray:
            scores = X @ v[:, :-1].T + v[:, -1]
            if len(v) == 1:
                return np.sqrt(p * (1 - p)) * scores
            return np.sqrt(p) * (scores - np.sum(p * scores, axis=1, keepdims=True))

        rows = (
            np.column_stack([np.atleast_2d(m.coef_), np.atleast_1d(m.intercept_)])
            for m in (model, best)
        )
        return _relative(*rows, root, lambda v: v[:, :-1] / C**0.5)

    return error


def _logistic(
    name: str,
    target: float,
    X: Any,
    y: np.ndarray,
    C: float,
    solvers: list[str],
    bar: float = 1e-6,
) -> list[Row]:
    """Race. A peer gets the loosest tolerance that reaches an error of `bar`.

    It is cut off once it has lost by more than the target, still short of that.
    """
    error = logistic_error(X, y, C)
    ours = partial(SketchedLogisticRegression(C).fit, X, y)
    timings = race({"sketchprecond": partial(time_call, ours, error)})
    for solver in solvers:
        fit = _glum if solver == "glum" else partial(_scikit_learn, solver)
        for tol in 10.0 ** -np.arange(5, 15):
            with warnings.catch_warnings(action="ignore"):
                timing = timings[solver] = time_call(partial(fit, C, tol, X, y), error)
            if timing.error <= bar:
                break
            if timing.seconds > 1.2 * target * timings["sketchprecond"].seconds:
                timings[solver] = replace(timing, was_cut_off=True)
                break
    rows = [speedup(f"logistic, {name}", timings, target)]
    if isinstance(X, np.ndarray) and len(np.unique(y)) == 2:
        rows.append(
            Row(
                f"logistic, {name}, peak memory",
                "of X",
                peak_bytes(ours) / X.nbytes,
                0.5,
                True,
            )
        )
    return rows


def logistic(folder: Path) -> list[Row]:
    """Fit one class of images against the rest."""
    X, labels = load_images(folder)
    return _logistic("pixels", 5, X, labels == 0, 1, ["newton-cholesky", "glum"])


def logistic_features(folder: Path) -> list[Row]:
    """Do the same on random features."""
    problem = WORKLOADS["features"](folder)
    return _logistic("features", 6, problem.A, problem.b > 0, 100, ["newton-cg"])


def logistic_classes(folder: Path) -> list[Row]:
    """Fit all ten classes of 20000 images."""
    X, labels = (part[:20000] for part in load_images(folder))
    return _logistic("ten classes", 3, X, labels, 1, ["newton-cg"])


def logistic_text(_: Path) -> list[Row]:
    """Fit the parity of each row's file."""
    X, files = datasets.text()
    return _logistic("text", 1, X, files % 2, 10, ["newton-cg"], 1e-8)


def _fit_and_predict(
    model: KernelRidge, X: np.ndarray, y: np.ndarray
) -> tuple[Timing, np.ndarray]:
    return time_call(partial(model.fit, X, y)), model.predict(X[:2000])


def kernel(folder: Path) -> list[Row]:
    """Fit an RBF kernel to 20000 images."""
    X, labels = (part[:20000] for part in load_images(folder))
    y = np.where(labels == 0, 1.0, -1)
    options = {"alpha": 0.1, "kernel": "rbf", "gamma": 0.01}
    ours, theirs = SketchedKernelRidge(**options), KernelRidge(**options)
    memory = peak_bytes(partial(ours.fit, X, y)) / (8 * len(X) ** 2)
    name, peer = "KernelRidge", partial(_fit_and_predict, theirs, X, y)
    try:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            timing, best = pool.submit(peer).result()
    except BrokenProcessPool:  # threaded OpenBLAS crashes at this size with AVX-512
        with threadpool_limits(1):
            name, (timing, best) = f"{name} on one thread", peer()
    timer = partial(
        time_call,
        partial(ours.fit, X, y),
        lambda model: _relative(model.predict(X[:2000]), best, np.asarray),
    )
    timings = {**race({"sketchprecond": timer}), name: timing}
    return [
        speedup("kernel ridge", timings, 3),
        Row("kernel ridge, peak memory", "of K", memory, 0.75, True),
    ]


MODELS = {
    f.__name__: f
    for f in (
        difference,
        gradient,
        complex_step,
        gcv,
        leave_one_out,
        logistic,
        logistic_features,
        logistic_classes,
        logistic_text,
        kernel,
    )
}
