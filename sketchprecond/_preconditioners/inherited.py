"""The preconditioner of an earlier H, at work on a new one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._guarantees import Distortion
from .._systems import Penalty
from .._tuning import MAX_PROBE_REUSE
from .._types import Array
from .base import Builder, Factored, Origin, Preconditioner
from .factorizations import Factorization


class _Rescaled(Factorization):
    """A preconditioner, in variables that are `scales` times its own."""

    def __init__(self, inner: Preconditioner, scales: Array | float) -> None:
        self.inner, self.scales = inner, scales

    def solve(self, G: Array) -> Array:
        return self.scales * self.inner.solve(self.scales * G, self.inner.penalty)


@dataclass(frozen=True, eq=False)
class Inherited(Factored):
    """Like the user's own M, it certifies nothing until it is probed.

    The exception is an H of the same F whose penalty has fallen by a known factor at
    most. That H has fallen no further, so the old bound holds with that factor.
    """

    factorization: _Rescaled
    is_same_data: bool = False

    @classmethod
    def of(
        cls,
        old: Preconditioner,
        scales: Array | float,
        operator: Any,
        is_same_data: bool,
    ) -> Self:
        """Take over a preconditioner for one ν, and the user's `operator` for it."""
        if isinstance(source := old.certifier or old, Inherited):
            scales = scales * source.factorization.scales
            old = source.factorization.inner
            is_same_data = is_same_data & source.is_same_data
        origin = Origin(old.origin.label, old.origin.sketch_size, False, operator, True)
        is_same_data &= bool(np.all(scales == 1))
        return cls(
            origin,
            Penalty(np.empty(0)),
            _Rescaled(old, scales),
            is_same_data=is_same_data,
        )

    def factored(self, penalty: Penalty) -> Self:
        if self.serves(penalty := penalty.distinct()):
            return self
        old, distortion = self.factorization.inner, Distortion()
        if self.is_same_data and old.certifies and penalty.L and old.penalty.L:
            share = min(penalty.least_share_of(old.penalty), 1)
            if share * MAX_PROBE_REUSE > 1:
                stretch = old.distortion.at(0.0) * old.factorization.slack
                distortion = Distortion(float(stretch) / share)
        return replace(self, penalty=penalty, distortion=distortion, certifier=None)

    def carried_over(self, builder: Builder) -> Preconditioner | None:
        kept = self.factored(builder.penalty)
        return self.factorization.inner.renewed(builder, kept)

    @property
    def entries(self) -> int:
        return self.factorization.inner.entries
