"""The public preconditioner."""

import operator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._guarantees import Distortion
from .._matrices import Dense, Normalised, RankRule
from .._matrices.linear_operator import RowOperator, SymmetricOperator
from .._matrices.normalised import scale_nu
from .._matrices.products import row_dots
from .._persistence import Persistent
from .._planning import CostPlanner, Demand, Ladder, SketchSettings, copying
from .._preconditioners import (
    Diagonal,
    Gram,
    Origin,
    Preconditioner,
    Root,
    UsersOperator,
)
from .._preconditioners.factorizations import Factorization
from .._preconditioners.users import apply_users_sketch
from .._sketches import KINDS
from .._systems import Penalty
from .._types import Array
from .._validation import (
    check_flag,
    check_number,
    check_option,
    check_rng,
    check_shape,
    check_sizes,
    check_vectors,
    real_array,
)
from .hessian import oriented

_FORMS = {kind.form: kind for kind in (Diagonal, Gram, Root)}


class SketchedHessianInverse(Persistent, SymmetricOperator):
    """The preconditioner H_S⁻¹ = ((SA)ᵀSA + ν²I)⁻¹, as a `LinearOperator`.

    It approximates the inverse of the `RidgeHessian`, which is what SciPy's `cg`
    and `minres` take as ``M``. It is immutable, can be shared between threads,
    and keeps no reference to A.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    sketch : {"sparse_sign", "srht", "gaussian"} or operator, optional
        The kind of S, or S itself, of shape (m, n), or (m, d) in the dual.
    sketch_size : int, optional
        The number of rows m. By default, one at which H_S⁻¹H has a condition
        number of about 10 or less; where the spectrum of a dense A decays fast, S
        is then also calibrated, to be exact on the leading range of A. A size of n
        or more means S = I.
    max_sketch_size : int, optional
        A cap on the default size. With none, the sketch and its factor stay
        within the larger of A's own storage and 1 GiB.
    dual : bool, optional
        Approximate the inverse of AAᵀ + ν²I instead, by sketching Aᵀ.
    low_memory : bool, optional
        Forbid the working copy: a passing 16-bit copy of a large dense A, from which a
        sketch of the default size is drawn faster.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `nu` is zero and H_S is singular. This is a `ValueError`.
    MemoryError
        If the sketch cannot fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from sketchprecond import RidgeHessian, SketchedHessianInverse
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((2000, 200)) * 0.9 ** np.arange(200)
    >>> b = rng.standard_normal(2000)
    >>> M = SketchedHessianInverse(A, 0.1, rng=0)
    >>> x, info = cg(RidgeHessian(A, 0.1), A.T @ b, M=M, rtol=1e-10, maxiter=40)
    >>> info
    0
    """

    _source: Preconditioner

    def __init__(
        self,
        A: Any,
        nu: float,
        *,
        weights: Any = None,
        sketch: Any = "sparse_sign",
        sketch_size: int | None = None,
        max_sketch_size: int | None = None,
        dual: bool = False,
        low_memory: bool = False,
        rng: Any = None,
    ) -> None:
        nu, rng = check_number(nu, "nu"), check_rng(rng)
        size, cap = check_sizes(sketch_size, max_sketch_size)
        if isinstance(sketch, str):
            check_option(sketch, KINDS, "sketch")
        may_copy = (
            not check_flag(low_memory, "low_memory")
            and isinstance(sketch, str)
            and size is None
        )
        scaled = copying.checked(oriented(A, weights, dual), nu, 1, may_copy)
        penalty = Penalty.of(float(scale_nu(nu, scaled.exponent)))
        inner: Preconditioner
        if isinstance(sketch, str):
            settings = SketchSettings(
                sketch, size, cap, rng, may_round=False, may_copy=may_copy
            )
            ladder = Ladder(scaled, penalty, settings)
            if size is None:
                inner = CostPlanner(ladder, Demand()).standalone()
            else:
                is_small = size < scaled.matrix.shape[0]
                inner = ladder.sketched(size) if is_small else ladder.exact()
        else:
            SA = apply_users_sketch(sketch, scaled.matrix, size, cap)
            inner = Root(SA, Origin("user", len(SA)), scaled.rank_rule)
        self._adopt(inner, scaled, nu, bool(dual))._require_invertible()

    def _adopt(
        self, inner: Preconditioner, scaled: Normalised, nu: float, dual: bool
    ) -> Self:
        """Wrap a preconditioner of a scaled matrix. Pickles store this dict."""
        origin = inner.origin
        self._restore(
            {
                "form": inner.form,
                "array": inner.array,
                "exponent": scaled.exponent,
                "tolerance": inner.rank_rule.tolerance,
                "dtype": scaled.matrix.dtype.name,
                "nu": nu,
                "dual": dual,
                "sketch_size": scaled.matrix.shape[0]
                if origin.is_exact
                else origin.sketch_size or 0,
                "is_random": origin.sketch_size is not None,
            }
        )
        if len(inner.penalty) == 1:  # its factorization may serve as it is
            self._source = inner
        return self

    def _restore(self, state: dict[str, Any]) -> None:
        self._description, self._exponent = state, state["exponent"]
        origin = Origin("user", state["sketch_size"] if state["is_random"] else None)
        rule, d = RankRule(state["tolerance"]), state["array"].shape[-1]
        self._source = _FORMS[state["form"]](state["array"], origin, rule)
        RowOperator.__init__(self, np.dtype(state["dtype"]), (d, d))

    def _state(self) -> dict[str, Any]:
        return self._description

    @cached_property
    def _inner(self) -> Preconditioner:
        return self._source.surely_factored(
            Penalty.of(float(scale_nu(self.nu, self._exponent)))
        )

    @property
    def _factorization(self) -> Factorization:
        return self._inner.factorization

    def _require_invertible(self) -> Self:
        if self._factorization.null_space is not None:
            raise np.linalg.LinAlgError(
                "nu is 0 and the sketched Hessian is singular. Use a positive nu, or "
                "a larger sketch_size if A has full rank. adaptive_ihs takes any rank."
            )
        return self

    @classmethod
    def from_sketch(cls, SA: Any, nu: float, *, dual: bool = False) -> Self:
        """Build the preconditioner from a sketch that you made.

        Parameters
        ----------
        SA : array_like of shape (m, d)
            The sketch of A, or of Aᵀ in the dual, with E[SᵀS] = I. It is copied.
        nu : float
            The regularisation ν.
        dual : bool, optional
            Whether `SA` is a sketch of Aᵀ.

        Returns
        -------
        SketchedHessianInverse
            The inverse of (SA)ᵀSA + ν²I.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> SketchedHessianInverse.from_sketch([[2, 0]], nu=1) @ [5, 5]
        array([1., 5.])
        """
        nu, dual = check_number(nu, "nu"), check_flag(dual, "dual")
        array = real_array(SA, "SA")
        m, _ = check_shape(array.shape, "SA")
        scaled = Normalised.of(Dense(array), nu, "SA")
        root = Root(
            np.array(scaled.matrix.toarray()), Origin("user", m), scaled.rank_rule
        )
        return cls.__new__(cls)._adopt(root, scaled, nu, dual)._require_invertible()

    def with_nu(self, nu: float) -> Self:
        """Factor the same sketch for another ν, with no pass over A.

        Parameters
        ----------
        nu : float
            The new regularisation. A smaller one may need a larger sketch to
            precondition as well.

        Returns
        -------
        SketchedHessianInverse
            A new preconditioner.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> SketchedHessianInverse.from_sketch([[2, 0]], nu=1).with_nu(2) @ [8, 8]
        array([1., 2.])
        """
        other = type(self).__new__(type(self))
        other._restore({**self._description, "nu": check_number(nu, "nu")})
        return other._require_invertible()

    def _unscaled(self, X: Array) -> Array:
        return np.ldexp(X, -self._exponent) if self._exponent else X

    def _forward(self, X: Array) -> Array:
        return self._unscaled(self._factorization.solve(self._unscaled(X)))

    def solve(self, g: Any) -> Array:
        """Return H_S⁻¹g, as ``M @ g`` does, after checking that g is finite.

        Parameters
        ----------
        g : array_like of shape (d,) or (d, k)
            A vector or a block of columns.

        Returns
        -------
        ndarray
            An array of the same shape.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> SketchedHessianInverse.from_sketch([[2, 0]], nu=1).solve([5, 5])
        array([1., 5.])
        """
        g = check_vectors(g, self.shape[0], "g")
        return self._matmat(g.reshape(len(g), -1)).reshape(g.shape)

    def newton_decrement(self, g: Any) -> float | Array:
        """Return the sketched Newton decrement ½ gᵀH_S⁻¹g.

        For a gradient g it estimates f(x) - f(x*).

        Parameters
        ----------
        g : array_like of shape (d,) or (d, k)
            A vector or a block of columns.

        Returns
        -------
        float or ndarray of shape (k,)
            One value for each column.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> M = SketchedHessianInverse.from_sketch([[2, 0]], nu=1)
        >>> round(M.newton_decrement([5, 5]), 12)
        15.0
        """
        g = check_vectors(g, self.shape[0], "g")
        rows = self._unscaled(np.ascontiguousarray(g.reshape(len(g), -1).T, np.float64))
        values = 0.5 * row_dots(rows, self._factorization.solve(rows))
        return float(values[0]) if g.ndim == 1 else values

    def sqrt(self) -> LinearOperator:
        """Return a square operator P, with an adjoint, such that PPᵀ = H_S⁻¹.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            The right preconditioner for `lsqr` and `lsmr`. It need not be symmetric.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> P = SketchedHessianInverse.from_sketch([[2, 0]], nu=1).sqrt()
        >>> P @ (P.T @ [5, 5])
        array([1., 5.])
        """
        return _SquareRoot(self)

    @property
    def nu(self) -> float:
        """The regularisation ν."""
        return self._description["nu"]

    @property
    def dual(self) -> bool:
        """Whether this preconditions AAᵀ + ν²I."""
        return self._description["dual"]

    @property
    def sketch_size(self) -> int:
        """The number of rows of S: all of them for S = I, and 0 for a diagonal."""
        return self._description["sketch_size"]

    @property
    def effective_dimension(self) -> float:
        """An estimate of tr(A H⁻¹Aᵀ), accurate while it is at most half the size.

        It is NaN for a solve's diagonal preconditioner, unless that pins it down.
        """
        return self._effective_dimension

    @cached_property
    def _effective_dimension(self) -> float:
        return self._inner.effective_dimension()

    def __repr__(self) -> str:
        return (
            f"SketchedHessianInverse(shape={self.shape}, nu={self.nu:g}, "
            f"sketch_size={self.sketch_size}, dual={self.dual})"
        )


