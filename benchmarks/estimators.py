"""The estimators against scikit-learn's defaults."""

import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge, RidgeCV

from sketchprecond.estimators import SketchedRidge, SketchedRidgeCV

from .measure import Reference, Stopwatch, Timing, peak_bytes, race, time_call
from .report import Row, speedup
from .workloads import WORKLOADS, Workload, exponential


def _coefficient_error(
    X: np.ndarray, y: np.ndarray, alpha: float
) -> Callable[[Ridge], float]:
    nu = np.sqrt(alpha)
    reference = Reference(Workload(X - X.mean(axis=0), y - y.mean(), nu))
    return lambda model: reference.error(model.coef_, nu)


def ridge(folder: Path) -> list[Row]:
    """Fit `features` with an intercept."""
    workload = WORKLOADS["features"](folder)
    X, y = workload.A, workload.b
    error, ours = _coefficient_error(X, y, 1.0), partial(SketchedRidge().fit, X, y)
    ours()  # compiles
    timings = race(
        {
            "SketchedRidge": partial(time_call, ours, error),
            "Ridge": partial(time_call, partial(Ridge().fit, X, y), error),
        }
    )
    return [
        speedup("SketchedRidge on features", timings, 4),
        Row(
            "SketchedRidge, peak memory",
            "of X",
            peak_bytes(ours) / X.nbytes,
            0.45,
            True,
        ),
    ]


def time_at_most(call: Callable[[], object], limit: float) -> Timing:
    """Time a call in a child process, which is ended after `limit` seconds."""
    child = multiprocessing.get_context("fork").Process(target=call)
    watch = Stopwatch()
    child.start()
    child.join(limit)
    seconds, status = watch.seconds, child.exitcode
    child.kill()
    child.join()
    if status:
        raise SystemExit(f"The peer ended with status {status}.")
    return Timing(seconds, was_cut_off=status is None)


def ridge_cv(_: Path) -> list[Row]:
    """Choose among ten alphas on `exp`. The peers run once, and are cut off."""
    workload, alphas = exponential(), np.geomspace(1e-8, 1, 10)
    X, y = workload.A, workload.b
    fit = partial(SketchedRidgeCV(alphas).fit, X, y)
    error = _coefficient_error(X, y, fit().alpha_)
    timings = race({"SketchedRidgeCV": partial(time_call, fit, error)})
    limit = 9 * timings["SketchedRidgeCV"].seconds
    for cv in 5, None:
        timings[f"RidgeCV(cv={cv})"] = time_at_most(
            partial(RidgeCV(alphas, cv=cv).fit, X, y), limit
        )
    return [speedup("SketchedRidgeCV on exp", timings, 8)]
