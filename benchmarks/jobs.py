"""Users' jobs, beside the tools that they use today."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr
from sklearn.base import clone
from sklearn.linear_model import Ridge, RidgeClassifier, RidgeClassifierCV, RidgeCV

from sketchprecond import adaptive_ihs, ridge_path
from sketchprecond.estimators import (
    SketchedRidge,
    SketchedRidgeClassifier,
    SketchedRidgeClassifierCV,
    SketchedRidgeCV,
)

from . import datasets, peers
from .measure import Reference, race, time_call
from .report import Row, speedup
from .workloads import Workload, planted, polynomial


def versus(
    name: str,
    target: float,
    ours: Callable[[], Any],
    others: dict[str, Callable[[], Any]],
    error: Callable[[Any], float],
    rtol: float = 1e-8,
) -> list[Row]:
    """Race. `error` checks our answer, and a missed tolerance is an error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The solve did not converge")
        ours()  # compiles
        timers = {peer: partial(time_call, call) for peer, call in others.items()}
        timings = race({"sketchprecond": partial(time_call, ours, error), **timers})
    return [speedup(name, timings, target, rtol)]


def relative_error(A: Any, nu: float, x: np.ndarray, best: np.ndarray) -> float:
    """Return the error of the worst column, in the norm of [A; νI]."""
    error, size = (
        np.hypot(*(np.linalg.norm(u, axis=0) for u in (A @ v, nu * v)))
        for v in (x - best, best)
    )
    return float(np.max(error / size))


def _lsqr(A: Any, b: np.ndarray, nu: float, tolerance: float = 1e-10) -> np.ndarray:
    return lsqr(A, b, nu, atol=tolerance, btol=tolerance, iter_lim=10**6)[0]


def _against_lsqr(name: str, target: float, problem: Workload) -> list[Row]:
    A, b, nu = problem.A, problem.b, problem.nu
    nus = np.atleast_1d(nu)
    best = [_lsqr(A, b, value, 1e-14) for value in nus]

    def error(x: np.ndarray) -> float:
        return max(map(partial(relative_error, A), nus, np.atleast_2d(x), best))

    solve = ridge_path if np.ndim(nu) else adaptive_ihs
    others = {"lsqr": lambda: [_lsqr(A, b, value) for value in nus]}
    return versus(name, target, lambda: solve(A, b, nu).x, others, error)


def _against_cholesky(name: str, target: float, problem: Workload) -> list[Row]:
    A, b, nu = problem.A, problem.b, problem.nu
    error = partial(Reference(problem).error, nu=nu)
    others = {"Cholesky": partial(peers.cholesky, A, b, nu)}
    return versus(name, target, lambda: adaptive_ihs(A, b, nu).x, others, error)


def _model_error(X: np.ndarray, y: np.ndarray) -> Callable[[Any], float]:
    """Return a check of a fitted model's coefficients, at its own alphas."""
    centred, known = X - X.mean(axis=0, dtype=float), {}

    def error(model: Any) -> float:
        Y = (
            np.where(y[:, None] == model.classes_, 1.0, -1)
            if hasattr(model, "classes_")
            else y
        )
        Y, coef = Y.reshape(len(Y), -1), np.atleast_2d(model.coef_).T
        alphas = np.broadcast_to(
            model.alpha_ if hasattr(model, "alpha_") else model.alpha, Y.shape[1]
        )
        nu, columns = np.sqrt(alphas.min()), alphas == alphas.min()  # the hardest
        if nu not in known:
            known[nu] = Reference(
                Workload(centred, (Y - Y.mean(axis=0, dtype=float))[:, columns], nu)
            )
        return known[nu].error(coef[:, columns], nu)

    return error


def _against_estimator(
    name: str,
    target: float,
    ours: Any,
    theirs: Any,
    data: tuple[Any, Any],
    error: Any = None,
) -> list[Row]:
    X, y = data
    others = {type(theirs).__name__: lambda: clone(theirs).fit(X, y)}
    rtol = 1e-4 if X.dtype == np.float32 else 1e-8
    return versus(
        name,
        target,
        lambda: clone(ours).fit(X, y),
        others,
        error or _model_error(X, y),
        rtol,
    )


def _classifier(name: str, target: float, folder: Path) -> list[Row]:
    data = getattr(datasets, name.removesuffix("_loo"))(folder)
    if name.endswith("_loo"):
        models = (
            SketchedRidgeClassifierCV(datasets.ALPHAS, cv=None),
            RidgeClassifierCV(datasets.ALPHAS),
        )
    else:
        models = SketchedRidgeClassifier(100), RidgeClassifier(100)
    return _against_estimator(name, target, *models, data)


