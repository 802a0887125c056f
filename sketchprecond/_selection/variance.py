"""Error bars."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _tuning as tuning
from .._guarantees import EPS
from .._kernels.threads import slices
from .._matrices import Matrix, Normalised, as_matrix
from .._matrices.base import TILE_ENTRIES
from .._matrices.complex import realified
from .._matrices.memory import total_memory
from .._matrices.products import fixed_probes, gram_root, precise_product, row_dots
from .._planning import CostModel, Ladder
from .._preconditioners import Origin, Root, exact_hessian
from .._preconditioners.factorizations import Factorization, Triangular, amplification
from .._preconditioners.whitening import Whitened
from .._solvers import ConvergenceWarning
from .._solvers.data import solver_of
from .._solvers.options import check_options
from .._solvers.solver import Solver
from .._systems import Problem, Regulariser
from .._systems.model import check_model
from .._types import Array
from .._validation import check_count, check_number, is_complex
from .sampled import SINGULAR, Sampler

# Cholesky gives six digits up to this condition number of Ā, with equilibrated columns.
_CHOLESKY_CONDITION = 2e4
# The tolerances of solves for exact variances, and for samples.
_EXACT_RTOL, _SAMPLE_RTOL = 1e-7, 1e-5
# Beyond these relative errors there is a warning, and H counts as singular.
_EXACT_ERROR, _HOPELESS_ERROR = 1e-6, 0.1


def posterior_variance(
    A: Any,
    nu: float,
    X: Any = None,
    *,
    weights: Any = None,
    L: Any = None,
    samples: int | None = None,
    low_memory: bool = False,
    progress: bool = False,
    rng: Any = None,
) -> Array:
    """Return diag(X H⁻¹Xᴴ), the variance of the predictions Xx for unit noise.

    Here H = AᴴA + ν²LᴴL. Multiply by the variance of the noise in b.

    Parameters
    ----------
    A : array_like, sparse array, operator or Dask array
        The n by d matrix, real or complex.
    nu : float
        The regularisation ν.
    X : array_like, sparse array, operator or Dask array, optional
        The m by d rows to predict at. By default the identity, for x itself.
    weights, L : optional
        As in `adaptive_ihs`.
    samples : int, optional
        Give an unbiased estimate from so many solves, with a relative deviation of
        about √(2/samples). By default the result is exact to six digits.
    low_memory, progress, rng : optional
        As in `adaptive_ihs`.

    Returns
    -------
    ndarray of shape (m,)
        The variances.

    Raises
    ------
    numpy.linalg.LinAlgError
        If H is singular to within rounding.

    Warns
    -----
    ConvergenceWarning
        If it is so nearly singular that digits were lost.

    Examples
    --------
    >>> from sketchprecond import posterior_variance
    >>> posterior_variance([[1, 0], [0, 2], [0, 0]], nu=1)
    array([0.5, 0.2])
    """
    nu = check_number(nu, "nu")
    if samples is not None:
        samples = check_count(samples, "samples")
    matrix, weights, regulariser = check_model(A, weights, L)
    if is_complex(X) and not matrix.is_complex:
        raise TypeError(
            "X is complex and A is real; add up the variances of its two parts."
        )
    rows = _rows(X, matrix, regulariser)
    options = check_options(
        matrix,
        regulariser,
        dual=False,
        low_memory=low_memory,
        progress=progress,
        rng=rng,
    )
    solver = solver_of(
        matrix, weights, regulariser, options, nu, samples or rows.shape[0]
    )
    scaled, parts = solver.scaled, matrix.parts
    if samples is None:
        # Both real rows of a complex one have its variance, if all commutes with i.
        factors = matrix, rows, (regulariser.R or scaled).matrix
        step = parts if all(factor.is_complex_linear for factor in factors) else 1
        variances, parts = (
            np.concatenate(list(_exact(solver, nu, rows, step))),
            parts // step,
        )
    else:
        sampler = Sampler(solver, _SAMPLE_RTOL, must_invert=True)
        variances = np.zeros(rows.shape[0])
        for _, U in sampler.covariance_samples(nu, samples, options.sketch.rng):
            variances += np.sum(rows.apply(U) ** 2, axis=0) / samples
    return np.ldexp(variances.reshape(-1, parts).mean(axis=1), -2 * scaled.exponent)


def _rows(X: Any, matrix: Matrix, regulariser: Regulariser) -> Matrix:
    """Return X, checked, in the solver's variables."""
    d = matrix.shape[1] // matrix.parts
    rows = as_matrix(
        sp.eye_array(d) if X is None else X, "X", may_be_complex=matrix.is_complex
    )
    if (width := rows.shape[1] // rows.parts) != d:
        raise ValueError(f"X must have {d} columns, as A has, not {width}.")
    Normalised.of(rows, name="X")  # raises on NaN
    return regulariser.folded_into(realified(rows) if matrix.is_complex else rows)


def variances(
    solver: Solver, nu: float, rows: Matrix, *, may_be_singular: bool
) -> Array:
    """Return vᵀH⁻¹v for each row v, which must lie in the range of a singular H."""
    return np.concatenate(list(_exact(solver, nu, rows, 1, may_be_singular)))


def _exact(
    solver: Solver, nu: float, rows: Matrix, step: int, may_be_singular: bool = False
) -> Iterator[Array]:
    """Yield the variances of every `step`th row: by a factor, or else by solves."""
    problem, options = solver.problem(np.empty((0, 0)), float), solver.options
    (n, d), m, nus = problem.shape, rows.shape[0] // step, np.array([nu])
    costs = CostModel(
        Ladder(problem.scaled, problem.penalty(nus), options.sketch), m, min(m, 64)
    )
    fits = (
        8.0 * d * (4 * min(n, d) + (0 if problem.scaled.matrix.has_entries else n))
        < 0.75 * total_memory()
    )
    is_direct = fits and costs.exact_plan().total < max(
        tuning.SMALL_COST, tuning.SPARSE_FOLD_STEPS * costs.exact_step
    )
    factorization = None
    if is_direct and may_be_singular:
        factorization = exact_hessian(
            problem.scaled, problem.penalty(nus)
        ).factorization
    elif is_direct:
        factorization = _factorization(problem, nus)
    for part in slices(m, TILE_ENTRIES // max(d, 1 if is_direct else n)):
        picked = np.arange(part.start, part.stop) * step
        if rows.has_entries and rows.is_local:
            V = np.ascontiguousarray(rows.block(picked).toarray())
        else:
            V = rows.apply_adjoint((picked[:, None] == np.arange(rows.shape[0])) * 1.0)
        if factorization:
            W = factorization.root_adjoint(V)
            yield row_dots(W, W)
        else:
            sampler = Sampler(solver, _EXACT_RTOL, must_invert=not may_be_singular)
            (W,) = sampler.solutions(np.zeros((len(V), n)), nus, V)
            yield row_dots(V, W)


def _factorization(problem: Problem, nus: Array) -> Factorization:
    """Factor H accurately enough for six digits."""
    scaled, penalty, (n, d) = problem.scaled, problem.penalty(nus), problem.shape
    norms = np.sqrt(scaled.squared_norms + penalty.diagonal()[0])
    factorization = exact_hessian(scaled, penalty).factorization
    if not isinstance(factorization, Triangular):  # no other is blind to scales
        norms = np.full(d, np.linalg.norm(norms) / d**0.5)
    is_shifted = isinstance(factorization, Whitened)
    if is_shifted or amplification(factorization, norms) > _CHOLESKY_CONDITION:
        root = Root(gram_root(scaled.matrix), Origin("exact"), scaled.rank_rule)
        is_wide = max(n, tuning.MAX_WIDE_SINGULAR) < d and penalty.floor > 0
        factorization = (
            root.by_singular_vectors(penalty) if is_wide else root.by_qr(penalty)
        )
        # Rounding, and not ν, may be what holds up the weakest direction of the factor.
        W = factorization.root_adjoint(fixed_probes(d) * norms)
        weakest = np.ascontiguousarray(factorization.root(W))
        fitted = precise_product(scaled.matrix, weakest)[0]
        with np.errstate(all="ignore"):
            ratios = (row_dots(fitted, fitted) + penalty.squares(weakest)) / row_dots(
                W, W
            )
        error = np.abs(ratios - 1).max()
        if is_wide:  # its solves subtract
            error += EPS * scaled.frobenius_norm / penalty.floor
        if not error < _HOPELESS_ERROR:
            raise np.linalg.LinAlgError(SINGULAR)
        if error > _EXACT_ERROR and not factorization.nullity:
            warnings.warn(
                f"H is so nearly singular that variances may be off by {error:.0e} of "
                "their size. Raise nu.",
                ConvergenceWarning,
                stacklevel=4,
            )
    if factorization.nullity:
        raise np.linalg.LinAlgError(SINGULAR)
    return factorization
