"""Solving any number of columns, in batches of bounded memory."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._kernels.threads import slices
from .._operators.sketched_inverse import publish, unwrap
from .._planning import (
    CostPlanner,
    Demand,
    DoublingPlanner,
    Ladder,
    Planner,
    Steps,
    batching,
)
from .._preconditioners import Diagonal, Origin, Preconditioner, Root
from .._preconditioners.users import apply_users_sketch
from .._systems import Batch, Dual, Iterate, Penalty, Primal, Problem, System
from .._types import Array
from . import loop
from .monitor import Monitor, monitored
from .options import Options
from .paper import PaperRule
from .results import (
    SOLVER_TERMS,
    ConvergenceWarning,
    History,
    RidgeResult,
    Status,
    Terms,
    explain,
)
from .steps import (
    ConjugateGradient,
    DirectStep,
    MultiShift,
    Scout,
    SharedSpace,
    StepRule,
)
from .stopping import Solutions, StoppingTest

# When batches end differently, the first of these is reported.
_PRIORITY = [
    Status.CALLBACK,
    Status.MAXITER,
    Status.SKETCH_LIMIT,
    Status.STALLED,
    Status.CONVERGED,
]
_RULES: dict[Steps, Callable[[System, Planner, Iterate], StepRule]] = {
    Steps.CONJUGATE_GRADIENT: ConjugateGradient,
    Steps.DIRECT: DirectStep,
    Steps.MULTI_SHIFT: MultiShift,
    Steps.SCOUT: Scout,
    Steps.SHARED_SPACE: SharedSpace,
}


class Solved(NamedTuple):
    """The solutions of some columns, in the user's units."""

    indices: Array
    x: Array  # one row for each column
    estimate: Array
    size: Array
    residual_norm: Array
    steps: int


@dataclass(frozen=True)
class Outcome:
    """How a whole solve went."""

    options: Options
    status: Status
    error_estimate: float
    history: History
    climbs: int
    is_dual: bool
    origin: Origin  # of the last preconditioner
    operator: Callable[[], Any]  # returns that preconditioner for the user

    def allowing_for(self, estimate: float) -> "Outcome":
        """Count an error that the caller's own rounding has raised."""
        estimate = max(estimate, self.error_estimate)
        is_spoilt = self.status is Status.CONVERGED and estimate > self.options.rtol
        return replace(
            self,
            error_estimate=estimate,
            status=Status.STALLED if is_spoilt else self.status,
        )

    def warn(
        self,
        category: type[Warning] = ConvergenceWarning,
        terms: Terms = SOLVER_TERMS,
        depth: int = 1,
    ) -> None:
        """Warn of a missed tolerance, at the user's call `depth` frames further up."""
        if self.status in (Status.CONVERGED, Status.CALLBACK):
            return
        message = explain(self.status, self.error_estimate, self.options.rtol, terms)
        if (
            self.status is Status.STALLED
            and self.is_dual
            and not self.options.may_change_form
        ):
            message += " With dual=None the solver may finish in the primal form."
        warnings.warn(message, category, stacklevel=2 + depth)

    def result(self, x: Array) -> RidgeResult:
        """Return the public result."""
        return RidgeResult(
            x=x,
            error_estimate=self.error_estimate,
            converged=self.status is Status.CONVERGED,
            status=self.status,
            iterations=len(self.history),
            rejections=self.climbs,
            dual=self.is_dual,
            sketch_size=self.origin.sketch_size,
            preconditioner_kind=self.origin.label,
            preconditioner=self.operator(),
            history=self.history,
        )


