"""The Hessian, its square root, and its sketched inverse."""

from .hessian import AugmentedMatrix, RidgeHessian
from .sketched_inverse import SketchedHessianInverse

__all__ = ["AugmentedMatrix", "RidgeHessian", "SketchedHessianInverse"]
