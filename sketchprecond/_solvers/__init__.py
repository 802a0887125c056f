"""One driver, which combines a step rule, a growth policy and a stopping test."""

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
