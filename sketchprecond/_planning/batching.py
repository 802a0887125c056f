"""Which columns are solved together, and in which form."""

import math
from collections.abc import Iterator

import numpy as np

from .. import _tuning as tuning
from .._systems import Penalty, Problem
from .._types import Array


def groups(problem: Problem, nus: Array) -> Iterator[Array]:
    """Yield the columns that can share a factorization, by decreasing ν."""
    is_tiny = problem.scaled.is_singular(problem.penalty(nus).nus)
    if not is_tiny.all():
        yield np.flatnonzero(~is_tiny)
    for nu in sorted(set(nus[is_tiny]), reverse=True):
        yield np.flatnonzero(nus == nu)


def batch_width(problem: Problem) -> int:
    """Return how many columns fit in a working memory that is small beside A."""
    n, d = problem.shape
    return min(
        tuning.MAX_BATCH, max(tuning.BATCH_ENTRIES // (n + d), min(n, d) // 16, 1)
    )


def primal_may_finish(problem: Problem, penalty: Penalty, rtol: float) -> bool:
    """Say whether to go on in the primal form, whose rounding floor is lower."""
    needs_full_rank = problem.scaled.is_singular(penalty.nu)
    is_affordable = problem.shape[1] <= tuning.MAX_WIDE_SINGULAR or not needs_full_rank
    return is_affordable and rtol > float(np.finfo(problem.dtype).eps)


def gap(problem: Problem, penalty: Penalty, rtol: float, dual: bool) -> float:
    """Return how far the logarithm of the error must fall."""
    gain = 2 + math.log(1 / min(max(rtol, 1e-16), 0.1))
    if dual and problem.scaled.is_benign(penalty.nu):  # z starts far above the residual
        gain += math.log(1 + problem.scaled.frobenius_norm / penalty.nu)
    return gain
