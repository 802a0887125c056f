"""Approximate inverses of H, one kind to a file, and their factorizations."""

from .base import Origin, Preconditioner
from .diagonal import Diagonal
from .exact import Gram, exact_hessian
from .root import Root
from .users import UsersOperator

__all__ = [
    "Diagonal",
    "Gram",
    "Origin",
    "Preconditioner",
    "Root",
    "UsersOperator",
    "exact_hessian",
]
