"""`Outline`, the few facts about a sparse H from which steps of CG are forecast.

Short trials cannot tell a hard H from a very hard one. But on a mesh the steps follow
from its size: information crosses one layer of nodes in each step.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._backend.matrices.census import Census
from ..._plan.workspace import Workspace
from ..sparse.hessian import SparseHessian
from .nodes import Nodes
from .order import has_narrow_band
from .smoothness import NEARLY_NULL, Roughness

# Tuned for speed. See `_plan.tuning`.
#: The reach is at most this many times the levels of a breadth-first search, and this
#: number over the root of the share by which the diagonal dominates.
REACH_PER_LEVEL, REACH_OF_MASS = 2.5, 3.0
#: The steps with the diagonal, for each unit of reach, are at least about this many.
PLAIN_STEPS_PER_REACH = 4.0


class Outline(NamedTuple):
    """What a pass over H, and a search of its graph, have shown."""

    #: The real unknowns of a node.
    order: int
    #: About how many layers of nodes an error spreads over, before a boundary or a mass
    #: term ends it. It is 0 unless H is from a mesh, and nearly annihilates constants.
    reach: float
    #: Whether the row sums are those of a mass term at most, as in diffusion.
    is_even: bool
    #: The share of the entries that are positive and off the diagonal.
    positives: float
    #: The largest diagonal entry, as a multiple of a small one.
    contrast: float
    #: Whether the unknowns are in an order that sweeps can keep.
    is_banded: bool
    #: Whether H annihilates constants to within rounding, and so is singular.
    is_floating: bool

    @classmethod
    def of(cls, work: Workspace, hessian: SparseHessian) -> Self:
        """Outline H at its least ν. The result is kept in the workspace's findings."""
        if cls in work.findings:
            return work.findings[cls]
        H, floor = hessian.sparse_part(work.penalty.nu)
        census = hessian.data.census if H is hessian.data.light else Census.of(H)
        diagonal, sums = census.diagonal + floor, census.sums + floor
        shares = sums / np.where(diagonal > 0, diagonal, np.inf)
        sample, cut = slice(None, None, len(shares) // 500 + 1), hessian.dissection
        reach, mass = 0.0, max(np.median(shares[sample]), 1e-12)
        roughness = Roughness(H, floor).of_constant()
        if not cut.is_wide and roughness < NEARLY_NULL:
            # Rows on a boundary raise the mean share, and a mass term the median too.
            mean = max(shares.mean(), 1e-12)
            by_levels = REACH_PER_LEVEL * len(cut.widths)
            reach = float(min(1 / mean, by_levels, REACH_OF_MASS / mass**0.5))
        small = np.quantile(diagonal[sample], 0.1)
        work.findings[cls] = found = cls(
            order=Nodes.likely_order(H, hessian.parts),
            reach=reach,
            is_even=bool(roughness < 2 * mass + 1e-3),
            positives=census.positives / max(H.nnz, 1),
            contrast=float(np.quantile(diagonal[sample], 0.95) / (small or np.inf)),
            is_banded=has_narrow_band(H.indptr, H.indices),
            is_floating=bool(np.abs(shares).max() < 1e-10),
        )
        return found

    @property
    def least_plain_steps(self) -> float:
        """A low forecast of the steps of a solve with the diagonal."""
        return PLAIN_STEPS_PER_REACH * self.reach
