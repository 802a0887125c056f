"""`preconditioner(H)`, which chooses and builds the best ``M=`` for a Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .._plan import tuning
from .._plan.choice import Chooser, log_move
from .._plan.costs import CostModel, Need
from .._plan.memory import Budget
from .._plan.search import Report, fastest
from .._plan.workspace import Settings, Workspace
from .._progress import progress_bar
from .._validation import (
    check_count,
    check_flag,
    check_option,
    check_rng,
    check_vectors,
)
from .base import Preconditioner
from .exact import Exact
from .named import checked_hessian, suited_kinds
from .operator import HessianInverse
from .registry import KINDS


def preconditioner(
    H: Any,
    *,
    method: str = "auto",
    solves: int = 1,
    near_null: Any = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> HessianInverse:
    """Return an approximation M of H⁻¹, for ``M=`` in SciPy's `cg` and its kin.

    It takes a few steps of CG to see how hard H is, and then builds the kind with the
    least predicted time for set-up and solves together. For an operator, the products
    of those steps can themselves give a Nyström approximation.

    Parameters
    ----------
    H : RidgeHessian, array_like, sparse array or operator
        A symmetric or Hermitian matrix that is positive definite, or semi-definite. An
        operator needs only `shape` and `matvec`.
    method : str, optional
        ``"auto"`` takes the kind that makes set-up plus `solves` solves the fastest. If
        none pays, that is the diagonal, or for an operator the identity. Or name a
        kind:

        - ``"diagonal"``.
        - ``"cholesky"``: the exact factor, dense or sparse, with no shift.
        - ``"approximate_cholesky"``: for a sparse H that is diagonally dominant, up to
          a scaling of its unknowns.
        - ``"incomplete_cholesky"``: for any sparse H. It keeps about half of H's size.
        - ``"multigrid"``: for a sparse H from a mesh, as in diffusion or elasticity.
        - ``"vecchia"``: for a dense covariance of points in a few dimensions, with a
          rough or short-range kernel.
        - ``"nystrom"``: for an H whose eigenvalues fall fast to a floor.
        - ``"grid"``: for an H that is nearly a convolution.
        - ``"sketch"`` and ``"low_rank"``: for a `RidgeHessian`, of a dense and of a
          sparse A.
    solves : int, optional
        How many solves M will serve. A larger number favours a kind that takes longer
        to build, but needs fewer steps.
    near_null : array_like of shape (d, k), optional
        Vectors that H nearly annihilates, such as the rigid motions of a solid. They
        can cut the steps of multigrid severalfold. It finds translations by itself.
    low_memory, progress, rng : optional
        As in `adaptive_ihs`.

    Returns
    -------
    HessianInverse
        A `LinearOperator` that keeps no reference to H. Its `kind` says what was built.

    Raises
    ------
    ValueError
        If H is not square, finite or symmetric, if it shows itself indefinite, or if
        `method` does not suit it.
    MemoryError
        If the kind that `method` names would not fit.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp
    >>> from scipy.sparse.linalg import cg
    >>> from sketchprecond import preconditioner
    >>> H = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(9999, 9999))
    >>> M = preconditioner(H, rng=0)
    >>> x, info = cg(H, np.ones(9999), M=M, maxiter=20)
    >>> info
    0
    """
    methods = dict.fromkeys(kind.method() for kind in KINDS)
    check_option(method, ("auto", *methods), "method")
    solves = check_count(solves, "solves")
    budget = Budget(check_flag(low_memory, "low_memory"))
    settings = Settings(rng=check_rng(rng), budget=budget, may_round=False)
    with _stages(check_flag(progress, "progress")) as report:
        report("checking H")
        hessian = checked_hessian(H, method)
        if near_null is not None:
            d = hessian.size // hessian.matrix.parts
            B = check_vectors(near_null, d, "near_null", may_be_complex=True)
            settings = replace(settings, near_null=B.reshape(d, -1))
        work = Workspace(hessian, settings)
        if method == "auto":
            inner = _best(work, solves, report)
        else:
            kind = suited_kinds(work, method)[0]
            report(f"building {method}")
            inner = kind.by_name(work)
        return HessianInverse._of_users_matrix(inner, work, H, method)


def _best(work: Workspace, solves: int, report: Report) -> Preconditioner:
    """Build the preconditioner for which set-up plus `solves` solves is fastest."""
    need = Need(CostModel(work, solves), tuning.PROBE_GAP, must_certify=False)
    chooser, found = Chooser(work), None
    if work.hessian.matrix.is_dense:
        found = chooser.exact_within(Exact.cheap_limit(need.costs), need)
        found = found or chooser.for_covariance(need)
    found = found or fastest(work, solves=solves, report=report)
    log_move(found, f"it should be the fastest for {solves} solve(s)")
    return found


@contextmanager
def _stages(progress: bool) -> Iterator[Report]:
    """Yield a function that shows the present stage, if the user wants progress."""
    if not progress:
        yield len
        return
    with progress_bar(bar_format="Preconditioner: {desc} [{elapsed}{postfix}]") as bar:
        yield bar.set_description_str
