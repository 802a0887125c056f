"""Multigrid as a kind of preconditioner, and its prices."""

from dataclasses import dataclass, replace

import numpy as np

from ..._plan.costs import Need
from ..._plan.workspace import Workspace
from ..._types import Array
from ..nodal.kind import Forecast, NodalFactor
from ..nodal.outline import Outline
from ..sparse.hessian import SparseHessian
from .hierarchy import SmoothedAggregation

# Tuned for speed. See `_plan.tuning`.
#: The set-up cost for each entry and each unknown of a scalar problem, and for each
#: entry of a problem by blocks.
SCALAR_ENTRY, SCALAR_UNKNOWN, NODAL_ENTRY = 2500.0, 2e4, 1600.0
#: Python's share of the set-up, beyond that of any sparse factor.
HIERARCHY_OVERHEAD = 3e8
#: The steps of a scalar problem, and those that its share of positive entries adds.
SCALAR_STEPS, POSITIVE_STEPS = 18.0, 45.0
#: The steps of a problem by blocks, with its translations alone and with a hint.
TRANSLATION_STEPS, HINTED_STEPS = 40.0, 22.0
#: Above this `Outline.contrast` the steps grow as its cube root, by at most the second
#: number. Aggregates then straddle weak couplings.
MILD_CONTRAST, MAX_CONTRAST_GROWTH = 5.0, 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Multigrid(NodalFactor):
    """One V-cycle of algebraic multigrid, by smoothed aggregation."""

    name = "multigrid"
    approximation_type = SmoothedAggregation

    @classmethod
    def forecast(
        cls, need: Need, hessian: SparseHessian, outline: Outline
    ) -> Forecast | None:
        has_hint = need.work.settings.near_null is not None
        if not (outline.reach or has_hint) or hessian.dissection.is_wide:
            return None
        d, entries = hessian.pattern.shape[0], hessian.pattern.nnz
        if outline.order == 1:
            building = SCALAR_ENTRY * entries + SCALAR_UNKNOWN * d
            size = entries + 7.0 * d
            steps = SCALAR_STEPS + POSITIVE_STEPS * outline.positives
        elif has_hint:
            building, size = 2 * NODAL_ENTRY * entries, 0.9 * entries
            steps = HINTED_STEPS
        else:
            building, size = NODAL_ENTRY * entries, 0.65 * entries
            steps = TRANSLATION_STEPS
        if not has_hint:  # with one, the contrast may be only that of a node's units
            growth = max(outline.contrast / MILD_CONTRAST, 1) ** (1 / 3)
            steps *= min(growth, MAX_CONTRAST_GROWTH)
        return Forecast(HIERARCHY_OVERHEAD + building, size, steps)

    @classmethod
    def prepared(cls, work: Workspace, hessian: SparseHessian) -> SparseHessian:
        B = work.settings.near_null
        hint = None if B is None else _as_real_rows(B, hessian.parts)
        approximation = SmoothedAggregation(parts=hessian.parts, hint=hint)
        return replace(hessian, approximation=approximation)


def _as_real_rows(B: Array, parts: int) -> Array:
    """Copy the columns of B to real rows, in pairs v, iv if H is complex."""
    if parts == 1:
        rows = [B.real.T, B.imag.T] if np.iscomplexobj(B) else [B.T]
        return np.concatenate(rows, dtype=np.float64)
    pairs = np.stack([B.T, 1j * B.T], axis=1, dtype=complex).reshape(-1, len(B))
    return np.ascontiguousarray(pairs).view(np.float64)
