"""Dask, on two single-threaded workers on this machine. Linux only."""

import re
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, get_task_stream

from sketchprecond import adaptive_ihs

from .measure import Reference, race, time_call
from .peers import cholesky_solver
from .report import Row, speedup
from .workloads import exponential, spectrum

_BLOCKS = 8
_WORKER_MEMORY = 2**29


def _client(**options: object) -> Client:
    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        **options,
    )


def _persisted(client: Client, A: np.ndarray) -> da.Array:
    blocks = np.split(A, _BLOCKS)
    futures = client.scatter(blocks, hash=False, direct=True)
    return da.concatenate(
        [da.from_delayed(future, blocks[0].shape, A.dtype) for future in futures]
    ).persist()


def _bytes_per_step(A: da.Array, b: np.ndarray) -> float:
    """Return the median traffic on the loopback interface between two steps."""
    totals = []

    def note(_: np.ndarray) -> None:
        totals.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

    adaptive_ihs(A, b, 1e-4, sketch_size=1024, max_sketch_size=1024, callback=note)
    return float(np.median(np.diff(totals)))


def in_memory(_: Path) -> list[Row]:
    """Solve `exp` persisted on the workers."""
    workload = exponential()
    A, b, nu = workload.A, workload.b, workload.nu
    error = partial(Reference(workload).error, nu=nu)
    with _client() as client:
        spread = _persisted(client, A)

        def gram_and_cholesky() -> np.ndarray:
            gram, c = dask.compute(spread.T @ spread, spread.T @ b)
            return cholesky_solver(gram, nu)(c)

        adaptive_ihs(spread, b, nu)  # loads the kernels on the workers
        timings = race(
            {
                "sketchprecond": partial(
                    time_call, lambda: adaptive_ihs(spread, b, nu).x, error
                ),
                "Dask's Gram matrix": partial(time_call, gram_and_cholesky, error),
            }
        )
        timings |= race(
            {"in memory": partial(time_call, lambda: adaptive_ihs(A, b, nu).x, error)}
        )
        traffic = {
            n: _bytes_per_step(_persisted(client, A[:n]), b[:n])
            for n in (len(A), len(A) // 4)
        }

    local, ours = timings.pop("in memory").seconds, timings["sketchprecond"].seconds
    full, quarter = traffic.values()
    note = ", ".join(f"{size / 1e3:.0f} kB at n = {n}" for n, size in traffic.items())
    return [
        Row(
            "exp on Dask",
            "times the in-memory time",
            ours / local,
            2,
            True,
            {"on Dask": ours, "in memory": local},
        ),
        speedup("exp on Dask", timings, 2.5),
        Row(
            "exp on Dask, four times the rows",
            "times the bytes a step",
            full / quarter,
            1.1,
            True,
            note=note,
        ),
    ]


def _peak_resident_bytes() -> int:
    return 1024 * int(
        re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    )


def out_of_core(_: Path) -> list[Row]:
    """Solve from a Zarr store four times the size of the workers' memory limits."""
    import zarr

    n, d, height, nu = 2**19, 1024, 4096, 1e-4
    rng = np.random.default_rng(1)
    base = spectrum(height, 0.95 ** np.arange(1, d + 1)) * np.sqrt(height / n)
    planted = rng.standard_normal(d) / np.sqrt(d)
    b = rng.standard_normal(n) / np.sqrt(n)
    gram = np.zeros((d, d))
    with tempfile.TemporaryDirectory() as folder:
        store = zarr.create_array(
            folder, shape=(n, d), chunks=(height, d), dtype=float, compressors=None
        )
        for start in range(0, n, height):
            block = store[start : start + height] = rng.standard_normal(
                (height, 1)
            ) * rng.permutation(base)
            b[start : start + height] += block @ planted
            gram += block.T @ block

        A = da.from_zarr(folder)
        with _client(memory_limit=_WORKER_MEMORY) as client:
            # This loads the kernels.
            adaptive_ihs(A[:height], b[:height], nu, sketch="sparse_sign")
            results = []
            with get_task_stream() as stream:
                timing = time_call(lambda: results.append(adaptive_ihs(A, b, nu)))
            peak = sum(client.run(_peak_resident_bytes).values())
        x = results[0].x
        gradient = (A.T @ (A @ x - b)).compute() + nu**2 * x

    error = np.sqrt(
        gradient @ cholesky_solver(gram, nu)(gradient) / (x @ gram @ x + nu**2 * x @ x)
    )
    if not error <= 1e-8:
        raise SystemExit(f"The out-of-core solve has a true error of {error:.1e}.")
    reads = (
        sum("sketchprecond-block" in str(task["key"]) for task in stream.data)
        / A.numblocks[0]
    )
    note = (
        f"A was read {reads:.0f} times, both workers together peaked at "
        f"{peak / 2**30:.2f} GiB, true error {error:.0e}"
    )
    share = A.nbytes / (2 * _WORKER_MEMORY)
    return [
        Row(
            "a 4 GiB Zarr store",
            "times the workers' memory limit",
            share,
            4,
            seconds={"one run": timing.seconds},
            note=note,
        )
    ]
