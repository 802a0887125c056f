"""The inverse of the Hessian at a fit: standard errors, and the variances of scores."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._matrices import Matrix, as_matrix, centre
from .._matrices.convert import weighted
from .._matrices.products import fit, fixed_probes
from .._selection.sampled import Sampler
from .._selection.variance import variances
from .._solvers.data import solver_of
from .._solvers.options import Options
from .._systems import Regulariser
from .._types import Array

# A combination is undetermined if null vectors move it by this share of its terms.
_NULL_SHARE, _NULL_RTOL = 1e-6, 1e-10


class Information:
    """H = AᵀWA plus the penalty, for these weighted curvatures and any intercept."""

    def __init__(
        self,
        matrix: Matrix,
        curvatures: Array,
        nu: float,
        regulariser: Regulariser,
        has_intercept: bool,
        options: Options,
    ) -> None:
        self._means, self._own = None, has_intercept / curvatures.sum()
        if has_intercept:
            matrix, self._means, _ = centre(matrix, curvatures)
        self._rows, self._nu = regulariser.folded_into(matrix), nu
        view, options = weighted(matrix, curvatures), replace(options, progress=False)
        self._solver = solver = solver_of(
            view, curvatures, regulariser, options, nu, 64
        )
        if self._means is not None:
            scaled = solver.scaled.after_centring(
                regulariser.times_units(self._means), curvatures
            )
            solver.checked = replace(solver.checked, scaled=scaled)

    def _null_vectors(self) -> tuple[Array, Array, int]:
        """Return random null vectors, the sizes of their entries, and the nullity."""
        solver, nus = self._solver, np.array([self._nu])
        scaled, (n, d) = solver.scaled, solver.scaled.matrix.shape
        penalty = solver.regulariser.penalty(nus, scaled.exponent)
        diagonal = scaled.squared_norms + penalty.diagonal()[0]
        sizes = np.where(diagonal > 0, diagonal, 1) ** -0.5
        if penalty.floor:
            return np.zeros((1, d)), sizes, 0
        Z = fixed_probes(d) * sizes
        forces = penalty.add_product(
            Z, np.ascontiguousarray(fit(scaled.matrix, Z).gradient)
        )
        (X,) = Sampler(solver, _NULL_RTOL).solutions(np.zeros((len(Z), n)), nus, forces)
        return Z - X, sizes, solver.nullity

    def _variances(self, rows: Matrix, is_singular: bool) -> Array:
        found = variances(self._solver, self._nu, rows, may_be_singular=is_singular)
        return np.ldexp(found, -2 * self._solver.scaled.exponent)

    def variances(self) -> tuple[Array, int]:
        """Return the diagonal of H⁻¹, with the intercept's first, and the rank of H."""
        d, (null, sizes, nullity) = self._rows.shape[1], self._null_vectors()
        rows = sp.eye_array(d, format="csr")
        if self._means is not None:
            rows = sp.vstack([self._means[None], rows], "csr")
        if (units := self._solver.regulariser.units) is not None:
            rows = rows @ sp.diags_array(units)
        is_known = np.abs(rows @ null.T).max(axis=1) <= _NULL_SHARE * (
            abs(rows) @ sizes
        )
        found = np.full(rows.shape[0], np.inf)
        if is_known.any():
            found[is_known] = self._variances(
                as_matrix(rows[is_known]), not is_known.all()
            )
        found[0] += self._own
        return found, len(found) - nullity

    def of_scores(self) -> Array:
        """Return aᵢᵀH⁻¹aᵢ for each row of A."""
        null, sizes, _ = self._null_vectors()
        is_singular = bool(np.any(np.abs(null) > _NULL_SHARE * sizes))
        return self._own + self._variances(self._rows, is_singular)
