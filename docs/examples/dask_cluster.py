"""Solve a problem that lives on a Dask cluster."""

import dask.array as da
import numpy as np
from distributed import Client

from sketchprecond import adaptive_ihs

if __name__ == "__main__":
    # For a real cluster, pass its address instead.
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        rng = da.random.default_rng(0)
        A = rng.standard_normal((40_000, 200), chunks=(10_000, -1))
        A = (A * 0.95 ** np.arange(200)).persist()  # or each pass draws it again
        b = A @ np.ones(200) + rng.standard_normal(40_000, chunks=10_000)

        result = adaptive_ihs(A, b, nu=0.1)
        print(result)
        assert result.converged
