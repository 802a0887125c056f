"""The RBF kernel, with few temporaries and no loss of digits far from the origin."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.utils.extmath import row_norms, safe_sparse_dot

from .._types import Array

# ‖u‖² + ‖v‖² - 2uᵀv errs by ε‖u‖². That is harmless while γ‖u‖² is below this.
_MAX_EXPONENT = 500.0


def rbf(X: Any, Y: Any, gamma: float) -> Array:
    """Return exp(-γ‖u - v‖²) for the rows u of X and v of Y, which are in float64."""
    K = _by_products(X, Y, gamma)
    if K is None:
        if sp.issparse(X) and sp.issparse(Y):
            used = np.union1d(X.indices, Y.indices)
            X, Y = X[:, used], Y[:, used]
        X, Y = (Z.toarray() if sp.issparse(Z) else Z for Z in (X, Y))
        middle = Y.mean(axis=0)
        K = _by_products(X - middle, Y - middle, gamma)
    if K is None:
        K = -gamma * cdist(X, Y, "sqeuclidean")
    return np.exp(K, out=K)


def _by_products(X: Any, Y: Any, gamma: float) -> Array | None:
    """Return the exponents, unless they would cancel."""
    left, right = (0.5 * row_norms(Z, squared=True) for Z in (X, Y))
    if not 2 * gamma * max(left.max(), right.max()) <= _MAX_EXPONENT:
        return None
    K = safe_sparse_dot(X, Y.T, dense_output=True)
    K -= left[:, None]
    K -= right
    K *= 2 * gamma
    return np.minimum(K, 0, out=K)
