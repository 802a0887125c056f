"""The exact Cholesky factor of a sparse matrix."""

from .dissection import MAIN, Dissection, factor_labels, has_symmetric_pattern
from .supernodal import Pattern, Supernodal
