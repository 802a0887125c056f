"""When a column should stop stepping and be confirmed."""

import math

import numpy as np

from .._matrices.products import row_dots
from .._types import Array
from .forms import Form
from .growth import Pace
from .preconditioners import Preconditioner
from .steps import Step

# Steps aim a little below rtol, to leave room for rounding in the confirmation.
_AIM = 0.8


class Track:
    """The progress of some columns on one rung, and which of them should go on."""

    def __init__(
        self, form: Form, rung: Preconditioner, columns: Array, estimates: Array
    ) -> None:
        self._form, self._rung, self.columns = form, rung, columns
        gradient = form.gradient[columns]
        self.directions = rung.solve(gradient, form.nus[columns])
        self.decrements = 0.5 * row_dots(gradient, self.directions)
        self.estimates = estimates
        self.is_active = _is_positive(self.decrements)
        # Below this, the updated gradient has nothing left in common with the true one.
        self._depth = self.decrements * (10 * float(np.finfo(form.dtype).eps)) ** 2
        self._record = self.decrements.copy()
        self._steps_since_record = np.zeros(len(columns), int)
        # CG can dwell on a plateau for several times the dimension.
        self._patience = min(500 + 20 * form.length, 5000)

    def advance(self, moving: Array, step: Step) -> Pace:
        """Make a step; return its pace for the worst column."""
        form, columns = self._form, self.columns[moving]
        slopes = row_dots(form.gradient[columns], step.moves[:, : form.length])
        form.advance(columns, step.moves)
        gradient, directions = form.gradient[columns], step.directions
        if directions is None:
            directions = self._rung.solve(gradient, form.nus[columns])
        decrements = 0.5 * row_dots(gradient, directions)
        estimates = form.running_estimate(columns, decrements, self._rung)
        gains = 0.5 * np.log(self.decrements[moving] / decrements)
        lengths = -0.5 * slopes / self.decrements[moving]
        self.directions[moving], self.decrements[moving] = directions, decrements
        self.estimates[moving] = estimates

        records = moving[decrements < 0.5 * self._record[moving]]
        self._record[records] = self.decrements[records]
        self._steps_since_record[moving] += 1
        self._steps_since_record[records] = 0
        self.is_active[moving] = (
            (estimates > _AIM * form.rtol)
            & _is_positive(decrements - self._depth[moving])
            & (self._steps_since_record[moving] < self._patience)
        )
        worst = np.argmax(estimates)
        gain, length = float(gains[worst]), float(lengths[worst])
        return Pace(gain, length) if math.isfinite(gain) and length > 0 else Pace(0, 0)


def _is_positive(values: Array) -> Array:
    return np.isfinite(values) & (values > 0)
