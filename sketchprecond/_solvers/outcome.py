"""What a solve hands back to its entry point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._preconditioners import Preconditioner
from .._systems import Design
from .._types import Array
from .._validation import warn
from .options import Options
from .results import History, RidgeResult, Status, explain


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
    preconditioner: Preconditioner  # the last
    operator: Callable[[], Any]  # returns it for the user
    design: Design | None = None

    def allowing_for(self, estimate: float) -> "Outcome":
        """Count an error that the caller's own rounding has raised."""
        estimate = max(estimate, self.error_estimate)
        is_spoilt = self.status is Status.CONVERGED and estimate > self.options.rtol
        return replace(
            self,
            error_estimate=estimate,
            status=Status.STALLED if is_spoilt else self.status,
        )

    def warn(self) -> None:
        """Warn of a missed tolerance."""
        if self.status in (Status.CONVERGED, Status.CALLBACK):
            return
        options = self.options
        is_stuck = self.status is not Status.MAXITER
        fault = self.design.suspected_fault() if self.design and is_stuck else None
        facts = self.status, self.error_estimate, options.rtol, options.terms, fault
        message = explain(*facts)
        if (
            self.status is Status.STALLED
            and self.is_dual
            and not options.may_change_form
        ):
            message += " With dual=None the solver may finish in the primal form."
        warn(message, options.terms.category)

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
            sketch_size=self.preconditioner.origin.sketch_size,
            preconditioner_kind=self.preconditioner.origin.label,
            preconditioner=self.operator(),
            history=self.history,
        )