def _narrow_estimator(name: str, target: float, _: Path) -> list[Row]:
    problem = polynomial(1_000_000, 100)
    peer = Ridge
    if name.endswith("intelex"):  # it has wheels for x86 alone
        if not find_spec("sklearnex"):
            return []
        peer = import_module("sklearnex.linear_model").Ridge
    data = problem.A, problem.b
    return _against_estimator(name, target, SketchedRidge(1e-6), peer(1e-6), data)


def _targets(n: int, d: int, k: int, _: Path) -> Workload:
    A, rng = polynomial(max(n, d), min(n, d)).A, np.random.default_rng(1)
    A = A if n > d else A.T.copy()
    B = A @ rng.standard_normal((d, k)) / min(n, d) ** 0.5
    return Workload(A, B + rng.standard_normal((n, k)) / n**0.5, 1e-3)


def _leave_one_out(name: str, target: float, folder: Path) -> list[Row]:
    problem, alphas = _targets(2000, 3000, 3000, folder), np.geomspace(1e-6, 1, 7)
    models = SketchedRidgeCV(alphas, cv=None), RidgeCV(alphas)
    return _against_estimator(name, target, *models, (problem.A, problem.b))


def _voxels(name: str, target: float, _: Path) -> list[Row]:
    from himalaya.kernel_ridge import KernelRidgeCV

    alphas = np.geomspace(10, 1e7, 10)
    ours = SketchedRidgeCV(alphas, alpha_per_target=True)
    return _against_estimator(
        name, target, ours, KernelRidgeCV(alphas, cv=5), datasets.voxels()
    )


def _text(name: str, target: float, _: Path) -> list[Row]:
    X, files = datasets.text()
    return _against_lsqr(name, target, Workload(X, 2.0 * (files % 2) - 1, 0.3))


def _text_classes(name: str, target: float, _: Path) -> list[Row]:
    X, files = datasets.text()
    best = Ridge(solver="lsqr", tol=1e-14).fit(X, np.where(files % 20, -1.0, 1)).coef_
    return _against_estimator(
        name,
        target,
        SketchedRidgeClassifier(),
        RidgeClassifier(tol=1e-9),
        (X, files % 20),
        lambda model: relative_error(X, 1, model.coef_[0], best),
    )


def _solver_job(against: Any, make: Callable[[Path], Workload]) -> Any:
    return lambda name, target, folder: against(name, target, make(folder))


_BLUR_NUS = np.geomspace(1, 0.01, 15)
# Each job's function, and how many times faster than its peer it should be.
_JOBS = {
    "narrow": (_solver_job(_against_cholesky, lambda _: polynomial(200_000, 300)), 1.1),
    "narrow_estimator": (_narrow_estimator, 1.5),
    "narrow_intelex": (_narrow_estimator, 0.9),
    "targets": (
        _solver_job(_against_cholesky, partial(_targets, 8192, 1024, 2000)),
        0.9,
    ),
    "targets_40": (
        _solver_job(_against_cholesky, partial(_targets, 50_000, 800, 40)),
        1,
    ),
    "wide_40": (_solver_job(_against_cholesky, partial(_targets, 800, 50_000, 40)), 1),
    "targets_loo": (_leave_one_out, 1),
    "embeddings": (_classifier, 1),
    "embeddings_loo": (_classifier, 4),
    "rocket": (_classifier, 1),
    "rocket_loo": (_classifier, 0.9),
    "voxels": (_voxels, 2),
    "text": (_text, 1.7),
    "text_classes": (_text_classes, 3),
    "effects": (
        _solver_job(_against_lsqr, lambda _: planted(datasets.effects(), 1.0)),
        8,
    ),
    "effects_0": (
        _solver_job(_against_lsqr, lambda _: planted(datasets.effects(), 0.0)),
        0.5,
    ),
    "scattered_0": (
        _solver_job(_against_lsqr, lambda _: planted(datasets.scattered(), 0.0)),
        0.5,
    ),
    "blur": (
        _solver_job(_against_lsqr, lambda f: Workload(*datasets.blur(f), 0.02)),
        0.9,
    ),
    "blur_path": (
        _solver_job(_against_lsqr, lambda f: Workload(*datasets.blur(f), _BLUR_NUS)),
        2.5,
    ),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
