"""Small calls on plain arrays, with none of the general checks.

Those take three times as long as the arithmetic. This accepts nothing that they would
refuse, and leaves to them whatever it cannot certify.
"""

from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._guarantees import LEAST_NU, Distortion, default_rtol
from .._kernels.blas import upper_cholesky
from .._matrices import Dense, Normalised
from .._operators.exchange import publish
from .._preconditioners import Gram, Origin
from .._preconditioners.factorizations import Triangular
from .._systems import Penalty, Regulariser
from .direct import CertifiedFactor
from .results import History, RidgeResult, Status

_EXACT = Origin("exact", is_exact=True)
# Within this factor of 1, `Normalised` would not scale the squares either.
_UNSCALED = 2.0**30


def _is_plain(array: Any, shape: tuple[int, ...]) -> bool:
    return type(array) is np.ndarray and array.dtype == float and array.shape == shape


def _is_number(value: Any) -> bool:
    return type(value) in (float, int, np.float64) and 0 <= value < _UNSCALED**0.5


def solve_small(A: Any, b: Any, nu: Any, weights: Any, rtol: Any) -> RidgeResult | None:
    """Return the result for a small array of float64 and one target, if it is easy."""
    if not (
        type(A) is np.ndarray and A.ndim == 2 and 0 < A.size <= tuning.SMALL_ENTRIES
    ):
        return None
    (n, d), rtol = A.shape, default_rtol(A.dtype) if rtol is None else rtol
    if not (
        A.dtype == float and _is_plain(b, (n,)) and _is_number(nu) and _is_number(rtol)
    ):
        return None
    if not rtol:
        return None
    with np.errstate(all="ignore"):
        if weights is not None:
            if not _is_plain(weights, (n,)):
                return None
            roots = np.sqrt(weights)
            A, b = A * roots[:, None], b * roots
        F = A.T if n < d else A
        gram = (F.T @ F).T
        scaled = Normalised(Dense(F), 0, gram.diagonal().copy())
        if not 1 / _UNSCALED < scaled.squared_norms.max() < _UNSCALED:
            return None
        penalty, upper = Penalty.of(nu if nu > LEAST_NU else 0), gram.copy(order="F")
        penalty.add_to(upper)
        if (R := upper_cholesky(upper)) is None:
            return None
        facts = scaled.rank_rule, Distortion(1.0), penalty, Triangular(R)
        factor = Gram(gram, _EXACT, *facts)
        certified = CertifiedFactor.of(scaled, factor, n < d)
        found = certified.solve(b[None], None, None, rtol) if certified else None
    if found is None:
        return None
    estimate = found.estimate
    return RidgeResult(
        x=found.x[0],
        error_estimate=float(estimate[0]),
        converged=True,
        status=Status.CONVERGED,
        residual_norm=float(found.residual_norm[0]),
        rank=factor.rank,
        iterations=1,
        products=None,
        rejections=0,
        dual=n < d,
        sketch_size=0,
        preconditioner_kind=_EXACT.label,
        preconditioner=publish(factor, scaled, float(nu), n < d, Regulariser()),
        history=History(0.5 * found.bound**2, estimate, np.zeros(1, int)),
    )
