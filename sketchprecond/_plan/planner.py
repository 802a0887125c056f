"""The planner, which holds a solve's preconditioner and upgrades it when that pays.

`Planner` is the interface that the solver's loop calls. `FixedPlanner` never changes
its preconditioner, and `CostPlanner` is the default. A *round* is a run of steps
between two freshly computed gradients.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend.matrices.products import Arithmetic
from .._preconditioners.base import Preconditioner
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.exact import Exact
from .._preconditioners.probe import finish, has_headway
from .._solve.forms.base import Iterate, System
from .._solve.kept_directions import ReconjugatedGradient, ReconjugatedMultiShift
from .._solve.krylov import ConjugateGradient, DirectStep, MultiShift, StepRule
from . import tuning
from .batching import Demand
from .choice import UNLIMITED, Allowance, Chooser, log_move
from .costs import CostModel, Need, set_up_steps
from .experience import Experience
from .keeping import Keeper
from .search import fastest
from .trial import probe_gain
from .workspace import Workspace

# Tuned for speed. See `_plan.tuning`.
#: The steps with the diagonal, and with a sketch, before their rate is trusted.
TRIAL_STEPS, SKETCH_TRIAL_STEPS = 2, 4
#: Unless A is dense, there is no upgrade if the rest of the solve should cost less than
#: this many steps.
FEW_STEPS = 40
#: A reused solver expects this many future solves for each one that it has made.
FUTURE_SOLVES = 2.0
#: The fall in log(error) that a step with the diagonal is assumed to give, until the
#: diagonal has had its turn against the user's M.
RIVAL_GAIN = 0.7
#: The rounds of refinement with an exact factor that use `DirectStep`, and not CG.
DIRECT_ROUNDS = 2
#: A step that lowers log(error) by less is slow. At this rate, eight digits take a
#: hundred steps.
SLOW_GAIN = 0.18
#: This many rounds may multiply by a sparse FᵀF that has been formed, and not by F.
GRAM_ROUNDS = 2
#: The working copy is dropped after this many rounds.
MAX_COPY_ROUNDS = 9


class StepRate(NamedTuple):
    """How one step went, for the worst column."""

    gain: float  # the fall in the logarithm of the error
    size: float  # the step size α, which is about 1 with a good preconditioner


class Planner(ABC):
    """Chooses the preconditioner, the step rule and the precision of a solve.

    A method that returns True has changed one of those choices.
    """

    preconditioner: Preconditioner
    #: How often the preconditioner was replaced by a stronger one.
    upgrades = 0
    #: Whether nothing certifies yet, so that `review` is passed a guess at the error.
    is_guessing = False
    #: Whether steps should stop, since no certificate is in sight.
    has_given_up = False
    #: Whether the diagonal stands in for a better preconditioner, which is to be kept.
    is_standing_in = False
    _rounds = 0  # of steps, each ended by a fresh gradient

    @property
    @abstractmethod
    def arithmetic(self) -> Arithmetic:
        """The matrix and the precision of the steps."""

    def rule(self, system: System, iterate: Iterate) -> StepRule:
        """Return the step rule for a new round of steps from this iterate."""
        self._count_round(iterate)
        return ConjugateGradient(system, iterate, self.preconditioner, self.arithmetic)

    def _count_round(self, iterate: Iterate) -> None:
        self._rounds = self._rounds + 1 if iterate.descent.any() else 1
        if self._rounds > MAX_COPY_ROUNDS:
            self.drop_copy()

    def drop_copy(self) -> bool:
        """Drop the working copy, if there is one, and step on the matrix itself."""
        return False

    def take_overdraft(self) -> float:
        """Return the steps that set-up has taken from `maxiter` since the last call."""
        return 0.0

    def end_batch(self) -> None:
        """Keep for later batches and solves what the steps of this one have shown."""
        return

    def experience(self, past: Experience, steps: int) -> Experience:
        """Return `past`, updated with a solve that took `steps` steps in each batch."""
        return past

    @abstractmethod
    def upgrade(self) -> bool:
        """Switch to a stronger preconditioner, since steps make no more progress."""

    def reject(self) -> bool:
        """Change the plan, since the step rule has refused to take a step."""
        return False

    def review(self, rates: list[StepRate], gap: float) -> bool:
        """Decide from the observed rates whether to switch preconditioner.

        `gap` is log(error / target).
        """
        return False

    def _move_to(self, stronger: Preconditioner | None) -> bool:
        if stronger is not None:
            self.preconditioner, self._rounds = stronger, 0
            self.upgrades += 1
        return stronger is not None


class FixedPlanner(Planner):
    """Plain CG with one preconditioner."""

    def __init__(self, preconditioner: Preconditioner, arithmetic: Arithmetic) -> None:
        self.preconditioner, self._arithmetic = preconditioner, arithmetic

    @property
    def arithmetic(self) -> Arithmetic:
        return self._arithmetic

    def upgrade(self) -> bool:
        return False


def expected_gain(rates: list[StepRate]) -> float:
    """Predict the fall in log(error) of each coming step, from the recent ones."""
    gains, sizes = np.transpose(rates)
    first = min(len(rates) // 2, len(rates) - 2)
    # The best error so far is steadier than the latest, since an outlying eigenvalue
    # can throw CG back for one step.
    records = np.maximum.accumulate(np.cumsum([0, *gains]))
    observed = (records[-1] - records[first]) / (len(rates) - first)
    # The first steps flatter a poor preconditioner. If no step size exceeds α, the
    # condition number is at least 1/α, and CG then gains about 2√α in a step.
    return max(min(float(observed), 2 * math.sqrt(sizes[first:].max())), 1e-3)


class Rivalry:
    """A contest between the user's M and the diagonal, which take turns at the steps.

    Steps go to the one that has looked faster. Each turn lasts twice the one before.
    """

    def __init__(self, waiting: Preconditioner) -> None:
        self.waiting, self._gain = waiting, RIVAL_GAIN
        self._least_steps = SKETCH_TRIAL_STEPS
        self.has_swapped = False

    def is_due(self, gain: float, steps: int) -> bool:
        """Say whether the waiting preconditioner should now have its turn.

        The current one has taken `steps` steps, and each lowers log(error) by `gain`.
        """
        return steps >= self._least_steps and gain < tuning.UPGRADE_MARGIN * self._gain

    def swap(self, current: Preconditioner, gain: float) -> Preconditioner:
        """Put the current preconditioner aside, and return the one that has waited."""
        other, self.waiting, self._gain = self.waiting, current, gain
        self._least_steps *= 1 + self.has_swapped
        self.has_swapped = True
        return other


class CostPlanner(Planner):
    """The default planner, which upgrades when that lowers the estimated total cost.

    It turns the observed rates into a `Need` and an `Allowance` for its `Chooser`.
    """

    def __init__(
        self, work: Workspace, demand: Demand, past: Experience | None = None
    ) -> None:
        self._work, self._demand, self._hessian = work, demand, work.hessian
        self._costs = CostModel(work, demand.columns, demand.width)
        work.findings.update(past.findings if past else {})
        # All set-up together may cost about as much as `maxiter` steps.
        ceiling = (
            set_up_steps(work.hessian.matrix, demand.maxiter) * self._costs.exact_step
        )
        self._chooser = Chooser(
            work, ceiling=math.inf if work.settings.must_sketch else ceiling
        )
        self._dimension = past.dimension if past else 0.0
        self._keeper, self._has_just_learnt = Keeper(work), False
        self._rivalry: Rivalry | None = None
        self._is_multi_shift, self._next_review = False, 0
        # No review is made within the steps that earlier solves took. `reconsider` has
        # already weighed that cost.
        self._usual_steps = past.steps if past else 0

    @property
    def arithmetic(self) -> Arithmetic:
        plain, root = self._work.arithmetic, self._hessian.root
        is_early = self._rounds <= GRAM_ROUNDS
        gram = self.preconditioner.gram_of(root) if root and is_early else None
        return plain._replace(gram=gram) if gram else plain

    def drop_copy(self) -> bool:
        if had_one := self._work.copy is not None:
            self._work.copy = None
            self._costs = CostModel(
                self._work, self._demand.columns, self._demand.width
            )
        return had_one

    def _need(self, **known: Any) -> Need:
        return Need(self._costs, self._demand.gap, **known)

    def _stronger(
        self, need: Need, allowance: Allowance = UNLIMITED
    ) -> Preconditioner | None:
        """Return the upgrade that the chooser builds, if it may be used at once."""
        return self._chooser.stronger(need, allowance)

    @property
    def _step_cost(self) -> float:
        return self._costs.step + self.preconditioner.cost_to_apply(self._costs)

    @property
    def _is_exact_cheap(self) -> bool:
        return Exact.price(self._costs).setup < Exact.cheap_limit(self._costs)

    def begin(self, first: Preconditioner | None) -> Self:
        """Choose the first preconditioner: `first`, if there is one that can serve.

        The cases below differ in what the solve must have before its first step. What
        to build for it is then up to the chooser.
        """
        hessian, costs, chooser, need = (
            self._hessian,
            self._costs,
            self._chooser,
            self._need(),
        )
        has_floor = hessian.penalty.floor > 0
        if (
            first
            and first.is_inherited
            and self._work.allows_exact
            and self._is_exact_cheap
        ):
            first = None
        if first is not None and first.is_foreign:
            if has_floor:
                self._rivalry = Rivalry(Diagonal.for_steps(hessian))
            elif not (first.certifier or first.certifies):
                first = self._probed(first) or chooser.stronger(need)
        elif first is None and self._work.settings.must_sketch:
            first = chooser.stronger(need)
        elif first is None and (hessian.may_be_singular or not has_floor):
            first = self._probed() or chooser.stronger(need)
        elif first is None:
            first = chooser.exact_within(Exact.cheap_limit(costs), need)
        if first is None and (steps := self._demand.plain_steps) > tuning.HARD_STEPS:
            trial = TRIAL_STEPS * costs.step  # skipped: the sample says enough
            going_on = steps * costs.step / tuning.UPGRADE_MARGIN
            first = chooser.stronger(
                need, Allowance.after(trial, going_on, hessian.matrix)
            )
        is_plain = first is None or (has_floor and first.is_plain)
        if is_plain and self._shifting_pays():
            self._is_multi_shift = True
            first = Diagonal.of(hessian, is_constant=True)
            log_move(first, "its steps serve all values of nu at once")
        elif first is None:
            first = Diagonal.for_steps(hessian)
            log_move(first, "its steps will show what else may pay")
        self.preconditioner = first
        return self

    def upgrade_by_trial(self) -> None:
        """Replace the diagonal by the kind that trial steps show to be fastest."""
        is_unprobed = self.preconditioner.is_plain and self._hessian.penalty.floor > 0
        if is_unprobed and not self.preconditioner.is_foreign:
            found = fastest(self._work, solves=self._demand.columns, must_certify=True)
            self._move_to(None if found.is_plain else found)

    def reconsider(self, past: Experience) -> Experience:
        """Upgrade before a solve, if earlier solves have cost as much as that would."""
        if past.spent <= tuning.REVIEW_GROWTH * past.reviewed:
            return past
        future = int(FUTURE_SOLVES * (past.sunk[1] + past.columns))
        going_on, spent = future * past.spent / past.columns, past.sunk[0] + past.spent
        allowance = Allowance(
            tuning.UPGRADE_MARGIN * going_on, spent, spent, tuning.PILOT_OUTLAY * spent
        )
        # Warm solves have less far to go than the longest one had. Price every plan for
        # the average solve, as `going_on` is.
        longest = past.steps * self._step_cost / self._demand.columns
        share = min(past.spent / past.columns / longest, 1.0) if longest else 1.0
        need = Need(
            CostModel(self._work, future, self._demand.width),
            share * self._demand.gap,
            current=self.preconditioner,
            dimension=self._dimension,
            steps=share * past.steps,
        )
        self._move_to(self._stronger(need, allowance))
        return replace(past, reviewed=past.spent)

    def end_batch(self) -> None:
        learnt = self._keeper.release(self.preconditioner)
        if learnt:
            log_move(learnt, "the steps have found it, and it serves later solves")
            self.preconditioner, self._rivalry = learnt, None
        self._has_just_learnt = learnt is not None

    def experience(self, past: Experience, steps: int) -> Experience:
        if self._has_just_learnt:  # these steps say nothing about the next solve's
            return replace(past, findings=self._work.findings)
        return replace(
            past,
            uses_copy=self._work.copy is not None,
            spent=past.spent + steps * self._step_cost,
            columns=past.columns + self._demand.columns,
            steps=max(past.steps, steps),
            dimension=self._dimension,
            findings=self._work.findings,
        )

    def _probed(self, given: Preconditioner | None = None) -> Preconditioner | None:
        """Run a probe to certify with the diagonal, or with a `given` preconditioner.

        A probe pays where a factor would cost many steps. If the probe is slow, a
        stronger preconditioner may be built and returned instead. Return None if there
        is no probe, or if it fails.
        """
        hessian = self._hessian
        if hessian.penalty.floor > 0 or (hessian.matrix.is_dense and not given):
            return None
        offers = self._chooser.offers(self._need()).values()
        totals = [plan.total for plan in offers if plan.survey is None]
        factoring = min(totals, default=math.inf) / self._costs.step
        if factoring < tuning.PROBE_STEPS and not given:
            return None
        limit = tuning.MAX_PROBE_STEPS
        if hessian.matrix.is_dense:  # a sketch may cost far less
            limit = tuning.DIRECT_STEPS
        steps = max(tuning.PROBE_OUTLAY * factoring, TRIAL_STEPS)
        stronger, next_review = None, tuning.PROBE_TRIAL_STEPS

        def gives_up(digits: list[float]) -> bool:
            nonlocal stronger, next_review
            if (taken := len(digits)) > self._demand.maxiter:
                return True
            if taken < next_review or hessian.matrix.is_dense:
                return False
            next_review, step = int(1.3 * taken) + 1, self._costs.single_step
            needed = tuning.PROBE_GAP * step + self._demand.gap * self._costs.step
            remaining = needed / probe_gain(digits) * self._demand.repeats
            is_users_choice = given and not given.is_inherited
            if is_users_choice and has_headway(taken, digits[-1]):
                return False
            allowance = Allowance.after(
                taken * step * self._demand.repeats, remaining, hessian.matrix
            )
            need = self._need(steps=remaining / self._costs.step)
            stronger = self._chooser.stronger(need, allowance)
            return stronger is not None

        turns = Diagonal.probing(self._work, given, min(steps, limit))
        return finish(turns, gives_up) or stronger

    def _shifting_pays(self) -> bool:
        """Say whether unpreconditioned multi-shift CG would beat the diagonal."""
        demand, hessian = self._demand, self._hessian
        if demand.columns == demand.targets or not demand.may_shift:
            return False
        diagonal = hessian.diagonal + hessian.penalty.alpha
        spread = diagonal.max() / np.median(diagonal)
        shifted = self._costs.shifted_step(demand.targets, demand.columns)
        # On average a column takes part in half of the steps.
        saving = 0.5 * self._costs.step / shifted
        return bool(spread < max(saving**2, 2))

    def rule(self, system: System, iterate: Iterate) -> StepRule:
        self._count_round(iterate)
        current = self.preconditioner
        if current.is_exact:
            self.drop_copy()
            is_rough = current.dtype != self._hessian.matrix.dtype
            most = DIRECT_ROUNDS + is_rough * tuning.SINGLE_ROUNDS
            if self._hessian.allows_gram and self._rounds <= most:
                return DirectStep(system, iterate, current, self.arithmetic)
        setting = system, iterate, current, self.arithmetic
        if self._is_multi_shift and not iterate.descent.any():
            if kept := self._keeper.for_seeds(system, iterate, current):
                return ReconjugatedMultiShift(*setting, kept)
            return MultiShift(*setting)
        if kept := self._keeper.for_columns(system, iterate, current):
            return ReconjugatedGradient(*setting, kept)
        return ConjugateGradient(*setting)

    def _move_to(self, stronger: Preconditioner | None) -> bool:
        if stronger is not None:
            self._is_multi_shift, self._rivalry, self._usual_steps = False, None, 0
        return super()._move_to(stronger)

    def upgrade(self) -> bool:
        current, root = self.preconditioner, self._hessian.root
        if self.drop_copy():  # it may have been too rough
            return True
        if self._rivalry and current.is_foreign and not self._is_exact_cheap:
            self.preconditioner, self._rivalry = self._rivalry.waiting, None
            return True
        if current.is_exact:
            if root is None or current.dtype == np.float64:
                return False
            return self._move_to(Exact.of_root(root, self._hessian.penalty))
        need = self._need(current=current, dimension=current.drawn_rows)
        return self._move_to(self._stronger(need))

    def review(self, rates: list[StepRate], gap: float) -> bool:
        current, work, costs = self.preconditioner, self._work, self._costs
        hessian = self._hessian
        size, steps, demand = current.sketch_size, len(rates), self._demand
        if steps == 1:
            self._next_review = (
                SKETCH_TRIAL_STEPS if size else TRIAL_STEPS + demand.spikes
            )
        if steps < max(self._next_review, self._usual_steps) or current.is_exact:
            return False
        # A review costs as much as a few cheap steps.
        spacing = tuning.REVIEW_SPACING * (1 if hessian.matrix.is_dense else 5)
        wait = min(steps, spacing / costs.step)
        self._next_review = int(max(tuning.REVIEW_GROWTH * steps, steps + wait)) + 1
        gain, step = expected_gain(rates), costs.step + current.cost_to_apply(costs)
        if steps * current.least_gain < demand.gap:  # early steps can mislead
            gain = max(gain, current.least_gain)
        is_last_resort = work.settings.must_sketch and size > work.max_size / 2
        if is_last_resort and gain > SLOW_GAIN:
            return False  # the user asked for this kind, and it is doing its job
        worth = gain * costs.step / step  # the gain for the cost of a plain step
        if self._is_multi_shift:
            step = costs.shifted_step(demand.targets, demand.columns)
        remaining = (
            (gap / gain + steps * (1 - 1 / costs.batches)) * step * demand.repeats
        )
        spent, few = steps * step * demand.repeats, FEW_STEPS * costs.single_step
        if remaining < few and not hessian.matrix.is_dense:
            return False
        self._dimension = self._least_dimension(rates, gain)
        need = self._need(
            current=current, dimension=self._dimension, steps=remaining / costs.step
        )
        if self._keeper.beats_sketch(demand.targets * demand.repeats):
            need = need._replace(wants_dense=False)
        allowance = Allowance.after(spent, remaining, hessian.matrix)
        stronger = self._stronger(need, allowance)
        is_needed = current.certifies and not hessian.penalty.floor
        if stronger and (stronger.certifies or not is_needed):
            return self._move_to(stronger)
        is_long = gap / gain > steps
        if is_long and self._rivalry and self._rivalry.is_due(worth, steps):
            self.preconditioner = self._rivalry.swap(current, worth)
            return True
        return False

    def _least_dimension(self, rates: list[StepRate], gain: float) -> float:
        """Estimate a lower bound on the effective dimension from the observed rates."""
        current, hessian = self.preconditioner, self._hessian
        if not (current.is_plain and hessian.root) or hessian.matrix.is_dense:
            # A sketch of m rows cuts the squared error by about d_e / m in a step.
            return current.drawn_rows * math.exp(-2 * gain)
        # The effective dimension is at least the stable rank, which is the trace over
        # the largest eigenvalue. The least step size α estimates that eigenvalue as
        # 1/α.
        diagonal = Diagonal.for_steps(hessian).squares + hessian.penalty.alpha
        trace = np.sum(hessian.root.squared_norms / diagonal, where=diagonal > 0)
        return 0.5 * float(trace) * min(1.0, *(rate.size for rate in rates))
