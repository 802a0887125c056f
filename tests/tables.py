"""Tables as users hold them, and explicit solutions that share no code with ours."""

from dataclasses import dataclass
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.special import softmax

CONTAINERS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "list": lambda X: X.tolist(),
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "pandas": pd.DataFrame,
    "polars": lambda X: pl.DataFrame(X, orient="row"),
    "dask": lambda X: da.from_array(X, (len(X) // 2 + 1, -1)),
}


exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def solved(H, B):
    """Eliminate, for a positive definite H of fractions."""
    both = np.hstack([H, B])
    for j in range(len(H)):
        both[j] /= both[j, j]
        both -= np.outer(both[:, j] * (np.arange(len(H)) != j), both[j])
    return both[:, len(H) :]


@dataclass
class Table:
    values: np.ndarray  # in the user's type
    container: str
    signal: np.ndarray
    weights: np.ndarray | None
    factors: np.ndarray | None
    alpha: float
    has_intercept: bool
    rng: np.random.Generator

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        n, d = [(60, 3), (40, 5), (9, 12)][rng.choice(3, p=[0.45, 0.4, 0.15])]
        X = rng.integers(-20, 21, (n, d)) * 1.0
        signal = X[:, :3] @ rng.standard_normal(3) / 30
        dtype = rng.choice(["float64", "float64", "float32", "int64"])
        if rng.random() < 0.5:
            X *= rng.choice([1, 1, 1e4, 1 if dtype == "int64" else 2.0**-12], d)
        if rng.random() < 0.5:  # years, and timestamps
            X[:, 0] = X[:, 0] / np.abs(X[:, 0]).max() * 20 // 1 + 2020
            if dtype != "float32" and rng.random() < 0.5:
                X[:, 1] = 1.7e9 + 86400 * rng.integers(400, size=n)
        extra = [X[:, :0], X[:, 2:3], np.full((n, 1), 7), np.eye(3)[np.arange(n) % 3]]
        X = np.hstack([X, *(extra[i] for i in rng.choice(4, rng.integers(3)))])
        weights = rng.choice([0, 0.3, 1, 2], n)
        weights[:9] = weights[:9].clip(0.3)
        factors = rng.choice([0.5, 1, 3], X.shape[1])
        return cls(
            X.astype(dtype),
            rng.choice(list(CONTAINERS)),
            signal,
            [None, weights + 0.1, weights][rng.integers(3)],
            [None, None, factors, factors * (np.arange(len(factors)) != 1)][
                rng.integers(4)
            ],
            rng.choice([0, 1e-3, 1, 100]),
            rng.random() < 0.7,
            rng,
        )

    @property
    def X(self):
        return CONTAINERS[self.container](self.values)

    @property
    def w(self):
        return np.ones(len(self.values)) if self.weights is None else self.weights

    @property
    def is_single(self):
        return self.values.dtype == np.float32 and self.container != "list"

    def stacked(self, alpha, w=None):
        """Return a basis of the scores, and the penalty's root in it.

        Together they are orthonormal, which takes out every scale and every dependence.
        """
        X, w = self.values.astype(float), self.w if w is None else w
        L = np.diag(
            np.sqrt(
                alpha * (np.ones(X.shape[1]) if self.factors is None else self.factors)
            )
        )
        if self.has_intercept:
            X, L = np.c_[X - X[0], np.ones(len(X))], np.c_[L, np.zeros(len(L))]
        both = np.vstack([np.sqrt(w)[:, None] * X, L])
        norms = np.linalg.norm(both, axis=0) + 1e-300
        _, values, rows = np.linalg.svd(both / norms, full_matrices=False)
        basis = (rows / norms * (norms > 1e-300))[values > 1e-13].T / values[
            values > 1e-13
        ]
        return X @ basis, L @ basis

    def hat(self, alpha, w=None):
        """Return the map from targets to predictions."""
        (n, d), w = self.values.shape, self.w if w is None else w
        if n < d and alpha and not w.all():  # rows without weight would lose digits
            Z = exact(np.c_[self.values, np.full(n, self.has_intercept)])
            factors = np.ones(d) if self.factors is None else self.factors
            penalty = exact(np.diag(np.r_[alpha * factors, not self.has_intercept]))
            weighted = Z.T * exact(w)
            return (Z @ solved(weighted @ Z + penalty, weighted)).astype(float)
        Z, _ = self.stacked(alpha, w)
        return Z @ Z.T * w

    def glm(self, Y, alpha):
        """Return the means of a Poisson or softmax model, if it has a minimum."""
        (Z, L), w, k = self.stacked(alpha), self.w, Y.shape[1]
        if self._is_separable(Y, alpha):
            return None
        Z = Z * (w > 0)[:, None]
        if k == 2:  # the binary model has one row of coefficients, not two halves
            L = L * 2**0.5

        def means(C):
            return softmax(Z @ C, axis=1) if k > 1 else np.exp(Z @ C)

        def gradient(C):
            return (Z.T * w) @ (means(C) - Y) + L.T @ L @ C

        C = np.zeros((Z.shape[1], k))
        for _ in range(300):
            P = means(C)
            W = P[:, :, None] * (np.eye(k) - (k > 1) * P[:, None])
            H = np.einsum("n,ni,nj,nab->iajb", w, Z, Z, W, optimize=True)
            H = H.reshape(C.size, -1) + np.kron(L.T @ L, np.eye(k))
            step = np.linalg.lstsq(H, -gradient(C).ravel(), 1e-14)[0].reshape(C.shape)
            if np.abs(means(C + 1e-6 * step) - P).max() < 1e-16:
                break
            with np.errstate(all="ignore"):  # back off until f still falls at the end
                while not np.sum(gradient(C + step) * step) <= 0:
                    step *= 0.7
            C += step
        return means(C)

    def _is_separable(self, Y, alpha):
        """Look for a free direction along which some losses fall and none rises."""
        factors = (
            np.ones(self.values.shape[1]) if self.factors is None else self.factors
        )
        is_kept = self.w > 0
        X, Y = self.values[is_kept][:, alpha * factors == 0].astype(float), Y[is_kept]
        if self.has_intercept:
            X = np.c_[X - X[0], np.ones(len(X))]
        if not X.any():
            return False
        X, k = X / (np.abs(X).max(axis=0) + 1e-300), Y.shape[1]
        if k == 1:
            falls, stays = -X[Y[:, 0] == 0], X[Y[:, 0] > 0]
        else:
            falls = np.vstack(
                [np.kron(y - np.eye(k), x) for x, y in zip(X, Y, strict=True)]
            )
            stays = falls[:0]
        found = linprog(
            -falls.sum(axis=0),
            -falls,
            np.zeros(len(falls)),
            stays,
            np.zeros(len(stays)),
            (-1, 1),
        )
        return found.fun < -1e-7
