"""Small calls, a cheap operator, the first call, and the exact sparse factor."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy.linalg import lstsq
from scipy.sparse.linalg import aslinearoperator, lsqr

from sketchprecond import adaptive_ihs

from . import datasets
from .jobs import relative_error, versus
from .report import Row

_FIRST_CALL = """
from time import perf_counter as now
start = now()
import sketchprecond
importing = now() - start
import numpy as np
A = np.random.default_rng(0).standard_normal(({}, {}))
start = now()
assert sketchprecond.adaptive_ihs(A, A[:, 0] + 1, 0.1).converged
print(importing, now() - start)
"""


def _small(
    name: str,
    target: float,
    _: Path,
    shape: tuple[int, int] = (200, 20),
    nu: float = 0.1,
    **settings: Any,
) -> list[Row]:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    roots = np.sqrt(settings.get("weights", np.ones(len(b))))
    stacked = np.vstack([roots[:, None] * A, nu * np.eye(shape[1])])
    best = lstsq(stacked, np.append(roots * b, np.zeros(shape[1])))[0]
    return versus(
        f"{name}, 1000 calls",
        target,
        lambda: [adaptive_ihs(A, b, nu, **settings).x for _ in range(1000)][-1],
        {"lstsq": lambda: [lstsq(A, b)[0] for _ in range(1000)]},
        partial(relative_error, A, nu, best=best),
    )


def _cheap_operator(name: str, target: float, _: Path) -> list[Row]:
    A = aslinearoperator(datasets.scattered(40_000, 10_000, 5))
    b = np.random.default_rng(1).standard_normal(40_000)
    return versus(
        name,
        target,
        lambda: adaptive_ihs(A, b, 2).x,
        {"lsqr": lambda: lsqr(A, b, 2, 1e-10, 1e-10)},
        partial(relative_error, A, 2, best=lsqr(A, b, 2, 1e-14, 1e-14)[0]),
    )


def _first_call(name: str, target: float, _: Path, shape: tuple[int, int]) -> list[Row]:
    def launch() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", _FIRST_CALL.format(*shape)]
            output = subprocess.check_output(
                command, env={**os.environ, "NUMBA_CACHE_DIR": cache}
            )
        return list(map(float, output.split()))

    importing, solving = map(median, zip(*(launch() for _ in range(3)), strict=True))
    seconds = {"sketchprecond": solving, "the import": importing}
    return [
        Row(
            name,
            "times faster than the import",
            importing / solving,
            target,
            False,
            seconds,
        )
    ]


_OPTIONS = {"weights": np.linspace(0.5, 2, 200), "rtol": 1e-8, "rng": 0}
_JOBS: dict[str, tuple[Any, float]] = {
    "small": (_small, 0.8),
    "small_options": (partial(_small, **_OPTIONS), 0.6),
    "small_0": (partial(_small, nu=0), 0.5),
    "small_wide": (partial(_small, shape=(20, 200)), 0.5),
    "cheap_operator": (_cheap_operator, 0.8),
    "first_call": (partial(_first_call, shape=(2000, 50)), 2),
    "first_call_large": (partial(_first_call, shape=(20_000, 300)), 1),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
