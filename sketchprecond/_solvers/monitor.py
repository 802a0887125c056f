"""What the user sees of a solve: the history, the callback and the progress bar."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._types import Array
from .._validation import check_flag
from .results import History


class Monitor:
    """Records steps. Batches count as if they ran side by side."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar
        self._records: list[tuple[float, float, int]] = []  # estimate, decrement, size
        self._float_errors = np.geterr()
        #: Takes the index of each column of the batch, and their solutions.
        self.callback: Callable[[Array, Array], object] | None = None
        self.was_stopped = False

    def record(self, step: int, estimate: float, decrement: float, size: int) -> None:
        """Note the state after a step, counted from 0."""
        if step == len(self._records):
            self._records.append((estimate, decrement, size))
        else:
            self._records[step] = max(self._records[step], (estimate, decrement, size))
        if self._bar is not None:
            digits = -math.log10(min(max(estimate, 1e-300), 1.0))
            self._bar.set_postfix(
                step=step + 1, error=f"{estimate:.1e}", sketch=size, refresh=False
            )
            self._bar.update(min(digits, self._bar.total) - self._bar.n)

    def notify(self, indices: Array, X: Array) -> None:
        """Call the user's callback, under the user's floating-point settings."""
        assert self.callback is not None
        try:
            with np.errstate(**self._float_errors):
                self.callback(indices, X)
        except StopIteration:
            self.was_stopped = True

    def history(self) -> History:
        """Return the records."""
        estimates, decrements, sizes = np.reshape(self._records, (-1, 3)).T
        return History(decrements.copy(), estimates.copy(), sizes.astype(int))


@contextmanager
def monitored(progress: Any, rtol: float) -> Iterator[Monitor]:
    """Yield a monitor, with a bar that counts correct digits if `progress` is set."""
    if not check_flag(progress, "progress"):
        yield Monitor(None)
        return
    from tqdm.auto import tqdm  # slow to import, and rarely needed

    layout = "{l_bar}{bar}| {n:.1f}/{total:.1f} digits [{elapsed}{postfix}]"
    with tqdm(total=max(-math.log10(rtol), 0.1), bar_format=layout, miniters=0) as bar:
        yield Monitor(bar)
