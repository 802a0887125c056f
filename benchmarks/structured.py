"""Sparse problems with structure, beside the specialists' packages."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

from sketchprecond import ConvergenceWarning, adaptive_ihs

from . import datasets
from .jobs import versus
from .measure import peak_bytes, race, time_call
from .report import Row


def hessian(A: Any, nu: float, L: Any = None) -> Any:
    """Return H as a sparse array."""
    penalty = sp.eye_array(A.shape[1]) if L is None else L.T @ L
    return sp.csr_array(A.T @ A + nu**2 * penalty)


def factor(H: Any) -> Any:
    """Return SuperLU's factor, with its best settings for a positive definite H."""
    options = {"SymmetricMode": True}
    return splu(H.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _error(stacked: Any, best: np.ndarray) -> Callable[[np.ndarray], float]:
    size = np.linalg.norm(stacked @ best)
    return lambda x: float(np.linalg.norm(stacked @ (x - best)) / size)


def _panel(name: str, target: float, _: Path, **shape: Any) -> list[Row]:
    import within

    codes, b = datasets.panel(**shape)
    A, codes = datasets.one_hot(codes), np.asfortranarray(codes, np.uint32)

    def peer(tol: float) -> np.ndarray:
        return within.solve(codes, b, options=within.LsmrOptions(tol=tol)).x

    return versus(
        name,
        target,
        lambda: adaptive_ihs(A, b, 0).x,
        {"within": partial(peer, 1e-10)},
        _error(A, peer(1e-14)),
    )


def _slopes(name: str, target: float, _: Path, shape: tuple[int, ...]) -> list[Row]:
    import approx_chol
    import pyamg

    (A, b), nu = datasets.slopes(*shape), 1e-3

    def by_cg(precondition: Callable[[Any], Any], rtol: float = 1e-11) -> np.ndarray:
        H = hessian(A, nu)
        return cg(H, A.T @ b, M=precondition(H), rtol=rtol)[0]

    def multigrid(H: Any) -> Any:
        return pyamg.ruge_stuben_solver(H).aspreconditioner()

    peers = {"approx_chol": approx_chol.factorize, "pyamg": multigrid}
    stacked = sp.vstack([A, nu * sp.eye_array(A.shape[1])])
    return versus(
        name,
        target,
        lambda: adaptive_ihs(A, b, nu).x,
        {peer: partial(by_cg, make) for peer, make in peers.items()},
        _error(stacked, by_cg(approx_chol.factorize, 1e-14)),
    )


def _gridding(name: str, target: float, _: Path) -> list[Row]:
    (A, b, L), nu = datasets.gridding(), 3.0
    lu, best = factor(hessian(A, nu, L)), np.zeros(A.shape[1])
    for _round in range(3):
        best += lu.solve(A.T @ (b - A @ best) - nu**2 * (L.T @ (L @ best)))
    return versus(
        name,
        target,
        lambda: adaptive_ihs(A, b, nu, L=L).x,
        {"splu": lambda: factor(hessian(A, nu, L)).solve(A.T @ b)},
        _error(sp.vstack([A, nu * L]), best),
    )


def _panel_call(scale: int, targets: int = 1) -> Callable[[], Any]:
    codes, b = datasets.panel(100_000 * scale)
    B = b[:, None] + np.random.default_rng(1).standard_normal((len(b), targets))
    return partial(adaptive_ihs, datasets.one_hot(codes), B, 0)


def _slopes_call(scale: int) -> Callable[[], Any]:
    side = round(500 * scale**0.5)
    return partial(adaptive_ihs, *datasets.slopes(side, side), 1e-3)


def _ratio(name: str, limit: float, first: float, second: float, unit: str) -> Row:
    note = f"{first:.3g} and {second:.3g} {unit}"
    return Row(name, "times as much", second / first, limit, True, note=note)


def _growth(_: Path) -> list[Row]:
    """Compare ten times the size, and twenty targets, with the plain job."""
    rows = []
    for name, limit, make in (
        ("panel, ten times the size", 15, lambda: map(_panel_call, (1, 10))),
        ("slopes, ten times the size", 15, lambda: map(_slopes_call, (1, 10))),
        ("panel, 20 targets", 10, lambda: map(_panel_call, (1, 1), (1, 20))),
    ):
        calls = dict(zip("ab", make(), strict=True))
        peaks = [peak_bytes(call) / 1e6 for call in calls.values()]
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            times = race({key: partial(time_call, call) for key, call in calls.items()})
        seconds = [timing.seconds for timing in times.values()]
        rows += [
            _ratio(f"{name}: time", limit, *seconds, "s"),
            _ratio(f"{name}: memory", limit, *peaks, "MB"),
        ]
    return rows


_JOBS: dict[str, tuple[Any, float]] = {
    "panel": (_panel, 0.7),
    "panel_dated": (partial(_panel, dated=True), 0.7),
    "panel_far": (partial(_panel, reach=5000), 0.7),
    "slopes": (partial(_slopes, shape=(500, 500)), 0.7),
    "slopes_3d": (partial(_slopes, shape=(60, 60, 60)), 0.7),
    "gridding": (_gridding, 2.5),
}
JOBS = {name: partial(run, name, target) for name, (run, target) in _JOBS.items()}
JOBS["growth"] = _growth
