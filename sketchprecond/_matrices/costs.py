"""What work on a matrix costs, in floating-point operations of a BLAS 3 routine.

The constants are ratios measured on one machine. They are fixed, not timed at
run time, so that a seed determines the result.
"""

from dataclasses import dataclass

# Streaming one dense entry from memory.
READ = 18.0
# Python's share of a step.
STEP_OVERHEAD = 1e7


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
    latency: float = STEP_OVERHEAD

    def step(self, vectors: int) -> float:
        """Return the cost of Aᵀ(A @ X) for a block of vectors."""
        arithmetic = 2 * vectors * self.vector + (self.read if vectors > 1 else 0)
        return self.latency + max(self.normal, arithmetic)


def dense_costs(n: int, d: int, itemsize: int, one_pass: bool) -> Costs:
    """Return the costs of a dense n by d matrix."""
    read = READ * n * d
    return Costs(
        read=read,
        normal=(1.1 if one_pass else 2.0) * read,
        vector=2.3 * n * d,
        sparse_sign=5 * read + 5000.0 * n,
        sketch_row=4 * READ * d,
        gram=float(n) * d * d + read,
        storage=float(itemsize) * n * d,
    )
