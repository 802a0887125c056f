"""`Preconditioner`, the base class of every kind, and its Newton decrement.

A kind is one subclass, and one line in `registry.KINDS`. Its class methods say whether
the kind suits a Hessian, estimate its cost and build it. An instance holds a
`Factorization`, which applies H_S⁻¹, and a `Distortion`, which bounds how much larger
than H the approximation H_S may be.

A preconditioner *certifies* if that bound is finite. The sketched Newton decrement
½gᵀH_S⁻¹g of a gradient g then bounds the error. See `Preconditioner.error_bound`.

The file begins with the four changes of H that a preconditioner can `follow`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._backend.matrices.normalised import Normalised
from .._backend.vectors import row_dots, row_norms
from .._guarantees import FACTOR_SLACK, NORM_MARGIN, Distortion
from .._hessian import Hessian
from .._plan.costs import CostModel, Need, Plan
from .._plan.workspace import Workspace
from .._problem.penalty import Penalty
from .._types import Array, Product
from .factorizations import Factorization, amplification

#: What a kind lacks if it is built from the rows of F and the Hessian has no F.
NEEDS_ROOT = "the rows of A. Pass a RidgeHessian"


class NewNu(NamedTuple):
    """A change of ν alone, to the distinct values in `penalty`. G and L are kept."""

    penalty: Penalty
    #: The workspace of the new H, or None if no product with H may be taken.
    work: Workspace | None = None


class NewWeights(NamedTuple):
    """A change of the row weights. No weight has fallen by a factor above `fall`."""

    fall: float


class NewL(NamedTuple):
    """A change of L, which multiplies the columns of F by `scales`.

    The new preconditioner need not be factored, since a `NewNu` always follows.
    """

    scales: Array | float


class NewMatrix(NamedTuple):
    """A change to another Hessian of the same shape, which calls for a rebuild."""

    work: Workspace
    #: A preconditioner that already certifies for the new H, so that no probe is
    #: needed.
    certifier: "Preconditioner | None" = None


Change = NewNu | NewWeights | NewL | NewMatrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Preconditioner:
    """An approximation H_S of a Hessian H, factored for some values of ν.

    A new kind sets `name`, and overrides `plans`, `build`, `state` and `restored`.
    """

    #: Names the kind in results and pickles, and as a `method` of `preconditioner`.
    name: ClassVar[str]
    #: Whether the kind is the diagonal, which costs nothing to build.
    is_plain: ClassVar[bool] = False
    #: Whether the preconditioner was built for an earlier A or L.
    is_inherited: ClassVar[bool] = False
    #: Whether a rebuild for a new matrix costs less than trying the old preconditioner.
    is_cheap_to_rebuild: ClassVar[bool] = False
    #: Whether the kind is built from G itself and not from F. A `RidgeHessian` is then
    #: treated like any other operator.
    needs_given_hessian: ClassVar[bool] = False
    #: Whether the kind can do worse than the diagonal on the user's own H, so that
    #: trial steps must compare the two.
    must_race: ClassVar[bool] = False

    #: The distinct ν for which H_S is factored.
    penalty: Penalty
    factorization: Factorization
    distortion: Distortion = field(default_factory=Distortion)
    #: Another preconditioner that gives the error bounds, if this one cannot.
    certifier: "Preconditioner | None" = None
    #: The rows of its sketch, or the rank of its Nyström approximation.
    sketch_size: int = 0
    #: Whether H_S is a dense factorization of H itself.
    is_exact: bool = False
    #: Whether H_S comes from the user's own M or sketch.
    is_users: bool = False
    #: The public operator to hand back to the user, if one exists already.
    operator: Any = None

    # Choosing and building

    @classmethod
    def method(cls) -> str:
        """Return the `method` of `preconditioner` that builds this kind."""
        return cls.name

    @classmethod
    def family(cls) -> type["Preconditioner"]:
        """Return a key shared by kinds of which only the cheapest should be offered."""
        return cls

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        """Return what the kind needs and this Hessian lacks, or None if it suits.

        The words complete the sentence "method=... needs".
        """
        return None

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        """Return a `Plan` for each way of building the kind that helps and fits."""
        return []

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        """Examine H to replace a plan's guessed cost by a real estimate.

        The result goes into the workspace's `findings`, where `plans` reads it.
        """
        raise NotImplementedError

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> "Preconditioner | None":
        """Carry out a plan, or return None if that fails.

        With no plan the user has named the kind, and a failure raises an error.
        """
        raise NotImplementedError

    @classmethod
    def by_name(cls, work: Workspace) -> "Preconditioner":
        """Build the kind for a user who has named it, or raise an error."""
        found = cls.build(Need(CostModel(work), must_certify=False))
        assert found is not None
        return found

    def cost_to_apply(self, costs: CostModel) -> float:
        """Return the cost that applying H_S⁻¹ adds to each step."""
        return 0.0

    @property
    def least_gain(self) -> float:
        """The fall in log(error) that a step should at least bring, or 0 if unknown."""
        return 0.0

    def may_beat_diagonal(
        self, hessian: Hessian, *, own_largest: float, plain_largest: float
    ) -> bool:
        """Say whether this could take fewer steps than the diagonal preconditioner.

        `own_largest` and `plain_largest` are the largest eigenvalues of the
        preconditioned H, with this preconditioner and with the diagonal.
        """
        return True

    # Following a change

    def follow(self, change: Change) -> "Preconditioner | None":
        """Return a preconditioner for the changed H, or None if one must be planned.

        The `distortion` of the result holds for the changed H.
        """
        match change:
            case NewWeights(fall):  # H has fallen by no more than the weights
                stretch = fall * self.distortion.stretch
                distortion = replace(self.distortion, stretch=stretch)
                return replace(self, distortion=distortion, is_exact=False)
            case NewNu(penalty) if self.serves(penalty):
                return self
            case NewNu(work=Workspace() as work):
                return self.follow(NewMatrix(work))
        return None

    def rebuilt(self, work: Workspace) -> "Preconditioner":
        """Build this kind for the user's new H, as `HessianInverse.with_matrix` does.

        Override this to keep what still serves, such as an ordering. The kind has no
        `objection` to the new H, which has the old shape, but may differ in pattern,
        scale and type: a complex H has twice the `size` of a real one. This instance
        may have been `restored`, and must not change. Unlike the result of `follow`,
        the new one need not certify, and a failure raises an error.
        """
        return self.by_name(work)

    def serves(self, penalty: Penalty) -> bool:
        """Say whether H_S is factored for exactly these distinct ν."""
        is_alike = (penalty.L is None) == (self.penalty.L is None)
        return is_alike and np.array_equal(penalty.nus, self.penalty.nus)

    # Handing it to the user

    def state(self, hessian: Hessian) -> dict[str, Any]:
        """Return H_S as plain values and arrays, with no reference to A."""
        raise NotImplementedError

    @classmethod
    def restored(cls, state: dict[str, Any], penalty: Penalty) -> "Preconditioner":
        """Return the preconditioner that a `state` describes, factored in float64."""
        raise NotImplementedError

    @classmethod
    def state_at(cls, state: dict[str, Any], nu: float) -> dict[str, Any]:
        """Return a `state` adapted to another ν. Most states do not depend on ν."""
        return state

    def is_as_restored(self, hessian: Hessian) -> bool:
        """Say whether `restored` would give this same factorization, at the same ν."""
        return False

    def definite(self, dtype: Any) -> Factorization:
        """Return a factorization that is positive definite even if H is singular."""
        return self.factorization

    def exact_factorization(self) -> Factorization | None:
        """Return a factorization of H itself, with no shift and no filled null space.

        Return None if the kind is approximate, or H is singular to within rounding.
        """
        return None

    def in_double(self) -> "Preconditioner":
        """Return the preconditioner factored in float64."""
        return self

    # Properties

    @property
    def label(self) -> str:
        """The name that a result's `preconditioner_kind` shows."""
        return "user" if self.is_users else self.name

    @property
    def is_foreign(self) -> bool:
        """Whether the preconditioner came from the user, or was built for another H."""
        return self.is_users or self.is_inherited

    @property
    def is_complete(self) -> bool:
        """Whether H_S is H itself, but for rounding or a tiny shift."""
        return self.is_exact

    @property
    def drawn_rows(self) -> int:
        """The size of our own sketch, which an upgrade must exceed. 0 if foreign."""
        return 0 if self.is_foreign else self.sketch_size

    @property
    def rank(self) -> int | None:
        """The numerical rank of F, or None if the factorization does not show it."""
        return None

    @property
    def is_singular(self) -> bool:
        """Whether H has a null space. No step removes the part of x that lies there."""
        return self.factorization.nullity > 0 or self.distortion.hides_null_space

    @property
    def dtype(self) -> np.dtype[Any]:
        """The floating-point type in which H_S⁻¹ is applied."""
        return np.dtype(np.float64)

    # Solving, and bounding errors

    def solve(self, G: Array, penalty: Penalty) -> Array:
        """Return H_S⁻¹g in float64 for each row g. `penalty` has the ν of each row."""
        factorization = self.factorization.at(penalty)
        if self.dtype == np.float64:
            return np.ascontiguousarray(factorization.solve(G))
        # A float32 factor would round a tiny gradient to zero.
        scales = np.ldexp(1.0, np.frexp(np.abs(G).max(axis=1, keepdims=True))[1])
        return np.multiply(factorization.solve(G / scales), scales, order="C")

    def gram_of(self, scaled: Normalised) -> Product | None:
        """Return a product with FᵀF that is cheaper than two with F, or None."""
        return None

    def without_null_part(self, X: Array) -> Array:
        """Remove from each row its part in the null space, as far as that is known."""
        return self.factorization.without_null_part(X)

    def visible_part(self, G: Array) -> Array:
        """Remove most of the null-space part from each row, if a solve magnifies it.

        The rows are samples of rounding errors, whose effect on x is being estimated.
        """
        return self.factorization.visible_part(G)

    @cached_property
    def certifies(self) -> bool:
        """Whether the Newton decrement ½gᵀH_S⁻¹g gives a bound on the error."""
        stretch = self.distortion.at(self.penalty.floor)
        return bool(np.isfinite(stretch * self.factorization.slack))

    @cached_property
    def amplifications(self) -> dict[Any, Array]:
        """A cache, for each form of system, of how much H⁻¹ magnifies rounding."""
        return {}

    @property
    def least_singular_value(self) -> float:
        """At ν = 0, a lower bound on the singular values of F that are not zero."""
        return 0.0

    def _least_singular_value(self, d: int) -> float:
        """Estimate `least_singular_value` from a few solves, for an H of order d."""
        if self.penalty.floor > 0 or not self.certifies:
            return 0.0
        gamma = self.distortion.stretch * self.factorization.slack
        inverse = amplification(self.factorization, np.ones(d))
        return 1 / (NORM_MARGIN * gamma**0.5 * inverse + 1e-300)

    def newton_decrements(self, G: Array, penalty: Penalty) -> Array:
        """Return the sketched Newton decrement r = ½gᵀH_S⁻¹g for each row g.

        This is the paper's r_t. For the gradient g at x, it approximates the error
        f(x) - f(x*) = ½gᵀH⁻¹g as closely as H_S approximates H.
        """
        return 0.5 * row_dots(G, self.solve(G, penalty))

    def error_bound(
        self, G: Array, penalty: Penalty, decrements: Array | None = None
    ) -> Array:
        """Bound the error ‖x - x*‖_H = √(gᵀH⁻¹g) for each gradient g, a row of G.

        If the preconditioner certifies, then H_S ≤ γH for a known γ. The error is then
        at most √(2γr), where r is the Newton decrement. The error is also at most
        ‖g‖/ν, and the lower bound is returned. A caller that already has the
        `decrements` passes them, which saves a solve.
        """
        if self.certifier is not None:
            return self.certifier.error_bound(G, penalty)
        if not self.certifies:
            return _by_floor(G, penalty)
        gamma = self.distortion.at(penalty.floors) * self.factorization.slack
        return self._bound_for(gamma, G, penalty, decrements)

    def error_estimate(
        self, G: Array, penalty: Penalty, decrements: Array | None = None
    ) -> Array:
        """Return what `error_bound` would be if H_S were H."""
        return self._bound_for(FACTOR_SLACK, G, penalty, decrements)

    def _bound_for(
        self, gamma: Array | float, G: Array, penalty: Penalty, decrements: Array | None
    ) -> Array:
        """Return the lower of √(2γr) and ‖g‖/ν, for the Newton decrement r."""
        if decrements is None:
            decrements = self.newton_decrements(G, penalty)
        return np.fmin(_by_floor(G, penalty), np.sqrt(2 * gamma * np.abs(decrements)))


def _by_floor(G: Array, penalty: Penalty) -> Array:
    """Return the error bound ‖g‖/ν, which needs no preconditioner."""
    return row_norms(G) / penalty.floors if penalty.floor else np.full(len(G), np.inf)
