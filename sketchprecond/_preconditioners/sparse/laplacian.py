"""Approximate Cholesky, for an H that is a graph Laplacian up to signs and scales.

It follows Gao, Kyng and Spielman (2023). Of several one-hot factors, the largest is
eliminated first. That leaves a Laplacian on each of the others, and their couplings
with each other are dropped.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..._kernels.elimination import eliminate, reduced_graph, renumber
from ..._kernels.graphs import balance, forest_scales
from ..._kernels.jit import frozen
from ..._matrices.entries import SparseEntries
from ..._matrices.sparse import compressed
from ..._types import Array
from ..cholesky import MAIN, factor_labels
from .factorizations import Elimination, FirstSteps
from .gram import light_weights

# This share of the rows may fail to be differences.
_MAX_CONFLICTS = 0.01


@dataclass(frozen=True, eq=False)
class Laplacian:
    """Scales that make H a Laplacian: within each label, and between it and `MAIN`."""

    labels: Array
    scales: Array

    @classmethod
    def of(cls, parts: list[SparseEntries], pattern: sp.csr_array) -> Self | None:
        """Find the scales for the rows of some matrices, if there are any."""
        has_edges = all(p.array.nnz < 2.1 * p.array.shape[0] for p in parts)
        labels = factor_labels(pattern, 2) if has_edges else factor_labels(pattern)
        d, is_main, units = len(labels), labels == MAIN, parts[0].columns
        is_shared = np.bincount(labels - MAIN)[labels - MAIN] > 1
        # The last rank is the least that can lead a row.
        ranks = np.append(
            is_shared + is_main.astype(np.int8), np.int8(1 + is_main.any())
        )
        forest = np.arange(d, dtype=np.uintp), np.ones(d)
        most = d if is_main.any() else 2
        for entries in parts:
            array, weights = entries.array, light_weights(entries)[0]
            if not np.array_equal(entries.columns, units):
                array = array @ sp.diags_array(entries.columns / units)
            conflicts = balance(compressed(array), frozen(weights), ranks, most, forest)
            if conflicts > _MAX_CONFLICTS * len(weights):
                return None
        with np.errstate(all="ignore"):
            scales = forest_scales(*forest) / units
            is_safe = np.all(np.abs(np.log10(np.abs(scales))) < 50)
        return cls(labels, scales) if is_safe else None

    @classmethod
    def of_gram(cls, H: sp.csr_array) -> Self | None:
        """Find the signs, if any, that make a diagonally dominant H a Laplacian."""
        d, diagonal = H.shape[0], H.diagonal()
        is_weak = abs(H) @ np.ones(d) > (2 + 1e-5) * diagonal
        if is_weak.mean() > _MAX_CONFLICTS:
            return None
        if np.count_nonzero(H.data > 0) == np.count_nonzero(diagonal):
            return cls(factor_labels(H, 2), np.ones(d))
        upper = sp.triu(H, 1, "coo")
        data = np.column_stack([np.ones(upper.nnz), np.sign(upper.data)]).ravel()
        parts = (
            data,
            np.column_stack(upper.coords).ravel(),
            2 * np.arange(upper.nnz + 1),
        )
        return cls.of([SparseEntries.of(sp.csr_array(parts, (upper.nnz, d)))], H)

    @property
    def is_unshifted(self) -> Array:
        """Where a shift would enter dropped couplings, and so move null vectors."""
        is_main = self.labels == MAIN
        return is_main & (len(np.unique(self.labels[~is_main])) > 1)

    def factor(
        self, H: sp.csr_array, shift: Array, limit: float, seed: int
    ) -> Elimination | None:
        """Return a factor of an H that includes `shift`, if it fits in `limit`."""
        is_main, scales = self.labels == MAIN, self.scales
        state = np.random.default_rng(seed).integers(1 << 63, size=1, dtype=np.uint64)
        graph = reduced_graph(compressed(H), scales, self.labels, MAIN, state)
        # Rounding, or a row that is no difference, can leave a negative row sum.
        np.maximum(graph[2], 0.5 * shift * scales**2, out=graph[2])
        rest = np.flatnonzero(~is_main).astype(np.int32)
        capacity = int(min(limit, (3 + np.log(len(scales))) * len(graph[1]) + 16))
        order, pivots, indptr, indices, data = eliminate(graph, rest, state, capacity)
        if len(order) < len(rest):
            return None
        places = np.empty(len(scales), np.int32)
        places[order] = np.arange(len(order))
        renumber(order, (indptr, indices, data), scales, places)
        head, rows = FirstSteps.of(H, np.flatnonzero(is_main)), (indptr, indices, data)
        return head.then(order, rows, pivots / scales[order] ** 2)
