"""``cg(H, g, M=preconditioner(H))`` for a sparse H, beside the best of four tools.

The job `meshes` races the problems of `meshes.py`, or those that the environment
variable MESHES names. The job `matrices` races the files in the folder MATRICES.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sketchprecond import preconditioner

from . import matrix_files
from .measure import REPEATS, Timing, peak_bytes, race
from .report import Row, speedup
from .sparse_peers import (
    LOOSEST_RESIDUAL,
    PEERS,
    REFACTORIZATIONS,
    TIME_LIMIT,
    Peer,
    canonical,
    running,
    timed_solve,
)


def _mesh(name: str, n: int | None = None) -> Any:
    from .meshes import mesh  # needs scikit-fem, which the other jobs do not

    return mesh(name, n)


def _timings(
    H: Any,
    motions: np.ndarray | None,
    build: Callable[[], Any],
    peers: dict[str, Peer],
    first: Timing,
) -> dict[str, Timing]:
    """Race. A peer is cut off at twice the best peer's time, or ten times our own."""
    limit = min(10 * first.seconds + 1, TIME_LIMIT)

    def ours() -> Timing:
        return timed_solve(H, build)[0] if math.isfinite(first.seconds) else first

    def within_limit(solve: Callable[[float], Timing]) -> Timing:
        nonlocal limit
        timing = solve(limit)
        limit = min(limit, 2 * timing.seconds)
        return timing

    with ExitStack() as stack:
        contestants = {"sketchprecond": ours}
        for name, peer in peers.items():
            solve = stack.enter_context(running(peer, H, motions))
            contestants[name] = partial(within_limit, solve)
        return race(contestants, REPEATS)


def against_peers(
    name: str,
    H: Any,
    build: Callable[[], Any],
    target: float | None,
    motions: np.ndarray | None = None,
    peers: dict[str, Peer] = PEERS,
) -> Row:
    """Race the M that `build` returns. A wrong answer of ours scores zero."""
    missing = {
        package
        for peer in peers.values()
        if not find_spec(package := peer.module.partition(".")[0])
    }
    notes = [f"**missing: {', '.join(sorted(missing))}**"] if missing else []
    peers = {
        key: peer
        for key, peer in peers.items()
        if peer.module.partition(".")[0] not in missing
    }
    if not peers:
        return Row(name, "skipped", None, None, note=notes[0])

    timed_solve(H, build)  # compiles
    first, steps, M = timed_solve(H, build)
    timings = _timings(H, motions, build, peers, first)
    wrong = [key for key, timing in timings.items() if math.isinf(timing.seconds)]
    notes += [f"{key} reached only {timings[key].error:.0e}" for key in wrong]
    others = [timings[key] for key in peers if key not in wrong]
    if "sketchprecond" not in wrong and others:
        right = {key: timing for key, timing in timings.items() if key not in wrong}
        row = speedup(name, right, target, LOOSEST_RESIDUAL)
    elif "sketchprecond" not in wrong:
        row = Row(name, "solved, and by no peer", None, None)
    elif any(not timing.was_cut_off for timing in others):
        row = Row(name, "**failed**", 0, target)
    else:
        row = Row(name, "skipped", None, None, note="no tool solves it; singular?")
    ours = f"{M.kind}, {steps} steps, {H.shape[0]} unknowns"
    row.note = "; ".join(filter(None, [ours, row.note, *notes]))
    return row


def with_summary(
    name: str, rows: Iterable[Row], mean_target: float, worst_target: float
) -> Iterator[Row]:
    """Yield the rows, and then the geometric mean and the worst of their ratios."""
    ratios = {}
    for row in rows:
        yield row
        if row.value is not None:
            ratios[row.name] = row.value
    if ratios:
        mean = math.prod(ratio ** (1 / len(ratios)) for ratio in ratios.values())
        worst = min(ratios, key=ratios.__getitem__)
        note = f"of {len(ratios)}"
        yield Row(name, "in the geometric mean", mean, mean_target, note=note)
        yield Row(name, "at worst", ratios[worst], worst_target, note=worst)


