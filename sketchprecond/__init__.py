"""Fast ridge regression, and preconditioners for SciPy's iterative solvers.

There are three ways to use it, shown here on a tiny problem:

>>> import numpy as np
>>> from scipy.sparse.linalg import cg
>>> from sketchprecond import RidgeHessian, adaptive_ihs, preconditioner
>>> A, b, nu = np.array([[1, 0], [0, 2], [0, 0]]), np.array([2, 5, 7]), 1.0
>>> H, g = RidgeHessian(A, nu), A.T @ b  # H = AᵀA + ν²I, which is never formed

1. Solve a ridge problem, min ½‖Ax - b‖² + ½ν²‖x‖², with a bound on the error:

   >>> adaptive_ihs(A, b, nu).x
   array([1., 2.])

2. Speed up SciPy's `cg` on Hx = g, for this or any other positive definite H:

   >>> x, info = cg(H, g, M=preconditioner(H))

3. Write your own method, with a preconditioner as a cheap approximation of H⁻¹:

   >>> x -= 0.5 * preconditioner(H).solve(H @ x - g)  # a damped Newton step

`SketchedHessianInverse` is the preconditioner of Lacotte and Pilanci (2020), made from
a small random sketch of A. `ridge_path` solves for many ν at once, and `choose_nu`
picks one. `newton_sketch` fits generalised linear models, and `kernel_ridge` kernel
models. The scikit-learn estimators are in `sketchprecond.estimators`, and the plots in
`sketchprecond.plot`. A first call compiles some loops, which `precompile` can do ahead.
"""

from ._fwht import fwht
from ._glm.newton import newton_path, newton_sketch
from ._hessian import AugmentedMatrix, RidgeHessian
from ._ihs import adaptive_ihs, ridge_path
from ._inference.choose_nu import NuChoice, choose_nu
from ._inference.evidence.choose_penalties import PenaltyChoice, choose_penalties
from ._inference.variance import posterior_variance
from ._kernel_ridge import kernel_path, kernel_ridge
from ._precompile import precompile
from ._preconditioners.automatic import preconditioner
from ._preconditioners.constructors import (
    GridHessianInverse,
    NystromInverse,
    SketchedHessianInverse,
    SparseHessianInverse,
)
from ._preconditioners.operator import HessianInverse
from ._results import ConvergenceWarning, PathResult, RidgeResult, Status
from ._ridge_solver import RidgeSolver
from ._sketches.gaussian import GaussianSketch
from ._sketches.sparse_sign import SparseSignSketch
from ._sketches.srht import SRHT

__version__ = "0.4.0"

__all__ = [
    "SRHT",
    "AugmentedMatrix",
    "ConvergenceWarning",
    "GaussianSketch",
    "GridHessianInverse",
    "HessianInverse",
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
    "precompile",
    "preconditioner",
    "ridge_path",
]
