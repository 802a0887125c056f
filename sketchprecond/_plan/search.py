"""Choosing a preconditioner by trial steps.

This serves preconditioners that go to the user, where there is no solve to watch.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend.matrices.products import fixed_probes, gradient_at
from .._backend.vectors import row_dots
from .._hessian import GivenHessian, Hessian
from .._preconditioners import registry
from .._preconditioners.base import Preconditioner
from .._preconditioners.dense import DenseKind
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.exact import Exact
from .._preconditioners.nodal.outline import Outline
from .._preconditioners.nystrom import Nystrom
from .._preconditioners.sketch.drawing import SketchPrices
from .._preconditioners.sketch.kind import Sketch
from .._preconditioners.sparse.factor import SparseFactor
from .._preconditioners.sparse_cholesky.kind import SparseCholesky
from . import tuning
from .choice import Allowance, Chooser, Kind
from .costs import CostModel, Need
from .trial import TRIAL_SHARE, KrylovTrial, Trial
from .workspace import Workspace

# Tuned for speed. See `_plan.tuning`.
#: If A has at most this many entries, `SketchedHessianInverse` factors H exactly.
TINY_ENTRIES = 1 << 12
#: On a dense H that is given, the first trial steps. CG speeds up on such an H, so a
#: solve takes about this share of their `likely_steps`.
DENSE_TRIAL_STEPS, DENSE_STEP_SHARE = 4, 0.7
#: On a sparse H, the first trial steps with the diagonal and with a stronger kind, and
#: the factor by which a trial then grows.
FIRST_PLAIN_STEPS, FIRST_STRONG_STEPS, TRIAL_GROWTH = 4, 2, 1.4
#: While the diagonal's trial is not done, a solve is taken to need this many times its
#: steps, or the second number times on a plateau. That bounds what the trial can waste.
STALLED_STEPS, PLATEAU_STEPS = 20.0, 3.0
#: With no plan in sight, that trial ends after this many steps.
MAX_PLAIN_TRIAL = 30
#: A stronger kind is kept at once if the next plan costs this many times its steps.
CLEAR_LEAD = 2.0
#: Otherwise its trial takes this many steps, or this share of the next plan's cost.
LEAST_STRONG_TRIAL, STRONG_TRIAL_SHARE = 8, 0.04
#: The first steps go well even on a plate, where a solve takes thousands. So if the
#: exact factor costs less than this many solves, a trial goes on while its prediction
#: grows by the second number from one round to the next.
EXACT_LEAD, SETTLED_GROWTH = 6.0, 1.15

# A kind with `must_race` wins if the diagonal takes this many times its steps. The
# comparison ends after this many steps, or the last number if H is dense, since the
# exact factor then costs only about a hundred.
_LEAD, _MAX_RACE_STEPS, _MAX_DENSE_RACE_STEPS = 1.5, 60, 5

#: A function that is called with the name of each stage of the set-up.
Report = Callable[[str], object]


def _beats_diagonal(
    hessian: Hessian, found: Preconditioner, trial: Trial, plain: Trial
) -> bool:
    """Say whether a preconditioner takes clearly fewer steps than the diagonal.

    Early rates cannot tell: CG ends abruptly on a few clusters of eigenvalues, which a
    preconditioner may smear out. So both trials go on until one of them is done.
    """
    if not found.may_beat_diagonal(
        hessian,
        own_largest=trial.largest_eigenvalue,
        plain_largest=plain.largest_eigenvalue,
    ):
        return False
    most = _MAX_DENSE_RACE_STEPS if hessian.matrix.is_dense else _MAX_RACE_STEPS
    while True:
        plain.steps_after(_LEAD * trial.steps)
        if plain.is_done and plain.steps <= _LEAD * trial.steps:
            return False
        if trial.is_done or trial.steps >= most:
            return True
        trial.steps_after(trial.steps + 1)


class _Search:
    """The trials of the preconditioners that have been built for one Hessian."""

    def __init__(
        self, work: Workspace, solves: float, must_certify: bool, report: Report
    ) -> None:
        self._work, self._solves = work, solves
        self._must_certify, self._report = must_certify, report
        self.plain: Preconditioner = Diagonal.of(work.hessian)
        self.trials = dict[Preconditioner, Trial]()

    def steps_with(self, tried: Preconditioner) -> float:
        """Predict the steps of a whole solve with a preconditioner."""
        return self._trial_of(tried).steps_after(tuning.STANDALONE_TRIAL_STEPS)

    def _trial_of(self, tried: Preconditioner) -> Trial:
        if tried not in self.trials:
            outline = self._work.findings.get(Outline)
            is_singular = bool(outline and outline.is_floating)
            self.trials[tried] = Trial(
                self._work, tried.factorization, is_singular=is_singular
            )
        return self.trials[tried]

    def upgraded(
        self, current: Preconditioner, kinds: Sequence[Kind]
    ) -> Preconditioner:
        """Upgrade from `current` among `kinds` while that pays, and return the best."""
        work, hessian = self._work, self._work.hessian
        costs, chooser = CostModel(work, self._solves), Chooser(work, kinds)
        is_covariance = hessian.matrix.is_dense and not hessian.root
        best, least = current, math.inf  # `least` is the cost of the solves with `best`
        while not (current.is_complete or (chooser.plan and chooser.plan.is_sure)):
            self._report(f"trying {current.label}")
            trial = self._trial_of(current)
            count = (
                DENSE_TRIAL_STEPS if is_covariance else tuning.STANDALONE_TRIAL_STEPS
            )
            step, stronger = costs.step + current.cost_to_apply(costs), None
            while not stronger:
                steps = trial.steps_after(count)
                if is_covariance and not trial.is_done:
                    steps = DENSE_STEP_SHARE * trial.likely_steps
                # If the residual has barely fallen, the prediction is huge. So cap it.
                going_on = min(steps, tuning.OUTLAY * count) * step
                need = Need(
                    costs,
                    tuning.PROBE_GAP,
                    current,
                    dimension=trial.dimension,
                    steps=going_on / costs.step,
                    must_certify=self._must_certify,
                )
                spent = 2 * TRIAL_SHARE * going_on
                stronger = chooser.stronger(
                    need, Allowance.after(spent, going_on, hessian.matrix)
                )
                is_spent = 2 * count > min(TRIAL_SHARE * self._solves, 0.25) * steps
                is_hopeless = not any(
                    plan.total < steps * step for plan in chooser.offers(need).values()
                )
                if not stronger and (is_spent or is_hopeless):
                    # A short trial flatters the diagonal.
                    margin = 1.5 if best.is_plain else 1.0
                    is_worse = steps * step > margin * least
                    return self._raced(best if is_worse else current)
                count *= 2
            if steps * step < least:
                best, least = current, steps * step
            current = stronger
        return current

    def upgraded_on_sparse(self, kinds: Sequence[Kind]) -> Preconditioner:
        """Do `upgraded` from the diagonal, for a sparse H that is given.

        Several kinds then cost only tens of steps, so the trials must be short.
        """
        chooser, costs = Chooser(self._work, kinds), CostModel(self._work, self._solves)
        best, least = self.plain, math.inf
        current = self._beyond_diagonal(chooser, costs)
        while current and chooser.plan and not chooser.plan.is_sure:
            self._report(f"trying {current.label}")
            need, going_on = self._tried_against_plans(current, chooser, costs)
            if going_on < least:
                best, least = current, going_on
            current = chooser.stronger(need, Allowance(tuning.UPGRADE_MARGIN * least))
        return current or self._raced(best)

    def _beyond_diagonal(
        self, chooser: Chooser, costs: CostModel
    ) -> Preconditioner | None:
        """Step with the diagonal until the trial is done, or until an upgrade pays."""
        self._report(f"trying {self.plain.label}")
        findings, trial = self._work.findings, self._trial_of(self.plain)
        count, last_plateau = FIRST_PLAIN_STEPS, 0
        most = _most_plain_steps(self._work.hessian)
        while True:
            trial.advance(count)
            last_plateau = count if trial.is_on_plateau else last_plateau
            is_ending = count < 2 * last_plateau  # the fall from it takes time too
            steps = (PLATEAU_STEPS if is_ending else STALLED_STEPS) * trial.steps
            steps = min(steps, trial.likely_steps) if trial.is_done else steps
            if outline := findings.get(Outline):
                steps = max(steps, outline.least_plain_steps)
            steps = min(steps, most)
            need = _need(costs, self.plain, steps)
            allowance = Allowance(tuning.UPGRADE_MARGIN * steps * costs.step)
            if stronger := chooser.stronger(need, allowance):
                return stronger
            if findings.get(Outline) is not outline:  # a survey has just made it
                continue
            if trial.is_done or (count > MAX_PLAIN_TRIAL and not chooser.offers(need)):
                return None
            count = math.ceil(TRIAL_GROWTH * count)

    def _tried_against_plans(
        self, current: Preconditioner, chooser: Chooser, costs: CostModel
    ) -> tuple[Need, float]:
        """Step until it is clear whether another plan pays.

        Return what that plan is needed for, and the cost of the solves without it.
        """
        trial, count = self._trial_of(current), FIRST_STRONG_STEPS
        step, before = costs.step + current.cost_to_apply(costs), 0.0
        while True:
            trial.advance(count)
            going_on = trial.likely_steps * step
            need = _need(costs, current, going_on / costs.step)
            offers = chooser.offers(need)
            totals = (offers[k].total for k in offers if k.family() is SparseFactor)
            rival = min(totals, default=math.inf)
            longest = max(LEAST_STRONG_TRIAL, STRONG_TRIAL_SHARE * rival / step)
            exact = min((p.total for p in SparseCholesky.plans(need)), default=math.inf)
            if not before:
                is_exact_near = exact < EXACT_LEAD * going_on
            may_yet_lose = is_exact_near and tuning.UPGRADE_MARGIN * going_on < exact
            if trial.is_done or not (
                (may_yet_lose and going_on > SETTLED_GROWTH * before)
                or (CLEAR_LEAD * going_on >= rival and count < longest)
            ):
                return need, going_on
            count, before = math.ceil(TRIAL_GROWTH * count), going_on

    def _raced(self, best: Preconditioner) -> Preconditioner:
        """Return `best`, unless it must race the diagonal and does not win."""
        hessian, trials = self._work.hessian, self.trials
        if not best.must_race:
            return best
        if hessian.has_penalty:  # no race, but the diagonal's trial may have gone far
            is_comparable = trials[self.plain].steps > 4 * tuning.STANDALONE_TRIAL_STEPS
            is_worse = self.steps_with(best) > _LEAD * self.steps_with(self.plain)
            has_lost = is_comparable and is_worse and not hessian.matrix.has_entries
            return self.plain if has_lost else best
        is_better = _beats_diagonal(
            hessian, best, self._trial_of(best), trials[self.plain]
        )
        return best if is_better else self.plain


def _most_plain_steps(hessian: Hessian) -> float:
    """Bound the steps with the diagonal by Gershgorin's discs, if H is dominant."""
    census = hessian.census if isinstance(hessian, GivenHessian) else None
    if census is None or census.diagonal.min() <= 0:
        return math.inf
    radius = float(np.max(census.absolute_sums / census.diagonal)) - 1
    if radius >= 1:
        return math.inf
    return 0.5 * tuning.PROBE_GAP * math.sqrt((1 + radius) / (1 - radius))


