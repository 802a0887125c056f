"""The entry point for generalised linear models."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._matrices import Matrix
from .._matrices.centring import without_large_means
from .._matrices.convert import weighted
from .._operators.sketched_inverse import publish
from .._planning import copying
from .._solvers.monitor import monitored
from .._solvers.options import Options, check_options
from .._solvers.outcome import Outcome
from .._solvers.results import (
    SOLVER_TERMS,
    ConvergenceWarning,
    RidgeResult,
    Terms,
)
from .._solvers.solver import Solver
from .._systems import Batch, Regulariser
from .._systems.model import check_parts
from .._types import Array
from .._validation import (
    check_callback,
    check_number,
    check_vectors,
    check_weights,
    float_type,
)
from .direction import Directions
from .iteration import minimise
from .losses import Loss, check_loss
from .objective import Objective

# Weighted losses beyond this power of two, or its inverse, are scaled to about 1.
_HARMLESS_EXPONENT = 64


def newton_sketch(
    A: Any,
    y: Any,
    nu: float,
    *,
    loss: Any = "logistic",
    weights: Any = None,
    offset: Any = None,
    L: Any = None,
    x0: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[Array], object] | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> RidgeResult:
    """Minimise Σwᵢ·ℓ(aᵢᵀx + offsetᵢ, yᵢ) + ½ν²‖Lx‖² by a sketched Newton method.

    Each step is a weighted ridge problem, which is solved loosely at first, with a
    preconditioner that is kept until the weights have moved.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The real n by d matrix.
    y : array_like of shape (n,) or (n, k)
        The targets: in [0, 1] for ``"logistic"``, not negative for ``"poisson"``, and
        rows that sum to 1 for ``"multinomial"``.
    nu : float
        The regularisation ν.
    loss : {"logistic", "poisson", "multinomial"} or callable, optional
        A callable ``loss(scores, y)`` returns the values of a convex loss and its first
        and second derivatives, row by row.
    weights : array_like of shape (n,), optional
        The weights w, not negative.
    offset : array_like with the shape of `y`, optional
        Added to the scores, such as the logarithm of an exposure.
    L : array_like, sparse array or operator, optional
        As in `adaptive_ihs`.
    x0 : array_like of shape (d,) or (d, k), optional
        A starting hint, which is dropped if zero is better.
    rtol : float, optional
        The relative error to reach, in the norm of the Hessian at x: by default 1e-8,
        or 1e-4 for float32 A.
    maxiter : int, optional
        The most Newton steps. By default, they go on while they make progress.
    callback, low_memory, progress, rng : optional
        As in `adaptive_ihs`, for each Newton step.

    Returns
    -------
    RidgeResult
        Its ``error_estimate`` is the Newton decrement over the size of x, and its
        ``preconditioner`` is that of the last weights, of the first class.

    Warns
    -----
    ConvergenceWarning
        If `rtol` was missed, or the data are separable and there is no minimum.

    Examples
    --------
    >>> from sketchprecond import newton_sketch
    >>> newton_sketch([[1], [1], [1], [1]], [1, 1, 1, 0], nu=0).x.round(6)
    array([1.098612])
    """
    nu = check_number(nu, "nu")
    check_callback(callback)
    matrix, regulariser = check_parts(A, L, may_be_complex=False)
    n, d = matrix.shape
    y = check_vectors(y, n, "y")
    model = Model(
        matrix,
        check_loss(loss, y),
        nu,
        regulariser,
        np.result_type(
            matrix.dtype, np.float32 if y.dtype.kind != "f" else float_type(y.dtype)
        ),
        None if weights is None else check_weights(weights, n),
        _as_rows(offset, y.shape, "offset"),
    )
    shape = d, *y.shape[1:]
    start = _as_rows(x0, shape, "x0")
    show = None if callback is None else lambda X: callback(X.T.reshape(shape))
    options = check_options(
        matrix,
        regulariser,
        dual=False,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    fitted = fit(model, options, start, callback=show)
    fitted.warn()
    return fitted.outcome.result(fitted.x.T.reshape(shape))


def _as_rows(value: Any, shape: tuple[int, ...], name: str) -> Array | None:
    if value is None:
        return None
    array = check_vectors(value, shape[0], name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
    return np.array(array.reshape(len(array), -1).T, np.float64, order="C")


@dataclass(frozen=True)
class Model:
    """What to minimise. The entries of the matrix are not yet checked."""

    matrix: Matrix
    loss: Loss
    nu: float
    regulariser: Regulariser
    dtype: np.dtype[Any]
    weights: Array | None = None
    offset: Array | None = None
    has_intercept: bool = False
    name: str = "A"


@dataclass(frozen=True)
class Fitted:
    """A row of coefficients and an intercept for each class, and how the solve went."""

    x: Array
    intercept: Array
    outcome: Outcome
    is_separable: bool

    def warn(
        self,
        category: type[Warning] = ConvergenceWarning,
        terms: Terms = SOLVER_TERMS,
        depth: int = 1,
    ) -> None:
        """Warn of a missed tolerance, or that there is no minimum."""
        if not self.is_separable:
            return self.outcome.warn(category, terms, depth + 1)
        message = (
            "The solve did not converge: the data are separable, so the coefficients "
            "grow without bound. Penalise them all."
        )
        return warnings.warn(message, category, stacklevel=2 + depth)


def fit(
    model: Model,
    options: Options,
    start: Array | None,
    first_intercept: Array | None = None,
    callback: Callable[[Array], object] | None = None,
) -> Fitted:
    """Check A once, and minimise."""
    (n, d), k = model.matrix.shape, len(model.loss.y)
    weights, exponent = _normalised_weights(model)
    matrix, means, regulariser = model.matrix, np.zeros(d), model.regulariser
    if model.has_intercept:
        matrix, means = without_large_means(matrix, weights)
    # The curvature is about a quarter of the weights, which the copy must resolve.
    floor = np.ldexp(2 * model.nu, -exponent) / np.sqrt(weights.max() or 1)
    view = weighted(
        regulariser.folded_into(matrix), None if weights.all() else np.sign(weights)
    )
    floor, budget = regulariser.floor(floor), options.sketch.budget
    checked = copying.checked(view, floor, 1, budget, model.name)
    solver, scaled = Solver(checked, None, regulariser, options), checked.scaled
    del checked  # the solver may free the working copy
    problem = solver.problem(np.zeros((n, 1)), model.dtype)
    exponent += scaled.exponent
    penalty = regulariser.penalty(np.array([model.nu]), exponent)
    batch = Batch.of(problem, problem.targets, penalty)
    offset = np.zeros((k, 1)) if model.offset is None else model.offset
    f = Objective(batch, model.loss, weights, offset, model.has_intercept, means)
    taken_off = np.ldexp(regulariser.times_units(means), -scaled.exponent)
    directions = Directions(solver, penalty, taken_off)
    with (
        monitored(options.progress, options.rtol, options.maxiter) as monitor,
        np.errstate(all="ignore"),
    ):
        monitor.begin_batch(callback and (lambda _, X: callback(X)))
        x = np.zeros((k, d)) if start is None else start
        intercept = np.zeros((k, 1))
        if first_intercept is not None:
            intercept += first_intercept.reshape(k, 1)
        if k > 1:  # steps never change what all classes have in common
            x, intercept = x - x.mean(axis=0), intercept - intercept.mean()
        found = minimise(
            f, directions, f.from_user(x, intercept), options.rtol, monitor
        )
        x, intercept = f.to_user(found.point.x, found.point.intercept)
    rung = directions.preconditioner
    weighed = replace(scaled, exponent=exponent)
    operator = partial(publish, rung, weighed, model.nu, False, regulariser)
    outcome = Outcome(
        options,
        found.status,
        found.estimate,
        monitor.history(),
        directions.climbs,
        False,
        rung,
        operator,
    )
    return Fitted(x, intercept[:, 0], outcome, found.is_separable)


def _normalised_weights(model: Model) -> tuple[Array, int]:
    """Return the weights over 4**exponent, safe to square with any loss, and that."""
    weights = np.ones(model.matrix.shape[0]) if model.weights is None else model.weights
    sizes = weights.max() or 1.0, max(model.loss.scale, 1.0)
    exponent = int(np.frexp(sizes)[1].sum())
    exponent = exponent // 2 if abs(exponent) > _HARMLESS_EXPONENT else 0
    return np.ldexp(weights, -2 * exponent), exponent
