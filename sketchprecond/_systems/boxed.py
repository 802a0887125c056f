"""The primal form under bounds.

For a feasible x, convexity gives ‖Ā(x - x*)‖² ≤ gᵀ(x - x*), and the entries of g that a
bound blocks can only lower that. So the H⁻¹-norm of the rest bounds the error.

A singular H has no such norm. There, let δ be the error of x with the blocked entries
held fixed. Removing it moves gⱼ by at most ‖āⱼ‖δ. If they all stay blocked, no feasible
point has an objective lower by over δ²/2, and so δ bounds the error too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._matrices.rows import are_zero, row_dots, row_norms
from .._types import Array
from .base import Arithmetic, ErrorNorm, Evidence, Iterate
from .penalty import Penalty
from .primal import Primal
from .problem import Batch

# The norm of a singular H flatters a projected gradient, so steps go on this much more.
_SINGULAR_MARGIN = 100.0
_MAX_FACES = 6
# A smaller share of a force along a null vector is rounding.
_NULL_SLOPE = 1e-9


class Boxed(Primal):
    """One column, from a feasible `start`. Every step must keep x feasible.

    `face_norm` returns the error norm of H with only the entries of a mask free.
    """

    always_descends = True

    def __init__(
        self, batch: Batch, start: Array, face_norm: Callable[[Array], ErrorNorm]
    ) -> None:
        super().__init__(batch)
        assert batch.box is not None
        self.box, self._latest, self._face_norm = batch.box, start, face_norm
        self._last_bound = np.inf
        # -g at zero, which gives the size of any x from its gradient.
        exact = Arithmetic.exact(self.matrix)
        self._moment = -self.at_zero(np.zeros(1, int), exact).gradient

    def of_errors(self, iterate: Iterate) -> None:
        return None

    def at_origin(self, columns: Array, arithmetic: Arithmetic) -> Iterate:
        """Return the latest point. With no size, it gets a fresh gradient."""
        return replace(self.blank(columns), point=self._latest.copy())

    def running_bound(
        self,
        iterate: Iterate,
        penalty: Penalty,
        decrements: Array,
        error_norm: ErrorNorm,
    ) -> Array:
        x, G = iterate.x, iterate.gradient
        iterate.least_size = np.sqrt(np.abs(row_dots(x, G + self._moment)))
        bound = error_norm.error_bound(self.box.projected(x, G), penalty)
        return bound * _SINGULAR_MARGIN if error_norm.is_singular else bound

    def examine(
        self,
        iterate: Iterate,
        error_norm: ErrorNorm,
        rtol: float,
        *,
        precisely: bool = False,
    ) -> Evidence:
        found = super().examine(iterate, error_norm, rtol, precisely=precisely)
        x, G, penalty = iterate.x, iterate.gradient, self.penalty(iterate)
        self._size = float(found.size[0])
        self._latest, projected = x.copy(), self.box.projected(x, G)
        bound = np.full(1, np.inf)
        if not error_norm.is_singular:
            bound = error_norm.error_bound(projected, penalty)
        # A face is often far better conditioned than H, but takes a factor of its own.
        is_short = bound > rtol * found.size
        if error_norm.is_singular or (
            is_short and (precisely or self._has_stalled(bound))
        ):
            bound = np.fmin(bound, self._on_a_face(x, G, penalty, found.noise))
        # xᵀHx* is not known, and the size of x* follows from the triangle alone.
        is_stationary = are_zero(projected)
        return replace(
            found, bound=bound, overlap=np.zeros(1), is_stationary=is_stationary
        )

    def _has_stalled(self, bound: Array) -> bool:
        before, self._last_bound = self._last_bound, float(bound[0])
        return 0.5 * before < self._last_bound < 1e-3 * self._size

    def _on_a_face(self, x: Array, G: Array, penalty: Penalty, noise: Array) -> Array:
        norms = np.sqrt(self.scaled.squared_norms + penalty.diagonal())
        if not self.matrix.has_entries:  # an operator's norms are rough
            norms = np.full_like(norms, 10 * np.linalg.norm(norms))
        is_pinned = self.box.lower == self.box.upper
        is_held = self.box.blocks(x, G) & (abs(G) > norms * noise) | is_pinned
        for _ in range(_MAX_FACES):
            bound = np.zeros(1)
            if not is_held.all():
                face = self._face_norm(~is_held[0])
                bound = face.error_bound(free := G * ~is_held, penalty)
                # With a force, f can fall for ever along a null vector of the face.
                if self.batch.forces is not None and face.is_singular:
                    outside = row_norms(free - face.without_null_part(free))
                    if outside > _NULL_SLOPE * row_norms(self.batch.forces):
                        break
            stays = is_held & (abs(G) > norms * (bound + noise)) | is_pinned
            if np.array_equal(stays, is_held):
                return bound
            is_held = stays
        return np.full(1, np.inf)