def _need(costs: CostModel, current: Preconditioner, steps: float) -> Need:
    """Return the `Need` of a user whose solves would cost `steps` plain steps."""
    return Need(costs, tuning.PROBE_GAP, current, steps=steps, must_certify=False)


def fastest(
    work: Workspace,
    kinds: Sequence[Kind] | None = None,
    *,
    solves: float = 1,
    must_certify: bool = False,
    report: Report = len,
) -> Preconditioner:
    """Return the preconditioner for which set-up plus `solves` solves is fastest.

    Starting from the diagonal, each preconditioner takes trial steps, and a `Chooser`
    among `kinds` decides from their rate whether to upgrade.
    """
    search = _Search(work, solves, must_certify, report)
    kinds, best = registry.KINDS if kinds is None else kinds, search.plain
    if work.hessian.has_sparse_entries and not work.hessian.root:
        return search.upgraded_on_sparse(kinds)
    # Only a true ν, and not an estimated floor, gives a bound on the error.
    needs_factor = must_certify and work.hessian.may_be_singular
    if Nystrom in kinds and KrylovTrial.suits(work.hessian) and not needs_factor:
        # The dense kinds take a product for each row, as the trial's own basis does.
        # That basis is usually the better buy, so they come last.
        trial = search.trials[best] = KrylovTrial(work)
        best = search.upgraded(best, [k for k in kinds if not issubclass(k, DenseKind)])
        rival = math.inf if best.is_plain else search.steps_with(best)
        report("learning from trial steps")
        if learnt := trial.learn(solves, rival):
            return learnt
        kinds = [kind for kind in kinds if issubclass(kind, DenseKind)]
    return search.upgraded(best, kinds)


