"""The user's right-hand sides: their checks, and their conversion to real columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._backend.matrices.base import Matrix
from .._backend.matrices.complex import Coding
from .._problem.design import check_model
from .._problem.problem import Box, Problem
from .._types import Array
from .._validation import check_vectors, flattened, float_type, is_complex
from .options import Options, Outcome, Solved, check_options
from .solver import Solver
from .tiny_columns import lifted


@dataclass(frozen=True)
class Targets:
    """The targets as real columns, with what restores the user's shapes and types."""

    b: Array
    coding: Coding
    x_shape: tuple[int, ...]  # (d,) or (d, k)
    dtype: np.dtype[Any]
    #: `priors`, `starts` and `linear_terms` have a row for each column of b.
    priors: Array | None = None
    starts: Array | None = None
    linear_terms: Array | None = None
    box: Box | None = None
    #: The operator's `dims`, if it has them, and whether the user gets x in that shape.
    dims: tuple[int, ...] | None = None
    is_shaped: bool = False

    @classmethod
    def checked(cls, matrix: Matrix, b: Any, prior: Any = None, x0: Any = None) -> Self:
        """Check b, the prior and x0 against the matrix."""
        n, d = matrix.shape[0] // matrix.row_parts, matrix.shape[1] // matrix.parts
        b, is_shaped = flattened(b, matrix.b_dims, "b")
        (prior, x0), is_shaped = flat_unknowns(matrix, is_shaped, prior=prior, x0=x0)
        b = check_vectors(b, n, "b", may_be_complex=True)
        if matrix.has_real_unknowns:  # the parts of b become rows, as those of A have
            b = Coding(2).encode(b).reshape(2 * n, *b.shape[1:])
        elif matrix.is_real_only:
            if b.imag.any():
                raise ValueError(
                    "b is complex, but A has real outputs and is linear over the reals "
                    "alone, so no x can fit the imaginary part. Pass b.real, or keep "
                    "the outputs of a complex operator with toreal(forw=False)."
                )
            b = b.real
        shape = d, *b.shape[1:]
        if prior is not None:
            prior = check_vectors(prior, d, "prior", may_be_complex=True)
            if prior.shape not in (shape, (d,)):
                raise ValueError(
                    f"prior must have shape ({d},) or {shape}, not {prior.shape}."
                )
            prior = _as_unknowns(prior, matrix, "prior")
            prior = np.broadcast_to(prior.T, shape[::-1]).T
        coding = _coding(matrix, is_complex(b) or is_complex(prior))
        b, priors = coding.encode(b), None if prior is None else coding.encode(prior).T
        dtype = np.result_type(matrix.dtype, float_type(b.dtype))
        return cls(
            b,
            coding,
            shape,
            dtype,
            priors=priors,
            starts=_starts(x0, shape, coding),
            dims=matrix.x_dims,
            is_shaped=is_shaped,
        )

    @classmethod
    def normal(cls, matrix: Matrix, g: Any, x0: Any = None) -> Self:
        """Check the g of Hx = g, which becomes a linear term with b = 0."""
        (g, x0), is_shaped = flat_unknowns(matrix, False, g=g, x0=x0)
        g = check_vectors(g, matrix.shape[1] // matrix.parts, "g", may_be_complex=True)
        g = _as_unknowns(g, matrix, "g")
        coding = _coding(matrix, is_complex(g))
        linear_terms = coding.encode(g).T
        b = np.broadcast_to(0.0, (matrix.shape[0], len(linear_terms)))
        dtype = np.result_type(matrix.dtype, float_type(linear_terms.dtype))
        return cls(
            b,
            coding,
            g.shape,
            dtype,
            starts=_starts(x0, g.shape, coding),
            linear_terms=linear_terms,
            dims=matrix.x_dims,
            is_shaped=is_shaped,
        )

    def within(self, bounds: Any, options: Options | None = None) -> Self:
        """Return the targets with checked bounds, if `options` allow bounds."""
        box = Box.checked(bounds, self.x_shape[0], self.dtype, self.dims)
        if box is None:
            return self
        if self.coding.rows * self.coding.columns > 1:
            raise TypeError("bounds need real data, but A, b, L or prior is complex.")
        if options and options.constants is not None:
            raise ValueError("bounds need method='cg': the paper's methods have none.")
        if options and options.dual and not options.may_change_form:
            raise ValueError("bounds cannot be met with dual=True. Leave dual unset.")
        starts = (
            self.starts if self.starts is None else box.clip(self.starts.astype(float))
        )
        return replace(self, box=box, starts=starts)

    def starting_at(self, x: Array) -> Self:
        """Return the targets with x0 set to an x that `solve` has returned."""
        return replace(self, starts=self.coding.encode(x.reshape(self.x_shape)).T)

    def problem(self, solver: Solver) -> Problem:
        """Return the problem of these targets on a solver's design."""
        return solver.problem(
            self.b, self.dtype, self.priors, self.linear_terms, self.box
        )

    @property
    def solution_shape(self) -> tuple[int, ...]:
        """The shape in which the user gets the solution of one target."""
        return self.dims if self.dims and self.is_shaped else self.x_shape[:1]

    def decoded(self, X: Array) -> Array:
        """Convert solutions, given as columns in the last two axes, to the user's x."""
        shape = *X.shape[:-2], *self.solution_shape, *self.x_shape[1:]
        return self.coding.decode(X).reshape(shape)

    def _starts_for(self, solver: Solver, nus: Array) -> Array | None:
        """Return x0, but with the prior or zero where a column of Ā is empty.

        No step moves those entries, and no gradient shows what they hold.
        """
        if self.starts is None:
            return None
        is_empty, R = solver.scaled.squared_norms == 0, solver.design.regulariser.R
        if not is_empty.any():
            return self.starts
        if R is not None:
            is_empty = is_empty & ((R.squared_norms == 0) | (nus == 0)[:, None])
        defaults = 0.0 if self.priors is None else self.priors
        starts = np.where(is_empty, defaults, self.starts)
        return starts if self.box is None else self.box.clip(starts)

    def solve(
        self,
        solver: Solver,
        nus: Array | float,
        callback: Callable[[Array], object] | None = None,
        **changes: Any,
    ) -> tuple[Outcome, Array]:
        """Solve all targets at one ν, or each at its own. Return the outcome and x.

        `changes` replace fields of the solver's options.
        """
        problem, k = self.problem(solver), self.b.shape[1]
        X = np.zeros((problem.shape[1], k), problem.dtype)

        residual_norms, nus = np.empty(k), np.repeat(nus, k // np.size(nus))
        # A fixed number of steps starts from x0 itself, as `lsqr` does.
        is_fixed = changes.get("rtol", solver.options.rtol) == 0

        def store(solved: Solved) -> None:
            X[:, solved.indices] = solved.x.T
            residual_norms[solved.indices] = solved.residual_norm

        def show(indices: Array, rows: Array) -> None:
            assert callback is not None
            X[:, indices] = rows.T
            callback(
                self.decoded(X.copy() if self.box is None else self.box.clip(X.T).T)
            )

        outcome = solver.solve(
            problem,
            np.arange(k),
            nus,
            store,
            starts=self.starts if is_fixed else self._starts_for(solver, nus),
            callback=None if callback is None else show,
            **changes,
        )
        outcome.residual_norm = self.coding.norms(residual_norms)
        outcome.solution_axes = len(self.solution_shape)
        return outcome, self.decoded(X)


def flat_unknowns(
    matrix: Matrix, is_shaped: bool, **arguments: Any
) -> tuple[list[Any], bool]:
    """Flatten the arguments that may have the operator's `dims`, such as x0.

    Also return whether x should have those `dims`. It should if any of the arguments
    has them, or if b `is_shaped`.
    """
    dims = matrix.x_dims
    found = [flattened(value, dims, name) for name, value in arguments.items()]
    if not (is_shaped or any(has_dims for _, has_dims in found)):
        return [value for value, _ in found], False
    # With dims (d, 1), a shaped argument has passed for one column.
    return [
        value.ravel() if np.shape(value) == dims else value for value, _ in found
    ], True


def _as_unknowns(array: Array, matrix: Matrix, name: str) -> Array:
    """Return `array`, which must hold real numbers if the unknowns are real."""
    if not (matrix.has_real_unknowns or matrix.is_real_only):
        return array
    if array.imag.any():
        raise ValueError(f"{name} must be real, since the unknowns of A are.")
    return array.real


def _coding(matrix: Matrix, has_parts: bool) -> Coding:
    return Coding(2) if matrix.is_complex else Coding(1, 1 + has_parts)


def _starts(x0: Any, shape: tuple[int, ...], coding: Coding) -> Array | None:
    if x0 is None:
        return None
    x0 = check_vectors(x0, shape[0], "x0", may_be_complex=True)
    if x0.shape != shape:
        raise ValueError(f"x0 must have the shape of x, {shape}, not {x0.shape}.")
    return coding.encode(x0).real.T


def check_call(
    A: Any,
    b: Any,
    nus: Array,
    *,
    weights: Any,
    L: Any,
    prior: Any,
    x0: Any = None,
    bounds: Any = None,
    **settings: Any,
) -> tuple[Solver, Targets]:
    """Check the arguments of one call, and return its solver and targets.

    The entries of A are checked last, because that takes a pass over A.
    """
    matrix, weights, regulariser = check_model(A, weights, L)
    targets = Targets.checked(matrix, b, prior, x0)
    options = check_options(matrix, regulariser, **settings)
    targets, vectors = targets.within(bounds, options), targets.b.shape[1]
    solver = Solver.of(matrix, weights, regulariser, options, nus, vectors)
    return lifted(solver, A, L, nus), targets
