"""The iteration for one batch of columns.

It alternates between cheap steps on an updated gradient and a confirmation on a
recomputed one. Going on from a failed confirmation is iterative refinement.
"""

import math

import numpy as np

from .._matrices.products import row_norms
from .._types import Array
from .forms import Certificate, Form
from .growth import GrowthPolicy, Pace
from .monitor import Monitor
from .options import Options
from .preconditioners import Preconditioner
from .problem import Batch
from .results import Status
from .steps import ConjugateGradient, PaperRule, SharedSpace, StepRule
from .track import Track


class Best:
    """The best certified solution of each column of a batch, at first zero."""

    def __init__(self, batch: Batch, indices: Array) -> None:
        self.batch, self.indices = batch, indices
        self.x = np.zeros((len(indices), batch.problem.shape[1]))
        self.estimate = np.ones(len(indices))
        self.residual_norm = row_norms(batch.B)
        self.size = np.zeros(len(indices))
        self.steps = 0

    def offer(self, columns: Array, certificate: Certificate) -> None:
        """Keep what improves on the solutions so far."""
        is_better = certificate.estimate < self.estimate[columns]
        is_better |= certificate.beats_zero & (self.estimate[columns] == 1)
        improved = columns[is_better]
        self.x[improved] = certificate.x[is_better]
        self.estimate[improved] = certificate.estimate[is_better]
        self.residual_norm[improved] = certificate.residual_norm[is_better]
        self.size[improved] = certificate.size[is_better]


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
            rung = climber.rung
            is_trusted = np.isfinite(rung.distortion) | (best.estimate < 1e-12)
            is_near_floor = is_trusted & (best.estimate <= 100 * self._floor)
            columns = np.flatnonzero(missed & ~(is_near_floor & (self._floor > rtol)))
            if len(columns) and not climber.move_to(climber.policy.climb(rung)):
                is_rounding = rung.kind == "exact" or is_near_floor[columns].all()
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
        options, best = self._options, self._best
        X = None if start is None else start[columns]
        self._note(columns, form.start(columns, X, climber.rung))
        columns = columns[best.estimate[columns] > options.rtol]
        while len(columns) and not self._interruption():
            self._descend(columns)
            before = self._bound[columns]
            self._note(columns, form.confirm(columns, climber.rung))
            is_improving = self._bound[columns] < 0.5 * before
            polishes = options.method == "cg" and form.polishes(climber.rung)
            goal = 0.0 if polishes else options.rtol
            columns = columns[is_improving & (best.estimate[columns] > goal)]

    def _note(self, columns: Array, certificate: Certificate) -> None:
        self._best.offer(columns, certificate)
        self._bound[columns] = certificate.bound
        self._floor[columns] = certificate.floor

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
        rule = self._new_rule(len(columns))
        track = Track(form, rung, columns, self._best.estimate[columns])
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
                worst = track.estimates[track.is_active].max()
                gap = math.log(min(worst / form.rtol, 1e20))
                if climber.move_to(policy.review(rung, paces, gap)):
                    return columns[track.is_active]
        return columns[:0]

    def _report(self, track: Track) -> None:
        form, best, monitor = self._form, self._best, self._monitor
        worst = np.argmax(track.estimates)
        exponent = form.batch.exponents[track.columns[worst]]
        if form.is_dual:
            exponent -= form.scaled.exponent
        decrement = float(np.ldexp(track.decrements[worst], 2 * exponent))
        estimate = float(track.estimates[worst])
        monitor.record(best.steps, estimate, decrement, self._climber.rung.size)
        best.steps += 1
        if monitor.callback is not None:
            is_open = best.estimate[:, None] > form.rtol
            monitor.notify(
                best.indices, form.batch.to_user(np.where(is_open, form.x, best.x))
            )
