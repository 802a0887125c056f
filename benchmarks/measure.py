"""Clocks, and the reference solutions that every answer is checked against."""

import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from .peers import Setup, SmallSide, adjoint, cholesky_solver, dense
from .workloads import Workload

RTOL = 1e-8
REPEATS = int(os.environ.get("REPEATS", 5))
# A peer that takes longer than this many seconds runs only once.
_PATIENCE = 15


class Reference:
    """Cholesky solutions, refined on recomputed residuals, for each ν."""

    def __init__(self, workload: Workload) -> None:
        A, b = workload.A.astype(np.float64, copy=False), workload.b.astype(np.float64)
        self._A, system = A, SmallSide(A, b)
        self._gram = dense(system.F.T @ system.F)
        self._is_dual = system.is_dual
        self.x = {nu: self._refined(b, nu) for nu in np.atleast_1d(workload.nu)}

    def _refined(self, b: np.ndarray, nu: float) -> np.ndarray:
        A, solve = self._A, cholesky_solver(self._gram, nu)
        x, z = np.zeros(A.shape[1:] + b.shape[1:]), np.zeros_like(b)
        for _ in range(4):
            if self._is_dual:
                step = solve(b - A @ x - nu**2 * z)
                x, z = x + adjoint(A, step), z + step
            else:
                x = x + solve(adjoint(A, b - A @ x) - nu**2 * x)
        return x

    def _size(self, v: np.ndarray, nu: float) -> np.ndarray:
        if self._is_dual:
            fitted = np.sum((self._A @ v) ** 2, axis=0)
        else:
            fitted = np.sum(v * (self._gram @ v), axis=0)
        return np.sqrt(fitted + nu**2 * np.sum(v * v, axis=0))

    def error(self, x: np.ndarray, nu: Any) -> float:
        """Return the true relative error of the worst column."""
        if np.ndim(nu):
            return max(map(self.error, x, nu))
        return float(
            np.max(self._size(x - self.x[nu], nu) / self._size(self.x[nu], nu))
        )


@dataclass(frozen=True)
class Timing:
    """A time, and the true error then. A peer that was cut off has a lower bound."""

    seconds: float
    error: float = 0.0
    was_cut_off: bool = False

    def __str__(self) -> str:
        return f"{'>' * self.was_cut_off}{self.seconds:.3g}"


class Stopwatch:
    """Runs from its creation, except while paused."""

    def __init__(self) -> None:
        time.sleep(0.2)  # lets the last contestant's BLAS threads stop spinning
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time so far."""
        return time.perf_counter() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Keep a block off the clock."""
        seconds = self.seconds
        yield
        self._start = time.perf_counter() - seconds


def time_call(
    call: Callable[[], Any], error: Callable[[Any], float] | None = None
) -> Timing:
    """Time one call, then check what it returned."""
    watch = Stopwatch()
    answer = call()
    return Timing(watch.seconds, error(answer) if error else 0.0)


def time_iterative(
    setup: Setup,
    workload: Workload,
    reference: Reference,
    limit: float,
    rtol: float = RTOL,
) -> tuple[Timing, list[float]]:
    """Run preconditioned CG until it is accurate, along a path with warm starts.

    Also return the time at which each ν was done.
    """
    watch = Stopwatch()
    system = SmallSide(workload.A, workload.b)
    for_nu, start, worst, laps = setup(system.F), None, 0.0, []
    for nu in np.atleast_1d(workload.nu):
        for u, x in system.conjugate_gradients(nu, for_nu(nu), start):
            with watch.paused():
                error = reference.error(x, nu)
            if error <= rtol:
                start = u
                break
            if watch.seconds > limit:
                return Timing(watch.seconds, error, was_cut_off=True), laps
        worst = max(worst, error)
        laps.append(watch.seconds)
    return Timing(watch.seconds, worst), laps


def race(
    contestants: dict[str, Callable[[], Timing]], repeats: int = REPEATS
) -> dict[str, Timing]:
    """Return median times and worst errors. Taking turns evens out drift.

    The first contestant is ours. A peer that was cut off, or that took over twice
    as long as another peer, does not decide the result and runs only once. So does a
    very slow one.
    """
    runs = {name: [run()] for name, run in contestants.items()}
    ours, *others = contestants
    fastest = min((runs[name][0].seconds for name in others), default=0.0)
    close = [
        name
        for name in others
        if not runs[name][0].was_cut_off
        and runs[name][0].seconds <= min(2 * fastest, _PATIENCE)
    ]
    for _ in range(repeats - 1):
        for name in ours, *close:
            runs[name].append(contestants[name]())
    return {
        name: Timing(
            median(timing.seconds for timing in timings),
            max(timing.error for timing in timings),
            any(timing.was_cut_off for timing in timings),
        )
        for name, timings in runs.items()
    }


def peak_bytes(call: Callable[[], object]) -> int:
    """Return the most memory that a call held at once, in Python, NumPy and SciPy."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
