"""Other packages' preconditioners for a sparse H, and a timed solve by `cg`.

Each peer runs in a process of its own. That is the only way to cut off a compiled
factorization, and it confines the peer's settings for threads.
"""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from .measure import RTOL, Stopwatch, Timing

#: The largest true residual that rounding may excuse.
LOOSEST_RESIDUAL = 1e-3
#: No solve may take more seconds than this.
TIME_LIMIT = 60.0


def canonical(H: Any) -> Any:
    """Return H in the form that all peers take: sorted CSR, with 32-bit indices."""
    H = sp.csr_array(H, dtype=float)
    H.sum_duplicates()
    H.indices, H.indptr = sp.safely_cast_index_arrays(H)
    return H


def checked(H: Any, g: np.ndarray, x: np.ndarray, seconds: float) -> Timing:
    """Return the time and the true residual. A wrong answer gets an infinite time.

    The residual may exceed the tolerance only if that is below the rounding of Hx.
    """
    residual, terms = (
        np.linalg.norm(v) / np.linalg.norm(g) for v in (g - H @ x, abs(H) @ abs(x))
    )
    rounding = min(100 * np.finfo(float).eps * terms, LOOSEST_RESIDUAL)
    is_right = residual <= max(2 * RTOL, rounding)
    return Timing(seconds if is_right else math.inf, float(residual))


def timed_solve(H: Any, build: Callable[[], Any]) -> tuple[Timing, int, Any]:
    """Time `build` and `cg` together. Also return the number of steps, and M."""
    g, steps = np.random.default_rng(1).standard_normal(H.shape[0]), 0

    def count(_: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if watch.seconds > TIME_LIMIT:
            raise TimeoutError

    with np.errstate(all="ignore"):
        watch = Stopwatch()
        M = build()
        with suppress(TimeoutError):
            x = cg(H, g, M=M, rtol=RTOL, callback=count)[0]
            return checked(H, g, x, watch.seconds), steps, M
    return Timing(math.inf, math.inf), steps, M


def _operator(H: Any, apply: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
    return LinearOperator(H.shape, apply, dtype=float)


def _diagonal(H: Any, _: Any) -> LinearOperator:
    return _operator(H, partial(np.multiply, 1 / H.diagonal()))


def _incomplete_cholesky(H: Any, _: Any) -> Any:
    """Return IC(0). After a breakdown, start again with a larger diagonal."""
    from ilupp import IChol0Preconditioner

    shifted, shift, diagonal = H, 0.01, H.diagonal()
    while True:
        M = IChol0Preconditioner(sp.csr_matrix(shifted))
        # A breakdown is silent. It leaves NaN, or a factor that is nearly singular.
        if np.abs(diagonal**0.5 * (M @ diagonal**0.5)).max() < 1e12:
            return M
        shifted, shift = H + sp.diags_array(shift * diagonal), 4 * shift


def _aggregation(H: Any, motions: np.ndarray | None) -> Any:
    """Return PyAMG's smoothed aggregation. A solid goes in as blocks of nodes."""
    from pyamg import smoothed_aggregation_solver

    build = partial(smoothed_aggregation_solver, max_coarse=300)
    if motions is None:
        return build(H).aspreconditioner()
    axes = 2 if motions.shape[1] == 3 else 3
    by_node = np.column_stack([t.nonzero()[0] for t in motions.T[:axes]]).ravel()
    if np.all(np.diff(by_node) == 1):
        return build(H.tobsr((axes, axes)), motions).aspreconditioner()
    M = _aggregation(H[by_node][:, by_node], motions[by_node])
    back = np.argsort(by_node)
    return _operator(H, lambda g: (M @ g[by_node])[back])


def _cholmod(H: Any, _: Any) -> LinearOperator:
    from sksparse.cholmod import cholesky

    return _operator(H, cholesky(sp.csc_matrix(H.T), ordering_method="amd"))


def _cholmod_analysis(H: Any) -> Any:
    from sksparse.cholmod import analyze

    factor = analyze(sp.csc_matrix(H.T), ordering_method="best")
    factor.cholesky_inplace(sp.csc_matrix(H.T))
    return factor


def _cholmod_again(H: Any, factor: Any) -> LinearOperator:
    factor.cholesky_inplace(sp.csc_matrix(H.T))
    return _operator(H, factor)


class Peer(NamedTuple):
    """A preconditioner, the module that it needs, and a limit on BLAS threads.

    `build` takes H and the rigid motions. If there is a `prepare`, that runs on H off
    the clock, and `build` gets its result in place of the motions.
    """

    module: str
    build: Callable[[Any, Any], Any]
    threads: int | None = None
    prepare: Callable[[Any], Any] | None = None


def _at_best_threads(name: str, peer: Peer) -> dict[str, Peer]:
    return {name: peer, f"{name} on one thread": peer._replace(threads=1)}


#: The most reliable come first, since their times cut off the others.
PEERS = {
    **_at_best_threads("IC(0)", Peer("ilupp", _incomplete_cholesky)),
    **_at_best_threads("CHOLMOD", Peer("sksparse.cholmod", _cholmod)),
    **_at_best_threads("the diagonal", Peer("scipy", _diagonal)),
    **_at_best_threads("PyAMG", Peer("pyamg", _aggregation)),
}
REFACTORIZATIONS = _at_best_threads(
    "CHOLMOD", Peer("sksparse.cholmod", _cholmod_again, prepare=_cholmod_analysis)
)


def _serve(pipe: Any, peer: Peer, H: Any, motions: np.ndarray | None) -> None:
    """Time one solve for each request, until the process is ended."""
    import_module(peer.module)  # off the clock, and before its BLAS is limited
    with threadpool_limits(peer.threads, "blas"):
        known = peer.prepare(H) if peer.prepare else motions
        pipe.send("ready")
        while pipe.recv():
            pipe.send(timed_solve(H, partial(peer.build, H, known))[0])


@contextmanager
def running(
    peer: Peer, H: Any, motions: np.ndarray | None
) -> Iterator[Callable[[float], Timing]]:
    """Start a peer. Yield a function that times a solve, within a limit in seconds."""
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    process = context.Process(target=_serve, args=(far_end, peer, H, motions))
    # CHOLMOD's OpenMP threads would fight with those of its BLAS, at half the speed.
    with patch.dict(os.environ, OMP_THREAD_LIMIT="1"):
        process.start()
    far_end.close()
    cut_off = None

    def solve(limit: float) -> Timing:
        nonlocal cut_off
        if cut_off:
            return cut_off
        # A peer that crashes prints its own traceback, and counts as wrong.
        with suppress(EOFError, ConnectionError):
            pipe.send(True)
            if pipe.poll(limit + 0.5):  # the pause and the check are off the clock
                return pipe.recv()
            process.kill()
            cut_off = Timing(limit, was_cut_off=True)
            return cut_off
        return Timing(math.inf, math.inf)

    try:
        pipe.recv()
        yield solve
    finally:
        process.kill()
        process.join()
        pipe.close()
