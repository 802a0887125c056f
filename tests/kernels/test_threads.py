import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sketchprecond._kernels.threads import in_parallel, serial_blas, thread_count

PLENTY = 1e9


def blas_limits():
    return [library["num_threads"] for library in threadpool_info()]


def test_parts_cover_the_range_in_order():
    parts = in_parallel(lambda part: np.arange(1001)[part], 1001, PLENTY)
    np.testing.assert_array_equal(np.concatenate(parts), np.arange(1001))


def test_threads_follow_the_blas_limit():
    with threadpool_limits(1):
        assert in_parallel(lambda _: threading.get_ident(), 100, PLENTY) == [
            threading.get_ident()
        ]
    with threadpool_limits(2):
        assert thread_count() == 2


def test_an_error_in_any_part_is_raised():
    def fail_at_the_end(part):
        if part.stop == 100:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        in_parallel(fail_at_the_end, 100, PLENTY)


def test_nested_use_runs_serially():
    counts = in_parallel(lambda _: len(in_parallel(lambda _: 0, 9, PLENTY)), 9, PLENTY)
    assert set(counts) == {1}


def test_overlapping_sections_restore_the_limit():
    before, entered, may_leave = blas_limits(), threading.Event(), threading.Event()

    def outlast_the_first():
        with serial_blas():
            entered.set()
            may_leave.wait()

    second = threading.Thread(target=outlast_the_first)
    with serial_blas():
        second.start()
        entered.wait()
        during = thread_count()
    may_leave.set()
    second.join()
    assert during == 1
    assert blas_limits() == before
