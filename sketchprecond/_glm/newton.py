"""`newton_sketch` and `newton_path` for generalised linear models, and their `Fitter`.

See Pilanci and Wainwright, "Newton Sketch: A Near Linear-Time Optimization Algorithm
with Linear-Quadratic Convergence" (2017). Here the sketched Hessian preconditions each
Newton system, rather than replacing the true Hessian.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.matrices.base import Matrix
from .._backend.matrices.convert import weighted
from .._backend.matrices.views import without_large_means
from .._hessian import GramHessian
from .._ihs import PathPoint, path_result
from .._plan import copying
from .._preconditioners.constructors import publish
from .._preconditioners.user import users_operator
from .._problem.design import Design, check_parts, check_row_weights
from .._problem.penalty import Penalty, Regulariser
from .._problem.problem import Batch
from .._results import History, PathResult, RidgeResult, Status
from .._solve.monitor import monitored
from .._solve.options import Options, Outcome, check_options
from .._solve.solver import Solver
from .._solve.targets import flat_unknowns
from .._solve.tiny_columns import require_no_tiny_columns
from .._types import Array
from .._validation import (
    check_callback,
    check_grid,
    check_number,
    check_vectors,
    flattened,
    float_type,
    warn,
)
from .direction import Directions
from .iteration import minimise
from .losses import Loss, check_loss
from .objective import Objective

# The weights are rescaled if the binary exponent of the weighted loss is beyond ± this.
_HARMLESS_EXPONENT = 64


@dataclass(frozen=True)
class Model:
    """A generalised linear model and its data. A's entries are not yet checked."""

    matrix: Matrix
    loss: Loss
    regulariser: Regulariser
    dtype: np.dtype[Any]
    weights: Array | None = None
    offset: Array | None = None
    has_intercept: bool = False
    name: str = "A"


@dataclass(frozen=True)
class Fitted:
    """A row of coefficients and an intercept for each class, and the outcome."""

    x: Array
    intercept: Array
    outcome: Outcome
    is_separable: bool

    def warn(self) -> None:
        """Warn of a missed tolerance, or that there is no minimum."""
        if not self.is_separable:
            return self.outcome.warn()
        message = (
            "The solve did not converge: the data are separable, so the coefficients "
            "grow without bound. Penalise them all."
        )
        return warn(message, self.outcome.options.terms.category)


