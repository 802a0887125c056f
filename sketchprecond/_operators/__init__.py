"""The Hessian, its square root, and its approximate inverses."""

from .automatic import preconditioner
from .grid_inverse import GridHessianInverse
from .hessian import AugmentedMatrix, RidgeHessian
from .nystrom_inverse import NystromInverse
from .sketched_inverse import SketchedHessianInverse
from .sparse_inverse import SparseHessianInverse
