"""`SparseFactor`, the base class of the kinds that hold a sparse triangular factor.

It prices, builds and stores the factor. Where ν is too small to certify by, it also
runs a probe, which measures how well the factor approximates H.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from ..._backend.matrices.base import Costs
from ..._backend.matrices.normalised import Normalised
from ..._backend.matrices.products import fixed_probes
from ..._backend.memory import GIB
from ..._backend.vectors import row_norms
from ..._guarantees import (
    EPS,
    FLOOR_SHARE,
    PROBE_SHARE,
    SHIFT_RANGE,
    SHIFTS,
    Distortion,
)
from ..._hessian import Hessian
from ..._plan import tuning
from ..._plan.costs import CostModel, Need, Plan
from ..._plan.memory import Budget
from ..._plan.workspace import Workspace
from ..._problem.penalty import Penalty
from ..._types import Array, Product
from .. import probe
from ..base import Change, NewMatrix, Preconditioner
from ..factorizations import Factorization, Separate
from ..sparse_cholesky.supernodal import Pattern, Supernodal
from .gram import SparseGram
from .hessian import SparseHessian, restored_triangle
from .null_space import Factor, Shift, Shifted, Triangle

# Tuned for speed. See `_plan.tuning`.
#: Python's share of a survey, and of a factorization.
SPARSE_OVERHEAD = 1.5e8
#: The cost of forming H and searching its graph: for each entry of A, and for each pair
#: of entries in a row.
SURVEY_ENTRY, SURVEY_PAIR = 900.0, 150.0
#: An H that is given need not be formed, and its survey costs this share of that.
GIVEN_SURVEY_SHARE = 0.35
#: That survey often pays, so its plans have this `promise`. Before the survey, a solve
#: with the factor is guessed to take this many steps.
SPARSE_PROMISE, GUESSED_STEPS = 20.0, 20
#: The survey ends if H has this many times the entries of A and L.
MAX_GRAM_GROWTH = 5.0
#: The steps that lower the error by a factor of e, with a factor made for a nearby ν.
SHARED_STEPS = 1.0
#: The solves with a factor that finding a null space, and keeping clear of it, take.
NULL_SPACE_SOLVES = 30.0
#: An old ordering is kept for an H that has at least this share of the old entries.
LEAST_KEPT_ENTRIES = 0.5


# One factor serves the values of ν up to this many times its own.
_BAND = 3.0
# A probe that takes more steps shows a poor factor.
_MAX_PROBE_STEPS = 300
# A shift Δ is small enough if (H + Δ)⁻¹Δ shrinks vectors in the range of H to at most
# this share. That rate is measured in at most this many rounds.
_MAX_RATE, _SHIFT_ROUNDS = 0.2, 5
# A solve that recovers a vector to this relative error has missed none of its parts.
_RELEASE_ERROR = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseFactor(Preconditioner):
    """A sparse triangular factor of H, or of an approximation to it.

    The first survey of any such kind forms H, for all of them. A subclass says in
    `priced` what it would cost on that H, and in `prepared` how it is to be factored.
    In `prepared_again` it can pass its symbolic work on to a new H.
    """

    #: Whether the steps that `price` is told can be relied on with no trial.
    has_sure_rate: ClassVar[bool] = True

    hessian: SparseHessian
    #: The factor of the sparse part, at the least ν.
    triangle: Factor
    seed: int
    #: The F that `hessian` was formed from.
    source: Normalised | None = None
    #: Whether a tiny diagonal was added to H. A solver uses it to find the null space.
    is_shifted: bool = False

    @classmethod
    def family(cls) -> type[Preconditioner]:
        return SparseFactor

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        if hessian.has_sparse_entries:
            return None
        return "a sparse array. Use method='auto'"

    @classmethod
    def priced(cls, need: Need, hessian: SparseHessian) -> list[Plan | None]:
        """Return the plans for an H that has been formed. None stands for no plan."""
        raise NotImplementedError

    @classmethod
    def prepared(cls, work: Workspace, hessian: SparseHessian) -> SparseHessian | None:
        """Return H with this kind's `approximation`, or None if it has none."""
        return hessian

    def prepared_again(
        self, work: Workspace, hessian: SparseHessian
    ) -> SparseHessian | None:
        """Do `prepared` for a new H, and keep the symbolic work that still serves.

        The new H may have another pattern, or twice or half the unknowns if only one of
        the two is complex. An override must check that what it keeps still fits. By
        default, only the analysis of an exact factor is kept.
        """
        factor = self.triangle
        if isinstance(factor, Supernodal) and _still_serves(
            factor.pattern, self.hessian.pattern, hessian.pattern
        ):
            data = hessian.data
            if data.is_borrowed:  # M must copy it anyway; see `is_as_restored`
                data = replace(data, light=data.light.copy(), is_borrowed=False)
            hessian = replace(hessian, data=data, analysis=[factor.pattern])
        return self.prepared(work, hessian)

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, current = need.work, need.current
        is_useless = isinstance(current, cls) or (current and current.is_complete)
        if is_useless or work.settings.cap is not None:
            return []
        if (hessian := work.findings.get(SparseFactor)) is not None:
            return (
                [plan for plan in cls.priced(need, hessian) if plan] if hessian else []
            )
        survey = SPARSE_OVERHEAD + sum(
            SURVEY_ENTRY * part.entries + SURVEY_PAIR * part.pairs
            for part in _stored_parts(work.hessian)
        )
        if not work.hessian.root:
            survey *= GIVEN_SURVEY_SHARE
        total = 2 * survey + GUESSED_STEPS * need.costs.step
        return [Plan(total, survey, survey, promise=SPARSE_PROMISE)]

    @classmethod
    def price(
        cls, need: Need, building: float, size: float, rate: float
    ) -> Plan | None:
        """Return the plan for a factor of `size` entries, or None if it would not fit.

        `building` is the kind's own set-up cost. With the factor, `rate` steps lower
        the error by a factor of e.
        """
        work, costs = need.work, need.costs
        count = len(set(bands(work.penalty.nus)))
        if count * size > work.sparse_limit:
            return None
        setup = SPARSE_OVERHEAD + building + tuning.FACTOR_ENTRY * size
        if need.must_certify and needs_probe(work.hessian, work.penalty):
            solve = tuning.SPARSE_SOLVE_ENTRY * size
            setup += rate * tuning.PROBE_GAP * (costs.single_step + solve)
            setup += NULL_SPACE_SOLVES * solve
        rate = max(rate, SHARED_STEPS * (count < len(work.penalty)))
        steps = rate * need.gap * (costs.step + costs.sparse_solve(size))
        setup *= count
        return Plan(
            setup + steps, setup, is_sure=cls.has_sure_rate, promise=SPARSE_PROMISE
        )

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        work = need.work
        entries = sum(part.entries for part in _stored_parts(work.hessian))
        limit = MAX_GRAM_GROWTH * entries
        if work.allows_exact:  # a fuller H is better factored as a dense one
            limit = min(limit, work.hessian.size**2 / 4)
        limit = min(limit + tuning.SMALL_ENTRIES, work.sparse_limit)
        work.findings[SparseFactor] = SparseHessian.of(work.hessian, limit) or False

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self | None:
        work = need.work
        if plan is not None:
            hessian = cls.prepared(work, work.findings[SparseFactor])
            return cls.of(work, hessian, probing=need.must_certify) if hessian else None
        return cls._for_user(work, cls.prepared(work, _formed(work)))

    def rebuilt(self, work: Workspace) -> Preconditioner:
        return self._for_user(work, self.prepared_again(work, _formed(work)))

    @classmethod
    def _for_user(cls, work: Workspace, hessian: SparseHessian | None) -> Self:
        """Factor the result of `prepared`, or raise an error that says why not."""
        if hessian is None:
            raise cls.unsuited(work.hessian)
        return cls.surely(work, replace(hessian, exactly=True))

    @classmethod
    def unsuited(cls, hessian: Hessian) -> ValueError:
        """Return the error for an H that `prepared` has refused."""
        return ValueError(
            f"method={cls.name!r} does not suit this H. Use method='auto'."
        )

    @classmethod
    def surely(cls, work: Workspace, hessian: SparseHessian) -> Self:
        """Factor H for the user, or raise a `MemoryError` if that does not fit."""
        if (found := cls.of(work, hessian, probing=False)) is None:
            raise _too_large(work, f"The factor for method={cls.name!r}", "'auto'")
        return found

    @classmethod
    def takes_shift(cls, work: Workspace, *, probing: bool) -> bool:
        """Say whether to factor H plus a tiny diagonal, rather than ground it."""
        return probing or work.penalty.floor > 0

    @classmethod
    def of(
        cls, work: Workspace, hessian: SparseHessian, *, probing: bool
    ) -> Self | None:
        """Factor H for each ν of the workspace. With `probing`, the result certifies.

        Return None if the factors do not fit, or if the probe fails.
        """
        penalty, limit, scaled = work.penalty, work.sparse_limit, work.hessian.root
        seed, served = int(work.rng.integers(1 << 63)), bands(penalty.nus)
        made = partial(cls, penalty=penalty, seed=seed, source=scaled)
        if len(penalty) == 1 and not cls.takes_shift(work, probing=probing):
            if (factor := hessian.unshifted(penalty.nu, limit, seed)) is None:
                return None
            whole = hessian.completed(factor, penalty.nu)
            return made(hessian=hessian, triangle=factor, factorization=whole)
        nus, each, stretch, first = np.unique(served), {}, 0.0, None
        for nu in nus:
            one, distortion = replace(penalty, nus=np.array([nu])), None
            for level in SHIFTS:
                found = hessian.eliminated(nu, limit / len(nus), seed, level)
                if found is None:
                    return None
                (factor, shift), distortion = found, Distortion()
                each[nu] = hessian.completed(factor, nu)
                if not (probing and needs_probe(work.hessian, one)):
                    break
                assert scaled is not None
                distortion, rate = _probed(
                    hessian, each[nu], shift, scaled, one, work.rng
                )
                if rate < _MAX_RATE:
                    break
                # A product with H itself loses eigenvalues that need a finer shift.
                hessian = replace(hessian, is_exact=False)
            if distortion is None or (distortion.hides_null_space and len(penalty) > 1):
                return None
            if distortion.hides_null_space:
                each[nu] = Shifted(each[nu], shift, rate)
            if first is None or np.isfinite(distortion.stretch):
                stretch = max(stretch, distortion.stretch)
            else:  # this ν has only the bound ‖g‖/ν, so all must use that
                stretch = np.inf
            if first is None:
                first, is_shifted = factor, shift.diagonal.max() > one.floor**2
        assert first
        assert distortion
        by_nu = {nu: each[own] for nu, own in zip(penalty.nus, served, strict=True)}
        return made(
            hessian=hessian,
            triangle=first,
            factorization=Separate(by_nu) if len(by_nu) > 1 else each[nus[0]],
            distortion=replace(distortion, stretch=stretch),
            is_shifted=bool(is_shifted),
        )

    def follow(self, change: Change) -> Preconditioner | None:
        if not isinstance(change, NewMatrix):
            return super().follow(change)
        work, hessian = change.work, self.hessian
        has_same_L = bool(hessian.penalty) == bool(work.penalty.L)
        if self.source is work.hessian.root and has_same_L:  # only ν has changed
            return self.of(work, hessian, probing=True)
        formed = SparseHessian.of(work.hessian, work.sparse_limit)
        prepared = self.prepared(work, formed) if formed else None
        return self.of(work, prepared, probing=True) if prepared else None

    def exact_factorization(self) -> Factorization | None:
        hessian, nu = self.hessian, self.penalty.nu
        if not self.is_complete:
            return None
        if _is_factor_of(self.triangle, hessian, nu):
            return self.factorization
        # A planner shifts a stiff H, which is safer for CG.
        exact = replace(hessian, exactly=True)
        factor = _refactored(exact, self.triangle, nu, np.inf, self.seed)
        if factor and _is_factor_of(factor, hessian, nu):
            return hessian.completed(factor, nu)
        return None

    @property
    def entries(self) -> int:
        """The entries of the factor, and of the long rows that are kept beside it."""
        return self.triangle.entries + self.hessian.data.heavy.nnz

    def cost_to_apply(self, costs: CostModel) -> float:
        return costs.sparse_solve(self.entries)

    def gram_of(self, scaled: Normalised) -> Product | None:
        return _gram_product(self.hessian, scaled) if scaled is self.source else None

    def state(self, hessian: Hessian) -> dict[str, Any]:
        sparse, R = self.hessian, hessian.regulariser.R
        if R is not None and sparse.penalty is None:  # a solve at ν = 0 ignores L
            # The diagonal of LᵀL suits every kind.
            sparse = replace(sparse, penalty=SparseGram.of_diagonal(R.typical_squares))
        return {
            "hessian": sparse.state(),
            "factor": self.triangle.state(),
            "seed": self.seed,
            "is_shifted": self.is_shifted and sparse.data.mean is None,
        }

    def is_as_restored(self, hessian: Hessian) -> bool:
        # An exact factor is worth keeping, for the tables that its pattern has cached.
        factor = self.triangle
        is_regular = isinstance(factor, Supernodal) and not len(factor.grounded)
        holds_users_arrays = self.source is not None or self.hessian.data.is_borrowed
        return is_regular and not (self.is_shifted or holds_users_arrays)

    @classmethod
    def restored_hessian(cls, state: dict[str, Any]) -> SparseHessian:
        """Return the H of a `state`, ready to be factored by this kind."""
        return SparseHessian.restored(state["hessian"])

    @classmethod
    def restored_factor(cls, state: dict[str, Any]) -> Factor:
        """Return the factor of a `state`."""
        return restored_triangle(state["factor"])

    @classmethod
    def restored(cls, state: dict[str, Any], penalty: Penalty) -> Self:
        hessian, seed, nu = cls.restored_hessian(state), state["seed"], penalty.nu
        factor = cls.restored_factor(state)
        if state["is_shifted"]:  # only a solver wants that
            factor = _refactored(hessian, factor, nu, np.inf, seed) or factor
        return cls(
            hessian=hessian,
            triangle=factor,
            seed=seed,
            penalty=penalty,
            factorization=hessian.deflated(factor, nu),
        )

    @classmethod
    def state_at(cls, state: dict[str, Any], nu: float) -> dict[str, Any]:
        hessian, old = cls.restored_hessian(state), cls.restored_factor(state)
        limit = Budget().factor_entries()
        if (factor := _refactored(hessian, old, nu, limit, state["seed"])) is None:
            raise MemoryError("At this nu the factor fills in. Build a new one from A.")
        return {**state, "factor": factor.state(), "is_shifted": False}


