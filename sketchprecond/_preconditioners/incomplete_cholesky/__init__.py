"""Incomplete Cholesky with no fill, by blocks."""
