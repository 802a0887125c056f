"""What work on a matrix costs, in the units of `_tuning`."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _tuning as tuning
from .._types import Array


@dataclass(frozen=True)
class Costs:
    """The price list of one matrix."""

    read: float  # A @ x
    normal: float  # Aᵀ(A @ x)
    vector: float  # A @ X for each vector of a block, once arithmetic dominates
    sparse_sign: float  # reading A for a sparse sign sketch
    sketch_row: float  # each row of any sketch
    gram: float
    storage: float  # bytes that A takes in this process
    latency: float = tuning.STEP_OVERHEAD
    shared_sign: float = math.inf  # reading A for a sketch whose bands share buckets
    #: The stored entries, and the pairs of them that share a row which is not long.
    entries: float = math.inf
    pairs: float = math.inf

    def _block(self, vectors: int) -> float:
        return max(self.normal, 2 * vectors * self.vector + self.read)

    def suits_block(self, vectors: int) -> bool:
        """Say whether so many vectors cost less together than one by one."""
        return vectors > 2 and self._block(vectors) < vectors * self.normal

    def step(self, vectors: int) -> float:
        """Return the cost of Aᵀ(A @ X) for a block of vectors."""
        return self.latency + min(self._block(vectors), vectors * self.normal)


def dense_costs(n: int, d: int, itemsize: int, one_pass: bool) -> Costs:
    """Return the costs of a dense n by d matrix."""
    read = tuning.READ * n * d
    return Costs(
        read=read,
        normal=(tuning.FUSED_PRODUCT if one_pass else 2) * read,
        vector=tuning.BLOCK_ENTRY * n * d,
        sparse_sign=tuning.DENSE_MIXING * read + tuning.SIGN_COLUMN * n,
        sketch_row=tuning.SKETCH_ENTRY * d,
        gram=float(n) * d * d + read,
        storage=float(itemsize) * n * d,
        entries=float(n) * d,
        pairs=float(n) * d,  # if its zeros turn out to be many
    )


def long_rows(lengths: Array) -> Array:
    """Return the rows with more pairs than the matrix has entries, if they are few."""
    rows = np.flatnonzero(lengths > max(lengths.sum() ** 0.5, 64))
    return rows if len(rows) <= 64 else rows[:0]


def sparse_costs(lengths: Array, d: int, entries: int, storage: int) -> Costs:
    """Return the costs of a sparse matrix whose rows have these lengths."""
    n, long = len(lengths), lengths[long_rows(lengths)]
    pairs = float(np.einsum("n,n->", lengths, lengths, dtype=float))
    read = tuning.SPARSE_ENTRY * entries + tuning.SPARSE_LINE * (n + d)
    return Costs(
        read=read,
        normal=2 * read,
        vector=tuning.SPARSE_BLOCK_ENTRY * entries + tuning.SPARSE_BLOCK_LINE * (n + d),
        sparse_sign=tuning.SPARSE_MIXING * read + tuning.SIGN_COLUMN * n,
        sketch_row=tuning.SKETCH_ENTRY * d,
        gram=tuning.SPARSE_GRAM_PRODUCT * pairs + tuning.SPARSE_GRAM_ENTRY * d * d,
        storage=storage,
        entries=entries,
        pairs=pairs - float(np.square(long, dtype=float).sum()),
    )


def operator_costs(n: int, d: int) -> Costs:
    """Return the assumed costs of an operator. Its products are all that counts."""
    product = tuning.OPERATOR_LINE * (n + d) + tuning.STEP_OVERHEAD / 4
    return Costs(
        read=product,
        normal=2 * product,
        vector=product,
        sparse_sign=0.0,
        sketch_row=product,
        gram=d * product + float(n) * d * d,
        storage=0.0,
        latency=0.0,
    )
