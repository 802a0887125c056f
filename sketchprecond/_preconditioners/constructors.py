"""The public subclasses of `HessianInverse`, and `publish`, which picks among them.

Each subclass adds a constructor, which builds its own kinds, and a few properties.
"""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend.matrices.base import Matrix
from .._backend.matrices.convert import as_matrix
from .._backend.matrices.normalised import Normalised, scale_nu
from .._backend.matrices.working_copy import WorkingCopy
from .._hessian import GramHessian, Hessian, KernelHessian
from .._plan import tuning
from .._plan.copying import check_for
from .._plan.costs import CostModel, Need
from .._plan.memory import Budget
from .._plan.search import fastest, sketch_or_diagonal
from .._plan.workspace import Settings, Workspace
from .._problem.penalty import Penalty
from .._problem.symmetry import as_symmetric
from .._sketches import KINDS as SKETCHES
from .._validation import (
    check_count,
    check_flag,
    check_number,
    check_option,
    check_positive,
    check_rng,
    check_shape,
    check_sizes,
    is_complex,
    numeric_array,
)
from .approximate_cholesky.kind import ApproximateCholesky
from .base import NewNu, Preconditioner
from .dense import DenseKind
from .dense_forms import Root, plain_dimension
from .diagonal import Diagonal
from .exact import Exact
from .grid.kind import Grid, GridSpectra
from .incomplete_cholesky.kind import IncompleteCholesky
from .low_rank import LowRank, approximated
from .multigrid.kind import Multigrid
from .nystrom import Nystrom, affordable_rank
from .operator import HessianInverse
from .sketch.kind import Sketch
from .sparse.factor import SparseFactor
from .sparse_cholesky.kind import SparseCholesky
from .user import users_sketch


