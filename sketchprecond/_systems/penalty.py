"""The penalty ½ν²‖x‖²."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._kernels import twofold
from .._kernels.vectors import add_multiples
from .._matrices.products import row_dots
from .._types import Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """A ν for each row of the vectors that it meets, or a single ν for all."""

    nus: Array

    @classmethod
    def of(cls, nu: float) -> Self:
        """Return the penalty with one ν."""
        return cls(np.array([nu], np.float64))

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, nus=self.nus[rows])

    def __len__(self) -> int:
        return len(self.nus)

    @cached_property
    def alphas(self) -> Array:
        """Each ν²."""
        return self.nus**2

    @property
    def floors(self) -> Array:
        """Lower bounds on the singular values of Ā."""
        return self.nus

    @cached_property
    def nu(self) -> float:
        """The smallest ν."""
        return float(self.nus.min())

    @property
    def alpha(self) -> float:
        """The smallest ν²."""
        return float(self.alphas.min())

    def distinct(self) -> Self:
        """Return each ν once, in increasing order."""
        return replace(self, nus=np.unique(self.nus))

    def diagonal(self) -> Array:
        """Return the diagonal of the penalty's Hessian, as rows that broadcast."""
        return self.alphas[:, None]

    def squares(self, V: Array) -> Array:
        """Return ν²‖v‖² for each row."""
        return self.alphas * row_dots(V, V)

    def add_product(self, V: Array, out: Array) -> Array:
        """Add the penalty's Hessian times each row of V to `out`, and return that."""
        add_multiples(
            out, V, self.alphas if len(self) == len(V) else self.alphas.repeat(len(V))
        )
        return out

    def add_precise_gradient(self, X: Array, total: Array) -> Array:
        """Return a twofold `total` plus the penalty's gradient at each row of X."""
        nus = self.nus[:, None]
        return twofold.add(total, twofold.scale(twofold.widen(X), nus), nus)
