"""Data like that which users bring."""

import math
import sysconfig
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.fft import irfft2, rfft2
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.sparse.linalg import LinearOperator

from .idx import load_images
from .workloads import spectrum

ALPHAS = np.geomspace(1e-2, 1e5, 10)
SIDE = 256  # of the blurred image


def _standardised(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def embeddings(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return 60000×768 rectified projections in float32, and 100 classes."""
    X, labels = load_images(folder)
    X -= X.mean(axis=0)
    projected = X @ np.random.default_rng(0).standard_normal((X.shape[1], 778))
    classes = 10 * labels.astype(int) + projected[:, 768:].argmax(axis=1)
    return np.maximum(projected[:, :768] / 10, 0).astype(np.float32), classes


def rocket(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return 3000×10000 standardised random features, and ten classes."""
    X, labels = load_images(folder)
    W = np.random.default_rng(0).standard_normal((X.shape[1], 10000))
    return _standardised(np.maximum((X[:3000] - X.mean(axis=0)) @ W, 0)), labels[:3000]


def voxels() -> tuple[np.ndarray, np.ndarray]:
    """Return an encoding model: 3000×4000 delayed features, and 5000 targets."""
    rng = np.random.default_rng(1)
    features = spectrum(3000, np.arange(1, 1001) ** -0.7)
    features = _standardised(gaussian_filter1d(features, 1, axis=0))
    X = np.hstack([np.roll(features, delay, axis=0) for delay in range(1, 5)])
    signal = _standardised(X @ rng.standard_normal((4000, 5000))) * rng.random(5000)
    return X.astype("f4"), (signal + rng.standard_normal(signal.shape)).astype("f4")


def text() -> tuple[Any, np.ndarray]:
    """Return the TF-IDF of Python's standard library, and each row's file."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    rows, files = [], []
    paths = sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py"))
    for index, path in enumerate(p for p in paths if "site-packages" not in p.parts):
        source = path.read_text(encoding="utf-8", errors="ignore")
        lines = [line for line in source.splitlines() if line.strip()]
        for start in range(0, len(lines), 15):
            rows.append("\n".join(lines[start : start + 15]))
            files.append(index)
    return TfidfVectorizer(sublinear_tf=True).fit_transform(rows), np.array(files)


def effects() -> Any:
    """Return two one-hot factors with many rare levels."""
    n, rng, factors = 500_000, np.random.default_rng(0), []
    for levels in 20_000, 10_000:
        odds = 1 / (np.arange(levels) + 5)
        drawn = rng.choice(levels, n, p=odds / odds.sum())
        factors.append(sp.csr_array((np.ones(n), drawn, np.arange(n + 1)), (n, levels)))
    return sp.hstack(factors, format="csr")


def one_hot(codes: np.ndarray) -> Any:
    """Return the indicators of the levels in each column, side by side."""
    (n, k), ends = codes.shape, np.cumsum(codes.max(axis=0) + 1)
    columns = (codes + np.r_[0, ends[:-1]]).astype(np.int32).ravel()
    starts = np.arange(0, n * k + 1, k, dtype=np.int32)
    return sp.csr_array((np.ones(n * k), columns, starts), (n, ends[-1]))


def panel(
    workers: int = 100_000, reach: int = 10, *, dated: bool = False, seed: Any = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the worker, firm and perhaps year of each row, and a wage."""
    rng, firms, years = np.random.default_rng(seed), workers // 10, 8
    moves = rng.integers(-reach, reach + 1, (workers, years))
    moves *= rng.random((workers, years)) < 0.05
    moves[:, 0] = rng.integers(firms, size=workers)
    worker, year = np.indices(moves.shape)
    factors = worker, moves.cumsum(axis=1) % firms, year
    codes = np.column_stack([factor.ravel() for factor in factors[: 2 + dated]])
    A = one_hot(codes)
    return codes, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(len(codes))


def claims(n: int = 100_000) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """Return one-hot policies, their exposures, claim counts and total amounts."""
    rng = np.random.default_rng(0)
    X = one_hot(rng.integers([6, 11, 22, 50, 400], size=(n, 5)))
    exposure, (rates, sizes) = rng.uniform(0.1, 1, n), rng.normal(0, 0.15, (2, 489))
    counts = rng.poisson(0.2 * exposure * np.exp(X @ rates))
    return X, exposure, counts, rng.gamma(2 * counts, np.exp(X @ sizes) / 2)


def slopes(*shape: int) -> tuple[Any, np.ndarray]:
    """Return a grid's differences, with lognormal factors, and noisy slopes."""
    rng, A = np.random.default_rng(0), differences(*shape)
    A = sp.csr_array(sp.diags_array(rng.lognormal(size=A.shape[0])) @ A)
    surface = gaussian_filter(rng.standard_normal(shape), 5).ravel()
    return A, A @ (surface / surface.std()) + 0.1 * rng.standard_normal(A.shape[0])


def gridding(side: int = 300, points: int = 5000) -> tuple[Any, np.ndarray, Any]:
    """Return bilinear interpolation to random points, heights, and a curvature L."""
    rng = np.random.default_rng(0)
    cells, (s, t) = np.divmod(rng.uniform(0, side - 1, (2, points)), 1)
    corners = (side * cells[0] + cells[1]).astype(int)[:, None] + [0, 1, side, side + 1]
    shares = np.column_stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t])
    A = sp.csr_array(
        (shares.ravel(), corners.ravel(), 4 * np.arange(points + 1)), (points, side**2)
    )
    heights = np.sin(9 * cells[0] / side) * np.cos(7 * cells[1] / side)
    return (
        A,
        heights + 0.05 * rng.standard_normal(points),
        differences(side, side, order=2),
    )


