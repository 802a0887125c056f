"""The Hessian W of the loss in the scores, with the intercepts eliminated."""

from functools import cached_property

import numpy as np

from .._types import Array


class Curvature:
    """For each sample, w·ℓ'', or for several classes w(diag(p) - ppᵀ)."""

    def __init__(self, curvatures: Array, weights: Array, has_intercept: bool) -> None:
        self.has_intercept, self._weights = has_intercept, weights
        self.is_coupled = len(curvatures) > 1
        self._p = curvatures / curvatures.sum(axis=0) if self.is_coupled else curvatures

    @cached_property
    def diagonal(self) -> Array:
        """The weights of each class by itself."""
        p = self._p
        if not self.is_coupled:
            return self._weights * p
        # 1 - p would cancel for a likely class.
        others = np.where(p > 0.5, np.sum(p * (p <= 0.5), axis=0), 1 - p)
        return self._weights * p * others

    def centred(self, U: Array) -> Array:
        """Take each sample's mean over the classes off changes in its scores."""
        return U - np.einsum("kn,kn->n", self._p, U) if self.is_coupled else U

    def without_common_part(self, V: Array) -> Array:
        """Take off what all classes share. Only rounding puts it there."""
        return V - V.mean(axis=0) if self.is_coupled else V

    def apply(self, U: Array) -> Array:
        """Return W times changes in the scores."""
        return self._weights * self._p * self.centred(U)

    def squares(self, U: Array) -> float:
        """Return uᵀWu."""
        return float(np.sum(self._weights * self._p * self.centred(U) ** 2))

    @cached_property
    def _intercept_inverse(self) -> Array:
        totals = self.diagonal.sum(axis=1)
        hessian = -np.einsum("kn,ln->kl", self._weights * self._p, self._p)
        np.fill_diagonal(hessian, totals)
        # Adding the same to all classes changes nothing, so the last one stays put.
        free = slice(-1 if self.is_coupled else None)
        scales = np.where(totals > 0, totals, 1)[free, None] ** -0.5
        inverse = np.zeros_like(hessian)
        inverse[free, free] = (
            scales * np.linalg.pinv(scales * hessian[free, free] * scales.T) * scales.T
        )
        return inverse

    def intercept_step(self, R: Array) -> Array:
        """Return the change in the intercepts that cancels slopes R, as a column."""
        if not self.has_intercept:
            return np.zeros((len(R), 1))
        step = -self._intercept_inverse @ R.sum(axis=1, keepdims=True)
        return self.without_common_part(step)
