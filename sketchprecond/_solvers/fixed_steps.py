"""A given number of steps, and nothing else: no set-up, probe or confirmation."""

from dataclasses import replace

import numpy as np

from .._guarantees import lined_up
from .._planning import FixedPlanner
from .._preconditioners import Preconditioner
from .._systems import Arithmetic, System
from .._types import Array
from .monitor import Monitor
from .results import Status
from .solutions import Solutions
from .steps import ConjugateGradient

# Once the decrement has fallen by this factor, further steps would underflow.
_EXHAUSTED = 1e-100


def take_steps(
    system: System,
    preconditioner: Preconditioner,
    start: Array | None,
    monitor: Monitor,
) -> tuple[Solutions, Status]:
    """Run CG until the monitor ends it; return the last iterate, and any free bound."""
    batch, arithmetic = system.batch, Arithmetic.exact(system.matrix)
    columns, A = np.arange(len(batch)), batch.problem.scaled
    start = batch.priors if start is None else start
    if start is None or system.is_dual:
        iterate = system.at_zero(columns, arithmetic)
    else:
        iterate = replace(system.blank(columns), point=start.copy())
        system.refresh(iterate)
    rule = ConjugateGradient(system, FixedPlanner(preconditioner, arithmetic), iterate)
    least, best = _EXHAUSTED * rule.decrements, Solutions.zeros(batch)
    best.estimate[:] = np.inf
    while not monitor.interruption and (rule.decrements > least).any():
        iterate.gradient[rule.decrements <= least] = 0
        rule.step()
        bound = system.running_bound(
            iterate, rule.penalty, rule.decrements, preconditioner
        )
        # The updated gradient drifts, by at most the rounding of each product.
        drift = A.matrix.epsilon * (monitor.steps + lined_up(max(A.matrix.shape)))
        condition = np.hypot(A.frobenius_norm, rule.penalty.nus) / rule.penalty.floors
        rounding = (drift * condition + np.finfo(batch.problem.dtype).eps) * condition
        best.estimate = np.nan_to_num(
            bound / iterate.least_size + rounding, nan=np.inf, posinf=np.inf
        )
        monitor.note(float(best.estimate.max()), float(rule.decrements.max()), 0)
        if monitor.has_callback:
            monitor.notify(batch.to_user(system.solutions(iterate)))
    best.x = system.solutions(iterate)
    best.residual_norm = system.residual_norms(iterate, best.x)
    return best, monitor.interruption or Status.MAXITER
