"""Choosing the penalty of a GLM or a kernel."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV

from sketchprecond import estimators

from . import datasets
from .idx import load_images
from .jobs import versus
from .report import Row


def _race(name: str, target: float, ours: Any, peer: Any, *data: Any) -> list[Row]:
    """Ours must predict as the peer does, to the peer's own rough tolerance."""
    X, is_fitted = data[0][:2000], []

    def fit_peer() -> None:
        is_fitted.append(peer.fit(*data))

    def error(model: Any) -> float:
        if not is_fitted:
            fit_peer()
        own, other = (getattr(m, "predict_proba", m.predict)(X) for m in (model, peer))
        return float(np.linalg.norm(own - other) / np.linalg.norm(other))

    peers = {type(peer).__name__: fit_peer}
    return versus(name, target, partial(ours.fit, *data), peers, error, 0.02)


def _tweedie(name: str, target: float, _: Path) -> list[Row]:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    X, exposure, _counts, amounts = datasets.claims()
    peer = GeneralizedLinearRegressor(alpha=0.01, family=TweedieDistribution(1.5))
    ours = estimators.SketchedTweedieRegressor(0.01)
    return _race(name, target, ours, peer, X, amounts / exposure, exposure)


def _claims_cv(name: str, target: float, _: Path) -> list[Row]:
    from glum import GeneralizedLinearRegressorCV

    (X, exposure, counts, _amounts), alphas = (
        datasets.claims(),
        np.geomspace(0.1, 1e-6, 10),
    )
    peer = GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=0, alphas=alphas, cv=5
    )
    ours = estimators.SketchedTweedieRegressorCV(alphas, power=1)
    return _race(name, target, ours, peer, X, counts / exposure, exposure)


def _images(n: int, name: str, target: float, folder: Path) -> list[Row]:
    data, Cs = [part[:n] for part in load_images(folder)], np.geomspace(1e-3, 1, 6)
    rules: dict[str, Any] = {"solver": "newton-cg", "tol": 1e-6, "max_iter": 1000}
    models = estimators.SketchedLogisticRegression(), LogisticRegression(**rules)
    if name.endswith("cv"):
        peer = LogisticRegressionCV(Cs=Cs, cv=3, scoring="neg_log_loss", **rules)
        models = estimators.SketchedLogisticRegressionCV(Cs, cv=3), peer
    return _race(name, target, *models, *data)


def _kernel_cv(name: str, target: float, _: Path) -> list[Row]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 8))
    y = (
        np.sin(X[:, :4]).sum(axis=1)
        + X[:, 4] * X[:, 5]
        + 0.3 * rng.standard_normal(6000)
    )
    grid = {"alpha": np.geomspace(0.01, 10, 7), "gamma": np.geomspace(0.03, 0.3, 3)}
    peer = GridSearchCV(
        KernelRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", cv=3
    )
    return _race(
        name, target, estimators.SketchedKernelRidgeCV(*grid.values(), cv=3), peer, X, y
    )


_JOBS: dict[str, tuple[Any, float]] = {
    "tweedie": (_tweedie, 1.5),
    "claims_cv": (_claims_cv, 2),
    "probe": (partial(_images, 3000), 1),
    "probe_cv": (partial(_images, 5000), 3),
    "kernel_cv": (_kernel_cv, 4),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