class Fitter:
    """Fits one model at many ν, with a shared working copy and preconditioner.

    `least_nu` is the least ν to be fitted. It decides how accurate the copy must be.
    """

    def __init__(self, model: Model, options: Options, least_nu: float) -> None:
        self.model, self.options, (n, d) = model, options, model.matrix.shape
        weights, exponent = _normalised_weights(model)
        matrix, means, regulariser = model.matrix, np.zeros(d), model.regulariser
        if model.has_intercept:
            # Each Newton step centres under its own weights, through `Design`. Only
            # large means are subtracted here: they would cause cancellation in the
            # scores and in the working copy.
            matrix, means = without_large_means(matrix, weights)
        # The working copy must resolve ν beside a curvature of about a quarter of the
        # weights.
        floor = np.ldexp(2 * least_nu, -exponent) / np.sqrt(weights.max() or 1)
        view = weighted(
            regulariser.folded_into(matrix), None if weights.all() else np.sign(weights)
        )
        floor, budget = regulariser.floor(floor), options.settings.budget
        checked = copying.check_for(floor, 1, budget, model.name)(view, None)
        solver = Solver(Design(checked, None, regulariser, unscaled=matrix), options)
        require_no_tiny_columns(solver.design, least_nu, model.name)
        scaled = checked.scaled
        self._problem = solver.problem(np.zeros((n, 1)), model.dtype)
        self._weights, self._exponent = weights, exponent
        #: The design, and the means that were subtracted from its columns.
        self.design, self.means = solver.design, means
        self._weighed = replace(scaled, exponent=exponent + scaled.exponent)
        taken_off = np.ldexp(regulariser.times_units(means), -scaled.exponent)
        penalty = self._penalty(least_nu)
        if options.M is not None:  # steps are solved in the design's own variables
            hessian = GramHessian.of(self._weighed, penalty, regulariser)
            given = users_operator(options.M, hessian, options.settings.budget)
            solver.options = replace(options, M=given)
        self._directions = Directions(solver, penalty, taken_off, model.matrix.dtype)

    def _penalty(self, nu: float) -> Penalty:
        return self.model.regulariser.penalty(np.array([nu]), self._weighed.exponent)

    def fit(
        self,
        nu: float,
        start: Array | None = None,
        first_intercept: Array | None = None,
        callback: Callable[[Array], object] | None = None,
        weights: Array | None = None,
        **changes: Any,
    ) -> Fitted:
        """Minimise the objective at one ν.

        `start` and `first_intercept` give the starting point. `weights` replace the
        model's weights, and must be zero wherever those are. `changes` override fields
        of the options.
        """
        model, options = self.model, self.options.changed(**changes)
        k, d, directions = len(model.loss.y), len(self.means), self._directions
        directions.restart(penalty := self._penalty(nu))
        weights = (
            self._weights if weights is None else np.ldexp(weights, -2 * self._exponent)
        )
        batch = Batch.of(self._problem, self._problem.targets, penalty)
        offset = np.zeros((k, 1)) if model.offset is None else model.offset
        f = Objective(
            batch, model.loss, weights, offset, model.has_intercept, self.means
        )
        with (
            monitored(options.progress, options.rtol, options.maxiter) as monitor,
            np.errstate(all="ignore"),
        ):
            monitor.begin_batch(callback and (lambda _, X: callback(X)))
            x = np.zeros((k, d)) if start is None else start
            intercept = np.zeros((k, 1))
            if first_intercept is not None and model.has_intercept:
                intercept += first_intercept.reshape(k, 1)
            # Newton steps never change the mean over the classes, so remove it now.
            if k > 1:
                x, intercept = x - x.mean(axis=0), intercept - intercept.mean()
            found = minimise(
                f, directions, f.from_user(x, intercept), options.rtol, monitor
            )
            x, intercept = f.to_user(found.point.x, found.point.intercept)
            squares = np.sum(weights * model.loss(found.point.scores).slopes ** 2)
        last = directions.preconditioner
        hessian = GramHessian.of(self._weighed, last.penalty, model.regulariser)
        # The weighted norm of the loss's slopes.
        misfit = np.ldexp(np.sqrt([squares]), self._exponent)
        outcome = Outcome(
            options=options,
            status=found.status,
            error_estimate=found.estimate,
            history=monitor.history(),
            upgrades=directions.upgrades,
            is_dual=False,
            preconditioner=last,
            operator=partial(publish, last, hessian, nu),
            residual_norm=misfit,
            design=self._problem.design,
        )
        return Fitted(x, intercept[:, 0], outcome, found.is_separable)

    def path(
        self, nus: Array, intercept: Array | None = None, **changes: Any
    ) -> Iterator[tuple[int, Fitted]]:
        """Yield each index into `nus` with its fit, from the largest ν down."""
        start = None
        for i in np.argsort(-nus, kind="stable"):
            fitted = self.fit(nus[i], start, intercept, **changes)
            start, intercept = fitted.x, fitted.intercept
            yield int(i), fitted


def _normalised_weights(model: Model) -> tuple[Array, int]:
    """Return the weights divided by 4**exponent, and the exponent.

    The exponent is zero unless the square of a weighted loss could overflow or
    underflow.
    """
    weights = np.ones(model.matrix.shape[0]) if model.weights is None else model.weights
    sizes = weights.max() or 1.0, max(model.loss.scale, 1.0)
    exponent = int(np.frexp(sizes)[1].sum())
    exponent = exponent // 2 if abs(exponent) > _HARMLESS_EXPONENT else 0
    return np.ldexp(weights, -2 * exponent), exponent


