"""Solve one problem beside CG and Cholesky."""

import argparse
from functools import partial
from pathlib import Path

from sketchprecond import adaptive_ihs

from . import peers
from .measure import Reference, time_call, time_iterative
from .workloads import exponential, pixels


def main() -> None:
    """Print the time, the true error and the sketch size."""
    parser = argparse.ArgumentParser("python -m benchmarks.demo", description=__doc__)
    parser.add_argument("--data", type=Path, help="folder of MNIST-format IDX files")
    folder = parser.parse_args().data
    workload = pixels(folder) if folder else exponential(16384, 3072)
    A, b, nu = workload.A, workload.b, workload.nu
    print(
        f"A is {A.shape[0]} by {A.shape[1]}, nu = {nu:g}. Compiling and warming up..."
    )
    reference = Reference(workload)
    error = partial(reference.error, nu=nu)
    result = adaptive_ihs(A, b, nu, rng=0)

    timings = {
        "adaptive_ihs": time_call(lambda: adaptive_ihs(A, b, nu, rng=0).x, error),
        "Cholesky": time_call(lambda: peers.cholesky(A, b, nu), error),
        "CG": time_iterative(peers.ITERATIVE["CG"], workload, reference, limit=8)[0],
    }
    sizes = {"adaptive_ihs": result.sketch_size or result.preconditioner_kind}
    print(f"\n{'':14}{'seconds':>8}{'true error':>12}{'sketch size':>13}")
    for name, timing in timings.items():
        print(f"{name:14}{timing!s:>8}{timing.error:12.1e}{sizes.get(name, '-'):>13}")


if __name__ == "__main__":
    main()
