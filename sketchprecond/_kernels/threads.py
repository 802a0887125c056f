"""A thread pool for the kernels, sized by the BLAS thread limit in force."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the search for it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Below this many array entries a thread costs more to wake than it saves.
_MIN_WORK_PER_THREAD = 1 << 18


class _Process:
    """State that must not survive a fork."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(os.cpu_count(), "sketchprecond")
        self.lock = threading.Lock()
        self.serial_sections = 0
        self.blas_limit: Any = None


_process = _Process()
_thread = threading.local()


def _reset_after_fork() -> None:
    global _process
    if _process.serial_sections:
        _process.blas_limit.restore_original_limits()
    _process = _Process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Return the number of threads that a kernel may use."""
    if getattr(_thread, "is_busy", False):
        return 1
    limits = [library.num_threads for library in _blas().lib_controllers]
    if limits:
        return max(1, min(limits))
    # Apple's Accelerate reports no limit.
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(requested)) if requested.isdigit() else os.cpu_count() or 1


def _run_alone(task: Callable[[slice], T], part: slice) -> T:
    # A task that waited on the pool from inside the pool could deadlock it.
    _thread.is_busy = True
    try:
        return task(part)
    finally:
        _thread.is_busy = False


def in_parallel(task: Callable[[slice], T], length: int, work: float) -> list[T]:
    """Run `task` on equal parts of ``range(length)``; return results in order.

    `work` is the number of array entries that all parts touch together.
    """
    parts = min(length, int(work // _MIN_WORK_PER_THREAD))
    if parts > 1:
        parts = min(parts, thread_count())
    if parts <= 1:
        return [task(slice(0, length))]

    edges = [length * part // parts for part in range(parts + 1)]
    first, *others = (slice(start, stop) for start, stop in pairwise(edges))
    futures: list[Future[T]] = []
    try:
        for part in others:
            futures.append(_submit(task, part))
        return [_run_alone(task, first), *(future.result() for future in futures)]
    finally:
        wait(futures)  # after an error too: no thread may go on writing


def _submit(task: Callable[[slice], T], part: slice) -> Future[T]:
    try:
        return _process.pool.submit(_run_alone, task, part)
    except RuntimeError:  # the pool closes as soon as the main thread ends
        done: Future[T] = Future()
        done.set_result(_run_alone(task, part))
        return done


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS, and with it the kernels, to one thread.

    The limit is process-wide, so the last section to end restores it.
    """
    process = _process
    with process.lock:
        if not process.serial_sections:
            process.blas_limit = _blas().limit(limits=1)
        process.serial_sections += 1
    try:
        yield
    finally:
        with process.lock:
            process.serial_sections -= 1
            if not process.serial_sections:
                process.blas_limit.restore_original_limits()


def slices(length: int, step: int, start: int = 0) -> Iterator[slice]:
    """Cut ``range(start, length)`` into slices of `step` entries, at least one."""
    step = max(1, step)
    for first in range(start, length, step):
        yield slice(first, min(first + step, length))
