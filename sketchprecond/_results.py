"""The results that solvers return, and the warning for a missed tolerance."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._persistence import Persistent, by_public_name
from ._types import Array


class ConvergenceWarning(RuntimeWarning):
    """A solve did not reach `rtol`. The message says what to change.

    Examples
    --------
    Turn a missed tolerance into an error:

    >>> import warnings
    >>> from sketchprecond import ConvergenceWarning, adaptive_ihs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ConvergenceWarning)
    ...     result = adaptive_ihs([[1, 0], [0, 2]], [2, 5], nu=1)
    """


class Status(enum.Enum):
    """Why a solve ended.

    - ``CONVERGED``: the error is within `rtol`.
    - ``MAXITER``: the solve took `maxiter` steps, or used up their products.
    - ``STALLED``: rounding errors stopped the progress.
    - ``SKETCH_LIMIT``: progress stopped, and no stronger preconditioner was allowed.
      For an operator, the problem may be too near singular to certify.
    - ``CALLBACK``: the callback raised `StopIteration`.

    Examples
    --------
    >>> from sketchprecond import Status, adaptive_ihs
    >>> adaptive_ihs([[1, 0], [0, 2]], [2, 5], nu=1).status is Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    MAXITER = "maxiter"
    STALLED = "stalled"
    SKETCH_LIMIT = "sketch_limit"
    CALLBACK = "callback"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return by_public_name(Status), (self.value,)


def worst_status(statuses: Iterable[Status]) -> Status:
    """Return the status to report for a solve whose parts ended differently."""
    order = Status.CALLBACK, Status.MAXITER, Status.SKETCH_LIMIT, Status.STALLED
    return min(statuses, key=(*order, Status.CONVERGED).index)


class Terms(NamedTuple):
    """The names that a warning uses for the caller's arguments, and its category."""

    rtol: str = "rtol"
    nu: str = "nu"
    maxiter: str = "maxiter"
    #: The limit on the sketch's size, followed by a comma. Empty if there is none.
    cap: str = "max_sketch_size, "
    category: type[Warning] = ConvergenceWarning


_REMEDIES = {
    Status.MAXITER: "it reached the limit on steps. Raise {maxiter}",
    Status.STALLED: (
        "rounding errors stopped the progress. Raise {rtol} or {nu}, use float64 data, "
        "or centre and scale the columns"
    ),
    Status.SKETCH_LIMIT: (
        "the largest sketch allowed is too weak. Raise {cap}{rtol} or {nu}"
    ),
}
#: The advice where an operator's solve has found no certificate.
NEAR_SINGULAR = (
    "the problem is too near singular to certify, and x may fit noise. Raise {nu}, use "
    "a penalty that covers what A cannot see, or set {maxiter} to choose when to stop"
)


def explain(
    status: Status, estimate: float, rtol: float, terms: Terms, fault: str | None
) -> str:
    """Return the text of the warning for a missed tolerance.

    `fault` describes a known cause, and replaces the general advice for `status`. It
    may hold fields of `terms` in braces, such as ``{rtol}``.
    """
    remedy = (fault or _REMEDIES[status]).format(**terms._asdict())
    return (
        f"The solve did not converge (error estimate {estimate:.1e}, "
        f"{terms.rtol} {rtol:.1e}): {remedy}."
    )


@dataclass(frozen=True, eq=False, init=False)
class History:
    """The progress of a solve's worst column, with an entry for each accepted step.

    `step_kind` is "polyak" or "gradient" for the two steps of Algorithm 1. It is empty
    for any other step, and in pickles from before it was recorded.
    """

    decrement: Array
    error_estimate: Array
    sketch_size: Array
    step_kind: Array

    def __init__(
        self,
        decrement: Array,
        error_estimate: Array,
        sketch_size: Array,
        step_kind: Array | None = None,
    ) -> None:
        vars(self).update(
            decrement=decrement,
            error_estimate=error_estimate,
            sketch_size=sketch_size,
            step_kind=np.zeros(len(decrement), str) if step_kind is None else step_kind,
        )

    def __setstate__(self, state: dict[str, Array]) -> None:
        vars(self).update(vars(History(**state)))

    def __len__(self) -> int:
        return len(self.decrement)

    @classmethod
    def join(cls, parts: Iterable["History"]) -> "History":
        """Return the histories of several solves, concatenated."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


class Later(partial[Any]):
    """A deferred call that builds a result's preconditioner on first access."""


class _Result(Persistent):
    """The base of the results, which evaluates `Later` fields and handles pickles.

    A field that an older pickle lacks is loaded as None.
    """

    def __getattribute__(self, name: str) -> Any:
        if type(value := object.__getattribute__(self, name)) is Later:
            vars(self)[name] = value = value()
        return value

    def _state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in vars(self)}
        history = state["history"]
        return {**state, "history": None if history is None else vars(history)}

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update({f.name: None for f in fields(self)}, **state)  # type: ignore[arg-type]
        if history := state.get("history"):
            vars(self)["history"] = History(**history)
        vars(self)["sketch_size"] = state["sketch_size"] or 0  # None up to format 2


