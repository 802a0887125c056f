"""A seeded set of hard problems, and a reference in 400-digit arithmetic."""

from decimal import Context, Decimal, localcontext
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from tests.helpers import with_spectrum

_DIGITS = Context(prec=400)
_exactly = np.frompyfunc(lambda value: Decimal(float(value)), 1, 1)


class Reference:
    """Solves the normal equations of the numbers exactly as they are stored."""

    def __init__(self, A, b, nu):
        with localcontext(_DIGITS):
            self._A, self._penalty = _exactly(A), Decimal(float(nu)) ** 2
            F = self._A.T if A.shape[0] < A.shape[1] else self._A
            gram = F.T @ F
            # The shortest least-squares solution is the limit for small nu.
            shift = self._penalty or (np.trace(gram) or 1) * Decimal("1e-120")
            gram[np.diag_indices(len(gram))] += shift
            if F is self._A:
                self._x = eliminate(gram, F.T @ _exactly(b))
            else:
                self._x = F @ eliminate(gram, _exactly(b))
        self.x = self._x.astype(float)

    def _squared_norm(self, v):
        return np.sum((self._A @ v) ** 2) + self._penalty * (v @ v)

    @cached_property
    def _squared_size(self):
        with localcontext(_DIGITS):
            return self._squared_norm(self._x)

    def error(self, x):
        with localcontext(_DIGITS):
            error, size = self._squared_norm(_exactly(x) - self._x), self._squared_size
            return float((error / size).sqrt()) if size else float(error > 0)


def eliminate(matrix, vector):
    rows = np.column_stack([matrix, vector])
    for j in range(len(rows)):
        rows[j + 1 :, j:] -= np.outer(rows[j + 1 :, j] / rows[j, j], rows[j, j:])
    x = rows[:, -1]
    for j in reversed(range(len(rows))):
        x[j] = (x[j] - np.sum(rows[j, j + 1 : -1] * x[j + 1 :])) / rows[j, j]
    return x


class Case(NamedTuple):
    name: str
    A: np.ndarray
    b: np.ndarray
    nu: float
    reference: Reference


def _matrices(rng):
    n, d = 300, 16

    def normal(rows=n):
        return rng.standard_normal((rows, d))

    def conditioned(kappa, rows=n):
        return with_spectrum(rows, np.geomspace(1, 1 / kappa, d), rng.integers(1000))

    def small_integers():
        return rng.integers(-9, 10, (n, d)).astype(float)

    for exponent in 2, 6, 10, 13:
        yield f"condition 1e{exponent}", conditioned(10.0**exponent)
    yield "square", conditioned(1e4, rows=d)
    yield "nearly square", normal(rows=d + 1)

    A = 1e-6 * normal()
    A[rng.choice(n, d, replace=False)] = normal(rows=d)
    yield "decisive rows", A
    levels = np.r_[np.arange(d - 1), rng.integers(2, size=n - d + 1)]
    yield "rare levels", np.column_stack([np.eye(d - 1)[levels], np.ones(n)])
    A = normal()
    A[:, 3], A[:, 5] = A[:, 2], 0
    yield "duplicate and zero columns", A
    A = small_integers()
    A[:, -3:] = A[:, :3] - 2 * A[:, 3:6]
    yield "dependent columns", A

    yield "column scales", normal() * np.geomspace(1e-8, 1e8, d)
    A = small_integers()
    A[:, 1], A[:, -1] = A[:, 0], A[:, -2]
    yield "scaled duplicates", A * 2.0 ** np.linspace(-26, 26, d).round()
    yield "column means", normal() + 1e8 * (np.arange(d) < 3)
    A = normal()
    A[:, 0], A[:, 1] = 1, 1.7e9 + 3600.0 * np.arange(n)
    yield "timestamps", A

    yield "wide", conditioned(1e6).T
    A = small_integers().T
    A[-1] = -A[:-1].sum(axis=0)
    yield "wide and centred", A
    A = normal().T
    A[1] = A[0]
    yield "wide with repeated rows", A
    A = normal().T
    A[:, 0] *= 1e8
    yield "wide with a huge column", A


@cache
def hard_cases(dtype, seed=0):
    rng = np.random.default_rng(seed)
    cases = []

    def add(name, A, b, relative_nus):
        A, b = A.astype(dtype), b.astype(dtype)
        for relative in relative_nus:
            nu = relative * np.linalg.norm(A.astype(float), 2)
            cases.append(
                Case(f"{name}, nu {relative:g}", A, b, nu, Reference(A, b, nu))
            )

    for name, A in _matrices(rng):
        signal = A @ (
            rng.standard_normal(A.shape[1]) / np.abs(A).max(axis=0).clip(1e-9)
        )
        noise = rng.standard_normal(len(A))
        b = signal / np.linalg.norm(signal) + 0.1 * noise / np.linalg.norm(noise)
        add(name, A, b, [1e6, 1, 1e-3, 1e-6, 1e-9, 1e-12, 0])

    extreme = 1e150 if dtype == np.float64 else 1e12
    tall = with_spectrum(300, np.geomspace(1, 1e-3, 16), seed)
    for shape, A in ("tall", tall), ("wide", tall.T):
        b = rng.standard_normal(len(A))
        for a_scale in extreme, 1 / extreme:
            for b_scale in extreme, 1 / extreme:
                name = f"{shape} scaled {a_scale:g}, {b_scale:g}"
                add(name, A * a_scale, b * b_scale, [1e-2, 0])
        add(f"{shape} with b zero", A, 0 * b, [1e-2, 0])
    b = rng.standard_normal(300)
    b -= tall @ np.linalg.lstsq(tall, b)[0]
    for share in 1e-6, 1e-12, 0:
        add(f"b orthogonal to {share:g}", tall, b + share * tall[:, 0], [1, 1e-4, 0])
    return cases
