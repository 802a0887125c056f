"""``cg(H, g, M=preconditioner(H))``, set-up included, beside what users take today."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from sketchprecond import preconditioner

from . import datasets, grids
from .jobs import versus
from .report import Row
from .structured import factor, hessian


def _slopes(*shape: int) -> Any:
    return hessian(datasets.slopes(*shape)[0], 1e-3)


def _surface() -> Any:
    A, _, L = datasets.gridding()
    return hessian(A, 3.0, L)


def _easy_3d() -> Any:
    from pyamg import gallery

    return sp.csr_array(gallery.poisson((50, 50, 50), type="FE"))


def _covariance() -> np.ndarray:
    points = np.random.default_rng(0).standard_normal((8000, 3))
    return np.exp(-0.1 * cdist(points, points, "sqeuclidean")) + 0.001 * np.eye(8000)


def _flat() -> LinearOperator:
    values = np.random.default_rng(0).permutation(np.geomspace(1, 1000, 20_000))
    return LinearOperator((20_000, 20_000), lambda x: values * x, dtype=float)


#: Each job's H, and its target.
PROBLEMS: dict[str, tuple[Callable[[], Any], float]] = {
    "diffusion": (partial(_slopes, 500, 500), 2),
    "diffusion_3d": (partial(_slopes, 60, 60, 60), 3),
    "surface": (_surface, 2),
    "easy_3d": (_easy_3d, 0.8),
    "covariance": (_covariance, 2),
    "blur_products": (lambda: grids.hessian(grids.gaussian((128, 128)), 0.01, None), 4),
    "flat_products": (_flat, 0.8),
}


def _by_cg(H: Any, g: np.ndarray, precondition: Callable[[Any], Any]) -> np.ndarray:
    return cg(H, g, M=precondition(H), rtol=1e-8)[0]


def _peers(H: Any, g: np.ndarray, is_flat: bool) -> dict[str, Callable[[], Any]]:
    import pyamg

    if not sp.issparse(H):
        return {"Cholesky": lambda: cho_solve(cho_factor(H.T), g)}
    makers = {
        "diagonal": lambda H: sp.diags_array(1 / H.diagonal()),
        "aggregation": lambda H: pyamg.smoothed_aggregation_solver(
            H
        ).aspreconditioner(),
        "classical": lambda H: pyamg.ruge_stuben_solver(H).aspreconditioner(),
    }
    peers = {name: partial(_by_cg, H, g, make) for name, make in makers.items()}
    # In three dimensions the factor takes minutes.
    return {**peers, **({"splu": lambda: factor(H).solve(g)} if is_flat else {})}


def _products(H: LinearOperator, g: np.ndarray, precondition: Any) -> int:
    seen: list[None] = []
    _by_cg(
        LinearOperator(H.shape, lambda x: seen.append(None) or H @ x, dtype=float),
        g,
        precondition,
    )
    return len(seen)


def _race(name: str, _: Path) -> list[Row]:
    make, target = PROBLEMS[name]
    H = make()
    g = np.random.default_rng(1).standard_normal(H.shape[0])
    if isinstance(H, LinearOperator):
        ours, plain = (
            _products(H, g, each) for each in (preconditioner, lambda _: None)
        )
        return [
            Row(
                name,
                "times fewer products",
                plain / ours,
                target,
                note=f"{ours} and {plain}",
            )
        ]

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(H @ x - g) / np.linalg.norm(g))

    peers = _peers(H, g, not name.endswith("3d"))
    return versus(
        name, target, partial(_by_cg, H, g, preconditioner), peers, error, 2e-8
    )


JOBS = {name: partial(_race, name) for name in PROBLEMS}