def _race_mesh(name: str) -> Row:
    H, motions = _mesh(name)
    return against_peers(name, H, partial(preconditioner, H, rng=0), 1, motions)


def _meshes(_: Path) -> Iterator[Row]:
    from .meshes import MESHES

    names = os.environ.get("MESHES", "").split() or MESHES
    if unknown := set(names) - set(MESHES):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Try {', '.join(MESHES)}.")
    return with_summary("meshes", map(_race_mesh, names), 1.8, 1)


def _near_null(_: Path) -> list[Row]:
    H, motions = _mesh("blade")
    build = partial(preconditioner, H, near_null=motions, rng=0)
    return [against_peers("blade with near_null", H, build, 4, motions)]


def race_file(path: Path) -> Row:
    """Race the matrix in a file, or say why it was skipped."""
    try:
        H = matrix_files.read(path)
    except matrix_files.UnsuitableError as error:
        return Row(path.name, "skipped", None, None, note=str(error))
    try:
        return against_peers(path.name, H, partial(preconditioner, H, rng=0), None)
    except ValueError as error:  # such as an indefinite H that the reader let pass
        return Row(path.name, "skipped", None, None, note=f"**we refused it**: {error}")


def _matrices(_: Path) -> Iterable[Row]:
    if not (folder := os.environ.get("MATRICES")):
        return [Row("matrices", "skipped", None, None, note="set MATRICES to a folder")]
    if not (paths := matrix_files.find(Path(folder))):
        raise SystemExit(f"{folder} has no {', '.join(matrix_files.SUFFIXES)} files.")
    return with_summary("matrices", map(race_file, paths), 1.15, 0.6)


def _with_matrix(_: Path) -> Iterator[Row]:
    """Race the exact factor of new values on an old pattern."""
    for name, n in ("bracket", None), ("plate", None), ("bricks", 16):
        old = _mesh(name, n).H
        M = preconditioner(old, method="cholesky")
        scales = sp.diags_array(np.random.default_rng(0).uniform(1, 2, old.shape[0]))
        H = canonical(scales @ old @ scales)
        build = partial(M.with_matrix, H)
        yield against_peers(f"{name}: with_matrix", H, build, 1, peers=REFACTORIZATIONS)


def _memory(_: Path) -> Iterator[Row]:
    """Compare the peak memory of each set-up with the size of H."""
    for name in "poisson", "bricks", "blade":
        H = _mesh(name).H
        size = H.data.nbytes + H.indices.nbytes + H.indptr.nbytes
        for method, limit in ("incomplete_cholesky", 1), ("multigrid", 3):
            build = partial(preconditioner, H, method=method, rng=0)
            build()  # compiles
            peak = peak_bytes(build)
            note = f"{peak / 1e6:.3g} and {size / 1e6:.3g} MB"
            figure = "times the memory of H"
            yield Row(f"{name}: {method}", figure, peak / size, limit, True, note=note)


def _multigrid_growth(_: Path) -> list[Row]:
    """Compare multigrid's set-up and solve at ten times the unknowns."""

    def solve(H: Any) -> Timing:
        return timed_solve(H, partial(preconditioner, H, method="multigrid", rng=0))[0]

    solves = {f"{n}³": partial(solve, _mesh("poisson", n).H) for n in (108, 50)}
    solves["50³"]()  # compiles
    seconds = {size: timing.seconds for size, timing in race(solves).items()}
    if math.inf in seconds.values():
        raise SystemExit("multigrid_growth: a solve missed its tolerance.")
    growth = seconds["108³"] / seconds["50³"]
    return [Row("multigrid_growth", "times as long", growth, 13, True, seconds)]


JOBS = {
    "meshes": _meshes,
    "near_null": _near_null,
    "matrices": _matrices,
    "with_matrix": _with_matrix,
    "mesh_memory": _memory,
    "multigrid_growth": _multigrid_growth,
}