def scattered(n: int = 300_000, d: int = 50_000, each: int = 10, seed: Any = 0) -> Any:
    """Return a few normal entries at random places in each row."""
    rng = np.random.default_rng(seed)
    places = np.arange(n).repeat(each), rng.integers(d, size=n * each)
    return sp.csr_array((rng.standard_normal(n * each), places), shape=(n, d))


def differences(*shape: int, order: int = 1) -> Any:
    """Return the differences along each axis of a grid, one axis under another."""
    blocks = []
    for axis, length in enumerate(shape):
        step = sp.eye_array(length, format="csr")
        for _ in range(order):
            step = step[1:] - step[:-1]
        before, after = (
            sp.eye_array(math.prod(s)) for s in (shape[:axis], shape[axis + 1 :])
        )
        blocks.append(sp.kron(sp.kron(before, step, "csr"), after, "csr"))
    return sp.vstack(blocks, format="csr")


def tomography(side: int = 128, angles: int = 90) -> tuple[Any, np.ndarray]:
    """Return parallel-beam projections, and noisy ones of some ellipses."""
    u, v = (axis.ravel() for axis in np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j])
    ellipses = (1, 0, 0, 0.9, 0.7), (-0.6, 0, 0, 0.8, 0.6), (0.4, 0.3, 0.2, 0.2, 0.1)
    image = sum(
        value * (np.hypot((u - x) / a, (v - y) / c) < 1)
        for value, x, y, a, c in (*ellipses, (-0.4, -0.3, -0.1, 0.15, 0.3))
    )
    turns, bins = np.pi * np.arange(angles)[:, None] / angles, int(1.42 * side) + 2
    places = (u * np.cos(turns) + v * np.sin(turns) + 1.415) * (side - 1) / 2
    first, share = np.divmod(places, 1)
    rows = (first.astype(int) + bins * np.arange(angles)[:, None]).ravel()
    entries = np.r_[1 - share.ravel(), share.ravel()] / side
    pixels = np.tile(np.arange(side**2), 2 * angles)
    A = sp.csr_array(
        (entries, (np.r_[rows, rows + 1], pixels)), (bins * angles, side**2)
    )
    return A, A @ image + 0.002 * np.random.default_rng(0).standard_normal(A.shape[0])


def blur_response(side: int = SIDE) -> np.ndarray:
    """Return the transfer function of a Gaussian blur with σ = 2."""
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    return np.exp(-2 * (2 * np.pi) ** 2 * squares)


def filtered(x: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Apply a periodic filter to a flat, square image."""
    shape = len(response), len(response)
    return irfft2(response * rfft2(x.reshape(shape)), shape).ravel()


def blur(folder: Path, side: int = SIDE) -> tuple[LinearOperator, np.ndarray]:
    """Return a periodic blur, and a blurred and noisy mosaic of images."""
    tiles = load_images(folder)[0][:100].reshape(10, 10, 28, 28)
    image = tiles.transpose(0, 2, 1, 3).reshape(280, 280)[:side, :side]
    apply = partial(filtered, response=blur_response(side))
    A = LinearOperator((side**2, side**2), apply, apply, dtype=float)
    noise = 0.01 * np.random.default_rng(0).standard_normal(side**2)
    return A, A @ image.ravel() + noise
