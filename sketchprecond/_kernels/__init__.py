"""Numba loops, arrays in and out, and the thread pool that runs them."""
