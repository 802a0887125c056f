"""A randomised Cholesky factor of a graph Laplacian, which never fills in.

The package `approx-chol` is not used, since it gives neither the arrays of its factor
nor its root, which `lsqr` and the probe need.
"""