def _refactored(
    hessian: SparseHessian, old: Factor, nu: float, limit: float, seed: int
) -> Factor | None:
    """Factor H with no shift, in the order of an old factor if that is an exact one."""
    if isinstance(old, Supernodal):
        hessian = replace(hessian, analysis=[old.pattern])
    return hessian.unshifted(nu, limit, seed)


def _is_factor_of(factor: Factor, hessian: SparseHessian, nu: float) -> bool:
    """Say whether an exact factor, once completed, is that of H with nothing added."""
    assert isinstance(factor, Triangle)
    sparse_part, floor = hessian.sparse_part(nu)
    diagonal = sparse_part.diagonal()
    is_lost = floor <= EPS * diagonal.max()
    if is_lost and diagonal.min() <= 0:
        return False
    if len(factor.grounded) and not _is_released(factor, hessian, nu):
        return False
    # A shift raises the whole diagonal, and the first pivot is an entry of that.
    first = (factor.pattern if isinstance(factor, Supernodal) else factor).order[:1]
    column = factor.root_adjoint(np.eye(1, len(diagonal), first[0]))[0]
    pivot = column[factor.coordinates(first)] ** -2
    return bool(pivot <= (1 + 16 * EPS) * (diagonal[first] + floor))


def _is_released(factor: Triangle, hessian: SparseHessian, nu: float) -> bool:
    """Say whether the heavy rows make H regular where its sparse part was grounded.

    If so, a solve recovers a random null vector of that part from its product with H.
    """
    weights = np.zeros((1, hessian.pattern.shape[0]))
    grounded = factor.coordinates(factor.grounded)
    weights[:, grounded] = fixed_probes(len(grounded), 1)
    v = factor.root(weights)
    by_penalty = hessian.penalty.product(v) if hessian.penalty else v
    found = hessian.completed(factor, nu).solve(
        hessian.data.product(v) + nu**2 * by_penalty
    )
    return bool(row_norms(found - v)[0] < _RELEASE_ERROR * row_norms(v)[0])


