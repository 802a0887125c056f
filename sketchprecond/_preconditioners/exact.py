"""H itself."""

import numpy as np
from scipy.linalg import eigvalsh

from .._guarantees import EPS, Distortion
from .._matrices import Normalised
from .._matrices.memory import require_memory
from .._matrices.products import gram, gram_root
from .._systems import Penalty
from .._types import Array
from .base import Origin, Preconditioner
from .factorizations import Factorization
from .root import Root
from .symmetric import eigenpairs, sound_cholesky, sound_spectrum


class Gram(Preconditioner):
    """Holds the upper triangle of FᵀF."""

    form = "gram"

    def _factor(self, penalty: Penalty) -> Factorization | None:
        return sound_cholesky(self.array.copy(order="F"), penalty, self.rank_rule)

    def _factor_all(self, penalty: Penalty) -> Factorization | None:
        return sound_spectrum(self.array, penalty)

    def eigenvalues(self, nu: float) -> Array:
        return eigvalsh(self.array, lower=False, check_finite=False).clip(0)

    def surely_factored(self, penalty: Penalty) -> Preconditioner:
        if factored := self.factored(penalty):
            return factored
        # This root is no more accurate than the Gram matrix that it comes from.
        squares, vectors = eigenpairs(self.array)
        squares[squares < len(squares) * EPS * squares[-1]] = 0
        root = Root(np.sqrt(squares)[:, None] * vectors.T, self.origin, self.rank_rule)
        return root.surely_factored(penalty)


def exact_hessian(scaled: Normalised, penalty: Penalty) -> Preconditioner:
    """Factor H: by Cholesky if that is sound, and otherwise by QR."""
    n, d = scaled.matrix.shape
    require_memory(16.0 * min(n, d) * d, f"The exact Hessian of size {d}")
    facts = Origin("exact", is_exact=True), scaled.rank_rule, Distortion(1.0)
    if n >= d and (factored := Gram(gram(scaled.matrix), *facts).factored(penalty)):
        return factored
    return Root(gram_root(scaled.matrix), *facts).surely_factored(penalty)
