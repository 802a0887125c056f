"""Solving any number of columns, in batches of bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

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
from .._preconditioners import Diagonal, Preconditioner
from .._preconditioners.users import users_sketch
from .._systems import (
    Batch,
    Dual,
    Iterate,
    Penalty,
    Primal,
    Problem,
    Regulariser,
    System,
)
from .._types import Array
from . import loop
from .monitor import Monitor, monitored
from .options import Options
from .outcome import Outcome, Solved
from .paper import PaperRule
from .results import Status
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
        for members in batching.groups(problem, nus):
            # A callback sees all columns at each step, so they go side by side.
            demand = batching.demand(
                problem, targets[members], options.maxiter, at_once=callback is not None
            )
            group = _Group(problem.penalty(nus[members]), demand, options, planners)
            for part in slices(len(members), demand.width):
                indices = members[part]
                monitor.begin_batch(callback and partial(callback, indices))
                # Overflow and 0/0 end up as a failed stopping test.
                with np.errstate(all="ignore"):
                    batch = problem.batch(targets[indices], nus[indices])
                    best, status, system = group.solve(batch, starts, monitor)
                    size = np.ldexp(best.size, batch.exponents)
                    misfit = np.ldexp(best.residual_norm, batch.exponents)
                    x = batch.to_user(best.x)
                statuses.append(status)
                worst = max(worst, float(best.estimate.max()))
                deliver(Solved(indices, x, best.estimate, size, misfit, monitor.steps))
            planners = group.planners
            climbs += sum(planner.climbs for planner in planners.values())

    dual, status = system.is_dual, min(statuses, key=_PRIORITY.index)
    last, nu = planners[dual].preconditioner, float(nus[members].min())
    operator = partial(publish, last, system.scaled, nu, dual, problem.regulariser)
    history = monitor.history()
    facts = dual, last.origin, operator, last.is_singular
    return Outcome(options, status, worst, history, climbs, *facts)


@dataclass(frozen=True)
class _Group:
    """Columns that share a planner for each form. Both are keyed by `is_dual`."""

    penalty: Penalty
    demand: Demand
    options: Options
    earlier: dict[bool, Planner]  # those of the group before
    planners: dict[bool, Planner] = field(default_factory=dict)

    def solve(
        self, batch: Batch, starts: Array | None, monitor: Monitor
    ) -> tuple[Solutions, Status, System]:
        """Run the loop in the chosen form, and then perhaps in the primal."""
        options, best, forms = self.options, Solutions.zeros(batch), self._forms(batch)
        start = None if starts is None else batch.from_user(starts[batch.targets])
        if forms[0] is Dual and start is not None:
            # The dual cannot start from x, but x may be the answer already.
            check = StoppingTest(Primal(batch), best, options.rtol)
            diagonal = Diagonal.of(batch.problem.scaled, batch.penalty)
            check.resume(check.missed, start, diagonal)
        may_polish = options.constants is None
        for form in forms:
            system = form(batch)
            if system.is_dual not in self.planners:
                self.planners[system.is_dual] = self._planner(system)
            planner = self.planners[system.is_dual]
            test = StoppingTest(
                system, best, options.rtol, may_polish, options.needs_residuals
            )
            rules = partial(step_rule, options, system, planner)
            status = loop.run(test, planner, rules, monitor, start)
            if status not in (Status.STALLED, Status.SKETCH_LIMIT):
                break
            start = best.x
        return best, status, system

    def _forms(self, batch: Batch) -> list[Callable[[Batch], System]]:
        options, problem, penalty = self.options, batch.problem, batch.penalty
        if not (options.dual and options.may_change_form):
            return [Dual if options.dual else Primal]
        if not (options.sketch.is_required or batching.suits_dual(problem, penalty)):
            return [Primal]
        may_finish = batching.primal_may_finish(problem, penalty, options.rtol)
        return [Dual, Primal] if may_finish else [Dual]

    def _planner(self, system: System) -> Planner:
        options, problem, dual = self.options, system.batch.problem, system.is_dual
        ladder, first = Ladder(system.scaled, self.penalty, options.sketch), None
        if dual in self.earlier:
            first = ladder.carry_over(self.earlier[dual].preconditioner)
        # The user's own suits one form only. The paper's method cannot certify it at 0.
        may_use = self.penalty.nu > 0 or options.constants is None
        if first is None and may_use and dual == options.dual:
            first = _users_own(
                ladder, options, Regulariser() if dual else problem.regulariser
            )
        if options.constants is not None:
            return DoublingPlanner(ladder, first)
        if first is None and (size := options.sketch.first_size):
            first = ladder.at_least(size)
        gap = batching.gap(problem, self.penalty, options.rtol, dual)
        return CostPlanner(ladder, self.demand._replace(gap=gap)).begin(first)


def step_rule(
    options: Options, system: System, planner: Planner, steps: Steps, iterate: Iterate
) -> StepRule:
    """Return a new rule of the kind that the planner asked for."""
    if steps is Steps.PAPER and options.constants:
        return PaperRule(
            options.constants, options.has_momentum, system, planner, iterate
        )
    return _RULES[steps](system, planner, iterate)


def _users_own(
    ladder: Ladder, options: Options, regulariser: Regulariser
) -> Preconditioner | None:
    scaled, settings = ladder.scaled, options.sketch
    if options.M is not None:
        return unwrap(options.M, scaled, ladder.penalty, regulariser)
    if options.users_sketch is None:
        return None
    sizes = settings.first_size, settings.cap
    return users_sketch(options.users_sketch, scaled, *sizes).factored(ladder.penalty)