class SketchedHessianInverse(HessianInverse):
    """The preconditioner H_S⁻¹ = ((SA)ᵀSA + ν²I)⁻¹, as a `LinearOperator`.

    It approximates the inverse of the `RidgeHessian`, which is what SciPy's `cg`
    and `minres` take as ``M``. It is immutable, can be shared between threads,
    and keeps no reference to A.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex.
    nu : float
        The regularisation ν, finite and not negative.
    weights : array_like of shape (n,), optional
        Row weights w: A stands for diag(√w) A.
    L : array_like, sparse array or operator, optional
        The penalty is ν²‖Lx‖²: d scales that are not negative, a p by d matrix, or a
        list of matrices to stack. The dual takes positive scales alone, and then A
        stands for AL⁻¹.
    sketch : {"sparse_sign", "srht", "gaussian"} or operator, optional
        The kind of S, or S itself, of shape (m, n), or (m, d) in the dual.
    sketch_size : int, optional
        The number of rows m. By default, one at which H_S⁻¹H has a condition
        number of about 10 or less; where the spectrum of a dense A decays fast, S
        is then also calibrated, to be exact on the leading range of A. A size of n
        or more means S = I. By default the diagonal of H takes the place of a sketch
        that would do worse, or cost more than a whole solve with the diagonal.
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

    _kinds = Diagonal, Exact, Sketch

    def __init__(
        self,
        A: Any,
        nu: float,
        *,
        weights: Any = None,
        L: Any = None,
        sketch: Any = "sparse_sign",
        sketch_size: int | None = None,
        max_sketch_size: int | None = None,
        dual: bool = False,
        low_memory: bool = False,
        rng: Any = None,
    ) -> None:
        nu, rng = check_number(nu, "nu"), check_rng(rng)
        size, cap = check_sizes(sketch_size, max_sketch_size)
        is_named = isinstance(sketch, str)
        name = check_option(sketch, SKETCHES, "sketch") if is_named else "sparse_sign"
        is_low = check_flag(low_memory, "low_memory")
        budget = Budget(is_low, may_copy=is_named and size is None and not is_low)
        copies: list[WorkingCopy | None] = []

        def check(matrix: Matrix, floor: float) -> Normalised:
            checked = check_for(floor, 1, budget)(matrix, None)
            copies.append(checked.copy)
            return checked.scaled

        hessian = GramHessian.checked(
            A, nu, weights=weights, L=L, dual=dual, check=check
        )
        settings = Settings(
            rng=rng,
            budget=budget,
            sketch=name,
            first_size=size,
            cap=cap,
            must_sketch=True,
            may_round=False,
        )
        work = Workspace(hessian, settings, copies.pop())
        if not is_named:
            inner: Preconditioner = users_sketch(sketch, work)
        elif size is None:
            inner = sketch_or_diagonal(work)
        else:
            inner = Sketch.drawn(work, size) if size < work.rows else Exact.within(work)
        self._adopt(inner, hessian, nu=nu, settings=settings)
        self._require_invertible()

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
        array = numeric_array(SA, "SA")
        m, _ = check_shape(array.shape, "SA")
        scaled = Normalised.of(as_matrix(array, "SA", may_be_complex=True), nu, "SA")
        hessian = GramHessian.of(
            scaled, Penalty(scale_nu(np.array([nu]), scaled.exponent)), is_dual=dual
        )
        root = Root(np.array(scaled.matrix.toarray()), scaled.rank_rule)
        M = cls._wrapping(
            Sketch.of(root, hessian.penalty, sketch_size=m), hessian, nu=nu
        )
        M._require_invertible()
        return M

    def _require_invertible(self) -> None:
        if (
            self._inner.factorization.nullity
            and not self._description["may_be_singular"]
        ):
            raise np.linalg.LinAlgError(
                "The sketched Hessian is singular. Use a positive nu and penalty, or "
                "a larger sketch_size if A has full rank. adaptive_ihs takes any rank."
            )

    def _in_variables_of(self, hessian: Hessian) -> Preconditioner | None:
        state, penalty = self._description, hessian.penalty
        has_units = state["units"] is not None or hessian.regulariser.is_scaled
        is_alike = is_complex(self) == hessian.matrix.is_complex
        if has_units or not is_alike or state["exponent"] != hessian.exponent:
            return None
        if self._scaled(self.nu) == penalty.nu:
            return self._inner.follow(NewNu(penalty))
        return self._kind.restored(state["factor"], penalty)

    @property
    def sketch_size(self) -> int:
        """The number of rows of S: all of them for S = I, and 0 for a diagonal."""
        return _rows(self._description["factor"])

    @property
    def effective_dimension(self) -> float:
        """An estimate of tr(A H⁻¹Aᵀ), accurate while it is at most half the size.

        It is NaN for a solve's diagonal preconditioner, unless that pins it down.
        """
        return self._effective_dimension

    @cached_property
    def _effective_dimension(self) -> float:
        assert isinstance(self._inner, DenseKind | Diagonal)
        return self._inner.effective_dimension() / (1 + is_complex(self))

    def _details(self) -> str:
        return f"sketch_size={self.sketch_size}, dual={self.dual}"


class SparseHessianInverse(HessianInverse):
    """An approximation of H⁻¹ = (AᵀA + ν²LᵀL)⁻¹ for a sparse A, as a `LinearOperator`.

    It is symmetric and positive definite, even where H is singular, and so serves
    SciPy's `cg` and `minres` as ``M``. It is immutable, can be shared between threads,
    and keeps no reference to A.

    Parameters
    ----------
    A : sparse array
        The n by d matrix. The method ``"diagonal"`` takes any kind of A.
    nu : float
        The regularisation ν, finite and not negative.
    weights, L, dual : optional
        As in `SketchedHessianInverse`.
    method : str, optional
        ``"auto"``, ``"diagonal"``, or one of the following.
        ``"cholesky"`` is the exact factor, for an H with little fill.
        ``"approximate_cholesky"`` never fills in, and needs a graph Laplacian up to
        signs and scales: one-hot factors, or differences. ``"incomplete_cholesky"``
        suits any H, and ``"multigrid"`` one from a mesh. ``"low_rank"`` adds the
        heaviest columns of A to the diagonal, and is best in the dual. ``"auto"`` takes
        the one with which CG should be fastest, set-up included.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Raises
    ------
    TypeError, ValueError
        If the method does not suit the matrix.
    MemoryError
        If its factor would take over half of the free memory.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp
    >>> from scipy.sparse.linalg import cg
    >>> from sketchprecond import RidgeHessian, SparseHessianInverse
    >>> A = sp.eye_array(9999, 10000, k=1) - sp.eye_array(9999, 10000)
    >>> M = SparseHessianInverse(A, 1e-3, rng=0)
    >>> x, info = cg(RidgeHessian(A, 1e-3), np.arange(10000), M=M, maxiter=3)
    >>> M.method, info
    ('cholesky', 0)
    """

    _kinds = SparseCholesky, ApproximateCholesky, IncompleteCholesky, Multigrid, LowRank

    def __init__(
        self,
        A: Any,
        nu: float,
        *,
        weights: Any = None,
        L: Any = None,
        dual: bool = False,
        method: str = "auto",
        rng: Any = None,
    ) -> None:
        kinds = {kind.name: kind for kind in self._kinds}
        check_option(method, ("auto", "diagonal", *kinds), "method")
        nu, settings = check_number(nu, "nu"), Settings(rng=check_rng(rng))
        hessian = GramHessian.checked(
            A, nu, weights=weights, L=L, dual=dual
        ).keeping_L()
        work = Workspace(hessian, settings)
        inner: Preconditioner | None = None
        if method in kinds:
            if not hessian.has_sparse_entries:
                raise TypeError(
                    f"method={method!r} needs a SciPy sparse A, and an L with entries. "
                    "Use method='diagonal', or SketchedHessianInverse."
                )
            inner = kinds[method].build(Need(CostModel(work), must_certify=False))
        elif method == "auto" and hessian.has_sparse_entries:
            inner = fastest(work, self._kinds)
        if isinstance(inner, SparseFactor):
            self._adopt(inner, hessian, nu=nu, settings=settings)
        else:
            diagonal = LowRank.surely(work, approximated(hessian))
            self._adopt(diagonal, hessian, nu=nu, settings=settings, method="diagonal")

    @property
    def method(self) -> str:
        """The method in use, which is never ``"auto"``."""
        return self.kind

    @property
    def nnz(self) -> int:
        """The entries of the factor, and of the rows that are kept beside it."""
        assert isinstance(self._inner, SparseFactor)
        return self._inner.entries

    def _details(self) -> str:
        return f"nnz={self.nnz}, dual={self.dual}"


class GridHessianInverse(HessianInverse):
    """An approximation of H⁻¹ = (AᴴA + ν²LᴴL)⁻¹ for unknowns on a regular grid.

    It suits an H that is much the same from place to place: blurs, projections,
    derivatives, gaps in an image. It is the diagonal of H in a cosine, sine or Fourier
    basis, estimated from four products with Aᴴ. It is immutable, can be shared between
    threads, and keeps no reference to A.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex.
    nu : float
        The regularisation ν, finite and not negative.
    grid : int or tuple of int, optional
        The shape of x, or in the dual of b: one to three axes, in C order. By default,
        the `dims` of a PyLops operator, or else the shape that suits H best.
    weights, L, dual : optional
        As in `SketchedHessianInverse`.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> from scipy.sparse.linalg import LinearOperator, cg
    >>> from sketchprecond import GridHessianInverse, RidgeHessian
    >>> def blur(x):
    ...     return gaussian_filter(x.reshape(60, 80), 2).ravel()
    >>> A = LinearOperator((4800, 4800), blur, blur, dtype=float)
    >>> M = GridHessianInverse(A, 0.01, rng=0)
    >>> x, info = cg(RidgeHessian(A, 0.01), np.arange(4800), M=M, maxiter=20)
    >>> M.grid, info
    ((60, 80), 0)
    """

    _kinds = (Grid,)

    def __init__(
        self,
        A: Any,
        nu: float,
        grid: Any = None,
        *,
        weights: Any = None,
        L: Any = None,
        dual: bool = False,
        rng: Any = None,
    ) -> None:
        nu, settings = check_number(nu, "nu"), Settings(rng=check_rng(rng))
        hessian = GramHessian.checked(
            A, nu, weights=weights, L=L, dual=dual
        ).keeping_L()
        d = hessian.size // hessian.matrix.parts
        shape = None if grid is None else _checked_grid(grid, d, dual)
        inner = Grid.on_any_grid(Workspace(hessian, settings), shape)
        self._adopt(inner, hessian, nu=nu, settings=settings)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of the grid."""
        return GridSpectra.restored(self._description["factor"]).basis.shape

    def _details(self) -> str:
        return f"grid={self.grid}, dual={self.dual}"