@dataclass(frozen=True, eq=False, repr=False)
class RidgeResult(_Result):
    """The outcome of `adaptive_ihs`, `newton_sketch` or `kernel_ridge`.

    Attributes
    ----------
    x : ndarray of shape (d,) or (d, k)
        The best solution found. For shaped data, the operator's `dims` replace d.
    error_estimate : float
        A bound on ‖Ā(x - x*)‖ / ‖Āx*‖ that holds with high probability; the
        worst over the columns.
    converged : bool
        Whether ``error_estimate <= rtol``.
    status : Status
        Why the solve ended.
    residual_norm : float or ndarray of shape (k,)
        The weighted ‖Ax - b‖ of each target.
    rank : int or None
        The numerical rank of A, if a factorization at ν = 0 has found it.
    iterations : int
        The number of accepted steps.
    products : int or None
        For an operator, the number of vectors multiplied by A or Aᴴ, set-up and
        certificate included. A `RidgeSolver` counts its own set-up in its first solve.
    rejections : int
        How often the preconditioner was replaced by a stronger one.
    dual : bool
        Whether the solve ended in the dual form.
    sketch_size : int
        The final m, or 0 if the last preconditioner was not a sketch.
    preconditioner_kind : str
        ``"diagonal"``, ``"sparse_sign"``, ``"srht"``, ``"gaussian"``, ``"exact"``,
        ``"nystrom"``, ``"grid"``, ``"user"``, or a `method` of `SparseHessianInverse`.
        Unless `sketch_size` asks for it, the exact Hessian may have been formed in
        float32.
    preconditioner : scipy.sparse.linalg.LinearOperator
        The last preconditioner: your own `M` or one of our operators, at the smallest ν
        if there are several.
    history : object
        Holds the arrays ``decrement``, ``error_estimate``, ``sketch_size`` (0 for
        none) and ``step_kind``, with one entry for each accepted step, for the worst
        column. ``step_kind`` is ``"polyak"`` or ``"gradient"`` for the two steps of the
        paper's methods, and ``""`` for any other step.

    Examples
    --------
    >>> from sketchprecond import adaptive_ihs
    >>> result = adaptive_ihs([[1, 0], [0, 2], [0, 0]], [2, 5, 7], nu=1)
    >>> result.converged, result.preconditioner_kind
    (True, 'exact')
    """

    x: Array
    error_estimate: float
    converged: bool
    status: Status
    residual_norm: Any
    rank: int | None
    iterations: int
    products: int | None
    rejections: int
    dual: bool
    sketch_size: int
    preconditioner_kind: str
    preconditioner: Any
    history: History

    def __repr__(self) -> str:
        return (
            f"RidgeResult(status={self.status.name}, "
            f"error_estimate={self.error_estimate:.1e}, iterations={self.iterations}, "
            f"preconditioner_kind={self.preconditioner_kind!r}, "
            f"sketch_size={self.sketch_size}, x.shape={self.x.shape})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class PathResult(_Result):
    """The outcome of a path. Arrays follow the order of `nus`.

    Attributes
    ----------
    nus : ndarray of shape (p,)
        The values of ν.
    x : ndarray of shape (p, d) or (p, d, k)
        The solutions. For shaped data, the operator's `dims` replace d.
    error_estimate, converged, status, rank, dual, preconditioner_kind : ndarray
        As in `RidgeResult`, with an entry for each ν.
    residual_norm : ndarray of shape (p,) or (p, k)
        The weighted ‖Ax - b‖.
    iterations, products, rejections, history
        As in `RidgeResult`, but for the whole path. In `ridge_path`, a step of ``"cg"``
        serves all unfinished ν together. The paper's methods take one ν after another,
        from the largest down, and `history` lists their steps in that order.
    sketch_size, preconditioner
        The last sketch size and preconditioner, at the smallest ν.

    Examples
    --------
    >>> from sketchprecond import ridge_path
    >>> ridge_path([[1, 0], [0, 2]], [2, 5], [1, 10]).converged
    array([ True,  True])
    """

    nus: Array
    x: Array
    error_estimate: Array
    converged: Array
    status: Array
    residual_norm: Array
    rank: Array
    iterations: int
    products: int | None
    rejections: int
    dual: Array
    sketch_size: int
    preconditioner_kind: Array
    preconditioner: Any
    history: History

    def __repr__(self) -> str:
        return (
            f"PathResult(converged={np.sum(self.converged)}/{len(self.nus)}, "
            f"error_estimate={self.error_estimate.max():.1e}, "
            f"iterations={self.iterations}, sketch_size={self.sketch_size}, "
            f"x.shape={self.x.shape})"
        )
