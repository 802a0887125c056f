"""Building the levels of smoothed aggregation, down to a dense coarsest matrix.

See Vaněk, Mandel and Brezina, "Algebraic Multigrid by Smoothed Aggregation for Second
and Fourth Order Elliptic Problems", 1996.

The tentative prolongators are orthonormal in the norm of H's diagonal D. So on every
coarse level the eigenvalues are on the scale of those of D⁻¹H, and one threshold tells
which of them are zero to within rounding.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, lapack

from ..._backend.threads import with_serial_blas
from ..._guarantees import EPS
from ..._plan import tuning
from ..._types import Array
from ..nodal.blocks import Blocks
from ..nodal.cycle import Cycle
from ..nodal.kind import NodalApproximation
from ..nodal.order import Order, banded_order
from ..nodal.sweeps import Sweeps
from ..rounding import Rounding
from .aggregation import aggregate, stiffest_first, strong_edges
from .near_null import near_null_vectors
from .prolongation import (
    for_sweeps,
    galerkin_product,
    orthonormalisers,
    smoothed_prolongator,
)

# Tuned for speed. See `_plan.tuning`.
#: An edge is strong if it has this share of the weight of its node's heaviest edge, on
#: the finest level and on the others. Across an anisotropy, trilinear bricks have 1/4.
FINE_STRENGTH, COARSE_STRENGTH = 0.27, 0.15
#: The weight of the Jacobi step that smooths a prolongator. The usual 4/(3ρ) is about
#: this on good meshes. On others a few flat cells raise ρ, and this weight does better.
SMOOTHING_WEIGHT = 0.72
#: A coarse matrix of at most this order is inverted as a dense one.
DENSE_ORDER = 250
#: If a coarse matrix would have over this many times the blocks of the one before it,
#: as on a small-world graph, its prolongator is not smoothed.
MAX_LEVEL_GROWTH = 1.0

# Coarsening ends once it keeps over this share of the nodes.
_SLOW_COARSENING = 0.8
# Eigenvalues up to this many times the rounding errors of H's rows count as zero.
_NULL_ERRORS = 4.0
# The peak memory of the finest level and its prolongator, for each entry of H.
_BYTES_PER_ENTRY = 22


@dataclass(eq=False, kw_only=True)
class SmoothedAggregation(NodalApproximation):
    """The V-cycle of smoothed aggregation, with symmetric Gauss-Seidel sweeps."""

    #: The user's near-null vectors, as rows. See `near_null_vectors`.
    hint: Array | None = None

    def cycle(
        self, H: sp.csr_array, rounding: Rounding | None, limit: float
    ) -> Cycle | None:
        # The bytes that are left for the coarse levels.
        if (room := tuning.FACTOR_BYTES * limit - _BYTES_PER_ENTRY * H.nnz) < 0:
            return None
        nodes, A, roots = self.blocks(H)
        diagonal = rounding.diagonal if rounding else H.diagonal()
        errors = float(np.max(rounding.errors / diagonal)) if rounding else EPS
        null_level = _NULL_ERRORS * errors

        banded, threshold = self.banded, FINE_STRENGTH
        order = Order.of(A, banded)
        sweeps = Sweeps.gauss_seidel(A, nodes.unknowns, roots, order)
        levels, prolongators = [sweeps], list[Blocks]()
        vectors = near_null_vectors(
            H, diagonal, nodes, Cycle((sweeps,)), self.hint, self.parts
        )
        B, masses = nodes.by_node(vectors.T), nodes.by_node(diagonal[:, None]).ravel()
        del vectors
        while coarser := _coarsened(A, roots, B, masses, threshold, banded, room):
            P, A, B = coarser
            prolongators.append(for_sweeps(P, roots, order.nodes))
            del P, coarser
            room -= A.data.nbytes / 2
            if (size := A.rows * A.height) <= DENSE_ORDER:
                root = _inverse_root(A.to_scipy(A.rows).toarray(), null_level)
                return Cycle(tuple(levels), tuple(prolongators), root)
            roots = A.diagonal_roots(null_level=null_level)[0]
            banded, threshold, masses = banded_order(A), COARSE_STRENGTH, np.ones(size)
            order, unknowns = Order.of(A, banded), np.arange(size, dtype=np.int32)
            levels.append(Sweeps.gauss_seidel(A, unknowns, roots, order))
        return Cycle(tuple(levels), tuple(prolongators))


def _coarsened(
    A: Blocks,
    roots: Array,
    B: Array,
    masses: Array,
    threshold: float,
    banded: Array | None,
    room: float,
) -> tuple[Blocks, Blocks, Array] | None:
    """Return the prolongator, the coarse matrix and the coarse near-null vectors.

    Return None if A cannot be coarsened, or if that takes over `room` bytes.
    """
    is_strong = strong_edges(A, B, threshold)
    aggregates = aggregate(A, is_strong, stiffest_first(B, roots, banded))
    if not 0 < (count := int(aggregates.max()) + 1) <= _SLOW_COARSENING * A.rows:
        return None
    W, coarse_B = orthonormalisers(B, masses, aggregates)
    most = min(MAX_LEVEL_GROWTH * len(A.indices), room / (16 * B.shape[2] ** 2 + 8))
    for weight in SMOOTHING_WEIGHT, 0.0:
        P = smoothed_prolongator(A, roots, weight, (is_strong, aggregates), B, W)
        if (coarse := galerkin_product(A, P, count, most)) is not None:
            return P, coarse, coarse_B
        is_strong = np.zeros_like(is_strong)
    return None


def _inverse_root(A: Array, null_level: float) -> Array:
    """Return G with GGᵀ = A⁻¹.

    Eigenvalues up to `null_level` are replaced by the next larger one, so that M does
    not magnify a null vector more than any other.
    """

    def root() -> Array:
        if not lapack.dpotrf(A - null_level * np.eye(len(A)))[1]:
            return lapack.dtrtri(lapack.dpotrf(A)[0])[0]
        values, vectors = eigh(A, check_finite=False)
        is_null = values <= max(null_level, -4 * values[0])
        values[is_null] = values[~is_null].min(initial=1.0)
        return vectors / np.sqrt(values)

    return with_serial_blas(root)
