"""Seeded problems of every kind, against the better of plain CG and Cholesky.

``SWEEP_SEED=1000 make bench ONLY=sweep`` draws another set.
"""

import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

from sketchprecond import adaptive_ihs

from . import peers
from .datasets import scattered
from .jobs import relative_error
from .measure import REPEATS, Stopwatch, Timing, race, time_call
from .report import Row
from .workloads import Workload

COUNT = 30
_SPECTRA = {
    "flat": lambda j: 1 + 0 * j,
    "slow": lambda j: j**-0.7,
    "fast": lambda j: 0.96**j + 1e-7,
    "spiked": lambda j: np.where(j <= 8, 1, 0.02),
}


def _dense(p: int, values: np.ndarray, rng: np.random.Generator) -> Any:
    q = int(np.exp(rng.uniform(np.log(max(2 * p, 2e7 / p)), np.log(1.5e8 / p))))
    return dct(rng.standard_normal((q, p)) * (values / q**0.5), norm="ortho", axis=1)


def _sparse(p: int, values: np.ndarray, rng: np.random.Generator) -> Any:
    q = max(int(p * rng.uniform(1.5, 6)), 80_000)
    each = int(rng.choice([3, 10, 30] if q < 100_000 else [3, 10]))
    mixing = sp.eye_array(p) + 0.9 * sp.eye_array(p, k=1)  # no diagonal undoes it
    A = scattered(q, p, each, rng) @ sp.diags_array(values) @ mixing
    return sp.csr_array(A * (p / (q * each)) ** 0.5)


def _operator(p: int, values: np.ndarray, rng: np.random.Generator) -> Any:
    q = 1 << int(np.log2(max(4 * p, 1 << 17)))
    signs = rng.choice([-1.0, 1.0], p)

    def forward(x: np.ndarray) -> np.ndarray:
        return idct(values * dct(signs * x.ravel(), norm="ortho"), n=q, norm="ortho")

    def backward(y: np.ndarray) -> np.ndarray:
        return signs * idct(values * dct(y.ravel(), norm="ortho")[:p], norm="ortho")

    return LinearOperator((q, p), forward, backward, dtype=float)


def problems(first_seed: int) -> Iterator[tuple[str, Workload]]:
    """Yield a name and a problem for each seed."""
    for seed in range(first_seed, first_seed + COUNT):
        rng = np.random.default_rng(seed)
        make, largest = [(_dense, 4000), (_sparse, 50_000), (_operator, 50_000)][
            seed % 3
        ]
        p = int(np.exp(rng.uniform(np.log(100), np.log(largest))))
        decay, k = rng.choice(list(_SPECTRA)), int(rng.choice([1, 1, 3, 40]))
        A = make(p, _SPECTRA[decay](np.arange(1.0, p + 1)), rng)
        if rng.random() < 0.35:
            A = (
                A.T.copy()
                if make is _dense
                else sp.csr_array(A.T)
                if make is _sparse
                else A.T
            )
        B = A @ rng.standard_normal((A.shape[1], k))
        B += 0.3 * B.std() * rng.standard_normal(B.shape)
        nu = 10 ** rng.uniform(-3 if make is _dense else -2.3, -0.5)
        if make is not _dense and k * sum(A.shape) > 1e6:  # keeps the sweep to minutes
            B, k = B[:, :3], 3
        name = "{} {}×{}, {}, ν = {:.0e}, {} target(s)".format(
            make.__name__[1:], *A.shape, decay, nu, k
        )
        yield name, Workload(A, B[:, 0] if k == 1 else B, nu)


def _plain_cg(problem: Workload, steps: int) -> None:
    system = peers.SmallSide(problem.A, problem.b)
    iterates = system.conjugate_gradients(problem.nu, lambda g: g)
    for _ in range(steps):
        next(iterates)


def _stopping_cg(problem: Workload, limit: float) -> Timing:
    watch = Stopwatch()
    for _ in peers.SmallSide(problem.A, problem.b).by_residual(problem.nu, 1e-8):
        if watch.seconds > limit:
            return Timing(watch.seconds, was_cut_off=True)
    return Timing(watch.seconds)


def _steps_of_plain_cg(problem: Workload, best: np.ndarray, limit: float) -> int | None:
    """Return the steps to a true error of 1e-8, unless they take too long."""
    system, watch = peers.SmallSide(problem.A, problem.b), Stopwatch()
    error = 1.0
    for step, (_, x) in enumerate(
        system.conjugate_gradients(problem.nu, lambda g: g), 1
    ):
        with watch.paused():
            if error < 1e-7 or step < 30 or step % 8 == 0:  # a check costs a step
                error = relative_error(problem.A, problem.nu, x, best)
        if error <= 1e-8:
            return step
        if watch.seconds > limit:
            break
    return None


def _row(name: str, problem: Workload) -> Row:
    A, b, nu = problem.A, problem.b, problem.nu
    best = adaptive_ihs(A, b, nu, rtol=1e-10)
    ours = partial(
        time_call,
        partial(adaptive_ihs, A, b, nu),
        lambda result: relative_error(A, nu, result.x, best.x),
    )
    timers, limit = {"sketchprecond": ours}, 5 * ours().seconds
    if not isinstance(A, LinearOperator) and min(A.shape) <= 4000:
        timers["Cholesky"] = partial(time_call, partial(peers.cholesky, A, b, nu))
        limit = min(limit, 1.5 * timers["Cholesky"]().seconds)
    steps = _steps_of_plain_cg(problem, best.x, limit)
    timers["CG"] = partial(_stopping_cg, problem, limit)
    timers["CG, told its steps"] = (
        partial(time_call, partial(_plain_cg, problem, steps))
        if steps
        else lambda: Timing(limit, was_cut_off=True)
    )
    timings = race(timers, min(REPEATS, 3))
    seconds = {peer: timing.seconds for peer, timing in timings.items()}
    if timings["sketchprecond"].error > 1e-8:
        raise SystemExit(f"{name}: the answer is not accurate.")
    own, *others, _ = seconds.values()
    cut_off = [peer for peer, timing in timings.items() if timing.was_cut_off]
    return Row(
        name,
        "times faster",
        min(others) / own,
        None,
        False,
        seconds,
        cut_off,
        best.preconditioner_kind,
    )


def sweep(_: Path) -> list[Row]:
    """Race on all problems. The CG that is told its steps is shown, and not counted."""
    rows = []
    for drawn in problems(int(os.environ.get("SWEEP_SEED", 0))):
        rows.append(_row(*drawn))
        print(rows[-1].line(), file=sys.stderr, flush=True)
    ratios = np.array([row.value for row in rows])
    return [
        *rows,
        Row(
            "sweep", "times faster, geometric mean", np.exp(np.log(ratios).mean()), 1.5
        ),
        Row(
            "sweep",
            "problems over 1.5 times slower",
            int(np.sum(ratios < 1 / 1.5)),
            1,
            True,
        ),
    ]