def sketch_or_diagonal(work: Workspace) -> Preconditioner:
    """Return a well-sized sketch, unless the diagonal does better or is far cheaper.

    This serves `SketchedHessianInverse`, which promises a small condition number and
    not the least time. So it cannot go by `choose`.
    """
    hessian, costs = work.hessian, CostModel(work)
    n, d = hessian.matrix.shape
    if work.allows_exact and n * d <= TINY_ENTRIES:
        return Exact.within(work)
    diagonal = Diagonal.of(hessian)

    def steps(each: Preconditioner, trial: int) -> float:
        count = trial * tuning.STANDALONE_TRIAL_STEPS
        return Trial(work, each.factorization).steps_after(count)

    may_be_plain = work.penalty.nu > 0  # else only a factor shows H to be invertible
    if may_be_plain and Exact.price(costs).setup > tuning.SMALL_COST / 10:
        m = min(int(tuning.ROWS_PER_DIMENSION * _least_dimension(work)) + 1, n)
        m = max(min(m, work.max_size), 1)
        setup = SketchPrices(costs).plain_plan(m, 0, 0).setup
        if setup > tuning.SMALL_COST / 10 and setup > steps(diagonal, 2) * costs.step:
            return diagonal
    sketch = Sketch.well_sized(work)
    is_capped = not work.allows_exact and sketch.drawn_rows == work.max_size < 2 * d
    if not (may_be_plain and is_capped):
        return sketch
    # Both start well, so it takes a longer trial to tell them apart.
    return sketch if 2 * steps(sketch, 12) < steps(diagonal, 12) else diagonal


def _least_dimension(work: Workspace) -> float:
    """Estimate (tr D⁻¹G)² / tr(D⁻¹G D⁻¹H), for G = AᵀA and the diagonal D of H.

    By the Cauchy-Schwarz inequality it is at most the effective dimension tr(G H⁻¹).
    So one product can show that dimension to be large.
    """
    assert work.hessian.root is not None
    penalty, squares = work.penalty, work.hessian.root.squared_norms
    diagonal = squares + penalty.diagonal()
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    # Not `estimate_trace`: the one pass over A returns ‖Av‖², and does not keep Av.
    V = fixed_probes(len(squares), 1) * scales
    found = gradient_at(work.source, V.astype(work.arithmetic.dtype))
    GV = np.ascontiguousarray(found.gradient, np.float64)
    second = row_dots(GV * scales**2, penalty.add_product(V, GV.copy())).mean()
    trace = found.fitted_squares.mean()
    return float(trace**2 / second / work.hessian.matrix.parts) if second > 0 else 0.0
