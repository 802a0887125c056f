"""The iteration for one batch of columns.

It alternates between cheap steps on an updated gradient and a confirmation on a
recomputed one. Going on from a failed confirmation is iterative refinement.
"""

import math

import numpy as np

from .._kernels.jit import Array
from .._matrices.products import row_dots, row_norms
from .forms import Certificate, Form
from .growth import GrowthPolicy, Pace
from .monitor import Monitor
from .options import Options
from .preconditioners import Preconditioner
from .problem import Batch
from .results import Status
from .steps import ConjugateGradient, PaperRule, SharedSpace, Step, StepRule

# Steps aim a little below rtol, to leave room for rounding in the confirmation.
_AIM = 0.8


class Best:
    """The best certified solution of each column of a batch, at first zero."""

    def __init__(self, batch: Batch, indices: Array) -> None:
        self.batch, self.indices = batch, indices
        self.x = np.zeros((len(indices), batch.problem.shape[1]))
        self.estimate = np.ones(len(indices))
        self.residual_norm = row_norms(batch.B)
        self.steps = 0

    def offer(self, columns: Array, certificate: Certificate) -> None:
        """Keep what improves on the solutions so far."""
        is_better = certificate.estimate < self.estimate[columns]
        is_better |= certificate.beats_zero & (self.estimate[columns] == 1)
        for field in "x", "estimate", "residual_norm":
            getattr(self, field)[columns[is_better]] = getattr(certificate, field)[
                is_better
            ]


class Climber:
    """The current preconditioner of a group of ν, which all its batches share."""

    def __init__(
        self, policy: GrowthPolicy, rung: Preconditioner, shares_space: bool
    ) -> None:
        self.policy, self.rung, self.shares_space = policy, rung, shares_space
        self.climbs = 0

    def move_to(self, rung: Preconditioner | None) -> bool:
        """Take a stronger rung, if there is one."""
        if rung is not None:
            self.rung = rung
            self.climbs += 1
        return rung is not None


class Driver:
    """Improves `best` until it meets the tolerance, or cannot."""

    def __init__(
        self,
        form: Form,
        best: Best,
        climber: Climber,
        options: Options,
        monitor: Monitor,
    ) -> None:
        self._form, self._best, self._climber = form, best, climber
        self._options, self._monitor = options, monitor
        k = len(form.nus)
        self._bound, self._floor = np.full(k, np.inf), np.zeros(k)

    def run(self, start: Array | None) -> Status:
        """Iterate from `start`, or from zero."""
        best, climber, rtol = self._best, self._climber, self._options.rtol
        columns = np.flatnonzero(best.estimate > rtol)
        while len(columns):
            self._refine(columns, start)
            missed = best.estimate > rtol
            if missed.any() and (interruption := self._interruption()):
                return interruption
            # At the rounding floor a stronger rung does not help, unless this one
            # is what makes the floor look high.
            is_near_floor = best.estimate <= 100 * self._floor
            is_near_floor &= np.isfinite(climber.rung.distortion) | (
                best.estimate < 1e-12
            )
            columns = np.flatnonzero(missed & ~(is_near_floor & (self._floor > rtol)))
            if len(columns) and not climber.move_to(climber.policy.climb(climber.rung)):
                is_rounding = (
                    climber.rung.kind == "exact" or is_near_floor[columns].all()
                )
                return Status.STALLED if is_rounding else Status.SKETCH_LIMIT
            start = best.x
        return Status.CONVERGED if np.all(best.estimate <= rtol) else Status.STALLED

    def _interruption(self) -> Status | None:
        if self._monitor.was_stopped:
            return Status.CALLBACK
        return Status.MAXITER if self._best.steps >= self._options.maxiter else None

    def _refine(self, columns: Array, start: Array | None) -> None:
        """Step and confirm, for as long as each round halves the error."""
        form, climber = self._form, self._climber
        self._bound[columns] = np.inf
        X = None if start is None else start[columns]
        columns = self._note(
            columns, form.start(columns, X, climber.rung), is_start=True
        )
        while len(columns) and not self._interruption():
            self._descend(columns)
            columns = self._note(columns, form.confirm(columns, climber.rung))

    def _note(
        self, columns: Array, certificate: Certificate, is_start: bool = False
    ) -> Array:
        """Take in a certificate; return the columns that are worth another round."""
        self._best.offer(columns, certificate)
        is_improving = is_start | (certificate.bound < 0.5 * self._bound[columns])
        self._bound[columns], self._floor[columns] = (
            certificate.bound,
            certificate.floor,
        )
        goal = self._options.rtol
        if (
            not is_start
            and self._options.method == "cg"
            and self._form.polishes(self._climber.rung)
        ):
            goal = 0.0
        return columns[is_improving & (self._best.estimate[columns] > goal)]

    def _descend(self, columns: Array) -> None:
        """Step until the updated gradients look good enough, climbing on the way."""
        form, climber = self._form, self._climber
        unfinished = columns
        while len(unfinished := self._descend_on_rung(unfinished)):
            self._bound[columns] = np.inf  # bounds of different rungs do not compare
            if climber.rung.null_space is not None:
                form.start(columns, None, climber.rung)
                unfinished = columns

    def _new_rule(self, columns: int) -> StepRule:
        form, rung, options = self._form, self._climber.rung, self._options
        if options.constants is not None:
            return PaperRule(
                form, rung, options.constants, polyak=options.method == "polyak"
            )
        is_worth_sharing = (
            1 < columns <= SharedSpace.MAX_COLUMNS and rung.kind != "exact"
        )
        if is_worth_sharing and self._climber.shares_space:
            return SharedSpace(form, rung)
        return ConjugateGradient(form, rung)

    def _descend_on_rung(self, columns: Array) -> Array:
        """Step on one rung. After a climb, return the columns still unfinished."""
        form, climber = self._form, self._climber
        rung, policy = climber.rung, climber.policy
        rule, track = (
            self._new_rule(len(columns)),
            _Track(form, rung, columns, self._best.estimate[columns]),
        )
        paces: list[Pace] = []
        while track.is_active.any() and not self._interruption():
            moving = np.flatnonzero(track.is_active)
            if policy.is_scouting(rung, len(paces)):
                moving = moving[[np.argmax(track.estimates[moving])]]
            step = rule.propose(columns[moving], track.directions[moving])
            if step is None:
                if climber.move_to(policy.after_rejection(rung)):
                    return columns[track.is_active]
                rule = ConjugateGradient(form, rung)  # makes progress on any rung
                continue

            paces.append(track.advance(moving, step))
            self._report(track)
            if track.is_active.any() and not self._interruption():
                gap = math.log(
                    min(track.estimates[track.is_active].max() / form.rtol, 1e20)
                )
                if climber.move_to(policy.review(rung, paces, gap)):
                    return columns[track.is_active]
        return columns[:0]

    def _report(self, track: "_Track") -> None:
        form, best, monitor = self._form, self._best, self._monitor
        worst = np.argmax(track.estimates)
        exponent = (
            form.batch.exponents[track.columns[worst]]
            - form.is_dual * form.scaled.exponent
        )
        decrement = float(np.ldexp(track.decrements[worst], 2 * exponent))
        monitor.record(
            best.steps,
            float(track.estimates[worst]),
            decrement,
            self._climber.rung.size,
        )
        best.steps += 1
        if monitor.callback is not None:
            is_open = best.estimate[:, None] > form.rtol
            monitor.notify(
                best.indices, form.batch.to_user(np.where(is_open, form.x, best.x))
            )


