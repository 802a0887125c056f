"""The Hessian H = G + ν²LᵀL, from a ridge problem, a kernel or the user.

Preconditioners are built from a `Hessian`, whatever its source. Each has products and
a diagonal. Some also have dense or sparse entries, or a root F with G = FᵀF.

The subclasses `GramHessian`, `GivenHessian` and `KernelHessian` stand for the three
sources. The file ends with the public operators `RidgeHessian` and `AugmentedMatrix`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ._backend.blas import upper_triangle
from ._backend.hutchinson import estimate_trace
from ._backend.matrices.base import Costs, Matrix
from ._backend.matrices.census import Census
from ._backend.matrices.convert import weighted
from ._backend.matrices.normalised import Normalised, RankRule
from ._backend.matrices.operators import RowOperator, SymmetricOperator, operator_type
from ._backend.matrices.products import Arithmetic, fixed_probes, gradient_at, gram
from ._backend.matrices.views import Scaled
from ._backend.threads import slices
from ._guarantees import (
    EPS,
    GRAM_LIMIT,
    INDEFINITE_SHARE,
    SINGLE_EPS,
    SVD_LIMIT,
    rank_tolerance,
)
from ._persistence import Persistent
from ._problem.design import check_model
from ._problem.penalty import GeneralPenalty, Penalty, Regulariser
from ._problem.symmetry import as_symmetric, as_symmetric_sparse
from ._types import Array
from ._validation import check_flag, check_number, is_sparse, snapshot

NOT_DEFINITE = "H is indefinite; it must be positive definite, or semi-definite."
INDEFINITE = (
    "K is indefinite by more than the penalty; it must be positive semi-definite, but "
    "for errors in its entries."
)
# A given H is scaled if its diagonal is beyond 4 to this power, or below the inverse. A
# sparse H in float64 would have to be copied, so it has the wider range.
_MAX_POWER, _MAX_SPARSE_POWER = 8, 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Hessian(ABC):
    """H = G + penalty, for a positive semi-definite G that is scaled to about 1.

    The user's own Hessian is 4**`exponent` times this, in the variables that the
    `regulariser` defines.
    """

    #: The penalty may hold several ν, and H then stands for several matrices.
    penalty: Penalty
    regulariser: Regulariser = field(default_factory=Regulariser)
    exponent: float = 0
    #: Whether H is AAᵀ + ν²I, the Hessian of the dual problem.
    is_dual: bool = False

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """The matrix that is stored, which is either F or G."""

    @property
    @abstractmethod
    def costs(self) -> Costs:
        """The prices of a product with G, and of forming it."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of G. For an operator, each entry is an estimate of the mean."""

    @property
    @abstractmethod
    def rank_rule(self) -> RankRule:
        """The rule for when a direction is zero to within rounding."""

    @abstractmethod
    def gram_product(self, V: Array) -> Array:
        """Return Gv for each row v."""

    @abstractmethod
    def dense_gram(self, dtype: Any = np.float64) -> Array:
        """Return the upper triangle of G, as a new array."""

    @property
    def root(self) -> Normalised | None:
        """A matrix F with G = FᵀF, whose rows can be sketched, if there is one."""
        return None

    @property
    def has_penalty(self) -> bool:
        """Whether ν is known separately from G. In the user's own H it is not."""
        return True

    @property
    def size(self) -> int:
        """The order of H. A complex unknown counts twice."""
        return self.matrix.shape[1]

    @property
    def has_sparse_entries(self) -> bool:
        """Whether H can be formed as a sparse array, should it prove sparse."""
        L = self.penalty.L.matrix if self.penalty.L else self.matrix
        return self.matrix.is_sparse and self.matrix.is_readable and L.is_readable

    @cached_property
    def root_norm(self) -> float:
        """The square root of the trace of G, which is the Frobenius norm of F."""
        return float(np.sqrt(self.diagonal.sum()))

    @property
    def allows_gram(self) -> bool:
        """Whether the penalty is large beside the rounding errors of forming G."""
        return self.penalty.floor > GRAM_LIMIT[np.dtype(np.float64)] * self.root_norm

    @property
    def may_be_singular(self) -> bool:
        """Whether ν is zero, or so small that it is lost in the rounding of F."""
        return self.penalty.nu <= SVD_LIMIT * self.root_norm

    def product(self, V: Array) -> Array:
        """Return Hv for each row v."""
        return self.penalty.add_product(V, np.ascontiguousarray(self.gram_product(V)))


