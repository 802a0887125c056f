"""The default call against every peer."""

from functools import partial
from pathlib import Path

import numpy as np

from sketchprecond import adaptive_ihs, ridge_path

from . import peers
from .breakdown import seconds_by_phase
from .measure import Reference, Stopwatch, Timing, race, time_call, time_iterative
from .report import Row, speedup
from .workloads import WORKLOADS, Workload

#: Times faster than the fastest peer.
TARGETS = {
    "exp": 2,
    "poly": 1.5,
    "wide": 1.4,
    "easy": 1,
    "fashion": 1.1,
    "features": 1.8,
    "features10": 1.2,
    "sparse": 5,
    "path": 4,
}


def default_call(workload: Workload) -> np.ndarray:
    """Solve with nothing tuned."""
    solve = ridge_path if np.ndim(workload.nu) else adaptive_ihs
    return solve(workload.A, workload.b, workload.nu).x


def _time_scikit_learn(
    workload: Workload, reference: Reference, limit: float
) -> Timing:
    watch, worst, nus = Stopwatch(), 0.0, np.atleast_1d(workload.nu)
    for nu in nus:
        x = peers.scikit_learn(workload.A, workload.b, nu)
        with watch.paused():
            worst = max(worst, reference.error(x, nu))
        if watch.seconds > limit and nu != nus[-1]:
            return Timing(watch.seconds, worst, was_cut_off=True)
    return Timing(watch.seconds, worst)


def against_peers(name: str, folder: Path) -> list[Row]:
    """Race on one workload. Peers are cut off once they have lost to Cholesky."""
    workload = WORKLOADS[name](folder)
    A, reference = workload.A, Reference(workload)
    error = partial(reference.error, nu=workload.nu)
    ours = partial(default_call, workload)
    ours()  # compiles
    direct: list[Timing] = []

    def cholesky() -> Timing:
        direct.append(
            time_call(lambda: peers.cholesky(A, workload.b, workload.nu), error)
        )
        return direct[-1]

    def limit() -> float:
        return max(direct[0].seconds, 3.0)

    def iterative(setup: peers.Setup) -> Timing:
        return time_iterative(setup, workload, reference, limit())[0]

    timings = race(
        {
            "sketchprecond": lambda: time_call(ours, error),
            "Cholesky": cholesky,
            **{
                peer: partial(iterative, setup)
                for peer, setup in peers.ITERATIVE.items()
            },
            "scikit-learn": lambda: _time_scikit_learn(workload, reference, limit()),
        }
    )
    row = speedup(name, timings, TARGETS[name])
    ones = np.ones(A.shape[1])
    one_pass = (
        race({"pass": lambda: time_call(lambda: [A @ ones for _ in range(10)])})[
            "pass"
        ].seconds
        / 10
    )
    row.passes = {
        phase: seconds / one_pass for phase, seconds in seconds_by_phase(ours).items()
    }
    row.note += f", a pass {1e3 * one_pass:.0f} ms"
    return [row]