class NystromInverse(HessianInverse):
    """An approximation (RᵀR + ν²I)⁻¹ of (K + ν²I)⁻¹, as a `LinearOperator`.

    It serves as ``M`` in SciPy's `cg` and `minres`. It is immutable, can be shared
    between threads, and keeps no reference to K.

    Parameters
    ----------
    K : array_like, sparse array, operator or Dask array
        A real, symmetric, positive semi-definite n by n matrix.
    nu : float
        The regularisation ν, which is positive.
    rank : int, optional
        The rows of R, unless K has a lower rank. By default R grows until what it
        leaves of K is about ν², which takes about the effective dimension.
    max_rank : int, optional
        A cap on the default rank. With none, R stays within a fifth of the free memory.
    rng : int or numpy.random.Generator, optional
        Anything that `numpy.random.default_rng` takes.

    Raises
    ------
    ValueError
        If K is not square, or shows itself unsymmetric or indefinite.

    Examples
    --------
    >>> from sketchprecond import NystromInverse
    >>> M = NystromInverse([[1, 1], [1, 1]], nu=1, rng=0)
    >>> M.rank, (M @ [3, 3]).round(12)
    (1, array([1., 1.]))
    """

    _kinds = (Nystrom,)

    def __init__(
        self,
        K: Any,
        nu: float,
        *,
        rank: int | None = None,
        max_rank: int | None = None,
        rng: Any = None,
    ) -> None:
        nu, rng = check_positive(nu, "nu"), check_rng(rng)
        rank, cap = (
            None if value is None else check_count(value, name)
            for value, name in ((rank, "rank"), (max_rank, "max_rank"))
        )
        if rank and cap and rank > cap:
            raise ValueError(f"rank ({rank}) must not exceed max_rank ({cap}).")
        hessian = KernelHessian.of(as_symmetric(K), None, nu)
        work = Workspace(hessian, Settings(rng=rng))
        so_far = Nystrom.approximation(work)
        level = 0 if rank else tuning.NYSTROM_LEVEL * hessian.penalty.alpha
        so_far.grow(rank or cap or affordable_rank(work), level)
        inner = Nystrom.of_approximation(so_far, hessian.penalty)
        self._adopt(inner, hessian, nu=nu, settings=work.settings)

    def _adopt(
        self, inner: Preconditioner, hessian: Hessian, *, nu: float, **entries: Any
    ) -> None:
        dual = hessian.is_dual if hessian.root else None
        super()._adopt(inner, hessian, nu=nu, dual=dual, **entries)

    def _require_invertible(self) -> None:
        check_positive(self.nu, "nu")

    @property
    def rank(self) -> int:
        """The rows of R."""
        return _rows(self._description["factor"])

    @property
    def effective_dimension(self) -> float:
        """An estimate of tr(K (K + ν²I)⁻¹), rough if the rank is below it."""
        inner = self._inner
        assert isinstance(inner, DenseKind)
        alpha = inner.penalty.alpha
        trace, level = self._description["factor"].get("tail", (0.0, 0.0))
        known = plain_dimension(inner.form.eigenvalues(inner.penalty), alpha)
        # The eigenvalues of K - RᵀR are taken to be half of those that the last block
        # of R removed.
        return float(
            known + min(trace / (alpha + level / 2), self.shape[0] - self.rank)
        )

    def _details(self) -> str:
        return f"rank={self.rank}"


def publish(inner: Preconditioner, hessian: Hessian, nu: float, **entries: Any) -> Any:
    """Wrap a preconditioner in the public class for its kind.

    If it came from a public operator, such as the user's own M, return that operator.
    `nu` is in the user's units. `entries` override those of the new description.
    """
    if inner.operator is not None:
        return inner.operator
    public = HessianInverse._class_for(inner)
    if isinstance(hessian, KernelHessian) and isinstance(inner, Exact):
        public = NystromInverse  # of full rank
    return public._wrapping(inner, hessian, nu=nu, **entries)


def _rows(factor: dict[str, Any]) -> int:
    """Return the rows of a sketch or of R, from its state. An exact factor has n."""
    return factor.get("rows", factor.get("sketch_size", 0))


def _checked_grid(grid: Any, size: int, dual: bool) -> tuple[int, ...]:
    shape = tuple(
        check_count(side, "Each side of grid") for side in np.atleast_1d(grid)
    )
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"grid must have one to three axes, not {len(shape)}.")
    if math.prod(shape) != size:
        lines = "rows, which the dual goes by" if dual else "columns"
        raise ValueError(
            f"grid {shape} has {math.prod(shape)} cells, but A has {size} {lines}."
        )
    return shape
