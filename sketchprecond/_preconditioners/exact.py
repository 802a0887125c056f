"""The dense factor of H itself, which a sketch with S = I would give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs, qr, solve_triangular

from .._backend.matrices.complex import complex_linear
from .._backend.matrices.normalised import Normalised, RankRule
from .._backend.matrices.products import gram, gram_root
from .._backend.memory import require_memory
from .._guarantees import SINGLE_GRAM_STRETCH, Distortion
from .._hessian import NOT_DEFINITE, GivenHessian, Hessian, KernelHessian
from .._plan import tuning
from .._plan.costs import CostModel, Need, Plan
from .._plan.workspace import DOUBLE, SINGLE, Workspace
from .._problem.penalty import Penalty
from .._types import Array
from .base import Change, NewMatrix, Preconditioner
from .dense import DenseKind
from .dense_forms import Gram, Root, Whitened
from .factorizations import Factorization, Triangular, amplification, cholesky
from .rank import Split, Unresolved
from .rounding import NULL_GAP, SINGULAR_SHIFT, Rounding, error_shares, negative_margin

# Tuned for speed. See `_plan.tuning`.
#: A dense H that is given costs this much for each entry, to copy and to check. Its
#: factor then costs this share of `tuning.CHOLESKY`, since LAPACK is at its best.
GIVEN_ENTRY, GIVEN_CHOLESKY_SHARE = 150.0, 0.5


class _Regularised(Triangular):
    """The factor of a singular H that was shifted, or had its null space filled in."""


class Semidefinite(Gram):
    """The upper triangle of the user's own H, whose diagonal is about even.

    H is factored as it is, unless it is singular to within rounding. The `tolerance`
    of the rank rule is the precision of the entries.
    """

    name = "semidefinite"

    def _factor(self, penalty: Penalty) -> Triangular:
        upper, epsilon = self.array, self.rank_rule.tolerance
        diagonal = upper.diagonal() + penalty.diagonal()[0]
        diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        is_filled = upper != 0
        lengths = is_filled.sum(axis=0) + is_filled.sum(axis=1)
        errors = diagonal * error_shares(lengths, epsilon)
        rounding = Rounding(diagonal, errors, negative_margin(epsilon), 1)
        probes = rounding.probes()
        R = cholesky(upper.copy("F"), penalty)
        if R is not None and _sound_pivots(R, probes) == len(R):
            return Triangular(R)
        H = upper.copy("F")
        penalty.add_to(H)
        return _Regularised(_factor_filled(H, rounding, probes))

    def _factor_all(self, penalty: Penalty) -> None:
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Exact(DenseKind):
    """H itself, factored densely by Cholesky or else by QR.

    Its cost is known without a survey, and one step with it solves the problem.
    """

    name = "exact"
    forms = Gram, Root, Semidefinite

    is_exact: bool = True

    @classmethod
    def method(cls) -> str:
        return "cholesky"

    @staticmethod
    def price(costs: CostModel) -> Plan:
        """Return the cost of the factor, and of the one step that it then takes."""
        hessian = costs.work.hessian
        n, d = hessian.matrix.shape
        if n < d:
            setup = 4.0 * n * n * d + costs.factoring(n)
            if not hessian.matrix.has_entries:  # each row takes a product
                setup += n * hessian.costs.sketch_row
        elif not hessian.root and hessian.matrix.is_dense and len(hessian.penalty) == 1:
            copying = GIVEN_ENTRY * d * d + hessian.costs.gram
            setup = copying + GIVEN_CHOLESKY_SHARE * tuning.CHOLESKY * d**3
        else:
            setup = hessian.costs.gram + costs.factoring(d) - 0.5 * d**3
        setup += costs.source.latency
        return Plan(setup + costs.exact_step + costs.dense_solve(n), setup)

    @staticmethod
    def cheap_limit(costs: CostModel) -> float:
        """Return the cost below which the exact factor is built at once."""
        hessian, step = costs.work.hessian, costs.exact_step
        # Count a step as one fused pass even if it takes two, so that the limit does
        # not depend on how A is stored.
        if hessian.matrix.is_dense and costs.width == 1:
            fused = hessian.costs.latency + tuning.FUSED_PRODUCT * hessian.costs.read
            step = min(step, costs.batches * fused)
        if hessian.matrix.has_entries:
            return tuning.DIRECT_STEPS * step
        return tuning.OPERATOR_DIRECT_STEPS * step

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, current = need.work, need.current
        is_built = current is not None and current.is_exact
        is_rough = (
            is_built and current.dtype.itemsize < work.hessian.matrix.dtype.itemsize
        )
        if not work.allows_exact or (is_built and not is_rough):
            return []
        # The details say whether the new factor replaces one in float32.
        return [cls.price(need.costs)._replace(details=is_rough)]

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> "Exact | None":
        work = need.work
        if plan is None and not work.hessian.matrix.is_dense:
            raise ValueError(
                "method='cholesky' needs the entries of H. Use method='auto'."
            )
        if plan is None:
            _require_room(work)
        if isinstance(work.hessian, KernelHessian):
            return cls.of_kernel(work.hessian)
        may_be_single = work.dtype == SINGLE and not (plan and plan.details)
        in_single = may_be_single and _single_saving(need.costs) > 0
        return cls.within(work, in_single=in_single)

    @classmethod
    def within(cls, work: Workspace, *, in_single: bool = False) -> "Exact":
        """Factor the Hessian of a workspace, in as low a precision as is allowed.

        If the settings and ν allow rounding, that is the type of A, or with `in_single`
        float32. Otherwise it is float64.
        """
        work.scratch.clear()
        hessian = work.hessian
        if isinstance(hessian, GivenHessian):
            form = Semidefinite(hessian.dense_gram(), RankRule(hessian.precision), True)
            return cls.of(form, hessian.penalty)
        assert hessian.root is not None
        is_safe = hessian.allows_gram and abs(hessian.exponent) < 50
        if work.settings.may_round and hessian.matrix.is_dense and is_safe:
            dtype = SINGLE if in_single else hessian.matrix.dtype
            return cls.of_root(hessian.root, hessian.penalty, dtype)
        return cls.of_root(hessian.root, hessian.penalty)

    @classmethod
    def of_root(
        cls, scaled: Normalised, penalty: Penalty, dtype: Any = np.float64
    ) -> "Exact":
        """Factor FᵀF plus a penalty, for the F in `scaled`.

        Try Cholesky in `dtype`, then Cholesky in float64. If neither is accurate
        enough, or F is wide, factor a root of FᵀF instead.
        """
        (n, d), penalty = scaled.matrix.shape, penalty.distinct()
        require_memory(16.0 * min(n, d) * d, f"The exact Hessian of size {d}")
        attempts = dict.fromkeys([np.dtype(dtype), DOUBLE]) if n >= d else ()
        for attempt in attempts:
            upper = gram(scaled.matrix, attempt)
            is_double = upper.dtype == np.float64
            # Weights and entries can each lie outside float32 while products do not.
            if is_double or np.allclose(upper.diagonal(), scaled.squared_norms, 0.1, 0):
                form = Gram(upper, scaled.rank_rule, is_exact=True)
                if factorization := form.factor(penalty):
                    return cls(
                        form=form,
                        penalty=penalty,
                        factorization=factorization,
                        distortion=Distortion(
                            1.0 if is_double else SINGLE_GRAM_STRETCH
                        ),
                    )
        root = Root(gram_root(scaled.matrix), scaled.rank_rule, is_exact=True)
        return cls.of(root, penalty, distortion=Distortion(1.0))

    @classmethod
    def of_kernel(cls, hessian: Hessian) -> "Exact | None":
        """Factor K + ν²I, unless rounding has made it indefinite.

        The factor need not be accurate, since no certificate rests on it.
        """
        form = Gram(hessian.dense_gram(), hessian.rank_rule, is_exact=True)
        penalty = hessian.penalty
        if len(penalty) > 1 and (factorization := form.factor(penalty)):
            return cls(form=form, penalty=penalty, factorization=factorization)
        if (R := cholesky(form.array.copy("F"), penalty)) is None:
            return None
        if len(penalty) > 1:
            return cls.of(form, penalty)
        return cls(form=form, penalty=penalty, factorization=Triangular(R))

    def follow(self, change: Change) -> Preconditioner | None:
        if isinstance(change, NewMatrix):
            return self.within(change.work) if self.is_exact else None
        return super().follow(change)

    def rebuilt(self, work: Workspace) -> Preconditioner:
        _require_room(work)
        return self.within(work)  # as a planner would, even for an operator

    def exact_factorization(self) -> Factorization | None:
        found = self.factorization
        if isinstance(found, Whitened):  # it has shifted LᵀL
            assert isinstance(self.form, Root)
            found = self.form.by_qr(self.penalty)
        inner = found.inner if isinstance(found, Split) else found
        is_singular = found.nullity or isinstance(inner, _Regularised | Unresolved)
        return None if is_singular else found

    def effective_dimension(self) -> float:
        if self.penalty.nu or not isinstance(self.form, Semidefinite):
            return super().effective_dimension()
        # It is the rank of H, which a factor with a filled null space does not show.
        eigenvalues = np.linalg.eigvalsh(self.form.array, UPLO="U")
        noise = self.form.rank_rule.tolerance * self.size**0.5 * eigenvalues[-1]
        return float(np.sum(eigenvalues > noise))

    def state(self, hessian: Hessian) -> dict[str, Any]:
        state, matrix = super().state(hessian), hessian.matrix
        if matrix.is_complex_linear and isinstance(self.form, Root):
            state["array"] = complex_linear(self.form.array)
        return {**state, "rows": matrix.shape[0] // matrix.parts}

    def is_as_restored(self, hessian: Hessian) -> bool:
        is_changed = hessian.matrix.is_complex_linear and isinstance(self.form, Root)
        return super().is_as_restored(hessian) and not is_changed


def _require_room(work: Workspace) -> None:
    if not work.allows_exact:
        raise MemoryError("The dense factor of H would not fit. Use method='auto'.")


def _single_saving(costs: CostModel) -> float:
    """Return what a factor in float32 would save, net of the refinement it needs."""
    work, hessian = costs.work, costs.work.hessian
    matrix, d = hessian.matrix, hessian.size
    is_plain = matrix.is_dense and matrix.is_local and not matrix.is_complex
    may_round = work.settings.is_for_one_solve and len(hessian.penalty) == 1
    if not (hessian.root and is_plain and may_round and matrix.dtype == np.float64):
        return 0.0
    saved = tuning.SINGLE_SAVING * (matrix.costs.gram + tuning.CHOLESKY * d**3)
    return saved - tuning.SINGLE_ROUNDS * (costs.exact_step + costs.dense_solve(d))


def _sound_pivots(R: Array, probes: Array) -> int:
    """Count the pivots before the first one that is within its rounding error."""
    samples = solve_triangular(R, probes, trans="T", check_finite=False)
    with np.errstate(over="ignore"):
        is_sound = np.mean(samples**2, axis=1) < 1
    return len(R) if is_sound.all() else int(is_sound.argmin())


def _factor_filled(upper: Array, rounding: Rounding, probes: Array) -> Array:
    """Return the Cholesky factor of a singular H with its null space filled in.

    The zero eigenvalues are raised to about the least positive one. If the eigenvalues
    fall to rounding level with no gap, all of H is shifted instead. An indefinite H
    raises a `ValueError`.
    """
    d, scales = len(upper), rounding.diagonal**-0.5
    even = np.multiply(upper, scales, order="F")
    even *= scales[:, None]
    share, norm = (rounding.errors / rounding.diagonal).min(), np.linalg.norm(even)
    # Errors in a dense H add up along its large eigenvectors, as in a kernel's.
    allowed = rounding.margin * share * max(norm / d**0.5, 1)
    if cholesky(even.copy("F"), Penalty.of(allowed**0.5)) is None:
        raise ValueError(NOT_DEFINITE)
    pstrf = get_lapack_funcs("pstrf", (even,))
    R, order, rank, _ = pstrf(even, tol=share)
    order, probes = order - 1, probes * scales[:, None]
    if rank:
        rank = _sound_pivots(R[:rank, :rank], probes[order[:rank]])
    level = 1.0
    if rank:
        level = amplification(Triangular(R[:rank, :rank]), np.ones(rank)) ** -2
    if level > max(NULL_GAP * share, SINGULAR_SHIFT):
        filled = even + level * _null_projector(np.triu(R[:rank]), order)
        if (R := cholesky(np.triu(filled), Penalty.of(0))) is not None:
            return R / scales
    shift = max(SINGULAR_SHIFT * norm, NULL_GAP * share)
    while (R := cholesky(even.copy("F"), Penalty.of(shift**0.5))) is None:
        shift *= 10
    return R / scales


def _null_projector(R: Array, order: Array) -> Array:
    """Return the projector on the null space of a trapezoidal R.

    Column k of R belongs to unknown ``order[k]``.
    """
    rank, d = R.shape
    if is_wide := 2 * rank < d:
        vectors = R.T
    else:
        head = solve_triangular(R[:, :rank], R[:, rank:], check_finite=False)
        vectors = np.vstack([-head, np.eye(d - rank)])
    Q = qr(vectors[np.argsort(order)], mode="economic", check_finite=False)[0]
    return np.eye(d) - Q @ Q.T if is_wide else Q @ Q.T
