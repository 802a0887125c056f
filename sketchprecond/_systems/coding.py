"""Complex data as real data, which is all that the solver sees.

A complex matrix acts on real vectors twice as long, with real and imaginary parts in
turns. With a real matrix, those parts are targets of their own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Coding:
    """Converts between the user's columns and the solver's."""

    #: Real rows for each of the user's rows, and likewise columns. One of them is 1.
    rows: int = 1
    columns: int = 1

    def encode(self, array: Array) -> Array:
        """Return a vector or columns as real columns."""
        array = array.reshape(len(array), -1)
        if self.rows == self.columns:
            return array
        stacked = np.stack([array.real, array.imag], axis=1 if self.rows > 1 else 2)
        return stacked.reshape(self.rows * len(array), -1)

    def decode(self, array: Array) -> Array:
        """Undo `encode` on the last two axes."""
        if self.rows > 1:
            return array[..., 0::2, :] + 1j * array[..., 1::2, :]
        return array[..., 0::2] + 1j * array[..., 1::2] if self.columns > 1 else array

    def norms(self, norms: Array) -> Array:
        """Join the norms, along the last axis, of each of the user's columns."""
        return (
            np.hypot(norms[..., 0::2], norms[..., 1::2]) if self.columns > 1 else norms
        )

    def add_up(self, values: Any) -> Array:
        """Add up the values, along the last axis, of each of the user's columns."""
        return np.reshape(values, (*np.shape(values)[:-1], -1, self.columns)).sum(
            axis=-1
        )
