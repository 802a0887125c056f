"""Preconditioners that keep H sparse."""

from .factor import SparseFactor, bands, needs_probe, sparse_factor
from .hessian import METHODS, SparseHessian
from .low_rank import stand_in
