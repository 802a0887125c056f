"""The rungs on offer: the diagonal, sketches of growing size, the exact Hessian."""

from typing import Any

import numpy as np

from .._matrices import Normalised
from .._operators import SketchedHessianInverse
from .._operators.approximations import (
    GRAM_LIMIT,
    Approximation,
    Diagonal,
    Root,
    exact,
    is_benign,
    is_singular,
)
from .._operators.calibration import calibrate
from .._operators.custom_sketch import apply_custom_sketch
from .._operators.rank import keeps_rank
from .._operators.sketched_inverse import describe
from .._operators.supply import SketchSupply
from .._types import Array
from .options import Options
from .preconditioners import Factored, Foreign, Preconditioner, factor_for


class Ladder:
    """Builds preconditioners for one group of ν. A policy decides which."""

    def __init__(self, scaled: Normalised, nus: Array, options: Options) -> None:
        self.scaled, self.nus, self._options = scaled, nus, options
        self.matrix = matrix = scaled.matrix
        self.nu, self.is_dual = float(nus[0]), options.dual
        norm = scaled.frobenius_norm
        self.is_singular = is_singular(scaled, self.nu)
        self.is_benign = is_benign(scaled, self.nu)
        suits_single = (
            matrix.has_entries
            and self.nu > 1.5 * GRAM_LIMIT[np.dtype(np.float32)] * norm
            and abs(scaled.exponent) < 50
        )
        # A sketch is rough anyway, so even that of a float64 A can be in float32.
        sketch_dtype = np.float32 if suits_single else np.float64
        #: The precision of the steps. Certificates are always in float64.
        self.dtype = np.result_type(matrix.dtype, sketch_dtype)
        # An error E adds at most a share ‖E‖/ν to the lengths that H_S measures.
        self.supply = SketchSupply(
            scaled, options.kind, options.cap, options.rng, sketch_dtype, 0.2 * self.nu
        )

    def _factored(
        self,
        kind: str,
        approximation: Approximation,
        size: int = 0,
        distortion: float = np.inf,
    ) -> Factored | None:
        factors = factor_for(approximation, self.nus, self.scaled.rank_rule)
        if factors is None:
            return None
        rung = Factored(kind, approximation, factors, size, distortion)
        at_zero = rung.at(0.0)
        has_lost_rank = size and at_zero and not keeps_rank(at_zero, self.scaled)
        return None if has_lost_rank else rung

    def diagonal(self) -> Factored:
        """Return the bottom rung."""
        squares = self.scaled.squared_norms
        # An operator's norms are rough. At ν = 0, scaling would spoil the shortest x.
        if not self.matrix.has_entries or self.nu == 0:
            squares = np.full_like(squares, squares.mean())
        return Factored("diagonal", Diagonal(squares), {})

    def sketched(self, m: int, *, reserve: int = 0, rank: int = 0) -> Factored | None:
        """Return a sketch of m rows, or None if it lost the rank that ν = 0 needs.

        It is calibrated on `rank` directions. Without a `reserve` for later
        rungs, the memory of the larger sketch that it was cut from is freed.
        """
        SA = self.supply.take(m, reserve)
        if not reserve:
            self.supply.release()
        # The Marchenko-Pastur edge for the largest possible effective dimension,
        # with a margin for small m and for sparse and Hadamard sketches.
        distortion = 4 * (1 + (min(self.matrix.shape) / m) ** 0.5) ** 2
        if rank:
            distortion *= calibrate(self.matrix, SA, rank, self._options.rng)
        rung = self._factored(self.supply.kind, Root(SA), m, distortion)
        if rung is not None:
            rung.rounding = self.supply.rounding
        return rung

    def exact(self) -> Factored:
        """Return the top rung, S = I."""
        self.supply.release()
        rung = self._factored("exact", exact(self.matrix), distortion=1.0)
        rung = rung or self._factored(
            "exact", exact(self.matrix, stable=True), distortion=1.0
        )
        assert rung is not None
        return rung

    def given(self) -> Preconditioner | None:
        """Return the user's own preconditioner or sketch, which nothing certifies."""
        options = self._options
        if self.nu == 0:  # no ν to certify by
            return None
        if options.M is not None:
            return self._adopt(options.M) or Foreign(options.M, self.scaled.exponent)
        if options.custom_sketch is None:
            return None
        SA = apply_custom_sketch(
            options.custom_sketch, self.matrix, options.first_size, options.cap
        )
        return self._factored("user", Root(SA), len(SA))

    def _adopt(self, M: Any) -> Factored | None:
        """Factor the inside of one of our own preconditioners for our ν."""
        is_ours = isinstance(M, SketchedHessianInverse)
        if not is_ours or M._exponent != self.scaled.exponent:
            return None
        size = M.sketch_size if M._description["is_random"] else 0
        if self.nus.tolist() == [M._scaled_nu]:
            return Factored("user", M._approximation, {self.nu: M._factorization}, size)
        return self._factored("user", M._approximation, size)

    def carry_over(self, rung: Preconditioner) -> Factored | None:
        """Factor the rung of a group with larger ν for this one, if it can serve."""
        if not isinstance(rung, Factored) or np.isinf(rung.sketch_distortion):
            return None
        is_too_small = self.is_singular and 0 < rung.size < 2 * self.matrix.shape[1]
        is_too_rough = rung.rounding > 0.2 * self.nu
        if is_too_small or is_too_rough:
            return None
        carried = self._factored(
            rung.kind, rung.approximation, rung.size, rung.sketch_distortion
        )
        if carried is not None:
            carried.rounding = rung.rounding
        return carried

    def publish(self, rung: Preconditioner, nu: float) -> Any:
        """Return a rung as the public operator for the group's smallest ν."""
        is_users = rung.kind == "user" and self._options.M is not None
        if is_users or not isinstance(rung, Factored):
            return self._options.M
        rows = self.matrix.shape[0] if rung.kind == "exact" else rung.size
        state = describe(
            rung.approximation,
            self.scaled,
            nu,
            self.is_dual,
            rows,
            is_random=rung.size > 0,
        )
        is_double = rung.approximation.array.dtype == np.float64
        return SketchedHessianInverse._from_state(
            state, rung.at(self.nu) if is_double else None
        )
