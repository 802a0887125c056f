"""Fast ridge regression with adaptively sketched preconditioners.

The estimators are in `sketchprecond.estimators`, and the plots in
`sketchprecond.plot`.
"""

from ._newton import newton_path, newton_sketch
from ._operators import (
    AugmentedMatrix,
    GridHessianInverse,
    NystromInverse,
    RidgeHessian,
    SketchedHessianInverse,
    SparseHessianInverse,
    preconditioner,
)
from ._ridge_solver import RidgeSolver
from ._selection import (
    NuChoice,
    PenaltyChoice,
    choose_nu,
    choose_penalties,
    posterior_variance,
)
from ._sketches import SRHT, GaussianSketch, SparseSignSketch, fwht
from ._solvers import (
    ConvergenceWarning,
    PathResult,
    RidgeResult,
    Status,
    adaptive_ihs,
    kernel_path,
    kernel_ridge,
    ridge_path,
)

__version__ = "0.3.0"

__all__ = [
    "SRHT",
    "AugmentedMatrix",
    "ConvergenceWarning",
    "GaussianSketch",
    "GridHessianInverse",
    "NuChoice",
    "NystromInverse",
    "PathResult",
    "PenaltyChoice",
    "RidgeHessian",
    "RidgeResult",
    "RidgeSolver",
    "SketchedHessianInverse",
    "SparseHessianInverse",
    "SparseSignSketch",
    "Status",
    "adaptive_ihs",
    "choose_nu",
    "choose_penalties",
    "fwht",
    "kernel_path",
    "kernel_ridge",
    "newton_path",
    "newton_sketch",
    "posterior_variance",
    "preconditioner",
    "ridge_path",
]
