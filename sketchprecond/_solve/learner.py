"""What a solver keeps between solves, and how that shapes the plan of the next.

`Learner` holds the preconditioners built so far, carries them over a change of A, L or
the weights, and makes the planner of each solve. `Solver` adds the solves themselves.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._algorithm1 import DoublingPlanner, redrawn
from .._backend.matrices.base import Matrix
from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import Arithmetic
from .._hessian import GramHessian, Hessian
from .._plan import batching, copying
from .._plan.batching import Demand
from .._plan.choice import log_move
from .._plan.experience import Experience
from .._plan.operators import OperatorPlanner
from .._plan.planner import CostPlanner, FixedPlanner, Planner
from .._plan.workspace import Workspace
from .._preconditioners.base import NewL, NewMatrix, NewNu, Preconditioner
from .._preconditioners.constructors import publish
from .._preconditioners.exact import Exact
from .._preconditioners.inherited import Inherited
from .._preconditioners.sketch.kind import Sketch
from .._preconditioners.user import users_operator, users_sketch
from .._problem.design import Design
from .._problem.penalty import Penalty, Regulariser
from .._problem.problem import Problem
from .._types import Array
from .bounds.model import Grams
from .direct import CertifiedFactor, MeasuredGram
from .forms.base import System
from .forms.dual import Dual
from .forms.primal import Primal
from .options import Options

# Tuned for speed. See `_plan.tuning`.
#: From this many targets on, the preconditioner is built ahead of the loop, so that an
#: exact factor can be certified once for all of them.
MIN_SHARING_TARGETS = 8
#: A Gram matrix is measured again once its error may be this share of the tolerance.
GRAM_ERROR_SHARE = 0.3


# A preconditioner is dropped if a variable is scaled by more than this power of two.
_MAX_RESCALING = 40


def _is_worth_keeping(built: Preconditioner, matrix: Matrix) -> bool:
    """Say whether a preconditioner built for another H may save work on `matrix`."""
    is_factored = len(built.penalty) == 1 or built.is_inherited
    is_redrawn = built.sketch_size and matrix.is_dense  # at little cost
    is_cheap = built.is_plain or is_redrawn or batching.is_small(matrix)
    return is_factored and not (is_cheap or built.is_singular)


class Request(NamedTuple):
    """The input to planning: columns of a problem that share a preconditioner."""

    problem: Problem
    penalty: Penalty
    demand: Demand
    options: Options


class Learner:
    """Owns a design and its preconditioners, and learns from each solve.

    A solve has planners of its own. It reads an `Experience` at its start and puts a
    new one in its place at its end, so threads need no lock.
    """

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options = design, options
        #: How many more solves are expected. It starts from the user's hint.
        self.coming = 1
        self._penalties = 0  # how often L has changed while A stayed the same
        self._past: dict[bool, Experience] = {}  # keyed by whether the form is dual
        self._grams: Grams | None = None  # for solves with bounds
        self._certified: CertifiedFactor | None = None
        self._earlier_gram: MeasuredGram | None = None  # from a solver with another L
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
        """Check the entries of a matrix, and return its solver.

        `vectors` is the number of targets solved at a time. With `nus`, it decides
        whether the check also makes a working copy. `name` names the matrix in errors.
        """
        budget = options.settings.budget
        check = copying.check_for(regulariser.floor(nus), vectors, budget, name)
        design = Design.of(
            matrix, weights, regulariser, check, has_intercept=has_intercept
        )
        return cls(design, options)

    @property
    def scaled(self) -> Normalised:
        """The matrix of the design."""
        return self.design.scaled

    @property
    def nullity(self) -> int:
        """The dimension of the null space that the primal preconditioner has found."""
        past = self._past.get(False)
        return past.built.factorization.nullity if past else 0

    @property
    def has_foreign(self) -> bool:
        """Whether a solve may use the user's M, or one built for an earlier A or L."""
        kept = (past.built.is_foreign for past in self._past.values())
        return self.options.M is not None or any(kept)

    def drop_copy(self) -> bool:
        """Free the working copy; say whether there was one."""
        checked = self.design.checked
        if had_one := checked.copy is not None:
            self.design = replace(self.design, checked=replace(checked, copy=None))
        return had_one

    def fork(self) -> Self:
        """Return a copy that shares what is known so far, and then learns by itself."""
        other = copy.copy(self)
        other._past = dict(self._past)
        return other

    def reweighted(self, design: Design) -> Self:
        """Return a solver for a design that differs only in its row weights."""
        other, n, weights = self.fork(), design.shape[0], design.weights
        other.design, other._grams = design, None
        other._certified = other._earlier_gram = None
        is_alike = design.scaled.exponent == self.scaled.exponent
        other._past = {
            dual: past.reweighted(weights, n, may_keep=is_alike and not dual)
            for dual, past in other._past.items()
        }
        return other

    def changed(self, design: Design, options: Options, *, is_same_data: bool) -> Self:
        """Return a solver for another A or L, with the preconditioners worth keeping.

        `is_same_data` says that A and the weights are unchanged.
        """
        other = type(self)(design, options)
        old, other._penalties = self.design, is_same_data * (self._penalties + 1)
        other.coming = max(self.coming, other._penalties)
        for dual, past in list(self._past.items()):
            built, matrix = past.built, design.scaled.matrix
            is_given = built.is_users
            if is_given or (dual and design.shape != old.shape):
                continue
            factor = 2.0 ** (design.scaled.exponent - old.scaled.exponent)
            scales = factor if dual else old.variables_in(design)
            if not np.all(abs(np.log2(scales)) < _MAX_RESCALING):
                continue
            is_current = is_same_data and not dual and past.preconditioner is built
            kept = built.follow(NewL(1 / scales)) if is_current else None
            if kept and (gram := self._measured_gram()):
                other._earlier_gram = gram.rescaled(scales)
            if not kept and _is_worth_keeping(built, matrix):
                nu = float(old.nus_to_user(built.penalty.nus).min(initial=np.inf))
                operator = self.published(built, nu, dual)
                kept = Inherited.of(built, scales, operator, is_same_data=is_current)
            if kept:
                other._past[dual] = past.handed_on(kept, design.weights)
        return other

    def _certified_factor(
        self, request: Request, is_warm: bool
    ) -> CertifiedFactor | None:
        """Return the certified exact factor, if it exists or would be built anyway.

        `is_warm` says that the solve has a starting point.
        """
        problem, penalty, _, options = request
        if problem.box is not None or problem.dtype != np.float64 or len(penalty) > 1:
            return None
        if not (options.maxiter and options.rtol) or options.constants is not None:
            return None
        dual = self._forms(problem, penalty, options)[0].is_dual
        past, scaled = self._past.get(dual), self.scaled.T if dual else self.scaled
        factor = past.preconditioner if past else None
        if not (factor and factor.serves(penalty)):
            # A start may be the answer, and then no factor is needed.
            factor = None if is_warm else self._built_at_once(request, dual)
        if factor and not ((known := self._certified) and known.factor is factor):
            gram = self._measured_gram()
            allowed = GRAM_ERROR_SHARE * options.rtol
            gram = gram if gram and gram.error_beside(penalty) < allowed else None
            with np.errstate(all="ignore"):
                self._certified = known = CertifiedFactor.of(scaled, factor, dual, gram)
        return known if factor else None

    def _measured_gram(self) -> MeasuredGram | None:
        return self._certified.gram if self._certified else self._earlier_gram

    def _built_at_once(self, request: Request, dual: bool) -> Preconditioner | None:
        """Build a preconditioner ahead of the loop, or return None to leave it there.

        It is built now for a small problem, and for a dense one with many targets or a
        measured Gram matrix.
        """
        _, penalty, demand, options = request
        past, scaled = self._past.get(dual), self.scaled.T if dual else self.scaled
        if not past and options.leaves_choice and batching.is_small(scaled.matrix):
            # Asking a `Chooser` for prices would take longer than this factor does.
            with np.errstate(all="ignore"):
                factor = Exact.of_root(scaled, penalty)
            log_move(factor, "the problem is small")
            self._past[dual] = Experience(factor, self.design.weights, factor)
            return factor
        columns = demand.columns * self.coming + (past.columns if past else 0)
        is_shared = columns >= MIN_SHARING_TARGETS or self._measured_gram()
        if scaled.matrix.is_dense and is_shared:
            return self.preconditioner(request)[0]
        return None

    def preconditioner(
        self, request: Request, *, is_final: bool = False
    ) -> tuple[Preconditioner, bool]:
        """Return the preconditioner that a solve would start from, and if it is dual.

        With `is_final` no solve will upgrade it, so trial steps choose it instead.
        """
        problem, penalty, _, options = request
        dual = self._forms(problem, penalty, options)[0].is_dual
        past = self._past.get(dual)
        if not (past and past.preconditioner and past.preconditioner.serves(penalty)):
            with np.errstate(all="ignore"):
                planner = self._planner(request, dual)
                if is_final and isinstance(planner, CostPlanner):
                    planner.upgrade_by_trial()
            self._remember(dual, planner, 0)
            return planner.preconditioner, dual
        return past.preconditioner, dual

    def published(self, preconditioner: Preconditioner, nu: float, dual: bool) -> Any:
        """Return a preconditioner as a public operator. The last one is cached."""
        last, last_nu, operator = self._published
        if last is not preconditioner or last_nu != nu:
            hessian = self.hessian(preconditioner.penalty, dual)
            # The solve may have outgrown the size that its sketch started from.
            settings = replace(self.options.settings, first_size=None)
            operator = publish(preconditioner, hessian, nu, settings=settings)
            self._published = preconditioner, nu, operator
        return operator

    def hessian(self, penalty: Penalty, dual: bool) -> Hessian:
        """Return the Hessian of the primal problem, or of the dual."""
        if dual:
            return GramHessian.of(self.scaled.T, penalty, is_dual=True)
        return GramHessian.of(self.scaled, penalty, self.design.regulariser)

    def _forms(
        self, problem: Problem, penalty: Penalty, options: Options
    ) -> list[type[System]]:
        """Return the systems to try, one after the other."""
        if not options.dual or problem.linear_terms is not None:
            return [Primal]
        if not options.may_change_form:
            return [Dual]
        if not (options.settings.must_sketch or batching.suits_dual(problem, penalty)):
            return [Primal]
        may_finish = batching.primal_may_finish(problem, penalty, options.rtol)
        return [Dual, Primal] if may_finish else [Dual]

    def _planner(self, request: Request, dual: bool) -> Planner:
        """Return the planner of a solve, which starts from what earlier ones built."""
        _, penalty, demand, options = request
        checked = self.design.checked.T if dual else self.design.checked
        past = self._past.get(dual)
        first, settings = past.preconditioner if past else None, options.settings
        # Solves with this very preconditioner have come before, so more will follow.
        is_lasting = past and first and (past.is_handed_on or first.serves(penalty))
        earlier = past if is_lasting else None
        if self.coming > 1 or (earlier and earlier.spent):
            settings = replace(settings, is_for_one_solve=False)
        uses_copy = earlier is None or earlier.uses_copy
        source = checked.copy if uses_copy else None
        work = Workspace(self.hessian(penalty, dual), settings, source, options.maxiter)
        steps_first = demand.may_certify_later and not work.hessian.matrix.has_entries
        work.defers_probes = steps_first
        if past and not (first and first.serves(penalty)):
            change = NewNu(work.penalty, work) if first else NewMatrix(work)
            first = (first or past.built).follow(change)
        if earlier and earlier.is_handed_on:
            earlier = earlier.taken_over(first) if first else None
        if first is None:  # the promised solves are planned as if all came at once
            demand = demand.times(self.coming)
        # The user's M or sketch fits one form only. At ν = 0, the paper's methods
        # cannot certify with it.
        may_use = dual == options.dual and (penalty.nu > 0 or options.constants is None)
        if first is None and past and options.constants is not None:
            first = redrawn(past.built, work)
        if first is None and may_use:
            first = self._users_own(work)
        if options.constants is not None:
            return DoublingPlanner(
                work,
                first,
                constants=options.constants,
                has_momentum=options.has_momentum,
            )
        if first is None and settings.first_size:
            first = Sketch.at_least(work, settings.first_size)
        if first is not None and options.asks_for_sketch and not options.rtol:
            # With rtol=0 nothing is certified, so the sketch is used as it is.
            return FixedPlanner(first, Arithmetic.exact(work.hessian.matrix))
        demand = demand._replace(
            gap=demand.gap or batching.gap(options.rtol),
            maxiter=options.maxiter,
            plain_steps=checked.plain_steps(penalty.nu),
            spikes=checked.spikes,
        )
        known = earlier or (None if past and past.preconditioner else past)
        kind = OperatorPlanner if steps_first else CostPlanner
        planner = kind(work, demand, known).begin(first)
        if earlier:
            self._past[dual] = planner.reconsider(earlier)
        return planner

    def _users_own(self, work: Workspace) -> Preconditioner | None:
        if self.options.M is not None:
            return users_operator(self.options.M, work.hessian, work.settings.budget)
        if self.options.users_sketch is not None:
            return users_sketch(self.options.users_sketch, work)
        return None

    def _remember(self, dual: bool, planner: Planner, steps: int) -> None:
        """Record a planner's last preconditioner, after a solve of `steps` steps."""
        if planner.is_standing_in:
            return
        past, last = self._past.get(dual), planner.preconditioner
        past = past or Experience(last, self.design.weights, last)
        if past.preconditioner is not last:
            past = past.moved_to(last, self.design.weights)
        self._past[dual] = planner.experience(past, steps)
