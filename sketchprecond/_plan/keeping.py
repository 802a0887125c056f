"""`Keeper`, which decides whether the steps of a solve keep their search directions."""

import numpy as np

from .._preconditioners.base import Preconditioner
from .._preconditioners.factorizations import Factorization
from .._preconditioners.grid.kind import Grid
from .._preconditioners.krylov_basis import affordable_vectors
from .._preconditioners.learnt import Learnt
from .._solve.forms.base import Iterate, System
from .._solve.kept_directions import KeptDirections
from .workspace import Workspace

# Tuned for speed. See `_plan.tuning`.
#: Fewer directions than this are not worth keeping.
MIN_DIRECTIONS = 8
#: From this many targets on, one sketch for all may beat the directions of each.
SKETCH_TARGETS = 8
#: On a grid of more cells, directions add half to the time of a preconditioned step,
#: and save almost no steps.
LARGE_GRID = 10_000


class Keeper:
    """Holds the `KeptDirections` of the columns of one batch, from round to round.

    Only an operator's are kept. Where A has entries, a sketch costs a few products.
    """

    def __init__(self, work: Workspace) -> None:
        self._hessian, self._budget = work.hessian, work.settings.budget
        self._kept: dict[int, KeptDirections] = {}
        self._owner: tuple[System, Factorization] | None = None

    def _new(self, count: int, iterate: Iterate) -> list[KeptDirections]:
        """Return `count` empty stores that share the memory, or none if it is short."""
        hessian, size = self._hessian, iterate.point.shape[1]
        limit = affordable_vectors(self._budget, size) // (2 * count)
        if limit < MIN_DIRECTIONS:
            return []
        A, L = hessian.matrix, hessian.penalty.L
        is_complex = A.is_complex_linear and (not L or L.matrix.is_complex_linear)
        return [
            KeptDirections(size, limit, A.epsilon, is_complex=is_complex)
            for _ in range(count)
        ]

    def _suits(self, preconditioner: Preconditioner) -> bool:
        hessian = self._hessian
        is_operator = hessian.root is not None and not hessian.matrix.has_entries
        # In a null space, conjugation would magnify the rounding errors.
        is_definite = not preconditioner.is_singular and (
            preconditioner.certifies or not hessian.may_be_singular
        )
        is_wasteful = isinstance(preconditioner, Grid) and hessian.size > LARGE_GRID
        is_wasteful |= preconditioner.is_exact
        return is_operator and is_definite and not is_wasteful

    def for_columns(
        self, system: System, iterate: Iterate, preconditioner: Preconditioner
    ) -> list[KeptDirections]:
        """Return the directions of each column of an iterate, or an empty list.

        A new system or a new preconditioner starts with no directions.
        """
        if self._owner != (owner := (system, preconditioner.factorization)):
            self._owner, self._kept = owner, {}
            if self._suits(preconditioner):
                self._kept = dict(enumerate(self._new(len(system.batch), iterate)))
        return [self._kept[column] for column in iterate.columns] if self._kept else []

    def for_seeds(
        self, system: System, iterate: Iterate, preconditioner: Preconditioner
    ) -> list[KeptDirections]:
        """Return new directions for each target of an iterate, or an empty list."""
        self._owner, self._kept = None, {}
        if self._suits(preconditioner) and len(iterate):
            count = len(np.unique(system.batch.targets[iterate.columns]))
            self._kept = dict(enumerate(self._new(count, iterate)))
        return list(self._kept.values())

    def beats_sketch(self, targets: float) -> bool:
        """Say whether the directions should take fewer products than a sketch."""
        kept = self._kept.values()  # on a path, each ν may have its own
        is_few = 0 < len(kept) < SKETCH_TARGETS and targets < SKETCH_TARGETS
        return is_few and all(own.is_growing for own in kept)

    def release(self, preconditioner: Preconditioner) -> Preconditioner | None:
        """Free the directions. Return them as a preconditioner, if that should help.

        They can only stand in for the diagonal, at one ν, where ‖g‖/ν certifies.
        """
        hessian, kept = self._hessian, self._kept.values()
        self._owner, self._kept = None, {}
        is_simple = len(hessian.penalty) == 1 and hessian.penalty.floor > 0
        if not (preconditioner.is_plain and is_simple) or hessian.may_be_singular:
            return None
        best = max(kept, key=lambda own: own.count, default=None)
        if best and best.count and best.pays and not preconditioner.is_foreign:
            R = best.products()
            for own in kept:  # make room for the factor
                own.drop()
            return Learnt.of_products(R, hessian)
        return None
