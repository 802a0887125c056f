"""The arrays of a call, checked and put in the solver's terms."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._planning import copying
from .._systems import Coding, Problem
from .._systems.model import check_model
from .._types import Array
from .._validation import check_vectors, float_type, is_complex


@dataclass(frozen=True)
class Data:
    """A problem, and the way back to the user's shapes and types."""

    problem: Problem
    coding: Coding
    x_shape: tuple[int, ...]
    starts: Array | None  # a row for each target

    @classmethod
    def checked(
        cls,
        A: Any,
        b: Any,
        nus: Array,
        *,
        weights: Any,
        L: Any,
        prior: Any,
        x0: Any = None,
        may_copy: bool,
    ) -> Self:
        """Check the data of a solve at these ν."""
        matrix, weights, regulariser = check_model(A, weights, L)
        n, d = (size // matrix.parts for size in matrix.shape)
        b = check_vectors(b, n, "b", may_be_complex=True)
        shape = d, *b.shape[1:]
        if prior is not None:
            prior = check_vectors(prior, d, "prior", may_be_complex=True)
            if prior.shape not in (shape, (d,)):
                raise ValueError(
                    f"prior must have shape ({d},) or {shape}, not {prior.shape}."
                )
            prior = np.broadcast_to(prior.T, shape[::-1]).T
        if x0 is not None:
            x0 = check_vectors(x0, d, "x0", may_be_complex=True)
            if x0.shape != shape:
                raise ValueError(
                    f"x0 must have the shape of x, {shape}, not {x0.shape}."
                )
        has_parts = is_complex(b) or is_complex(prior)
        coding = Coding(2) if matrix.is_complex else Coding(1, 1 + has_parts)
        b = coding.encode(b)
        # A general penalty has no floor, by which the rounding of a copy is judged.
        nu = regulariser.floor(nus)
        scaled = copying.checked(
            regulariser.folded_into(matrix), nu, b.shape[1], may_copy
        )
        priors, starts = (
            None if v is None else coding.encode(v).real.T for v in (prior, x0)
        )
        dtype = np.result_type(matrix.dtype, float_type(b.dtype))
        return cls(
            Problem(scaled, b, weights, dtype, regulariser, priors),
            coding,
            shape,
            starts,
        )

    def decoded(self, X: Array) -> Array:
        """Return solutions, given as columns in the last two axes, for the user."""
        return self.coding.decode(X).reshape(*X.shape[:-2], *self.x_shape)
