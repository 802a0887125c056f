"""Changes to Numba's compiler that shorten the first call of a kernel."""
