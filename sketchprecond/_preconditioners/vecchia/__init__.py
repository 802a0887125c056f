"""Vecchia's sparse approximation of the inverse Cholesky factor of a dense H."""