def _formed(work: Workspace) -> SparseHessian:
    """Form H for the user, or raise a `MemoryError` if it does not fit."""
    if (formed := SparseHessian.of(work.hessian, work.sparse_limit)) is None:
        raise _too_large(work, "H itself", "'low_rank' or 'diagonal'")
    return formed


def _still_serves(analysis: Pattern, old: sp.csr_array, new: sp.csr_array) -> bool:
    """Say whether the `analysis` of an `old` H has a place for each entry of a new one.

    It does not serve a far sparser H, which may have a far smaller factor.
    """
    if new.shape != old.shape or new.nnz < LEAST_KEPT_ENTRIES * old.nnz:
        return False
    if np.array_equal(new.indptr, old.indptr) and np.array_equal(
        new.indices, old.indices
    ):
        return True
    # An entry belongs to the supernode of whichever of its two unknowns goes first.
    steps = analysis.places.repeat(np.diff(new.indptr)), analysis.places[new.indices]
    has_row = sp.csr_array(
        (np.ones(len(analysis.rows), bool), analysis.rows, analysis.starts)
    )
    return bool(has_row[analysis.owners[np.minimum(*steps)], np.maximum(*steps)].all())


def _stored_parts(hessian: Hessian) -> list[Costs]:
    """Return the price lists of the matrices that H is formed from."""
    L = hessian.penalty.L
    return [hessian.costs, L.matrix.costs] if L else [hessian.costs]