class _Track:
    """The progress of some columns on one rung, and which of them should go on."""

    def __init__(
        self, form: Form, rung: Preconditioner, columns: Array, estimates: Array
    ) -> None:
        self._form, self._rung, self.columns = form, rung, columns
        gradient = form.gradient[columns]
        self.directions = rung.solve(gradient, form.nus[columns])
        self.decrements = 0.5 * row_dots(gradient, self.directions)
        self.estimates = estimates
        self.is_active = _is_positive(self.decrements)
        # Below this, the updated gradient has nothing left in common with the true one.
        self._depth = self.decrements * (10 * float(np.finfo(form.dtype).eps)) ** 2
        self._record = self.decrements.copy()
        self._steps_since_record = np.zeros(len(columns), int)
        # CG can dwell on a plateau for several times the dimension.
        self._patience = min(500 + 20 * form.length, 5000)

    def advance(self, moving: Array, step: Step) -> Pace:
        """Make a step; return its pace for the worst column."""
        form, columns = self._form, self.columns[moving]
        slopes = row_dots(form.gradient[columns], step.moves[:, : form.length])
        form.advance(columns, step.moves)
        gradient, directions = form.gradient[columns], step.directions
        if directions is None:
            directions = self._rung.solve(gradient, form.nus[columns])
        decrements = 0.5 * row_dots(gradient, directions)
        estimates = form.running_estimate(columns, decrements, self._rung)
        gains = 0.5 * np.log(self.decrements[moving] / decrements)
        lengths = -0.5 * slopes / self.decrements[moving]
        self.directions[moving], self.decrements[moving] = directions, decrements
        self.estimates[moving] = estimates

        records = moving[decrements < 0.5 * self._record[moving]]
        self._record[records] = self.decrements[records]
        self._steps_since_record[moving] += 1
        self._steps_since_record[records] = 0
        self.is_active[moving] = (
            (estimates > _AIM * form.rtol)
            & _is_positive(decrements - self._depth[moving])
            & (self._steps_since_record[moving] < self._patience)
        )
        worst = np.argmax(estimates)
        gain, length = float(gains[worst]), float(lengths[worst])
        return Pace(gain, length) if math.isfinite(gain) and length > 0 else Pace(0, 0)


def _is_positive(values: Array) -> Array:
    return np.isfinite(values) & (values > 0)
