"""The owner of a matrix, its working copy and its preconditioners.

Every solve goes through it: any number of columns, in batches of bounded memory.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .. import _tuning as tuning
from .._guarantees import UNDERFLOW
from .._kernels.threads import slices
from .._matrices import Matrix, Normalised
from .._operators.exchange import publish, unwrap
from .._planning import (
    CostPlanner,
    Demand,
    DoublingPlanner,
    Experience,
    Ladder,
    Planner,
    batching,
    copying,
)
from .._planning.base import log_move
from .._planning.box_planner import Grams
from .._preconditioners import Diagonal, Origin, Preconditioner, exact_hessian
from .._preconditioners.factorizations import FixedScaling
from .._preconditioners.users import users_sketch
from .._systems import (
    Batch,
    Box,
    Design,
    Dual,
    Penalty,
    Primal,
    Problem,
    Regulariser,
    System,
)
from .._types import Array
from . import loop
from .bounded import BoundedSolve
from .direct import CertifiedFactor
from .fixed_steps import take_steps
from .monitor import Monitor, monitored
from .options import Options
from .outcome import Columns, Outcome, Solved
from .results import Status, worst_status
from .solutions import Solutions
from .stopping import StoppingTest


def _show(
    callback: Callable[[Array, Array], object], indices: Array, part: Any, X: Array
) -> None:
    callback(indices[part], X)


class Solver:
    """Solves with one design, and learns from each solve.

    A solve has planners of its own. It reads an `Experience` at its start and puts a
    new one in its place at its end, so threads need no lock.
    """

    _problem_type: type[Problem] = Problem
    _may_skip_loop = True

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options = design, options
        self._past: dict[bool, Experience] = {}  # keyed by whether the form is dual
        self._grams: Grams | None = None  # for solves with bounds
        self._certified: CertifiedFactor | None = None
        self._published: tuple[Preconditioner | None, float, Any] = None, 0.0, None

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        weights: Array | None,
        regulariser: Regulariser,
        options: Options,
        nus: Array | float,
        vectors: int = 1,
        *,
        has_intercept: bool = False,
        name: str = "A",
    ) -> Self:
        """Check the entries of a matrix, for solves with so many vectors at a time."""
        budget = options.sketch.budget
        check = copying.check_for(regulariser.floor(nus), vectors, budget, name)
        facts = matrix, weights, regulariser, check
        return cls(Design.of(*facts, has_intercept=has_intercept), options)

    @property
    def scaled(self) -> Normalised:
        """The matrix of the design."""
        return self.design.scaled

    @property
    def nullity(self) -> int:
        """The null vectors that its primal preconditioner has counted."""
        past = self._past.get(False)
        return past.built.factorization.nullity if past else 0

    def drop_copy(self) -> bool:
        """Free the working copy; say whether there was one."""
        checked = self.design.checked
        if had_one := checked.copy is not None:
            self.design = replace(self.design, checked=replace(checked, copy=None))
        return had_one

    def fork(self) -> Self:
        """Return a solver that knows as much, and from here on learns by itself."""
        other = copy.copy(self)
        other._past = dict(self._past)
        return other

    def reweighted(self, design: Design) -> Self:
        """Return the solver of A under other weights, with what still serves."""
        other, n, weights = self.fork(), design.shape[0], design.weights
        other.design, other._grams, other._certified = design, None, None
        is_alike = design.scaled.exponent == self.scaled.exponent
        other._past = {
            dual: past.reweighted(weights, n, may_keep=is_alike and not dual)
            for dual, past in other._past.items()
        }
        return other

    def problem(
        self,
        b: Array,
        dtype: Any,
        priors: Array | None = None,
        forces: Array | None = None,
        box: Box | None = None,
    ) -> Problem:
        """Return the problem with these targets."""
        return self._problem_type(self.design, b, np.dtype(dtype), priors, forces, box)

    def solve(
        self,
        problem: Problem,
        targets: Array,
        nus: Array,
        deliver: Callable[[Solved], object],
        *,
        starts: Array | None = None,
        callback: Callable[[Array, Array], object] | None = None,
        **changes: Any,
    ) -> Outcome:
        """Solve for ``b[:, targets[i]]`` at ``nus[i]``; deliver each batch when done.

        `starts` has a row for each target. `callback` takes indices i and their x.
        `changes` replace fields of the options.
        """
        options = replace(self.options, **changes) if changes else self.options
        statuses, worst, climbs = [], 0.0, 0
        with monitored(options.progress, options.rtol, options.maxiter) as monitor:
            # A callback sees all columns at each step, so they go side by side.
            groups = self._groups(problem, targets, nus, callback is not None)
            for members, demand in groups:
                planners: dict[bool, Planner] = {}
                penalty, direct = problem.penalty(nus[members]).distinct(), None
                plan = partial(
                    self._plan_once, planners, problem, penalty, demand, options
                )
                if self._may_skip_loop and callback is None:
                    facts = problem, penalty, demand, options, starts is not None
                    direct = self._certified_factor(*facts)
                for part in slices(len(members), demand.width):
                    indices = members[part]
                    monitor.begin_batch(callback and partial(_show, callback, indices))
                    columns = Columns(problem, indices, targets[indices], nus[indices])
                    # Overflow and 0/0 end up as a failed stopping test.
                    with np.errstate(all="ignore"):
                        found = (
                            direct.solved(columns, options.rtol, monitor)
                            if direct
                            else None
                        )
                        solved = found or self._by_loop(
                            columns, plan, options, starts, monitor
                        )
                    statuses.append(solved.status)
                    worst = max(worst, float(solved.estimate.max()))
                    deliver(solved)
                for form, planner in planners.items():
                    self._remember(form, planner, monitor.steps)
                    climbs += planner.climbs
        last, dual = solved.preconditioner, solved.is_dual
        operator = partial(self.published, last, float(nus[members].min()), dual)
        summary = worst_status(statuses), worst, monitor.history(), climbs, dual, last
        return Outcome(options, *summary, operator, design=self.design)

    def _by_loop(
        self,
        columns: Columns,
        plan: Callable[[bool], Planner],
        options: Options,
        starts: Array | None,
        monitor: Monitor,
    ) -> Solved:
        batch = columns.problem.batch(columns.targets, columns.nus)
        start = None if starts is None else batch.from_user(starts[batch.targets])
        solve = self._solve_batch if batch.box is None else self._solve_in_box
        if options.rtol:
            best, status, last, dual = solve(batch, plan, options, start, monitor)
        elif batch.box is None and options.constants is None and self._may_skip_loop:
            last, dual = self._at_hand(batch, options)
            best, status = take_steps(
                self._system(Dual if dual else Primal, batch), last, start, monitor
            )
        else:  # these kinds of step need their plan
            endless = replace(options, rtol=UNDERFLOW)
            best, status, last, dual = solve(batch, plan, endless, start, monitor)
            status = status if status is Status.CALLBACK else Status.MAXITER
        size, misfit = np.ldexp([best.size, best.residual_norm], batch.exponents)
        numbers = batch.to_user(best.x), best.estimate, size, misfit, monitor.steps
        return Solved(columns.indices, *numbers, status, last, dual)

    def _at_hand(self, batch: Batch, options: Options) -> tuple[Preconditioner, bool]:
        """Return a preconditioner that takes no set-up, and whether it is dual."""
        penalty, regulariser = batch.penalty.distinct(), self.design.regulariser
        is_dual = options.dual and batch.forces is None
        for dual in dict.fromkeys([is_dual, False]):
            past = self._past.get(dual)
            if (
                past
                and past.preconditioner
                and (kept := past.preconditioner.factored(penalty))
            ):
                return kept, dual
        if options.M is not None and is_dual == options.dual:
            scaled, regulariser = (
                (self.scaled.T, Regulariser())
                if is_dual
                else (self.scaled, regulariser)
            )
            return unwrap(options.M, scaled, penalty, regulariser), is_dual
        # The identity in the user's own variables gives the iterates of lsqr.
        is_dual &= not options.may_change_form
        squares = np.ones(batch.problem.shape[not is_dual])
        if not is_dual:
            squares = regulariser.times_units(regulariser.times_units(squares))
        plain = Diagonal(squares, Origin("diagonal"), self.scaled.rank_rule)
        return plain.changed(
            penalty=penalty, factorization=FixedScaling(squares)
        ), is_dual

    def _certified_factor(
        self,
        problem: Problem,
        penalty: Penalty,
        demand: Demand,
        options: Options,
        is_warm: bool,
    ) -> CertifiedFactor | None:
        """Return the exact factor, if it is at hand or is sure to be built."""
        is_plain = (
            problem.box is None and problem.dtype == np.float64 and len(penalty) == 1
        )
        if not (
            is_plain and options.maxiter and options.rtol and options.constants is None
        ):
            return None
        dual = self._forms(problem, penalty, options)[0].is_dual
        past, scaled = self._past.get(dual), self.scaled.T if dual else self.scaled
        factor = past.preconditioner if past else None
        if not (factor and factor.serves(penalty)):
            if is_warm:  # the start may be the answer
                return None
            with np.errstate(all="ignore"):
                if (
                    not past
                    and options.leaves_choice
                    and batching.is_small(scaled.matrix)
                ):
                    factor = exact_hessian(scaled, penalty)
                    log_move(factor, "the problem is small")
                    self._past[dual] = Experience(factor, self.design.weights, factor)
                elif (
                    demand.columns >= tuning.MIN_SHARING_TARGETS
                    and scaled.matrix.is_dense
                ):
                    factor = self.preconditioner(problem, penalty, demand, options)[0]
                else:
                    return None
        if (known := self._certified) is None or known.factor is not factor:
            with np.errstate(all="ignore"):
                self._certified = known = CertifiedFactor.of(scaled, factor, dual)
        return known

    def preconditioner(
        self,
        problem: Problem,
        penalty: Penalty,
        demand: Demand,
        options: Options | None = None,
    ) -> tuple[Preconditioner, bool]:
        """Return the one that a solve would start from, and whether it is dual."""
        options = options or self.options
        dual = self._forms(problem, penalty, options)[0].is_dual
        past = self._past.get(dual)
        if not (past and past.preconditioner and past.preconditioner.serves(penalty)):
            with np.errstate(all="ignore"):
                planner = self._planner(dual, problem, penalty, demand, options)
            self._remember(dual, planner, 0)
            return planner.preconditioner, dual
        return past.preconditioner, dual

    def published(self, preconditioner: Preconditioner, nu: float, dual: bool) -> Any:
        """Return a preconditioner as the user's operator."""
        last, last_nu, operator = self._published
        if last is not preconditioner or last_nu != nu:
            scaled = self.scaled.T if dual else self.scaled
            operator = publish(
                preconditioner, scaled, nu, dual, self.design.regulariser
            )
            self._published = preconditioner, nu, operator
        return operator

    def _groups(
        self, problem: Problem, targets: Array, nus: Array, at_once: bool
    ) -> Iterator[tuple[Array, Demand]]:
        """Yield the columns that share a planner for each form, and what they need."""
        for members in batching.groups(problem, nus):
            yield members, batching.demand(problem, targets[members], at_once=at_once)

    def _forms(
        self, problem: Problem, penalty: Penalty, options: Options
    ) -> list[type[System]]:
        """Return the systems to try, one after the other."""
        if not options.dual or problem.forces is not None:
            return [Primal]
        if not options.may_change_form:
            return [Dual]
        if not (options.sketch.is_required or batching.suits_dual(problem, penalty)):
            return [Primal]
        may_finish = batching.primal_may_finish(problem, penalty, options.rtol)
        return [Dual, Primal] if may_finish else [Dual]

    def _system(self, form: type[System], batch: Batch) -> System:
        return form(batch)

    def _solve_batch(
        self,
        batch: Batch,
        plan: Callable[[bool], Planner],
        options: Options,
        start: Array | None,
        monitor: Monitor,
    ) -> tuple[Solutions, Status, Preconditioner, bool]:
        """Also return the last preconditioner, and whether it is dual."""
        best, forms = (
            Solutions.zeros(batch),
            self._forms(batch.problem, batch.penalty, options),
        )
        if forms[0] is Dual and start is not None:
            # The dual cannot start from x, but x may be the answer already.
            check = StoppingTest(Primal(batch), best, options.rtol)
            check.resume(check.missed, start, Diagonal.of(self.scaled, batch.penalty))
        for form in forms:
            system, planner = self._system(form, batch), plan(form.is_dual)
            system.is_certified = options.is_certified
            status = loop.run(system, planner, best, options, monitor, start)
            if status not in (Status.STALLED, Status.SKETCH_LIMIT):
                break
            start = best.x
        return best, status, planner.preconditioner, form.is_dual

    def _solve_in_box(
        self,
        batch: Batch,
        plan: Callable[[bool], Planner],
        options: Options,
        start: Array | None,
        monitor: Monitor,
    ) -> tuple[Solutions, Status, Preconditioner, bool]:
        self._grams = self._grams or Grams(self.scaled, options.sketch)
        ends: list[tuple[Preconditioner, bool]] = []

        def solve(plain: Batch, limits: Options, start: Array | None) -> Solutions:
            best, _, last, dual = self._solve_batch(plain, plan, limits, start, monitor)
            ends.append((last, dual))
            return best

        bounded = BoundedSolve(
            batch, self._grams, partial(plan, False), options, monitor
        )
        best, status = bounded.run(solve, start)
        if bounded.preconditioner:
            return best, status, bounded.preconditioner, False
        return best, status, *ends[-1]

    def _plan_once(
        self,
        planners: dict[bool, Planner],
        problem: Problem,
        penalty: Penalty,
        demand: Demand,
        options: Options,
        dual: bool,
    ) -> Planner:
        if dual not in planners:
            planners[dual] = self._planner(dual, problem, penalty, demand, options)
        return planners[dual]

    def _planner(
        self,
        dual: bool,
        problem: Problem,
        penalty: Penalty,
        demand: Demand,
        options: Options,
    ) -> Planner:
        checked, past = (
            self.design.checked.T if dual else self.design.checked,
            self._past.get(dual),
        )
        first, settings = past.preconditioner if past else None, options.sketch
        # Solves at this very ν have come before, so more will follow.
        earlier = past if first and first.serves(penalty) else None
        if earlier and earlier.spent:
            settings = replace(settings, is_for_one_solve=False)
        uses_copy = earlier is None or earlier.uses_copy
        ladder = Ladder(
            checked.scaled,
            penalty,
            settings,
            checked.copy if uses_copy else None,
            options.maxiter,
        )
        if past and not earlier:
            first = first.carried_over(ladder) if first else past.built.rebuilt(ladder)
        # The user's own suits one form only. The paper's method cannot certify it at 0.
        may_use = dual == options.dual and (penalty.nu > 0 or options.constants is None)
        if first is None and may_use:
            first = self._users_own(ladder, dual)
        if options.constants is not None:
            return DoublingPlanner(ladder, first)
        if first is None and settings.first_size:
            first = ladder.at_least(settings.first_size)
        demand = demand._replace(
            gap=demand.gap or batching.gap(problem, penalty, options.rtol, dual),
            maxiter=options.maxiter,
            plain_steps=checked.plain_steps(penalty.nu),
        )
        planner = CostPlanner(ladder, demand, earlier).begin(first)
        if earlier:
            self._past[dual] = planner.reconsider(earlier)
        return planner

    def _users_own(self, ladder: Ladder, dual: bool) -> Preconditioner | None:
        options, scaled, settings = self.options, ladder.scaled, ladder.settings
        if options.M is not None:
            regulariser = Regulariser() if dual else self.design.regulariser
            return unwrap(options.M, scaled, ladder.penalty, regulariser)
        if options.users_sketch is None:
            return None
        sizes = settings.first_size, settings.cap
        return users_sketch(options.users_sketch, scaled, *sizes).factored(
            ladder.penalty
        )

    def _remember(self, dual: bool, planner: Planner, steps: int) -> None:
        past, last = self._past.get(dual), planner.preconditioner
        past = past or Experience(last, self.design.weights, last)
        if past.preconditioner is not last:
            past = past.moved_to(last, self.design.weights)
        self._past[dual] = planner.experience(past, steps)
