"""The commonest small call, with none of the general checks.

They take three times as long as its arithmetic. It accepts nothing that they would
refuse, and leaves to them whatever it cannot certify.
"""

from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._guarantees import Distortion
from .._kernels.blas import upper_cholesky
from .._matrices import Dense, Normalised
from .._operators.sketched_inverse import publish
from .._preconditioners import Gram, Origin
from .._preconditioners.factorizations import Triangular
from .._systems import Penalty, Regulariser
from .first_round import first_round
from .results import History, RidgeResult, Status

_EXACT, _RTOL = Origin("exact", is_exact=True), 1e-8
# Within this factor of 1, `Normalised` would not scale the squares either.
_UNSCALED = 2.0**30


def solve_small(A: Any, b: Any, nu: Any) -> RidgeResult | None:
    """Return the default result for a small, tall array of float64, and one target."""
    if not (type(A) is type(b) is np.ndarray and type(nu) in (float, int, np.float64)):
        return None
    is_tall = A.ndim == 2 and b.shape == A.shape[:1] and A.shape[0] >= A.shape[1] > 0
    if not (is_tall and A.size <= tuning.SMALL_ENTRIES and A.dtype == b.dtype == float):
        return None
    with np.errstate(all="ignore"):
        gram = (A.T @ A).T
        scaled = Normalised(Dense(A), 0, gram.diagonal().copy())
        is_moderate = 1 / _UNSCALED < scaled.squared_norms.max() < _UNSCALED
        if not (is_moderate and nu < _UNSCALED**0.5 and scaled.is_benign(nu)):
            return None
        penalty, upper = Penalty.of(nu), gram.copy(order="F")
        penalty.add_to(upper)
        if (R := upper_cholesky(upper)) is None:
            return None
        facts = scaled.rank_rule, Distortion(1.0), penalty, Triangular(R)
        factor = Gram(gram, _EXACT, *facts)
        if (found := first_round(scaled, factor, b[None], None, _RTOL)) is None:
            return None
    history = History(
        np.array([found.decrement]), np.array([found.estimate]), np.zeros(1, int)
    )
    M = publish(factor, scaled, float(nu), False, Regulariser())
    outcome = True, Status.CONVERGED, 1, 0, False, None, "exact", M, history
    return RidgeResult(found.x[0], found.estimate, *outcome)