def solve_columns(
    problem: Problem,
    options: Options,
    targets: Array,
    nus: Array,
    deliver: Callable[[Solved], object],
    *,
    starts: Array | None = None,
    callback: Callable[[Array, Array], object] | None = None,
) -> Outcome:
    """Solve for ``b[:, targets[i]]`` at ``nus[i]``, and deliver each batch when done.

    `starts` has a row for each target. `callback` takes indices i and their x.
    """
    statuses, worst, climbs = [], 0.0, 0
    planners: dict[bool, Planner] = {}
    with monitored(options.progress, options.rtol, options.maxiter) as monitor:
        for group in batching.groups(problem, nus):
            # A callback sees all columns at each step, so they go side by side.
            width = (
                len(group)
                if callback
                else batching.batch_width(problem, targets[group])
            )
            demand = Demand(
                len(group),
                len(np.unique(targets[group])),
                width,
                maxiter=options.maxiter,
                may_shift=problem.priors is None,
            )
            plan = partial(
                _planner,
                problem,
                options,
                problem.penalty(nus[group]),
                demand,
                planners,
            )
            planners = {}
            for part in slices(len(group), width):
                indices = group[part]
                monitor.begin_batch(callback and partial(callback, indices))
                # Overflow and 0/0 end up as a failed stopping test.
                with np.errstate(all="ignore"):
                    batch = problem.batch(targets[indices], nus[indices])
                    start = (
                        None
                        if starts is None
                        else batch.from_user(starts[batch.targets])
                    )
                    best, status, system = _solve_batch(
                        batch, options, planners, plan, monitor, start
                    )
                    size, residual = np.ldexp(
                        [best.size, best.residual_norm], batch.exponents
                    )
                    x = batch.to_user(best.x)
                statuses.append(status)
                worst = max(worst, float(best.estimate.max()))
                deliver(
                    Solved(indices, x, best.estimate, size, residual, monitor.steps)
                )
            climbs += sum(planner.climbs for planner in planners.values())

    last = planners[system.is_dual].preconditioner
    status = min(statuses, key=_PRIORITY.index)
    operator = partial(
        publish,
        last,
        system.scaled,
        float(nus[group].min()),
        system.is_dual,
        problem.roughness,
    )
    return Outcome(
        options,
        status,
        worst,
        monitor.history(),
        climbs,
        system.is_dual,
        last.origin,
        operator,
    )


def _solve_batch(
    batch: Batch,
    options: Options,
    planners: dict[bool, Planner],
    plan: Callable[[System], Planner],
    monitor: Monitor,
    start: Array | None,
) -> tuple[Solutions, Status, System]:
    """Run the loop in the chosen form, and then perhaps in the primal."""
    best, rtol = Solutions.zeros(batch), options.rtol
    forms: list[Callable[[Batch], System]] = [Dual if options.dual else Primal]
    if options.dual and options.may_change_form:
        if (
            not batching.suits_dual(batch.problem, batch.penalty)
            and not options.sketch.is_required
        ):
            forms = [Primal]
        elif batching.primal_may_finish(batch.problem, batch.penalty, rtol):
            forms.append(Primal)
    if forms[0] is Dual and start is not None:
        # The dual cannot start from x, but x may be the answer already.
        check = StoppingTest(Primal(batch), best, rtol)
        check.resume(
            check.missed, start, Diagonal.of(batch.problem.scaled, batch.penalty)
        )
    for form in forms:
        system = form(batch)
        if system.is_dual not in planners:
            planners[system.is_dual] = plan(system)
        planner = planners[system.is_dual]
        test = StoppingTest(
            system, best, rtol, options.constants is None, options.needs_residuals
        )
        status = loop.run(
            test, planner, partial(step_rule, options, system, planner), monitor, start
        )
        if status not in (Status.STALLED, Status.SKETCH_LIMIT):
            break
        start = best.x
    return best, status, system


def step_rule(
    options: Options, system: System, planner: Planner, steps: Steps, iterate: Iterate
) -> StepRule:
    """Return a new rule of the kind that the planner asked for."""
    if steps is Steps.PAPER and options.constants:
        return PaperRule(
            options.constants, options.has_momentum, system, planner, iterate
        )
    return _RULES[steps](system, planner, iterate)


def _planner(
    problem: Problem,
    options: Options,
    penalty: Penalty,
    demand: Demand,
    earlier: dict[bool, Planner],
    system: System,
) -> Planner:
    """Return the planner for a group of columns, in the form of `system`."""
    ladder, dual = Ladder(system.scaled, penalty, options.sketch), system.is_dual
    first = ladder.carry_over(earlier[dual].preconditioner) if dual in earlier else None
    # At ν = 0 nothing could certify the user's own. It suits one form only.
    if first is None and penalty.nu > 0 and dual == options.dual:
        first = _users_own(ladder, options, None if dual else problem.roughness.units)
    if first is None and (size := options.sketch.first_size):
        first = ladder.exact() if size >= ladder.rows else ladder.at_least(size)
    if options.constants is not None:
        return DoublingPlanner(ladder, first)
    gap = batching.gap(problem, penalty, options.rtol, dual)
    return CostPlanner(ladder, demand._replace(gap=gap)).begin(first)


def _users_own(
    ladder: Ladder, options: Options, units: Array | None
) -> Preconditioner | None:
    scaled, settings = ladder.scaled, options.sketch
    if options.M is not None:
        return unwrap(options.M, scaled, ladder.penalty, units)
    if options.users_sketch is None:
        return None
    SA = apply_users_sketch(
        options.users_sketch, scaled.matrix, settings.first_size, settings.cap
    )
    return Root(
        SA, Origin("user", len(SA) // (1 + scaled.matrix.is_complex)), scaled.rank_rule
    ).factored(ladder.penalty)
