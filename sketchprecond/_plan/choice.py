"""The one rule by which preconditioners are chosen, and the `Chooser` that applies it.

Each kind offers its cheapest `Plan`. `choose` takes them in order of total cost:

1. If the plan costs more than going on with the present preconditioner, stay.
2. If its price is only a guess, pay for the survey that settles it, provided that is
   affordable and no known plan is cheaper. Otherwise try the next plan.
3. Build the plan if its set-up is affordable. The cheapest plan gets the full
   allowance. A dearer one may cost only what the steps have cost so far.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from .._backend.matrices.base import Matrix
from .._preconditioners import registry
from .._preconditioners.base import Preconditioner
from .._preconditioners.dense import DenseKind
from .._preconditioners.exact import Exact
from .._preconditioners.sketch.kind import Sketch
from .._preconditioners.vecchia.kind import Vecchia
from . import tuning
from .costs import CostModel, Need, Plan
from .workspace import Workspace

# Tuned for speed. See `_plan.tuning`.
#: A dense H is surveyed for Vecchia's factor if its exact one costs this many steps.
SURVEYED_STEPS = 28

_LOGGER = logging.getLogger("sketchprecond")

Kind = type[Preconditioner]


class Allowance(NamedTuple):
    """Limits on what an upgrade may cost.

    Cost estimates can be wrong, so the limits grow with the cost of the steps taken.
    """

    total: float = math.inf  # the cost of the remaining steps, less a margin
    spent: float = math.inf  # the cost of the steps so far
    setup: float = math.inf
    survey: float = math.inf

    @classmethod
    def after(cls, spent: float, going_on: float, matrix: Matrix) -> "Allowance":
        """Return the allowance, given the costs of past steps and of remaining ones."""
        setup = spent * (
            tuning.OUTLAY if matrix.has_entries else tuning.OPERATOR_OUTLAY
        )
        survey = setup / 3 if matrix.is_dense else tuning.PILOT_OUTLAY * spent
        return cls(tuning.UPGRADE_MARGIN * going_on, spent, setup, survey)


UNLIMITED = Allowance()


def choose(plans: Mapping[Any, Plan], allowance: Allowance) -> Any:
    """Return the key of the plan to survey or to build, or None to change nothing."""
    ranking = sorted(plans, key=lambda key: plans[key].total)
    has_known = False
    for key in ranking:
        plan = plans[key]
        if plan.total > allowance.total:
            break
        if plan.survey is not None:
            limit = min(plan.promise * allowance.survey, allowance.total - plan.total)
            if plan.survey <= limit and not has_known:
                return key
            continue
        limit = math.inf if key == ranking[0] else plan.promise * allowance.spent
        if plan.setup <= min(limit, allowance.setup):
            return key
        has_known = True
    return None


class Chooser:
    """Gathers the plans of some kinds, and carries out the one that is chosen.

    It carries out no plan twice, and each kind has finitely many. So a loop that keeps
    asking for a stronger preconditioner comes to an end. All surveys and set-up
    together stay within the `ceiling`.
    """

    def __init__(
        self,
        work: Workspace,
        kinds: Sequence[Kind] | None = None,
        *,
        ceiling: float = math.inf,
    ) -> None:
        self._work, self._ceiling = work, ceiling
        #: The cost of all surveys and set-up so far.
        self.spent = 0.0
        self._all_kinds = registry.KINDS if kinds is None else kinds
        self._tried: set[tuple[Kind, Any]] = set()
        #: The plan of the last preconditioner that was built.
        self.plan: Plan | None = None

    @property
    def _left(self) -> float:
        return self._ceiling - self.spent

    @cached_property
    def _kinds(self) -> list[Kind]:
        hessian = self._work.hessian
        return [kind for kind in self._all_kinds if not kind.objection(hessian)]

    def _is_open(self, kind: Kind, plan: Plan) -> bool:
        if plan.survey is not None:
            return max(plan.survey, plan.setup) <= self._left
        return (kind, plan.details) not in self._tried and plan.setup <= self._left

    def offers(self, need: Need) -> dict[Kind, Plan]:
        """Return the cheapest plan of each family that is untried and affordable."""
        best: dict[Kind, tuple[Kind, Plan]] = {}
        for kind in self._kinds:
            if issubclass(kind, DenseKind) and not need.wants_dense:
                continue
            rival = best.get(kind.family())
            for plan in kind.plans(
                need._replace(to_beat=rival[1].total) if rival else need
            ):
                rival = best.get(kind.family())
                if self._is_open(kind, plan) and not (
                    rival and rival[1].total <= plan.total
                ):
                    best[kind.family()] = kind, plan
            if Sketch in best and self._work.settings.must_sketch:
                return dict([best[Sketch]])
        return dict(best.values())

    def stronger(
        self, need: Need, allowance: Allowance = UNLIMITED
    ) -> Preconditioner | None:
        """Build the preconditioner that `choose` picks, after any surveys it asks for.

        Return None if no plan is worth its cost.
        """
        while True:
            offers = self.offers(need)
            allowed = allowance._replace(survey=min(allowance.survey, self._left))
            if (kind := choose(offers, allowed)) is None:
                return None
            if (plan := offers[kind]).survey is not None:
                self.spent += plan.survey
                kind.survey(need, plan)
            elif built := self._build(kind, need, plan):
                _log_plan(built, plan, allowance, need.costs.step)
                return built

    def exact_within(self, limit: float, need: Need) -> Preconditioner | None:
        """Build the dense factor of H if it costs less than `limit`, a few steps' time.

        No other kind is priced, since none could save much.
        """
        plan = next((p for p in Exact.plans(need) if self._is_open(Exact, p)), None)
        if not (plan and choose({Exact: plan}, Allowance(setup=limit))):
            return None
        if built := self._build(Exact, need, plan):
            log_move(built, "it costs no more than a few steps")
        return built

    def for_covariance(self, need: Need) -> Preconditioner | None:
        """Build Vecchia's factor if a survey shows that it beats the exact one.

        This comes before any step, since the whole solve may cost only a few of them.
        """
        exact = Exact.price(need.costs).total if self._work.allows_exact else math.inf
        if Vecchia not in self._kinds or exact < SURVEYED_STEPS * need.costs.step:
            return None
        allowance = Allowance(tuning.UPGRADE_MARGIN * exact)
        return Chooser(self._work, [Vecchia]).stronger(need, allowance)

    def _build(self, kind: Kind, need: Need, plan: Plan) -> Preconditioner | None:
        self._tried.add((kind, plan.details))
        self.spent += plan.setup

        def build(work: Workspace) -> Preconditioner | None:
            costs = need.costs if work is need.work else CostModel(work)
            return kind.build(need._replace(costs=costs), plan)

        try:
            built = self._work.adjusted(build)
        except MemoryError:  # as under a limit on the address space
            return None
        self.plan = plan if built else self.plan
        return built


def log_move(built: Preconditioner, reason: str) -> None:
    """Log which preconditioner is now used, and why."""
    rows = f" of size {built.sketch_size}" if built.sketch_size else ""
    _LOGGER.debug("Using the %s preconditioner%s: %s.", built.label, rows, reason)


def _log_plan(
    built: Preconditioner, plan: Plan, allowance: Allowance, step: float
) -> None:
    reason = "the solve cannot go on as it is"
    if allowance.total < math.inf:
        reason = f"going on would cost over {allowance.total / step:.0f}"
    log_move(
        built,
        f"it should cost {plan.total / step:.0f} steps' time, "
        f"{plan.setup / step:.0f} of them for set-up, and {reason}",
    )