def _too_large(work: Workspace, what: str, others: str) -> MemoryError:
    room = work.sparse_limit * tuning.FACTOR_BYTES / GIB
    return MemoryError(
        f"{what} would fill in beyond the {room:.2g} GiB that it may take. "
        f"Use method={others}."
    )


def _gram_product(hessian: SparseHessian, scaled: Normalised) -> Product | None:
    is_cheaper = hessian.data.light.nnz < 2 * scaled.matrix.costs.entries
    return hessian.data.product if hessian.is_exact and is_cheaper else None


def bands(nus: Array) -> Array:
    """For each of some increasing ν, return the nearby ν whose factor it shares."""
    firsts = list(nus[:1])
    for nu in nus[1:]:
        firsts.append(nu if nu > _BAND * firsts[-1] else firsts[-1])
    return np.array(firsts)


def needs_probe(hessian: Hessian, penalty: Penalty) -> bool:
    """Say whether rounding may keep the bound ‖g‖/ν from certifying."""
    return bool(penalty.floor <= FLOOR_SHARE * hessian.diagonal.max() ** 0.5)


def _probed(
    hessian: SparseHessian,
    factorization: Factorization,
    shift: Shift,
    scaled: Normalised,
    penalty: Penalty,
    rng: np.random.Generator,
) -> tuple[Distortion | None, float]:
    """Probe a factor of H + Δ, where Δ is the `shift`.

    Return its distortion, or None if the probe fails, and the `rate` for `Shifted`. The
    rate is 0 if H has no null space.
    """
    t = rng.standard_normal((1, len(shift.diagonal)))
    # A null vector of unit length in the factor's norm is at least 1/√SHIFT_RANGE[1]
    # long in the norm of the diagonal.
    null_level = scaled.rank_rule.tolerance / SHIFT_RANGE[1] ** 0.5
    gram, drawn = _gram_product(hessian, scaled), t.copy()
    descent = probe.by_descent(scaled, penalty, factorization, t, null_level, gram)
    if (found := probe.finish(probe.race([descent], _MAX_PROBE_STEPS))) is None:
        return None, 1.0
    if not found[1].hides_null_space:
        return found[1], 0.0
    # `Shifted` treats as null each direction in which Δ dominates H + Δ. Check that
    # this covers all of the null space, and measure how much of the range it takes.
    parts = np.vstack([t, drawn - t])
    for rounds in range(1, _SHIFT_ROUNDS + 1):
        held = factorization.root_adjoint(shift.apply(factorization.root(parts)))
        parts = np.vstack([parts[0] - held[0], held[1]])
        unheld, in_range = row_norms(parts)
        if unheld < PROBE_SHARE / 32 and (rounds == _SHIFT_ROUNDS or in_range < 1e-4):
            return found[1], float(3 * in_range) ** (1 / rounds)
    return None, 1.0
