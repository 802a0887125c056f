"""Approximate inverses of H, one kind to a file, and their factorizations."""

from .array_form import ArrayForm
from .base import Factored, Origin, Preconditioner
from .diagonal import Diagonal
from .exact import Gram, exact_hessian
from .root import Root
