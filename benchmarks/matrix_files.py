"""Positive definite matrices from Matrix Market files, and from SciPy's .npz files."""

import warnings
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import scipy.sparse as sp
from scipy.io import mmread
from scipy.sparse.linalg import lobpcg

from .sparse_peers import canonical

SUFFIXES = ".mtx", ".mtx.gz", ".npz"


class UnsuitableError(Exception):
    """The file holds no real, symmetric and positive definite matrix."""


def find(folder: Path) -> list[Path]:
    """Return the files of matrices in a folder and its subfolders."""
    return sorted(path for path in folder.rglob("*") if path.name.endswith(SUFFIXES))


def _require_definite(H: Any) -> None:
    """Search briefly for a direction without positive curvature. One may be missed."""
    diagonal = H.diagonal()
    if np.any(diagonal <= 0):
        raise UnsuitableError("not definite: a diagonal entry is not positive")
    if np.all(abs(H.sum(axis=1)) <= 1e-14 * diagonal):
        raise UnsuitableError("not definite: its rows sum to zero")
    scales = sp.diags_array(diagonal**-0.5)
    start = np.random.default_rng(0).standard_normal((len(diagonal), 1))
    with warnings.catch_warnings(action="ignore"):  # it need not converge
        least = lobpcg(scales @ H @ scales, start, largest=False, maxiter=100)[0][0]
    if least <= 1e-15:
        raise UnsuitableError("not definite: an eigenvalue is not positive")


def read(path: Path) -> Any:
    """Return the matrix in a file. A triangle in an .npz file stands for the whole."""
    is_npz = path.suffix == ".npz"
    try:
        stored = sp.load_npz(path) if is_npz else mmread(path)
    except (ValueError, OSError, EOFError, BadZipFile) as error:
        raise UnsuitableError(f"unreadable: {error}") from error
    if stored.ndim != 2 or not 0 < stored.shape[0] == stored.shape[1]:
        raise UnsuitableError(f"not square: its shape is {stored.shape}")
    if np.iscomplexobj(stored):
        raise UnsuitableError("complex, which not all peers take")
    H = canonical(stored)
    if not np.isfinite(H.data).all():
        raise UnsuitableError("not finite")
    if is_npz and not (sp.tril(H, -1).nnz and sp.triu(H, 1).nnz):
        H = H + (sp.tril(H, -1) + sp.triu(H, 1)).T
    if abs(H - H.T).max() > 1e-12 * abs(H).max():
        raise UnsuitableError("not symmetric")
    _require_definite(H)
    return canonical(H)
