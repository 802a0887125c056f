"""What is solved: the problem, its penalty, and the linear systems that it leads to."""

from .base import Arithmetic, Evidence, Gauge, Iterate, Move, System
from .coding import Coding
from .dual import Dual
from .penalty import GeneralPenalty, Penalty
from .primal import Primal
from .problem import Batch, Problem
from .roughness import Roughness

__all__ = [
    "Arithmetic",
    "Batch",
    "Coding",
    "Dual",
    "Evidence",
    "Gauge",
    "GeneralPenalty",
    "Iterate",
    "Move",
    "Penalty",
    "Primal",
    "Problem",
    "Roughness",
    "System",
]
