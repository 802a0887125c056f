"""The exact Cholesky factor of a sparse H.

CHOLMOD is not used, since its supernodal part is under the GPL and has no official
wheels.
"""
