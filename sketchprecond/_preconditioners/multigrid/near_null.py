"""The near-null vectors that multigrid's coarse levels must be able to represent.

These are the errors that a sweep cannot remove. For diffusion that is a constant, and
for a solid the translations and rotations. Translations follow from the nodes.
Rotations need coordinates, so only the user can supply them.
"""

import numpy as np
import scipy.sparse as sp

from ..._backend.vectors import row_dots
from ..._types import Array
from ..nodal.cycle import Cycle
from ..nodal.nodes import ABSENT, Nodes
from ..nodal.smoothness import Roughness

# A vector is smooth if Hv is typically below this share of the diagonal times v.
_SMOOTH = 1e-3
# Vectors that are not smooth get this many symmetric sweeps.
_RELAXATIONS = 2
# A hint is ignored where Hv is typically over this share of the diagonal times v.
_USELESS = 0.3
# A vector with less than this share of its norm outside the span of others is dropped.
_DEPENDENT = 1e-9
# The most real or complex vectors to keep. The coarse levels grow with their square.
_MAX_VECTORS = 9


def near_null_vectors(
    H: sp.csr_array,
    diagonal: Array,
    nodes: Nodes,
    sweeps: Cycle,
    hint: Array | None,
    parts: int,
) -> Array:
    """Return the near-null vectors of H as rows, with any useful rows of `hint`.

    `sweeps` applies symmetric Gauss-Seidel. If `parts` is 2, the rows of `hint` and of
    the result come in pairs v, iv.
    """
    roughness, d = Roughness(H), H.shape[0]
    pairs = [] if hint is None else list(hint.reshape(-1, parts, d))
    useful = [pair for pair in pairs if pair.any() and roughness(pair) < _USELESS]
    if useful and nodes.order == parts:  # there are no translations to add
        return _independent(np.concatenate(useful), diagonal, parts)
    V = np.zeros((nodes.order, d))
    for v, unknowns in zip(V, nodes.unknowns.T, strict=True):
        v[unknowns[unknowns != ABSENT]] = 1
    if roughness(V) > _SMOOTH:  # the unknowns may have uneven units
        if useful and sum(map(len, useful)) >= nodes.order:
            return _independent(np.concatenate(useful), diagonal, parts)
        V = min(V, V / np.sqrt(diagonal), key=roughness)
        for _ in range(_RELAXATIONS * (roughness(V) > _SMOOTH)):
            relaxed = V - sweeps.solve(np.array([H @ v for v in V]))
            # Where a sweep solves exactly, keep a trace of the vector.
            V = relaxed + _SMOOTH * V
    return _independent(np.concatenate([V, *useful]), diagonal, parts) if useful else V


def _independent(V: Array, diagonal: Array, parts: int) -> Array:
    """Orthonormalise rows by Gram-Schmidt in the norm of the diagonal, and drop some.

    Rotations about a distant origin would otherwise be nearly translations.
    """
    scales, basis = np.sqrt(diagonal), list[Array]()
    for row in V:
        v = (row / np.abs(row).max() * scales)[None]
        before = row_dots(v, v)
        for _ in range(2):
            for q in basis:
                v -= row_dots(v, q) * q
            if (after := row_dots(v, v)) > before / 4:  # no digits were lost
                break
        if after > _DEPENDENT**2 * before and len(basis) < parts * _MAX_VECTORS:
            basis.append(v / np.sqrt(after))
    return np.concatenate(basis) / scales
