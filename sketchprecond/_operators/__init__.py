"""The Hessian, its square root, and its sketched inverse."""

from .hessian import AugmentedMatrix, RidgeHessian
from .nystrom_inverse import NystromInverse
from .sketched_inverse import SketchedHessianInverse

__all__ = [
    "AugmentedMatrix",
    "NystromInverse",
    "RidgeHessian",
    "SketchedHessianInverse",
]
