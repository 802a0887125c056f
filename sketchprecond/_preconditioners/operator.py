"""`HessianInverse`, the `LinearOperator` through which users see every kind."""

import math
import operator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._backend.matrices.normalised import scale_nu
from .._backend.matrices.operators import RowOperator, SymmetricOperator, operator_type
from .._hessian import Hessian
from .._persistence import Persistent
from .._plan.memory import Budget
from .._plan.tuning import MEMORY_FLOOR
from .._plan.workspace import Settings, Workspace
from .._problem.penalty import Regulariser, restored_penalty
from .._random import private_rng
from .._types import Array
from .._validation import as_operator, check_number, check_vectors, is_complex
from .base import Preconditioner
from .dense import DenseKind
from .factorizations import Factorization, FixedScaling, Nested
from .lanczos import spectrum_bounds
from .named import EXACT_METHOD, checked_hessian, suited_kinds
from .near_null import Damping, outliers
from .nodal.cycle import Cycle
from .nodal.kind import NodalFactor
from .nystrom import Nystrom
from .registry import KINDS


class HessianInverse(Persistent, SymmetricOperator):
    """An approximation M of the inverse of a Hessian H, as a `LinearOperator`.

    This is what `preconditioner` returns and what results hold. It serves as ``M`` in
    SciPy's `cg` and its kin. It is immutable, can be shared between threads and
    pickled, and keeps no reference to H. Its subclasses build particular kinds.

    `solve` applies M, and `sqrt` returns a root of it. `with_nu` and `with_matrix`
    follow a change of H. The documentation of these methods writes H_S for M⁻¹.

    Examples
    --------
    >>> from sketchprecond import HessianInverse, preconditioner
    >>> M = preconditioner([[4, 0], [0, 2]])
    >>> isinstance(M, HessianInverse), M @ [4, 4]
    (True, array([1., 2.]))
    """

    #: The kinds of preconditioner that users get as instances of this class.
    _kinds: ClassVar[tuple[type[Preconditioner], ...]] = ()

    # All that describes M, as plain values. Its "factor" is the kind's own `state`.
    _description: dict[str, Any]
    # The preconditioner as it was built, or None if it must be factored again from the
    # description.
    _built: Preconditioner | None
    # The budget that M was built with. A pickle, which may move elsewhere, has none.
    _budget: Budget | None

    def __init__(self) -> None:
        raise TypeError("Call preconditioner(H), or use a subclass of HessianInverse.")

    @classmethod
    def _wrapping(cls, inner: Preconditioner, hessian: Hessian, **entries: Any) -> Self:
        """Return a new operator for `inner`, without calling the constructor."""
        wrapper = cls.__new__(cls)
        wrapper._adopt(inner, hessian, **entries)
        return wrapper

    @staticmethod
    def _class_for(inner: Preconditioner) -> type["HessianInverse"]:
        """Return the public class as which users get a preconditioner of this kind."""
        classes = HessianInverse.__subclasses__()
        return next((c for c in classes if isinstance(inner, c._kinds)), HessianInverse)

    @classmethod
    def _of_users_matrix(
        cls, inner: Preconditioner, work: Workspace, H: Any, method: str
    ) -> "HessianInverse":
        """Return the operator for `inner`, which a `method` built for the user's H."""
        hessian = work.hessian
        wrap = partial(
            cls._class_for(inner)._wrapping,
            inner,
            settings=work.settings,
            method=inner.method() if method == "auto" else method,
        )
        if hessian.root and (
            inner.serves(hessian.penalty) or not isinstance(inner, Nystrom)
        ):
            M = wrap(hessian, nu=H._arguments["nu"], may_be_singular=True)
        else:
            # The preconditioner knows of no ν or L. Only the Nyström kind supplies a ν,
            # from its estimate of the least eigenvalue.
            whole = replace(hessian, regulariser=Regulariser(hessian.regulariser.units))
            nu = inner.penalty.nu * 2.0**hessian.exponent
            M = wrap(whole, nu=nu, has_penalty=False)
        if method != EXACT_METHOD and not inner.is_plain:
            M._damp_outliers(hessian, is_exact=inner.is_complete)
        return M

    def _adopt(
        self,
        inner: Preconditioner,
        hessian: Hessian,
        *,
        nu: float,
        settings: Settings | None = None,
        **entries: Any,
    ) -> None:
        """Make this operator apply `inner`, a preconditioner of `hessian`.

        `nu` is in the user's units. `with_matrix` will follow the `settings`. `entries`
        override those of the description.
        """
        matrix, R = hessian.matrix, hessian.regulariser.R
        self._restore(
            {
                "kind": inner.name,
                "method": inner.method(),
                "factor": inner.state(hessian),
                "size": hessian.size // matrix.parts,
                "dtype": operator_type(matrix).name,
                "nu": nu,
                "dual": hessian.is_dual,
                "has_penalty": hessian.has_penalty,
                "exponent": hessian.exponent,
                "exponent_of_L": R.exponent if R else 0,
                "units": hessian.regulariser.units,
                "may_be_singular": False,
                "damping": None,
                "settings": settings and _settings_state(settings),
                **entries,
            }
        )
        self._budget = settings.budget if settings else None
        if inner.is_as_restored(hessian) and len(inner.penalty) == 1:
            self._built = inner if inner.penalty.nu == self._scaled(nu) else None

    def _state(self) -> dict[str, Any]:
        return self._description

    def _restore(self, state: dict[str, Any]) -> None:
        self._description = state = state if "kind" in state else _from_format_3(state)
        self._kind = {kind.name: kind for kind in KINDS}[state["kind"]]
        self._built = self._budget = None
        self._scale = 2.0 ** -state["exponent"]
        RowOperator.__init__(self, np.dtype(state["dtype"]), (state["size"],) * 2)

    def _scaled(self, nu: float) -> float:
        """Return the user's ν in the units of the scaled Hessian."""
        state = self._description
        whole, half = divmod(state["exponent"] - state["exponent_of_L"], 1)
        return float(scale_nu(nu * 2.0**-half, int(whole)))

    @cached_property
    def _inner(self) -> Preconditioner:
        """The preconditioner, which is factored on first use."""
        if self._built:
            return self._built
        factor = self._description["factor"]
        return self._kind.restored(
            factor, restored_penalty(factor, self._scaled(self.nu))
        )

    @cached_property
    def _undamped(self) -> Factorization:
        """The factorization in the user's variables, before outliers are damped."""
        if self._description["may_be_singular"]:
            return self._in_users_variables(self._inner.definite(self.dtype))
        return self._in_users_variables(self._inner.factorization)

    def _in_users_variables(self, found: Factorization) -> Factorization:
        units = self._description["units"]
        return found if units is None else Nested(FixedScaling(units**-2.0), found)

    @cached_property
    def _factorization(self) -> Factorization:
        """The factorization that M applies."""
        if (damping := self._description["damping"]) is None:
            return self._undamped
        return Nested(self._undamped, Damping(*damping))

    def _damp_outliers(self, hessian: Hessian, *, is_exact: bool) -> None:
        """Damp the few huge eigenvalues of a new M that would break LOBPCG."""
        diagonal = hessian.diagonal + hessian.penalty.diagonal()[0]
        if (units := self._description["units"]) is not None:
            diagonal = diagonal / units**2
        found = outliers(self._undamped, diagonal, self.dtype, is_exact=is_exact)
        self._description["damping"] = found

    def _unscaled(self, X: Array) -> Array:
        return X if self._scale == 1 else X * self._scale

    def _forward(self, X: Array) -> Array:
        return self._unscaled(self._factorization.solve(self._unscaled(X)))

    @property
    def _has_penalty(self) -> bool:
        """Whether `nu` is that of a problem, and not an estimate of the floor of H."""
        return self._description["has_penalty"]

    def _in_variables_of(self, hessian: Hessian) -> Preconditioner | None:
        """Return the inner preconditioner, factored for every ν of a Hessian.

        Return None if its variables or its scale are not those of the Hessian.
        """
        return None

    def _nearest_to(self, hessian: Hessian, scaled_nu: float) -> "HessianInverse":
        """Return this operator at the Hessian's single ν, or else unchanged."""
        R = hessian.regulariser.R
        nu = scaled_nu * 2.0 ** (hessian.exponent - (R.exponent if R else 0))
        if nu and not math.isclose(nu, self.nu):
            with suppress(MemoryError, np.linalg.LinAlgError):
                return self.with_nu(nu)
        return self

    def with_nu(self, nu: float) -> Self:
        """Return the preconditioner of the same kind for another ν, with no look at A.

        Parameters
        ----------
        nu : float
            The new regularisation. A smaller one may need a larger sketch or rank to
            precondition as well.

        Returns
        -------
        HessianInverse
            A new preconditioner of the same class.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> SketchedHessianInverse.from_sketch([[2, 0]], nu=1).with_nu(2) @ [8, 8]
        array([1., 2.])
        """
        nu, state = check_number(nu, "nu"), self._description
        factor = self._kind.state_at(state["factor"], self._scaled(nu))
        other = type(self).__new__(type(self))
        other._restore({**state, "factor": factor, "nu": nu, "damping": None})
        other._require_invertible()
        return other

    def with_matrix(self, H: Any) -> "HessianInverse":
        """Return a preconditioner of the same kind for a new H, reusing what it can.

        This suits time stepping and Newton's method, where the entries of H change and
        its pattern does not. A sparse Cholesky factor keeps its ordering and symbolic
        analysis, multigrid its `near_null`, and a grid its shape. A changed pattern is
        noticed, and analysed anew. This M stays as it is, and passes on its seed and
        `low_memory`.

        Vecchia's factor keeps its neighbours, whatever the new H is. That suits the
        tuning of a kernel's parameters. For other points, call `preconditioner` again.

        Parameters
        ----------
        H : RidgeHessian, array_like, sparse array or operator
            The whole new matrix, with any ν² included, and of the shape of M. It is
            checked as in `preconditioner`. Its type and format may be new.

        Returns
        -------
        HessianInverse
            A new preconditioner, whose `kind` is that of this one.

        Raises
        ------
        ValueError
            If H has another shape, if it is not finite or symmetric, if it shows itself
            indefinite, or if the kind does not suit it.
        MemoryError
            If the new preconditioner would not fit.

        Examples
        --------
        >>> import numpy as np, scipy.sparse as sp
        >>> from sketchprecond import preconditioner
        >>> K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(99, 99))
        >>> M = preconditioner(K, method="cholesky")
        >>> H = sp.eye_array(99) + 0.1 * K
        >>> np.allclose(H @ M.with_matrix(H).solve(np.ones(99)), 1)
        True
        """
        hessian = checked_hessian(H, self.kind)
        if (size := hessian.size // hessian.matrix.parts) != self.shape[0]:
            raise ValueError(f"H must have shape {self.shape}, not {(size, size)}.")
        settings = _restored_settings(self._description.get("settings"))
        # Reading the free memory again would take as long as a small factorization.
        if self._budget and self._nbytes <= MEMORY_FLOOR:
            settings = replace(settings, budget=self._budget)
        work = Workspace(hessian, settings)
        if self._kind in (kinds := suited_kinds(work, self.kind)):
            inner = self._inner.rebuilt(work)
        else:  # such as a dense H, after a sparse one
            inner = kinds[0].by_name(work)
        return self._of_users_matrix(inner, work, H, self.kind)

    def logdet(self) -> float:
        """Return log det M⁻¹, which for the kind ``"cholesky"`` is log det H.

        That kind gives log det H to within the rounding errors of its factor, even
        where ``method="auto"`` has tempered M for the sake of LOBPCG. For any other
        kind the value is that of the approximation, and can be far from log det H.

        Returns
        -------
        float
            The natural logarithm of the determinant.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the kind is ``"cholesky"``, and H is singular to within rounding.
        NotImplementedError
            If the kind has no determinant at hand.

        See Also
        --------
        RidgeSolver.logdet : An estimate of log det H where no exact factor would fit.

        Examples
        --------
        >>> import numpy as np
        >>> from sketchprecond import preconditioner
        >>> M = preconditioner([[2, 1], [1, 3]], method="cholesky")
        >>> float(np.exp(M.logdet()).round(12))
        5.0
        """
        if self.kind != EXACT_METHOD:
            value = self._approximate_logdet()
        elif exact := self._inner.exact_factorization():
            value = self._in_users_variables(exact).log_determinant()
        else:
            raise np.linalg.LinAlgError(
                "H is singular, or too nearly so for its factor to give log det H. "
                "Add a multiple of the identity to H, or fix some of its unknowns."
            )
        by_scale = self.shape[0] * self._description["exponent"] * math.log(4)
        # A factorization counts the two parts of a complex unknown separately.
        return float(value / (1 + is_complex(self)) + by_scale)

    def _approximate_logdet(self) -> float:
        """Return the log determinant of the factorization that M applies."""
        try:
            value = self._undamped.log_determinant()
        except NotImplementedError:
            raise NotImplementedError(
                f"This M, of kind {self.kind!r}, has no log determinant. "
                "Use method='cholesky'."
            ) from None
        if (damping := self._description["damping"]) is not None:
            value -= 2 * np.log(damping[1]).sum()
        return value

    def _require_invertible(self) -> None:
        """Raise an error if M does not exist at its ν."""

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
        g = check_vectors(g, self.shape[0], "g", may_be_complex=True)
        return self._matmat(g.reshape(len(g), -1)).reshape(g.shape)

    def newton_decrement(self, g: Any) -> float | Array:
        """Return the sketched Newton decrement ½ gᵀH_S⁻¹g.

        For the gradient g of the objective f at x, the error f(x) - f(x*) equals
        ½ gᵀH⁻¹g. The decrement estimates that error with H_S in place of H. It is the
        r_t by which Lacotte and Pilanci's adaptive method measures its progress.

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
        g = check_vectors(g, self.shape[0], "g", may_be_complex=True)
        columns = g.reshape(len(g), -1).astype(np.result_type(g, float))
        values = 0.5 * np.einsum("dk,dk->k", columns.conj(), self._matmat(columns)).real
        return float(values[0]) if g.ndim == 1 else values

    def sqrt(self) -> LinearOperator:
        """Return an operator P, with an adjoint, such that PPᵀ = H_S⁻¹.

        P is square, except that for ``"multigrid"`` it has more columns than rows.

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

    def eigenvalue_bounds(self, H: Any) -> tuple[float, float]:
        """Return bounds that enclose the eigenvalues of MH, with high probability.

        They give the step sizes of Chebyshev's, Polyak's or a gradient method, and take
        about as many products as one solve by CG.

        Parameters
        ----------
        H : array_like, sparse array or operator
            A positive definite matrix of the shape of M, such as a `RidgeHessian`.

        Returns
        -------
        low, high : float
            Usually within 20% and 10% of the extreme eigenvalues. For a singular H,
            `low` is 0.

        Examples
        --------
        >>> from sketchprecond import SketchedHessianInverse
        >>> M = SketchedHessianInverse.from_sketch([[2, 0]], nu=1)
        >>> [round(bound, 3) for bound in M.eigenvalue_bounds([[5, 0], [0, 3]])]
        [1.0, 3.0]
        """
        H, root = as_operator(H, "H"), self.sqrt()
        if H.shape != self.shape:
            raise ValueError(f"H must have shape {self.shape}, not {H.shape}.")
        dtype = np.result_type(self.dtype, H.dtype, np.float64)

        def product(V: Array) -> Array:
            image = root.rmatvec(H.matvec(root.matvec(V[0].view(dtype))))
            return np.ascontiguousarray(image, dtype).view(float)[None]

        with np.errstate(all="ignore"):
            return spectrum_bounds(product, self._random_start(dtype), 1e-5)

    def _random_start(self, dtype: np.dtype) -> Array:
        """Return a random vector in the range of the adjoint of `sqrt`, as a real row.

        A root with more columns than rows has null vectors. A start with a part along
        them would show a zero eigenvalue that MH does not have.
        """
        rng = private_rng()
        if not self._factorization.extra_columns:
            return rng.standard_normal((1, self.shape[0] * dtype.itemsize // 8))
        assert isinstance(self._inner, NodalFactor)
        cycle = self._inner.triangle
        assert isinstance(cycle, Cycle)
        count = 2 if dtype.kind == "c" and not is_complex(self) else 1
        G = np.array([cycle.levels[0].random_vector(rng) for _ in range(count)])
        units = self._description["units"]
        rows = self._factorization.root_adjoint(G if units is None else G / units)
        return rows.T.reshape(1, -1)

    @property
    def kind(self) -> str:
        """The `method` of `preconditioner` that builds this kind."""
        return self._description["method"]

    @property
    def nu(self) -> float:
        """The regularisation ν."""
        return self._description["nu"]

    @property
    def dual(self) -> bool | None:
        """Whether this preconditions AAᵀ + ν²I. It is None if there is no A."""
        return self._description["dual"]

    def _details(self) -> str:
        """Return the part of the `repr` that is particular to the class."""
        return f"dual={self.dual}"

    @property
    def _nbytes(self) -> int:
        size = _array_bytes(self._description)
        if issubclass(self._kind, DenseKind):  # its factor is not in the description
            array = self._description["factor"]["array"]
            size += array.itemsize * min(array.shape) ** 2
        return size

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(kind={self.kind!r}, shape={self.shape}, "
            f"nu={self.nu:g}, {self._details()}, memory={self._nbytes / 1e6:.3g} MB)"
        )


class _SquareRoot(RowOperator):
    def __init__(self, inverse: HessianInverse) -> None:
        d, parts = inverse.shape[0], 1 + is_complex(inverse)
        extra = inverse._factorization.extra_columns // parts
        super().__init__(inverse.dtype, (d, d + extra))
        self._inverse = inverse

    def _forward(self, X: Array) -> Array:
        return self._inverse._unscaled(self._inverse._factorization.root(X))

    def _backward(self, Y: Array) -> Array:
        return self._inverse._unscaled(self._inverse._factorization.root_adjoint(Y))

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("sqrt"), (self._inverse,)


def _settings_state(settings: Settings) -> dict[str, Any]:
    """Return the user's choices as plain values, with the seed of the generator."""
    sequence = settings.rng.bit_generator.seed_seq
    assert isinstance(sequence, np.random.SeedSequence)
    return {
        "seed": sequence.entropy,
        "low_memory": settings.budget.is_low,
        "sketch": settings.sketch,
        "first_size": settings.first_size,
        "cap": settings.cap,
    }


def _restored_settings(state: dict[str, Any] | None) -> Settings:
    """Undo `_settings_state`. An M that has recorded none gets a fixed seed."""
    others = dict(state or {})
    rng = private_rng(others.pop("seed", 0))
    budget = Budget(others.pop("low_memory", False))
    return Settings(rng=rng, budget=budget, may_round=False, **others)


def _array_bytes(state: Any) -> int:
    if isinstance(state, dict | tuple):
        return sum(
            map(_array_bytes, state.values() if isinstance(state, dict) else state)
        )
    return state.nbytes if isinstance(state, np.ndarray) else 0


def _from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Convert a state of formats 1 to 3, in which each class had its own layout."""
    parts = 1 + (np.dtype(old["dtype"]).kind == "c")
    new = {
        "dtype": old["dtype"],
        "nu": old["nu"],
        "dual": old.get("dual"),
        "has_penalty": old["nu"] > 0,
        "exponent": old["exponent"],
        "exponent_of_L": old.get("exponent_of_L", 0),
        "units": old.get("units"),
        "may_be_singular": False,
        "damping": None,
    }
    if "seed" in old:  # a SparseHessianInverse
        method, hessian = old["method"], dict(old["hessian"])
        factor = {
            "laplacian": hessian.pop("laplacian"),
            "hessian": hessian,
            "factor": old["factor"],
            "seed": old["seed"],
            "is_shifted": False,
        }
        kind = "low_rank" if method == "diagonal" else method
        size = len(old["factor"]["order"]) // parts
    elif "hessian" in old:  # a GridHessianInverse
        kind, method, factor = "grid", "grid", old["hessian"]
        size = math.prod(factor["basis"][0])
    else:
        factor = {key: old[key] for key in ("form", "array", "tolerance")}
        factor |= {"L": old.get("L"), "exponent_of_L": new["exponent_of_L"]}
        size = old["array"].shape[-1] // parts
        if "rank" in old:  # a NystromInverse, whose exponent was that of K
            kind, rows = "exact" if old["form"] == "gram" else "nystrom", old["rank"]
            new |= {"exponent": old["exponent"] / 2, "dual": None}
            factor["tail"] = old["tail"]
        else:
            kind = "diagonal" if old["form"] == "diagonal" else "exact"
            kind, rows = "sketch" if old["is_random"] else kind, old["sketch_size"]
        factor |= {"rows": rows, "sketch_size": 0 if kind == "exact" else rows}
        method = "cholesky" if kind == "exact" else kind
        method = "sketch" if old.get("is_sketch") else method
    return {**new, "kind": kind, "method": method, "factor": factor, "size": size}
