"""Following a solve: the running estimate of its error, its history and callback."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._plan.planner import StepRate
from .._progress import progress_bar
from .._results import History, Status
from .._types import Array
from .certificate import Solutions, StoppingTest
from .forms.base import Iterate
from .krylov import StepRule

# Tuned for speed. See `_plan.tuning`.
#: The last step is a unit step, which takes no product, under three conditions. The
#: step before cut the error to at most `UNIT_STEP_RATE` of itself, its size α was
#: within `UNIT_STEP_LENGTH` of 1, and `UNIT_STEP_MARGIN` times that rate would meet the
#: aim. The margin is multiplied by the number of columns, up to `UNIT_STEP_BLOCK`.
UNIT_STEP_RATE, UNIT_STEP_LENGTH, UNIT_STEP_MARGIN = 0.05, 0.05, 2.0
#: That multiple grows with the columns of a block, up to this many.
UNIT_STEP_BLOCK = 6


class RunningEstimate:
    """Estimates the errors during a round of steps, and says which columns go on.

    The estimates use the updated gradient, which drifts from the true one, so they
    never certify. A column stops when it reaches its aim, when its decrement falls
    below what the arithmetic resolves, or when the decrement has not halved for a long
    time.
    """

    _per_column = (
        "estimates",
        "is_moving",
        "_aims",
        "_decrements",
        "_least_decrements",
        "_lowest",
        "_lowest_step",
    )

    def __init__(self, rule: StepRule, test: StoppingTest) -> None:
        self.rule, self._steps = rule, 0
        self._aims = test.aims(rule.iterate.columns)
        self._decrements = decrements = rule.decrements
        self.estimates = np.ones(len(decrements))
        self.is_moving = np.isfinite(decrements) & (decrements > 0)
        self._least_decrements = decrements * rule.arithmetic.resolution**2
        self._lowest, self._lowest_step = decrements, np.zeros(len(decrements), int)
        self._may_take_unit_step = rule.may_end_with_unit_step and not test.has_judged
        # CG can dwell on a plateau for several times the dimension.
        self._patience = min(500 + 20 * rule.iterate.point.shape[1], 5000)

    def take_ready(self) -> Iterate:
        """Return the columns that have stopped, and go on with the others."""
        rule, kept = self.rule, self.is_moving
        ready = rule.iterate[~kept]
        rule.keep(kept)
        for name in self._per_column:
            setattr(self, name, getattr(self, name)[kept])
        return ready

    def _end_with_unit_step(self, before: Array, descents: Array) -> None:
        """End a column with the step -H_S⁻¹g, if H_S is close enough to H.

        Such a step takes no product. If it falls short, a confirmation is wasted, so it
        is tried only before the first confirmation. `before` holds the decrements
        before the last step.
        """
        rates = np.sqrt(self._decrements / before)
        is_close = (rates < UNIT_STEP_RATE) & (
            abs(0.5 * descents / before - 1) < UNIT_STEP_LENGTH
        )
        is_close &= rates**2 * self._decrements > self._least_decrements
        # In a block, one more product costs little beside one more round.
        left = (
            UNIT_STEP_MARGIN * min(len(rates), UNIT_STEP_BLOCK) * rates * self.estimates
        )
        if (ends := self.is_moving & is_close & (left < self._aims)).any():
            self.rule.iterate.point[ends] -= self.rule.directions[ends]
            self.estimates[ends], self.is_moving[ends] = left[ends], False

    def update(self, descents: Array) -> StepRate:
        """Update the estimates after a step, and return the worst column's rate."""
        rule, before = self.rule, self._decrements
        iterate, now = rule.iterate, rule.decrements
        bound = rule.system.running_bound(
            iterate, rule.penalty, now, rule.preconditioner
        )
        self.estimates = np.where(bound == 0, 0.0, bound / iterate.least_size)
        self._decrements, self._steps = now, self._steps + 1
        has_halved = now < 0.5 * self._lowest
        self._lowest = np.where(has_halved, now, self._lowest)
        self._lowest_step[has_halved] = self._steps
        self.is_moving = (
            (self.estimates > self._aims)
            & (self._least_decrements < now)
            & (now < np.inf)
            & (self._steps - self._lowest_step < self._patience)
        )
        if self._may_take_unit_step:
            self._end_with_unit_step(before, descents)
        worst = np.argmax(np.where(descents != 0, self.estimates, -1))
        gain = float(0.5 * np.log(before[worst] / now[worst]))
        step_size = float(0.5 * descents[worst] / before[worst])
        if math.isfinite(gain) and step_size > 0:
            return StepRate(gain, step_size)
        return StepRate(0, 0)

    @property
    def gap(self) -> float:
        """The largest log(error / aim) among the columns that still move."""
        return math.log(min((self.estimates / self._aims)[self.is_moving].max(), 1e20))

    @property
    def guesses(self) -> Array:
        """The relative errors if H_S were H, for use while nothing certifies."""
        return np.sqrt(2 * abs(self._decrements)) / self.rule.iterate.least_size

    @property
    def guessed_gap(self) -> float:
        """What `gap` would be by the `guesses`."""
        return float(np.log((self.guesses / self._aims)[self.is_moving].max()))


