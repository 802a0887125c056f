"""What is solved: the problem, its penalty, and the linear systems that it leads to."""

from .base import Arithmetic, Evidence, Gauge, Iterate, Move, System
from .dual import Dual
from .penalty import Penalty
from .primal import Primal
from .problem import Batch, Problem

__all__ = [
    "Arithmetic",
    "Batch",
    "Dual",
    "Evidence",
    "Gauge",
    "Iterate",
    "Move",
    "Penalty",
    "Primal",
    "Problem",
    "System",
]
