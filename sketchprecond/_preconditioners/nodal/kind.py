"""`NodalFactor`, the base class of incomplete Cholesky and multigrid as kinds.

Both group the unknowns into nodes, sweep over them in float32, and suit any positive
definite H. Neither comes with a bound on its steps, so trial steps or a probe judge it.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..._hessian import NOT_DEFINITE, Hessian
from ..._plan import tuning
from ..._plan.costs import Need, Plan
from ..._plan.workspace import Workspace
from ..._types import Array
from .. import probe
from ..rounding import Rounding
from ..sparse.factor import SparseFactor, needs_probe
from ..sparse.gram import SparseGram
from ..sparse.hessian import SparseHessian
from .blocks import Blocks
from .cycle import Cycle
from .nodes import Nodes
from .order import banded_order
from .outline import Outline

# Tuned for speed. See `_plan.tuning`.
#: A probe fails on a singular H, so a plan that needs one counts its steps this often.
PROBE_RISK = 2.0
#: With its set-up, no such kind costs less than this many steps with the diagonal.
FEWEST_STEPS = 65

# H is indefinite if a pivot of a node's block is below this share of its diagonal.
_NEGATIVE_PIVOT = -1e-2


class Forecast(NamedTuple):
    """The cost of a kind's set-up, the size that its steps are priced by, and those."""

    building: float
    entries: float
    #: The steps that lower log(error) by `tuning.PROBE_GAP`.
    steps: float


@dataclass(eq=False, kw_only=True)
class NodalApproximation:
    """An `Approximation` by nodes. It remembers them, and their order, for a like H."""

    #: 2 if H is the real form of a complex matrix.
    parts: int
    unknowns: Array | None = None
    banded: Array | None = None
    #: Tells the pattern for which `unknowns` and `banded` were found.
    checksum: int = 0

    is_unshifted: ClassVar[Any] = np.False_
    holds_mean: ClassVar[bool] = False

    def blocks(self, H: sp.csr_array) -> tuple[Nodes, Blocks, Array]:
        """Return the nodes of H, its blocks, and their `diagonal_roots`."""
        # Any nodes give a valid M, so a sample of the pattern is enough to go by.
        sample = np.concatenate([H.indptr[::16], H.indices[::61], [H.nnz, H.shape[0]]])
        checksum = zlib.crc32(sample.data, self.parts)
        if self.unknowns is not None and checksum == self.checksum:
            A = (nodes := Nodes(self.unknowns)).blocks(H)
        else:
            A = (nodes := Nodes.of(H, self.parts)).blocks(H)
            self.unknowns, self.banded = nodes.unknowns, banded_order(A)
            self.checksum = checksum
        roots, least = A.diagonal_roots()
        if least < _NEGATIVE_PIVOT:
            raise ValueError(NOT_DEFINITE)
        return nodes, A, roots

    def cycle(
        self, H: sp.csr_array, rounding: Rounding | None, limit: float
    ) -> Cycle | None:
        """Build the approximation. `rounding` is given if H may be singular."""
        raise NotImplementedError

    def factor(
        self, H: sp.csr_array, shift: Array, limit: float, seed: int
    ) -> Cycle | None:
        return self.cycle(H, None, limit)

    def grounded_factor(
        self, H: sp.csr_array, rounding: Rounding, limit: float, seed: int
    ) -> Cycle | None:
        return self.cycle(H, rounding, limit)


@dataclass(frozen=True, eq=False, kw_only=True)
class NodalFactor(SparseFactor):
    """A sparse kind that is applied as a `Cycle`. It keeps no copy of a given H."""

    approximation_type: ClassVar[type[NodalApproximation]]
    has_sure_rate = False

    @classmethod
    def forecast(
        cls, need: Need, hessian: SparseHessian, outline: Outline
    ) -> Forecast | None:
        """Forecast the kind on H, or return None if it should not be tried."""
        raise NotImplementedError

    @classmethod
    def priced(cls, need: Need, hessian: SparseHessian) -> list[Plan | None]:
        work = need.work
        if need.to_beat < FEWEST_STEPS * need.costs.step:
            return []
        outline, risk = Outline.of(work, hessian), 1.0
        if need.must_certify and needs_probe(work.hessian, work.penalty):
            if outline.is_floating or len(work.penalty) > 1:  # see `of`
                return []
            risk = PROBE_RISK
        if (found := cls.forecast(need, hessian, outline)) is None:
            return []
        rate = risk * found.steps / tuning.PROBE_GAP
        return [cls.price(need, found.building, found.entries, rate)]

    @classmethod
    def prepared(cls, work: Workspace, hessian: SparseHessian) -> SparseHessian:
        approximation = cls.approximation_type(parts=hessian.parts)
        return replace(hessian, approximation=approximation)

    def prepared_again(self, work: Workspace, hessian: SparseHessian) -> SparseHessian:
        old = self.hessian.approximation
        assert isinstance(old, NodalApproximation)
        if old.parts != hessian.parts:
            return self.prepared(work, hessian)
        return replace(hessian, approximation=replace(old))

    @classmethod
    def takes_shift(cls, work: Workspace, *, probing: bool) -> bool:
        # In place of a tiny ν, a shift would make M magnify the null vectors of G.
        return not needs_probe(work.hessian, work.penalty)

    @classmethod
    def of(
        cls, work: Workspace, hessian: SparseHessian, *, probing: bool
    ) -> Self | None:
        found = super().of(work, hessian, probing=False)
        if not (found and probing and needs_probe(work.hessian, work.penalty)):
            return found
        # A probe holds for one ν. It fails on a singular H, where these kinds could not
        # keep to the shortest solution.
        if len(work.penalty) > 1:
            return None
        return probe.finish(probe.certifying(work, found, must_measure=True))

    def state(self, hessian: Hessian) -> dict[str, Any]:
        kept = self
        if not hessian.has_penalty:
            nothing = SparseGram.of_diagonal(np.zeros(0))
            kept = replace(self, hessian=replace(self.hessian, data=nothing))
        return {
            **SparseFactor.state(kept, hessian),
            "is_shifted": False,  # see `takes_shift`
            "approximation": dict(vars(self.hessian.approximation)),
        }

    @classmethod
    def restored_hessian(cls, state: dict[str, Any]) -> SparseHessian:
        approximation = cls.approximation_type(**state["approximation"])
        return replace(super().restored_hessian(state), approximation=approximation)

    @classmethod
    def restored_factor(cls, state: dict[str, Any]) -> Cycle:
        return Cycle.restored(state["factor"])

    @classmethod
    def state_at(cls, state: dict[str, Any], nu: float) -> dict[str, Any]:
        if not cls.restored_hessian(state).data.light.shape[0]:
            raise np.linalg.LinAlgError(
                f"An M of kind {cls.name!r} keeps no copy of H to add nu**2 to. "
                "Pass the shifted H to with_matrix."
            )
        return super().state_at(state, nu)
