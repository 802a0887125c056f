"""The loop, its step rules and stopping test, and the entry points that use it."""

from .adaptive import adaptive_ihs
from .path import ridge_path
from .results import ConvergenceWarning, PathResult, RidgeResult, Status

__all__ = [
    "ConvergenceWarning",
    "PathResult",
    "RidgeResult",
    "Status",
    "adaptive_ihs",
    "ridge_path",
]
