"""Adapters for each kind of matrix. No other layer knows what kind it has."""

from .base import EPS, Matrix
from .centring import centre
from .convert import as_matrix, is_dask_array
from .dense import Dense
from .normalised import Normalised
from .views import Scaled

__all__ = [
    "EPS",
    "Dense",
    "Matrix",
    "Normalised",
    "Scaled",
    "as_matrix",
    "centre",
    "is_dask_array",
]
