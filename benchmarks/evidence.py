"""Penalties from the data, and Gaussian processes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge

from sketchprecond import adaptive_ihs, choose_penalties
from sketchprecond.estimators import SketchedBayesianRidge, SketchedKernelRidge

from . import datasets
from .idx import load_images
from .jobs import versus
from .report import Row
from .workloads import exponential


def _groups(name: str, target: float, folder: Path) -> list[Row]:
    rng, images = np.random.default_rng(0), load_images(folder)[0][:15_000]
    strips = np.split(images - images.mean(axis=0), 8, axis=1)
    X = np.hstack([np.maximum(s @ rng.standard_normal((98, 250)), 0) for s in strips])
    X, groups = (X - X.mean(axis=0)) / X.std(axis=0), np.arange(8).repeat(250)
    sizes = np.array([1, 0.5, 0.2, 0.1, 0.05, 0.02, 0, 0])
    signal = X @ (sizes[groups] * rng.standard_normal(2000)) / 250**0.5
    data = X[:12_000], signal[:12_000] + 2 * rng.standard_normal(12_000)
    ours, peer = SketchedBayesianRidge(groups), BayesianRidge()
    others = {"BayesianRidge": partial(peer.fit, *data)}
    rows = versus(name, target, partial(ours.fit, *data), others, lambda _: 0.0)
    own, other = (np.mean((m.predict(X) - signal)[12_000:] ** 2) for m in (ours, peer))
    return [*rows, Row(name, "of its error on new data", own / other, 0.8, True)]


def _one_penalty(name: str, target: float, _: Path) -> list[Row]:
    A, rng = exponential().A, np.random.default_rng(0)
    b = A @ rng.standard_normal(A.shape[1]) + 1e-3 * rng.standard_normal(len(A))
    ours = partial(SketchedBayesianRidge().fit, A, b)
    peers = {"BayesianRidge": partial(BayesianRidge().fit, A, b)}
    return versus(name, target, ours, peers, lambda m: abs(m.lambda_ - 1), rtol=0.4)


def _crossed(name: str, target: float, _: Path) -> list[Row]:
    A, rng = datasets.effects(), np.random.default_rng(0)
    groups, deviations = np.repeat([0, 1], [20_000, 10_000]), np.array([0.5, 2])
    b = A @ (deviations[groups] * rng.standard_normal(30_000))
    b += rng.standard_normal(len(b))

    def error(choice: Any) -> float:
        return float(np.abs(choice.noise / choice.nus / deviations - 1).max())

    peers = {"one solve": partial(adaptive_ihs, A, b, 1)}
    return versus(
        name, target, partial(choose_penalties, A, b, groups), peers, error, 0.05
    )


def _process(n: int, name: str, target: float, _: Path) -> list[Row]:
    rng = np.random.default_rng(0)
    X, new = rng.standard_normal((n, 4)), rng.standard_normal((500, 4))
    y = np.sin(X).sum(axis=1) + 0.1 * rng.standard_normal(n)

    def run(model: Any) -> np.ndarray:
        model.fit(X, y).log_marginal_likelihood()
        return model.predict(new, return_std=True)[1]

    ours = partial(run, SketchedKernelRidge(0.01, kernel="rbf", gamma=0.125))
    peer = partial(run, GaussianProcessRegressor(RBF(2), alpha=0.01, optimizer=None))
    best, peers = peer(), {"GaussianProcessRegressor": peer}
    return versus(name, target, ours, peers, lambda s: abs(s / best - 1).max(), 1e-3)


_JOBS: dict[str, tuple[Any, float]] = {
    "groups": (_groups, 2),
    "one_penalty": (_one_penalty, 10),
    "crossed": (_crossed, 1 / 30),
    "process": (partial(_process, 3000), 1),
    "process_large": (partial(_process, 12_000), 3),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
