"""Incomplete Cholesky as a kind of preconditioner: its shifts, and its prices."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..._backend.matrices.products import fixed_probes
from ..._backend.vectors import row_dots
from ..._plan import tuning
from ..._plan.costs import Need, Plan
from ..nodal.cycle import Cycle
from ..nodal.kind import Forecast, NodalApproximation, NodalFactor
from ..nodal.order import Order
from ..nodal.outline import Outline
from ..nodal.smoothness import NEARLY_NULL, Roughness
from ..rounding import Rounding
from ..sparse.factor import SparseFactor
from ..sparse.hessian import SparseHessian
from .factor import incomplete_factor

# Tuned for speed. See `_plan.tuning`.
#: The share of the dropped fill that a relaxed factor moves to the diagonal.
RELAXATION = 0.95
#: A factor that needs a larger shift does little better than the diagonal. It is given
#: up, unless the user has named the kind.
MAX_USEFUL_SHIFT = 0.03
#: The set-up cost for each entry of H, each unknown, and each pair of entries in a row.
INCOMPLETE_ENTRY, INCOMPLETE_UNKNOWN, INCOMPLETE_PAIR = 300.0, 3500.0, 10.0
#: On a mesh, the steps are this many times the root of the `Outline.reach` for a
#: relaxed factor, and this many times the reach for a factor by blocks.
RELAXED_STEPS, BLOCK_STEPS = 5.5, 1.2
#: A relaxed factor takes the second number times those steps, if the diagonal varies by
#: more than the first.
HIGH_CONTRAST, CONTRAST_STEPS = 100.0, 2.5
#: If over this share of the entries are positive, the mesh may be anisotropic. The
#: factor is then often nearly exact, so it is priced at this many steps, and tried.
ANISOTROPIC_POSITIVES, LUCKY_STEPS = 0.28, 20.0
#: Off a mesh, the factor is tried once the diagonal would take this many steps. It is
#: expected to divide them by the second number.
LEAST_PLAIN_STEPS, STEP_SAVING = 500.0, 3.2

# The first shift, as a share of the diagonal, and the factor by which it grows.
_FIRST_SHIFT, _SHIFT_GROWTH = 0.01, 3.0
# The mean in `_is_stable` is at most about 1.15 for a sound factor. Above this one, the
# next shift halves the steps.
_STABLE_MEAN = 1.25
# The peak memory of a build, for each entry of H.
_BYTES_PER_ENTRY = 12


@dataclass(eq=False, kw_only=True)
class NoFill(NodalApproximation):
    """The factor with the pattern of H's blocks, at the least shift that is stable."""

    #: The shift at which to give up.
    max_shift: float = np.inf

    def cycle(
        self, H: sp.csr_array, rounding: Rounding | None, limit: float
    ) -> Cycle | None:
        if _BYTES_PER_ENTRY * H.nnz > tuning.FACTOR_BYTES * limit:
            return None
        nodes, A, roots = self.blocks(H)
        order = Order.of(A, self.banded)
        is_diffusion = (
            nodes.order == 1
            and order.is_narrow  # relaxing harms a small-world graph
            and Roughness(H).of_constant() < NEARLY_NULL
        )
        for shift, relaxation in _attempts(is_diffusion):
            if shift > self.max_shift:
                break
            found = incomplete_factor(
                A, roots, order, shift=shift, relaxation=relaxation
            )
            if found is None:
                continue
            del A  # its blocks take twice the memory of the factor
            cycle = Cycle((found.sweeps(nodes.unknowns, roots, order),))
            del found
            if relaxation or _is_stable(cycle, H):
                self.max_shift = np.inf  # the same kind must follow any new H
                return cycle
            A = nodes.blocks(H)  # noqa: F841  (the next attempt reads it)
        return None


def _is_stable(cycle: Cycle, H: sp.csr_array) -> bool:
    """Say whether the triangular solves keep the eigenvalues of MH near or below 1.

    On a plate they can blow up although every pivot is positive. For a random z and
    K = PᵀHP, ‖Kz‖² / zᵀKz is a mean of the eigenvalues that favours the large ones.
    """
    x = cycle.root(fixed_probes(H.shape[0], 1))
    image = (H @ x[0])[None]
    Kz = cycle.root_adjoint(image)
    return bool(row_dots(Kz, Kz)[0] <= _STABLE_MEAN * abs(row_dots(x, image)[0]))


def _attempts(is_diffusion: bool) -> Iterator[tuple[float, float]]:
    """Yield the shifts and relaxations to try, the most promising first."""
    if is_diffusion:
        yield 0.0, RELAXATION
    yield 0.0, 0.0
    for power in itertools.count():
        yield _FIRST_SHIFT * _SHIFT_GROWTH**power, 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class IncompleteCholesky(NodalFactor):
    """The Cholesky factor of a sparse H, with all fill dropped."""

    name = "incomplete_cholesky"
    approximation_type = NoFill

    @classmethod
    def forecast(
        cls, need: Need, hessian: SparseHessian, outline: Outline
    ) -> Forecast | None:
        if isinstance(need.current, SparseFactor):  # every other one is stronger
            return None
        if not outline.reach:
            if need.steps < LEAST_PLAIN_STEPS:
                return None
            steps = need.steps / STEP_SAVING * tuning.PROBE_GAP / need.gap
        elif outline.order > 1 or not outline.is_even:
            steps = LUCKY_STEPS + BLOCK_STEPS * outline.reach
        else:
            steps = RELAXED_STEPS * outline.reach**0.5
            if outline.contrast > HIGH_CONTRAST:
                steps *= CONTRAST_STEPS
            elif outline.is_banded and outline.positives > ANISOTROPIC_POSITIVES:
                steps = min(steps, LUCKY_STEPS)
        d, entries = hessian.pattern.shape[0], hessian.pattern.nnz
        building = INCOMPLETE_ENTRY * entries + INCOMPLETE_UNKNOWN * d
        building += INCOMPLETE_PAIR * entries**2 / d / outline.order
        # An entry of a block is applied at half the cost of a scalar one.
        return Forecast(building, entries / min(2 * outline.order, 4) + d / 2, steps)

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self | None:
        if plan is None:
            return super().build(need)
        formed = need.work.findings[SparseFactor]
        choosy = NoFill(parts=formed.parts, max_shift=MAX_USEFUL_SHIFT)
        hessian = replace(formed, approximation=choosy)
        return cls.of(need.work, hessian, probing=need.must_certify)