def newton_sketch(
    A: Any,
    y: Any,
    nu: float,
    *,
    loss: Any = "logistic",
    power: float | None = None,
    weights: Any = None,
    offset: Any = None,
    L: Any = None,
    x0: Any = None,
    M: Any = None,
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
        The targets: in [0, 1] for ``"logistic"``, not negative for ``"poisson"`` and
        ``"tweedie"``, positive for ``"gamma"``, and rows that sum to 1 for
        ``"multinomial"``.
    nu : float
        The regularisation ν.
    loss : {"logistic", "poisson", "gamma", "tweedie", "multinomial"} or callable,
    optional
        A callable ``loss(scores, y)`` returns the values of a convex loss and its first
        and second derivatives, row by row.
    power : float, optional
        For ``"tweedie"`` alone: from 1 (Poisson) to 2 (Gamma), and by default 1.5.
    weights : array_like of shape (n,), optional
        The weights w, not negative.
    offset : array_like with the shape of `y`, optional
        Added to the scores, such as the logarithm of an exposure.
    L : array_like, sparse array or operator, optional
        As in `adaptive_ihs`.
    x0 : array_like of shape (d,) or (d, k), optional
        A starting hint, which is dropped if zero is better.
    M : operator, optional
        A preconditioner to start from, such as an earlier result's. With several
        classes, it is used for each class. A poor one only costs steps.
    rtol : float, optional
        The relative error to reach, in the norm of the Hessian at x: by default 1e-8,
        or 1e-4 for float32 A.
    maxiter : int, optional
        The limit on Newton steps. By default, they continue while they make progress.
    callback, low_memory, progress, rng : optional
        As in `adaptive_ihs`, for each Newton step.

    Returns
    -------
    RidgeResult
        Its ``error_estimate`` is the Newton decrement over the size of x, and its
        ``preconditioner`` is that of the last weights, of the first class. Its
        ``residual_norm`` is the weighted norm of the loss's slopes.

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
    model, start, shape, axes = _checked_model(
        A, y, loss=loss, power=power, weights=weights, offset=offset, L=L, x0=x0
    )
    show = None if callback is None else lambda X: callback(X.T.reshape(shape))
    options = check_options(
        model.matrix,
        model.regulariser,
        dual=False,
        M=M,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    fitted = Fitter(model, options, nu).fit(nu, start, callback=show)
    fitted.warn()
    outcome = replace(fitted.outcome, solution_axes=axes)
    return outcome.result(fitted.x.T.reshape(shape))


def newton_path(
    A: Any,
    y: Any,
    nus: Any,
    *,
    loss: Any = "logistic",
    power: float | None = None,
    weights: Any = None,
    offset: Any = None,
    L: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> PathResult:
    """Do `newton_sketch` for many values of ν.

    The values are fitted from the largest down, each starting from the last solution.
    The fits share the checks of A, its working copy and the preconditioner.

    Parameters
    ----------
    A, y
        As in `newton_sketch`.
    nus : array_like of shape (p,)
        The values of ν, in any order.
    loss, power, weights, offset, L, rtol, maxiter, low_memory, progress, rng : optional
        As in `newton_sketch`, for each ν.

    Returns
    -------
    PathResult
        Its ``residual_norm`` is the weighted norm of the loss's slopes, and its
        ``iterations`` are the Newton steps of all fits.

    Warns
    -----
    ConvergenceWarning
        Once, if `rtol` was missed at any ν.

    Examples
    --------
    >>> from sketchprecond import newton_path
    >>> newton_path([[1], [1], [1], [1]], [1, 1, 1, 0], [1, 0]).x.round(3)
    array([[0.505],
           [1.099]])
    """
    nus = check_grid(nus, "nus")
    model, _, shape, axes = _checked_model(
        A, y, loss=loss, power=power, weights=weights, offset=offset, L=L
    )
    options = check_options(
        model.matrix,
        model.regulariser,
        dual=False,
        rtol=rtol,
        maxiter=maxiter,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    fits = dict(Fitter(model, options, nus.min()).path(nus))
    outcomes = [fitted.outcome for fitted in fits.values()]  # in the order of fitting
    if missed := [f for f in fits.values() if f.outcome.status is not Status.CONVERGED]:
        missed[-1].warn()
    history = History.join([outcome.history for outcome in outcomes])
    whole = replace(
        outcomes[-1],
        history=history,
        upgrades=sum(o.upgrades for o in outcomes),
        solution_axes=axes,
    )
    x = np.array([fits[i].x.T.reshape(shape) for i in range(len(nus))])
    points = [PathPoint.of(fits[i].outcome) for i in range(len(nus))]
    return path_result(nus, x, points, whole)


def _checked_model(
    A: Any,
    y: Any,
    *,
    loss: Any,
    power: Any,
    weights: Any,
    offset: Any,
    L: Any,
    x0: Any = None,
) -> tuple[Model, Array | None, tuple[int, ...], int]:
    """Check the user's arguments.

    Return the model, x0 as rows, the shape of x, and how many of its axes belong to one
    target's solution.
    """
    matrix, regulariser = check_parts(A, L, may_be_complex=False)
    n, d = matrix.shape
    y, is_shaped = flattened(y, matrix.b_dims, "y")
    (x0,), is_shaped = flat_unknowns(matrix, is_shaped, x0=x0)
    offset, _ = flattened(offset, matrix.b_dims, "offset")
    y = check_vectors(y, n, "y")
    own_type = np.float32 if y.dtype.kind != "f" else float_type(y.dtype)
    model = Model(
        matrix,
        check_loss(loss, y, power),
        regulariser,
        np.result_type(matrix.dtype, own_type),
        check_row_weights(weights, matrix),
        _as_rows(offset, y.shape, "offset"),
    )
    start = _as_rows(x0, (d, *y.shape[1:]), "x0")
    dims = matrix.x_dims if matrix.x_dims and is_shaped else (d,)
    return model, start, (*dims, *y.shape[1:]), len(dims)


def _as_rows(value: Any, shape: tuple[int, ...], name: str) -> Array | None:
    """Check an optional array against `shape`, and return its columns as rows."""
    if value is None:
        return None
    array = check_vectors(value, shape[0], name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
    return np.array(array.reshape(len(array), -1).T, np.float64, order="C")