def publish(inner: Preconditioner, scaled: Normalised, nu: float, dual: bool) -> Any:
    """Return a solver's preconditioner as an operator, or the user's own M."""
    if inner.origin.given is not None:
        return inner.origin.given
    return SketchedHessianInverse.__new__(SketchedHessianInverse)._adopt(
        inner, scaled, nu, dual
    )


def unwrap(M: Any, scaled: Normalised, penalty: Penalty) -> Preconditioner:
    """Return the user's M for a solver. One of ours is factored for the solver's ν."""
    if isinstance(M, SketchedHessianInverse) and M._exponent == scaled.exponent:
        is_same = M._inner.penalty.nu == penalty.nu
        if inner := (M._inner if is_same else M._source).factored(penalty):
            origin = Origin("user", inner.origin.sketch_size, given=M)
            # It may be the preconditioner of another matrix.
            return replace(inner, origin=origin, distortion=Distortion())
    return UsersOperator.of(M, scaled, penalty)


class _SquareRoot(RowOperator):
    def __init__(self, inverse: SketchedHessianInverse) -> None:
        super().__init__(inverse.dtype, inverse.shape)
        self._inverse = inverse

    def _forward(self, X: Array) -> Array:
        return self._inverse._unscaled(self._inverse._factorization.root(X))

    def _backward(self, Y: Array) -> Array:
        return self._inverse._unscaled(self._inverse._factorization.root_adjoint(Y))

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("sqrt"), (self._inverse,)