@dataclass(frozen=True, eq=False, kw_only=True)
class GramHessian(Hessian):
    """H = FᵀF + penalty, the Hessian of a ridge problem or of its dual."""

    scaled: Normalised

    @classmethod
    def of(
        cls,
        scaled: Normalised,
        penalty: Penalty,
        regulariser: Regulariser | None = None,
        *,
        is_dual: bool = False,
    ) -> Self:
        """Return the Hessian of a checked F, with each ν of the penalty once."""
        return cls(
            scaled=scaled,
            penalty=penalty.distinct(),
            regulariser=regulariser or Regulariser(),
            exponent=scaled.exponent,
            is_dual=is_dual,
        )

    @classmethod
    def checked(
        cls,
        A: Any,
        nu: float,
        *,
        weights: Any,
        L: Any,
        dual: Any,
        check: Callable[[Matrix, float], Normalised] = Normalised.of,
    ) -> Self:
        """Check the user's arguments, and return their Hessian.

        `check` takes F and the floor of the penalty, reads the entries of F, and
        returns F scaled. In the dual, F is the transpose of A, and positive scales L
        are folded into it.
        """
        matrix, weights, regulariser = check_model(A, weights, L)
        matrix = weighted(matrix, weights)
        if is_dual := check_flag(dual, "dual"):
            regulariser.require_dual()
            matrix, regulariser = regulariser.folded_into(matrix).T, Regulariser()
        regulariser = regulariser.in_x
        scaled = check(matrix, regulariser.floor(nu))
        penalty = regulariser.penalty(np.array([nu]), scaled.exponent)
        return cls.of(scaled, penalty, regulariser, is_dual=is_dual)

    def keeping_L(self) -> Self:
        """Return the Hessian with L in its penalty even at ν = 0.

        A preconditioner needs L if it may later be factored for another ν.
        """
        R = self.regulariser.R
        return replace(self, penalty=GeneralPenalty(self.penalty.nus, R)) if R else self

    @property
    def root(self) -> Normalised:
        return self.scaled

    @property
    def matrix(self) -> Matrix:
        return self.scaled.matrix

    @property
    def costs(self) -> Costs:
        return self.matrix.costs

    @property
    def diagonal(self) -> Array:
        return self.scaled.typical_squares

    @property
    def rank_rule(self) -> RankRule:
        return self.scaled.rank_rule

    def gram_product(self, V: Array) -> Array:
        return gradient_at(self.matrix, V).gradient

    def dense_gram(self, dtype: Any = np.float64) -> Array:
        return gram(self.matrix, dtype)


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenHessian(Hessian):
    """A Hessian whose G is stored as a matrix: the user's own H, with no penalty."""

    #: G, with the norms of its columns or bounds on them.
    scaled: Normalised
    stored_diagonal: Array
    #: The relative error that rounding may have left in the entries.
    precision: float = EPS
    #: The census of a sparse G, unless that has been scaled.
    census: Census | None = None

    @classmethod
    def checked(cls, H: Any) -> Self:
        """Check the user's H, and scale it.

        A dense H with an uneven diagonal is scaled to a unit diagonal. Any other H is
        scaled by a power of four, if its diagonal is far from 1.
        """
        regulariser, exponent, census = Regulariser(), 0, None
        if is_sparse(H):
            matrix, census = as_symmetric_sparse(H, "H")
        else:
            matrix = as_symmetric(H, "H", True)
        ones, precision = np.ones(d := matrix.shape[0]), _precision_of(matrix)
        if census:
            diagonal = census.diagonal
        elif matrix.is_readable:
            diagonal = diagonal_of(matrix).astype(np.float64)
        else:
            # Signs of stored probes, since a new generator would slow a small call.
            signs = np.sign(fixed_probes(d, 1))
            diagonal = ones * estimate_trace(signs, matrix.apply(signs) / d)
        if (
            diagonal.min() < -INDEFINITE_SHARE[matrix.dtype] * diagonal.max()
            or diagonal.max() < 0
        ):
            raise ValueError(NOT_DEFINITE)
        diagonal = diagonal.clip(0)
        most = _MAX_SPARSE_POWER if census and matrix.dtype == float else _MAX_POWER
        if matrix.is_dense and diagonal.max() > 2 * diagonal.min():
            units = np.where(diagonal > 0, diagonal, diagonal.max()) ** -0.5
            matrix, regulariser = Scaled(matrix, units, units), Regulariser(units)
            diagonal = diagonal * units * units
        elif abs(power := int(np.frexp(diagonal.max())[1]) // 2) > most:
            matrix, exponent = Scaled(matrix, ones * 4.0**-power, ones), power
            diagonal, census = np.ldexp(diagonal, -2 * power), None
        return cls(
            scaled=with_bounded_norms(matrix, diagonal),
            stored_diagonal=diagonal,
            precision=precision,
            census=census,
            penalty=Penalty.of(0),
            regulariser=regulariser,
            exponent=exponent,
        )

    @property
    def has_penalty(self) -> bool:
        return False

    @property
    def matrix(self) -> Matrix:
        return self.scaled.matrix

    @cached_property
    def costs(self) -> Costs:
        costs = self.matrix.costs
        forming = costs.read * (1 if self.matrix.has_entries else self.size)
        return replace(
            costs, normal=costs.read, vector=costs.vector / 2, gram=forming, pairs=0
        )

    @property
    def diagonal(self) -> Array:
        return self.stored_diagonal

    @property
    def rank_rule(self) -> RankRule:
        return RankRule(rank_tolerance(self.matrix.shape, self.matrix.epsilon))

    @property
    def indefinite_level(self) -> float:
        """How far below zero rounding can push an eigenvalue of G."""
        return indefinite_level(self.scaled)

    def gram_product(self, V: Array) -> Array:
        return self.matrix.apply(V)

    def dense_gram(self, dtype: Any = np.float64) -> Array:
        # A read-only array is a view of the user's own, which may change.
        entries = self.matrix.toarray(dtype)
        entries = entries.T if entries.flags.f_contiguous else entries
        return upper_triangle(np.require(entries, requirements=["C", "W"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelHessian(GivenHessian):
    """H = √W K √W + ν²I, for a kernel matrix K and weights W."""

    #: A float32 copy of G for steps to multiply by, if there is one.
    rough: Arithmetic | None = None

    @classmethod
    def of(
        cls, K: Matrix, weights: Array | None, nu: float, copy: Matrix | None = None
    ) -> Self:
        """Check the entries of a symmetric K, on its float32 copy if there is one."""

        def view(matrix: Matrix, factor: float = 1.0) -> Matrix:
            if weights is None and factor == 1:
                return matrix
            roots = np.ones(K.shape[0]) if weights is None else np.sqrt(weights)
            return Scaled(matrix, factor * roots, roots)

        nu, rough, n = min(nu, 1e150), None, K.shape[0]
        scaled = Normalised.of(view(copy or K), nu**2, "K")
        if copy is not None:
            rough = Arithmetic(scaled.matrix, np.dtype(np.float32), 100 * SINGLE_EPS)
            scaled = replace(scaled, matrix=view(K, 2.0**-scaled.exponent))
        if K.is_readable:
            diagonal = diagonal_of(scaled.matrix)
            if diagonal.min() < -indefinite_level(scaled) - np.ldexp(
                nu**2, -scaled.exponent
            ):
                raise ValueError(INDEFINITE)
        else:  # the mean of the diagonal is at least this
            diagonal = np.full(n, scaled.frobenius_norm / n)
        return cls(
            scaled=scaled,
            stored_diagonal=diagonal.clip(0),
            penalty=Penalty.of(nu * 2.0 ** (-scaled.exponent / 2)),
            exponent=scaled.exponent / 2,
            rough=rough,
        )

    @property
    def has_penalty(self) -> bool:
        return True

    @property
    def has_sparse_entries(self) -> bool:
        return False  # a sparse factor could not certify a solve in the kernel form


def indefinite_level(scaled: Normalised) -> float:
    """Return how far below zero rounding can push an eigenvalue of G."""
    return INDEFINITE_SHARE[scaled.matrix.dtype] * scaled.frobenius_norm


def with_bounded_norms(G: Matrix, diagonal: Array) -> Normalised:
    """Return a semi-definite G, with bounds on its norms from its diagonal."""
    return Normalised(G, 0, diagonal * diagonal.sum())


def diagonal_of(K: Matrix) -> Array:
    """Read the diagonal of a local matrix."""
    if K.is_sparse:
        entries = K.sparse_entries()
        return entries.array.diagonal() * entries.rows * entries.columns
    blocks = (K.block(part, part).toarray() for part in slices(K.shape[0], 128))
    return np.concatenate([block.diagonal().copy() for block in blocks])


def _precision_of(H: Matrix) -> float:
    """Return the relative error that rounding may have left in the entries of H.

    Small integers and the like are exact even in float32: their last bits are zero.
    """
    if H.dtype != np.float32:
        return max(H.epsilon, EPS)
    if not H.is_readable:
        return max(H.epsilon, SINGLE_EPS)
    blocks = (
        [H.sparse_entries().array.data]
        if H.is_sparse
        else (H.block(rows).toarray() for rows in slices(H.shape[0], 128))
    )
    last_bits = (block.astype(np.float32).view(np.uint32) & 0xFF for block in blocks)
    return SINGLE_EPS if any(bits.any() for bits in last_bits) else EPS


class _OfProblem(Persistent, RowOperator):
    """The base class of the public operators that keep a reference to A."""

    def __init__(
        self,
        A: Any,
        nu: float,
        *,
        weights: Any = None,
        L: Any = None,
        dual: bool = False,
    ) -> None:
        nu, weights, L = check_number(nu, "nu"), snapshot(weights), snapshot(L)

        def check(matrix: Matrix, floor: float) -> Normalised:
            self._matrix = matrix  # products need none of the scaling
            return Normalised.of(matrix, floor)

        self._hessian = GramHessian.checked(
            A, nu, weights=weights, L=L, dual=dual, check=check
        )
        regulariser = self._hessian.regulariser
        self._L, self._penalty = regulariser.R, regulariser.penalty(np.array([nu]), 0)
        self._nu = float(np.ldexp(nu, self._L.exponent)) if self._L else nu
        self._arguments = {"A": A, "nu": nu, "weights": weights, "L": L, "dual": dual}
        rows, columns = (size // self._matrix.parts for size in self._operator_shape())
        RowOperator.__init__(self, operator_type(self._matrix), (rows, columns))

    def _operator_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return self._arguments

    def _restore(self, state: dict[str, Any]) -> None:
        _OfProblem.__init__(self, **state)


class RidgeHessian(_OfProblem, SymmetricOperator):
    """The Hessian H = AᵀA + ν²I as a `LinearOperator`, never formed.

    A product reads a C-ordered or CSR matrix once, not twice.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex. It is referred to, and not copied.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    L : array_like, sparse array or operator, optional
        The penalty is ν²‖Lx‖²: d scales that are not negative, a p by d matrix, or a
        list of matrices to stack. The dual takes positive scales alone, and then A
        stands for AL⁻¹.
    dual : bool, optional
        Represent the n by n matrix AAᵀ + ν²I instead.

    See Also
    --------
    SketchedHessianInverse : A preconditioner for this operator.

    Examples
    --------
    >>> from sketchprecond import RidgeHessian
    >>> RidgeHessian([[1, 0], [0, 2], [0, 0]], nu=1) @ [1, 1]
    array([2., 5.])
    """

    def _operator_shape(self) -> tuple[int, int]:
        d = self._matrix.shape[1]
        return d, d

    def _forward(self, X: Array) -> Array:
        product = np.ascontiguousarray(gradient_at(self._matrix, X).gradient)
        return self._penalty.add_product(X, product)


class AugmentedMatrix(_OfProblem):
    """The matrix Ā = [A; νI] as a `LinearOperator`, never formed.

    ĀᵀĀ is the `RidgeHessian`, so least squares with Ā and [b; 0] is the ridge
    problem. Use it with `scipy.sparse.linalg.lsqr` and `lsmr`.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex. It is referred to, and not copied.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    L : array_like, sparse array or operator, optional
        The penalty is ν²‖Lx‖²: d scales that are not negative, a p by d matrix, or a
        list of matrices to stack. The dual takes positive scales alone, and then A
        stands for AL⁻¹.
    dual : bool, optional
        Represent [Aᵀ; νI] instead.

    Examples
    --------
    >>> from sketchprecond import AugmentedMatrix
    >>> AugmentedMatrix([[1, 2]], nu=3) @ [1, 1]
    array([3., 3., 3.])
    """

    def _operator_shape(self) -> tuple[int, int]:
        n, d = self._matrix.shape
        return n + (self._L.matrix.shape[0] if self._L else d), d

    def _forward(self, X: Array) -> Array:
        lower = self._L.matrix.apply(X) if self._L else X
        return np.hstack([self._matrix.apply(X), self._nu * lower])

    def _backward(self, Y: Array) -> Array:
        n = self._matrix.shape[0]
        lower = self._L.matrix.apply_adjoint(Y[:, n:]) if self._L else Y[:, n:]
        return self._matrix.apply_adjoint(Y[:, :n]) + self._nu * lower
