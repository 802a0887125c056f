"""Test problems, and references that share no code with the package."""

import os
import subprocess
import sys
import textwrap
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

ROOT = Path(__file__).parent.parent
SKETCH_KINDS = ["sparse_sign", "srht", "gaussian"]
METHODS = ["cg", "polyak", "gradient"]

# With nu = 1, the solution is [1, 2].
TINY_A = np.array([[1.0, 0], [0, 2], [0, 0]])
TINY_B = np.array([2.0, 5, 7])


def matrix_free(A):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=A.dtype)


class CountingOperator(LinearOperator):
    """Counts the vectors that go through a matrix or its adjoint."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self._A, self.products = A, 0

    def _matvec(self, x):
        self.products += 1
        return self._A @ x

    def _rmatvec(self, y):
        self.products += 1
        return (self._A.T @ y.conj()).conj()


def differences(n, order):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


STORAGES = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "operator": matrix_free,
}


@lru_cache(4)
def _singular_vectors(n, d, seed):
    rng = np.random.default_rng(seed)
    return [np.linalg.qr(rng.standard_normal((rows, d)))[0] for rows in (n, d)]


def with_spectrum(n, singular_values, seed=0):
    U, V = _singular_vectors(n, len(singular_values), seed)
    return (U * singular_values) @ V.T


def decaying_problem(n=600, d=60, decay=0.8, *, wide=False, targets=(), seed=0):
    A = with_spectrum(n, decay ** np.arange(d), seed)
    A = np.ascontiguousarray(A.T) if wide else A
    rng = np.random.default_rng(seed + 1)
    signal = A @ rng.standard_normal((A.shape[1], *targets))
    return A, signal + 0.05 * rng.standard_normal(signal.shape)


@lru_cache(2)
def _svd(entries, shape):
    return np.linalg.svd(np.frombuffer(entries).reshape(shape), full_matrices=False)


def svd_solution(A, b, nu):
    U, s, Vt = _svd(np.asarray(A, float).tobytes(), np.shape(A))
    return Vt.T @ (s / (s**2 + nu**2) * (np.asarray(b, float).T @ U)).T


def true_error(A, b, nu, x, weights=None):
    """Return the relative error of the worst column."""
    A, b = np.asarray(A, float), np.asarray(b, float)
    if weights is not None:
        A, b = (np.sqrt(weights) * A.T).T, (np.sqrt(weights) * b.T).T
    exact = svd_solution(A, b, nu)

    def size(v):
        return np.hypot(np.linalg.norm(A @ v, axis=0), nu * np.linalg.norm(v, axis=0))

    return np.max(size(x - exact) / size(exact))


def effective_dimension(singular_values, nu):
    return np.sum(singular_values**2 / (singular_values**2 + nu**2))


def hessian(A, nu):
    return A.T @ A + nu**2 * np.eye(A.shape[1])


def as_array(operator):
    return operator @ np.eye(operator.shape[1])


def run_python(code, *, path=ROOT, timeout=200, **environment):
    """Run code in a fresh process, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, "PYTHONPATH": str(path), **environment},
        cwd=path,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
