"""Targets for the parts, and for memory, scaling and start-up."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import cg

from sketchprecond import RidgeHessian, SketchedHessianInverse, adaptive_ihs, fwht

from . import peers
from .measure import Reference, Timing, peak_bytes, race, time_call
from .report import Row, speedup
from .solvers import default_call
from .workloads import ROWS, WORKLOADS, Workload, exponential


def _timer(
    workload: Workload,
    call: Callable[[], np.ndarray] | None = None,
    reference: Reference | None = None,
) -> Callable[[], Timing]:
    """Warm up `call`, or the solver; return a function that times and checks it."""
    call = call or partial(default_call, workload)
    call()
    return partial(
        time_call,
        call,
        partial((reference or Reference(workload)).error, nu=workload.nu),
    )


def _ratio(name: str, figure: str, timings: dict[str, Timing], limit: float) -> Row:
    first, second = timings.values()
    if max(first.error, second.error) > 1e-8:
        raise SystemExit(f"{name}: an answer is not accurate.")
    seconds = {label: timing.seconds for label, timing in timings.items()}
    return Row(name, figure, first.seconds / second.seconds, limit, True, seconds)


def other_calls(_: Path) -> list[Row]:
    """Time SciPy's cg with our M, the SRHT and Fortran order, on `exp`."""
    workload = exponential()
    A, b, nu, reference = workload.A, workload.b, workload.nu, Reference(workload)
    fortran = np.asfortranarray(A)

    def with_scipy() -> np.ndarray:
        return cg(
            RidgeHessian(A, nu), A.T @ b, M=SketchedHessianInverse(A, nu), rtol=1e-10
        )[0]

    calls = {
        "cg with M": (with_scipy, 4),
        'sketch="srht"': (lambda: adaptive_ihs(A, b, nu, sketch="srht").x, 3),
        "Fortran order": (lambda: adaptive_ihs(fortran, b, nu).x, None),
    }
    timers = {
        name: _timer(workload, call, reference) for name, (call, _) in calls.items()
    }
    timings = race(
        {**timers, "Cholesky": lambda: time_call(lambda: peers.cholesky(A, b, nu))}
    )
    return [
        speedup(
            f"exp, {name}",
            {"sketchprecond": timings[name], "Cholesky": timings["Cholesky"]},
            target,
        )
        for name, (_, target) in calls.items()
    ]


def transforms(_: Path) -> list[Row]:
    """Time `fwht` in place against fht-cpu."""
    from fht_cpu import fht

    def timings(shape: tuple[int, int], axis: int) -> dict[str, Timing]:
        x = np.random.default_rng(0).standard_normal(shape)
        np.testing.assert_allclose(fwht(x, axis), fht(x.copy(), axis=axis), atol=1e-9)
        ours = partial(fwht, x, axis, overwrite_x=True)
        theirs = partial(fht, x, axis=axis)
        return race(
            {
                "sketchprecond": partial(time_call, ours),
                "fht-cpu": partial(time_call, theirs),
            },
            15,
        )

    with warnings.catch_warnings(action="ignore"):  # fht-cpu warns that axis 0 is slow
        return [
            _ratio(
                "fwht 4096×4096, last axis",
                "times the time of fht-cpu",
                timings((4096, 4096), -1),
                1.5,
            ),
            speedup("fwht 16384×2048, axis 0", timings((16384, 2048), 0), 5),
        ]


def precision(_: Path) -> list[Row]:
    """Time float32 against float64, at the default rtol of float32."""
    double = replace(exponential(), nu=1e-2)
    single = Workload(double.A.astype(np.float32), double.b.astype(np.float32), 1e-2)
    timers = {
        name: _timer(w, lambda w=w: adaptive_ihs(w.A, w.b, w.nu, rtol=1e-4).x)
        for name, w in {"float32": single, "float64": double}.items()
    }
    return [
        speedup(
            "exp in float32, ν = 1e-2, rtol = 1e-4", race(timers, 7), 1.5, rtol=1e-4
        )
    ]


def memory(folder: Path) -> list[Row]:
    """Measure the peak memory beyond A."""
    rows = []
    for name in "exp", "wide", "features":
        workload, shares = WORKLOADS[name](folder), {}
        for order in "CF":
            workload = replace(workload, A=np.asarray(workload.A, order=order))
            shares[order] = (
                peak_bytes(partial(default_call, workload)) / workload.A.nbytes
            )
        lean = partial(
            adaptive_ihs, workload.A, workload.b, workload.nu, low_memory=True
        )
        rows.append(
            Row(
                f"{name}, with low_memory",
                "of A",
                peak_bytes(lean) / workload.A.nbytes,
                0.25,
                True,
            )
        )
        note = ", ".join(
            f"{order} order {share:.2f}" for order, share in shares.items()
        )
        rows.append(
            Row(
                f"{name}, peak memory",
                "of A",
                max(shares.values()),
                0.45,
                True,
                note=note,
            )
        )
    return rows


def scaling(_: Path) -> list[Row]:
    """Time ten times the rows."""
    timers = {f"{n} rows": _timer(exponential(n, 1024)) for n in (10 * ROWS, ROWS)}
    return [
        _ratio(
            "exp with d = 1024, ten times the rows", "times the time", race(timers), 11
        )
    ]


def overheads(_: Path) -> list[Row]:
    """Time the first sketched solve of a new process, which compiles kernels."""
    script = (
        "import numpy as np, sketchprecond as s;"
        "A = np.random.default_rng(0).standard_normal((4000, 400));"
        "A *= 0.9 ** np.arange(400);"
        "assert s.adaptive_ihs(A, A[:, 0], 1e-3, sketch='sparse_sign').converged"
    )

    def launch(cache: str) -> Timing:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        return time_call(
            lambda: subprocess.run(
                [sys.executable, "-c", script], env=environment, check=True
            )
        )

    with tempfile.TemporaryDirectory() as root:
        starts = race({"cold": lambda: launch(tempfile.mkdtemp(dir=root))})
        launch(root)
        starts |= race({"warm": lambda: launch(root)})
    return [
        Row(
            "import and first solve, empty cache", "s", starts["cold"].seconds, 15, True
        ),
        Row("import and first solve, cached", "s", starts["warm"].seconds, 2, True),
    ]
