"""The benchmark problems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct
from scipy.interpolate import BSpline
from scipy.special import ndtr

from .idx import load_images

ROWS, COLUMNS = 32768, 4096


@dataclass(frozen=True)
class Workload:
    """A ridge problem, or a path of them if `nu` is an array."""

    A: Any
    b: np.ndarray
    nu: Any


def spectrum(n: int, singular_values: np.ndarray) -> np.ndarray:
    """Return a dense matrix with about these singular values."""
    A = np.random.default_rng(0).standard_normal((n, len(singular_values)))
    A *= singular_values / np.sqrt(n)
    return dct(A, norm="ortho", axis=1, overwrite_x=True, workers=-1)


def planted(A: Any, nu: Any) -> Workload:
    """Add a noisy right-hand side, as in the paper's appendix A.1."""
    n, d = A.shape
    rng = np.random.default_rng(1)
    signal = A @ rng.standard_normal(d) / np.sqrt(d)
    return Workload(A, signal + rng.standard_normal(n) / np.sqrt(n), nu)


def exponential(n: int = ROWS, d: int = COLUMNS) -> Workload:
    """Return the problem with singular values 0.95ʲ."""
    return planted(spectrum(n, 0.95 ** np.arange(1, d + 1)), 1e-4)


def polynomial(n: int = ROWS, d: int = COLUMNS) -> Workload:
    """Return the problem with singular values 1/j."""
    return planted(spectrum(n, 1 / np.arange(1, d + 1)), 1e-3)


def _one_against_all(labels: np.ndarray) -> np.ndarray:
    return np.where(labels[:, None] == np.unique(labels), 1.0, -1.0)


def pixels(folder: Path) -> Workload:
    """Return the first class against the rest, on raw pixels."""
    X, labels = load_images(folder)
    return Workload(X, _one_against_all(labels)[:, 0].copy(), 10.0)


def _features(folder: Path, all_classes: bool) -> Workload:
    X, labels = load_images(folder)
    rng = np.random.default_rng(0)
    A = X @ rng.normal(0, np.sqrt(0.004), (X.shape[1], COLUMNS))
    A += rng.uniform(0, 2 * np.pi, COLUMNS)
    np.cos(A, out=A)
    A *= np.sqrt(2 / COLUMNS)
    B = _one_against_all(labels)
    return Workload(A, B if all_classes else B[:, 0].copy(), 1.0)


def _splines() -> Workload:
    n, rng = 400_000, np.random.default_rng(0)
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 98), 1, 1, 1]
    common = rng.standard_normal(n)
    points = ndtr((common + 0.05 * rng.standard_normal((10, n))) / np.sqrt(1.0025))
    bases = [BSpline.design_matrix(x, knots, 3) for x in points]
    return planted(sp.hstack(bases, format="csr"), 0.1)


#: Each takes the folder of images.
WORKLOADS: dict[str, Callable[[Path], Workload]] = {
    "exp": lambda _: exponential(),
    "poly": lambda _: polynomial(),
    "wide": lambda _: planted(np.ascontiguousarray(exponential().A.T), 1e-4),
    "easy": lambda _: planted(spectrum(ROWS, np.ones(COLUMNS)), 1.0),
    "fashion": pixels,
    "features": lambda folder: _features(folder, all_classes=False),
    "features10": lambda folder: _features(folder, all_classes=True),
    "sparse": lambda _: _splines(),
    "path": lambda _: replace(exponential(), nu=np.geomspace(1, 1e-4, 20)),
}
