"""Solving any number of columns, in batches of bounded memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels.threads import slices
from .._matrices.normalised import scale_nu
from .._operators.approximations import Diagonal, is_singular
from .._types import Array
from .cost_policy import CostPolicy
from .driver import Best, Climber, Driver
from .dual import Dual
from .growth import Doubling, GrowthPolicy
from .ladder import Ladder
from .monitor import Monitor
from .options import Options
from .preconditioners import Factored, Preconditioner
from .primal import Primal
from .problem import Problem
from .results import Status, explain

_MAX_BATCH = 256
_BATCH_ENTRIES = 1 << 22
# Where ν is of no help, the primal form of a wide problem needs a d by d factor.
_MAX_WIDE_SINGULAR = 2048
# When batches end differently, the first of these is reported.
_PRIORITY = (
    Status.CALLBACK,
    Status.MAXITER,
    Status.SKETCH_LIMIT,
    Status.STALLED,
    Status.CONVERGED,
)


class Solved(NamedTuple):
    """The solutions of some columns, in the user's units."""

    indices: Array
    x: Array  # one row for each column
    estimate: Array
    residual_norm: Array
    size: Array  # ‖Āx‖


class Solver:
    """Solves the columns ``(b[:, targets[i]], nus[i])``, sharing preconditioners."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        self._problem, self._options, self._monitor = problem, options, monitor
        self.status = Status.CONVERGED
        self.error_estimate = 0.0
        self.rejections = 0
        self._rungs: dict[bool, Preconditioner] = {}  # the latest, for each form
        # The group in hand, its preconditioners in each form, and those last used.
        self._group_nus: Array
        self._stages: dict[bool, tuple[Ladder, Climber]]
        self._ladder: Ladder
        self._climber: Climber

    def solve(
        self, targets: Array, nus: Array, x0: Array | None = None
    ) -> Iterator[Solved]:
        """Yield the batches as they are solved. `x0` has a column for each target."""
        n, d = self._problem.shape
        width = min(_MAX_BATCH, max(_BATCH_ENTRIES // (n + d), min(n, d) // 16, 1))
        for group in self._groups(nus):
            self._group_nus, self._stages = nus[group], {}
            for part in slices(len(group), width):
                yield self._solve_batch(group[part], targets, nus, x0)

    # Overflow and 0/0 end up as a failed stopping test, and are reported as that.
    @np.errstate(all="ignore")
    def _solve_batch(
        self, indices: Array, targets: Array, nus: Array, x0: Array | None
    ) -> Solved:
        batch = self._problem.batch(targets[indices], nus[indices])
        best = Best(batch, indices)
        start = None if x0 is None else batch.from_user(x0.T[batch.targets])
        for dual in self._forms(best):
            if dual not in self._stages:
                self._stages[dual] = self._stage(self._group_nus, len(indices), dual)
            self._ladder, self._climber = self._stages[dual]
            status = self._run(best, start)
            if status not in (Status.STALLED, Status.SKETCH_LIMIT):
                break
            start = best.x

        self.status = min(self.status, status, key=_PRIORITY.index)
        self.error_estimate = max(self.error_estimate, float(best.estimate.max()))
        residual_norm = np.ldexp(best.residual_norm, batch.exponents)
        size = np.ldexp(best.size, batch.exponents)
        return Solved(
            indices, batch.to_user(best.x), best.estimate, residual_norm, size
        )

    def allow_for(self, estimates: Array) -> None:
        """Count errors that the caller's own rounding has raised."""
        self.error_estimate = max(self.error_estimate, float(estimates.max()))
        if self.error_estimate > self._options.rtol:
            self.status = min(self.status, Status.STALLED, key=_PRIORITY.index)

    def _groups(self, nus: Array) -> Iterator[Array]:
        """Yield the columns that can share a factorization, by decreasing ν."""
        primal = self._problem.primal
        is_tiny = is_singular(primal, scale_nu(nus, primal.exponent))
        if not is_tiny.all():
            yield np.flatnonzero(~is_tiny)
        for nu in sorted(set(nus[is_tiny]), reverse=True):
            yield np.flatnonzero(nus == nu)

    def _forms(self, best: Best) -> Iterator[bool]:
        """Yield `dual` for each attempt: the primal has the lower rounding floor."""
        options, problem = self._options, self._problem
        yield options.dual
        needs_full_rank = is_singular(problem.primal, best.batch.nus.min())
        is_affordable = problem.shape[1] <= _MAX_WIDE_SINGULAR or not needs_full_rank
        is_attainable = options.rtol > np.finfo(problem.dtype).eps
        if options.dual and options.may_change_form and is_affordable and is_attainable:
            yield False

    def _stage(self, nus: Array, width: int, dual: bool) -> tuple[Ladder, Climber]:
        """Set up the preconditioners of a group of columns in one form."""
        options, problem = self._options, self._problem
        if dual != options.dual:
            options = replace(options, dual=dual, M=None, custom_sketch=None)
        scaled = problem.dual if dual else problem.primal
        ladder = Ladder(scaled, np.unique(scale_nu(nus, scaled.exponent)), options)
        policy: GrowthPolicy
        if options.method == "cg":
            policy = CostPolicy(ladder, options, len(nus), width)
        else:
            policy = Doubling(ladder, options)
        earlier = self._rungs.get(dual)
        rung = (earlier and ladder.carry_over(earlier)) or policy.first()
        return ladder, Climber(policy, rung, ladder.is_benign)

    def _run(self, best: Best, start: Array | None) -> Status:
        ladder, climber = self._ladder, self._climber
        options, batch, dual = self._options, best.batch, ladder.is_dual
        if dual and start is not None:
            # The dual cannot start from x, but x may be the answer already.
            columns = np.arange(len(start))
            primal = Primal(batch, ladder.dtype, options.rtol)
            bottom = Factored("diagonal", Diagonal(primal.scaled.squared_norms), {})
            best.offer(columns, primal.start(columns, start, bottom))
        form = (Dual if dual else Primal)(batch, ladder.dtype, options.rtol)
        before = climber.climbs
        status = Driver(form, best, climber, options, self._monitor).run(start)
        self.rejections += climber.climbs - before
        self._rungs[dual] = climber.rung
        return status

    @property
    def rung(self) -> Preconditioner:
        """The last preconditioner."""
        return self._climber.rung

    @property
    def is_dual(self) -> bool:
        """Whether the last form was the dual."""
        return self._ladder.is_dual

    def preconditioner(self) -> Any:
        """Return the last preconditioner as a public operator."""
        return self._ladder.publish(self.rung, float(self._group_nus.min()))

    def complaint(self) -> str | None:
        """Return the warning that the solve has earned, if any."""
        if self.status in (Status.CONVERGED, Status.CALLBACK):
            return None
        message = explain(self.status, self.error_estimate, self._options.rtol)
        is_held_to_dual = self.is_dual and not self._options.may_change_form
        if self.status is Status.STALLED and is_held_to_dual:
            message += " With dual=None the solver may finish in the primal form."
        return message