class _Record(NamedTuple):
    """One entry of the history. Records compare by their estimate first."""

    estimate: float
    decrement: float
    size: int
    step_kind: str


class Monitor:
    """Counts the steps, and feeds the history, the progress bar and the callback.

    Batches count as if they ran side by side: entry t of the history is the worst over
    step t of all batches. With a callback, each call has its own entry.
    """

    def __init__(self, rtol: float, maxiter: float, bar: Any = None) -> None:
        self._rtol, self._maxiter, self._bar = rtol, maxiter, bar
        self._records: list[_Record] = []
        self._float_errors, self._was_stopped = np.geterr(), False
        self.begin_batch(None)

    def begin_batch(self, callback: Callable[[Any, Array], object] | None) -> None:
        """Restart the step count. `callback` takes columns of the batch and their x."""
        self._callback, self.steps = callback, 0
        #: The steps of `maxiter` that went to other work, such as a probe.
        self.forfeited = 0.0
        self._columns: slice | list[int] = slice(None)
        # Each call of a callback is a step of its own.
        self._first = len(self._records) if callback else 0

    def begin_column(self, column: int, steps: int) -> None:
        """Go on with one column of the batch, after `steps` steps with all of them."""
        self._columns, self.steps = [column], steps
        self._first = len(self._records) - steps if self._callback else 0

    @property
    def has_callback(self) -> bool:
        """Whether the user wants to see each x."""
        return self._callback is not None

    @property
    def is_limited(self) -> bool:
        """Whether `maxiter` is finite."""
        return self._maxiter < math.inf

    @property
    def interruption(self) -> Status | None:
        """The status that forbids further steps, or None if they may go on."""
        if self._was_stopped:
            return Status.CALLBACK
        return Status.MAXITER if self.steps_left < 1 else None

    @property
    def steps_left(self) -> float:
        """How many more steps `maxiter` allows."""
        return self._maxiter - self.steps - self.forfeited

    def record(
        self, running: RunningEstimate, best: Solutions, ready: list[Iterate]
    ) -> None:
        """Count a step, record its worst column, and call the callback.

        `ready` holds the columns that have already stopped in this round.
        """
        rule, worst = running.rule, np.argmax(running.estimates)
        system, size = rule.system, rule.preconditioner.sketch_size
        exponent = system.batch.exponents[rule.iterate.columns[worst]]
        exponent -= system.is_dual * system.scaled.exponent
        decrement = float(np.ldexp(rule.decrements[worst], 2 * exponent))
        estimate = float(running.estimates[worst])
        self.note(estimate, decrement, size, rule.step_kind(int(worst)))
        if self._bar is not None and estimate == math.inf:
            self._show_digits(float(running.guesses.max()))
        if self._callback is not None:
            X = best.x.copy()
            for part in filter(len, (*ready, rule.iterate)):
                is_open = best.estimate[part.columns] > self._rtol
                X[part.columns[is_open]] = system.solutions(part)[is_open]
            self.notify(system.batch.to_user(X))

    def note(
        self, estimate: float, decrement: float, size: int, kind: str = ""
    ) -> None:
        """Count a step with this error estimate, decrement, sketch size and kind."""
        self.steps += 1
        self._merge(_Record(estimate, decrement, size, kind))

    def amend(self, estimates: Array) -> None:
        """Raise the estimate of the last step to what a fresh gradient has shown."""
        if self.steps and self._records:
            last = self._records[self._first + self.steps - 1]
            self._merge(last._replace(estimate=float(estimates.max())))

    def _merge(self, record: _Record) -> None:
        index = self._first + self.steps - 1
        estimate, size = record.estimate, record.size
        if index == len(self._records):
            self._records.append(record)
        self._records[index] = max(self._records[index], record)
        if self._bar is not None:
            self._bar.set_postfix(
                step=self.steps, error=f"{estimate:.1e}", sketch=size, refresh=False
            )
            if estimate < math.inf:
                self._show_digits(estimate)

    def _show_digits(self, error: float) -> None:
        digits = -math.log10(min(1.0, max(error, 1e-300)))
        self._bar.update(min(digits, self._bar.total) - self._bar.n)

    def notify(self, X: Array) -> None:
        """Call the user's callback, under the user's floating-point settings."""
        try:
            with np.errstate(**self._float_errors):
                if self._callback is not None:
                    self._callback(self._columns, X)
        except StopIteration:
            self._was_stopped = True

    def history(self) -> History:
        """Return the records."""
        records = self._records
        return History(
            decrement=np.array([record.decrement for record in records], float),
            error_estimate=np.array([record.estimate for record in records], float),
            sketch_size=np.array([record.size for record in records], int),
            step_kind=np.array([record.step_kind for record in records], str),
        )


@contextmanager
def monitored(progress: bool, rtol: float, maxiter: float) -> Iterator[Monitor]:
    """Yield a monitor, with a bar that counts correct digits if `progress` is set."""
    if not progress:
        yield Monitor(rtol, maxiter)
        return
    layout = "{l_bar}{bar}| {n:.1f}/{total:.1f} digits [{elapsed}{postfix}]"
    with progress_bar(
        total=max(-math.log10(rtol or 1e-16), 0.1), bar_format=layout, miniters=0
    ) as bar:
        yield Monitor(rtol, maxiter, bar)
